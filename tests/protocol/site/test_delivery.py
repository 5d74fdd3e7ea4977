"""The closed loop, behind the real protocol and in virtual time."""

import random
from itertools import pairwise

import pytest
from pytest import approx

from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.protocol.messages import Down
from dcn.protocol.sums.delivery import Delivery
from dcn.testbed.results.trace import total_power
from dcn.testbed.virtual.world import World
from tests.protocol.site.bench import Bench, battery, hidden_pv, pv, totals
from tests.protocol.site.mixes import chain, draw_scenario, extremes, faults_once_settled

both_weights = pytest.mark.parametrize("weights", ["tree", "uniform"])


def total_between(world, from_s, to_s, *devices):
    world.run_until(to_s)
    return extremes(total_power(world.result.trace, devices or None), from_s)


def outputs(world):
    return [plant.output_kw for plant in world.plants.values()]


@both_weights
@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_ordinary_devices_settles_within_its_limits(weights, seed):
    scenario = draw_scenario(seed, weights, hidden=seed % 2 == 1, meters=seed % 4 >= 2)
    assert faults_once_settled(scenario, 500)[0] == []


@pytest.mark.parametrize("seed", [13, 53])
def test_weak_slow_pv_that_starts_at_the_sun_is_learned_and_the_fleet_goes_quiet(seed):
    faults, world = faults_once_settled(draw_scenario(seed, "tree"), 450)
    assert (faults, world.downs) == ([], [])


@both_weights
def test_slow_batteries_are_never_asked_to_cover_for_each_other(weights):
    devices = [
        battery(n, 100, simulation={"response_s": s}) for n, s in {"a": 6, "b": 8, "c": 30}.items()
    ]
    world = chain(weights, devices, Event(0, command_kw=0), Event(20, command_kw=90))
    assert total_between(world, 20, 200) == approx((0, 90), abs=0.5)
    assert total_between(world, 55, 200) == approx((90, 90), abs=0.5)


@pytest.mark.parametrize(
    "slow",
    [
        {"ramp_kw_per_s": 1},
        {"simulation": {"time_constant_s": 12}},
        {"simulation": {"response_s": 10, "time_constant_s": 8, "gain": 0.85}},
        {"write_interval_s": 15},
    ],
)
def test_a_fast_battery_covers_for_a_slow_one_and_hands_back(slow):
    steps = [Event(0, command_kw=20), Event(145, command_kw=10), Event(150, command_kw=80)]
    world = chain("tree", [battery("a", 100, **slow), battery("b", 100)], *steps)
    world.run_until(350)
    total = total_power(world.result.trace)
    # A jump is matched only after the way to the root and back.
    assert sum(abs(total.at(150 + n / 100) - 80) > 3.5 for n in range(20_000)) < 20
    assert outputs(world) == approx([40, 40], abs=0.3)
    assert world.nodes["b"].dispatch.trim == 0


def test_a_ramp_that_covers_beside_a_slow_device_makes_no_loop():
    slow_pv = pv("a", 5, write_interval_s=20)
    nodes = [FleetNode("a", (slow_pv, battery("b", 10, ramp_kw_per_s=5)))]
    nodes.append(FleetNode("c", (battery("c", 40, write_interval_s=10),)))
    fleet = Fleet({node.id: node for node in nodes}, (Link("a", "c"),), ("c",))
    world = World(Scenario(fleet, 100, events=(Event(0, command_kw=5), Event(15, command_kw=15))))
    world.run_until(16)
    world.apply(Event(16, command_kw=5))
    assert total_between(world, 30, 60) == approx((5, 5))
    assert world.nodes["a"].dispatch.trim == 0


def test_a_learned_dead_time_is_handed_back_without_waiting_for_a_reading():
    slow = battery("a", 100, poll_s=1, simulation={"response_s": 8})
    steps = [Event(20.0 * n + n / 7, command_kw=80 * (n % 2)) for n in range(8)]
    world = chain("tree", [slow, battery("b", 100)], *steps)
    world.run_until(161)
    total = total_power(world.result.trace)
    wrong_s = sum(abs(total.at(141.2 + n / 100) - 80) > 2 for n in range(1900)) / 100
    assert wrong_s < 0.8


@both_weights
@pytest.mark.parametrize("gain", [0.8, 0.96, 1.1])
def test_a_gain_error_is_corrected_where_it_arises(weights, gain):
    devices = [battery("a", 10, simulation={"gain": gain}), battery("b", 10)]
    world = chain(weights, devices, Event(0, command_kw=10), Event(30, command_kw=17.5))
    world.run_until(29)
    assert outputs(world) == approx([5, 5], abs=0.03)
    assert total_between(world, 45, 90) == approx((17.5, 17.5), abs=0.05)


@both_weights
def test_dead_bands_do_not_add_up(weights):
    devices = [battery(name, 10, deadband_kw=0.2) for name in "abcd"]
    world = chain(weights, devices, Event(0, command_kw=0), Event(10, command_kw=0.6))
    assert total_between(world, 25, 60) == approx((0.6, 0.6), abs=0.03)


def test_closing_a_dead_band_cannot_wear_out_the_flash():
    bench = Bench([battery(deadband_kw=0.5)])
    for step in range(120):
        bench.serve(2 + 0.2 * (step % 2), 15)
    powers = [kw for _, kw in bench.written("battery")]
    assert 6 <= sum(a != b for a, b in pairwise(powers)) <= 6 + 1800 / 300


