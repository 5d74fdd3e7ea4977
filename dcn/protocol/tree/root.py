"""The root of the tree: turns the part's sums and shares into levels, and decides on waves."""

import math
from typing import NamedTuple

from dcn.protocol.messages import NO_COMMAND, Down, Key, Summary, Totals, Up
from dcn.protocol.settings import MAX_HOLD_S, needed_lease_s
from dcn.protocol.sharing import DRIFT_S
from dcn.protocol.status import Epoch
from dcn.protocol.sums.losses import Losses
from dcn.protocol.sums.total import Sums
from dcn.protocol.tree.branch import DELAY_SAMPLES, Branch
from dcn.protocol.tree.ledger import Ledger, Lineages
from dcn.protocol.tree.pacing import with_slack
from dcn.protocol.weighting import Context

_KEPT_WAVES = 64
_RETIME_LEASES = 6
"""A lease that seems too short is measured again this often, so that a bad spell is forgotten."""


class Goal(NamedTuple):
    """What the nodes that follow waves must give."""

    key: Key
    power_kw: float | None = None
    """None while this part may not serve."""
    kvar: float | None = None


class Sent(NamedTuple):
    goal: Goal
    at: float = -math.inf
    version: int = 0
    basis: tuple[int, Lineages] = (0, frozenset())
    level: float | None = None
    reactive: float | None = None
    dispatched_kw: float = 0.0
    members: tuple[int, int] = (0, 0)


