"""What is really connected and really flowing, from the simulated network and plants alone."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from dcn.plant.physics import Plant
from dcn.testbed.virtual.world import World

Pair = tuple[str, str]


class ViolationError(AssertionError):
    """The protocol broke a promise."""


class Span(NamedTuple):
    low_kw: float
    high_kw: float

    @property
    def width_kw(self) -> float:
        return self.high_kw - self.low_kw

    def clamp(self, power_kw: float) -> float:
        return min(max(power_kw, self.low_kw), self.high_kw)


class Power:
    """Sums over sites, of what a command is the sum of: the devices, less any metered load."""

    def __init__(self, world: World) -> None:
        self._sites = world.grounds.sites
        self._plants = {name: list(site.plants.values()) for name, site in self._sites.items()}
        counts_load = world.scenario.fleet.protocol.measure == "meters"
        self.metered = {name for name, site in self._sites.items() if counts_load and site.meters}

    def plants(self, names: Iterable[str]) -> list[Plant]:
        """In a fixed order, so that sums come out the same in every process."""
        return [plant for name in sorted(names) for plant in self._plants[name]]

    def load_kw(self, names: Iterable[str]) -> float:
        return sum(self._sites[name].load_kw for name in sorted(self.metered.intersection(names)))

    def given_kw(self, names: frozenset[str]) -> float:
        return sum(plant.output_kw for plant in self.plants(names)) - self.load_kw(names)

    def able(self, names: frozenset[str]) -> Span:
        """Under the present sun."""
        plants, load_kw = self.plants(names), self.load_kw(names)
        high_kw = sum(
            p.available_kw if p.device.kind == "pv" else p.device.rated_kw for p in plants
        )
        return Span(sum(plant.device.min_kw for plant in plants) - load_kw, high_kw - load_kw)

    def conceivable(self, names: frozenset[str]) -> Span:
        """All that they could give or be thought to give, under any sun, counted or not."""
        devices = [plant.device for plant in self.plants(names)]
        low_kw = sum(min(device.min_kw, 0.0) for device in devices) - self.load_kw(names)
        return Span(low_kw, sum(device.rated_kw for device in devices))


def require(world: World, holds: bool, otherwise: str) -> None:
    if not holds:
        raise ViolationError(f"at {world.network.now:.2f} s: {otherwise}")


def pair(a: str, b: str) -> Pair:
    return (a, b) if a < b else (b, a)


def running(world: World) -> set[str]:
    return {name for name in world.nodes if not world.network.hosts[name].paused}


def parts(
    world: World, *, strong: bool, usable: Callable[[Pair], bool] = lambda _: True
) -> list[frozenset[str]]:
    """The groups of running nodes that can still talk to a command node.

    With `strong`, data must flow from each to each. Without, any sign of life joins two nodes.
    """
    fleet, alive = world.scenario.fleet, running(world)
    onward: dict[str, set[str]] = {name: set() for name in alive}
    back: dict[str, set[str]] = {name: set() for name in alive}
    for link in fleet.links:
        a, b = link.source, link.target
        carries = world.network.cuts(a, b) < (1 if strong else 2)
        if carries and a in alive and b in alive and usable(pair(a, b)):
            for source, target in ((a, b),) if strong and link.one_way else ((a, b), (b, a)):
                onward[source].add(target)
                back[target].add(source)
    heads = alive.intersection(fleet.command_nodes)
    return sorted({frozenset(reach([n], onward) & reach([n], back)) for n in heads}, key=min)


def reach(starts: Iterable[str], onward: dict[str, set[str]]) -> set[str]:
    seen = set(starts)
    frontier = list(seen)
    while frontier:
        fresh = onward[frontier.pop()] - seen
        seen |= fresh
        frontier.extend(fresh)
    return seen
