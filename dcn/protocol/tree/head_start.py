"""Lets a node take a new command from the nearest command node, when that is not the root.

Every command node knows the fleet's sums, so each can work out the root's ratio for itself. This
only saves time: the root's wave follows, and confirms or corrects.
"""

from dcn.protocol.bounds import MAX_COUNT
from dcn.protocol.messages import Ahead, Hello, Totals
from dcn.protocol.weighting import Context


class HeadStart:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._hops: int | None = None
        self._feeder: str | None = None

    def arrange(self, depth: int) -> None:
        """Find the next hop toward the nearest command node."""
        context, membership = self._context, self._context.membership
        routes = [(h.near + 1, peer) for peer, h in membership.hellos.items() if h.near is not None]
        hops, feeder = (0, None) if context.command_node else min(routes, default=(depth, None))
        # Only improvements count, so a lost link cannot start a count to infinity.
        if hops < min(depth, MAX_COUNT if self._hops is None else self._hops):
            self._hops, self._feeder = hops, feeder
            membership.must_announce = True

    def greet(self, peer: str, hello: Hello) -> None:
        hello.near, hello.feeder = self._hops, peer == self._feeder

    def begin(self, totals: Totals | None, now: float) -> Ahead | None:
        """At a command node that has just heard from the aggregator, in a fleet at rest."""
        context, command = self._context, self._context.commands.copy(now)
        if command is None or command.black_start or context.commands.live(now) is None:
            return None
        if totals is None or not totals.settled or not context.mandate.part_is_whole:
            return None
        level = totals.sums.range.level_for(sum(command.shares_kw.values()))
        return Ahead(context.membership.view, command, level)

    def pass_on(self, ahead: Ahead) -> None:
        for peer, hello in self._context.membership.hellos.items():
            if hello.feeder:
                self._context.outbox.append((peer, ahead))
