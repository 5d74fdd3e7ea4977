"""What an aggregator may do with a command that it knew before it was away.

While it was stopped or cut off, anyone may have ended that command at the nodes. If the nodes have
since restarted, no trace of that is left. So a memory never gives power to a fleet that holds no
command: it only keeps an older command from outliving the one that replaced it.
"""

from dataclasses import dataclass, replace

from dcn.protocol.bounds import MAX_COUNT
from dcn.protocol.messages import Command

AWAY_S = 30.0
"""How long an aggregator that hears no node still speaks for its command.

It covers a link that breaks or a node that restarts, and is too short for an operator to notice
the outage and go round it.
"""
_TRANSIT_S = 1.0
"""A command's age leaves out its time on the wire."""


@dataclass(frozen=True, slots=True)
class Memory:
    command: Command
    at_uptime_s: float
    """When the command's hold time and age were read."""
    timed: bool = True
    """False after a reboot: the machine was off for a time that no clock of its own can tell."""

    def recall(self, uptime_s: float) -> Command:
        """With the most hold time that can be left, and the least age."""
        passed_s = max(0.0, uptime_s - self.at_uptime_s)
        hold_s = max(0.0, self.command.hold_s - passed_s)
        return replace(self.command, hold_s=hold_s, age_s=self.command.age_s + passed_s)

    def is_outlived_by(self, known: Command, uptime_s: float) -> bool:
        """The fleet's command is this one, or was given later, whatever the dates said."""
        mine = self.recall(uptime_s)
        return known.sequence >= mine.sequence or known.age_s + _TRANSIT_S < mine.age_s

    def correction(self, known: Command, uptime_s: float) -> Command | None:
        """What to tell a fleet that holds `known`, if it missed the order that replaced that."""
        if self.is_outlived_by(known, uptime_s):
            return None
        mine = self.recall(uptime_s)
        if not mine.hold_s or (self.timed and mine.age_s <= AWAY_S):
            return mine
        if known.hold_s:
            return replace(known, revision=min(known.revision + 1, MAX_COUNT), hold_s=0.0)
        return None


def release_after(last: Command, issuer: str, stamp: int) -> Command:
    sequence = min(max(last.sequence + 1, stamp), MAX_COUNT)
    shares_kw = dict.fromkeys(last.shares_kw, 0.0)
    return Command(
        sequence, 0, issuer, None, shares_kw, 0.0, last.fleet_nodes, requests=last.requests
    )
