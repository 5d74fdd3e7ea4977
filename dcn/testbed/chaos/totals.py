"""The true total against its bound, and the aggregator's report against the truth."""

import math

from dcn.protocol.status import FleetStatus
from dcn.testbed.chaos.doubt import Doubt
from dcn.testbed.chaos.fleets import slowness_s
from dcn.testbed.chaos.truth import Power, Span, require
from dcn.testbed.virtual.world import AGGREGATOR, World

FOLLOWS_WITHIN = 1.25
"""Of the time that a message needs to reach a node."""
_COMMAND_CROSSINGS = 2 * FOLLOWS_WITHIN
"""A command that the aggregator cannot give to the root must climb to it before it comes down."""
_TIMERS_END_LEASES = (0.7, 1.0)
"""After a loss. Nobody can know just when in this span a lost node's inverters stop."""
_SLOW_RESIDUE = 0.02
"""Of a slow device's range: what is left of its lag once it counts as arrived."""
_READINGS = 3
"""For a site to see that a device has arrived, or to tell a load's move from a device's."""
_READINGS_TO_TIME_A_METER = 36
"""A node that has just started must allow for a meter that is 30 readings late."""
_OUTPUT_NEWS_LEASES = 0.5
"""No dispatch waits for measured output, so it is passed on at leisure."""
_WATT_KW = 1e-3


