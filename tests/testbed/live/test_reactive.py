"""Reactive power over real sockets, read by an independent SunSpec client."""

import asyncio

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.testbed.live.run import starting

# Both generations of SunSpec's var controls, and a battery beside PV.
DEVICES = {
    "a": {"kind": "battery", "rated_kw": 10, "rated_kva": 12},
    "b": {"kind": "battery", "rated_kw": 30, "rated_kva": 33},
    "c": {"kind": "pv", "rated_kw": 8, "rated_kva": 10, "simulation": {"models": "legacy"}},
}


def read_kvar(device):
    host, port = str(device.address).rsplit(":", 1)
    client = SunSpecModbusClientDeviceTCP(device.unit, host, int(port), timeout=30)
    try:
        client.scan()
        modern = 701 in client.models
        return (client.models[701][0].Var if modern else client.models[103][0].VAr).cvalue / 1000
    finally:
        client.close()


async def test_pysunspec2_reads_vars_that_sum_to_the_command():
    nodes = {
        name: FleetNode(name, (DeviceSettings(id=name, poll_s=0.1, **fields),))
        for name, fields in DEVICES.items()
    }
    fleet = Fleet(nodes, (Link("a", "b"), Link("b", "c")), ("a",))
    async with starting(Scenario(fleet, 600, (1, 3)), 0) as live:
        devices = [device for name in nodes for device in live.local.rig.devices(name)]

        async def vars_after(kvar, **event):
            await live.apply(Event(live.t_s, **event))
            await live.aggregator.until(
                lambda status: (
                    status.settled and status.delivered_kvar == pytest.approx(kvar, abs=0.1)
                )
            )
            return [await asyncio.to_thread(read_kvar, device) for device in devices]

        async def script():
            await vars_after(0, command_kw=32)
            for kvar in (20, -15):
                read = await vars_after(kvar, reactive_kvar=kvar)
                assert sum(read) == pytest.approx(kvar, abs=0.1)
                assert all(each / kvar > 0.05 for each in read)
            assert await vars_after(0, release=True) == [0, 0, 0]

        await live.play_while(script, 120)
