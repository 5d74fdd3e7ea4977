"""Sites with a grid meter, behind the real protocol and in virtual time."""

import pytest
from pytest import approx

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site import SiteLimits
from dcn.testbed.results.trace import delivered_power, total_power
from dcn.testbed.virtual.world import World
from tests.protocol.site.bench import battery, pv
from tests.protocol.site.mixes import extremes


def house(name, *devices, load_kw=4, limits=None, **faults):
    meter = DeviceSettings(id=f"{name}-meter", kind="meter", simulation=faults)
    return FleetNode(name, (*devices, meter), SiteLimits(**limits or {}), load_kw=load_kw)


def street(nodes, *events, **protocol):
    names = [node.id for node in nodes]
    settings = ProtocolSettings(diameter=len(names), **protocol)
    links = tuple(map(Link, names, names[1:]))
    fleet = Fleet({node.id: node for node in nodes}, links, (names[0],), settings)
    return World(Scenario(fleet, 1e4, events=events))


def export_between(world, from_s, to_s):
    world.run_until(to_s)
    return extremes(total_power(world.result.meter_trace), from_s)


def meter_state(world):
    return world.nodes["a"].site.status(world.network.now)[-1].state


@pytest.mark.parametrize("weights", ["tree", "uniform"])
@pytest.mark.parametrize("faults", [{}, {"response_s": 3}, {"response_s": 12}, {"noise_kw": 0.05}])
def test_the_export_limit_holds_at_the_meter(weights, faults):
    site = house("a", pv(), limits={"export_limit_kw": 5}, **faults)
    events = Event(0, command_kw=10), Event(60, load=("a", 0)), Event(120, load=("a", 3))
    world = street([site], *events, weights=weights)
    wait_s = 3 + faults.get("response_s", 0) + 30 * ("noise_kw" in faults)
    for at_s in (0, 60, 120):
        assert export_between(world, at_s + wait_s, at_s + 59) == approx((5, 5), abs=0.11)


def test_a_battery_holds_the_import_limit_against_the_command():
    site = house("a", battery(), load_kw=1, limits={"import_limit_kw": 4})
    world = street([site], Event(0, command_kw=-5), Event(20, load=("a", 7)))
    assert export_between(world, 3, 19) == approx((-4, -4))
    assert export_between(world, 23, 50) == approx((-4, -4))
    assert world.plants["battery"].output_kw == approx(3)


def test_quick_pv_gives_way_while_a_slow_battery_is_in_the_way():
    slow = battery(simulation={"response_s": 20})
    site = house("a", pv(kw=5), slow, limits={"export_limit_kw": 5})
    world = street([site], Event(0, command_kw=10), Event(50, load=("a", 0)))
    assert export_between(world, 53, 100)[1] <= 5.05
    assert world.plants["pv"].output_kw == approx(5)


@pytest.mark.parametrize(("state", "within_s"), [("silent", 2), ("frozen", 70)])
def test_a_dead_meter_means_the_safe_side_until_it_is_back(state, within_s):
    site = house("a", pv(), limits={"export_limit_kw": 5})
    faults = Event(20, meter=("a", state)), Event(21, load=("a", 0.5))
    world = street([site], Event(0, command_kw=10), *faults, Event(200, meter=("a", "ok")))
    assert export_between(world, 20 + within_s, 199) == approx((4.5, 4.5))
    assert (meter_state(world), world.nodes["a"].site.condition) == ("lost", (2, 1, 0))
    assert export_between(world, 204, 230) == approx((5, 5))
    assert meter_state(world) == "ok"


def test_a_silent_meter_stops_charging_under_an_import_limit():
    site = house("a", battery(), load_kw=1, limits={"import_limit_kw": 4})
    world = street([site], Event(0, command_kw=-5), Event(20, meter=("a", "silent")))
    assert export_between(world, 22, 60) == approx((-1, -1))


def test_a_frozen_meter_does_not_wind_the_fleet_up():
    events = Event(0, command_kw=2), Event(20, meter=("a", "frozen")), Event(30, command_kw=4)
    world = street([house("a", battery(kw=20))], *events, measure="meters")
    assert export_between(world, 31, 200) == approx((4, 4))


@pytest.mark.parametrize("weights", ["tree", "uniform"])
@pytest.mark.parametrize("late_s", [0, 3, 20])
def test_the_command_is_the_net_export_and_a_late_meter_does_not_ring(weights, late_s):
    lagging = {"response_s": 1}
    nodes = [house(n, battery(n, 10, simulation=lagging), response_s=late_s) for n in "ab"]
    nodes.append(FleetNode("c", (battery("c", 10),), load_kw=99))
    events = Event(0, command_kw=4), Event(60, load=("b", 9))
    world = street(nodes, *events, weights=weights, measure="meters", tolerance=0.001)
    world.run_until(59)
    assert extremes(delivered_power(world.result), 10) == approx((4, 4), abs=0.06)
    world.run_until(200)
    total = delivered_power(world.result)
    assert extremes(total, 60) == approx((-1, 4), abs=0.06)
    assert extremes(total, 66 + late_s) == approx((4, 4), abs=0.06)
    assert sum(node.site.output_kw for node in world.nodes.values()) == approx(4, abs=0.06)
