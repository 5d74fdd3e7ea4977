"""One seed's run: a storm of commands and faults, then calm in which the fleet must recover."""

import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, Scenario
from dcn.protocol.messages import Message
from dcn.protocol.settings import Weights
from dcn.testbed.chaos.checks import CheckedWorld
from dcn.testbed.chaos.doubt import Culprit
from dcn.testbed.chaos.fleets import draw_fleet, slowness_s
from dcn.testbed.chaos.truth import ViolationError, pair
from dcn.testbed.virtual.network import LivelockError, Path
from dcn.testbed.virtual.world import AGGREGATOR

_STORM_LEASES = 2.5
_CALM_LEASES = {"tree": 3.5, "uniform": 6.0}
"""Time for a link that kept failing to be trusted again, and for shares to move."""
_MENDED_WITHIN_LEASES = [0.03, 0.2, 0.4, 0.4, 1.6, 6.0]
"""A blink, before it is missed, about a time-out, more than a lease, or never."""


@dataclass(frozen=True, slots=True)
class Outcome:
    seed: int
    weights: Weights
    failure: str | None
    story: tuple[str, ...]


def run_seed(seed: int, weights: Weights | None = None) -> Outcome:
    """With no weights given, a third of the seeds use uniform ones, which cost the most to run."""
    weights = weights or ("uniform" if seed % 3 == 0 else "tree")
    storm = Storm(seed, weights)
    failure = None
    try:
        storm.run()
    except (ViolationError, LivelockError) as error:
        failure = str(error)
    except Exception as error:  # A crash in the protocol is a finding too, and needs its seed.
        failure = f"at {storm.world.network.now:.2f} s: {error!r}"
    return Outcome(seed, weights, failure, tuple(storm.story))


