"""Nodes that have left the tree, and those of them that have come back.

Every node that the tree has counted is in exactly one place: in the sums, or in an entry that it
has not claimed. A tag names one stay of one node at one place in the tree, so neither a restart nor
another node's return can be taken for it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import Field

from dcn.protocol.bounds import Count, Fraction, Level, Name, Names, Power, Seconds
from dcn.protocol.sums.total import Sums, add_sums

MOST_TAGS = 16
"""A lineage is searched for the top of a loss, which is further up only if so many die in a row."""
MOST_ENTRIES = 24
MOST_CLAIMS = 16
"""A death makes one entry, and a claim for each orphan. Beyond these the oldest are left out."""

Lineage = Annotated[tuple[Count, ...], Field(max_length=MOST_TAGS)]
"""A node's tag, then those of its nearest ancestors, and last the root's."""


def descend_from(above: tuple[int, ...], tag: int) -> tuple[int, ...]:
    return (tag, *above[:-1][: MOST_TAGS - 2], above[-1])


@dataclass(frozen=True, slots=True)
class Entry:
    """A lost child and all below it, which keep their output until their lease ends."""

    node: Name
    tag: Count
    age_s: Seconds
    nodes: Count
    level: Level | None = None
    power_kw: Power = 0.0
    rated_kw: tuple[Power, Power] = (0.0, 0.0)
    reactive: Fraction = 0.0
    kvar: Power = 0.0
    command_nodes: Names = ()


@dataclass(frozen=True, slots=True)
class Claim:
    """Nodes that are in the sums again, what they were counted under, and as what."""

    under: Lineage
    age_s: Seconds
    sums: Sums


@dataclass(frozen=True, slots=True)
class Losses:
    entries: Annotated[tuple[Entry, ...], Field(max_length=MOST_ENTRIES)] = ()
    claims: Annotated[tuple[Claim, ...], Field(max_length=MOST_CLAIMS)] = ()

    def __bool__(self) -> bool:
        return bool(self.entries or self.claims)

    def is_news(self, told: "Losses") -> bool:
        """Whether it holds something more. Old records go unsaid, as all forget them alike."""
        claimed = {claim.under: claim.sums.nodes for claim in told.claims}
        return not {e.tag for e in self.entries} <= {e.tag for e in told.entries} or any(
            claim.sums.nodes != claimed.get(claim.under) for claim in self.claims
        )


NO_LOSSES = Losses()


def entry_for(
    node: str,
    tag: int,
    sums: Sums,
    level: float | None,
    reactive: float | None,
    command_nodes: Iterable[str],
) -> Entry:
    """Fix a subtree at the levels that it last confirmed, as of the moment it was last heard."""
    return Entry(
        node,
        tag,
        0.0,
        sums.nodes,
        level,
        0.0 if level is None else sums.range.power_at(level),
        sums.rated_kw,
        reactive or 0.0,
        sums.reactive.kvar_at(reactive or 0.0),
        tuple(command_nodes),
    )


def add_losses(dated: Iterable[tuple[Losses, float]], now: float, life_s: float) -> Losses:
    """Each comes with the time at which its ages were true. The newest are first in the result."""
    entries: dict[int, Entry] = {}
    claims: dict[tuple[int, ...], Claim] = {}
    for losses, at in dated:
        for entry in losses.entries:
            if (age_s := max(entry.age_s + now - at, 0.0)) < life_s:
                entries[entry.tag] = replace(entry, age_s=age_s)
        for claim in losses.claims:
            if (age_s := max(claim.age_s + now - at, 0.0)) < life_s:
                sums = claim.sums
                if (same := claims.get(claim.under)) is not None:
                    age_s, sums = min(age_s, same.age_s), add_sums([same.sums, sums])
                claims[claim.under] = Claim(claim.under, age_s, sums)
    if not (entries or claims):
        return NO_LOSSES
    return Losses(
        tuple(sorted(entries.values(), key=lambda entry: entry.age_s)[:MOST_ENTRIES]),
        tuple(sorted(claims.values(), key=lambda claim: claim.age_s)[:MOST_CLAIMS]),
    )
