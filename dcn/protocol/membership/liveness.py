"""Which peers are alive: heartbeats, silence, and patience when this process itself runs late."""

import math

from dcn.protocol.settings import ProtocolSettings


class Liveness:
    def __init__(self, settings: ProtocolSettings, now: float, *, follows: bool = False) -> None:
        """A node that `follows` beats when a pulse reaches it, and a little later without one."""
        self.heard: dict[str, float] = {}
        """When each live peer was last heard."""
        self.deadline = now + settings.heartbeat_s
        self.peers_lost = 0
        self._settings = settings
        self._period_s = settings.heartbeat_s * (1.25 if follows else 1)
        self._slack_s = settings.heartbeat_s / 4
        self._beat_at = self.deadline
        self._stretch_s = 0.0
        self._stretch_until = -math.inf
        self._backlog_from = self._backlog_until = -math.inf

    def arrival(self, now: float) -> float:
        """When a message read now may have arrived: after a stall, it has waited in a buffer."""
        if now > self.deadline + self._slack_s:
            self._note_stall(now)
        return self._backlog_from if now < self._backlog_until else now

    def hear(self, peer: str, now: float) -> float:
        at = self.arrival(now)
        if at > self.heard[peer]:
            self.heard[peer] = at
        return at

    def beat_by(self, at: float) -> None:
        self._beat_at = min(self._beat_at, at)
        self.deadline = min(self.deadline, at)

    def poll(self, now: float) -> tuple[list[str], bool]:
        """The peers that have been silent too long, and whether a heartbeat is due."""
        if now < self.deadline:
            return [], False
        self.arrival(now)
        if now >= self._stretch_until:
            self._stretch_s = 0.0
        # However late this process is, a lost link must still be known within the lease.
        limit_s = min(self._settings.silence_s + self._stretch_s, 0.8 * self._settings.lease_s)
        silent = [peer for peer, at in self.heard.items() if at + limit_s <= now]
        self.peers_lost += len(silent)
        beat = now >= self._beat_at
        if beat:
            self._beat_at = now + self._period_s
        ends = [at + limit_s for at in self.heard.values() if at + limit_s > now]
        self.deadline = min([self._beat_at, *ends])
        return silent, beat

    def _note_stall(self, now: float) -> None:
        # Twice the delay: once for the time we did not listen, and once because neighbours on the
        # same busy machine or network are probably as late.
        self._stretch_s = max(self._stretch_s, 2 * (now - self.deadline))
        self._stretch_until = now + 2 * self._settings.lease_s
        self._backlog_from, self._backlog_until = self.deadline, now + self._slack_s
        self.deadline = now
