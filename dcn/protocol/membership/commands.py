"""The newest command, and its hold time on this machine's monotonic clock."""

import math

from dcn.protocol.messages import NO_COMMAND, Command
from dcn.protocol.settings import MAX_HOLD_S

_TRANSIT_S = 1.0
"""Copies of one command differ by their time in transit. A larger gap marks the later as stale."""


class Commands:
    """An ended command is kept, so that a late copy of it or of an older one stays dead."""

    def __init__(self) -> None:
        self.newest: Command | None = None
        self.key = NO_COMMAND
        self.ends_at = -math.inf
        self.given_at = self.learned_at = -math.inf

    def offer(self, command: Command, now: float) -> bool:
        """Keep the command if it is newer, and say so."""
        ends_at = now + command.hold_s if command.power_kw is not None else -math.inf
        key = command.key
        if key == self.key and ends_at < self.ends_at - _TRANSIT_S:
            self.ends_at = ends_at
        if key <= self.key:
            return False
        self.newest, self.key, self.ends_at = command, key, ends_at
        self.given_at, self.learned_at = now - command.age_s, now
        return True

    def live(self, now: float) -> Command | None:
        return self.newest if now < self.ends_at else None

    def hold_left_s(self, now: float) -> float:
        return min(max(0.0, self.ends_at - now), MAX_HOLD_S)

    def copy(self, now: float) -> Command | None:
        """The newest as it should be passed on."""
        if (c := self.newest) is None:
            return None
        # Every hop of a wave passes through here, and dataclasses.replace takes ten times as long.
        return Command(
            c.sequence, c.revision, c.issuer, c.power_kw, c.shares_kw, self.hold_left_s(now),
            c.fleet_nodes, c.black_start, c.requests, max(0.0, now - self.given_at),
            c.reactive_kvar, c.shares_kvar,
        )  # fmt: skip
