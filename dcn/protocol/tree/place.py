"""Where a node sits in a tree, and which neighbour it may take as its parent.

A root numbers its heartbeats, and these pulses travel only from parent to child. So a neighbour
with a later pulse than this node ever had, or with the same at a lesser depth, cannot be below it:
the feasibility condition of Babel (RFC 8966). A tree whose root has died runs out of pulses, so
nobody can go on rejoining it.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from dcn.protocol.bounds import MAX_COUNT, tag_of
from dcn.protocol.messages import Hello
from dcn.protocol.sums.losses import descend_from
from dcn.protocol.weighting import Context

_STANDING_PULSES = 8
"""About a lease, by when a tree has reached every node and met any rival that began with it."""
_SHORTCUT_HOPS = 2
"""A link that saves fewer is not worth counting a subtree again."""
_REMEMBERED = 64
"""Trees and tags. One matters only while word of it may still be about."""


class Rank(NamedTuple):
    """Of a tree. The lowest wins, so a command node that returns, or that was cut off, joins the
    fleet's tree rather than replacing it."""

    young: bool
    generation: int
    root: str
    unborn: bool = False
    """Its root has just started, and has led nobody yet."""

    def beats(self, other: "Rank") -> bool:
        # A root that restarts has the generation of the one that it was, but none of its sums.
        rivals = self.young and other.young and self.generation != other.generation
        if rivals and (self.unborn or other.unborn):
            return other.unborn
        return self[:3] < other[:3]


@dataclass(frozen=True, slots=True)
class Place:
    root: str
    generation: int
    """How many roots this tree's founder had lost. It is 0 for one that has just started."""
    lineage: tuple[int, ...]
    parent: str | None
    depth: int
    since: float

    @property
    def tree(self) -> int:
        return self.lineage[-1]


