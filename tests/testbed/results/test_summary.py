from dataclasses import astuple, replace

import pytest

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, Fleet, FleetNode, Scenario
from dcn.protocol.status import FleetStatus
from dcn.testbed.results.result import RunResult, TraceRow
from dcn.testbed.results.summary import summarise
from dcn.testbed.results.summary_text import command_table, statistics_table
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


def test_a_total_that_was_near_enough_settles_with_the_first_response():
    command = judge([(1, 98), (12, 100)], [(0, 98), (10, 100)], [(13, SETTLED)]).commands[1]
    assert (command.first_response_s, command.settling_s) == (2, 2)


def test_a_later_move_is_no_response_to_a_command_that_needed_none():
    command = judge([(1, 100), (40, 99)], [(10, 100)], [(11, SETTLED)]).commands[0]
    assert (command.first_response_s, command.settling_s) == (None, 0)


def test_the_statistics_of_settling_are_never_below_those_of_the_first_response():
    # One command is met at once, one is slow and never met, and three move nothing.
    commands = [(0, 100), (10, 100), (15, 100), (20, 100), (30, 180)]
    table = statistics_table(judge([(1, 100), (39, 110)], commands).commands)
    assert table[1][1:] == table[2][1:] == ["1.000 s"] * 3 + ["1 of 5"]


def test_delivery_is_confirmed_apart_from_termination_and_endurance_is_as_first_settled():
    statuses = [
        (11, replace(SETTLED, settled=False, endurance_s=1)),
        (12, replace(SETTLED, endurance_s=900)),
        (17, replace(SETTLED, delivered=True, endurance_s=895)),
    ]
    summary = judge([(15, 100)], [(10, 100)], statuses)
    (command,) = summary.commands
    assert (command.termination_s, command.confirmation_s, command.endurance_s) == (2, 7, 900)
    row = dict(zip(*command_table(summary.commands), strict=True))
    assert (row["Terminated"], row["Confirmed"], row["Lasts"]) == ("2.000 s", "7.000 s", "15 min")


def test_a_command_at_the_meters_is_judged_at_the_meters():
    trace, metered = [TraceRow(1, "d", 130, 130)], [TraceRow(1, "m", None, 100)]
    result = RunResult("tree", False, 0, 60, trace, [(0, 100)], meter_trace=metered, measured={"m"})
    (command,) = summarise(Scenario(FLEET, 60), result).commands
    assert (command.delivered_kw, command.settling_s) == (100, 1)


def test_reactive_power_is_judged_until_it_is_changed_or_released():
    events = (Event(5, reactive_kvar=10), Event(20, reactive_kvar=90), Event(40, release=True))
    trace = [TraceRow(t_s, "d", 0, 0, kvar) for t_s, kvar in ((6, 10), (21, 50), (41, 0))]
    statuses = [(22, replace(SETTLED, reactive_kvar=90, shortfall_kvar=40))]
    result = RunResult("tree", False, 0, 60, trace, statuses=statuses)
    found = summarise(Scenario(FLEET, 60, events=events), result).reactive
    assert list(map(astuple, found)) == [(5, 10, 10, 0, None), (20, 90, 50, -40, 40)]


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
