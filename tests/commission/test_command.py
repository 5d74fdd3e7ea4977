"""`dcn commission` as a process: what it asks, what it prints, and how it ends."""

import asyncio
import json
import signal
import socket
import subprocess
import sys
import time

import pytest

from dcn.cli import main
from dcn.commission.session import Session
from dcn.commission.trial import Trial
from dcn.plant.modbus import ModbusServer
from dcn.settings.node import load_node
from tests.commission.mocks import SERIAL_NUMBER, SETPOINT, SWITCH, UNTIMED, Mock

RUN = "import sys; from dcn.cli import main; sys.exit(main())"


class Site:
    def __init__(self, folder, mock, port):
        self.mock, self.port, self.path = mock, port, folder / "node.toml"
        with socket.create_server(("127.0.0.1", 0)) as spare:
            self.listen = spare.getsockname()
        (folder / "map.toml").write_text(UNTIMED)
        self.path.write_text(
            f'id = "n"\nlisten = "127.0.0.1:{self.listen[1]}"\n[protocol]\nlease_s = 1\n'
            f'[[devices]]\nid = "{SERIAL_NUMBER.lower()}"\nkind = "battery"\nrated_kw = 5\n'
            f'address = "127.0.0.1:{port}"\nregister_map = "map.toml"\n'
            "poll_s = 0.05\ntimeout_s = 5\n"
        )

    async def start(self, *options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        words = ["-c", RUN, "commission", str(self.path), *options]
        return await asyncio.create_subprocess_exec(sys.executable, *words, **pipes)

    async def running(self):
        give_up_at = time.monotonic() + 60
        while not self.mock.watts():
            assert time.monotonic() < give_up_at
            await asyncio.sleep(0.01)

    def is_back(self):
        return (self.mock.holding[SWITCH], self.mock.holding[SETPOINT]) == (0, 0)


@pytest.fixture
async def site(tmp_path):
    mock = Mock()
    server = ModbusServer({1: mock})
    await server.start()
    yield Site(tmp_path, mock, server.port)
    await server.close()


@pytest.mark.parametrize("answer", [b"", b"no\n"])
async def test_without_a_yes_it_writes_nothing(site, answer):
    process = await site.start()
    _, asked = await process.communicate(answer)
    assert b"0.5 kW each way" in asked and b"[y/N]" in asked
    assert (process.returncode, site.mock.log) == (1, [])


async def test_the_report_names_no_address_and_no_serial_number(site):
    site.mock.charges = False
    process = await site.start("--json")
    report = (await process.communicate(b"y\n"))[0].decode()
    device = json.loads(report)["devices"][0]
    assert (process.returncode, device["product"], site.is_back()) == (1, "Acme", True)
    assert "refused function 16 at register 10" in report
    for secret in ("127.0.0.1", str(site.port), SERIAL_NUMBER, str(site.path.parent)):
        assert secret.lower() not in report.lower()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
async def test_a_signal_hands_the_device_back(site, number):
    process = await site.start("--yes", "--hold", "60")
    await site.running()
    if number == signal.SIGHUP:
        process._transport.get_pipe_transport(2).close()  # Its terminal has gone.
    process.send_signal(number)
    process.send_signal(number)
    await process.wait()
    assert site.is_back() and process.returncode in (128 + number, -number, 120)


async def test_a_run_that_was_killed_is_undone_by_the_next(site):
    process = await site.start("--yes", "--hold", "60")
    await site.running()
    process.kill()
    await process.wait()
    assert not site.is_back()
    count = len(site.mock.log)
    process = await site.start("--yes")
    while len(site.mock.log) < count + 2:
        assert process.returncode is None
        await asyncio.sleep(0.01)
    process.terminate()
    await process.wait()
    assert site.mock.log[count : count + 2] == [(SETPOINT, 0), (SWITCH, 0)]


async def test_an_error_of_its_own_hands_the_device_back(site, monkeypatch):
    async def fail(self):
        raise ZeroDivisionError

    monkeypatch.setattr(Trial, "_rest", fail)
    with pytest.raises(ZeroDivisionError):
        await Session(load_node(site.path), print, patience_s=10).test(None)
    assert site.mock.peak_w == 500 and site.is_back()


async def test_a_device_that_cannot_be_handed_back_is_named(site):
    said, settings = [], load_node(site.path)
    settings.devices[0] = settings.devices[0].model_copy(update={"settle_s": 0})
    test = asyncio.create_task(Session(settings, said.append, patience_s=1.5).test(None))
    await site.running()
    site.mock.wire.rejects_function = 16
    outcome = await test
    assert outcome.unrestored == [SERIAL_NUMBER.lower()]
    assert not outcome.results[0].findings.passed and "COULD NOT BE HANDED BACK" in said[-1]


async def test_it_refuses_to_run_beside_a_live_node_or_with_bad_options(site, capsys):
    with socket.create_server(site.listen):
        assert main(["commission", str(site.path), "--yes"]) == 2
    assert "with the node stopped" in capsys.readouterr().err
    for options in (["--power", "nan"], ["--hold", "-1"], ["--device", "other"]):
        assert main(["commission", str(site.path), "--yes", *options]) == 2
    assert site.mock.log == []
