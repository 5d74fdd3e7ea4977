import math
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from dcn.devices.settings import DeviceSettings
from dcn.protocol.effects import Dispatch, Offer, Setpoint
from dcn.protocol.sharing import Range
from dcn.protocol.site import Reading
from tests.protocol.site.bench import Bench, battery, hidden_pv, pv, totals


def test_nothing_is_written_while_undecided():
    bench = Bench([pv(), battery()])
    bench.run(30)
    assert bench.writes == []
    assert bench.sites[0].offer.total == Range(-5, (10, 5, 5))


def test_a_steady_site_keeps_its_offer_and_only_rewinds_timers():
    bench = Bench([pv(), battery()])
    bench.serve(12, 20)
    assert bench.offers == 0
    assert bench.written("battery") == [(0.25 + 2 * n, approx(2)) for n in range(10)]


def test_a_level_applies_to_the_offer_it_was_worked_out_for():
    bench = Bench([pv()])
    site = bench.sites[0]
    old = site.offer
    site.observe("pv", Reading(6, available_kw=6), 1)
    site.apply(Dispatch("serve", 0.5, old), 1)
    assert site.offer.total.max_kw == 6
    assert site.poll(1) == [Setpoint("pv", 5)]


def test_a_small_change_of_sun_is_told_once_it_has_stopped_moving():
    bench = Bench([pv()])
    for sun in (999, 998, 997):
        bench.shine(sun)
        bench.run(1)
    assert bench.offers == 0
    bench.run(1)
    assert (bench.offers, bench.status("pv").max_kw) == (1, approx(9.97))


@pytest.mark.parametrize(("fallback", "expected"), [("zero", 0), ("hold", 4), ("release", 10)])
def test_fallbacks(fallback, expected):
    cut_off, dead, leaving = (Bench([pv(fallback=fallback)]) for _ in range(3))
    for bench in (cut_off, dead, leaving):
        bench.serve(4)
    cut_off.enter("fallback", 30)
    assert cut_off.total() == approx(expected)

    assert dead.plants["pv"].read(dead.now + 7.9).output_kw == approx(4)
    assert dead.plants["pv"].read(dead.now + 10).output_kw == approx(expected)

    leaving.sites[0].leave(leaving.now)
    leaving.serve(9, 1)
    assert leaving.total() == approx(expected)
    assert leaving.sites[0].offer.total == Range(approx(expected))


def test_zero_is_the_nearest_that_a_generator_can_do():
    bench = Bench([DeviceSettings(id="g", kind="flexible", rated_kw=10, min_kw=3)])
    bench.serve(8)
    bench.enter("fallback")
    assert bench.total() == 3


def test_a_release_is_written_once_and_survives_leaving():
    bench = Bench([pv()])
    bench.serve(4, 1)
    bench.enter("released", 20)
    bench.sites[0].leave(bench.now)
    bench.run(1)
    assert [kw for _, kw in bench.written("pv")] == [4, None]


def test_a_silent_device_counts_at_its_last_output_until_its_lease_ends():
    bench = Bench([battery("a")], [battery("b")])
    bench.serve(4)
    bench.silent.add("a")
    since = bench.now
    assert totals(bench.run(7)) == approx([4] * 28)
    assert (bench.status("a").state, bench.output("b")) == ("silent", approx(2))
    bench.run(4)
    assert (bench.status("a").state, bench.output("a"), bench.total()) == ("lost", 0, approx(4))
    assert bench.written("a", since + 1) == []
    bench.silent.clear()
    bench.run(2)
    assert (bench.status("a").state, bench.output("a")) == ("ok", approx(2))


def test_a_device_that_ignores_its_setpoint_is_covered_and_taken_back():
    bench = Bench([battery("a")], [battery("b")])
    bench.serve(2)
    bench.plants["a"].set_stuck(True, bench.now)
    bench.serve(5, 10)
    assert bench.status("a").state == "ignoring"
    assert (bench.output("a"), bench.output("b")) == approx((1, 4))
    # Being asked for just what it is stuck at is no recovery.
    bench.serve(2, 10)
    assert bench.status("a").state == "ignoring"
    bench.serve(5)
    bench.plants["a"].set_stuck(False, bench.now)
    bench.run(3)
    assert bench.status("a").state == "ok"
    assert (bench.output("a"), bench.output("b")) == approx((2.5, 2.5))


