"""The root of the tree: turns the part's sums and shares into a ratio, and decides on epochs."""

import math
from typing import NamedTuple

from dcn.protocol.messages import NO_COMMAND, Down, Key, Summary, Totals, Up
from dcn.protocol.status import Epoch
from dcn.protocol.tree.ghosts import Ghosts
from dcn.protocol.weighting import Context

_KEPT_WAVES = 64


class Goal(NamedTuple):
    key: Key
    power_kw: float | None
    """None while this part may not serve."""


class Wave(NamedTuple):
    goal: Goal
    version: int
    level: float | None
    dispatched_kw: float


class Root:
    """Every command node has one, so that it is ready to take over."""

    def __init__(self, context: Context) -> None:
        self.deadline = math.inf
        self._context = context
        self._ghosts = Ghosts()
        self._forget()

    def _forget(self) -> None:
        self._up: Up | None = None
        self._epoch = self._goal_epoch = self._confirmed = 0
        self._waves: dict[int, Wave] = {}
        self._seen_key = self._settled_key = NO_COMMAND
        self._wave_at = -math.inf
        self._disagree = False
        self._settled = True
        self._trim = 0.0
        self._reactive: float | None = None

    def restart(self) -> None:
        self._forget()
        self._ghosts.suspect(self._context.membership.grace_end)

    @property
    def nodes(self) -> int:
        return 0 if self._up is None else self._up.sums.nodes

    @property
    def has_new_command(self) -> bool:
        return self._seen_key != self._context.commands.key

    def follow(self, summary: Summary) -> None:
        self._ghosts.follow(summary.totals.sums, self._context.membership.present, summary.level)

    def hear(self, up: Up, now: float) -> None:
        context = self._context
        self._up, self._seen_key = up, context.commands.key
        self._ghosts.count(up.sums, context.membership.present)
        wave = self._waves.get(up.epoch)
        if wave is None or up.epoch <= self._confirmed:
            return
        self._confirmed, self._ghosts.level = up.epoch, wave.level
        last = up.epoch == self._epoch
        agree = up.z - up.w < context.settings.tolerance
        self._disagree = last and not agree
        stopped = last and agree and (up.version == wave.version or wave.level is None)
        # Under moving clouds the sums never rest, so a second wave for a command also counts.
        if stopped or (up.epoch > self._goal_epoch and not self._disagree):
            self._settled, self._settled_key = True, wave.goal.key
        if context.on_epoch is not None:
            context.on_epoch(Epoch(up.epoch, up.z, up.w, stopped))

    def next_wave(self, now: float, height_s: float) -> Down | None:
        context, up = self._context, self._up
        self.deadline = self._ghosts.expire(now)
        if up is None or self._is_merging(up):
            return None
        last, goal = self._waves.get(self._epoch), self._goal(now)
        live = context.commands.live(now)
        kvar = None if live is None else live.reactive_kvar
        reactive = None if kvar is None else up.sums.reactive.level_for(kvar)
        same = (
            up.version == (last and last.version)
            and reactive == self._reactive
            and not up.sums.delivery.needs_wave(self._trim)
        )
        if context.commands.live(now) is None:
            # Each node ends a command by its own clock. Only a release needs carrying.
            self._ghosts.level = None
            if goal.key == (NO_COMMAND if last is None else last.goal.key):
                if self._confirmed == self._epoch:
                    self._settled, self._settled_key = True, goal.key
                return None
        elif last is not None and goal == last.goal:
            if not self._disagree and (same or goal.power_kw is None):
                return None
            # A new command never waits. Capacities do, for as long as a wave takes to go down.
            if now < self._wave_at + height_s:
                self.deadline = min(self.deadline, self._wave_at + height_s)
                return None
        self._epoch += 1
        if last is None or goal != last.goal:
            self._goal_epoch, self._settled = self._epoch, False
        fleet = up.sums.range
        level = None if goal.power_kw is None else fleet.level_for(goal.power_kw)
        dispatched_kw = 0.0 if level is None else fleet.power_at(level)
        self._waves[self._epoch] = Wave(goal, up.version, level, dispatched_kw)
        self._waves.pop(self._epoch - _KEPT_WAVES, None)
        self._wave_at, self._disagree = now, False
        self._trim, self._reactive = up.sums.delivery.trim, reactive
        return Down(
            up.view, up.root, self._epoch, up.version, level, goal.key, None, self._trim, reactive
        )

    def summary(self, now: float) -> Summary | None:
        up, wave = self._up, self._waves.get(self._epoch)
        if up is None:
            return None
        serving = wave is not None and self._context.commands.live(now) is not None
        dispatched_kw = wave.dispatched_kw if wave is not None and serving else 0.0
        settled = self._settled and not self._ghosts and not self._is_merging(up)
        totals = Totals(up.sums, dispatched_kw, self._settled_key, settled)
        return Summary(up.view, up.root, totals, self._ghosts.level)

    def _is_merging(self, up: Up) -> bool:
        """Another part's command node, and so its share, is known before that part's sums are."""
        return up.command_nodes < len(self._context.membership.present)

    def _goal(self, now: float) -> Goal:
        context = self._context
        command = context.commands.live(now)
        if command is None or not context.mandate.holds(now, self.nodes):
            return Goal(context.commands.key, None)
        served = context.membership.present | self._ghosts.command_nodes
        shares_kw = sum(kw for node, kw in command.shares_kw.items() if node in served)
        return Goal(context.commands.key, shares_kw - self._ghosts.power_kw)
