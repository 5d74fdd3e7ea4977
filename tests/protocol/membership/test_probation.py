"""A link or a node that keeps failing is kept out, but never at the price of a fallback."""

import pytest

from dcn.fleet.model import Event
from dcn.protocol.membership.probation import Probation
from dcn.protocol.settings import ProtocolSettings
from tests.protocol.fleets import fleet_status, make_fleet, ring, start, total_kw, totals_between


def wait_s(probation, now):
    probation.link_up("b", now)
    for step in range(2000):
        probation.hear("b", now + step / 10 + 1e-9, kept_out=False, waive=False)
        if probation.allows("b"):
            return step / 10
    return None


def test_the_wait_doubles_up_to_a_bound_and_is_forgiven():
    probation, now, waits_s = Probation(ProtocolSettings()), 0.0, []
    for _ in range(9):
        waits_s.append(wait_s(probation, now))
        now += waits_s[-1] + 1
        probation.link_down("b", now, was_used=True)
    assert waits_s == pytest.approx([0, 0, 2.4, 4.8, 9.6, 19.2, 38.4, 76.8, 76.8])
    assert wait_s(probation, now + 121) == 0


@pytest.mark.parametrize("weights", ["tree", "uniform"])
def test_a_crash_loop_holds_back_no_command_and_is_let_in_once_it_ends(weights):
    loop = [
        event
        for at_s in range(10, 90, 5)
        for event in (Event(at_s, crash="d"), Event(at_s + 3, restart="d"))
    ]
    world = start(ring(8, weights=weights), (0, 16), *loop)
    for at_s, power_kw in ((50, 40), (60, 20), (70, 55)):
        world.run_until(at_s)
        world.request(Event(at_s, command_kw=power_kw))
        world.run_until(at_s + 8)
        assert total_kw(world) == pytest.approx(power_kw, abs=0.8)
        assert fleet_status(world).settled
    world.run_until(140)
    assert fleet_status(world).nodes == 8


def test_a_flapping_link_that_is_the_only_way_is_not_kept_out():
    fleet = make_fleet(dict.fromkeys("abcd", ("flexible", 10)), ["ab", "bc", "cd"], "a")
    world = start(fleet, (0, 20))
    for at_s in range(10, 80, 5):
        world.network.at(at_s, world.network.reset, "b", "c")
    assert totals_between(world, 5, 90) == pytest.approx([20] * 850)
