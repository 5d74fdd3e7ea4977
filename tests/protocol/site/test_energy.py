import random
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from dcn.devices.settings import DeviceSettings
from dcn.protocol.sums.endurance import LASTING_S, UNLIMITED_S
from tests.protocol.site.endurance_rig import Rig, battery, longest_s

SHARINGS = ["endurance", "renewables-first", "proportional"]
slowly = settings(max_examples=10)

# Each has a rating, and the hours for which it can give that and take that.
stocks = st.lists(
    st.tuples(st.sampled_from([3, 5, 11.5, 30]), st.floats(0.3, 0.7)), min_size=1, max_size=4
)


def pv(kw):
    return DeviceSettings(id="pv", kind="pv", rated_kw=kw)


def sites_of(stock, efficiency=1):
    return [[battery(f"b{n}", kw, 2 * kw * h, 50, efficiency)] for n, (kw, h) in enumerate(stock)]


@slowly
@given(stocks, st.floats(0.5, 0.99), st.sampled_from([1, -1]))
def test_a_steady_command_is_held_smoothly_for_98_percent_of_the_closed_form(stock, load, sign):
    power_kw = load * sum(kw for kw, _ in stock)
    held = Rig(*sites_of(stock)).hold(sign * power_kw)
    assert 0.98 <= held.seconds / longest_s([(kw, kw * h) for kw, h in stock], power_kw) <= 1
    for number, (kw, _) in enumerate(stock):
        assert held.largest_jump_kw(f"b{number}") < 0.35 * kw


@pytest.mark.parametrize("sharing", SHARINGS)
@slowly
@given(stocks, st.floats(0.6, 0.99), st.booleans(), st.booleans(), st.sampled_from([1, 0.95]))
def test_the_outlook_is_within_a_tenth_and_errs_short(sharing, stock, load, gives, sunny, losses):
    power_kw = load * sum(kw for kw, _ in stock)
    sun_kw = 0.3 * power_kw * sunny
    rig = Rig(*sites_of(stock, losses), [pv(sun_kw)], sharing=sharing)
    command_kw = power_kw + sun_kw if gives else -power_kw
    said_s = rig.outlook.endurance_s(command_kw)
    assert 0.9 <= said_s / rig.hold(command_kw).seconds <= 1


@given(st.lists(st.tuples(st.floats(1, 100), st.floats(0.2, 30)), min_size=1, max_size=12))
def test_what_is_said_to_last_so_long_does_by_the_closed_form(stock):
    outlook = Rig(*sites_of(stock)).outlook
    for each in outlook.lasting(LASTING_S):
        most_kw = sum(min(kw, kw * h * 3600 / each.duration_s) for kw, h in stock)
        for power_kw in (each.max_kw, each.min_kw):
            assert 0.9 <= abs(power_kw) / most_kw <= 1 + 1e-3
            assert outlook.endurance_s(power_kw * 0.999) >= each.duration_s


def test_sharing_by_rating_fails_with_energy_left_where_endurance_does_not():
    sites = [battery("strong", 100, 10, 80)], [battery("weak", 30, 36, 80)]
    best_s = longest_s([(100, 8), (30, 28.8)], 50)
    assert Rig(*sites, sharing="renewables-first").hold(50).seconds < 0.55 * best_s
    assert Rig(*sites).hold(50).seconds > 0.98 * best_s


def test_time_to_go_is_by_what_a_sites_limit_lets_out():
    limited = [battery("small", 10, 1), battery("large", 10, 9)]
    rig = Rig(limited, [battery("other", 10, 6)], limits={"export_limit_kw": 10})
    said_s, held = rig.outlook.endurance_s(17), rig.hold(17)
    assert held.seconds > 0.98 * longest_s([(10, 5), (10, 3)], 17)
    assert 0.9 <= said_s / held.seconds <= 1
    assert max(each["small"] + each["large"] for each in held.outputs) <= 10 + 1e-6


def test_a_gauge_in_whole_percents_moves_no_setpoint_by_much():
    def coarse(reading):
        return reading._replace(soc_pct=round(reading.soc_pct), soc_step_pct=1)

    rig = Rig([battery("a", 10, 12, 20.3)], [battery("b", 10, 9, 25.8)], distort=coarse)
    said_s, held = rig.outlook.endurance_s(10), rig.hold(10)
    assert held.largest_jump_kw("a", spare_s=120) < 2
    assert 0.88 <= said_s / held.seconds <= 1


def test_a_battery_that_gives_less_than_it_states_is_found_out():
    rig = Rig([battery("worn", 10, 5, 90, efficiency=0.75)])
    rig.hold(10, most_s=200)
    said_s = rig.outlook.endurance_s(10)
    assert 0.9 <= said_s / rig.hold(10).seconds <= 1


def test_only_what_lies_between_the_bounds_is_stored_or_room():
    stores = Rig([battery("a", 5, 10, 60, reserve_pct=20, soc_max_pct=90)]).stores
    assert (stores.stored_kwh, stores.room_kwh, stores.left_out) == (4, 3, 0)


@pytest.mark.parametrize("sharing", SHARINGS)
def test_a_battery_of_no_stated_capacity_is_left_out_and_still_used(sharing):
    rig = Rig([battery("known", 10, 10)], [battery("unknown", 10, None, None)], sharing=sharing)
    assert (rig.stores.stored_kwh, rig.stores.left_out) == (5, 1)
    assert 0 < rig.outlook.endurance_s(5) <= 3600
    assert rig.outlook.endurance_s(15) is None
    assert sum(rig.step(15).values()) == approx(15)


@pytest.mark.parametrize("sharing", SHARINGS)
def test_the_sun_alone_has_no_limit_and_beyond_the_range_there_is_no_time(sharing):
    outlook = Rig([battery("a", 10, 10), pv(20)], sharing=sharing).outlook
    assert [outlook.endurance_s(kw) for kw in (0, 20, 31, -11)] == [UNLIMITED_S] * 2 + [0, 0]
    assert outlook.endurance_s(30) == approx(0.95 * 1800, rel=0.05)
    assert bool(outlook.lasting(LASTING_S)) == (sharing == "endurance")


def test_a_flexible_device_never_runs_out_so_it_goes_first():
    rig = Rig([battery("a", 10, 10)], [DeviceSettings(id="engine", kind="flexible", rated_kw=6)])
    assert rig.step(8) == approx({"a": 2, "engine": 6})
    assert rig.outlook.endurance_s(8) == approx(0.95 * 5 / 2 * 3600, rel=0.05)


def test_under_a_signal_a_noisy_battery_seldom_changes_its_stores_or_its_steps():
    rng = random.Random(0)

    def noisy(reading):
        return reading._replace(soc_pct=reading.soc_pct + rng.uniform(-0.05, 0.05))

    rig = Rig([battery("a", 5, 13.5)], distort=noisy)
    (site,), seen = rig.sites, []
    for _ in range(300):
        power_kw = rng.uniform(-5, 5)
        rig.step(power_kw), rig.step(power_kw)
        seen.append((site.stores, site.offer.total))
    assert all(len(set(each)) <= 4 for each in zip(*seen, strict=True))
    assert sum(a != b for a, b in pairwise(seen)) <= 6
