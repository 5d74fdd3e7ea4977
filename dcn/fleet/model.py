"""A fleet and a scenario, once loaded. Only tools and the testbed hold these: no node does."""

import heapq
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from dcn.devices.settings import DeviceSettings
from dcn.files.series.reader import Series
from dcn.files.series.signal import Signal
from dcn.plant.premises import MeterState
from dcn.protocol.membership.views import Direction
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site import SiteLimits


@dataclass(frozen=True, slots=True)
class FleetNode:
    id: str
    devices: tuple[DeviceSettings, ...] = ()
    """With none, the node only relays."""
    site: SiteLimits = field(default_factory=SiteLimits)
    address: str | None = None
    """`host:port`, at which its neighbours reach it."""
    health: str | None = None
    """`host:port`, at which its health port listens."""
    load_kw: float = 0.0
    """Simulation only: what the site uses besides its devices. Positive is consumption."""


@dataclass(frozen=True, slots=True)
class Link:
    source: str
    target: str
    one_way: bool = False
    delay_ms: float | None = None


@dataclass(frozen=True)
class Fleet:
    nodes: dict[str, FleetNode]
    links: tuple[Link, ...]
    """A pair of nodes has one link, or a one-way link in each direction."""
    command_nodes: tuple[str, ...]
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)

    @property
    def devices(self) -> list[DeviceSettings]:
        return [device for node in self.nodes.values() for device in node.devices]

    @property
    def measured(self) -> frozenset[str]:
        """The ids whose sum is the command: the devices, or a site's meter in their place."""
        names: set[str] = set()
        for node in self.nodes.values():
            meters = [device.id for device in node.devices if device.kind == "meter"]
            if meters and self.protocol.measure == "meters":
                names.add(meters[0])
            else:
                names.update(device.id for device in node.devices if device.kind != "meter")
        return frozenset(names)

    @property
    def epoch_watchers(self) -> tuple[str, ...]:
        """Who sees each epoch once: whichever command node is the root, or with no root, one."""
        return self.command_nodes if self.protocol.weights == "tree" else (min(self.command_nodes),)

    def neighbours(self, node_id: str) -> dict[str, Direction]:
        """Opposite one-way links between two nodes count as one two-way link."""
        return dict(self._neighbours[node_id])

    @cached_property
    def _neighbours(self) -> dict[str, dict[str, Direction]]:
        table: dict[str, dict[str, Direction]] = {node_id: {} for node_id in self.nodes}

        def add(node: str, peer: str, direction: Direction) -> None:
            same = table[node].get(peer, direction) == direction
            table[node][peer] = direction if same else "both"

        for link in self.links:
            add(link.source, link.target, "out" if link.one_way else "both")
            add(link.target, link.source, "in" if link.one_way else "both")
        return table


@dataclass(frozen=True, slots=True)
class Event:
    """One thing that happens at `at_s`; `black_start` goes with `command_kw`."""

    at_s: float
    command_kw: float | None = None
    black_start: bool = False
    delta_kw: float | None = None
    release: bool = False
    irradiance: float | None = None
    crash: str | None = None
    restart: str | None = None
    cut: tuple[str, str] | None = None
    heal: tuple[str, str] | None = None
    aggregator: Literal["down", "up"] | None = None
    reactive_kvar: float | None = None
    load: tuple[str, float] | None = None
    """A node, and its other load in kW."""
    meter: tuple[str, MeterState] | None = None
    """A node, and what becomes of its meter."""

    @property
    def is_order(self) -> bool:
        """It is for the aggregator."""
        powers = (self.command_kw, self.delta_kw, self.reactive_kvar)
        return self.release or powers != (None, None, None)


@dataclass(frozen=True, slots=True)
class FeederSettings:
    file: Path
    load_profile: Series | None = None
    """A multiplier of every load."""
    seed: int = 0
    """Places the devices that name no bus."""


@dataclass(frozen=True)
class Scenario:
    fleet: Fleet
    duration_s: float
    link_delay_ms: tuple[float, float] = (5.0, 25.0)
    events: tuple[Event, ...] = ()
    """In time order, with the signal's commands among them."""
    irradiance: float | Series = 1000.0
    """W/m², never negative. A scenario with a series has no irradiance events."""
    irradiance_shift_s: dict[str, float] = field(default_factory=dict)
    """At time t a node has the series' value at t + its shift."""
    signal: Signal | None = None
    feeder: FeederSettings | None = None
    load_profile: Series | None = None
    """A multiplier of each node's `load_kw`, until a `load` event sets that node's."""
    load_shift_s: dict[str, float] = field(default_factory=dict)

    def surroundings(self) -> Iterator["Change"]:
        """Each change of sun or load that a series brings after 0 s, in time order."""
        nodes = self.fleet.nodes
        series = []
        if isinstance(self.irradiance, Series):
            sunny = [n for n in nodes if any(device.kind == "pv" for device in nodes[n].devices)]
            series += _changes("irradiance", self.irradiance, sunny, self.irradiance_shift_s)
        if self.load_profile is not None:
            loaded = [name for name in nodes if nodes[name].load_kw]
            series += _changes("load", self.load_profile, loaded, self.load_shift_s)
        return heapq.merge(*series)

    def first_irradiance(self, node_id: str) -> float:
        """At 0 s, events included."""
        for event in reversed(self.events[: bisect_right(self.events, 0.0, key=lambda e: e.at_s)]):
            if event.irradiance is not None:
                return event.irradiance
        return self.irradiance_at(node_id, 0)

    def first_load_kw(self, node_id: str) -> float:
        profile, shift_s = self.load_profile, self.load_shift_s.get(node_id, 0.0)
        return self.fleet.nodes[node_id].load_kw * (1 if profile is None else profile.at(shift_s))

    def irradiance_at(self, node_id: str, t_s: float) -> float:
        """Events aside."""
        if isinstance(self.irradiance, Series):
            return self.irradiance.at(t_s + self.irradiance_shift_s.get(node_id, 0.0))
        return self.irradiance


class Change(NamedTuple):
    at_s: float
    what: Literal["irradiance", "load"]
    nodes: list[str]
    value: float
    """W/m², or the multiplier of `load_kw`."""


def _changes(
    what: Literal["irradiance", "load"],
    series: Series,
    nodes: list[str],
    shifts_s: dict[str, float],
) -> list[Iterator[Change]]:
    def shifted(shift_s: float, group: list[str]) -> Iterator[Change]:
        for index in range(bisect_right(series.times_s, shift_s), len(series.times_s)):
            yield Change(series.times_s[index] - shift_s, what, group, series.values[index])

    groups: dict[float, list[str]] = {}
    for node in nodes:
        groups.setdefault(shifts_s.get(node, 0.0), []).append(node)
    return [shifted(shift_s, group) for shift_s, group in groups.items()]
