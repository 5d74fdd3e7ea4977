"""Which peers are alive: heartbeats, silence, and patience when this process itself runs late."""

import math
from collections.abc import Set

from dcn.protocol.settings import ProtocolSettings

FOLLOWER_BEATS = 1.25
"""A node that beats when a pulse reaches it waits this many heartbeats before it beats alone."""
SPARE_BEATS = 7
"""A link that the tree does not use is pinged on one beat in so many: enough to keep a NAT's
mapping open. It is asked before it is used, so nothing rests on its being alive."""
_MOST_SILENCE_LEASES = 0.8
"""However late this process is, a lost link must still be known within the lease."""


class Liveness:
    def __init__(self, settings: ProtocolSettings, now: float) -> None:
        self.heard: dict[str, float] = {}
        """When each live peer was last heard."""
        self.deadline = self._beat_at = self._check_at = now + settings.heartbeat_s
        self.peers_lost = 0
        self.period_s = settings.heartbeat_s
        self._settings = settings
        self._silence_s = settings.silence_s
        self._most_s = _MOST_SILENCE_LEASES * settings.lease_s
        self._spare_s = (SPARE_BEATS + 1) * FOLLOWER_BEATS * settings.pulse_s
        self._spares: Set[str] = frozenset()
        self._slack_s = settings.heartbeat_s / 4
        self._stretch_s = 0.0
        self._stretch_until = -math.inf
        self._backlog_from = self._backlog_until = self._stalled_until = -math.inf
        self._newer_than_stall: set[str] = set()

    def link_up(self, peer: str, now: float) -> None:
        self.heard[peer] = now
        if self._stalled_until < now < self._backlog_until:
            self._newer_than_stall.add(peer)

    def hear(self, peer: str, now: float) -> float:
        """When a message read now may have arrived: after a stall, it has waited in a buffer."""
        if now > self.deadline + self._slack_s:
            self._note_stall(now)
        waited = now < self._backlog_until and peer not in self._newer_than_stall
        at = self._backlog_from if waited else now
        if at > self.heard[peer]:
            self.heard[peer] = at
        return at

    def beat_by(self, at: float) -> None:
        if at < self._beat_at:
            self._beat_at = at
            if at < self.deadline:
                self.deadline = at

    def set_spares(self, spares: Set[str], now: float) -> list[str]:
        """Give the links that are needed again. Each has as long to answer as after any beat."""
        needed = [peer for peer in self.heard if peer in self._spares and peer not in spares]
        self._spares = spares
        for peer in needed:
            self.heard[peer] = max(self.heard[peer], now - self._settings.heartbeat_s)
            self._check_at = min(self._check_at, self.heard[peer] + self._settings.silence_s)
        self.deadline = min(self.deadline, self._check_at)
        return needed

    def poll(self, now: float) -> tuple[list[str], bool]:
        """The peers that have been silent too long, and whether a heartbeat is due."""
        if now < self.deadline:
            return [], False
        if now > self.deadline + self._slack_s:
            self._note_stall(now)
        beat = now >= self._beat_at
        if beat:
            self._beat_at = now + self.period_s
        # Looking early, while awake anyway, saves waking for it.
        silent = self._find_silent(now) if self._check_at < self._beat_at else []
        self.deadline = self._beat_at if self._beat_at < self._check_at else self._check_at
        return silent, beat

    def _find_silent(self, now: float) -> list[str]:
        limit_s = self._silence_s
        if now < self._stretch_until:
            limit_s = min(limit_s + self._stretch_s, self._most_s)
        else:
            self._stretch_s = 0.0
        spare_s = limit_s + self._spare_s
        silent, self._check_at = [], now + self._silence_s
        for peer, at in self.heard.items():
            ends_at = at + (spare_s if peer in self._spares else limit_s)
            if ends_at <= now:
                silent.append(peer)
            elif ends_at < self._check_at:
                self._check_at = ends_at
        self.peers_lost += len(silent)
        return silent

    def _note_stall(self, now: float) -> None:
        # Twice the delay: once for the time we did not listen, and once because neighbours on the
        # same busy machine or network are probably as late.
        self._stretch_s = max(self._stretch_s, 2 * (now - self.deadline))
        self._stretch_until = now + 2 * self._settings.lease_s
        self._backlog_from, self._backlog_until = self.deadline, now + self._slack_s
        self.deadline = self._stalled_until = now
        self._newer_than_stall.clear()
