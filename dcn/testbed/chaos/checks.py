"""A world that checks what must hold at every instant, and what must hold once faults stop."""

import math
from dataclasses import dataclass

from dcn.fleet.model import Event, Scenario
from dcn.protocol.aggregator import Aggregator, CommandError
from dcn.protocol.effects import Setpoint
from dcn.protocol.messages import NO_COMMAND, Key
from dcn.protocol.node import Node
from dcn.testbed.chaos.truth import parts
from dcn.testbed.virtual.world import AGGREGATOR, World

_LOOK_S = 0.25
_SLACK_KW = 1e-6


class ViolationError(AssertionError):
    """The protocol broke a promise."""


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
        self.graph_changed()
        self.network.at(_LOOK_S, self._look)

    def graph_changed(self, *disturbed: str) -> None:
        """A node that stops or starts leaves a freshly wound timer, so its lease begins again."""
        fleet = self.scenario.fleet
        self._parts = parts(self, strong=False)
        served = {n for part in self._parts if part & {*fleet.command_nodes} for n in part}
        for name in fleet.nodes:
            if name in served or name in disturbed:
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
        groups = [part for part in parts(self, strong=True) if part & {*fleet.command_nodes}]
        members = {name for part in groups for name in part}
        self._require(status.nodes == len(members), f"{status.nodes} nodes, not {len(members)}")
        if not members:
            return
        self._require(status.settled, "the aggregator does not see the fleet settle")
        for name in members:
            key = self.nodes[name].commands.key
            self._require(key == (command.key if command else NO_COMMAND), f"{name} holds {key}")
        plants = [self.plants[d.id] for name in sorted(members) for d in fleet.nodes[name].devices]
        if status.command_kw is None:
            self._require(all(p.setpoint_kw is None for p in plants), "a device is not released")
            return
        low_kw = sum(plant.device.min_kw for plant in plants)
        high_kw = sum(
            p.available_kw if p.device.kind == "pv" else p.device.rated_kw for p in plants
        )
        share = 1e-4 if fleet.protocol.weights == "tree" else len(groups) * fleet.protocol.tolerance
        band_kw = share * (high_kw - low_kw) + 1e-3
        # With under half of the fleet in reach, a dead command node's share cannot be told from
        # one that is still being served.
        unsure = 2 * len(members) < len(fleet.nodes) and not members >= {*fleet.command_nodes}
        asked_kw = status.command_kw - (status.reserved_kw if unsure else 0.0)
        wanted_kw = min(max(asked_kw, low_kw), high_kw)
        total_kw = sum(plant.output_kw for plant in plants)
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
        if not holds:
            raise ViolationError(f"at {self.network.now:.2f} s: {otherwise}")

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
        self._issued[after.sequence] = Issued(order, self.network.now, after.power_kw, deltas)

    def _write(self, setpoints: list[Setpoint]) -> None:
        for setpoint in setpoints:
            device, kw = self.plants[setpoint.device].device, setpoint.power_kw
            if kw is not None:
                inside = device.min_kw - _SLACK_KW <= kw <= device.rated_kw + _SLACK_KW
                self._require(inside, f"{device.id} was told {kw} kW")
        super()._write(setpoints)

    def _look(self) -> None:
        self.network.at(self.network.now + _LOOK_S, self._look)
        most_queued = 64 + 3 * len(self.scenario.fleet.nodes) ** 2
        for name, node in self.nodes.items():
            if not self.network.hosts[name].paused:
                self._check_command(name, node)
                self._require(node.weighting.backlog <= most_queued, f"{name}'s queues grow")
        for name, since in self._cut_off_at.items():
            if self.network.now > since + self._lease_s:
                self._check_fallback(name)
        if len(self._parts) > 1 and self._is_doubled():
            self._doubled_at = min(self._doubled_at, self.network.now)
            brief = self.network.now <= self._doubled_at + self._lease_s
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
            self._require(live, f"{name} serves a command that has ended")

    def _check_fallback(self, name: str) -> None:
        node, host = self.nodes.get(name), self.network.hosts[name]
        may_be_released = node is None or host.paused or node.dispatch.mode == "released"
        for device in self.scenario.fleet.nodes[name].devices:
            setpoint_kw = self.plants[device.id].setpoint_kw
            safe = may_be_released if setpoint_kw is None else setpoint_kw == 0
            self._require(safe, f"{device.id} is cut off, and still at {setpoint_kw} kW")

    def _is_doubled(self) -> bool:
        whole: list[int] = []
        for part in self._parts:
            nodes = [self.nodes[name] for name in part if self.nodes[name].dispatch.mode == "serve"]
            command = max(nodes, key=lambda n: n.commands.key).commands.newest if nodes else None
            if command is None or command.power_kw is None or abs(command.power_kw) < 1:
                continue
            total_kw = sum(n.dispatch.offer.total.power_at(n.dispatch.level) for n in nodes)
            if abs(total_kw - command.power_kw) < 0.05 * abs(command.power_kw):
                whole.append(command.sequence)
        return len(whole) > len(set(whole))
