"""One seed's run: a storm of commands and faults, then calm in which the fleet must recover."""

import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from dcn.fleet.model import Event, Scenario
from dcn.protocol.messages import Message
from dcn.protocol.settings import Weights
from dcn.testbed.chaos.checks import CheckedWorld, ViolationError
from dcn.testbed.chaos.fleets import draw_fleet
from dcn.testbed.virtual.network import LivelockError, Path
from dcn.testbed.virtual.world import AGGREGATOR

STORM_S = 25.0
CALM_S = {"tree": 24.0, "uniform": 60.0}
"""Two leases and a little: one for the last fault to be known, one for its share to move."""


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
    def __init__(self, seed: int, weights: Weights) -> None:
        rng = self._rng = random.Random(f"storm {seed}")
        fleet = self._fleet = draw_fleet(rng, weights)
        delays_ms = rng.choice([(5.0, 25.0), (25.0, 25.0), (1.0, 60.0)])
        scenario = Scenario(fleet, STORM_S + CALM_S[weights], delays_ms, irradiance=800.0)
        self.world = CheckedWorld(scenario, seed)
        self._network = self.world.network
        self._nodes = sorted(fleet.nodes)
        self._links = [(link.source, link.target) for link in fleet.links]
        self._feeds = [(AGGREGATOR, name) for name in fleet.command_nodes]
        self._recent: dict[tuple[str, str], deque[Message]] = {}
        self._network.tap = self._remember
        links = " ".join(f"{k.source}{'>' if k.one_way else '-'}{k.target}" for k in fleet.links)
        self.story = [f"links {links}", f"command nodes {' '.join(fleet.command_nodes)}"]
        self.story.append(f"{fleet.protocol}, delays of {delays_ms} ms")

    def run(self) -> None:
        rng, network = self._rng, self._network
        faults: list[Callable[[], None]] = [
            self._crash, self._crash, self._pause, self._cut, self._cut, self._half_open,
            self._flap, self._reconnect, self._split, self._lose_aggregator, self._change_clock,
        ]  # fmt: skip
        faults = rng.sample(faults, rng.randint(1, len(faults)))
        network.at(rng.uniform(0, 1), self._command)
        for _ in range(rng.randint(1, 8)):
            at_s = rng.uniform(0, STORM_S - 1)
            network.at(at_s, rng.choice(faults))
            if rng.random() < 0.5:  # Just before, so that the fault lands inside a round.
                change = rng.choice([self._command, self._command, self._delta, self._cloud])
                network.at(max(0.0, at_s - rng.uniform(0, 0.3)), change)
        for _ in range(rng.randint(0, 3)):
            network.at(rng.uniform(0, STORM_S), rng.choice([self._command, self._delta]))
        self.world.run_until(STORM_S)
        self._calm()
        self.world.run_until(self.world.scenario.duration_s)
        self.world.check_recovery()

    def _do(self, what: str, action: Callable[[], None], *disturbed: str) -> None:
        self.story.append(f"{self._network.now:6.2f} s  {what}")
        action()
        self.world.graph_changed(*disturbed)

    def _later(self, what: str, action: Callable[[], None], *disturbed: str) -> None:
        """Undo a fault after a blink, about a time-out, more than a lease, or never."""
        delay_s = self._rng.uniform(0, self._rng.choice([0.3, 4.0, 4.0, 16.0, 60.0]))
        if self._network.now + delay_s < STORM_S:
            self._network.at(self._network.now + delay_s, self._do, what, action, *disturbed)

    def _calm(self) -> None:
        """Dead nodes and cut links may stay so. Everything that is half broken is mended."""
        hosts = self._network.hosts
        for name in [name for name, host in hosts.items() if host.paused]:
            self._do(f"resume {name}", partial(self._resume, name), name)
        mend_all = self._rng.random() < 0.5
        for a, b in self._links + self._feeds:
            cuts = self._network.cuts(a, b)
            if cuts == 1 or (cuts and (mend_all or a == AGGREGATOR)):
                self._do(f"heal {a} {b}", partial(self._network.heal, a, b))
        for name, host in hosts.items():
            if host.actor is None and (mend_all or name == AGGREGATOR):
                self._do(f"restart {name}", partial(self.world.restart, name), name)

    def _command(self) -> None:
        rng, devices = self._rng, self._fleet.devices
        low_kw, high_kw = sum(d.min_kw for d in devices), sum(d.rated_kw for d in devices)
        power_kw = low_kw + (high_kw - low_kw) * rng.uniform(-0.1, 0.9)
        event = Event(self._network.now, command_kw=power_kw, black_start=rng.random() < 0.1)
        if rng.random() < 0.08:
            event = Event(self._network.now, release=True)
        what = "release" if event.release else f"command {power_kw:.3f} kW"
        self._do(what + " black" * event.black_start, partial(self.world.request, event))

    def _delta(self) -> None:
        event = Event(self._network.now, delta_kw=self._rng.uniform(-20, 20))
        send = partial(self.world.request, event, f"delta{len(self.story)}")
        self._do(f"delta {event.delta_kw:.3f} kW", send)
        if self._rng.random() < 0.5:
            self._later("restart the aggregator", partial(self.world.restart, AGGREGATOR))
        self._later("retry the delta", send)

    def _cloud(self) -> None:
        event = Event(self._network.now, irradiance=self._rng.choice([0, 150, 600, 1000]))
        self._do(f"irradiance {event.irradiance}", partial(self.world.apply, event))

    def _victim(self) -> str:
        command_node = self._rng.random() < 0.4
        return self._rng.choice(self._fleet.command_nodes if command_node else self._nodes)

    def _crash(self) -> None:
        name, silent = self._victim(), self._rng.random() < 0.7
        what = f"{'crash' if silent else 'kill'} {name}"
        self._do(what, partial(self.world.crash, name, silent=silent), name)
        self._later(f"restart {name}", partial(self.world.restart, name), name)

    def _pause(self) -> None:
        name = self._victim() if self._rng.random() < 0.9 else AGGREGATOR
        self._do(f"pause {name}", partial(self._network.pause, self._network.hosts[name]), name)
        self._later(f"resume {name}", partial(self._resume, name), name)

    def _resume(self, name: str) -> None:
        self._network.resume(self._network.hosts[name])

    def _sever(self, a: str, b: str, both_ways: bool = True) -> None:
        what = f"cut {a} {b}" if both_ways else f"cut from {a} to {b} only"
        self._do(what, partial(self._network.cut, a, b, both_ways=both_ways))

    def _cut(self, both_ways: bool = True) -> None:
        """A short cut is a stall, and its messages arrive in a burst."""
        a, b = self._rng.sample(self._rng.choice(self._links + self._feeds), 2)
        self._sever(a, b, both_ways)
        self._later(f"heal {a} {b}", partial(self._network.heal, a, b))

    def _half_open(self) -> None:
        self._cut(both_ways=False)

    def _flap(self) -> None:
        network, (a, b) = self._network, self._rng.choice(self._links + self._feeds)
        at_s, period_s = network.now, self._rng.choice([0.5, 3.0])
        while (at_s := at_s + self._rng.uniform(0, period_s)) < min(STORM_S, network.now + 8):
            network.at(at_s, self._do, f"reset {a} {b}", partial(network.reset, a, b))

    def _reconnect(self) -> None:
        """The tail in flight is lost, and the last messages come again on the new connection."""
        network = self._network
        a, b = self._rng.sample(self._rng.choice(self._links + self._feeds), 2)
        repeats = list(self._recent.get((a, b), ()))
        self._do(f"reset {a} {b}, with repeats", partial(network.reset, a, b))
        for message in repeats:
            network.at(network.now + self._rng.uniform(0.1, 1), network.inject, a, b, message)

    def _remember(self, path: Path, message: Message) -> None:
        pair = (path.source.name, path.target.name)
        self._recent.setdefault(pair, deque(maxlen=4)).append(message)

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
                self._network.heal(a, b)

        self._later("heal the split", heal)

    def _lose_aggregator(self) -> None:
        self._do("crash the aggregator", partial(self.world.crash, AGGREGATOR))
        self._later("restart the aggregator", partial(self.world.restart, AGGREGATOR))

    def _change_clock(self) -> None:
        rng, now = self._rng, self._network.now
        host = self._network.hosts[rng.choice([*self._nodes, AGGREGATOR])]
        rate, step_s, wall_s = rng.uniform(0.998, 1.002), rng.uniform(0, 2), rng.uniform(-1e5, 1e5)

        def change() -> None:
            host.clock_offset_s = host.clock(now) + step_s - rate * now
            host.clock_rate = rate
            self.world.wall_clock_offset_s += wall_s
            self.world.clock_went_back |= wall_s < 0
            self._network.poll(host)

        what = f"{host.name} steps {step_s:.2f} s and runs at {rate:.4f}; the date {wall_s:+.0f} s"
        self._do(what, change)
