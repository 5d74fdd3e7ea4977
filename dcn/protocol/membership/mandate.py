"""Whether this node's part of the fleet may go on serving its shares.

A part that lacks a command node, hears no aggregator and has at most half of the fleet stops. That
is what lets an aggregator that reaches the other half hand those shares out again.

Where the tree mends in place only the root judges this, and its pulse renews everyone's lease.
Elsewhere each node judges for itself, from what the view has told it.
"""

import math

from dcn.protocol.membership.commands import Commands
from dcn.protocol.membership.views import Membership
from dcn.protocol.settings import MAX_HOLD_S, ProtocolSettings

_LAST_PULSE_LEASES = 0.95
"""Under views, the latest that a node falls back after its last pulse: just inside the lease."""
_AGE_STEPS_PER_S = 1000
"""Finer digits would only lengthen every heartbeat."""


class Mandate:
    def __init__(
        self, membership: Membership, commands: Commands, settings: ProtocolSettings
    ) -> None:
        self.lapses_at = math.inf
        self.pulse_at: float | None = None
        """When the freshest heartbeat to reach this node left a command node."""
        self._regained_at = math.inf
        self._leads = False
        self._by_pulse = False
        self._started_at = membership.entered_at
        self._grace_s = settings.grace_s
        self._settings = settings
        self._membership = membership
        self._commands = commands

    @property
    def part_is_whole(self) -> bool:
        """Every command node is here, so no other part can be serving."""
        command = self._commands.newest
        return command is None or self._membership.present.issuperset(command.shares_kw)

    def holds(self, now: float) -> bool:
        return now < self.lapses_at

    def pulse_age_s(self, now: float) -> float | None:
        membership = self._membership
        leads = self._leads and self.lapses_at == math.inf
        if leads if membership.mends else membership.command_node:
            return 0.0
        if self.pulse_at is None:
            return None
        if not 0 < (age_s := now - self.pulse_at) < MAX_HOLD_S:
            return float(MAX_HOLD_S) if age_s > 0 else 0.0
        return round(age_s * _AGE_STEPS_PER_S) / _AGE_STEPS_PER_S

    def hear_pulse(self, at: float, now: float) -> bool:
        """Say whether the node should look at its mandate again."""
        if self.pulse_at is not None and at <= self.pulse_at:
            return False
        self.pulse_at = at
        if not self._by_pulse:
            return self.lapses_at < math.inf
        lapsed, self.lapses_at = now >= self.lapses_at, at + self._grace_s
        return lapsed

    def review(
        self, now: float, nodes_at_least: int, *, led: bool = False, leads: bool = False
    ) -> None:
        """`led` says that a root which can count the part has told this node to serve."""
        membership = self._membership
        if self._leads and self.lapses_at == math.inf:
            self.pulse_at = now
        if self._by_pulse and not membership.mends and now < self.lapses_at:
            self.lapses_at = math.inf
        self._leads, self._by_pulse = leads and membership.mends, membership.mends and not leads
        if not membership.mends:
            self._review_view(now, led or self._entitled(nodes_at_least), led)
        elif not leads:
            last_at = self._started_at if self.pulse_at is None else self.pulse_at
            self.lapses_at = last_at + self._grace_s
        elif self._entitled(nodes_at_least):
            self.lapses_at = math.inf
        else:
            self.lapses_at = min(self.lapses_at, membership.grace_end)
            self.pulse_at = self.lapses_at - self._grace_s

    def _review_view(self, now: float, entitled: bool, led: bool) -> None:
        if not entitled:
            self.lapses_at = min(self.lapses_at, self._last_moment())
        elif self.lapses_at < math.inf:
            # The nodes that this one has found may be cut off too, and not know it yet.
            self._regained_at = min(self._regained_at, now)
            alone = self.pulse_at is None or self._membership.command_node
            if led or alone or (self.pulse_at or 0.0) >= self._regained_at:
                self.lapses_at = self._regained_at = math.inf

    def _last_moment(self) -> float:
        membership = self._membership
        if self.pulse_at is None or membership.command_node:
            return membership.grace_end
        # A second cut can hide the news of a first. The pulse stopped with the first.
        pulse_ends = self.pulse_at + _LAST_PULSE_LEASES * self._settings.lease_s
        return min(membership.grace_end, max(pulse_ends, membership.found_by))

    def _entitled(self, nodes_at_least: int) -> bool:
        if not self._membership.present:
            return False
        command = self._commands.newest
        return (
            command is None
            or self.part_is_whole
            or self._membership.vouched
            or 2 * nodes_at_least > command.fleet_nodes
        )
