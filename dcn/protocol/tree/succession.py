"""What a command node needs if it must take over: the old tree, as an entry for all to claim."""

from dcn.protocol.messages import Summary
from dcn.protocol.sums.losses import NO_LOSSES, Losses, add_losses, entry_for
from dcn.protocol.weighting import Context


class Succession:
    def __init__(self, context: Context) -> None:
        self.inherited: tuple[Losses, float] = (NO_LOSSES, 0.0)
        self._context = context

    def forget(self) -> None:
        self.inherited = (NO_LOSSES, 0.0)

    def inherit(self, tree: int, summary: Summary, lost_at: float, now: float) -> None:
        context, sums = self._context, summary.totals.sums
        level = summary.level if context.commands.live(now) is not None else None
        entry = entry_for(summary.root, tree, sums, level, summary.reactive, summary.present)
        dated = [(Losses((entry,)), lost_at)]
        if context.membership.mends:
            dated.insert(0, self.inherited)
        elif self._is_holding(sums.nodes, now):
            # One claim stands for everybody there, so it can be set against one entry only.
            return
        self.inherited = (add_losses(dated, now, context.settings.memory_s), now)

    def _is_holding(self, nodes: int, now: float) -> bool:
        held = add_losses([self.inherited], now, self._context.settings.grace_s)
        return any(entry.nodes > nodes for entry in held.entries)
