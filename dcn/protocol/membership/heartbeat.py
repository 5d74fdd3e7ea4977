"""What a node says in its heartbeats, and to whom.

They are nearly all that an idle fleet sends, often over mobile links. So a tree that mends in place
beats only along its own links, and says only what the other end needs.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from dcn.protocol.bounds import link_tag
from dcn.protocol.membership.liveness import FOLLOWER_BEATS, SPARE_BEATS
from dcn.protocol.membership.probation import Probation
from dcn.protocol.messages import NO_COMMAND, Ping
from dcn.protocol.weighting import Context, Weighting

_ALIVE = Ping()


@dataclass(slots=True)
class _Link:
    turn: int
    """On which pulses it is told everything. Both ends agree, and so miss a cut link together."""
    full_by: float = -math.inf
    """When it is told everything in any case."""
    present: frozenset[str] | None = None
    """The command nodes that it was last told of."""


class Heartbeat:
    def __init__(self, context: Context, weighting: Weighting, probation: Probation) -> None:
        self._context, self._weighting, self._probation = context, weighting, probation
        self._full_s = SPARE_BEATS * FOLLOWER_BEATS * context.settings.pulse_s
        self._links: dict[str, _Link] = {}
        self._pulse: int | None = None

    def forget(self, peer: str) -> None:
        self._links.pop(peer, None)

    def ping(self, peer: str, now: float, *, stranded: bool = False) -> Ping:
        """Everything, for one peer."""
        context = self._context
        return Ping(
            context.commands.key,
            context.mandate.pulse_age_s(now),
            self._weighting.pulse if context.membership.mends else None,
            kept_out=self._probation.keeps_out(peer),
            stranded=stranded,
        )

    def beat(self, peers: Iterable[str], now: float, *, stranded: bool) -> None:
        if self._context.membership.mends:
            self._beat_along_tree(peers, now, stranded)
            return
        # One object, which is then encoded once.
        context, keeps_out = self._context, self._probation.keeps_out
        common = Ping(context.commands.key, context.mandate.pulse_age_s(now))
        context.outbox += [(p, self.ping(p, now) if keeps_out(p) else common) for p in peers]

    def _beat_along_tree(self, peers: Iterable[str], now: float, stranded: bool) -> None:
        context, weighting, links = self._context, self._weighting, self._links
        used, present, outbox = context.membership.links, context.membership.present, context.outbox
        weighting.beat()
        pulse, spares, parent = weighting.pulse, weighting.spares, weighting.parent
        turn = None if pulse is None or pulse == self._pulse else pulse % SPARE_BEATS
        self._pulse, short = pulse, None
        for peer in peers:
            link = links.get(peer) or self._meet(peer)
            if link.turn == turn or now >= link.full_by or peer not in used:
                outbox.append((peer, self._tell_all(peer, link, now, stranded)))
            elif peer == parent:
                outbox.append((peer, _ALIVE))
            elif peer in spares:
                continue
            elif link.present is present:
                short = short or Ping(NO_COMMAND, context.mandate.pulse_age_s(now), pulse)
                outbox.append((peer, short))
            else:
                outbox.append((peer, self._tell_all(peer, link, now, stranded)))

    def _meet(self, peer: str) -> _Link:
        link = self._links[peer] = _Link(link_tag(self._context.id, peer) % SPARE_BEATS)
        return link

    def _tell_all(self, peer: str, link: _Link, now: float, stranded: bool) -> Ping:
        membership = self._context.membership
        ping, link.full_by = self.ping(peer, now, stranded=stranded), now + self._full_s
        is_news = link.present is not membership.present
        if is_news and peer != self._weighting.parent and peer in membership.links:
            link.present, ping.present = membership.present, tuple(sorted(membership.present))
        return ping
