import math

import pytest
from pytest import approx

from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.plant.physics import Plant
from dcn.protocol.settings import ProtocolSettings
from dcn.testbed.virtual.world import World
from tests.protocol.site.bench import Bench, battery, pv, totals


def test_a_simulated_battery_counts_energy_and_losses():
    plant = Plant(battery(energy_kwh=10, soc_pct=50, simulation={"efficiency": 0.8}), 0, 0)
    plant.write(-5, 0, 0)
    assert plant.read(1800).soc_pct == approx(70)
    plant.write(4, 0, 1800)
    assert plant.read(3600).soc_pct == approx(45)
    assert plant.deadline == approx(3600 + 0.9 * 3600)
    assert plant.read(9000)[:3] == (0, None, 0)
    assert plant.deadline == math.inf


def test_a_plant_tells_of_each_change_when_it_happened():
    rows = []
    plant = Plant(pv(simulation={"response_s": 1}), 0, 800, lambda *row: rows.append(row))
    plant.write(3, 10, 2)
    plant.write(3, 10, 4)
    plant.advance(100)
    assert [(t, setpoint, kw) for t, _, setpoint, kw in rows] == [
        (0, None, 8),
        (2, 3, 8),
        (3, 3, 3),
        (14, 0, 3),
        (15, 0, 0),
    ]


@pytest.mark.parametrize("weights", ["tree", "uniform"])
@pytest.mark.parametrize(("command_kw", "end_pct"), [(4, 0), (-4, 100)])
def test_the_others_take_over_without_a_dip(weights, command_kw, end_pct):
    nodes = {
        "a": FleetNode("a", (battery("small", energy_kwh=0.4, soc_pct=50),)),
        "b": FleetNode("b", (battery("large", energy_kwh=50),)),
    }
    fleet = Fleet(nodes, (Link("a", "b"),), ("a",), ProtocolSettings(weights=weights, diameter=1))
    world = World(Scenario(fleet, 700, events=(Event(0, command_kw=command_kw),)))
    world.run_until(5)
    missed_kwh = 0
    for tick in range(50, 7000):
        world.run_until(tick / 10)
        total_kw = sum(plant.output_kw for plant in world.plants.values())
        missed_kwh += max(abs(total_kw - command_kw) - 0.1 * (weights == "uniform"), 0) / 36_000
    # Hitting the end at full power, and noticing half a second later, would miss twice this.
    assert missed_kwh < 2 * 0.25 / 3600
    small = world.plants["small"]
    assert small.output_kw == 0
    assert 0 < abs(small.soc_pct - end_pct) < 2


@pytest.mark.parametrize(
    ("bounds", "command_kw", "end_pct"),
    [({"soc_min_pct": 10, "reserve_pct": 30}, 4, 30), ({"soc_max_pct": 70}, -4, 70)],
)
def test_bounds_and_the_reserve_hold_with_few_changes_of_offer(bounds, command_kw, end_pct):
    bench = Bench([battery("a", energy_kwh=0.5, **bounds)], [battery("b")])
    assert totals(bench.serve(command_kw, 400)) == approx([command_kw] * 1600)
    assert 0 < (bench.status("a").soc_pct - end_pct) * math.copysign(1, command_kw) < 1
    assert bench.offers == 5


def test_a_gauge_in_whole_percents_causes_no_dip():
    bench = Bench([battery("a", energy_kwh=10, soc_pct=12, reserve_pct=10)], [battery("b")])
    bench.distort["a"] = lambda r: r._replace(soc_pct=round(r.soc_pct), soc_step_pct=1)
    assert totals(bench.serve(4, 300)) == approx([4] * 1200)
    assert bench.output("a") == 0
    assert bench.plants["a"].soc_pct > 10


def test_a_battery_above_its_bound_loses_only_its_charging():
    bench = Bench([battery(energy_kwh=10, soc_pct=95, soc_max_pct=90)])
    status = bench.status("battery")
    assert (status.state, status.min_kw, status.max_kw) == ("ok", 0, 5)


def test_an_empty_battery_offers_again_once_charged():
    bench = Bench([battery(energy_kwh=1, soc_pct=0)])
    assert bench.status("battery").max_kw == 0
    bench.serve(-5, 60)
    assert bench.status("battery").max_kw == 5


def test_holding_a_setpoint_stops_at_the_reserve():
    bench = Bench([battery(energy_kwh=1, soc_pct=30, reserve_pct=20, fallback="hold")])
    bench.serve(5, 1)
    bench.enter("fallback", 120)
    assert (bench.total(), bench.plants["battery"].soc_pct) == (0, approx(20, abs=0.2))
