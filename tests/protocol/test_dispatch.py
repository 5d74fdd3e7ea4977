"""Whole nodes and the aggregator in virtual time, with both weightings, and no faults."""

from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcn.fleet.model import Event
from dcn.protocol.messages import Ahead, Command, Down, Mass, Ping, Report, Stop, Summary, Up
from dcn.testbed.virtual.world import AGGREGATOR, run_virtual
from tests.protocol.fleets import (
    closed_form,
    fleet_status,
    fleets,
    limits,
    make_fleet,
    ring,
    start,
    total_kw,
)

both = pytest.mark.parametrize("weights", ["tree", "uniform"])


@both
@settings(max_examples=40)
@given(data=st.data())
def test_any_fleet_reaches_the_closed_form(weights, data):
    fleet = data.draw(fleets(weights))
    world = start(fleet, seed=data.draw(st.integers(0, 999)))
    for step in range(3):
        sun = data.draw(st.sampled_from([0, 300, 1000]))
        low, high = (sum(limits(device, sun)[end] for device in fleet.devices) for end in (0, 1))
        command_kw = low + (high - low + 1) * data.draw(st.floats(-0.2, 1.2))
        world.apply(Event(0, irradiance=sun))
        world.request(Event(0, command_kw=command_kw))
        world.run_until(60.0 * (step + 1))

        answer, status = closed_form(fleet, command_kw, sun), fleet_status(world)
        band_kw = (1e-9 if weights == "tree" else 0.01) * (high - low) + 1e-3
        assert total_kw(world) == pytest.approx(sum(answer.values()), abs=band_kw)
        assert {n: p.output_kw for n, p in world.plants.items()} == pytest.approx(
            answer, abs=band_kw
        )
        assert status.settled
        assert status.nodes == len(fleet.nodes)
        assert status.dispatched_kw == pytest.approx(sum(answer.values()), abs=2 * band_kw)
    for row in world.result.trace:
        device = world.plants[row.device].device
        assert row.setpoint_kw is None or device.min_kw <= row.setpoint_kw <= device.rated_kw


@both
def test_many_deltas_and_a_shortfall_leave_no_drift(weights):
    steps = [Event(3.0 * i, delta_kw=0.9) for i in range(1, 41)]
    world = start(
        ring(6, weights=weights), (0, 10), *steps, (125, 9000), Event(135, delta_kw=-8970)
    )
    world.run_until(124)
    assert total_kw(world) == pytest.approx(46, abs=0.6)
    world.run_until(134)
    assert fleet_status(world).shortfall_kw == pytest.approx(8940, abs=0.6)
    world.run_until(150)
    assert total_kw(world) == pytest.approx(30, abs=0.6)


@both
def test_commands_faster_than_a_round_do_not_starve_dispatch(weights):
    world = start(ring(16, weights=weights), *[(i / 10, 40 + i / 5) for i in range(200)])
    for t_s in (8, 14, 20):
        world.run_until(t_s)
        assert total_kw(world) == pytest.approx(40 + 2 * t_s, abs=4)


@both
def test_a_fleet_at_rest_sends_only_heartbeats(weights):
    world = start(ring(6, weights=weights), (0, 25))
    world.run_until(15)
    sent = world.network.messages
    world.run_until(60)
    assert world.network.messages == sent


@both
def test_a_command_ends_with_its_hold_time_or_a_release(weights):
    fleet = make_fleet(
        {"a": ("pv", 8), "b": ("battery", 5)}, ["ab"], "a", weights=weights, hold_s=20
    )
    world = start(fleet, (0, 1), (30, 2), Event(40, release=True))
    for t_s, released in ((19, False), (21, True), (39, False), (41, True)):
        world.run_until(t_s)
        assert [plant.setpoint_kw is None for plant in world.plants.values()] == [released] * 2
    assert total_kw(world) == 8


@both
def test_the_aggregator_is_sent_only_totals(weights):
    world, seen = start(ring(8, "ae", weights=weights), (0, 25)), []
    world.network.tap = lambda path, message: seen.append((path.target.name, message))
    world.run_until(10)
    told = [message for target, message in seen if target == AGGREGATOR]
    assert {type(message) for message in told} == {Report, Ping}
    assert {m.totals.sums.nodes for m in told if isinstance(m, Report) and m.totals} == {8}