class Root:
    """It exists from the moment that a command node has counted a tree of its own."""

    def __init__(
        self, context: Context, branch: Branch, inherited: tuple[Losses, float], up: Up, now: float
    ) -> None:
        self.deadline = math.inf
        self._context, self._branch = context, branch
        self._ledger = Ledger(context, branch.place.tree, inherited)
        self._epoch = self._confirmed = 0
        self._waves = {0: Sent(Goal(NO_COMMAND))}
        self._agreed = 0
        """The last epoch that every node dispatched alike."""
        self._agreed_wave = self._waves[0]
        self._moved = 0
        """The last epoch that changed the dispatch by more than the tolerance."""
        self._disagree = False
        self._trim, self._trimmed_at, self._trim_arrives_at = 0.0, -math.inf, -math.inf
        self.hear(up, now)

    def hear(self, up: Up, now: float) -> None:
        self._up, self._heard_at = up, now
        self.key = self._context.commands.key
        """The newest command that has been matched with fresh sums."""
        self._take_account(now)
        wave = self._waves.get(up.epoch)
        if wave is None or up.epoch <= self._confirmed:
            return
        self._confirmed, last = up.epoch, up.epoch == self._epoch
        agree = up.z - up.w < self._context.settings.tolerance
        self._disagree = last and not agree
        if not self._disagree:
            self._agreed, self._agreed_wave = up.epoch, wave
        if self._context.on_epoch is not None:
            stopped = last and agree and (self._basis == wave.basis or wave.level is None)
            self._context.on_epoch(Epoch(up.epoch, up.z, up.w, stopped))

    def next_wave(self, now: float) -> Down | None:
        """A new epoch, or the last one again with a new trim, or nothing."""
        if now >= self.account.until:
            self._take_account(now)
        self._context.mandate.review(now, self.account.sums.nodes, leads=True)
        goal = self._goal(now)
        wave_at, trim_at = self._wave_due_at(goal, now), self._trim_due_at(goal)
        down = None
        if now >= wave_at:
            down = self._begin(goal, now)
        elif now >= trim_at:
            down = self._retrim(now)
        times = [self.account.until, self._trim_arrives_at]
        times += [self._wave_due_at(goal, now), self._trim_due_at(goal)]
        self.deadline = min([at for at in times if at > now], default=math.inf)
        return down

    def summary(self, now: float) -> Summary:
        context, account, up = self._context, self.account, self._up
        serving = context.commands.live(now) is not None
        delays_s = self._branch.delays_s
        totals = Totals(
            account.sums,
            self._last.dispatched_kw if serving else 0.0,
            self._agreed_wave.goal.key,
            self._is_settled(now),
            crossing_s=round(min(delays_s), 2) if delays_s and not self._needs_timing else None,
        )
        membership = context.membership
        whole = serving and self._served.issuperset(self._shares_kw) and not self._is_merging
        return Summary(
            up.view,
            up.root,
            totals,
            self._agreed_wave.level if serving else None,
            self._agreed_wave.reactive,
            tuple(sorted(membership.present)),
            account.power_kw if whole else None,
            {node: min(max(now - at, 0.0), MAX_HOLD_S) for node, at in membership.left_at.items()},
        )

    @property
    def _last(self) -> Sent:
        return self._waves[self._epoch]

    @property
    def _basis(self) -> tuple[int, Lineages]:
        return (self._up.revision, self.account.doubled)

    @property
    def _members(self) -> tuple[int, int]:
        """How many are counted, and how many of them have lately come back."""
        up = self._up
        return (up.sums.nodes, sum(claim.sums.nodes for claim in up.losses.claims))

    @property
    def _shares_kw(self) -> dict[str, float]:
        command = self._context.commands.newest
        return {} if command is None else command.shares_kw

    @property
    def _served(self) -> frozenset[str]:
        return self._context.membership.present.union(self.account.command_nodes)

    @property
    def _is_merging(self) -> bool:
        """Some of another part has been counted, or heard of, and the rest has not."""
        membership = self._context.membership
        if membership.mends:
            return self.account.merging
        return self._up.command_nodes < len(membership.present)

    @property
    def _lease_seems_short(self) -> bool:
        delays_s = self._branch.delays_s
        return bool(delays_s) and needed_lease_s(min(delays_s)) > self._context.settings.lease_s

    @property
    def _needs_timing(self) -> bool:
        return len(self._branch.delays_s) < DELAY_SAMPLES and self._lease_seems_short

    def _take_account(self, now: float) -> None:
        membership = self._context.membership
        self.account = account = self._ledger.settle(self._up, self._heard_at, self._epoch, now)
        if membership.mends:
            membership.count(self._up.sources, account.command_nodes, now)
            if account.lost_at is not None:
                membership.note_loss(account.lost_at)

    def _goal(self, now: float) -> Goal:
        context, account = self._context, self.account
        command = context.commands.live(now)
        if command is None or not context.mandate.holds(now):
            return Goal(context.commands.key)
        served = self._served
        power_kw = sum(kw for node, kw in command.shares_kw.items() if node in served)
        kvar = None
        if command.reactive_kvar is not None:
            kvar = sum(each for node, each in command.shares_kvar.items() if node in served)
            kvar -= account.kvar
        return Goal(context.commands.key, power_kw - account.power_kw, kvar)

    def _wave_due_at(self, goal: Goal, now: float) -> float:
        context, last, up = self._context, self._last, self._up
        if self._is_merging and (goal.key == last.goal.key or not context.membership.mends):
            # Half of another part would be asked for none of its share, or for all of it.
            return -math.inf if goal.power_kw is None and last.level is not None else math.inf
        if goal.key != last.goal.key:
            return -math.inf
        # Each node ends a command by its own clock, so that alone needs no wave.
        if goal != last.goal and context.commands.live(now) is not None:
            return -math.inf
        # A new command never waits. Capacities do, for as long as a wave takes to go down.
        paced_at = last.at + self._branch.pacer.height_s
        if context.commands.live(now) is None:
            # A node whose copy ends a little later would fall back for that moment.
            paced_at = max(paced_at, context.commands.ends_at + context.settings.refresh_s)
        if self.account.doubled - last.basis[1]:
            return paced_at
        if goal.power_kw is None:
            # Whoever has joined since may still be serving a command that has ended here.
            unheard = goal.key != NO_COMMAND and self._members != last.members
            return paced_at if unheard else math.inf
        if self._disagree or self._basis != last.basis:
            return paced_at
        waits_s = [DRIFT_S if up.version != last.version else math.inf]
        if self._confirmed == self._epoch:
            if goal.kvar is not None and last.reactive is not None:
                waits_s.append(self.account.sums.reactive.wait_s(last.reactive, goal.kvar))
            if self._lease_seems_short:
                leases = 0 if self._needs_timing else _RETIME_LEASES
                waits_s.append(leases * context.settings.lease_s)
        return max(paced_at, last.at + min(waits_s))

    def _trim_due_at(self, goal: Goal) -> float:
        if goal.power_kw is None or self._last.level is None:
            return math.inf
        if not self.account.sums.delivery.needs_wave(self._trim):
            return math.inf
        return self._trimmed_at + self._branch.pacer.height_s

    def _begin(self, goal: Goal, now: float) -> Down:
        sums, last = self.account.sums, self._last
        level = reactive = None
        dispatched_kw = 0.0
        if goal.power_kw is not None:
            fleet = sums.range
            level = fleet.level_for(goal.power_kw)
            dispatched_kw = fleet.power_at(level)
            reactive = None if goal.kvar is None else sums.reactive.level_for(goal.kvar)
        self._epoch += 1
        if goal.key != last.goal.key or self._disagree or self._is_off(last, goal, sums):
            self._moved = self._epoch
        wave = Sent(
            goal, now, self._up.version, self._basis, level, reactive, dispatched_kw, self._members
        )
        self._waves[self._epoch] = wave
        self._waves.pop(self._epoch - _KEPT_WAVES, None)
        self._disagree = False
        return self._retrim(now)

    def _retrim(self, now: float) -> Down:
        up, wave, sums = self._up, self._last, self.account.sums
        trim = 0.0 if wave.level is None else sums.delivery.trim
        moved_kw = sums.delivery.kw_at(trim) - sums.delivery.kw_at(self._trim)
        if abs(moved_kw) > self._tolerance_kw(sums):
            self._trim_arrives_at = now + with_slack(self._branch.pacer.height_s)
        self._trim, self._trimmed_at = trim, now
        return Down(
            up.view, up.root, self._epoch, wave.version, wave.level, wave.goal.key, None, trim,
            wave.reactive,
        )  # fmt: skip

    def _tolerance_kw(self, sums: Sums) -> float:
        return self._context.settings.tolerance * sums.range.span_kw + 1e-6

    def _is_off(self, wave: Sent, goal: Goal, sums: Sums) -> bool:
        """Whether a wave for these sums would move more power than the tolerance."""
        if wave.level is None or goal.power_kw is None:
            return (wave.level is None) != (goal.power_kw is None)
        fleet = sums.range
        right_kw = min(max(goal.power_kw, fleet.min_kw), fleet.max_kw)
        off_kw = max(abs(right_kw - wave.dispatched_kw), abs(right_kw - fleet.power_at(wave.level)))
        if goal.kvar is not None:
            room = sums.reactive
            off_kw = max(off_kw, abs(room.kvar_at(room.level_for(goal.kvar)) - room.given_kvar))
        return off_kw > self._tolerance_kw(sums)

    def _is_settled(self, now: float) -> bool:
        """Under moving clouds small waves never end, so only those past the tolerance count."""
        account, goal = self.account, self._goal(now)
        if account.nodes or account.doubled or self._up.joining or self._is_merging:
            return False
        if not self._context.membership.present.issuperset(account.command_nodes):
            return False
        if self._agreed < self._moved or goal.key != self._last.goal.key:
            return False
        if self._context.commands.live(now) is None:
            return True
        drifted = self._basis == self._last.basis and goal.kvar is None
        off = not drifted and self._is_off(self._last, goal, account.sums)
        return not off and now >= self._trim_arrives_at