class Storm:
    """Its times are in leases: the one that matches the fleet's links."""

    def __init__(self, seed: int, weights: Weights) -> None:
        rng = self._rng = random.Random(f"storm {seed}")
        fleet, delays_ms, self._span_s = draw_fleet(rng, weights)
        self._fleet = fleet
        self._ends_s = _STORM_LEASES * self._span_s
        duration_s = self._ends_s + _CALM_LEASES[weights] * self._span_s
        self.world = CheckedWorld(Scenario(fleet, duration_s, delays_ms, irradiance=800.0), seed)
        self._network = self.world.network
        self._nodes = sorted(fleet.nodes)
        self._links = [(link.source, link.target) for link in fleet.links]
        self._feeds = [(AGGREGATOR, name) for name in fleet.command_nodes]
        self._others = [name for name in self._nodes if name not in fleet.command_nodes]
        self._local = bool(self._others) and rng.random() < 0.5
        """The command nodes and the aggregator are spared, so the strictest promises apply."""
        self._looping: str | None = None
        """A node that goes on crashing through the calm."""
        self._recent: dict[tuple[str, str], deque[Message]] = {}
        links = " ".join(f"{k.source}{'>' if k.one_way else '-'}{k.target}" for k in fleet.links)
        self.story = [f"links {links}", f"command nodes {' '.join(fleet.command_nodes)}"]
        self.story.append(f"{fleet.protocol}, delays of {delays_ms} ms")
        self.story.append("devices " + ", ".join(map(_describe, fleet.devices)))

    def run(self) -> None:
        world, network = self.world, self._network
        network.at(self._within(0.1), self._command)
        if self._fleet.protocol.lease_s < self._span_s:
            network.at(self._span_s + self._within(1), self._crash_a_leaf)
        else:
            self._draw_faults()
        for _ in range(self._rng.randint(0, 4)):
            network.at(self._within(_STORM_LEASES), self._change)
        world.run_until(self._ends_s)
        self._calm()
        world.run_until(world.scenario.duration_s + world.totals.slow_s)
        if self._looping is None:
            world.check_recovery()
        elif world.doubt.is_steady(network.now):
            world.totals.check_bound()

    def _draw_faults(self) -> None:
        rng, network = self._rng, self._network
        faults: list[Callable[[], None]] = [
            self._crash, self._crash, self._crash, self._crash_loop, self._relay, self._pause,
            self._cut, self._cut, self._half_open, self._flap, self._reconnect,
        ]  # fmt: skip
        if not self._local:
            faults += [self._split, self._lose_aggregator, self._change_clock]
        faults = rng.sample(faults, rng.randint(1, len(faults)))
        if self._reconnect in faults:
            network.tap = self._remember
        first_s = self._span_s / 2 if self._local else 0.0
        for _ in range(rng.randint(1, 3 if self._local else 8)):
            at_s = rng.uniform(first_s, self._ends_s - 0.1 * self._span_s)
            network.at(at_s, rng.choice(faults))
            if rng.random() < 0.4:  # Just before, so that the fault lands inside a round.
                network.at(max(0.0, at_s - self._within(0.03)), self._change)
            if rng.random() < 0.5:  # While it is being missed, or mended.
                network.at(min(self._ends_s, at_s + self._within(0.35)), self._change)

    def _within(self, leases: float) -> float:
        return self._rng.uniform(0, leases * self._span_s)

    def _tell(self, what: str) -> None:
        self.story.append(f"{self._network.now:6.2f} s  {what}")

    def _fail(self, what: str, culprit: Culprit, action: Callable[[], None]) -> None:
        self._tell(what)
        self.world.fail(culprit, action)

    def _later(self, action: Callable[..., None], *args: object) -> None:
        at_s = self._network.now + self._within(self._rng.choice(_MENDED_WITHIN_LEASES))
        if at_s < self._ends_s:
            self._network.at(at_s, action, *args)

    def _calm(self) -> None:
        """Dead nodes and cut links may stay so. Everything that is half broken is mended."""
        hosts = self._network.hosts
        for name in hosts:
            self._resume(name)
        mend_all = self._rng.random() < 0.5 and self._fleet.protocol.lease_s == self._span_s
        for a, b in self._links + self._feeds:
            cuts = self._network.cuts(a, b)
            if cuts == 1 or (cuts and (mend_all or a == AGGREGATOR)):
                self._heal(a, b)
        for name, host in hosts.items():
            if host.actor is None and (mend_all or name == AGGREGATOR) and name != self._looping:
                self._restart(name)
        if self._looping is not None:
            self._network.at(self._network.now + self._span_s, self._command)

    # Changes of what is asked, and of what can be given.

    def _change(self) -> None:
        changes = [self._command, self._command, self._delta, self._cloud, self._cloud]
        self._rng.choice(changes + [self._load] * bool(self.world.meters))()

    def _command(self) -> None:
        rng, devices = self._rng, self._fleet.devices
        low_kw, high_kw = sum(d.min_kw for d in devices), sum(d.rated_kw for d in devices)
        power_kw = low_kw + (high_kw - low_kw) * rng.uniform(-0.1, 0.9)
        black = not self._local and rng.random() < 0.15
        event = Event(self._network.now, command_kw=power_kw, black_start=black)
        if rng.random() < 0.08:
            event = Event(self._network.now, release=True)
        what = "release" if event.release else f"command {power_kw:.3f} kW"
        self._tell(what + " black" * event.black_start)
        self.world.request(event)

    def _delta(self) -> None:
        event = Event(self._network.now, delta_kw=self._rng.uniform(-20, 20))
        request_id = f"delta{len(self.story)}"

        def send(what: str) -> None:
            self._tell(what)
            self.world.request(event, request_id)

        send(f"delta {event.delta_kw:.3f} kW")
        if not self._local and self._rng.random() < 0.5:
            self._later(self._restart, AGGREGATOR)
        self._later(send, "retry the delta")

    def _cloud(self) -> None:
        rng, irradiance = self._rng, self._rng.choice([0, 150, 600, 1000])
        some = sorted(rng.sample(self._nodes, rng.randint(1, len(self._nodes))))
        nodes = rng.choice([self._nodes, some])
        self._tell(
            f"irradiance {irradiance} at {'all' if nodes == self._nodes else ' '.join(nodes)}"
        )
        self.world.shine(nodes, irradiance)

    def _load(self) -> None:
        name, load_kw = (
            self._rng.choice(sorted(self.world.totals.power.metered)),
            self._rng.uniform(0, 20),
        )
        self._tell(f"load {load_kw:.3f} kW at {name}")
        self.world.set_load(name, load_kw)

    # Faults of nodes.

    def _victim(self) -> str:
        if self._local:
            return self._rng.choice(self._others)
        command_node = self._rng.random() < 0.4
        return self._rng.choice(self._fleet.command_nodes if command_node else self._nodes)

    def _stop(self, name: str, silent: bool = True) -> None:
        what = f"{'crash' if silent else 'kill'} {name}"
        self._fail(what, name, partial(self.world.crash, name, silent=silent))

    def _restart(self, name: str) -> None:
        if self._network.hosts[name].actor is not None:
            self._stop(name)
        self._tell(f"restart {name}")
        self.world.mend(name, partial(self.world.restart, name))

    def _crash(self) -> None:
        name = self._victim()
        self._stop(name, silent=self._rng.random() < 0.7)
        self._later(self._restart, name)

    def _crash_a_leaf(self) -> None:
        """The one fault that a fleet with too short a lease must take in its stride."""
        if leaves := [name for name in self._others if self.world.doubt.below(name) == {name}]:
            self._stop(self._rng.choice(leaves))

    def _relay(self) -> None:
        """One node comes back soon after another has died, so that their number stays the same."""
        first, second = self._victim(), self._victim()
        dies_s = self._network.now + self._span_s * self._rng.uniform(0.9, 1.3)
        returns_s = dies_s + self._within(0.4)
        self._stop(first)
        if returns_s < self._ends_s:
            self._network.at(dies_s, self._stop, second)
            self._network.at(returns_s, self._restart, first)

    def _crash_loop(self) -> None:
        name, network, silent = self._victim(), self._network, self._rng.random() < 0.5
        down_s, up_s = (
            self._span_s / 20 + self._within(self._rng.choice([0.05, 0.3])) for _ in "du"
        )
        ends_s = min(self._ends_s, network.now + self._within(_STORM_LEASES))
        if self._looping is None and name in self._others and self._rng.random() < 0.5:
            self._looping, ends_s = name, self.world.scenario.duration_s + self.world.totals.slow_s
        at_s = network.now
        while at_s + down_s < ends_s:
            network.at(at_s, self._stop, name, silent)
            network.at(at_s + down_s, self._restart, name)
            at_s += down_s + up_s

    def _pause(self) -> None:
        name = self._victim() if self._local or self._rng.random() < 0.9 else AGGREGATOR
        self._fail(f"pause {name}", name, partial(self._network.pause, self._network.hosts[name]))
        self._later(self._resume, name)

    def _resume(self, name: str) -> None:
        if (host := self._network.hosts[name]).paused:
            self._tell(f"resume {name}")
            self.world.doubt.run_late()
            self.world.mend(name, partial(self._network.resume, host))

    def _lose_aggregator(self) -> None:
        self._stop(AGGREGATOR)
        self._later(self._restart, AGGREGATOR)

    def _change_clock(self) -> None:
        rng, now, world = self._rng, self._network.now, self.world
        host = self._network.hosts[rng.choice([*self._nodes, AGGREGATOR])]
        rate, step_s, wall_s = rng.uniform(0.998, 1.002), rng.uniform(0, 2), rng.uniform(-1e5, 1e5)

        def change() -> None:
            host.clock_offset_s = host.clock(now) + step_s - rate * now
            host.clock_rate = rate
            world.wall_clock_offset_s += wall_s
            world.clock_went_back |= wall_s < 0
            self._network.poll(host)

        what = f"{host.name} steps {step_s:.2f} s and runs at {rate:.4f}; the date {wall_s:+.0f} s"
        world.doubt.run_late()
        self._fail(what, host.name, change)
        world.mend(host.name, lambda: None)

    # Faults of links.

    def _link(self) -> list[str]:
        return self._rng.sample(self._rng.choice(self._links + self._feeds * (not self._local)), 2)

    def _sever(self, a: str, b: str, both_ways: bool = True) -> None:
        what = f"cut {a} {b}" if both_ways else f"cut from {a} to {b} only"
        self._fail(what, pair(a, b), partial(self._network.cut, a, b, both_ways=both_ways))

    def _heal(self, a: str, b: str) -> None:
        self._tell(f"heal {a} {b}")
        self.world.mend(pair(a, b), partial(self._network.heal, a, b))

    def _reset(self, a: str, b: str, note: str = "") -> None:
        self._fail(f"reset {a} {b}{note}", pair(a, b), partial(self._network.reset, a, b))
        self.world.mend(pair(a, b), lambda: None)

    def _cut(self, both_ways: bool = True) -> None:
        """A short cut is a stall, and its messages arrive in a burst."""
        a, b = self._link()
        self._sever(a, b, both_ways)
        self._later(self._heal, a, b)

    def _half_open(self) -> None:
        self._cut(both_ways=False)

    def _flap(self) -> None:
        network, (a, b), period = self._network, self._link(), self._rng.choice([0.05, 0.3])
        at_s, ends_s = network.now, min(self._ends_s, network.now + 0.8 * self._span_s)
        while (at_s := at_s + self._within(period)) < ends_s:
            network.at(at_s, self._reset, a, b)

    def _reconnect(self) -> None:
        """The tail in flight is lost, and the last messages come again on the new connection."""
        network, (a, b) = self._network, self._link()
        repeats = list(self._recent.get((a, b), ()))
        self._reset(a, b, ", with repeats")
        for message in repeats:
            network.at(network.now + self._rng.uniform(0.1, 1), network.inject, a, b, message)

    def _remember(self, path: Path, message: Message) -> None:
        ends = (path.source.name, path.target.name)
        self._recent.setdefault(ends, deque(maxlen=4)).append(message)

    def _split(self) -> None:
        side = {self._victim()}
        for _ in range(self._rng.randint(0, len(self._nodes) - 1)):
            border = [{a, b} - side for a, b in self._links if (a in side) != (b in side)]
            side |= self._rng.choice(border) if border else set()
        links = self._links + (self._feeds if self._rng.random() < 0.5 else [])
        crossing = [(a, b) for a, b in links if (a in side) != (b in side)]
        for a, b in crossing:
            self._sever(a, b)

        def heal() -> None:
            for a, b in crossing:
                self._heal(a, b)

        self._later(heal)


def _describe(device: DeviceSettings) -> str:
    slow = f" slow by {slowness_s(device):.1f} s" if slowness_s(device) else ""
    return f"{device.id} {device.kind} {device.min_kw:g} to {device.rated_kw:g} kW{slow}"
