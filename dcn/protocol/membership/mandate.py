"""Whether this node's part of the fleet may go on serving its shares.

A part that lacks a command node, hears no aggregator and has at most half of the fleet stops. That
is what lets an aggregator that reaches the other half hand those shares out again.
"""

import math

from dcn.protocol.membership.commands import Commands
from dcn.protocol.membership.views import Membership
from dcn.protocol.settings import ProtocolSettings


class Mandate:
    def __init__(
        self, membership: Membership, commands: Commands, settings: ProtocolSettings
    ) -> None:
        self.lapses_at = math.inf
        self.pulse_at: float | None = None
        """When the freshest heartbeat to reach this node left a command node."""
        self._regained_at = math.inf
        self._settings = settings
        self._membership = membership
        self._commands = commands

    @property
    def part_is_whole(self) -> bool:
        """Every command node is here, so no other part can be serving."""
        command = self._commands.newest
        return command is None or self._membership.present.issuperset(command.shares_kw)

    def holds(self, now: float, nodes_at_least: int, *, led: bool = False) -> bool:
        """`led` says that a root which can count the part has told this node to serve."""
        if not led and not self._entitled(nodes_at_least):
            self.lapses_at = min(self.lapses_at, self._last_moment())
        elif self.lapses_at < math.inf:
            # The nodes that this one has found may be cut off too, and not know it yet.
            self._regained_at = min(self._regained_at, now)
            if led or self.pulse_at is None or self.pulse_at >= self._regained_at:
                self.lapses_at = self._regained_at = math.inf
        return now < self.lapses_at

    def _last_moment(self) -> float:
        membership = self._membership
        if self.pulse_at is None:
            return membership.grace_end
        # A second cut can hide the news of a first. The pulse stopped with the first.
        pulse_ends = self.pulse_at + 0.95 * self._settings.lease_s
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
