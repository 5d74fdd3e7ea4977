"""All that can happen to a fleet in a storm. Each draws its own victims and times."""

import random
from collections import deque
from collections.abc import Callable
from functools import partial

from dcn.fleet.model import Event
from dcn.protocol.messages import Message, Ping
from dcn.testbed.chaos.checks import CheckedWorld
from dcn.testbed.chaos.doubt import Culprit
from dcn.testbed.chaos.truth import pair
from dcn.testbed.virtual.network import Path
from dcn.testbed.virtual.world import AGGREGATOR

_MENDED_WITHIN_LEASES = [0.03, 0.2, 0.4, 0.4, 1.6, 6.0]
"""A blink, before it is missed, about a time-out, more than a lease, or never."""


class Faults:
    """Times are in leases of `span_s`. `local` spares the command nodes and the aggregator."""

    def __init__(
        self, world: CheckedWorld, rng: random.Random, span_s: float, ends_s: float, *, local: bool
    ) -> None:
        fleet = self._fleet = world.scenario.fleet
        self._world, self._network, self._rng = world, world.network, rng
        self._span_s, self._ends_s, self._local = span_s, ends_s, local
        self._nodes = sorted(fleet.nodes)
        self._others = [name for name in self._nodes if name not in fleet.command_nodes]
        self._links = [(link.source, link.target) for link in fleet.links]
        self._feeds = [(AGGREGATOR, name) for name in fleet.command_nodes]
        self._recent: dict[tuple[str, str], deque[Message]] = {}
        self.looping: str | None = None
        """A node that goes on crashing through the calm."""
        self.story: list[str] = []

    def calm(self, *, mend_all: bool) -> None:
        """Dead nodes and cut links may stay so. Everything that is half broken is mended."""
        hosts = self._network.hosts
        for name in hosts:
            self.resume(name)
        for a, b in self._links + self._feeds:
            cuts = self._network.cuts(a, b)
            if cuts == 1 or (cuts and (mend_all or a == AGGREGATOR)):
                self.heal(a, b)
        for name, host in hosts.items():
            if host.actor is None and (mend_all or name == AGGREGATOR) and name != self.looping:
                self.restart(name)

    def within(self, leases: float) -> float:
        return self._rng.uniform(0, leases * self._span_s)

    def _tell(self, what: str) -> None:
        self.story.append(f"{self._network.now:6.2f} s  {what}")

    def _fail(self, what: str, culprit: Culprit, action: Callable[[], None]) -> None:
        self._tell(what)
        self._world.fail(culprit, action)

    def _later(self, action: Callable[..., None], *args: object) -> None:
        at_s = self._network.now + self.within(self._rng.choice(_MENDED_WITHIN_LEASES))
        if at_s < self._ends_s:
            self._network.at(at_s, action, *args)

    # Changes of what is asked, and of what can be given.

    def change(self) -> None:
        changes = [self.command, self.command, self._delta, self.cloud, self.cloud]
        self._rng.choice(changes + [self._load] * bool(self._world.meters))()

    def command(self) -> None:
        rng, devices = self._rng, self._fleet.devices
        low_kw, high_kw = sum(d.min_kw for d in devices), sum(d.rated_kw for d in devices)
        power_kw = low_kw + (high_kw - low_kw) * rng.uniform(-0.1, 0.9)
        black = not self._local and rng.random() < 0.15
        event = Event(self._network.now, command_kw=power_kw, black_start=black)
        if rng.random() < 0.08:
            event = Event(self._network.now, release=True)
        what = "release" if event.release else f"command {power_kw:.3f} kW"
        self._tell(what + " black" * event.black_start)
        self._world.request(event)

    def _delta(self) -> None:
        event = Event(self._network.now, delta_kw=self._rng.uniform(-20, 20))
        request_id = f"delta{len(self.story)}"

        def send(what: str) -> None:
            self._tell(what)
            self._world.request(event, request_id)

        send(f"delta {event.delta_kw:.3f} kW")
        if not self._local and self._rng.random() < 0.5:
            self._later(self.restart, AGGREGATOR)
        self._later(send, "retry the delta")

    def cloud(self) -> None:
        rng, irradiance = self._rng, self._rng.choice([0, 150, 600, 1000])
        some = sorted(rng.sample(self._nodes, rng.randint(1, len(self._nodes))))
        nodes = rng.choice([self._nodes, some])
        self._tell(
            f"irradiance {irradiance} at {'all' if nodes == self._nodes else ' '.join(nodes)}"
        )
        self._world.shine(nodes, irradiance)

    def _load(self) -> None:
        name, load_kw = (
            self._rng.choice(sorted(self._world.totals.power.metered)),
            self._rng.uniform(0, 20),
        )
        self._tell(f"load {load_kw:.3f} kW at {name}")
        self._world.set_load(name, load_kw)

    # Faults of nodes.

    def _victim(self) -> str:
        if self._local:
            return self._rng.choice(self._others)
        command_node = self._rng.random() < 0.4
        return self._rng.choice(self._fleet.command_nodes if command_node else self._nodes)

    def _stop(self, name: str, silent: bool = True) -> None:
        what = f"{'crash' if silent else 'kill'} {name}"
        self._fail(what, name, partial(self._world.crash, name, silent=silent))

    def restart(self, name: str) -> None:
        if self._network.hosts[name].actor is not None:
            self._stop(name)
        self._tell(f"restart {name}")
        self._world.mend(name, partial(self._world.restart, name))

    def crash(self) -> None:
        name = self._victim()
        self._stop(name, silent=self._rng.random() < 0.7)
        self._later(self.restart, name)

    def crash_a_leaf(self) -> None:
        """The one fault that a fleet with too short a lease must take in its stride."""
        if leaves := [name for name in self._others if self._world.doubt.below(name) == {name}]:
            self._stop(self._rng.choice(leaves))

    def crash_under_cloud(self) -> None:
        """The fleet's range changes just as the node is missed."""
        self._stop(self._victim())
        self._network.at(self._network.now + self._span_s / 10 + self.within(0.12), self.cloud)

    def crash_before_command(self) -> None:
        """A command comes while the tree is being mended."""
        self._stop(self._victim())
        self._network.at(self._network.now + self._span_s / 6 + self.within(0.15), self.command)

    def quick_restart(self) -> None:
        """It is back before it has been missed."""
        name = self._victim()
        self._stop(name)
        self._network.at(self._network.now + self.within(0.2), self.restart, name)

    def relay(self) -> None:
        """One node comes back soon after another has died, so that their number stays the same."""
        first, second = self._victim(), self._victim()
        dies_s = self._network.now + self._span_s * self._rng.uniform(0.9, 1.3)
        returns_s = dies_s + self._span_s / 5 + self.within(0.2)
        self._stop(first)
        if returns_s < self._ends_s:
            self._network.at(dies_s, self._stop, second)
            self._network.at(returns_s, self.restart, first)

    def crash_loop(self) -> None:
        name, network, silent = self._victim(), self._network, self._rng.random() < 0.5
        down_s, up_s = (
            self._span_s / 20 + self.within(self._rng.choice([0.05, 0.3])) for _ in "du"
        )
        ends_s = min(self._ends_s, network.now + self._rng.uniform(0, self._ends_s))
        if self.looping is None and name in self._others and self._rng.random() < 0.5:
            self.looping, ends_s = name, self._world.scenario.duration_s + self._world.totals.slow_s
        at_s = network.now
        while at_s + down_s < ends_s:
            network.at(at_s, self._stop, name, silent)
            network.at(at_s + down_s, self.restart, name)
            at_s += down_s + up_s

    def pause(self) -> None:
        name = self._victim() if self._local or self._rng.random() < 0.9 else AGGREGATOR
        self._fail(f"pause {name}", name, partial(self._network.pause, self._network.hosts[name]))
        self._later(self.resume, name)

    def resume(self, name: str) -> None:
        if (host := self._network.hosts[name]).paused:
            self._tell(f"resume {name}")
            self._world.doubt.run_late()
            self._world.mend(name, partial(self._network.resume, host))

    def lose_aggregator(self) -> None:
        self._stop(AGGREGATOR)
        self._later(self.restart, AGGREGATOR)

    def change_clock(self) -> None:
        rng, now, world = self._rng, self._network.now, self._world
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

    def heal(self, a: str, b: str) -> None:
        self._tell(f"heal {a} {b}")
        self._world.mend(pair(a, b), partial(self._network.heal, a, b))

    def _reset(self, a: str, b: str, note: str = "") -> None:
        self._fail(f"reset {a} {b}{note}", pair(a, b), partial(self._network.reset, a, b))
        self._world.mend(pair(a, b), lambda: None)

    def cut(self, both_ways: bool = True) -> None:
        """A short cut is a stall, and its messages arrive in a burst."""
        a, b = self._link()
        self._sever(a, b, both_ways)
        self._later(self.heal, a, b)

    def half_open(self) -> None:
        self.cut(both_ways=False)

    def flap(self) -> None:
        network, (a, b), period = self._network, self._link(), self._rng.choice([0.05, 0.3])
        at_s, ends_s = network.now, min(self._ends_s, network.now + 0.8 * self._span_s)
        while (at_s := at_s + self.within(period)) < ends_s:
            network.at(at_s, self._reset, a, b)

    def reconnect(self) -> None:
        """The tail in flight is lost, and the last messages come again on the new connection."""
        network, (a, b) = self._network, self._link()
        repeats = list(self._recent.get((a, b), ()))
        self._reset(a, b, ", with repeats")
        for message in repeats:
            network.at(network.now + self._rng.uniform(0.1, 1), network.inject, a, b, message)

    def remember(self, path: Path, message: Message) -> None:
        ends = (path.source.name, path.target.name)
        if not isinstance(message, Ping):  # A heartbeat says "now", and nothing sends one twice.
            self._recent.setdefault(ends, deque(maxlen=4)).append(message)

    def split(self) -> None:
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
                self.heal(a, b)

        self._later(heal)
