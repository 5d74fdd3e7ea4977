"""A scenario in virtual time: the real protocol objects on a simulated network and plants."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from dcn.errors import InputError
from dcn.fleet.model import Change, Event, Scenario
from dcn.plant.physics import Plant
from dcn.plant.premises import Meter
from dcn.protocol.aggregator import Aggregator, CommandError
from dcn.protocol.effects import Setpoint
from dcn.protocol.node import AGGREGATOR_PREFIX, Node
from dcn.protocol.site import Site
from dcn.protocol.status import Epoch
from dcn.testbed.grounds import Grounds
from dcn.testbed.results.result import RunResult
from dcn.testbed.virtual.network import Host, Network

AGGREGATOR = AGGREGATOR_PREFIX + "aggregator"
_PROGRESS_STEPS = 400


def run_virtual(
    scenario: Scenario, *, seed: int = 0, progress: Callable[[float], None] | None = None
) -> RunResult:
    """The same result for the same seed. `progress` gets the simulated seconds reached."""
    world = World(scenario, seed)
    for step in range(1, _PROGRESS_STEPS + 1):
        world.run_until(scenario.duration_s * step / _PROGRESS_STEPS)
        if progress is not None:
            progress(world.network.now)
    return world.result


class World:
    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self.scenario = scenario
        self.result = RunResult.of(scenario, live=False, seed=seed)
        self.rng = random.Random(seed)
        self.network = Network(self.rng)
        self.nodes: dict[str, Node] = {}
        """Those that are running."""
        self._recording = False
        self.grounds = Grounds(scenario, 0.0, self._record, seed=seed)
        self.plants, self.meters = self.grounds.plants, self.grounds.meters
        self.aggregator: Aggregator | None = None
        self.wall_clock_offset_s = 0.0
        self.waiting: deque[tuple[Event, str]] = deque()
        """Commands, with their request ids, that wait for an aggregator that reaches the fleet."""
        self._aggregator_runs = 0
        self._reactive_kvar: float | None = None
        self._plant_due: dict[str, float] = {}
        self._build()

    def run_until(self, t_s: float) -> None:
        self.network.run_until(t_s)
        self.result.messages = self.network.messages
        self.result.heartbeats = self.network.heartbeats

    def apply(self, event: Event) -> None:
        network = self.network
        if self.grounds.apply(event, network.now):
            return
        if event.is_order:
            self.request(event)
        elif event.crash is not None:
            self.crash(event.crash)
        elif event.restart is not None:
            self.restart(event.restart)
        elif event.cut is not None:
            network.cut(*event.cut)
        elif event.heal is not None:
            network.heal(*event.heal)
        elif event.aggregator == "down":
            self.crash(AGGREGATOR)
        elif event.aggregator == "up" and self.aggregator is None:
            self.restart(AGGREGATOR)

    def request(self, event: Event, request_id: str = "") -> None:
        self.waiting.append((event, request_id))
        self.network.poll(self.network.hosts[AGGREGATOR])

    def crash(self, name: str, *, silent: bool = True) -> None:
        self.network.crash(self.network.hosts[name], silent=silent)
        self.nodes.pop(name, None)
        if name == AGGREGATOR:
            self.aggregator = None

    def restart(self, name: str) -> None:
        """Start it with no state, whether or not it was running."""
        self.crash(name)
        host = self.network.hosts[name]
        self.network.start(host, self._boot(host))
        self.network.poll(host)

    def _build(self) -> None:
        network, scenario = self.network, self.scenario
        fleet = scenario.fleet
        self.grounds.record_start(self.result)
        self._recording = True
        for name, plant in self.plants.items():
            self._plant_due[name] = math.inf
            plant.on_deadline = partial(self._watch, name)
            self._watch(name)
        network.hosts[AGGREGATOR] = Host(AGGREGATOR, after_poll=self._after_aggregator)
        for node in fleet.nodes.values():
            host = network.hosts[node.id] = Host(node.id, on_setpoints=self._write)
            for device in node.devices:
                source = self._source(device.id)
                network.at(self.rng.uniform(0, device.poll_s), self._read, host, source)
        self._wire()
        for host in network.hosts.values():
            host.actor = self._boot(host)
        network.connect_all()
        for event in scenario.events:
            network.at(event.at_s, self.apply, event)
        self._await_change(scenario.surroundings())

    def _source(self, device: str) -> Plant | Meter:
        return self.plants.get(device) or self.meters[device]

    def _wire(self) -> None:
        fleet, hosts = self.scenario.fleet, self.network.hosts
        low_ms, high_ms = self.scenario.link_delay_ms
        usual_s = (low_ms / 1000, high_ms / 1000)
        delays: dict[tuple[str, str], tuple[float, float]] = {}
        for link in fleet.links:
            delay_s = usual_s if link.delay_ms is None else (link.delay_ms / 1000,) * 2
            delays[link.source, link.target] = delay_s
            delays.setdefault((link.target, link.source), delay_s)
        for (a, b), there_s in delays.items():
            if a < b:
                self.network.add_wire(hosts[a], hosts[b], there_s, delays[b, a])
        for name in fleet.command_nodes:
            self.network.add_wire(hosts[AGGREGATOR], hosts[name], usual_s, usual_s)

    def _boot(self, host: Host) -> Node | Aggregator:
        fleet, now = self.scenario.fleet, host.clock(self.network.now)
        if host.name == AGGREGATOR:
            self._aggregator_runs += 1
            self.aggregator = Aggregator(
                fleet.command_nodes,
                len(fleet.nodes),
                fleet.protocol,
                issuer=f"run{self._aggregator_runs}",
                now=now,
            )
            return self.aggregator
        spec = fleet.nodes[host.name]
        node = self.nodes[host.name] = Node(
            spec.id,
            fleet.protocol,
            Site([device.spec() for device in spec.devices], spec.site, fleet.protocol, now),
            fleet.neighbours(spec.id),
            command_node=spec.id in fleet.command_nodes,
            now=now,
            on_epoch=self._note_epoch if spec.id in fleet.epoch_watchers else None,
        )
        for device in spec.devices:
            node.observe(device.id, self._source(device.id).read(self.network.now), now)
        return node

    def _after_aggregator(self) -> None:
        aggregator, host, t_s = self.aggregator, self.network.hosts[AGGREGATOR], self.network.now
        if aggregator is None:
            return
        now = host.clock(t_s)
        if self.waiting and aggregator.ready(now):
            self._issue(aggregator, *self.waiting.popleft(), now)
            self.network.at(t_s, self.network.poll, host)
        status, statuses = replace(aggregator.status(now), hold_left_s=0.0), self.result.statuses
        if not statuses or statuses[-1][1] != status:
            statuses.append((t_s, status))

    def _issue(self, aggregator: Aggregator, event: Event, request_id: str, now: float) -> None:
        stamp = max(0, round(1000 * (self.network.now + self.wall_clock_offset_s)))
        try:
            if event.release:
                self._reactive_kvar = None
                command = aggregator.release(now, stamp=stamp)
            else:
                delta = event.command_kw is None
                kvar = self._reactive_kvar if event.reactive_kvar is None else event.reactive_kvar
                power_kw = (event.delta_kw if delta else event.command_kw) or 0.0
                command = aggregator.send(
                    power_kw,
                    now,
                    stamp=stamp,
                    delta=delta,
                    black_start=event.black_start,
                    request_id=request_id,
                    reactive_kvar=kvar,
                )
                self._reactive_kvar = kvar
        except CommandError as error:
            self.refuse(event, error)
        else:
            if event.reactive_kvar is None:
                self.result.commands.append((event.at_s, command.power_kw))

    def refuse(self, event: Event, error: CommandError) -> None:
        raise InputError(f"the command at {event.at_s:g} s cannot be issued: {error}")

    def _note_epoch(self, epoch: Epoch) -> None:
        self.result.epochs.append((self.network.now, epoch))

    def _record(self, t_s: float, device: str, *_: float | None) -> None:
        if self._recording:
            self.grounds.record(self.result, t_s, device)

    def _write(self, setpoints: list[Setpoint]) -> None:
        lease_s, now = self.scenario.fleet.protocol.lease_s, self.network.now
        for setpoint in setpoints:
            plant = self.plants[setpoint.device]
            plant.write(setpoint.power_kw, lease_s, now)
            if setpoint.reactive_kvar is not None or plant.setpoint_kvar is not None:
                plant.write_reactive(setpoint.reactive_kvar, lease_s, now)

    def _watch(self, device: str) -> None:
        due = self.plants[device].deadline
        if due < self._plant_due[device]:
            self._plant_due[device] = due
            self.network.at(due, self._advance, device)

    def _advance(self, device: str) -> None:
        if self._plant_due[device] <= self.network.now:
            self._plant_due[device] = math.inf
            self.plants[device].advance(self.network.now)
            self._watch(device)

    def _read(self, host: Host, source: Plant | Meter) -> None:
        network, device, now = self.network, source.device, self.network.now
        network.at(now + device.poll_s, self._read, host, source)
        node = self.nodes.get(host.name)
        if node is None or host.paused:
            return
        revision = node.site.revision
        node.observe(device.id, source.read(now), host.clock(now))
        if node.site.revision != revision:
            network.poll(host)

    def _await_change(self, changes: Iterator[Change]) -> None:
        if (change := next(changes, None)) is not None:
            self.network.at(change.at_s, self._change, change, changes)

    def _change(self, change: Change, changes: Iterator[Change]) -> None:
        self.grounds.change(change, self.network.now)
        self._await_change(changes)
