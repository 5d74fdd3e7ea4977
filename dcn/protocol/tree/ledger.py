"""The root's account of lost nodes: each entry, less those who have claimed it.

Lost inverters run on until their lease ends. Until then the root counts them as fixed, and goes on
serving the shares of any command nodes among them, so a death or a split does not move the total
before their outputs really fall. Where the account is in doubt it books too little, which costs no
more than what the lost nodes give.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from dcn.protocol.bounds import tag_of
from dcn.protocol.messages import Up
from dcn.protocol.sums.losses import MOST_CLAIMS, Claim, Entry, Losses, add_losses
from dcn.protocol.sums.total import Sums, add_sums
from dcn.protocol.weighting import Context

_INSTANT_S = 1e-6
"""An age is a difference of times, so at its deadline it may be a rounding error short."""

Lineages = frozenset[tuple[int, ...]]


@dataclass(slots=True)
class Account:
    sums: Sums
    """The nodes that follow waves, each of them once."""
    nodes: int = 0
    power_kw: float = 0.0
    kvar: float = 0.0
    """What is held: lost, and still running."""
    command_nodes: dict[str, float] = field(default_factory=dict)
    """Those in entries, and when each was lost."""
    lost_at: float | None = None
    doubled: Lineages = frozenset()
    """Claims whose old parent has not missed them yet, and still counts them."""
    merging: bool = False
    """Another part's nodes are arriving, and perhaps its command nodes and shares after them."""
    until: float = math.inf
    """When it changes by itself."""


class Ledger:
    def __init__(self, context: Context, tree: int, inherited: tuple[Losses, float]) -> None:
        self._context, self._tree, self._inherited = context, tree, inherited
        self._proof: dict[tuple[int, ...], int] = {}
        """For a claim with no entry, the epoch that a stale copy of it could not confirm."""
        self._on_behalf: Sums | None = None

    def settle(self, up: Up, heard_at: float, epoch: int, now: float) -> Account:
        """`epoch` is the last that has been sent."""
        settings = self._context.settings
        losses = add_losses([self._inherited, (up.losses, heard_at)], now, settings.memory_s)
        account = Account(up.sums)
        claimed, unmatched = _match(losses, settings.grace_s)
        loose = []
        for claim in unmatched:
            if claim.under[-1:] == (self._tree,):
                loose.append(claim)
            elif up.joining and claim.age_s < settings.silence_s:
                account.merging = True
                account.until = min(account.until, now + settings.silence_s - claim.age_s)
        self._undouble(account, loose, up.epoch, epoch, now)
        trusted_s = settings.memory_s
        if len(losses.claims) == MOST_CLAIMS:
            trusted_s = losses.claims[-1].age_s - settings.silence_s  # Older ones may be left out.
        for entry in _ending_together(losses.entries, settings.pulse_s):
            back = add_sums(claimed[entry.tag]) if self._context.membership.mends else self._all(up)
            self._book(account, entry, back, up.joining, entry.age_s < trusted_s, now)
        return account

    def _all(self, up: Up) -> Sums:
        """Released nodes make no claims, so the root makes one for all that it has found."""
        if self._on_behalf is None or self._on_behalf.nodes != up.sums.nodes:
            self._on_behalf = up.sums
        return self._on_behalf

    def _book(
        self, account: Account, entry: Entry, back: Sums, joining: bool, trusted: bool, now: float
    ) -> None:
        settings, lost_at = self._context.settings, now - entry.age_s
        nodes = entry.nodes - back.nodes
        account.lost_at = max(lost_at, account.lost_at or -math.inf)
        # On slow links a large branch may need longer than its lease to be counted again.
        lasts_s = settings.grace_s + (settings.lease_s if joining and nodes > 1 else 0.0)
        if entry.age_s >= lasts_s - _INSTANT_S:
            return
        account.until = min(account.until, lost_at + lasts_s)
        if entry.age_s < settings.grace_s - _INSTANT_S:
            account.until = min(account.until, lost_at + settings.grace_s)
            account.command_nodes |= dict.fromkeys(entry.command_nodes, lost_at)
        if nodes <= 0 or not trusted:
            return
        account.nodes += nodes
        if entry.level is None:
            return
        power_kw = entry.power_kw - back.range.power_at(entry.level)
        if self._context.membership.mends:
            # A cloud may have reached the entry and not the claims. No node passes its rating.
            least_kw, most_kw = (a - b for a, b in zip(entry.rated_kw, back.rated_kw, strict=True))
            power_kw = min(max(power_kw, min(least_kw, 0.0)), max(most_kw, 0.0))
        account.power_kw += power_kw
        account.kvar += entry.kvar - back.reactive.kvar_at(entry.reactive)

    def _undouble(
        self, account: Account, loose: list[Claim], confirmed: int, epoch: int, now: float
    ) -> None:
        grace_s = self._context.settings.grace_s
        self._proof = {claim.under: self._proof.get(claim.under, epoch + 1) for claim in loose}
        doubled = [
            claim
            for claim in loose
            if confirmed < self._proof[claim.under] and claim.age_s < grace_s - _INSTANT_S
        ]
        if doubled:
            account.doubled = frozenset(claim.under for claim in doubled)
            account.sums = _less(account.sums, add_sums([claim.sums for claim in doubled]))
            account.until = min(account.until, now + grace_s - max(c.age_s for c in doubled))


