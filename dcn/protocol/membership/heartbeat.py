"""What a node says in its heartbeats, and to whom.

They are nearly all that an idle fleet sends, often over mobile links. So a tree that mends in place
beats only along its own links, and says only what the other end needs.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from dcn.protocol.bounds import tag_of
from dcn.protocol.membership.liveness import FOLLOWER_BEATS, SPARE_BEATS
from dcn.protocol.membership.probation import Probation
from dcn.protocol.messages import NO_COMMAND, Ping
from dcn.protocol.weighting import Context, Weighting

_ALIVE = Ping()


@dataclass(slots=True)
class _Link:
    turn: int
    full_by: float = -math.inf
    """On which pulses it is told everything, and by when in any case."""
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
        context, weighting = self._context, self._weighting
        membership, outbox = context.membership, context.outbox
        if not membership.mends:
            outbox.extend([(peer, self.ping(peer, now)) for peer in peers])
            return
        weighting.beat()
        pulse, spares, parent = weighting.pulse, weighting.spares, weighting.parent
        turn = None if pulse is None or pulse == self._pulse else pulse % SPARE_BEATS
        self._pulse = pulse
        short, present = None, membership.present
        for peer in peers:
            link = self._links.get(peer)
            if link is None:
                link = self._links[peer] = _Link(self._turn_of(peer))
            full = link.turn == turn or now >= link.full_by or peer not in membership.links
            if peer == parent or peer in spares:
                if not full:
                    if peer == parent:
                        outbox.append((peer, _ALIVE))
                    continue
            elif link.present is present and not full:
                short = short or Ping(NO_COMMAND, context.mandate.pulse_age_s(now), pulse)
                outbox.append((peer, short))
                continue
            ping, link.full_by = self.ping(peer, now, stranded=stranded), now + self._full_s
            if link.present is not present and peer != parent and peer in membership.links:
                link.present, ping.present = present, tuple(sorted(present))
            outbox.append((peer, ping))

    def _turn_of(self, peer: str) -> int:
        """The same at both ends, so that both miss a cut link at about the same time."""
        return tag_of(*sorted((self._context.id, peer))) % SPARE_BEATS