class Totals:
    def __init__(self, world: World, doubt: Doubt) -> None:
        fleet = world.scenario.fleet
        self.power = Power(world)
        self._world, self._doubt, self._protocol = world, doubt, fleet.protocol
        self._poll_s = max((device.poll_s for device in fleet.devices), default=0.0)
        self._commands: dict[float | None, float] = {None: math.inf}
        """What some node may be serving, and when the command nodes were seen to have another."""
        self._surprises: list[tuple[float, float]] = []
        """Until when each change of sun or load may not have been made up for, and its size."""
        self._stirred_at = 0.0
        self._wrong_since: dict[str, float] = {}
        slow = [n for n, node in fleet.nodes.items() if any(map(slowness_s, node.devices))]
        slow_sites = frozenset(slow) | self.power.metered
        self.slow_kw = self.power.conceivable(slow_sites).width_kw
        self.slow_s = max(map(slowness_s, fleet.devices), default=0.0)
        if slow_sites:
            self.slow_s += _READINGS * self._poll_s
        spare_kw = (
            self._protocol.tolerance * self.power.conceivable(frozenset(fleet.nodes)).width_kw
        )
        self._spare_kw = spare_kw + _SLOW_RESIDUE * self.slow_kw + _WATT_KW

    def ordered(self, power_kw: float | None) -> None:
        self._commands[power_kw] = math.inf

    def surprise(self, size_kw: float, *, metered: bool = False) -> None:
        seen_s = self.slow_s + self._protocol.lease_s if metered else self._poll_s
        self._surprises.append((self._world.network.now + seen_s + self._doubt.news_s, size_kw))

    def restarted(self, node: str) -> None:
        """Its meter's first reading may be from before its inverters last moved."""
        if node in self.power.metered:
            until = self._world.network.now + _READINGS_TO_TIME_A_METER * self._poll_s
            self._surprises.append((until, self.power.conceivable(frozenset([node])).width_kw))

    def look(self) -> None:
        doubt, now = self._doubt, self._world.network.now
        excused = doubt.excused(now)
        self._follow_commands(now, held_up=not excused.isdisjoint(self._heads))
        self._surprises = [each for each in self._surprises if each[0] > now]
        steady = doubt.is_steady(now)
        if excused or self._surprises or len(self._commands) > 1 or not steady:
            self._stirred_at = now
        if steady and self._protocol.weights == "tree":
            self.check_bound()
        aggregator = self._world.aggregator
        if aggregator is not None and doubt.is_reported(now):
            clock = self._world.network.hosts[AGGREGATOR].clock(now)
            status = aggregator.status(clock)
            self.check_count(status)
            self._check_report(status, excused, now)
        else:
            self._wrong_since.clear()

    def check_bound(self) -> None:
        """The nodes with no excuse give what is left, whatever the excused are thought to give.

        So the total is off by no more than the lost and the re-attaching could give.
        """
        now, power = self._world.network.now, self.power
        powers_kw = [kw for kw in self._commands if kw is not None]
        if len(powers_kw) < len(self._commands):
            return
        sure, excused = self._doubt.sure(now), self._doubt.excused(now)
        able, others, slack_kw = power.able(sure), power.conceivable(excused), self._slack_kw(now)
        bound = Span(
            able.clamp(min(powers_kw) - others.high_kw) - slack_kw,
            able.clamp(max(powers_kw) - others.low_kw) + slack_kw,
        )
        given_kw = power.given_kw(sure)
        if given_kw != bound.clamp(given_kw):
            require(
                self._world,
                False,
                f"the total is out of bounds: the nodes with no excuse give {given_kw:.3f} kW, not "
                f"{bound.low_kw:.3f} to {bound.high_kw:.3f}, for {powers_kw[-1]:.3f} kW "
                f"(excused: {' '.join(sorted(excused)) or 'none'})",
            )

    def check_count(self, status: FleetStatus) -> None:
        """No node is counted twice, even for an instant. Uniform weights count as they settle."""
        world, doubt, now = self._world, self._doubt, self._world.network.now
        if self._protocol.weights == "uniform" and not status.settled:
            return
        most = doubt.sure(now) | doubt.excused(now)
        twice = "a node is counted twice, or after it has gone"
        require(world, status.nodes <= len(most), f"{twice}: {status.nodes} of {len(most)} nodes")
        # A node that is missing can hide another from the count, but seldom from the range.
        rated_kw = self.power.conceivable(most).high_kw + self._spare_kw + status.accuracy_kw
        told_kw = status.max_kw or 0.0
        require(world, told_kw <= rated_kw, f"{twice}: a range to {told_kw:.3f} kW")

    @property
    def _heads(self) -> tuple[str, ...]:
        return self._world.scenario.fleet.command_nodes

    def _follow_commands(self, now: float, *, held_up: bool) -> None:
        """A command is the fleet's to meet once a command node has it."""
        world, hosts, power_kw = self._world, self._world.network.hosts, None
        held = [world.nodes[n].status(hosts[n].clock(now)) for n in self._heads if n in world.nodes]
        newest = max(held, key=lambda status: status.sequence or 0, default=None)
        # Each node ends a command by its own clock, which may have jumped.
        if newest is not None and newest.hold_left_s > self._protocol.silence_s:
            power_kw = newest.command_kw
        held_up |= not self._doubt.is_steady(now)
        spread_s = _COMMAND_CROSSINGS * self._doubt.crossing_s
        self._commands = {
            kw: now if held_up else min(at, now)
            for kw, at in self._commands.items()
            if held_up or now <= at + spread_s
        } | {power_kw: math.inf}

    def _slack_kw(self, now: float) -> float:
        arriving = now < self._stirred_at + self.slow_s + self._doubt.news_s
        return self._spare_kw + sum(kw for _, kw in self._surprises) + arriving * self.slow_kw

    def _check_report(self, status: FleetStatus, excused: frozenset[str], now: float) -> None:
        world, power, sure = self._world, self.power, self._doubt.sure(now)
        if self._protocol.weights == "tree":
            lasts = self._lasts("count", status.nodes < len(sure), now)
            require(world, not lasts, f"reported {status.nodes} nodes, not {len(sure)} or more")
        serving = status.command_kw is not None and [*self._commands] == [status.command_kw]
        slack_kw = self._slack_kw(now) + status.accuracy_kw + power.load_kw(excused)
        # A lost node counts for as long as its inverters hold the fleet's setpoints.
        plants = power.plants(sure | excused)
        true_kw = sum(p.output_kw for p in plants if p.setpoint_kw is not None) - power.load_kw(
            sure
        )
        told_kw = (status.command_kw or 0.0) - (status.shortfall_kw or 0.0)
        hasty = self._doubt.outgrew_diameter
        knowable = serving and status.settled and not hasty and not self._is_unknowable(now)
        lasts = self._lasts("settled", knowable and abs(true_kw - told_kw) > slack_kw, now)
        require(
            world, not lasts, f"reported as settled at {told_kw:.3f} kW, but it is {true_kw:.3f}"
        )

        rest_s = self.slow_s + _OUTPUT_NEWS_LEASES * self._protocol.lease_s + self._doubt.news_s
        if serving and now > self._stirred_at + rest_s and self._protocol.weights == "tree":
            told_kw = status.delivered_kw or 0.0
            lasts = self._lasts("delivered", abs(true_kw - told_kw) > slack_kw, now)
            require(world, not lasts, f"reported as delivering {told_kw:.3f} kW, not {true_kw:.3f}")
            wanted_kw = power.able(sure).clamp(status.command_kw or 0.0)
            lack_kw, told_kw = (status.command_kw or 0.0) - wanted_kw, status.shortfall_kw or 0.0
            lasts = self._lasts("shortfall", abs(lack_kw - told_kw) > slack_kw, now)
            require(world, not lasts, f"reported shortfall {told_kw:.3f} kW, not {lack_kw:.3f}")

    def _is_unknowable(self, now: float) -> bool:
        """A loss may not have been noticed yet, or its inverters are stopping about now."""
        news_s, (first, last) = self._doubt.news_s, _TIMERS_END_LEASES
        lease_s = self._protocol.lease_s
        return any(
            now < noticed_by + news_s or at + first * lease_s <= now < noticed_by + last * lease_s
            for at, noticed_by in self._doubt.losses
        )

    def _lasts(self, what: str, is_wrong: bool, now: float) -> bool:
        """A report is always a little behind, so only one that stays wrong is at fault."""
        if not is_wrong:
            self._wrong_since[what] = math.inf
            return False
        since = self._wrong_since[what] = min(self._wrong_since.get(what, now), now)
        return now > since + self._doubt.news_s + self._protocol.moment_s
