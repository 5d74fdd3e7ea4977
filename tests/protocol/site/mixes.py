"""Fleets of ordinary devices, drawn from a seed, and what must hold once they have settled."""

import random

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.protocol.messages import Down
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site import SiteLimits
from dcn.testbed.results.trace import all_rows, delivered_power, total_power
from dcn.testbed.virtual.world import World

LAST_CHANGE_S = 100
WATCH_S = 100


def chain(weights, devices, *events):
    names = [device.id for device in devices]
    fleet = Fleet(
        {device.id: FleetNode(device.id, (device,)) for device in devices},
        tuple(map(Link, names, names[1:])),
        (names[0],),
        ProtocolSettings(weights=weights, diameter=len(names) - 1, tolerance=0.001),
    )
    return World(Scenario(fleet, 1000, events=events))


def draw_device(rng, name, kind, hidden):
    def sometimes(value, otherwise=0):
        return value if rng.random() < 0.4 else otherwise

    rated_kw = rng.choice([5, 10, 40])
    return DeviceSettings(
        id=name,
        kind=kind,
        rated_kw=rated_kw,
        ramp_kw_per_s=sometimes(rated_kw * rng.choice([0.02, 0.05, 0.5]), None),
        deadband_kw=sometimes(sometimes(rated_kw * rng.uniform(0.005, 0.05))),
        write_interval_s=sometimes(sometimes(rng.choice([1, 5, 20]))),
        simulation={
            "response_s": sometimes(rng.choice([1, 30, rng.uniform(0, 30), rng.uniform(0, 5)])),
            "time_constant_s": sometimes(rng.choice([30, rng.uniform(0, 30), rng.uniform(0, 5)])),
            "gain": sometimes(rng.choice([0.8, 1.1, rng.uniform(0.8, 1.1)]), 1),
            "whole_percent": sometimes(sometimes(True, False), False),
            "hide_available": hidden,
        },
    )


def draw_scenario(seed, weights, *, hidden=False, meters=False):
    rng = random.Random(seed)
    nodes = {}
    for name in "abcde"[: rng.randint(2, 5)]:
        kinds = rng.choice([["battery"], ["pv"], ["pv", "battery"]] if nodes else [["battery"]])
        devices = [draw_device(rng, f"{name}-{kind}", kind, hidden) for kind in kinds]
        rated_kw = sum(device.rated_kw for device in devices)
        limits = {"export_limit_kw": 0.4 * rated_kw} if rng.random() < 0.3 else {}
        if "battery" in kinds and rng.random() < 0.2:
            limits["import_limit_kw"] = 0.5 * devices[-1].rated_kw
        if meters:
            faults = {"response_s": rng.choice([0, 1, 3, 10]), "noise_kw": rng.choice([0, 0.02])}
            devices.append(DeviceSettings(id=f"{name}-meter", kind="meter", simulation=faults))
        load_kw = rng.uniform(0, 2) if meters else 0
        nodes[name] = FleetNode(name, tuple(devices), SiteLimits(**limits), load_kw=load_kw)
    names = list(nodes)
    protocol = ProtocolSettings(
        weights=weights,
        diameter=len(names) - 1,
        sharing=rng.choice(["renewables-first"] * 3 + ["proportional"]),
        measure="meters" if meters else "devices",
    )
    links = tuple(Link(rng.choice(names[:n]), names[n]) for n in range(1, len(names)))
    fleet = Fleet(nodes, links, ("a",), protocol)
    # The batteries alone can meet these, however weak and limited.
    sure_kw = 0.3 * sum(device.rated_kw for device in fleet.devices if device.kind == "battery")
    load_kw = sum(node.load_kw for node in nodes.values())
    events = [Event(t_s, command_kw=rng.uniform(-1, 1) * sure_kw - load_kw) for t_s in (0, 70, 90)]
    events.append(Event(LAST_CHANGE_S, irradiance=rng.uniform(100, 1000)))
    if meters:
        events.append(Event(LAST_CHANGE_S, load=("a", nodes["a"].load_kw / 2)))
    delay_ms = rng.choice([(5, 25), (5, 25), (350, 450)])
    return Scenario(fleet, 1e6, delay_ms, tuple(events), rng.uniform(100, 1000))


def extremes(steps, from_s):
    later = (kw for t_s, kw in zip(steps.times_s, steps.values, strict=True) if t_s > from_s)
    values = [steps.at(from_s), *later]
    return min(values), max(values)


def faults_once_settled(scenario, settled_s):
    """What is wrong in the time after `settled_s`, and the world."""
    fleet, world = scenario.fleet, World(scenario)
    world.run_until(settled_s)
    world.downs = []
    world.network.tap = lambda _, message: isinstance(message, Down) and world.downs.append(message)
    world.run_until(settled_s + WATCH_S)
    result, faults = world.result, []
    inverters = [device for device in fleet.devices if device.kind != "meter"]
    range_kw = sum(device.rated_kw - device.min_kw for device in inverters)
    allowed_kw = (0.005 if fleet.protocol.weights == "tree" else 0.015) * range_kw
    allowed_kw += sum(d.rated_kw / 100 for d in inverters if d.simulation.whole_percent)
    command_kw = result.commands[-1][1]
    total_kw = extremes(delivered_power(result), settled_s)
    if max(abs(kw - command_kw) for kw in total_kw) > allowed_kw:
        faults.append(f"the total spans {total_kw} kW, not {command_kw} ± {allowed_kw}")

    spans = {d.id: extremes(total_power(result.trace, {d.id}), settled_s) for d in inverters}
    ways = {
        spans[d.id][0] > 0
        for d in inverters
        if d.kind == "battery" and min(map(abs, spans[d.id])) > 0.011 * d.rated_kw
    }
    # A site's limit may need one battery to charge whatever the others do.
    if len(ways) > 1 and all(node.site == SiteLimits() for node in fleet.nodes.values()):
        faults.append(f"one battery charges another: {spans}")
    for node in fleet.nodes.values():
        ids = {device.id for device in node.devices} & fleet.measured
        low_kw, high_kw = extremes(total_power(all_rows(result), ids), settled_s)
        slack_kw = 0.005 * sum(device.rated_kw for device in node.devices) + 0.04
        if high_kw > (node.site.export_limit_kw or 1e9) + slack_kw:
            faults.append(f"{node.id} exports {high_kw} kW, past {node.site}")
        if -low_kw > (node.site.import_limit_kw or 1e9) + slack_kw:
            faults.append(f"{node.id} imports {-low_kw} kW, past {node.site}")
        states = {
            each.id: each.state for each in world.nodes[node.id].site.status(world.network.now)
        }
        if set(states.values()) != {"ok"}:
            faults.append(f"{states}")
    return faults, world
