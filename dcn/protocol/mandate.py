"""Whether this node's part of the fleet may go on serving its shares.

A part that lacks a command node, hears no aggregator and has at most half of the fleet stops. That
is what lets an aggregator that reaches the other half hand those shares out again.
"""

import math

from dcn.protocol.commands import Commands
from dcn.protocol.membership import Membership


class Mandate:
    def __init__(self, membership: Membership, commands: Commands) -> None:
        self.lapses_at = math.inf
        self._membership = membership
        self._commands = commands

    @property
    def part_is_whole(self) -> bool:
        """Every command node is here, so no other part can be serving."""
        command = self._commands.newest
        return command is None or self._membership.present.issuperset(command.shares_kw)

    def holds(self, now: float, nodes_at_least: int, *, led: bool = False) -> bool:
        """`led` says that a root which can count the part has told this node to serve."""
        if led or self._entitled(nodes_at_least):
            self.lapses_at = math.inf
        else:
            self.lapses_at = min(self.lapses_at, self._membership.grace_end)
        return now < self.lapses_at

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
