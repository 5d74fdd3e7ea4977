"""An order that was ended, replaced or abandoned never takes effect later."""

import asyncio
import json
import signal
import subprocess
import time
from dataclasses import replace
from time import monotonic

import pytest

from aggregator import Client
from aggregator.config import fleet_id
from aggregator.orders import OvertakenError, Send
from aggregator.reach import connection
from aggregator.reach.access import Access
from aggregator.reach.connection import Connection
from aggregator.reach.memory import AWAY_S, Memory
from dcn.protocol.messages import Command
from dcn.settings.aggregator import load_aggregator
from tests.aggregator.support import PATIENCE_S, aggregator, end, stopped, wait_for

OLDER = Command(5, 0, "x", 25.0, {"a": 25.0}, 9000.0, 1, age_s=500.0)
MINE = Command(7, 0, "x", 10.0, {"a": 10.0}, 600.0, 1)
RELEASE = replace(MINE, power_kw=None, hold_s=0.0)
ENDED = replace(OLDER, revision=1, hold_s=0.0)


@pytest.mark.parametrize(
    ("memory", "passed_s", "known", "correction"),
    [
        # The fleet has it, or a later one, even one from a clock that was behind.
        (Memory(MINE, 0), 10, replace(MINE, age_s=10), None),
        (Memory(MINE, 0), 10, replace(OLDER, sequence=9), None),
        (Memory(RELEASE, 0), 100, replace(OLDER, age_s=50), None),
        # The fleet missed it a moment ago.
        (Memory(MINE, 0), 10, OLDER, replace(MINE, hold_s=590, age_s=10)),
        # Long ago, or nobody knows when: neither it nor the one that it replaced may run.
        (Memory(MINE, 0), AWAY_S + 1, OLDER, ENDED),
        (Memory(MINE, 0, timed=False), 10, OLDER, ENDED),
        (Memory(MINE, 0), AWAY_S + 1, ENDED, None),
        (Memory(RELEASE, 0, timed=False), 100, OLDER, replace(RELEASE, age_s=100)),
    ],
)
def test_what_a_memory_may_tell_the_fleet(memory, passed_s, known, correction):
    assert memory.correction(known, passed_s) == correction


def restart(fleet):
    fleet.kill()
    fleet.start()


def test_no_restart_brings_an_order_back(new_fleet, new_service, tmp_path):
    fleet = new_fleet().start()
    service = new_service(fleet.config(tmp_path)).start()
    # Another machine, which shares no file with the service.
    laptop = Client(fleet.config(tmp_path / "laptop"))

    service.send(25, hold_s=86_400, request_id="bid")
    service.kill()
    laptop.release()
    restart(fleet)
    service.start()
    assert service.alarms() == ["not_restored"]
    assert service.send(25, hold_s=86_400, request_id="bid")["repeated"]
    assert laptop.status().command_kw is None

    # A fleet that restarts under the service's eyes does get its command back,
    service.send(30)
    assert service.alarms() == []
    restart(fleet)
    wait_for(lambda: laptop.status().command_kw == 30)

    # but not one that was released while it was down.
    fleet.kill()
    wait_for(lambda: service.alarms() == ["no_contact"])
    assert service.http.post("api/v1/release", json={}).status_code == 202
    fleet.start()
    wait_for(lambda: service.fleet()["settled"])
    assert laptop.status().command_kw is None


def test_a_service_that_hung_does_not_speak_for_its_old_command(new_fleet, new_service, tmp_path):
    fleet = new_fleet(lease_s=4).start()
    service = new_service(fleet.config(tmp_path)).start()
    laptop = Client(service.config, direct=True)
    service.send(25)
    with stopped(service.process):
        # The node has given the service up by then, and does not tell it of the release.
        time.sleep(2.2)
        laptop.release()
        restart(fleet)
    wait_for(lambda: service.alarms() == ["not_restored"])
    assert laptop.status().command_kw is None


async def test_nor_does_an_aggregator_that_was_long_out_of_contact(
    new_fleet, tmp_path, monkeypatch
):
    monkeypatch.setattr(connection, "AWAY_S", 0.0)
    fleet = new_fleet().start()
    async with Connection(load_aggregator(fleet.config(tmp_path))) as link:
        await link.reach(PATIENCE_S)
        link.issue(Send(power_kw=25))
        monkeypatch.setattr(connection, "AWAY_S", 0.1)
        await asyncio.to_thread(fleet.kill)
        assert await link.until(lambda: link.memory is not None, PATIENCE_S)
        await asyncio.to_thread(fleet.start)
        assert await link.until(lambda: link.status().max_kw is not None, PATIENCE_S)
        assert link.status().command_kw is None


async def test_a_command_that_was_held_up_yields_to_a_later_one(fleet, tmp_path):
    config = fleet.config(tmp_path)
    given_at = monotonic() - 12
    Client(config).release()
    async with Access(load_aggregator(config), print) as access:
        with pytest.raises(OvertakenError):
            await access.submit(Send(power_kw=25), given_at)
    assert Client(config).status().command_kw is None


def test_an_order_can_ask_that_nobody_came_between(fleet, new_service, tmp_path):
    service = new_service(fleet.config(tmp_path)).start()
    first = service.send(1)["sequence"]
    service.send(2, if_sequence=float(first))
    refused = service.http.post("api/v1/command", json={"power_kw": 3, "if_sequence": first})
    assert refused.status_code == 409
    assert service.fleet()["command_kw"] == 2


async def test_an_interrupted_send_hangs_up_at_once(fleet, tmp_path):
    """The service drops an order whose sender has hung up, so the sender must not linger."""
    config = fleet.config(tmp_path)
    settings = load_aggregator(config)
    ordered, hung_up = asyncio.Event(), asyncio.Event()

    async def stalled_service(reader, writer):
        if b"/health" in await reader.readuntil(b"\r\n\r\n"):
            health = {"service": "dcn-aggregator", "fleet_id": fleet_id(settings), "healthy": True}
            writer.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps(health).encode())
        else:
            ordered.set()
            await reader.read()
            hung_up.set()
        writer.close()

    before = Client(config).status().sequence
    async with await asyncio.start_server(stalled_service, *settings.service.listen.split(":")):
        sender = subprocess.Popen(aggregator("send", "99kW", "--config", config))
        try:
            await asyncio.wait_for(ordered.wait(), PATIENCE_S)
            sender.send_signal(signal.SIGINT)
            # Left alone, it would wait 12 s for the answer.
            await asyncio.wait_for(hung_up.wait(), 8)
            assert sender.wait(PATIENCE_S) == 130
        finally:
            end(sender)
    assert Client(config).status().sequence == before
