"""A world that checks what must hold at every instant, and what must hold once faults stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from dcn.fleet.model import Change, Event, Scenario
from dcn.protocol.aggregator import Aggregator, CommandError
from dcn.protocol.effects import Setpoint
from dcn.protocol.messages import NO_COMMAND, Key
from dcn.protocol.node import Node
from dcn.testbed.chaos.doubt import Culprit, Doubt
from dcn.testbed.chaos.fleets import slowness_s
from dcn.testbed.chaos.totals import FOLLOWS_WITHIN, Totals
from dcn.testbed.chaos.truth import parts, require
from dcn.testbed.virtual.world import AGGREGATOR, World

_LOOKS_PER_LEASE = 25
_SLACK_KW = 1e-6
_SLOW_BAND = 0.01
"""Of the range of slow and metered sites, which close in on their shares from readings."""


@dataclass(frozen=True, slots=True)
class Issued:
    order: int
    at_s: float
    power_kw: float | None
    deltas: frozenset[str]
    """Every Δρ_d that this command already includes."""


class CheckedWorld(World):
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.clock_went_back = False
        self._issued: dict[int, Issued] = {}
        self._keys: dict[str, tuple[Node, Key]] = {}
        self._cut_off_at: dict[str, float] = {}
        self._doubled_at = math.inf
        self._parts: list[frozenset[str]] = []
        super().__init__(scenario, seed)
        self._lease_s = scenario.fleet.protocol.lease_s
        self.doubt = Doubt(self)
        self.totals = Totals(self, self.doubt)
        self._graph_changed()
        self.network.at(0.0, self._look)

    def fail(self, culprit: Culprit, action: Callable[[], None]) -> None:
        """Break a node, the aggregator or a link."""
        self.doubt.lose(culprit)
        action()
        self.doubt.review()
        self._graph_changed(culprit)

    def mend(self, culprit: Culprit, action: Callable[[], None]) -> None:
        action()
        self.doubt.mend(culprit)
        if isinstance(culprit, str):
            self.totals.restarted(culprit)
        self._graph_changed(culprit)

    def shine(self, nodes: list[str], irradiance: float) -> None:
        before_kw = [plant.available_kw for plant in self.totals.power.plants(nodes)]
        self.grounds.change(Change(0.0, "irradiance", nodes, irradiance), self.network.now)
        after_kw = [plant.available_kw for plant in self.totals.power.plants(nodes)]
        self.totals.surprise(sum(abs(a - b) for a, b in zip(after_kw, before_kw, strict=True)))

    def set_load(self, node: str, load_kw: float) -> None:
        site = self.grounds.sites[node]
        self.totals.surprise(abs(load_kw - site.load_kw), metered=True)
        site.set_load(load_kw, self.network.now)

    def _graph_changed(self, disturbed: Culprit = "") -> None:
        """A node that stops or starts leaves a freshly wound timer, so its lease begins again."""
        fleet = self.scenario.fleet
        self._parts = parts(self, strong=False)
        served = {name for part in self._parts for name in part}
        for name in fleet.nodes:
            if name in served or name == disturbed:
                self._cut_off_at.pop(name, None)
            if name not in served:
                self._cut_off_at.setdefault(name, self.network.now)

    def refuse(self, event: Event, error: CommandError) -> None:
        """A delta with no live command is rightly refused."""

    def check_recovery(self) -> None:
        fleet, aggregator = self.scenario.fleet, self.aggregator
        assert aggregator is not None
        now = self.network.hosts[AGGREGATOR].clock(self.network.now)
        status, command = aggregator.status(now), aggregator.command(now)
        groups = parts(self, strong=True)
        members, power = frozenset(name for part in groups for name in part), self.totals.power
        self._require(status.nodes == len(members), f"{status.nodes} nodes, not {len(members)}")
        if not members:
            return
        self._require(status.settled, "the aggregator does not see the fleet settle")
        for name in members:
            key = self.nodes[name].commands.key
            self._require(key == (command.key if command else NO_COMMAND), f"{name} holds {key}")
        plants = power.plants(members)
        if status.command_kw is None:
            self._require(all(p.setpoint_kw is None for p in plants), "a device is not released")
            return
        low_kw, high_kw = power.able(members)
        share = 1e-4 if fleet.protocol.weights == "tree" else len(groups) * fleet.protocol.tolerance
        band_kw = share * (high_kw - low_kw) + _SLOW_BAND * self.totals.slow_kw + 1e-3
        # With under half of the fleet in reach, a dead command node's share cannot be told from
        # one that is still being served.
        unsure = 2 * len(members) < len(fleet.nodes) and not members >= {*fleet.command_nodes}
        asked_kw = status.command_kw - (status.reserved_kw if unsure else 0.0)
        wanted_kw = min(max(asked_kw, low_kw), high_kw)
        total_kw = power.given_kw(members)
        self._require(
            abs(total_kw - wanted_kw) <= band_kw, f"total {total_kw:.3f} kW, not {wanted_kw:.3f}"
        )
        lack_kw, told_kw = status.command_kw - wanted_kw, status.shortfall_kw or 0.0
        slack_kw = 2 * band_kw + share * abs(low_kw)
        self._require(
            abs(told_kw - lack_kw) <= slack_kw, f"shortfall {told_kw:.3f} kW, not {lack_kw:.3f}"
        )
        for name in self.nodes.keys() - members:
            mode = self.nodes[name].dispatch.mode
            self._require(mode != "serve", f"{name} serves with no command node")

    def _require(self, holds: bool, otherwise: str) -> None:
        require(self, holds, otherwise)

    def _record(self, *_: object) -> None:
        """Nobody reads the trace."""

    def _issue(self, aggregator: Aggregator, event: Event, request_id: str, now: float) -> None:
        before = aggregator.command(now)
        super()._issue(aggregator, event, request_id, now)
        after = aggregator.command(now)
        if after is None or (before is not None and after.sequence == before.sequence):
            return
        base = None if before is None else self._issued.get(before.sequence)
        deltas = base.deltas if base is not None and event.delta_kw is not None else frozenset()
        self._require(request_id not in deltas, f"the delta {request_id} counted twice")
        deltas |= {request_id} - {""}
        order = len(self._issued)
        self.totals.ordered(after.power_kw)
        self.doubt.measure()
        if after.black_start:
            self.doubt.rebuild()
        at_s = self.network.now
        if self.scenario.fleet.protocol.weights == "tree" and self.doubt.is_reported(at_s):
            due_s = at_s + FOLLOWS_WITHIN * self.doubt.crossing_s
            self.network.at(due_s, self._check_followed, after.key, self.doubt.sure(at_s))
        self._issued[after.sequence] = Issued(order, self.network.now, after.power_kw, deltas)

    def _after_aggregator(self) -> None:
        """A double count may last for one report, so each is read while a node is on the move."""
        now = self.network.now
        if self.waiting:
            super()._after_aggregator()
        if not now or self.aggregator is None:
            return  # At 0 s the world is still being built.
        if self.doubt.excused(now) and self.doubt.is_reported(now):
            clock = self.network.hosts[AGGREGATOR].clock(now)
            self.totals.check_count(self.aggregator.status(clock))

    def _write(self, setpoints: list[Setpoint]) -> None:
        for setpoint in setpoints:
            device, kw = self.plants[setpoint.device].device, setpoint.power_kw
            if kw is not None:
                inside = device.min_kw - _SLACK_KW <= kw <= device.rated_kw + _SLACK_KW
                self._require(inside, f"{device.id} was told {kw} kW")
        super()._write(setpoints)

    def _look(self) -> None:
        now = self.network.now
        self.network.at(now + self._lease_s / _LOOKS_PER_LEASE, self._look)
        most_queued = 64 + 3 * len(self.scenario.fleet.nodes) ** 2
        for name, node in self.nodes.items():
            if not self.network.hosts[name].paused:
                self._check_command(name, node)
                if node.weighting.backlog > most_queued:
                    self._require(False, f"{name}'s queues grow")
                if node.dispatch.mode == "fallback" and not self.doubt.may_fall_back(name, now):
                    self._require(False, f"{name} is connected, and falls back for another's fault")
        self.totals.look()
        for name, since in self._cut_off_at.items():
            if now > since + self._lease_s:
                self._check_fallback(name, now - since - self._lease_s)
        if len(self._parts) > 1 and self._is_doubled():
            self._doubled_at = min(self._doubled_at, self.network.now)
            brief = self.network.now <= self._doubled_at + self._lease_s + self.totals.slow_s
            self._require(brief, "two parts both serve the whole command")
        else:
            self._doubled_at = math.inf

    def _check_command(self, name: str, node: Node) -> None:
        key = node.commands.key
        last_node, last_key = self._keys.get(name, (None, NO_COMMAND))
        self._keys[name] = (node, key)
        issued, last = self._issued.get(key[0]), self._issued.get(last_key[0])
        if last_node is node and key != last_key:
            # If the wall clock goes back and the new aggregator cannot reach the last command,
            # nothing orders the two until they meet at an aggregator.
            ordered = issued is None or last is None or issued.order >= last.order
            newer = key > last_key and (ordered or self.clock_went_back)
            self._require(newer, f"{name} replaced command {last_key} with the older {key}")
        if issued is not None and node.dispatch.mode == "serve":
            # A copy can wait in a stalled link for as long as that link counts as alive.
            ends_s = issued.at_s + self.scenario.fleet.protocol.hold_s + self._lease_s
            live = issued.power_kw is not None and self.network.now < ends_s
            if not live:
                self._require(False, f"{name} serves a command that has ended")

    def _check_followed(self, key: Key, intact: frozenset[str]) -> None:
        """Whatever is being mended elsewhere, a command is not held up on a path that is intact."""
        if self.doubt.is_reported(self.network.now):
            for name in sorted(intact & self.doubt.sure(self.network.now)):
                self._require(self.nodes[name].commands.key >= key, f"{name} is late for a command")

    def _check_fallback(self, name: str, overdue_s: float) -> None:
        node, host = self.nodes.get(name), self.network.hosts[name]
        released = node is not None and node.dispatch.mode == "released"
        for plant in self.totals.power.plants([name]):
            device, setpoint_kw = plant.device, plant.setpoint_kw
            if setpoint_kw is None:
                safe = released or node is None or host.paused
            else:
                # A ramp leads down to the fallback, and up again once the command has ended.
                ramping = device.ramp_kw_per_s and (released or overdue_s < slowness_s(device))
                safe = setpoint_kw == 0 or bool(ramping)
            if not safe:
                self._require(False, f"{device.id} is cut off, and still at {setpoint_kw} kW")

    def _is_doubled(self) -> bool:
        whole: list[int] = []
        for part in self._parts:
            serving = frozenset(name for name in part if self.nodes[name].dispatch.mode == "serve")
            nodes = [self.nodes[name] for name in sorted(serving)]
            command = max(nodes, key=lambda n: n.commands.key).commands.newest if nodes else None
            if command is None or command.power_kw is None or abs(command.power_kw) < 1:
                continue
            total_kw = self.totals.power.given_kw(serving)
            if abs(total_kw - command.power_kw) < 0.05 * abs(command.power_kw):
                whole.append(command.sequence)
        return len(whole) > len(set(whole))
