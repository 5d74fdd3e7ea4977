"""Slow starters, echoes and names, and the two internals of pymodbus that are in use."""

import asyncio
import socket
import threading
import time
from types import SimpleNamespace

import pytest
from pymodbus import ModbusException
from pymodbus.client import AsyncModbusTcpClient
from pytest import approx

from dcn.devices.address import parse_address
from dcn.devices.bus import Bus
from dcn.devices.faults import SilentError
from dcn.devices.pool import DevicePool
from dcn.devices.words import Write
from dcn.node import loop
from dcn.plant.modbus import RegisterBank, SilenceError
from tests.devices.mocks import Pv
from tests.protocol.site.bench import pv


async def test_pymodbus_ctx_is_a_protocol_that_a_connected_socket_can_be_given_to(rig):
    await rig.serve({1: RegisterBank({0: 7})})
    client = AsyncModbusTcpClient("127.0.0.1", port=rig.server.port, reconnect_delay=0)
    sock = socket.create_connection(("127.0.0.1", rig.server.port))
    await asyncio.get_running_loop().create_connection(lambda: client.ctx, sock=sock)
    assert client.connected
    assert (await client.read_holding_registers(0)).registers == [7]
    client.close()


async def test_pymodbus_raises_from_callback_data_on_a_frame_that_it_cannot_decode():
    link, frame = AsyncModbusTcpClient("127.0.0.1").ctx, bytes.fromhex("000100000003017f00")
    with pytest.raises(ModbusException):
        link.data_received(frame)
    seen = []
    link.recv_buffer = b""
    link.callback_data = lambda data, addr=None: seen.append(data) or len(data)
    link.data_received(frame)
    assert seen == [frame]


@pytest.mark.parametrize("dropped", [1, 2, 7])
async def test_a_slow_starter_keeps_its_connection(rig, dropped):
    mock, asked = Pv(), {}

    def gate(names, values):
        client = frozenset(rig.server.clients)
        asked[client] = asked.get(client, 0) + 1
        if asked[client] <= dropped:
            raise SilenceError

    mock.gate = gate
    await rig.serve({1: mock})
    await rig.connect(pv(), wait=False, timeout_s=0.05)
    await rig.until(
        lambda: rig.readings["pv"] and (any(rig.readings["pv"]) or is_not_misjudged(rig))
    )
    assert next(filter(None, rig.readings["pv"])).output_kw == 9


def is_not_misjudged(rig):
    assert "not a SunSpec" not in rig.pool.errors().get("pv", "")


async def test_a_connection_that_has_died_quietly_is_replaced(rig):
    bank = RegisterBank({0: 7})
    await rig.serve({1: bank})
    bus = Bus(parse_address(rig.address), timeout_s=0.3)
    await bus.read(1, 0, 1)
    bank.wire.silent = True
    for still_open in (True, False):
        with pytest.raises(SilentError):
            await bus.read(1, 0, 1)
        assert (bus.connection is not None) == still_open


@pytest.mark.parametrize("echo", [True, False])
@pytest.mark.parametrize("function", [6, 16])
async def test_an_adapter_that_hears_its_own_requests(rig, echo, function):
    await rig.simulate(pv(), framing="rtu")
    await rig.as_serial_port(echo)
    await rig.connect(pv(write_function=function), baud=115_200)
    await rig.set("pv", 4)
    assert (await rig.fresh("pv")).output_kw == approx(4)
    assert None not in rig.readings["pv"]


async def test_an_echo_does_not_pass_for_the_answer_to_function_6(rig):
    bank = RegisterBank({0: 7})
    await rig.serve({1: bank}, framing="rtu")
    await rig.as_serial_port(echo=True)
    bus = Bus(parse_address(rig.address), timeout_s=0.5, baud=115_200)
    await bus.read(1, 0, 1)
    bank.wire.silent = True
    with pytest.raises(SilentError, match="echoes"):
        await bus.write(1, Write(0, [1], 6, ""))
    bus.close()


async def test_slow_names_delay_only_their_own_devices_and_every_address_is_tried(rig, monkeypatch):
    await rig.simulate(pv())
    answer = threading.Event()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        places = [closed.getsockname(), ("127.0.0.1", rig.server.port)]

        def look_up(host, *_, **__):
            if host != "quick.invalid":
                answer.wait(30)
                raise socket.gaierror(socket.EAI_NONAME, "unknown")
            return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", place) for place in places]

        monkeypatch.setattr(socket, "getaddrinfo", look_up)
        names = [f"slow{number}" for number in range(40)] + ["quick"]
        heard = {}
        devices = [pv(name, address=f"{name}.invalid", timeout_s=5) for name in names]
        pool = DevicePool(devices, 10, heard.__setitem__)
        await pool.start()
        try:
            await rig.until(lambda: heard)
            assert heard.keys() == {"quick"} and heard["quick"].output_kw == approx(10)
            answer.set()
            await rig.until(lambda: "does not resolve" in pool.errors().get("slow0", ""))
        finally:
            answer.set()
            await pool.close()


def test_a_serial_bus_rests_in_full_on_timers_that_count_milliseconds():
    async def gaps_s():
        bus, asked = Bus(parse_address("/dev/ttyUSB0")), []

        async def ask(_):
            asked.append(time.monotonic())
            time.sleep(len(asked) % 10 / 10_000)  # Answers come at every phase of a millisecond.
            asked.append(time.monotonic())
            return object()

        for _ in range(100):
            await bus._exchange(SimpleNamespace(ask=ask), None)
        return [after - before for before, after in zip(asked[1:-1:2], asked[2::2], strict=True)]

    assert min(loop.run(gaps_s())) >= 3.5 * 11 / 9600
