"""A command costs each node a message down, a confirmation, and its measured output."""

import math

import pytest

from benchmarks.virtual.costs import measure_everything
from dcn.fleet.generate import generate_fleet
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.tree.pacing import Pacer, Urgency


def test_endurance_meters_and_vars_add_no_message_to_a_command():
    costs = measure_everything(generate_fleet(60, 0))
    assert (costs.alone, costs.in_a_signal) == pytest.approx((3, 3), abs=0.3)


@pytest.mark.parametrize(("urgency", "waits"), [(Urgency.READING, True), (Urgency.CAPACITY, False)])
def test_a_wave_holds_back_readings_for_a_while_and_nothing_else(urgency, waits):
    pacer = Pacer(ProtocolSettings())
    pacer.own_news(urgency, 10.0)
    pacer.wave_passed(10.0)
    assert 11 < pacer.send_at < 12 if waits else pacer.send_at == 10
    pacer.sent(12.0)
    pacer.wave_passed(12.0)
    assert pacer.send_at == math.inf
