import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from dcn.protocol.effects import Dispatch
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import DRIFT_S
from dcn.protocol.site import DeviceSpec, Reading, Site, SiteLimits
from dcn.protocol.sums.reactive import RESHARE_S


def battery(name="a", kw=10, kva=10, **more):
    return DeviceSpec(name, "battery", -kw, kw, rated_kva=kva, **more)


class Rig:
    """One site whose devices read what the test says, and the last write to each."""

    def __init__(self, *specs, **reading):
        self.site = Site(specs, SiteLimits(), ProtocolSettings(), 0.0)
        self.now, self.written = 0.0, {}
        for spec in specs:
            self.read(spec.id, 0, **reading)

    def read(self, name, output_kw, **more):
        self.site.observe(name, Reading(output_kw, **more), self.now)
        return self.wait(0)

    def serve(self, power_kw, level):
        offer = self.site.offer
        dispatch = Dispatch("serve", offer.total.level_for(power_kw), offer, reactive=level)
        self.site.apply(dispatch, self.now)
        return self.wait(0)

    def wait(self, seconds):
        self.now += seconds
        self.written |= {each.device: each for each in self.site.poll(self.now)}
        return {name: each.reactive_kvar for name, each in self.written.items()}


def test_vars_are_shared_by_the_room_beside_the_active_power():
    rig = Rig(battery("a", 10, 10), battery("b", 10, 17), battery("none", 10, None))
    assert rig.serve(24, None) == {"a": None, "b": None, "none": None}
    assert (rig.site.reactive.inject_kvar, rig.site.reactive.absorb_kvar) == (21, 21)
    assert rig.serve(24, -1 / 3) == {"a": approx(-2), "b": approx(-5), "none": None}
    assert rig.site.reactive.given_kvar == -7


@pytest.mark.parametrize(
    "reading, inject, absorb",
    [
        ({"min_kvar": -3, "max_kvar": 4}, 4, -3),
        ({"rated_kva": 8}, 8, -8),
        ({"rated_kva": 50}, 10, -10),
        ({"min_kvar": 0, "max_kvar": 0}, None, None),
    ],
)
def test_a_devices_own_ratings_narrow_its_room(reading, inject, absorb):
    rig = Rig(battery(), **reading)
    assert (rig.serve(0, 1)["a"], rig.serve(0, -1)["a"]) == (inject, absorb)


@given(st.floats(-10, 10), st.floats(-11, 11), st.floats(), st.floats(-10, 10))
def test_no_level_takes_an_inverter_past_its_rating(first_kw, measured_kw, level, second_kw):
    rig = Rig(battery())
    rig.serve(first_kw, level)
    rig.read("a", measured_kw)
    kvar = rig.serve(second_kw, level)["a"] or 0
    assert math.hypot(rig.written["a"].power_kw, kvar) <= 10 + 1e-9
    assert abs(kvar) < 1e-5 or math.hypot(measured_kw, kvar) <= 10.2


def test_vars_rise_only_as_a_slow_device_makes_room():
    rig = Rig(battery())
    assert rig.serve(8, 1)["a"] == approx(6)
    rig.read("a", 8)
    assert rig.serve(0, 1)["a"] == approx(6)
    assert rig.read("a", 6)["a"] == approx(8)
    assert rig.read("a", 0)["a"] == approx(10)


def test_the_total_is_held_through_a_change_of_active_power_and_shared_anew_later():
    rig = Rig(battery("a", 10, 10), battery("b", 10, 17))
    level = rig.site.reactive.level_for(7)
    before = rig.serve(0, level)
    assert rig.site.reactive.wait_s(level, 7) == math.inf
    assert rig.serve(16, level) == before
    sums = rig.site.reactive
    assert (sums.given_kvar, sums.wait_s(level, 7)) == (7, RESHARE_S)
    assert rig.serve(16, sums.level_for(7)) == approx({"a": 2, "b": 5})


def test_vars_that_active_power_has_pushed_out_call_for_a_wave_at_once():
    rig = Rig(battery("a", 10, 10), battery("b", 10, 26))
    level = rig.site.reactive.level_for(18)
    rig.serve(0, level)
    assert rig.serve(20, level) == approx({"a": 0, "b": 13})
    assert rig.site.reactive.wait_s(level, 18) == 0


def test_only_room_that_no_longer_holds_what_was_given_is_news():
    rig = Rig(battery())
    rig.serve(0, -0.5)
    told = rig.site.reactive
    rig.serve(8, -0.7)
    assert not rig.site.reactive.is_news(told)
    rig.read("a", 8, min_kvar=0, max_kvar=0)
    assert rig.site.reactive.is_news(told)


def test_if_no_new_level_comes_the_old_one_applies_to_the_new_room():
    rig = Rig(battery())
    rig.serve(0, 0.5)
    assert rig.serve(8, 0.5)["a"] == 5
    rig.read("a", 8)
    assert rig.wait(DRIFT_S + 10)["a"] == approx(3)


@pytest.mark.parametrize("fallback", ["zero", "hold", "release"])
@pytest.mark.parametrize("mode", ["fallback", "released", "serve"])
def test_vars_are_handed_back_when_they_are_no_longer_commanded(fallback, mode):
    rig = Rig(battery(fallback=fallback))
    assert rig.serve(0, 0.5) == {"a": 5}
    rig.site.apply(Dispatch(mode, 2.0, rig.site.offer, reactive=None), 0)
    assert (rig.wait(0), rig.site.reactive.given_kvar) == ({"a": None}, 0)


def test_every_rewind_of_the_timer_carries_the_vars():
    rig = Rig(battery())
    rig.serve(0, 0.5)
    rig.written.clear()
    assert rig.wait(2) == {"a": 5}


def test_vars_wait_for_the_write_interval():
    rig = Rig(battery(write_interval_s=30), has_timer=False)
    rig.serve(0, 0.5)
    rig.wait(1)
    assert rig.serve(0, 0.2) == {"a": 5}
    assert rig.site.deadline <= 30
    assert rig.wait(29) == {"a": 2}


def test_a_silent_device_has_no_room_and_is_not_written():
    rig = Rig(battery())
    rig.serve(0, 0.5)
    rig.written.clear()
    rig.site.observe("a", None, 0)
    assert (rig.wait(3), rig.site.reactive.inject_kvar) == ({}, 0)


def test_a_hybrid_has_one_room_and_one_reading_for_its_two_devices():
    panel = DeviceSpec("pv", "pv", 0, 6, rated_kva=10, inverter="hybrid")
    rig = Rig(panel, battery("a", 5, inverter="hybrid"), available_kw=6, output_kvar=1.5)
    assert rig.serve(8, 1) == {"pv": approx(6), "a": None}
    assert (rig.site.reactive.inject_kvar, rig.site.reactive.output_kvar) == (6, 1.5)


def test_sleeping_pv_has_room_only_in_a_hybrid_that_runs():
    panel = DeviceSpec("pv", "pv", 0, 6, rated_kva=10, inverter="hybrid")
    assert Rig(panel, asleep=True).site.reactive.inject_kvar == 0
    rig = Rig(panel, battery("a", 6, inverter="hybrid"), min_kvar=0, max_kvar=0)
    rig.read("pv", 0, asleep=True)
    assert rig.serve(6, 1) == {"pv": approx(8), "a": None}
