import asyncio
import socket

import pytest
from pytest import approx
from structlog.testing import capture_logs

from dcn.devices.address import Endpoint, parse_address
from dcn.devices.bus import Bus
from dcn.devices.faults import SilentError
from dcn.devices.pool import DevicePool
from dcn.devices.settings import DeviceSettings
from dcn.devices.words import Write
from dcn.errors import InputError
from dcn.plant.modbus import ModbusServer, RegisterBank
from dcn.protocol.effects import Setpoint
from tests.protocol.site.bench import battery, pv


@pytest.mark.parametrize("transport", ["tcp", "rtu", "serial"])
async def test_several_units_share_each_transport(rig, transport):
    devices = [pv(unit=3), battery(unit=7, simulation={"models": "legacy"})]
    await rig.simulate(*devices, framing="tcp" if transport == "tcp" else "rtu")
    if transport == "serial":
        await rig.as_serial_port()
    await rig.connect(*devices, baud=115_200)
    await asyncio.gather(rig.set("pv", 4), rig.set("battery", -2))
    assert [(await rig.fresh(d.id)).output_kw for d in devices] == approx([4, -2])
    assert len(rig.server.clients) == 1


async def test_a_late_reply_is_not_taken_for_the_next_answer(rig):
    bank = RegisterBank({0: 111, 1: 222})
    await rig.serve({1: bank}, framing="rtu")
    await rig.as_serial_port()
    bus = Bus(parse_address(rig.address), timeout_s=1, baud=115_200)
    bank.wire.delay_s = 1.25
    with pytest.raises(SilentError):
        await bus.read(1, 0, 1)
    bank.wire.delay_s = 0.3
    assert await bus.read(1, 1, 1) == [222]
    bus.close()


async def test_a_write_goes_ahead_of_waiting_reads(rig):
    await rig.serve({1: RegisterBank({0: 1})})
    bus = Bus(parse_address(rig.address), timeout_s=10)
    reads = [bus.read(1, 0, 1) for _ in range(4)]
    await asyncio.gather(*reads, bus.write(1, Write(0, [2], 16, "")))
    assert [request[0] for request in rig.requests] == [3, 16, 3, 3, 3]
    bus.close()


async def test_a_slow_inverter_holds_up_no_other_and_gets_only_the_newest(rig):
    slow_server = await rig.simulate(pv("slow"))
    slow = pv("slow", address=rig.address, poll_s=60, timeout_s=30)
    await rig.simulate(pv("fast"))
    heard, written = set(), []
    devices = [slow, pv("fast", address=rig.address, timeout_s=30)]
    pool = DevicePool(devices, 60, lambda name, _: heard.add(name), on_written=written.append)
    await pool.start()
    await rig.until(lambda: len(heard) == 2)
    slow_server.inverters[1].wire.delay_s = 0.5
    for power_kw in (1, 2, 3):
        pool.write(Setpoint("slow", power_kw))
    pool.write(Setpoint("fast", 5))
    await rig.until(lambda: len(written) == 2)
    await pool.close()
    assert written == [Setpoint("fast", 5), Setpoint("slow", 3)]


@pytest.mark.parametrize(("flush", "expected"), [(True, 4), (False, None)])
async def test_closing(rig, flush, expected):
    await rig.run(pv())
    rig.pool.write(Setpoint("pv", 4))
    await rig.pool.close(flush=flush)
    assert rig.plants["pv"].setpoint_kw == expected


async def test_an_unreachable_device_is_named_and_taken_up_when_it_appears(rig):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        await rig.simulate(pv())
        await rig.connect(pv(), wait=False, address=f"127.0.0.1:{port}")
        await rig.error("pv", f"127.0.0.1:{port} is unreachable: connection refused")
    server = ModbusServer(rig.server.units, port=port)
    await server.start()
    await rig.set("pv", 4)
    await server.close()


async def test_other_failures_are_told_apart(rig, tmp_path):
    await rig.serve({1: RegisterBank({0: 7, 1: 7})})
    await rig.connect(pv("plain"), pv("absent", unit=2), wait=False)
    await rig.error("plain", "not a SunSpec device")
    await rig.error("absent", "no answer from unit 2")
    await rig.connect(pv(), wait=False, address=str(tmp_path / "ttyUSB0"))
    await rig.error("pv", "is unreachable: no such file or directory")


@pytest.mark.parametrize(
    "reply", [b"HTTP/1.1 400 Bad\r\n\r\n", bytes.fromhex("000100000003017f00")]
)
async def test_garbage_costs_only_a_message(rig, reply):
    async def babble(reader, writer):
        await reader.read(12)
        writer.write(reply)
        writer.close()

    crashes = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: crashes.append(context))
    async with await asyncio.start_server(babble, "127.0.0.1", 0) as server:
        rig.address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        await rig.connect(pv(), wait=False)
        await rig.error("pv", "not speak MODBUS")
        await rig.pool.close()
    assert crashes == []


async def test_a_dry_run_logs_and_does_not_write(rig):
    await rig.simulate(pv())
    with capture_logs() as logs:
        await rig.connect(pv(), dry_run=True)
        rig.pool.write(Setpoint("pv", 4))
        await rig.until(lambda: logs)
        await rig.pool.close()
    assert (logs[0]["event"], logs[0]["power_kw"]) == ("would write", 4)
    assert "WMaxLimPct=40" in logs[0]["requests"][0]
    assert rig.writes() == rig.written == []


@pytest.mark.parametrize(
    ("second", "words"), [({"unit": 2, "baud": 19_200}, "differ in baud"), ({}, "both unit 1")]
)
def test_devices_that_cannot_share_a_bus(second, words):
    devices = [pv("a", address="/dev/ttyUSB0"), pv("b", address="/dev/ttyUSB0", **second)]
    with pytest.raises(InputError, match=words):
        DevicePool(devices, 10, print)


def test_addresses():
    assert parse_address("Inverter.example") == Endpoint("tcp", "inverter.example", 502)
    assert parse_address("rtu://[::1]:8899") == Endpoint("rtu-tcp", "::1", 8899)
    for text in ("", "host:0", "host:70000", "http://host", "a..b", "a b", "::1", "/x://y"):
        with pytest.raises(ValueError, match="not a device address"):
            parse_address(text)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"min_kw": 6}, "above rated_kw"),
        ({"rated_kw": "nan"}, "finite"),
        ({"kind": "pv", "min_kw": -1}, "cannot absorb"),
        ({"reserve_pct": 95, "soc_max_pct": 90}, "reserve_pct is above"),
        ({"write_function": 5}, "must be 6"),
        ({"address": "/dev/ttyUSB0", "unit": 0}, "broadcast"),
    ],
)
def test_bad_settings(wrong, words):
    with pytest.raises(ValueError, match=words):
        DeviceSettings(**{"id": "d", "kind": "battery", "rated_kw": 5} | wrong)