@both
def test_a_seed_replays(weights):
    scenario = replace(start(ring(5, weights=weights), (0, 25)).scenario, duration_s=5)
    first, again, other = (run_virtual(scenario, seed=seed).trace for seed in (1, 1, 2))
    assert first == again != other


def test_uniform_weights_dispatch_early_after_the_third_epoch():
    world = start(ring(16, weights="uniform"), (0, 80))
    world.run_until(20)
    epochs = world.result.epochs
    first_s = next(
        r.t_s for r in world.result.trace if r.device == "a" and r.setpoint_kw is not None
    )
    assert first_s == epochs[3][0]
    assert not epochs[4][1].stopped


def test_a_brown_start_is_smoother_than_a_black_one():
    def worst_kw(black):
        step = Event(30, command_kw=82, black_start=black)
        world = start(ring(16, weights="uniform"), (0, 80), step)
        world.run_until(60)
        assert total_kw(world) == pytest.approx(82, abs=1.6)
        return max(abs(row.output_kw - 5) for row in world.result.trace if row.t_s > 30)

    assert worst_kw(black=False) < 0.5 < worst_kw(black=True)


def test_too_small_a_diameter_costs_no_accuracy():
    sites = {name: ("flexible", 10 + 30 * (name > "f")) for name in "abcdefghijkl"}
    fleet = make_fleet(sites, pairwise(sites), "a", weights="uniform", diameter=1)
    world = start(fleet, (0, 150))
    world.run_until(90)
    assert total_kw(world) == pytest.approx(150, abs=3)
    assert fleet_status(world).nodes == 12


def test_no_data_flows_against_a_one_way_link():
    sites = dict.fromkeys("abc", ("flexible", 10))
    links = [("a", "b", True), ("b", "c", True), ("c", "a", True)]
    world = start(make_fleet(sites, links, "a", weights="uniform"), (0, 12))
    routes = set()

    def note(path, message):
        if isinstance(message, Mass | Stop | Command) and path.source.name != AGGREGATOR:
            routes.add(path.source.name + path.target.name)

    world.network.tap = note
    world.run_until(10)
    assert routes == {"ab", "bc", "ca"}
    assert total_kw(world) == pytest.approx(12, abs=0.3)


@pytest.mark.parametrize(("command_nodes", "hops"), [("a", 7), ("ag", 4)])
def test_tree_weights_dispatch_as_a_command_passes(command_nodes, hops):
    world = start(ring(12, command_nodes), (0, 20), (10, 90), delays_ms=(25, 25))
    world.run_until(15)
    rows = [row for row in world.result.trace if row.t_s >= 10]
    assert len(rows) == 12
    assert rows[-1].t_s == pytest.approx(10 + hops * 0.025)


def test_a_cloud_over_every_panel_costs_one_wave():
    sites = dict.fromkeys("abcdefghijkl", ("pv", 10))
    world = start(make_fleet(sites, pairwise(sites), "a"), (0, 30), delays_ms=(25, 25))
    world.run_until(10)
    seen = []
    world.network.tap = lambda path, message: seen.append(type(message))
    for name, plant in world.plants.items():
        plant.set_irradiance(500, 10)
        world.nodes[name].observe(name, plant.read(10), 10)
        world.network.poll(world.network.hosts[name])
    world.run_until(15)
    assert (seen.count(Down), seen.count(Up)) == (11, 22)
    assert Summary not in seen
    assert Ahead not in seen
    assert fleet_status(world).max_kw == pytest.approx(60)


def test_a_cloud_does_not_make_uniform_weights_report_a_wild_range():
    sites = {name: ("pv", 375 if name == "a" else 20) for name in "abcdefghijkl"}
    fleet = make_fleet(sites, pairwise(sites), "a", weights="uniform", diameter=11)
    world = start(fleet, (0, 100), Event(30, irradiance=800))
    world.run_until(60)
    ranges = [status.max_kw for t_s, status in world.result.statuses if t_s > 30]
    assert 0.9 * 476 < min(ranges) <= max(ranges) < 1.1 * 595
    assert ranges[-1] == pytest.approx(476, rel=0.1)
