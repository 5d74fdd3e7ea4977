"""The service as a process: its start, signals, sudden death and a full disk."""

import random
import resource
import signal
import socket
import sqlite3
import tempfile
import threading
from contextlib import closing

import httpx
import pytest

from aggregator.journal.database import Journal
from tests.aggregator.support import PATIENCE_S, TOKEN, free_address, wait_for, with_token


def stored(service):
    with Journal(service.journal) as journal:
        return journal.latest(100_000)[::-1]


def notify_socket():
    return socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)


def test_readiness_watchdog_reload_and_a_clean_stop(new_fleet, new_service, tmp_path):
    fleet = new_fleet().start()
    # The path of a Unix socket is short.
    with tempfile.TemporaryDirectory() as short, notify_socket() as systemd:
        systemd.bind(f"{short}/notify")
        systemd.settimeout(PATIENCE_S)

        def hear(state):
            wait_for(lambda: systemd.recv(4096).startswith(state))

        env = {"NOTIFY_SOCKET": f"{short}/notify", "WATCHDOG_USEC": "1500000"}
        config = fleet.config(tmp_path, token_file=with_token(tmp_path))
        service = new_service(config, token=TOKEN, env=env).start()
        assert service.modbus is None
        hear(b"READY=1")
        hear(b"WATCHDOG=1")
        service.send(66)

        good = config.read_text()
        config.write_text("nonsense = 1\n" + good)
        service.process.send_signal(signal.SIGHUP)
        hear(b"READY=1")
        assert service.fleet()["expected_nodes"] == 1

        config.write_text(good.replace("nodes = 1", "nodes = 2"))
        (tmp_path / "token").write_text("the-token-after-the-change")
        service.process.send_signal(signal.SIGHUP)
        hear(b"READY=1")
        assert service.http.get("api/v1/status").status_code == 401
        service.http.headers["Authorization"] = "Bearer the-token-after-the-change"
        assert service.send(1, delta=True)["command_kw"] == 67
        assert service.fleet()["expected_nodes"] == 2

        service.process.terminate()
        hear(b"STOPPING=1")
    assert service.process.wait(PATIENCE_S) == 0
    errors = [event for event in service.events() if event["level"] == "error"]
    assert [event["event"] for event in errors] == ["reload failed; the old settings stay"]
    assert [entry.command_kw for entry in stored(service) if entry.source == "http"] == [66, 67]


def test_with_no_fleet_it_serves_and_says_so(cli, new_fleet, new_service, tmp_path):
    config = new_fleet().config(tmp_path)
    assert "no service listens" in cli("health", "--config", config).err
    service = new_service(config).start(healthy=False)
    assert service.http.get("health").status_code == 503
    assert service.alarms() == ["no_contact"]
    assert "hears no command node" in cli("health", "--config", config).err
    outcome = cli("send", "5kW", "--config", config)
    assert outcome.code == 1
    assert "no command node is reachable" in outcome.err
    assert service.get("commands") == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"listen": "0.0.0.0:0"}, "not on loopback, so the service needs a token"),
        (
            {"allowed_hosts": ["fleet.example"]},
            "allowed_hosts is set, so the service needs a token",
        ),
        ({"allowed_hosts": ["*"]}, "allowed_hosts: '*'"),
        ({"token_file": "missing"}, "cannot read the service's token"),
        ({"token_file": "short"}, "16 to 512"),
        ({"journal": "other.sqlite"}, "not a dcn journal"),
        ({"token_file": "token", "tokens": [{"name": "a", "file": "token"}]}, "the same token"),
        ({"tls_certificate": "short", "tls_key": "short"}, "not a certificate and its key"),
    ],
)
def test_unsafe_settings_stop_the_start(cli, new_fleet, tmp_path, options, cause):
    (tmp_path / "short").write_text("1234\n")
    with_token(tmp_path)
    with closing(sqlite3.connect(tmp_path / "other.sqlite")) as db:
        db.execute("CREATE TABLE other (thing)")
    outcome = cli("serve", "--config", new_fleet().config(tmp_path, **options))
    assert outcome.code == 2
    assert cause in outcome.err
    assert (tmp_path / "short").read_text() == "1234\n"


@pytest.mark.parametrize("key", ["listen", "modbus_listen", "dnp3_listen"])
def test_a_port_in_use(cli, new_fleet, tmp_path, key):
    address = free_address()
    host, port = address.split(":")
    with socket.create_server((host, int(port))):
        outcome = cli("serve", "--config", new_fleet().config(tmp_path, **{key: address}))
    assert outcome.code == 2
    assert f'{key} = "{address}": the port is in use' in outcome.err
    assert not (tmp_path / "journal.sqlite").exists()


def test_sigkill_loses_no_acknowledged_command_and_doubles_none(new_fleet, new_service, tmp_path):
    fleet = new_fleet().start()
    service = new_service(fleet.config(tmp_path)).start()
    service.send(0)
    chance, acknowledged = random.Random(1), []

    def add_one():
        receipt = service.send(1, delta=True, request_id=f"step-{len(acknowledged)}")
        assert receipt["command_kw"] == len(acknowledged) + 1
        acknowledged.append(receipt)

    for _ in range(4):
        killer = threading.Timer(chance.uniform(0.02, 0.15), service.process.kill)
        killer.start()
        with pytest.raises(httpx.TransportError):
            for _ in range(100_000):
                add_one()
        killer.join()
        service.kill()
        journalled = {entry.sequence for entry in stored(service)}
        assert {each["sequence"] for each in acknowledged if each["journalled"]} <= journalled
        service.start()
        add_one()

    assert all(receipt["journalled"] for receipt in acknowledged)
    for index in range(len(acknowledged)):
        assert service.send(1, delta=True, request_id=f"step-{index}")["repeated"]
    assert service.fleet()["command_kw"] == len(acknowledged)
    assert [entry.command_kw for entry in stored(service)] == list(range(len(acknowledged) + 1))
    with closing(sqlite3.connect(service.journal)) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_does_not_stop_dispatch(new_fleet, new_service, tmp_path):
    service = new_service(new_fleet().start().config(tmp_path))

    def room(size):
        # No file of the process can be written past this size.
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def full_from_the_start():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))

    service.start(preexec_fn=full_from_the_start)
    for power_kw in (100, 200):
        assert not service.send(power_kw)["journalled"]
        for _ in range(2):
            receipt = service.send(5, delta=True, request_id=f"after-{power_kw}")
            assert (receipt["accepted"], receipt["journalled"]) == (True, False)
        service.wait_delivered(power_kw + 5)
        assert service.alarms() == ["journal"]
        assert service.http.get("health").status_code == 200
        assert service.get("commands")[0]["command_kw"] == power_kw + 5

        room(resource.RLIM_INFINITY)
        assert service.send(power_kw + 9)["journalled"]
        assert service.alarms() == []
        room(0)
    assert [entry.command_kw for entry in stored(service)] == [100, 105, 109, 200, 205, 209]