class Placement:
    """A node is adrift, with no place; or it is a child; or, if a command node, the root."""

    def __init__(self, context: Context) -> None:
        self.place: Place | None = None
        self.pulse = 0
        self.own_tags: deque[int] = deque(maxlen=_REMEMBERED)
        self._context = context
        self._generation = 0
        self._first_joined: dict[int, float] = {}
        self._pulses: dict[str, int] = {}
        self._placed_at: dict[str, tuple[tuple[int, ...], float]] = {}
        self._offers: dict[str, None] = {}
        """The neighbours that have spoken since the last choice, and so are surely alive."""
        self._feasible: dict[int, tuple[int, int]] = {}

    def restart(self) -> None:
        """A new view has begun."""
        self.place, self._generation = None, 0
        self._feasible.clear()
        self._offers.clear()

    def meet(self, peer: str, hello: Hello, now: float) -> None:
        self._pulses[peer] = hello.pulse
        self._offers[peer] = None
        if peer not in self._placed_at or self._placed_at[peer][0] != hello.lineage:
            self._placed_at[peer] = (hello.lineage, now)

    def forget(self, peer: str) -> None:
        for known in (self._pulses, self._placed_at, self._offers):
            known.pop(peer, None)

    def hear_pulse(self, peer: str, pulse: int, now: float) -> bool:
        """Say whether the sender may now be a better parent."""
        place, hello = self.place, self._context.membership.hellos.get(peer)
        if place is not None and peer == place.parent:
            self.pulse = pulse
            return False
        self._pulses[peer] = pulse
        if hello is None or not self._is_better(peer, hello, now):
            return False
        self._offers[peer] = None
        return True

    def beat(self) -> None:
        """At a root with children. A lone node's tree never comes to stand."""
        self.pulse = min(self.pulse + 1, MAX_COUNT)

    def leave(self) -> None:
        if (place := self.place) is None:
            return
        self._feasible.pop(place.tree, None)
        self._feasible[place.tree] = (self.pulse, -place.depth)
        if len(self._feasible) > _REMEMBERED:
            del self._feasible[next(iter(self._feasible))]
        stood = self.pulse >= _STANDING_PULSES
        self._generation = min(max(place.generation + stood, 1), MAX_COUNT)
        self.place = None

    def take_offers(self, now: float) -> str | None:
        """The best of the neighbours that have just spoken, if any beats the present place."""
        offers, self._offers = self._offers, {}
        hellos = self._context.membership.hellos
        routes = [
            (self._rank_of(peer, hellos[peer])[:3], hellos[peer].depth, peer)
            for peer in offers
            if peer in hellos and self._is_better(peer, hellos[peer], now)
        ]
        return min(routes)[2] if routes else None

    def found(self, now: float) -> Place:
        self.pulse = 0
        generation = self._generation if self._context.membership.mends else 0
        return self._settle(Place(self._context.id, generation, (self._tag(now),), None, 0, now))

    def join(self, peer: str, now: float) -> Place:
        hello = self._context.membership.hellos[peer]
        lineage = descend_from(hello.lineage or (0,), self._tag(now))
        depth, self.pulse = min(hello.depth + 1, MAX_COUNT), self._pulses[peer]
        return self._settle(Place(hello.root or "", hello.generation, lineage, peer, depth, now))

    def shares_tree(self, hello: Hello) -> bool:
        place = self.place
        if place is None or hello.root != place.root:
            return False
        return not self._context.membership.mends or hello.lineage[-1:] == (place.tree,)

    def is_child(self, hello: Hello) -> bool:
        if self.place is None or not hello.parent or not self.shares_tree(hello):
            return False
        return not self._context.membership.mends or hello.lineage[1:2] == self.place.lineage[:1]

    def is_still_above(self, parents: Hello) -> bool:
        return self.place is not None and parents.lineage[:1] == self.place.lineage[1:2]

    def spares(self, hellos: Iterable[tuple[str, Hello]]) -> set[str]:
        """The links that neither end needs for now. Both ends come to the same answer."""
        place = self.place
        if place is None or place.parent is None:
            return set()
        return {
            peer
            for peer, hello in hellos
            if self.shares_tree(hello)
            and hello.depth
            and not hello.parent
            and peer != place.parent
            and abs(hello.depth - place.depth) <= _SHORTCUT_HOPS
        }

    def _tag(self, now: float) -> int:
        self.own_tags.append(tag_of(self._context.id, now, *list(self.own_tags)[-1:]))
        return self.own_tags[-1]

    def _settle(self, place: Place) -> Place:
        self._first_joined.setdefault(place.tree, place.since)
        if len(self._first_joined) > _REMEMBERED:
            del self._first_joined[next(iter(self._first_joined))]
        self.place = place
        return place

    def _rank(self, root: str, generation: int, pulse: int) -> Rank:
        if not self._context.membership.mends:
            return Rank(False, 0, root)
        return Rank(pulse < _STANDING_PULSES, generation, root, not (pulse or generation))

    def _rank_of(self, peer: str, hello: Hello) -> Rank:
        return self._rank(hello.root or "", hello.generation, self._pulses[peer])

    def _is_better(self, peer: str, hello: Hello, now: float) -> bool:
        place = self.place
        if hello.root is None or hello.root == self._context.id:
            return False
        if place is None:
            return self._is_feasible(peer, hello)
        if self.shares_tree(hello):
            return self._context.membership.mends and self._is_shortcut(place, peer, hello, now)
        own = self._rank(place.root, place.generation, self.pulse)
        return self._rank_of(peer, hello).beats(own) and self._is_feasible(peer, hello)

    def _is_feasible(self, peer: str, hello: Hello) -> bool:
        if not self._context.membership.mends:
            return True  # A node then moves only to a lower root.
        if not hello.lineage:
            return False
        had = self._feasible.get(hello.lineage[-1])
        return had is None or (self._pulses[peer], -hello.depth) > had

    def _is_shortcut(self, place: Place, peer: str, hello: Hello, now: float) -> bool:
        """Fewer hops, and proven faster: its pulse came before the parent's.

        A new tree follows the fastest paths already, so only later places are compared.
        """
        silence_s = self._context.settings.silence_s
        changed_at = max(place.since, self._placed_at[peer][1])
        return (
            hello.depth + _SHORTCUT_HOPS < place.depth
            and self._pulses[peer] > self.pulse
            and self._first_joined.get(place.tree, now) + silence_s < changed_at <= now - silence_s
        )
