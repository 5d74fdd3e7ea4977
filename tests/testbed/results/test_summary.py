from dataclasses import replace

import pytest

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, Fleet, FleetNode, Scenario
from dcn.protocol.status import FleetStatus
from dcn.testbed.results.result import RunResult, TraceRow
from dcn.testbed.results.summary import summarise
from dcn.testbed.results.trace import total_power, write_trace

FLEET = Fleet(
    {"a": FleetNode("a", (DeviceSettings(id="d", kind="battery", rated_kw=200),))}, (), ("a",)
)
SETTLED = FleetStatus(
    1, 100, 60, True, True, 100, 0, 100, -200, 200, 0, 1, 1, 1, {}, 0, False, False
)


def judge(outputs, commands, statuses=(), events=()):
    trace = [TraceRow(0, "d", None, 0), *(TraceRow(t_s, "d", kw, kw) for t_s, kw in outputs)]
    result = RunResult("tree", False, 0, 60, trace, list(commands), list(statuses))
    return summarise(Scenario(FLEET, 60, events=tuple(events)), result)


def test_settling_is_the_last_entry_into_the_band():
    outputs = [(11, 50), (12, 99), (13, 110), (14, 104), (15, 101)]
    statuses = [(11, replace(SETTLED, settled=False)), (16, SETTLED)]
    (command,) = judge(outputs, [(10, 100)], statuses).commands
    assert (command.first_response_s, command.settling_s, command.termination_s) == (1, 4, 6)
    assert (command.delivered_kw, command.error_kw, command.shortfall_kw) == (101, 1, 0)


def test_what_happens_after_the_next_command_is_not_this_ones():
    first, second = judge([(25, 100)], [(10, 100), (20, 100)], [(26, SETTLED)]).commands
    assert (first.first_response_s, first.settling_s, first.termination_s) == (None, None, None)
    assert (first.error_kw, second.settling_s) == (-100, 5)


def test_a_repeated_power_waits_for_its_own_termination():
    statuses = [(2, SETTLED), (21, SETTLED), (23, replace(SETTLED, sequence=2))]
    second = judge([(1, 100)], [(0, 100), (20, 100)], statuses).commands[1]
    assert (second.settling_s, second.termination_s) == (0, 3)


def test_beyond_the_range_it_settles_on_the_limit_and_counts_the_shortfall():
    short = replace(SETTLED, command_kw=560, shortfall_kw=360)
    summary = judge([(11, 200)], [(10, 560)], [(20, short)])
    assert (summary.commands[0].settling_s, summary.commands[0].error_kw) == (1, -360)
    assert (summary.worst_shortfall_kw, summary.shortfall_s, summary.shortfall_kwh) == (360, 40, 4)


def test_a_cloud_after_settling_is_not_a_slow_response():
    outputs, cloud = [(1, 100), (30, 60), (32, 100)], Event(30, irradiance=500)
    assert judge(outputs, [(0, 100)], events=[cloud]).commands[0].settling_s == 1


def test_a_crash_before_settling_counts_against_the_command():
    outputs, crash = [(1, 60), (32, 100)], Event(2, crash="a")
    assert judge(outputs, [(0, 100)], events=[crash]).commands[0].settling_s == 32


def test_a_command_of_zero_can_settle():
    assert judge([(1, 100), (12, 0.01)], [(10, 0)]).commands[0].settling_s == 2


def test_the_total_has_one_value_an_instant():
    rows = [TraceRow(0, "a", None, 5), TraceRow(1, "a", 2, 2), TraceRow(1, "b", 4, 4)]
    total = total_power(rows)
    assert (total.times_s, total.values) == ([0, 1], [5, 6])
    assert (total.at(-1), total.before(1), total.at(1)) == (0, 5, 6)
    assert total_power(rows, {"b"}).values == [4]


def test_the_trace_keeps_microseconds_and_milliwatts_and_ids_as_text(tmp_path):
    rows = [TraceRow(0, "=1+1", None, -0.0), TraceRow(86400.000001, 'a,"b', -1e5, 1.000001)]
    write_trace(tmp_path / "t.csv", rows)
    assert (tmp_path / "t.csv").read_text().splitlines() == [
        "t_s,device,setpoint_kw,output_kw",
        "0.000000,'=1+1,,0.000000",
        '86400.000001,"a,""b",-100000.000000,1.000001',
    ]


def test_an_interrupted_trace_leaves_the_earlier_one(tmp_path):
    def rows():
        yield TraceRow(0, "a", None, 0)
        raise KeyboardInterrupt

    (tmp_path / "t.csv").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_trace(tmp_path / "t.csv", rows())
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
