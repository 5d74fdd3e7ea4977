"""One node's stay at one place in the tree: its children, their sums, and the waves that pass.

An epoch is one wave. `Down` carries the levels and nodes dispatch as it passes. `Up` brings back
each subtree's sums and the max and min of what was dispatched.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dcn.protocol.bounds import MAX_COUNT
from dcn.protocol.effects import Offer
from dcn.protocol.messages import NO_COMMAND, Down, Key, Summary, Up
from dcn.protocol.settings import MAX_COMMAND_NODES
from dcn.protocol.sums.health import NO_HEALTH, Health, add_health
from dcn.protocol.sums.losses import NO_LOSSES, Losses, add_losses, entry_for
from dcn.protocol.sums.total import Sums, add_sums
from dcn.protocol.tree.cargo import Cargo, outdates, urgency_of
from dcn.protocol.tree.pacing import Pacer, Urgency
from dcn.protocol.tree.place import Place
from dcn.protocol.weighting import Context

_KEPT = 64
"""Versions and waves. A fleet whose lease suits it has a few of each on their way."""
_CONFIRM_S = 0.15
"""A leaf confirms this much later, so that where nodes share a CPU the setpoints go out first."""
DELAY_SAMPLES = 3
"""The least of so many waves is the network's own delay: a stall or a death slows one or two."""


@dataclass(eq=False, slots=True)
class Child:
    tag: int
    up: Up
    heard_at: float
    told: Key = NO_COMMAND
    has_wave: bool = False
    delay_s: float = 0.0
    """One way, to its farthest descendant: half the time that its last wave took."""


class Snapshot(NamedTuple):
    """What one version of this subtree's sums was made of."""

    offer: Offer
    children: dict[str, tuple[Child, int]]


class Passed(NamedTuple):
    at: float
    level: float | None
    reactive: float | None


@dataclass(slots=True)
class Wave:
    """The newest that has passed."""

    epoch: int = 0
    level: float = 0.0
    """What this node dispatched, which is older if it had a newer command than the wave."""
    children: dict[str, tuple[Child, int]] = field(default_factory=dict)


