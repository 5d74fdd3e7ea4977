"""What a node says in its heartbeats, and to whom.

They are nearly all that an idle fleet sends, often over mobile links. So a tree that mends in place
beats only along its own links, and says only what the other end needs.
"""

import math
from collections.abc import Iterable

from dcn.protocol.bounds import tag_of
from dcn.protocol.membership.liveness import FOLLOWER_BEATS, SPARE_BEATS
from dcn.protocol.membership.probation import Probation
from dcn.protocol.messages import NO_COMMAND, Message, Ping
from dcn.protocol.weighting import Context, Weighting

_ALIVE = Ping()


class Heartbeat:
    def __init__(self, context: Context, weighting: Weighting, probation: Probation) -> None:
        self._context, self._weighting, self._probation = context, weighting, probation
        self._full_s = SPARE_BEATS * FOLLOWER_BEATS * context.settings.heartbeat_s
        self._full: dict[str, tuple[int, float]] = {}
        """For each link, on which pulses it is told everything, and by when in any case."""
        self._told: dict[str, frozenset[str]] = {}
        self._pulse: int | None = None

    def forget(self, peer: str) -> None:
        self._full.pop(peer, None)
        self._told.pop(peer, None)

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
        short = Ping(NO_COMMAND, context.mandate.pulse_age_s(now), pulse)
        for peer in peers:
            ping: Message
            own_turn, due_at = self._full.get(peer) or (self._turn_of(peer), -math.inf)
            if own_turn == turn or now >= due_at or peer not in membership.links:
                self._full[peer] = (own_turn, now + self._full_s)
                ping = self.ping(peer, now, stranded=stranded)
            elif peer in spares:
                continue
            else:
                ping = _ALIVE if peer == parent else short
            if peer != parent and peer not in spares and self._told.get(peer) != membership.present:
                ping = self._with_present(peer, now, stranded)
            outbox.append((peer, ping))

    def _with_present(self, peer: str, now: float, stranded: bool) -> Ping:
        ping, membership = self.ping(peer, now, stranded=stranded), self._context.membership
        self._told[peer] = membership.present
        if peer in membership.links:
            ping.present = tuple(sorted(membership.present))
        return ping

    def _turn_of(self, peer: str) -> int:
        """The same at both ends, so that both miss a cut link at about the same time."""
        return tag_of(*sorted((self._context.id, peer))) % SPARE_BEATS
