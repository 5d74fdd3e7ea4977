"""Lets a node take a new command from the nearest command node, when that is not the root.

Every command node knows the fleet's sums, so each can work out the root's ratio for itself. This
only saves time: the root's wave follows, and confirms or corrects.
"""

from dcn.protocol.messages import Ahead, Hello, Summary
from dcn.protocol.tree.place import Placement
from dcn.protocol.weighting import Context


class HeadStart:
    def __init__(self, context: Context, placement: Placement) -> None:
        self._context, self._placement = context, placement
        self._hops: int | None = None
        self._feeder: str | None = None

    @property
    def links(self) -> set[str]:
        """Those on which a command may come or go."""
        hellos = self._context.membership.hellos
        return {peer for peer, hello in hellos.items() if hello.feeder or peer == self._feeder}

    def arrange(self) -> None:
        """Find the next hop toward the nearest command node."""
        context, place = self._context, self._placement.place
        route: tuple[int | None, str | None] = (None, None)
        if place is not None and context.command_node:
            route = (0, None) if place.depth else route
        elif place is not None:
            routes = [
                (hello.near + 1, peer != place.parent, peer != self._feeder, peer)
                for peer, hello in context.membership.hellos.items()
                if hello.near is not None and self._placement.shares_tree(hello)
            ]
            # The depth also ends the count that follows the loss of that command node.
            if routes and (best := min(routes))[0] < place.depth:
                route = (best[0], best[3])
        if route != (self._hops, self._feeder):
            self._hops, self._feeder = route
            context.membership.must_announce = True

    def greet(self, peer: str, hello: Hello) -> None:
        hello.near, hello.feeder = self._hops, peer == self._feeder

    def begin(self, summary: Summary | None, now: float) -> Ahead | None:
        """At a command node that has just heard from the aggregator."""
        context, command = self._context, self._context.commands.copy(now)
        if command is None or command.black_start or context.commands.live(now) is None:
            return None
        if summary is None:
            return None
        at_rest = summary.totals.settled and context.mandate.part_is_whole
        if summary.held_kw is None and not at_rest:
            return None
        sums, kvar = summary.totals.sums, command.reactive_kvar
        level = sums.range.level_for(sum(command.shares_kw.values()) - (summary.held_kw or 0.0))
        reactive = None if kvar is None else sums.reactive.level_for(kvar)
        return Ahead(context.membership.view, command, level, reactive)

    def pass_on(self, ahead: Ahead) -> None:
        for peer, hello in self._context.membership.hellos.items():
            if hello.feeder:
                self._context.outbox.append((peer, ahead))
