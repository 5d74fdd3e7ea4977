"""Tree weights against the network's own limit, in virtual time with equal link delays."""

import gc
import math
import random
import time
import tracemalloc
from dataclasses import dataclass, replace
from statistics import mean
from typing import NamedTuple

from benchmarks.figures import Figure
from dcn.devices.settings import DeviceSettings
from dcn.fleet.examples import example_path
from dcn.fleet.generate import generate_fleet
from dcn.fleet.graph import hops_from
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Event, Fleet, Scenario
from dcn.testbed.results.trace import total_power
from dcn.testbed.virtual.world import World

DELAY_S = 0.025
SUN_W_M2 = 800.0
LOAD_KW = 1.0
SIGNAL_STEP_S = 2.0
SIGNAL_STEPS = 4
QUIET_S = 10.0
"""Past the wave that shares vars again, and short of the one for batteries that drift."""
MESSAGES = 3
"""A node, for a command: down, up, and the measured output. Judged to the nearest whole one."""


@dataclass(frozen=True)
class Costs:
    """Times are in units of L."""

    first: float
    command: float
    one_change: float
    all_change: float
    error: float
    messages: float
    cloud_messages: float


class Loaded(NamedTuple):
    """With everything on: two times in units of L, and messages a node for a command."""

    first: float
    command: float
    alone: float
    in_a_signal: float
    reshared: float


def limit_s(fleet: Fleet) -> float:
    """L: from the aggregator, through the nearest command node, to the farthest node."""
    return (1 + max(hops_from(fleet, fleet.command_nodes).values())) * DELAY_S


def _world(fleet: Fleet) -> World:
    # With proportional sharing every change moves every device, the farthest included.
    fleet = replace(fleet, protocol=fleet.protocol.model_copy(update={"sharing": "proportional"}))
    return World(Scenario(fleet, 1e6, (1000 * DELAY_S,) * 2, irradiance=SUN_W_M2))


def with_everything(fleet: Fleet) -> Fleet:
    """Endurance, a meter and a load at every site, and an apparent power for every device."""
    rng, nodes = random.Random(0), {}
    for name, node in fleet.nodes.items():
        devices = []
        for device in node.devices:
            more = {"rated_kva": 1.1 * max(device.rated_kw, -device.min_kw)}
            if device.kind == "battery":
                more["energy_kwh"] = device.rated_kw * rng.uniform(1, 4)
                more["soc_pct"] = rng.uniform(30, 70)
            devices.append(device.model_copy(update=more))
        meter = DeviceSettings.model_validate({"id": f"{name}-meter", "kind": "meter"})
        nodes[name] = replace(node, devices=(*devices, meter), load_kw=LOAD_KW)
    protocol = fleet.protocol.model_copy(update={"sharing": "endurance", "measure": "meters"})
    return replace(fleet, nodes=nodes, protocol=protocol)


def measure_everything(fleet: Fleet) -> Loaded:
    """The first command curtails PV and the second draws on the batteries, so every device moves.

    The last runs them flat out and asks for many vars, so those are shared again by the new room.
    """
    limit, fleet = limit_s(fleet), with_everything(fleet)
    world = World(Scenario(fleet, 1e6, (1000 * DELAY_S,) * 2, irradiance=SUN_W_M2))
    sun_kw = sum(d.rated_kw for d in fleet.devices if d.kind == "pv") * SUN_W_M2 / 1000
    stored_kw = sum(d.rated_kw for d in fleet.devices if d.kind == "battery")
    load_kw = LOAD_KW * len(fleet.nodes)
    band_kw = 1e-3 * (sun_kw + 2 * stored_kw)
    devices = {d.id for d in fleet.devices if d.kind != "meter"}

    def meet(power_kw: float, for_s: float, kvar: float = 0.05 * sun_kw) -> tuple[float, float]:
        """Until the total is right for good: batteries go on drifting, so setpoints never rest."""
        began, sent = world.network.now, world.network.messages
        world.request(Event(began, command_kw=power_kw - load_kw, reactive_kvar=kvar))
        world.run_until(began + for_s)
        total = total_power(world.result.trace, devices)
        off = [n for n, kw in enumerate(total.values) if abs(kw - power_kw) > band_kw]
        took_s = [*total.times_s, math.inf][off[-1] + 1] - began
        return took_s / limit, (world.network.messages - sent) / len(fleet.nodes)

    first = meet(0.2 * sun_kw - stored_kw, QUIET_S)[0]
    command, alone = meet(sun_kw + 0.5 * stored_kw, QUIET_S)
    steps = [
        meet(sun_kw + (0.2, 0.5)[n % 2] * stored_kw, SIGNAL_STEP_S) for n in range(SIGNAL_STEPS)
    ]
    reshared = meet(sun_kw + stored_kw, QUIET_S, 0.3 * sun_kw)[1]
    return Loaded(first, command, alone, mean(messages for _, messages in steps), reshared)


