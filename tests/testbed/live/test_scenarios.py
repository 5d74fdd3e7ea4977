"""Scenarios in real time, and the demo's parts.

A busy machine delays things, so these look at what happened and in what order, and at times only
where an event could not have come sooner.
"""

import asyncio
import socket
from time import monotonic

import pytest

from dcn.devices.settings import DeviceSettings
from dcn.errors import InputError
from dcn.files.series.reader import Series
from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.protocol.settings import ProtocolSettings
from dcn.testbed.demo.run import step_live, step_virtual
from dcn.testbed.demo.text import approach, comparison
from dcn.testbed.live.fleet import quietly
from dcn.testbed.live.run import run_live, starting


def chain(weights="tree", last_link_ms=None, **device):
    """a - b - c, with 10 kW of PV each."""
    return Fleet(
        {
            node: FleetNode(
                node, (DeviceSettings(id=node, kind="pv", rated_kw=10, poll_s=0.1, **device),)
            )
            for node in "abc"
        },
        (Link("a", "b"), Link("b", "c", delay_ms=last_link_ms)),
        ("a",),
        ProtocolSettings(weights=weights, lease_s=2, diameter=2),
    )


async def test_every_fault_event_is_silent_and_is_recovered_from():
    async with starting(Scenario(chain(), 600, (1, 3)), 0) as live:
        plants = live.local.rig.plants

        async def after(outputs_kw, **event):
            await live.apply(Event(live.t_s, **event))
            end = monotonic() + 60
            while True:
                status = live.aggregator.status
                seen_kw = [each.output_kw for each in plants.values()]
                seen_kw.append(status.delivered_kw if status and status.settled else None)
                if seen_kw == pytest.approx([*outputs_kw, sum(outputs_kw)], abs=0.1):
                    return
                assert monotonic() < end, (event, seen_kw, status)
                await asyncio.sleep(0.02)

        async def script():
            await after([4, 4, 4], command_kw=12)
            await after([6, 6, 0], crash="c")
            assert (await live.local.tally()).peers_lost >= 1
            await after([4, 4, 4], restart="c")
            await after([6, 6, 0], cut=("c", "b"))
            await after([4, 4, 4], heal=("b", "c"))

            first = live.aggregator.child.process
            await live.apply(Event(live.t_s, aggregator="down"))
            assert first.poll() is not None
            await live.apply(Event(live.t_s, delta_kw=3))
            await after([5, 5, 5], aggregator="up")
            await after([2, 2, 2], irradiance=200)
            await live.apply(Event(live.t_s, release=True))
            await after([9, 9, 9], irradiance=900)

        await live.play_while(script, 150)
        result = await live.result()
    assert [kw for _, kw in result.commands] == [12, 15, None]
    assert min(status.nodes for _, status in result.statuses if status.nodes) == 2
    assert result.epochs and result.messages and result.heartbeats


def test_a_run_has_delays_a_shifted_sun_and_a_whole_trace():
    scenario = Scenario(
        chain(last_link_ms=100),
        duration_s=4,
        link_delay_ms=(0, 0),
        events=(Event(1.0, command_kw=3),),
        irradiance=Series([0, 0.4, 0.8], [1000, 700, 500]),
        irradiance_shift_s={"b": 0.5},
    )
    reached = []
    result = run_live(scenario, progress=reached.append)

    rows = {node: [row for row in result.trace if row.device == node] for node in "abc"}
    assert [rows[node][0] for node in "ab"] == [(0, "a", None, 10, 0), (0, "b", None, 7, 0)]
    assert [row.output_kw for row in rows["a"][:3]] == [10, 7, 5]
    assert rows["a"][1].t_s >= 0.4 and rows["b"][1].t_s >= 0.3
    assert next(row.t_s for row in rows["c"] if row.setpoint_kw is not None) >= 1.1
    assert sum(each[-1].output_kw for each in rows.values()) == pytest.approx(3, abs=0.01)
    assert [row.t_s for row in result.trace] == sorted(row.t_s for row in result.trace)
    assert result.commands == [(1.0, 3)] and result.live
    assert reached == sorted(reached) and 0 < reached[-1] <= 4


def test_a_delta_with_nothing_to_add_to_is_bad_input():
    with pytest.raises(InputError, match="at 0 s cannot be issued"):
        run_live(Scenario(chain(), 60, events=(Event(0, delta_kw=1),)))


async def test_the_demo_reads_the_inverters_back_and_never_a_real_address():
    with socket.create_server(("127.0.0.1", 0)) as real:
        fleet = chain(address=f"127.0.0.1:{real.getsockname()[1]}", unit=7)
        live = await step_live(Scenario(fleet, 1), 6, 21, quietly)
        real.setblocking(False)
        with pytest.raises(BlockingIOError):
            real.accept()
    virtual = step_virtual(Scenario(chain("uniform"), 1), 6, 21, quietly)

    assert live.read_back_kw == pytest.approx(21, abs=0.02)
    assert virtual.figures.delivered_kw == pytest.approx(21, abs=0.3)
    assert 0 < live.figures.first_response_s <= live.figures.settling_s
    assert virtual.messages > live.messages > 0
    bars = approach(live)
    assert "6.00 kW" in bars[0] and "21.00 kW" in bars[-1] and bars[-1].endswith("#|")
    assert "21.00 kW" in comparison(live, virtual)[-1]
