"""The MODBUS port, with pymodbus and mbpoll as masters."""

import math
import shutil
import signal
import socket
import struct
import subprocess
import time

import pytest
from pymodbus.client import ModbusTcpClient

from aggregator.service.scada.modbus import MAX_CONNECTIONS
from aggregator.service.scada.station import MAX_PENDING_WRITES
from aggregator.service.scada.station import PATIENCE_S as MASTER_PATIENCE_S
from tests.aggregator.support import PATIENCE_S, Service, free_address, stopped, wait_for


@pytest.fixture(scope="module")
def service(fleet, tmp_path_factory):
    config = fleet.config(tmp_path_factory.mktemp("modbus"), modbus_listen=free_address())
    service = Service(config)
    try:
        yield service.start()
    finally:
        service.close()


def words(power_kw):
    return list(struct.unpack(">2H", struct.pack(">f", power_kw)))


@pytest.fixture
def scada(service):
    host, port = service.modbus.split(":")
    with ModbusTcpClient(host, port=int(port), timeout=PATIENCE_S, retries=0) as client:
        yield client


def read_map(scada):
    registers = scada.read_holding_registers(0, count=24).registers
    data = struct.pack(">24H", *registers)
    floats = {"command": 0, "delivered": 4, "dispatched": 6, "shortfall": 8, "min": 10, "max": 12}
    counts = {"hold": 14, "nodes": 16, "expected": 18}
    return (
        {name: struct.unpack_from(">f", data, 2 * at)[0] for name, at in floats.items()}
        | {name: struct.unpack_from(">I", data, 2 * at)[0] for name, at in counts.items()}
        | {"state": registers[20], "health": registers[21], "alarms": registers[22]}
    )


def test_scada_commands_and_reads_the_fleet(service, scada):
    assert not scada.write_registers(0, [*words(-150.1), 900], device_id=7).isError()
    entry = service.get("commands")[0]
    assert (entry["source"], entry["command_kw"], entry["hold_s"]) == ("modbus", -150.1, 900)
    service.wait_delivered(-150.1)
    wait_for(lambda: read_map(scada)["state"] == 3)
    seen = read_map(scada)
    assert 800 < seen.pop("hold") <= 900
    powers = {"command": -150.1, "delivered": -150.1, "dispatched": -150.1, "shortfall": 0}
    others = {"min": -300, "max": 400, "nodes": 3, "expected": 3, "state": 3}
    assert seen == pytest.approx(powers | others | {"health": 0, "alarms": 0}, abs=0.5)

    scada.write_registers(0, words(450))
    wait_for(lambda: scada.read_input_registers(21, count=2).registers == [2, 1 << 4])

    assert scada.write_register(3, 1).registers == [1]
    seen = read_map(scada)
    assert math.isnan(seen["command"])
    assert seen["state"] == 1


@pytest.mark.parametrize(
    ("address", "values", "code"),
    [
        (0, words(100)[:1], 2),
        (1, words(100), 2),
        (2, [60], 2),
        (4, words(100), 2),
        (0, [*words(100), 0, 1], 2),
        (99, [1], 2),
        (3, [2], 3),
        (0, words(math.nan), 3),
        (0, words(math.inf), 3),
        (0, words(1e20), 3),
        (0, words(500)[::-1], 3),
        (0, words(20.1)[::-1], 3),
        (0, words(4001), 3),
        (100, words(5) + words(-1e6), 3),
        (100, words(5), 2),
        (47, words(5), 2),
    ],
)
def test_scada_cannot_write_half_a_command_or_a_wild_one(service, scada, address, values, code):
    before = service.fleet()["sequence"]
    assert scada.write_registers(address, values).exception_code == code
    assert service.fleet()["sequence"] == before


def connect(service):
    host, port = service.modbus.split(":")
    return socket.create_connection((host, int(port)), timeout=PATIENCE_S)


def test_the_modbus_port_hangs_up_on_a_web_page(service):
    with connect(service) as sock:
        sock.sendall(b"POST / HTTP/1.1\r\nContent-Length: 17\r\n\r\n")
        assert sock.recv(1) == b""


def test_a_write_may_come_in_pieces(service):
    frame = struct.pack(">3H2B2HBf", 1, 0, 11, 1, 16, 0, 2, 4, 42.0)
    with connect(service) as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for index in range(len(frame)):
            sock.sendall(frame[index : index + 1])
            service.fleet()
        assert sock.recv(12)[7] == 16
    assert service.fleet()["command_kw"] == 42


def test_abandoned_modbus_connections_make_room(service):
    socks = [connect(service) for _ in range(MAX_CONNECTIONS + 1)]
    try:
        assert socks[0].recv(1) == b""
        socks[-1].sendall(struct.pack(">3H2B2H", 1, 0, 6, 1, 3, 16, 2))
        assert socks[-1].recv(13)[-4:] == struct.pack(">I", 3)
    finally:
        for sock in socks:
            sock.close()