def _match(losses: Losses, grace_s: float) -> tuple[dict[int, list[Sums]], list[Claim]]:
    """What has been claimed of each entry, by its tag, and the claims that found none.

    A claim goes to the nearest entry in its lineage. One that begins with a name comes last, and
    goes to an entry of that name if one is still open.
    """
    claimed: dict[int, list[Sums]] = {entry.tag: [] for entry in losses.entries}
    named: dict[tuple[int, ...], list[Entry]] = {}
    for entry in losses.entries:
        if entry.age_s < grace_s:
            named.setdefault((tag_of(entry.node),), []).append(entry)
    unmatched = []
    for claim in sorted(losses.claims, key=lambda claim: claim.under[:1] in named):
        own = [
            entry.tag
            for entry in named.get(claim.under[:1], ())
            if sum(sums.nodes for sums in claimed[entry.tag]) < entry.nodes
        ]
        if (tag := next((tag for tag in (*own, *claim.under) if tag in claimed), None)) is None:
            unmatched.append(claim)
        else:
            claimed[tag].append(claim.sums)
    return claimed, unmatched


def _ending_together(entries: Iterable[Entry], pulse_s: float) -> Iterator[Entry]:
    """One split cuts several links, each last heard at its own point of a heartbeat.

    Were their entries to end one by one, a share would outlast some of the nodes that serve it.
    """
    age_s = -math.inf
    for entry in entries:
        age_s = age_s if entry.age_s <= age_s + pulse_s else entry.age_s
        yield replace(entry, age_s=age_s)


def _less(sums: Sums, part: Sums) -> Sums:
    first, second, third = _narrower(sums.tiers_kw, part.tiers_kw)
    return replace(
        sums,
        nodes=max(sums.nodes - part.nodes, 1),
        min_kw=sums.min_kw - part.min_kw,
        tiers_kw=(first, second, third),
        output_kw=sums.output_kw - part.output_kw,
        steps_kw=_narrower(sums.steps_kw, part.steps_kw),
        rated_kw=(sums.rated_kw[0] - part.rated_kw[0], sums.rated_kw[1] - part.rated_kw[1]),
        reactive=replace(
            sums.reactive,
            inject_kvar=max(sums.reactive.inject_kvar - part.reactive.inject_kvar, 0.0),
            absorb_kvar=max(sums.reactive.absorb_kvar - part.reactive.absorb_kvar, 0.0),
        ),
    )


def _narrower(widths_kw: tuple[float, ...], by_kw: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(max(a - b, 0.0) for a, b in zip_longest(widths_kw, by_kw, fillvalue=0.0))