def test_a_slow_device_under_changing_commands_is_not_blamed():
    bench = Bench([battery(simulation={"response_s": 4})])
    for command_kw in (5, -5, 3, -4, 0, 5, -5, 2) * 3:
        bench.serve(command_kw, 2)
        assert bench.status("battery").state == "ok"


def test_a_sleeping_inverter_offers_nothing_and_is_not_trapped_at_zero():
    bench = Bench([pv()], [battery()])
    bench.distort["pv"] = lambda r: r._replace(asleep=r.output_kw == 0, available_kw=None)
    bench.serve(-5)
    assert (bench.status("pv").state, bench.status("pv").max_kw) == ("asleep", 0)
    bench.serve(3, 15)
    assert (bench.status("pv").state, bench.total()) == ("ok", approx(3))


def test_a_reading_that_is_not_finite_is_no_answer():
    bench = Bench([pv()])
    bench.sites[0].observe("pv", Reading(5, available_kw=math.nan), 1)
    assert (bench.status("pv").state, bench.sites[0].offer.total) == ("silent", Range(10))


def test_limits_narrow_the_offer_and_keep_renewables_first():
    bench = Bench([pv(), battery()], limits={"export_limit_kw": 7, "import_limit_kw": 2})
    total = bench.sites[0].offer.total
    assert (total.min_kw, total.max_kw) == approx((-2, 7))
    bench.serve(100)
    assert (bench.output("pv"), bench.output("battery")) == approx((10, -3))
    bench.serve(-100)
    assert (bench.output("pv"), bench.output("battery")) == approx((3, -5))


def test_the_import_limit_holds_when_the_sun_goes_before_the_fleet_reacts():
    bench = Bench([pv(), battery()], limits={"import_limit_kw": 1})
    bench.serve(-1)
    site = bench.sites[0]
    site.observe("pv", Reading(1, available_kw=1), bench.now)
    assert Setpoint("battery", approx(-2)) in site.poll(bench.now)


def test_the_export_limit_outlasts_the_command():
    bench = Bench([pv(), battery()], limits={"export_limit_kw": 7})
    bench.serve(3)
    assert max(totals(bench.enter("released", 30))) == approx(7)
    assert (bench.total(), bench.plants["battery"].setpoint_kw) == (approx(7), None)


def test_the_export_limit_holds_while_the_sun_is_sought():
    bench = Bench([hidden_pv(), battery()], limits={"export_limit_kw": 4}, sun=200)
    bench.serve(100, 10)
    bench.shine(1000)
    assert max(totals(bench.run(240))) <= 4 + 1e-6
    assert bench.output("pv") > 8


def test_a_ramp_holds_up_down_and_into_a_release():
    bench = Bench([pv(ramp_kw_per_s=1)])
    history = bench.serve(2, 12) + bench.serve(9, 2) + bench.serve(0, 6)
    assert bench.total() == 0
    history += bench.enter("released", 12)
    outputs = [10, *totals(history)]
    assert max(abs(a - b) for a, b in zip(outputs, outputs[4:], strict=False)) <= 1 + 1e-9
    assert (bench.total(), bench.plants["pv"].setpoint_kw) == (10, None)


def test_the_export_limit_holds_while_a_battery_ramps():
    bench = Bench([pv(), battery(ramp_kw_per_s=0.5)], limits={"export_limit_kw": 6}, sun=0)
    bench.serve(100, 15)
    bench.shine(1000)
    assert max(totals(bench.run(30))) <= 6 + 1e-6
    assert (bench.output("pv"), bench.output("battery")) == approx((10, -4))