class Branch:
    def __init__(self, context: Context, cargo: Cargo, place: Place, last_version: int) -> None:
        self.place = place
        self.pacer = Pacer(context.settings)
        self.children: dict[str, Child] = {}
        self.awaited: frozenset[str] = frozenset()
        """Neighbours that have taken this node as their parent, and sent no sums yet."""
        self.wave = Wave()
        self.told: Up | None = None
        """None while the branch is being built."""
        self.version = self._first_version = last_version
        self.snapshots: dict[int, Snapshot] = {}
        self.delays_s: deque[float] = deque(maxlen=DELAY_SAMPLES)
        """How long each of the last waves took to reach the farthest descendant."""
        self._context, self._cargo = context, cargo
        self._revision = 0
        self._revised_from: tuple[Offer, list[tuple[Child, int]]] | None = None
        self._passed: dict[int, Passed] = {}
        self._kept: tuple[Losses, float] = (NO_LOSSES, 0.0)
        """The entries for lost children, and whatever those had passed on."""
        self._health: tuple[list[Health], Health] = ([], NO_HEALTH)

    @property
    def latest(self) -> Snapshot:
        return self.snapshots[self.version]

    @property
    def confirmed(self) -> int:
        """The newest epoch that the whole subtree has dispatched."""
        epochs = [child.up.epoch for child, _ in self.wave.children.values()]
        return max(min([self.wave.epoch, *epochs]), self.told.epoch if self.told else 0)

    def await_children(self, declared: frozenset[str], now: float) -> None:
        awaited = declared.difference(self.children)
        if bool(awaited) != bool(self.awaited):
            self.pacer.by(now)
        self.awaited = awaited

    def adopt(self, peer: str, up: Up, now: float) -> None:
        self.children[peer] = Child(up.tag, up, now)
        self.awaited -= {peer}
        self.pacer.own_news(Urgency.REPAIR, now)

    def hear(self, child: Child, up: Up, now: float) -> None:
        before = child.up
        if (up.version, up.epoch) < (before.version, before.epoch):
            return
        child.up, child.heard_at = up, now
        if up.epoch > before.epoch:
            self._time_wave(child, now)
        lost_or_found = up.losses and up.losses.is_news(before.losses)
        if lost_or_found or up.sources != before.sources or up.joining != before.joining:
            urgency = Urgency.REPAIR
        elif _revision(up) != _revision(before):
            urgency = Urgency.CAPACITY
        else:
            urgency = max(urgency_of(up.sums, before.sums), Urgency(up.version != before.version))
        self.pacer.news_from(urgency, child.delay_s, up.height_s, now)

    def lose(self, peer: str, heard_at: float, now: float) -> None:
        """Keep the child as a named entry. Nobody else stops."""
        if (child := self.children.pop(peer, None)) is None:
            return
        self.wave.children = {p: each for p, each in self.wave.children.items() if p != peer}
        up, level, reactive = child.up, None, None
        passed = self._passed.get(up.epoch) or self._passed.get(self.wave.epoch)
        if passed is not None and self._context.commands.live(now) is not None:
            level, reactive = passed.level, passed.reactive
        entry = entry_for(peer, child.tag, up.sums, level, reactive, up.sources)
        dated = [self._kept, (up.losses, child.heard_at), (Losses((entry,)), heard_at)]
        if not child.has_wave:
            # Its nodes never moved, so they go back to whichever entries they had claimed.
            dated = [self._kept, (Losses((replace(entry, nodes=0),)), heard_at)]
        self._kept = (add_losses(dated, now, self._context.settings.memory_s), now)
        self._measure_height()
        if not self.children:
            self.delays_s.clear()  # No wave could now correct them.
        self.pacer.own_news(Urgency.REPAIR, now)

    def gather(self, claims: list[tuple[Losses, float]], now: float) -> Up:
        """Add up the subtree, with this node's own `claims`, as a new version if need be."""
        context, wave, children = self._context, self.wave, self.children.values()
        sums = self._add([self._cargo.take(), *[child.up.sums for child in children]])
        self._take_snapshot(self._cargo.offer)
        sources = {context.id: context.membership.vouches} if context.command_node else {}
        command_nodes, joining = len(sources), bool(self.awaited)
        dated = [self._kept, *claims]
        for child in children:
            up = child.up
            command_nodes += up.command_nodes
            joining = joining or up.joining
            if up.sources and len(sources) + len(up.sources) <= MAX_COMMAND_NODES:
                sources |= up.sources
            dated.append((up.losses, child.heard_at))
        z = w = wave.level
        for child, _ in wave.children.values():
            z, w = max(z, child.up.z), min(w, child.up.w)
        self.told = Up(
            context.membership.view, self.place.root, self.version, sums, self.confirmed, z, w,
            min(command_nodes, MAX_COUNT), round(self.pacer.height_s, 4), self._revision, sources,
            joining, add_losses(dated, now, context.settings.memory_s),
            0 if self.told else self.place.lineage[0],
        )  # fmt: skip
        self.pacer.sent(now)
        return self.told

    def descend(self, down: Down, now: float) -> Offer | None:
        """Pass a wave on, and give the offer that it was worked out for, or None if it is stale."""
        if self.told is None or down.version <= self._first_version:
            return None
        if down.epoch <= self.wave.epoch:
            return None
        snapshot = self.snapshots.get(down.version) or self.latest
        for version in [v for v in self.snapshots if v < down.version and v != self.version]:
            del self.snapshots[version]
        children = {
            peer: each
            for peer, each in snapshot.children.items()
            if self.children.get(peer) is each[0]
        }
        current = down.key == self._context.commands.key
        self.wave = Wave(down.epoch, (down.level or 0.0) if current else self.wave.level, children)
        self._passed[down.epoch] = Passed(now, down.level, down.reactive)
        if len(self._passed) > _KEPT:
            del self._passed[next(iter(self._passed))]
        self.pass_on(down, now)
        self.pacer.wave_passed(now)
        if not children:
            self.pacer.by(now if self.place.parent is None else now + _CONFIRM_S)
        return snapshot.offer

    def pass_on(self, down: Down, now: float) -> None:
        commands, outbox = self._context.commands, self._context.outbox
        command = None
        for peer, (child, version) in self.wave.children.items():
            news, child.has_wave = child.told < commands.key, True
            if news:
                child.told, command = commands.key, command or commands.copy(now)
            onward = Down(
                down.view, down.root, down.epoch, version, down.level, down.key,
                command if news else None, down.trim, down.reactive,
            )  # fmt: skip
            outbox.append((peer, onward))

    def share(self, summary: Summary) -> None:
        """Totals go to the other command nodes only, which may have to report them or take over."""
        for peer, child in self.children.items():
            if child.up.command_nodes:
                self._context.outbox.append((peer, summary))

    def _add(self, parts: list[Sums]) -> Sums:
        # Health seldom changes, and costs the most to add.
        healths = [part.health for part in parts]
        if healths != self._health[0]:
            self._health = (healths, add_health(healths))
        return add_sums(parts, self._health[1])

    def _take_snapshot(self, offer: Offer) -> None:
        children = self.children.items()
        snapshot = Snapshot(offer, {peer: (child, child.up.version) for peer, child in children})
        if snapshot == self.snapshots.get(self.version):
            return
        self.version += 1
        self.snapshots[self.version] = snapshot
        self.snapshots.pop(self.version - _KEPT, None)
        before = self._revised_from
        revisions = [(child, _revision(child.up)) for _, child in children]
        if before is None or revisions != before[1] or outdates(offer, before[0]):
            self._revision += 1
        self._revised_from = (offer, revisions)

    def _time_wave(self, child: Child, now: float) -> None:
        if (passed := self._passed.get(child.up.epoch)) is None:
            return
        delay_s = max(now - passed.at - _CONFIRM_S, 0.0) / 2
        # A wave that has waited for a dead node must not slow the news for long.
        child.delay_s = min(delay_s, self._context.settings.refresh_s)
        self._measure_height()
        if self.told is not None and self.confirmed > self.told.epoch:
            self.delays_s.append(delay_s)
            self.pacer.by(now)

    def _measure_height(self) -> None:
        self.pacer.height_s = max([child.delay_s for child in self.children.values()], default=0.0)


def _revision(up: Up) -> int:
    return up.revision or up.version