def measure_costs(fleet: Fleet) -> Costs:
    limit, pv = limit_s(fleet), [device for device in fleet.devices if device.kind == "pv"]
    sun_kw = sum(device.rated_kw for device in pv) * SUN_W_M2 / 1000
    span_kw = sun_kw + sum(d.rated_kw - d.min_kw for d in fleet.devices if d.kind != "pv")
    hops = hops_from(fleet, (min(fleet.command_nodes),))
    world, errors = _world(fleet), []

    def settle(command_kw: float) -> tuple[float, float]:
        """Until the last setpoint changes, and the messages a node until all is quiet."""
        began, rows, sent = world.network.now, len(world.result.trace), world.network.messages
        world.run_until(began + 8 * limit + 3)
        total_kw = sum(plant.output_kw for plant in world.plants.values())
        errors.append(abs(total_kw - command_kw) / span_kw)
        took_s = world.result.trace[rows:][-1].t_s - began
        return took_s / limit, (world.network.messages - sent) / len(fleet.nodes)

    def shade(nodes: list[str], w_m2: float) -> None:
        """The nodes see it at once: the target is counted from there, not from the next poll."""
        now = world.network.now
        for name in nodes:
            for device in fleet.nodes[name].devices:
                world.plants[device.id].set_irradiance(w_m2, now)
                world.nodes[name].observe(device.id, world.plants[device.id].read(now), now)
            world.network.poll(world.network.hosts[name])

    world.request(Event(0.0, command_kw=0.2 * sun_kw))
    first = settle(0.2 * sun_kw)[0]
    world.request(Event(world.network.now, command_kw=0.4 * sun_kw))
    command, messages = settle(0.4 * sun_kw)
    sunny = [
        name for name, node in fleet.nodes.items() if any(d.kind == "pv" for d in node.devices)
    ]
    shade([max(sunny, key=hops.__getitem__)], 100)
    one_change = settle(0.4 * sun_kw)[0]
    shade(sunny, 600)
    all_change, cloud_messages = settle(0.4 * sun_kw)
    return Costs(first, command, one_change, all_change, max(errors), messages, cloud_messages)


def cpu_per_node_s(fleet: Fleet, copies: int = 1) -> float:
    """Ten seconds from the first message, with a command every two: the same work at every size.

    Copies advance side by side, so they load the CPU's caches as one large fleet does.
    """
    worlds = [_world(fleet) for _ in range(copies)]
    gc.collect()
    began = time.process_time()
    for tick in range(2000):
        for world in worlds:
            if tick % 400 == 0:
                world.request(Event(0.0, command_kw=len(fleet.nodes) * (1 + tick / 400)))
            world.run_until((tick + 1) / 200)
    return (time.process_time() - began) / len(fleet.nodes) / copies


def memory_per_node(fleet: Fleet) -> float:
    gc.collect()
    tracemalloc.start()
    world = _world(fleet)
    world.request(Event(0.0, command_kw=len(fleet.nodes)))
    world.run_until(5 * limit_s(fleet))
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return size / len(fleet.nodes)


def _figures(label: str, fleet: Fleet) -> list[Figure]:
    costs, limit = measure_costs(fleet), limit_s(fleet)

    def against_limit(name: str, took: float, most: float) -> Figure:
        measured = f"{took * limit:.3f} s = {took:.2f} L"
        return Figure(
            f"{label}: {name}", measured, f"L = {limit:.3f} s", f"≤ {most} L", took <= most
        )

    def messages(name: str, count: float) -> Figure:
        name, baseline = f"{label}: messages a node, {name}", f"one flood: {flood:.2f}"
        return Figure(name, f"{count:.2f}", baseline, str(MESSAGES), round(count) <= MESSAGES)

    first, command, alone, in_a_signal, reshared = measure_everything(fleet)
    loaded = "with endurance, meters and vars"
    flood = 2 * len(fleet.links) / len(fleet.nodes)
    return [
        against_limit("new command", costs.command, 1.25),
        against_limit("first command, nothing cached", costs.first, 4),
        against_limit(f"new command, {loaded}", command, 1.25),
        against_limit(f"first command, {loaded}", first, 4),
        messages(f"a lone command, {loaded}", alone),
        messages(f"each command of a {SIGNAL_STEP_S:g} s signal, {loaded}", in_a_signal),
        messages("a lone command after which vars are shared again", reshared),
        against_limit("the farthest PV changes", costs.one_change, 2.5),
        against_limit("all PV changes at once", costs.all_change, 2.5),
        Figure(
            f"{label}: error of the sum",
            f"{100 * costs.error:.1g}% of the range",
            "the closed form",
            "≤ 0.01%",
            costs.error <= 1e-4,
        ),
        messages("a command", costs.messages),
        Figure(
            f"{label}: messages a node, all PV changing",
            f"{costs.cloud_messages:.2f}",
            f"one flood: {flood:.2f}",
        ),
    ]


def measure(quick: bool) -> list[Figure]:
    paper = load_fleet(example_path("paper") / "fleet.toml", weights="tree")
    root = paper.command_nodes[0]
    hops = hops_from(paper, (root,))
    apart = replace(paper, command_nodes=(root, max(sorted(hops), key=hops.__getitem__)))
    figures = _figures("250 nodes", paper) + _figures("250, command nodes far apart", apart)[:1]
    small = generate_fleet(250, 0)
    base_bytes = memory_per_node(small)
    for size in (1000,) if quick else (1000, 10_000):
        fleet, label, copies = generate_fleet(size, 0), f"{size:,} nodes", size // 250
        figures += _figures(label, fleet)
        size_bytes = memory_per_node(fleet)
        turns = [(cpu_per_node_s(fleet), cpu_per_node_s(small, copies)) for _ in range(2)]
        cpu_s, crowded_s = (min(turn[side] for turn in turns) for side in (0, 1))
        figures += [
            Figure(
                f"{label}: memory a node",
                f"{size_bytes / 1000:.1f} kB = {size_bytes / base_bytes:.2f}×",
                f"at 250: {base_bytes / 1000:.1f} kB",
                "≤ 1.5×",
                size_bytes <= 1.5 * base_bytes,
            ),
            Figure(
                f"{label}: CPU time a node",
                f"{1000 * cpu_s:.2f} ms = {cpu_s / crowded_s:.2f}×",
                f"{copies} fleets of 250 side by side: {1000 * crowded_s:.2f} ms",
                "≤ 1.2×",
                cpu_s <= 1.2 * crowded_s,
            ),
        ]
    return figures
