"""A command node's side of its links to aggregators: what it tells them, and who vouches."""

import math

from dcn.protocol.messages import NO_COMMAND, Command, Message, Ping, Report
from dcn.protocol.settings import MAX_HOLD_S
from dcn.protocol.weighting import Context, Weighting


class Reporting:
    def __init__(self, context: Context, weighting: Weighting) -> None:
        self.told: dict[str, object] = {}
        """Each aggregator that is connected, and what it was last told."""
        self.vouched_until = -math.inf
        self._context, self._weighting = context, weighting

    def hear(self, message: Message, arrived_at: float) -> None:
        """Only an aggregator that stands behind this node's command keeps a small part serving."""
        context = self._context
        key = message.key if isinstance(message, Command | Ping) else NO_COMMAND
        if key == context.commands.key != NO_COMMAND:
            context.changed |= not context.membership.vouches
            self.vouched_until = arrived_at + context.settings.vouch_s

    def repeat(self, now: float) -> None:
        """A report is state, so repeating it mends whatever the aggregator has got wrong."""
        self.told = dict.fromkeys(self.told)
        self.report(now)

    def report(self, now: float) -> None:
        context, weighting = self._context, self._weighting
        membership, commands = context.membership, context.commands
        news = (commands.key, membership.present, weighting.totals, weighting.nodes_at_least)
        for peer, told in self.told.items():
            if told != news:
                self.told[peer] = news
                report = Report(
                    commands.copy(now),
                    tuple(sorted(membership.present)),
                    {
                        node: min(max(0.0, now - at), MAX_HOLD_S)
                        for node, at in membership.left_at.items()
                    },
                    weighting.totals,
                    weighting.nodes_at_least,
                )
                context.outbox.append((peer, report))