def write_frame(power_kw):
    return struct.pack(">3H2B2HBf", 1, 0, 11, 1, 16, 0, 2, 4, power_kw)


def exception(sock):
    with sock.makefile("rb", buffering=0) as stream:
        answer = stream.read(9)
    assert answer[7] == 0x90
    return answer[8]


def test_a_write_that_waited_out_a_stall_is_not_issued_late(service):
    service.send(4)
    with connect(service) as waiting:
        with stopped(service.process):
            waiting.sendall(write_frame(77))
            time.sleep(MASTER_PATIENCE_S + 0.1)
        # One that comes just after the stall has not waited.
        with connect(service) as fresh:
            fresh.sendall(write_frame(5))
            assert fresh.recv(12)[7] == 16
        assert exception(waiting) == 6
    with stopped(service.process), connect(service) as gone:
        gone.sendall(write_frame(88))
    assert service.send(1, delta=True)["command_kw"] == 6
    assert [entry["command_kw"] for entry in service.get("commands")[:3]] == [6, 5, 4]


def test_a_fleet_that_hangs_and_then_dies(new_fleet, new_service, tmp_path):
    fleet = new_fleet(lease_s=60).start()
    service = new_service(fleet.config(tmp_path, modbus_listen=free_address())).start()
    wait_for(lambda: service.fleet()["max_kw"])
    with connect(service) as sock, stopped(*fleet.processes.values()):
        for issued in range(1, MAX_PENDING_WRITES + 1):
            sock.sendall(write_frame(issued))
            wait_for(lambda issued=issued: service.fleet()["command_kw"] == issued)
        sock.sendall(write_frame(99))
        answer = service.http.post("api/v1/command", json={"power_kw": 40})
        assert (answer.status_code, answer.json()["accepted"]) == (202, False)
        codes = [exception(sock) for _ in range(MAX_PENDING_WRITES + 1)]
        assert codes == [6] + [11] * MAX_PENDING_WRITES
    # The service has kept trying.
    service.wait_delivered(40)

    fleet.kill()
    wait_for(lambda: "no_contact" in service.alarms())
    with connect(service) as sock:
        sock.sendall(write_frame(7))
        assert exception(sock) == 10


def reload(service, **changes):
    """Returns a function that puts the settings back."""

    def load(text):
        def reloads():
            return sum(event["event"] == "settings reloaded" for event in service.events())

        before = reloads()
        service.config.write_text(text)
        service.process.send_signal(signal.SIGHUP)
        wait_for(lambda: reloads() > before)

    old = service.config.read_text()
    lines = "".join(f"{key} = {value!r}\n" for key, value in changes.items())
    load(old.replace("[service]\n", f"[service]\n{lines}"))
    return lambda: load(old)


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")
def test_mbpoll_in_either_word_order(fleet, new_service, tmp_path):
    service = new_service(fleet.config(tmp_path, modbus_listen=free_address())).start()
    host, port = service.modbus.split(":")
    wait_for(lambda: service.fleet()["max_kw"])

    def mbpoll(*words):
        options = ["-m", "tcp", "-p", port, "-0", "-1", "-o", "10", "-t", "4:float", "-r", "0"]
        return subprocess.run(["mbpoll", *options, *words], capture_output=True, text=True)

    assert "Illegal data value" in mbpoll(host, "20.1").stderr
    assert mbpoll("-B", host, "20.1").returncode == 0
    assert service.fleet()["command_kw"] == 20.1
    reload(service, modbus_word_order="low-first", scada_limit_kw=50)
    assert mbpoll(host, "30.1").returncode == 0
    assert "Illegal data value" in mbpoll(host, "51").stderr
    assert mbpoll(host).stdout.split()[-1] == "30.1"
    assert service.get("commands")[0]["origin"].startswith("127.")


def test_only_listed_addresses_may_connect(service):
    read = struct.pack(">3H2B2H", 1, 0, 6, 1, 3, 16, 2)
    with connect(service) as earlier:
        earlier.sendall(read)
        assert earlier.recv(13)
        undo = reload(service, modbus_allow=["192.0.2.0/24"])
        with connect(service) as later:
            assert (earlier.recv(1), later.recv(1)) == (b"", b"")
    undo()


def test_silent_connections_do_not_push_the_master_out(service, scada):
    read_map(scada)
    own = scada.socket.getsockname()
    socks = [connect(service) for _ in range(MAX_CONNECTIONS + 1)]
    try:
        assert socks[0].recv(1) == b""
        assert read_map(scada)["expected"] == 3
        assert scada.socket.getsockname() == own
    finally:
        for sock in socks:
            sock.close()