@both_weights
def test_the_total_holds_while_the_sun_comes_out_on_a_ramp(weights):
    devices = [pv("a", 100, ramp_kw_per_s=1), battery("b", 100)]
    skies = [Event(0, irradiance=200), Event(0, command_kw=50), Event(20, irradiance=1000)]
    world = chain(weights, devices, *skies)
    assert total_between(world, 10, 120) == approx((50, 50), abs=3)
    assert outputs(world) == approx([100, -50], abs=0.3)


@pytest.mark.parametrize("slow", [{"response_s": 0.5}, {"response_s": 20, "time_constant_s": 5}])
def test_pv_rises_only_as_a_slower_battery_makes_room(slow):
    devices = [pv(kw=100), battery(kw=100, simulation=slow)]
    bench = Bench(devices, limits={"export_limit_kw": 60}, sun=100)
    bench.serve(60, 80)
    bench.shine(1000)
    assert max(totals(bench.run(100))) <= 60.3
    assert (bench.output("pv"), bench.output("battery")) == approx((100, -40), abs=0.3)


def test_ideal_devices_report_no_gap_and_cause_no_waves():
    devices = [battery("a"), pv("b"), battery("c")]
    world = chain("tree", devices, *(Event(5 * n, command_kw=7 * n - 9) for n in range(4)))
    world.run_until(4)
    sent = []
    world.network.tap = lambda _, message: sent.append(message)
    world.run_until(100)
    assert [each.trim for each in sent if isinstance(each, Down)] == [0] * 6
    assert {node.site.delivery.gap_kw for node in world.nodes.values()} == {0}


def test_noisy_readings_leave_the_setpoint_still():
    noise = random.Random(0)
    bench = Bench([battery(kw=10, simulation={"response_s": 5, "gain": 0.9})])
    bench.distort["battery"] = lambda r: r._replace(output_kw=noise.gauss(r.output_kw, 0.05))
    bench.serve(6, 200)
    assert totals(bench.run(400)) == approx([6] * 1600, abs=0.05)
    assert len({kw for _, kw in bench.written("battery", 200)}) <= 2


def test_a_standing_draw_is_not_scaled_up_to_full_power():
    bench = Bench([battery(kw=100)])
    bench.distort["battery"] = lambda r: r._replace(output_kw=r.output_kw - 0.5)
    bench.serve(2.5, 20)
    assert bench.total() == approx(3, abs=0.2)
    assert max(totals(bench.serve(60, 20))) < 62


@both_weights
def test_a_device_that_does_not_follow_is_never_asked_for_more(weights):
    devices = [battery("a", 100, simulation={"gain": 0.01}), battery("b", 100)]
    world = chain(weights, devices, Event(0, command_kw=60))
    assert total_between(world, 50, 400) == approx((60, 60), abs=0.5)
    asked = [row.setpoint_kw or 0 for row in world.result.trace if row.device == "a"]
    assert max(asked) == approx(30, abs=0.3) and asked[-1] < 11
    assert world.nodes["a"].site.condition == (1, 0, 1)


def test_a_device_that_keeps_failing_waits_longer_for_its_test():
    bench = Bench([battery("a", 10)], [battery("b", 20)])
    bench.serve(3)
    waits_s = []
    for _ in range(3):
        bench.serve(0)
        bench.plants["a"].set_stuck(True, bench.now)
        bench.serve(12, 8)
        assert bench.status("a").state == "ignoring"
        bench.plants["a"].set_stuck(False, bench.now)
        waits_s.append(next(s for s in range(200) if bench.run(1)[-1]["a"] > 3))
    assert waits_s[0] < 3 and 25 < waits_s[1] < 35 and 55 < waits_s[2] < 65


def test_a_refusal_is_believed_at_once():
    bench = Bench([battery("a")], [battery("b")])
    bench.serve(0)
    bench.distort["a"] = lambda r: r._replace(output_kw=0.0, refused=True)
    bench.serve(4, 1.5)
    assert (bench.status("a").state, bench.output("b")) == ("ignoring", approx(4))


@pytest.mark.parametrize("lag_s", [0, 10])
def test_weak_pv_that_hides_the_sun_is_not_talked_down(lag_s):
    weak = {"hide_available": True, "gain": 0.8, "time_constant_s": lag_s}
    bench = Bench([pv(simulation=weak)], [battery(kw=10)], sun=600)
    bench.serve(8, 400)
    assert (bench.output("pv"), bench.total()) == approx((6, 8), abs=0.06)


def test_a_hybrid_keeps_to_its_one_inverter():
    bench = Bench([hidden_pv(response_s=0), battery()], inverter="one")
    for name in ("pv", "battery"):
        bench.distort[name] = lambda reading: reading._replace(shared_kw=11)
    bench.run(1)
    assert max(totals(bench.serve(100, 30))) <= 11 + 1e-6
    assert bench.output("pv") == approx(10) and bench.sites[0].offer.total.max_kw <= 11


@pytest.mark.parametrize(
    ("gaps_kw", "added_kw"),
    [((-5, 0, 0), 5), ((-50, 0, 0), 10), ((0, -50, 0), 30), ((0, 0, -50), 50), ((9, 0, -50), 50)],
)
def test_only_much_quicker_devices_cover(gaps_kw, added_kw):
    sums = Delivery(gaps_kw, (10, 20, 40), (1, 1, 1))
    assert sums.kw_at(sums.trim) == approx(added_kw)
    assert sums.needs_wave(0) and not sums.needs_wave(sums.trim)
