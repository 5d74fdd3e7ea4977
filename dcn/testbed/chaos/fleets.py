"""Random fleets. Most are small, since faults interact most where every node matters."""

import math
import random
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

from dcn.devices.settings import DeviceSettings
from dcn.fleet.crossing import find_crossing
from dcn.fleet.model import Fleet, FleetNode, Link
from dcn.protocol.settings import ProtocolSettings, Weights, needed_lease_s

_SIZES = {(2, 8): 72, (9, 20): 23, (21, 60): 5}
_FAST_MS = [(5.0, 25.0), (25.0, 25.0), (1.0, 60.0)]
_SLOW_MS = [(50.0, 150.0), (200.0, 200.0), (300.0, 400.0), (400.0, 400.0)]
_USUAL_LEASE_S = ProtocolSettings().lease_s
_SHORT_LEASE_CROSSINGS = 2
"""A lease that is long enough for a fleet to start, but not for it to replace its root."""
_POLLS_PER_LEASE = 10
"""As by default, so that a long lease costs no more to simulate."""
_TIME_CONSTANTS = 5
"""A lag is then within 1% of its goal."""


class Draw(NamedTuple):
    fleet: Fleet
    delays_ms: tuple[float, float]
    span_s: float
    """The lease that matches the links, which sets the pace of the run. The fleet's own lease is
    shorter in a few draws, as it is for an owner who has not run `dcn check`."""


def draw_fleet(rng: random.Random, weights: Weights) -> Draw:
    """Uniform weights take hundreds of crossings to answer, so they get small fleets."""
    tree = weights == "tree"
    size = rng.randint(*(rng.choices([*_SIZES], [*_SIZES.values()])[0] if tree else min(_SIZES)))
    names = [f"n{number:02}" for number in rng.sample(range(100), size)]
    slow_ms = _SLOW_MS if tree else _SLOW_MS[:1]
    delays_ms = rng.choice(slow_ms if rng.random() < 0.35 else _FAST_MS)
    metered, ideal = rng.random() < 0.15, rng.random() < 0.7
    protocol = ProtocolSettings(
        weights=weights,
        sharing=rng.choice(["renewables-first", "proportional"]),
        measure="meters" if metered else "devices",
        # D is often too small, as it is after a cut.
        diameter=rng.randint(1, size),
        max_delay=rng.choice([0, 0, 0, 1, 2]),
    )
    bare = Fleet(
        {name: FleetNode(name) for name in names},
        _draw_links(rng, names, one_way=not tree and size > 2 and rng.random() < 0.35),
        tuple(rng.sample(names, min(size, rng.choice([1, 1, 2, 2, 2, 3])))),
        protocol,
    )
    crossing_s = find_crossing(bare, delays_ms[1]).worst_s
    lease_s = span_s = max(_USUAL_LEASE_S, needed_lease_s(crossing_s))
    if rng.random() < 0.15 and tree:
        lease_s = max(_USUAL_LEASE_S, math.ceil(_SHORT_LEASE_CROSSINGS * crossing_s))
    hold_s = (1.2 if rng.random() < 0.1 else 360) * span_s
    # Among sites of one size, none can hide behind what a larger one is excused.
    ratings_kw = rng.choice([[5, 7, 10], [3, 5, 10, 50, 375]])
    site = partial(_draw_site, rng, ratings_kw, lease_s / _POLLS_PER_LEASE)
    fleet = replace(
        bare,
        nodes={name: site(name, metered=metered, ideal=ideal) for name in names},
        protocol=protocol.model_copy(update={"lease_s": lease_s, "hold_s": hold_s}),
    )
    return Draw(fleet, delays_ms, span_s)


def slowness_s(device: DeviceSettings) -> float:
    """How long it may take to cross its whole range."""
    simulation, span_kw = device.simulation, device.rated_kw - device.min_kw
    ramp_s = span_kw / device.ramp_kw_per_s if device.ramp_kw_per_s else 0.0
    return simulation.response_s + _TIME_CONSTANTS * simulation.time_constant_s + ramp_s


def _draw_links(rng: random.Random, names: list[str], *, one_way: bool) -> tuple[Link, ...]:
    if one_way or (len(names) > 2 and rng.random() < 0.3):
        pairs = list(zip(names, [*names[1:], names[0]], strict=True))
    else:
        pairs = [(rng.choice(names[max(0, i - 3) : i]), names[i]) for i in range(1, len(names))]
    taken = {*pairs, *((b, a) for a, b in pairs)}
    spare = [pair for pair in combinations(names, 2) if pair not in taken]
    pairs += rng.sample(spare, min(len(spare), rng.randint(0, len(names) // rng.choice([1, 2]))))
    return tuple(Link(a, b, one_way and rng.random() < 0.8) for a, b in pairs)


def _draw_site(
    rng: random.Random,
    ratings_kw: list[int],
    poll_s: float,
    node: str,
    *,
    metered: bool,
    ideal: bool,
) -> FleetNode:
    tables: list[dict[str, Any]] = []
    for number in range(rng.choice([0, 1, 1, 1, 1, 2])):
        kind = rng.choice(["pv", "pv", "battery", "flexible"])
        rated_kw = rng.choice(ratings_kw)
        least_kw = -rng.choice([0, 4, 20]) if kind == "flexible" else None
        table = {"id": f"{node}-{number}", "kind": kind, "rated_kw": rated_kw, "min_kw": least_kw}
        if not ideal and rng.random() < 0.25:
            table["ramp_kw_per_s"] = rated_kw / rng.choice([1, 3])
        elif not ideal and rng.random() < 0.33:
            response_s, time_constant_s = rng.choice([(1.5, 0.0), (0.0, 1.0), (0.5, 0.6)])
            table["simulation"] = {"response_s": response_s, "time_constant_s": time_constant_s}
            table["settle_s"] = max(2.0, response_s + _TIME_CONSTANTS * time_constant_s)
        tables.append(table)
    load_kw = 0.0
    if metered and rng.random() < 0.5:
        late = {"response_s": rng.choice([0.0, 0.5, 1.0])}
        tables.append({"id": f"{node}-meter", "kind": "meter", "simulation": late})
        load_kw = rng.choice([0.5, 2.0, 15.0])
    devices = tuple(DeviceSettings.model_validate(each | {"poll_s": poll_s}) for each in tables)
    return FleetNode(node, devices, load_kw=load_kw)
