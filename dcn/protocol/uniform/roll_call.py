"""The nodes' health under uniform weights. Names cannot ride on a ratio, so they go by themselves.

Each node adds up what has reached it, and passes that on toward the lowest command node.
"""

import math

from dcn.protocol.messages import Roll
from dcn.protocol.sums.health import NO_HEALTH, Health, add_health, own_health
from dcn.protocol.weighting import Context

_GATHER_MOMENTS = 0.25
"""News waits this long for more, so that a view does not cost a message for each node behind."""


class RollCall:
    """For one view."""

    def __init__(self, context: Context) -> None:
        self.health = NO_HEALTH
        """Of the whole part, at its lowest command node."""
        self.deadline = math.inf
        self._context = context
        self._behind: dict[str, Health] = {}
        self._seen: tuple[object, ...] = ()
        self._told: tuple[str, Health] = ("", NO_HEALTH)

    def receive(self, peer: str, roll: Roll) -> None:
        self._behind[peer], self._seen = roll.health, ()

    def poll(self, homeward: str, now: float) -> None:
        context, membership = self._context, self._context.membership
        seen = (homeward, context.about, context.site.condition, membership.absent)
        if seen != self._seen:
            self._seen = seen
            self.deadline = min(self.deadline, now + _GATHER_MOMENTS * context.settings.moment_s)
        if now < self.deadline:
            return
        self.deadline = math.inf
        # While routes turn toward a lower command node, two nodes may each be the other's way home.
        behind = [health for peer, health in self._behind.items() if peer != homeward]
        health = add_health([own_health(context.id, *seen[1:]), *behind])
        self.health = health if homeward == context.id else NO_HEALTH
        if (homeward, health) == self._told:
            return
        if self._told[0] != homeward and self._told[0] in membership.links:
            context.outbox.append((self._told[0], Roll(membership.view)))
        if homeward in membership.links:
            context.outbox.append((homeward, Roll(membership.view, health)))
        self._told = (homeward, health)
