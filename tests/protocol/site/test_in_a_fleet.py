"""Devices behind the real protocol, in virtual time."""

import random
from itertools import accumulate

import pytest
from pytest import approx

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, Fleet, FleetNode, Scenario
from dcn.testbed.virtual.world import World
from tests.protocol.site.bench import battery, hidden_pv
from tests.protocol.site.mixes import chain

both_weights = pytest.mark.parametrize("weights", ["tree", "uniform"])


def outputs_at(world, t_s):
    world.run_until(t_s)
    return [plant.output_kw for plant in world.plants.values()]


@both_weights
def test_a_device_that_ignores_its_setpoint_is_covered_and_taken_back(weights):
    world = chain(weights, [battery(name) for name in "abc"], Event(0, command_kw=6))
    world.plants["c"].set_stuck(True, 0)
    # Never having moved, it may only be slow. Under tree weights the trim covers meanwhile.
    assert outputs_at(world, 6 if weights == "tree" else 45) == approx([3, 3, 0], abs=0.03)
    assert outputs_at(world, 45) == approx([3, 3, 0], abs=0.03)
    world.plants["c"].set_stuck(False, 45)
    assert outputs_at(world, 75) == approx([2, 2, 2], abs=0.03)


@both_weights
def test_a_hidden_sun_is_found_after_each_change_and_then_nothing_moves(weights):
    devices = [hidden_pv("a"), battery("b", kw=10), hidden_pv("c", kw=4)]
    skies = [Event(0, command_kw=8), Event(20, irradiance=300), Event(200, irradiance=700)]
    world = chain(weights, devices, *skies)
    for t_s, expected in ((140, [3, 3.8, 1.2]), (340, [7, -1.8, 2.8])):
        assert outputs_at(world, t_s) == approx(expected, abs=0.04)
        rows = len(world.result.trace)
        world.run_until(t_s + 55)
        assert len(world.result.trace) == rows


@pytest.mark.parametrize("response_s", [0.02, 0.08])
def test_readings_that_cross_quick_commands_do_not_make_a_prompt_device_seem_slow(response_s):
    rng, simulation = random.Random(1), {"response_s": response_s}
    devices = [
        DeviceSettings(id=f"b{n}", kind="battery", rated_kw=10, simulation=simulation)
        for n in range(12)
    ]
    fleet = Fleet({"a": FleetNode("a", tuple(devices))}, (), ("a",))
    times_s = accumulate(rng.uniform(0.2, 0.4) for _ in range(100))
    events = [Event(t_s, command_kw=(30, 60)[n % 2]) for n, t_s in enumerate(times_s)]
    world = World(Scenario(fleet, 40, events=tuple(events)))
    world.run_until(40)
    assert {round(row.setpoint_kw or 5, 6) for row in world.result.trace} == {2.5, 5}
