"""Loads, meters and reactive power, from a scenario's files to its trace."""

import pytest
from pytest import approx

from dcn.errors import InputError
from dcn.fleet.load import load_scenario
from dcn.testbed.results.trace import all_rows, delivered_power, total_power, write_trace
from dcn.testbed.virtual.world import run_virtual

FILES = {
    "fleet.toml": 'devices = "devices.csv"\nlinks = "links.csv"\nnodes = "nodes.csv"\n'
    'command_nodes = ["a"]\n[protocol]\nmeasure = "meters"\n',
    "devices.csv": "node,device,kind,rated_kw,rated_kva\na,a-battery,battery,20,25\n"
    "a,a-meter,meter,,\nb,b-battery,battery,20,\n",
    "links.csv": "from,to\na,b\n",
    "nodes.csv": "node,load_kw\na,2\n",
    "load.csv": "t_s,load\n0,1\n10,2\n20,0.5\n30,1\n40,1\n",
}


def scenario(folder, text, *events):
    tables = "".join(f"[[events]]\nat_s = {at_s}\n{event}\n" for at_s, event in events)
    own = {"scenario.toml": f'fleet = "fleet.toml"\nduration_s = 40\n{text}\n{tables}'}
    for name, content in (FILES | own).items():
        (folder / name).write_text(content)
    return load_scenario(folder / "scenario.toml")


def test_a_load_follows_its_profile_until_an_event_sets_it(tmp_path):
    events = (0, "command_kw = 6"), (25, 'load = { node = "a", kw = 9 }')
    result = run_virtual(scenario(tmp_path, 'load_profile = { file = "load.csv" }', *events))
    times_s = (9, 19, 24.9, 39)
    assert [delivered_power(result).at(t_s) for t_s in times_s] == approx([6] * 4)
    assert [total_power(result.trace).at(t_s) for t_s in times_s] == approx([8, 10, 7, 15])


def test_reactive_power_outlasts_commands_until_a_release(tmp_path):
    orders = "command_kw = 1", "reactive_kvar = 7", "command_kw = 3", "release = true"
    events = zip(range(0, 25, 5), (*orders, "command_kw = 2"), strict=True)
    result = run_virtual(scenario(tmp_path, "", *events))
    rows = [row for row in result.trace if row.device == "a-battery"]
    kvar = [[row for row in rows if row.t_s < t_s][-1].output_kvar for t_s in (4, 9, 14, 30)]
    assert kvar == approx([0, 7, 7, 0], abs=0.01)
    assert [kw for _, kw in result.commands] == [1, 3, None, 2]
    write_trace(tmp_path / "trace.csv", all_rows(result), reactive=result.reactive)
    lines = (tmp_path / "trace.csv").read_text().splitlines()
    assert lines[0].endswith(",output_kvar") and "0.000000,a-meter,,-2.000000,0.000000" in lines


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ('load = { node = "x", kw = 1 }', "is not a node of the fleet"),
        ('meter = { node = "b", state = "silent" }', "has no meter"),
    ],
)
def test_an_event_for_what_is_not_there_is_refused(tmp_path, event, cause):
    with pytest.raises(InputError, match=cause):
        scenario(tmp_path, "", (1, event))
