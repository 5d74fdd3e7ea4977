import math

from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from dcn.protocol.sharing import STEPS, Range, add_ranges, cut, device_range

kw = st.floats(0, 400)
time_s = st.floats(0, 1e6) | st.just(math.inf)
plain = st.builds(lambda low, *tiers: Range(-low, tiers), kw, kw, kw, kw)
ranges = st.lists(plain | st.builds(cut, plain, time_s, time_s), min_size=1, max_size=6)


@given(ranges, st.floats(0, 1))
def test_the_parts_add_up_to_the_power_that_the_level_was_found_for(parts, share):
    fleet = add_ranges([add_ranges(parts[:2]), *parts[2:]])
    power_kw = fleet.min_kw + share * fleet.span_kw
    level = fleet.level_for(power_kw)
    assert 0 <= level <= 3
    assert sum(each.power_at(level) for each in parts) == approx(power_kw, abs=1e-8)


@given(plain, time_s, time_s, st.floats(0, 3), st.floats(0, 3))
def test_steps_keep_the_ends_of_the_tiers_and_never_go_down(whole, charge_s, discharge_s, a, b):
    stepped = cut(whole, charge_s, discharge_s)
    assert [stepped.power_at(n) for n in range(4)] == [whole.power_at(n) for n in range(4)]
    assert stepped.power_at(min(a, b)) <= stepped.power_at(max(a, b)) + 1e-8


@given(st.lists(kw, max_size=2 * STEPS), st.floats(-1e4, 1e4))
def test_steps_that_do_not_fit_their_tiers_still_give_a_level(steps, power_kw):
    assert 0 <= Range(-5, (1, 5, 5), tuple(steps)).level_for(power_kw) <= 3


def test_the_longest_lasting_goes_first_each_way():
    whole = device_range("battery", -10, 10, "endurance")
    full, empty = cut(whole, 600, 7200), cut(whole, 7200, 600)
    fleet = add_ranges([full, empty])
    for power_kw, shares in [(8, (8, 0)), (14, (10, 4)), (-8, (0, -8)), (-14, (-4, -10))]:
        level = fleet.level_for(power_kw)
        assert (full.power_at(level), empty.power_at(level)) == approx(shares)
