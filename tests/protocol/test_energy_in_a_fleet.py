"""What endurance and reactive power cost the tree, with the real nodes in virtual time."""

import math
import random

from pytest import approx

from dcn.fleet.model import Event, Fleet, FleetNode, Link
from dcn.protocol.settings import ProtocolSettings
from tests.protocol.fleets import fleet_status, start, total_kw
from tests.protocol.site.endurance_rig import battery, longest_s

NODES = 15


def fleet(**device):
    """A binary tree of 10 kW batteries that last from 12 to 30 minutes."""
    rng = random.Random(0)
    nodes = {
        f"n{n}": FleetNode(f"n{n}", (battery(f"b{n}", 10, rng.uniform(4, 10), **device),))
        for n in range(NODES)
    }
    links = tuple(Link(f"n{(n - 1) // 2}", f"n{n}") for n in range(1, NODES))
    return Fleet(nodes, links, ("n0",), ProtocolSettings(sharing="endurance", lease_s=60))


def total_kvar(world):
    return sum(plant.output_kvar for plant in world.plants.values())


def waves(world):
    return len(world.result.epochs)


def test_a_steady_command_lasts_as_said_on_a_wave_in_ten_seconds():
    batteries = fleet(rated_kva=12)
    best_s = longest_s([(10, each.energy_kwh / 2) for each in batteries.devices], 120)
    world = start(batteries, (0, 120), Event(1, reactive_kvar=40))
    world.run_until(5)
    said_s = fleet_status(world).endurance_s
    for t_s in range(5, int(0.98 * best_s)):
        world.run_until(t_s)
        assert total_kw(world) == approx(120, abs=1.2), t_s
        assert total_kvar(world) == approx(40, abs=0.1), t_s
    assert 0.9 * best_s <= said_s <= best_s
    assert waves(world) <= best_s / 10


def test_a_new_command_takes_one_wave():
    world = start(fleet(), (0, 60), (70, -40))
    world.run_until(70)
    before = waves(world)
    world.run_until(72)
    assert (total_kw(world), waves(world) - before) == (approx(-40), 1)


def test_under_a_signal_vars_hold_and_cost_no_wave():
    signal = [(t_s, 90 * math.sin(t_s / 20)) for t_s in range(10, 130, 2)]
    world = start(fleet(rated_kva=12), (0, 0), Event(5, reactive_kvar=50), *signal)
    world.run_until(10)
    before = waves(world)
    for t_s, _ in signal:
        world.run_until(t_s + 1.9)
        assert total_kvar(world) == approx(50, abs=0.1)
    assert waves(world) - before <= 1.1 * len(signal)


def test_vars_end_in_proportion_to_the_room_and_a_shortfall_is_reported():
    events = (0, 0), Event(5, reactive_kvar=60), (10, 100), Event(20, reactive_kvar=-900)
    world = start(fleet(rated_kva=12), *events)
    world.run_until(16)
    rooms = [math.sqrt(12**2 - plant.output_kw**2) for plant in world.plants.values()]
    given = [plant.output_kvar for plant in world.plants.values()]
    assert given == approx([60 * room / sum(rooms) for room in rooms], abs=0.01)
    world.run_until(25)
    status = fleet_status(world)
    assert status.delivered_kvar == approx(status.min_kvar, abs=0.1)
    assert status.shortfall_kvar == approx(-900 - total_kvar(world), abs=0.1)
