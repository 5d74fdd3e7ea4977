"""What a node was counted under before it moved, so that its sums are never added twice."""

import math
from collections.abc import Container, Iterable
from typing import NamedTuple

from dcn.protocol.bounds import tag_of
from dcn.protocol.effects import Offer
from dcn.protocol.messages import Hello
from dcn.protocol.sums.losses import MOST_CLAIMS, Claim, Losses, descend_from
from dcn.protocol.tree.cargo import Cargo
from dcn.protocol.weighting import Context


class Break(NamedTuple):
    """Where and when a branch came away: the lineage of the node at its top."""

    under: tuple[int, ...]
    at: float


class _Own(NamedTuple):
    at: float
    offer: Offer | None
    """What it was counted as. A node that has restarted does not know."""
    known_to: set[int]


class Claims:
    def __init__(self, context: Context, cargo: Cargo) -> None:
        self._context, self._cargo = context, cargo
        self._own: dict[tuple[int, ...], _Own] = {}
        self._last: Break | None = None
        self._counted_below: frozenset[str] = frozenset()
        self._places: dict[str, Break] = {}
        self._last_seen: dict[str, Break] = {}
        """Where each lost neighbour was, in case it comes back knowing nothing."""
        self._was: Break | None = None
        """Where this node was before it restarted."""
        self._has_followed = False
        self.unsure_until = context.started_at + context.settings.silence_s
        """Until then a parent from before a restart may still count this node, unknown to it."""

    def dated(self, tree: int, now: float) -> list[tuple[Losses, float]]:
        """As told to this tree. Another is one entry at most, so claims on it merge into one."""
        if not self._own:
            return []
        site, life_s = self._context.site, self._context.settings.memory_s
        told = {
            under if under[-1] == tree else under[-1:]: (own.at, own.offer or site.offer)
            for under, own in self._own.items()
            if now < own.at + life_s and tree not in own.known_to
        }
        return [
            (Losses((), (Claim(under, 0.0, self._cargo.as_counted(offer)),)), at)
            for under, (at, offer) in told.items()
        ]

    def clear(self) -> None:
        self._own.clear()
        self._places.clear()
        self._last = None

    def hand_over(self, tree: int) -> None:
        """These have reached its root, so whoever keeps an entry for this node has them too."""
        for claim in self._own.values():
            claim.known_to.add(tree)

    def make(self, broke: Break, offer: Offer, counted_below: Iterable[str]) -> None:
        self._add(broke, offer)
        self._last, self._counted_below = broke, frozenset(counted_below)

    def see(self, peer: str, hello: Hello, now: float) -> None:
        """One that is adrift has yet to claim the place that it left."""
        if hello.lineage:
            self._places[peer] = Break(hello.lineage, math.inf)
        elif (place := self._places.get(peer)) is not None:
            self._places[peer] = place._replace(at=min(place.at, now))

    def lose(self, peer: str, heard_at: float) -> None:
        if (place := self._places.pop(peer, None)) is not None:
            self._last_seen[peer] = place._replace(at=min(place.at, heard_at))

    def recall(self, hello: Hello, own_tags: Container[int], now: float) -> bool:
        """Claim the place that this node had before it restarted, if a neighbour knows of one.

        A guess is claimed by name first, in case this node has an entry of its own.
        """
        context = self._context
        if not hello.yours or now > context.started_at + context.settings.grace_s:
            return False
        was = Break(hello.yours, now - hello.yours_s)
        if hello.guessed:
            if self._was is not None or self._has_followed:
                return False
            self._add(was._replace(under=descend_from(was.under, tag_of(context.id))), None)
        elif was.under[0] in own_tags or was.under in self._own:
            return False
        else:
            if self._was is not None:
                self._own.pop(descend_from(self._was.under, tag_of(context.id)), None)
            self._add(was, None)
            self.unsure_until = -math.inf
        self._was = was
        context.membership.must_announce = True
        return True

    def follow(self) -> None:
        """A wave has come, so whatever this node was before it started has been settled."""
        self._has_followed, self.unsure_until = True, -math.inf

    def greet(self, peer: str, hello: Hello, now: float) -> None:
        grace_s = self._context.settings.grace_s
        last = self._last
        if last is not None and peer in self._counted_below and now < last.at + grace_s:
            hello.left, hello.left_s = last.under, max(now - last.at, 0.0)
        seen = self._last_seen.pop(peer, None)
        if seen is not None and now < seen.at + self._context.settings.memory_s:
            hello.yours, hello.yours_s = seen.under, max(now - seen.at, 0.0)
        elif (was := self._was) is not None and now < was.at + grace_s:
            hello.yours, hello.yours_s, hello.guessed = was.under, max(now - was.at, 0.0), True

    def _add(self, broke: Break, offer: Offer | None) -> None:
        self._own.pop(broke.under, None)
        self._own[broke.under] = _Own(broke.at, offer, set())
        if len(self._own) > MOST_CLAIMS:
            del self._own[next(iter(self._own))]