def test_a_dead_band_and_least_interval_spare_the_flash():
    bench = Bench([pv(deadband_kw=0.5, write_interval_s=30)])
    bench.distort["pv"] = lambda reading: reading._replace(has_timer=False)
    bench.plants["pv"].write = lambda kw, _, now: bench.plants["pv"].write_reverting(kw, 0, 0, now)
    bench.run(1)
    bench.serve(5, 40)
    for command_kw in (5.3, 4.8) * 10:
        bench.serve(command_kw, 4)
    assert [kw for _, kw in bench.written("pv")] == [5]
    for command_kw in (1, 9, 2, 8, 3) * 3:
        bench.serve(command_kw, 6)
    bench.run(30)
    times = [t for t, _ in bench.written("pv")]
    assert min(b - a for a, b in pairwise(times)) >= 30
    assert bench.total() == approx(3)
    bench.serve(7, 1)
    bench.enter("fallback", 0.25)
    assert bench.total() == 0


def test_a_timer_is_rewound_by_half_its_lease_whatever_the_interval():
    bench = Bench([pv(write_interval_s=60)])
    bench.serve(5, 30)
    assert max(b[0] - a[0] for a, b in pairwise(bench.written("pv"))) == 5


def test_whole_percents_do_not_bias_a_fleet():
    coarse = {"whole_percent": True}
    bench = Bench(*([pv(f"n{n:03}-pv", simulation=coarse)] for n in range(100)))
    for command_kw in (334, 336, 501, 749):
        # Rounding each to the nearest would be off by up to 4 kW.
        assert totals(bench.serve(command_kw, 0.25)) == [approx(command_kw, abs=1)]


def test_whole_percents_average_out_on_one_device():
    bench = Bench([pv(simulation={"whole_percent": True})])
    outputs = totals(bench.serve(3.34, 120))
    assert sorted({round(kw, 6) for kw in outputs}) == [3.3, 3.4]
    assert sum(outputs) / len(outputs) == approx(3.34, abs=0.003)


def test_whole_percents_round_inside_the_export_limit():
    bench = Bench([pv(simulation={"whole_percent": True})], limits={"export_limit_kw": 3.38})
    assert {round(kw, 6) for kw in totals(bench.serve(100, 30))} == {3.3}


anything = st.floats()
any_range = st.builds(Range, anything, st.tuples(anything, anything, anything))
any_dispatch = st.builds(
    Dispatch,
    st.sampled_from(["serve", "serve", "serve", "fallback"]),
    anything | st.floats(0, 3),
    st.builds(Offer, any_range, st.dictionaries(st.sampled_from("pbg"), any_range)),
)


@settings(max_examples=80)
@given(st.lists(any_dispatch, max_size=5), st.booleans(), st.sampled_from([None, 0.7]))
def test_whatever_the_fleet_sends_local_limits_hold(dispatches, coarse, ramp):
    more = {"simulation": {"whole_percent": coarse}, "ramp_kw_per_s": ramp}
    generator = DeviceSettings(id="g", kind="flexible", rated_kw=3, min_kw=1, **more)
    devices = {"p": pv("p", **more), "b": battery("b", **more), "g": generator}
    bench = Bench(devices.values(), limits={"export_limit_kw": 6, "import_limit_kw": 2})
    site = bench.sites[0]
    for now, dispatch in enumerate([Dispatch("fallback"), *dispatches], 1):
        site.apply(dispatch, now)
        for setpoint in site.poll(now):
            device = devices[setpoint.device]
            assert device.min_kw <= setpoint.power_kw <= device.rated_kw
        assert -2 - 1e-6 <= sum(each.setpoint_kw for each in site.status(now)) <= 6 + 1e-6


def test_a_device_without_a_timer_is_written_again_when_it_wakes_or_rescales():
    bench = Bench([battery()], [battery("other")])
    for change in ({}, {"step_kw": 0.001}, {"step_kw": 0.001, "asleep": True}, {"step_kw": 0.001}):
        bench.distort["battery"] = lambda r, change=change: r._replace(has_timer=False, **change)
        bench.run(1)
        bench.serve(0, 3)
    assert [t for t, _ in bench.written("battery")] == [1.25, 5, 9, 13]
