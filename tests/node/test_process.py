"""`dcn run` and `dcn status` as an operator and systemd use them."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import sys
import tempfile

import pytest
from prometheus_client.parser import text_string_to_metric_families

from dcn.cli import main
from dcn.node.notify import Notifier
from dcn.settings.fields import split_address
from dcn.settings.write import to_toml
from tests.node.support import Operator, address_of, reserve, until

DCN = (sys.executable, "-m", "dcn")


class Process:
    """`dcn run`, with a notify socket in place of systemd."""

    def __init__(self, path, notify):
        self.path, self._notify, self._notices = path, notify, []

    def notices(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self._notices += self._notify.recv(4096).decode().splitlines()
        return self._notices

    def logs(self):
        lines = self.path.with_suffix(".log").read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines]

    async def reload(self, text):
        self.path.write_text(text)
        done = self.notices().count("READY=1")
        self.process.send_signal(signal.SIGHUP)
        await until(lambda: self.notices().count("READY=1") > done)


@contextlib.asynccontextmanager
async def running(tmp_path, settings, *options, python=DCN):
    path = tmp_path / "node.toml"
    path.write_text(to_toml(settings))
    with (
        # A socket's path must be short, and pytest's are not.
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify,
        path.with_suffix(".log").open("w") as log,
    ):
        notify.bind(f"{folder}/notify")
        notify.setblocking(False)
        env = {"NOTIFY_SOCKET": f"{folder}/notify", "WATCHDOG_USEC": "150000", "WATCHDOG_PID": ""}
        env["STATE_DIRECTORY"] = ""
        node = Process(path, notify)
        asyncio.get_running_loop().add_reader(notify, node.notices)
        node.process = await asyncio.create_subprocess_exec(
            *python, "run", path, *options, stderr=log, env=os.environ | env
        )
        try:
            await until(lambda: "READY=1" in node.notices() or node.process.returncode, 90)
            assert node.process.returncode is None, path.with_suffix(".log").read_text()
            yield node
        finally:
            if node.process.returncode is None:
                node.process.kill()
            await node.process.wait()
            asyncio.get_running_loop().remove_reader(notify)


async def get(address, request):
    reader, writer = await asyncio.open_connection(*split_address(address))
    writer.write(request.encode() + b"\r\n\r\n")
    head, _, body = (await reader.read()).decode().partition("\r\n\r\n")
    writer.close()
    return int(head.split()[1]), body


async def scrape(address):
    _, text = await get(address, "GET /metrics HTTP/1.1")
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


async def status(capsys, *words):
    capsys.readouterr()
    code = await asyncio.to_thread(main, ["status", *map(str, words)])
    return code, *capsys.readouterr()


async def test_a_node_from_start_to_sigterm(bench, tmp_path, capsys):
    health = bench.address("health")
    devices = [await bench.battery('bat"tery', 10)]
    settings = bench.settings(
        "m", "z", command_node=True, health=health, devices=devices, protocol={}
    )
    plant = bench.plants['bat"tery']
    async with (
        running(tmp_path, settings) as node,
        Operator({"m": settings.listen}, 1, settings.protocol) as operator,
    ):
        await operator.send(4)
        await until(lambda: operator.status().delivered_kw == pytest.approx(4, abs=0.01))

        code, out, _ = await status(capsys, node.path, "--json")
        document = json.loads(out)
        assert (code, document["mode"], document["health"]) == (0, "serve", "degraded")
        assert document["links"][0] | {"address": ""} == {
            "peer": "z", "address": "", "direction": "both", "up": False,
            "error": "connection refused",
        }  # fmt: skip
        code, out, _ = await status(capsys, node.path)
        for words in ("4 kW for the fleet", "connection refused", 'bat"tery', "Last error"):
            assert words in out

        samples = await scrape(health)
        assert samples["dcn_device_setpoint_watts", 'bat"tery'] == pytest.approx(4000)
        assert samples["dcn_link_up", "z"] == 0
        assert samples["dcn_device_info", 'bat"tery', "battery", "false"] == 1
        assert samples["dcn_node_mode", "serve"] == 1
        assert samples["dcn_node_messages_received_total",] > 0

        node.process.terminate()
        assert await node.process.wait() == 0
        assert "STOPPING=1" in node.notices()
        assert plant.setpoint_kw == 0
        assert node.logs()[-1]["event"] == "stopped"
        assert not [line for line in node.logs() if line["level"] == "error"]
    code, out, err = await status(capsys, node.path)
    assert (code, out) == (1, "")
    assert "does not answer" in err


async def test_status_and_metrics_show_a_meter_reactive_power_and_energy(bench, tmp_path, capsys):
    devices = [
        {"id": "battery", "kind": "battery", "rated_kw": 10, "rated_kva": 10, "poll_s": 0.1},
        {"id": "grid", "kind": "meter", "poll_s": 0.1},
    ]
    health = bench.address("health")
    settings = bench.settings(
        "m", command_node=True, devices=devices, health=health, load_kw=7, protocol={}
    )
    wanted = {
        ("dcn_device_output_watts", "battery"): 4000,
        ("dcn_device_setpoint_vars", "battery"): 3000,
        ("dcn_device_output_vars", "battery"): 3000,
        ("dcn_node_output_vars",): 3000,
        ("dcn_meter_export_watts", "grid"): -3000,
    }
    async with (
        running(tmp_path, settings) as node,
        Operator({"m": settings.listen}, 1, settings.protocol) as operator,
        asyncio.timeout(60),
    ):
        await operator.send(4, reactive_kvar=3)
        samples = {}
        while {key: samples.get(key, 0) for key in wanted} != pytest.approx(wanted, abs=5):
            await asyncio.sleep(0.2)
            samples = await scrape(health)
        _, out, _ = await status(capsys, node.path)
    assert ("dcn_device_output_watts", "grid") not in samples
    assert samples["dcn_device_energy_kwh", "true", "battery", "given"] > 0
    assert samples["dcn_device_energy_kwh", "true", "battery", "taken"] == 0
    for words in ("grid: the site imports 3 kW", "4 kW, 3 kvar", "simulated", "UNDER COMMAND"):
        assert words in out


async def test_a_dead_device_and_a_state_folder_in_the_way_are_shown(bench, tmp_path, capsys):
    dead = {"id": "dead", "kind": "pv", "rated_kw": 5, "address": bench.address("dead")}
    (tmp_path / "node.state").write_text("in the way")
    health = bench.address("health")
    devices = [dead, await bench.battery("battery")]
    settings = bench.settings("m", command_node=True, devices=devices, health=health)
    async with running(tmp_path, settings) as node, asyncio.timeout(60):
        samples, faults = {}, [("dcn_node_state_unsaved",), ("dcn_device_fault", "dead")]
        while not all(map(samples.get, faults)):
            await asyncio.sleep(0.2)
            samples = await scrape(health)
        _, out, _ = await status(capsys, node.path)
        node.process.terminate()
        assert await node.process.wait() == 0
    assert samples["dcn_device_fault", "battery"] == 0
    for words in ("degraded", "! device dead: ", "! nothing can be saved in"):
        assert words in out


def test_a_site_has_one_meter(tmp_path, capsys):
    meters = 'devices = [{id = "a", kind = "meter"}, {id = "b", kind = "meter"}]'
    (path := tmp_path / "node.toml").write_text(f'id = "m"\n{meters}\n')
    assert main(["run", str(path)]) == 2
    assert "node.toml:2: " in (complaint := capsys.readouterr().err)
    assert "'a' and 'b' are both meters" in complaint


async def test_energy_outlasts_a_restart_and_a_damaged_file_stops_nothing(bench, tmp_path, capsys):
    devices = [{"id": "pv", "kind": "pv", "rated_kw": 3600, "poll_s": 0.1}]
    settings = bench.settings("m", devices=devices, health=bench.address("health"))
    file = tmp_path / "node.state/energy-m.json"

    async def look():
        return json.loads((await status(capsys, tmp_path / "node.toml", "--json"))[1])

    file.parent.mkdir()
    file.write_bytes(bytes(100))
    async with running(tmp_path, settings) as node:
        while not (document := await look())["devices"][0]["energy"]["given_kwh"]:
            await asyncio.sleep(0.2)
        assert "going on from nothing" in document["last_error"]["message"]
        assert document["devices"][0]["simulated"]
        node.process.terminate()
        assert await node.process.wait() == 0
    counts = json.loads(file.read_text())
    saved_kwh = counts["simulated"]["pv"]["given_kwh"]
    assert saved_kwh >= document["devices"][0]["energy"]["given_kwh"]

    # Far more than the second run could count by itself.
    counts["simulated"]["pv"]["given_kwh"] += 1e6
    file.write_text(json.dumps(counts))
    async with running(tmp_path, settings):
        assert (await look())["devices"][0]["energy"]["given_kwh"] >= saved_kwh + 1e6


async def test_sighup_reloads_and_a_bad_file_changes_nothing(bench, tmp_path):
    health = bench.address("health")
    a = await bench.node("a", "m", command_node=True)
    async with running(tmp_path, bench.settings("m", health=health)) as node:
        code, body = await get(health, "GET /health HTTP/1.1")
        assert (code, json.loads(body)["problems"]) == (503, ["no command node is in reach"])

        await node.reload(to_toml(bench.settings("m", "a", health=health)))
        link = await until(lambda: a.links.open.get("m"))
        async with asyncio.timeout(30):
            while (await get(health, "GET /health HTTP/1.1"))[0] != 200:
                await asyncio.sleep(0.1)

        await node.reload('id = "m"\nneighbors = []\n')
        document = json.loads((await get(health, "GET /status HTTP/1.1"))[1])
        assert "node.toml:2: unknown key" in document["last_error"]["message"]
        assert [each["up"] for each in document["links"]] == [True]
        assert a.links.open["m"] is link
        assert "RELOADING=1" in node.notices()

        for request, code in [
            ("GET /status HTTP/1.1\r\nOrigin: http://localhost", 403),
            ("GET /status HTTP/1.1\r\nHost: rebound.example", 403),
            ("POST /status HTTP/1.1", 405),
            ("GET /other HTTP/1.1", 404),
            ("nonsense", 400),
        ]:
            assert (await get(health, request))[0] == code
        assert await get(health, "HEAD /health HTTP/1.1") == (200, "")


_SABOTAGE = """
import signal, sys, time
from dcn.cli import main
from dcn.protocol.node import Node

def sabotage(*_):
    Node.poll = lambda self, now: print("poll", file=sys.stderr, flush=True) or {}

signal.signal(signal.SIGUSR1, sabotage)
sys.exit(main())
"""


async def test_the_watchdog_is_fed_only_while_the_loop_turns(bench, tmp_path):
    python = (sys.executable, "-c", _SABOTAGE.format("time.sleep(600)"))
    settings = bench.settings("m", protocol={"lease_s": 1})
    async with running(tmp_path, settings, python=python) as node:
        await until(lambda: node.notices().count("WATCHDOG=1") >= 3)
        node.process.send_signal(signal.SIGUSR1)
        await until(lambda: "poll\n" in node.path.with_suffix(".log").read_text())
        fed = node.notices().count("WATCHDOG=1")
        await asyncio.sleep(0.3)
        assert node.notices().count("WATCHDOG=1") == fed


async def test_a_protocol_fault_ends_the_process_so_that_it_is_restarted(bench, tmp_path):
    python = (sys.executable, "-c", _SABOTAGE.format("1 / 0"))
    async with running(
        tmp_path, bench.settings("m", protocol={"lease_s": 1}), python=python
    ) as node:
        node.process.send_signal(signal.SIGUSR1)
        assert await node.process.wait() == 1
        assert "stopped by an internal error" in node.path.with_suffix(".log").read_text()


async def test_another_process_s_watchdog_is_left_alone():
    environ = {"NOTIFY_SOCKET": "@unused", "WATCHDOG_USEC": "2000000"}
    assert Notifier(environ).watchdog_s == 2
    assert Notifier(environ | {"WATCHDOG_PID": str(os.getpid() + 1)}).watchdog_s == 0
    assert Notifier({}).watchdog_s == 0


async def test_a_dry_run_takes_part_in_nothing(bench, tmp_path):
    devices = [await bench.battery("battery")]
    settings = bench.settings("m", "z", devices=devices)
    writes, plant = [], bench.plants["battery"]
    plant.write = lambda *args: writes.append(args)
    # The real node's port is taken, and its neighbour is listening.
    bench.sockets["m"].listen()
    (neighbour := bench.sockets["z"]).listen()
    neighbour.setblocking(False)
    async with running(tmp_path, settings, "--dry-run") as node:

        def would_write():
            return [line["power_kw"] for line in node.logs() if line["event"] == "would write"]

        await until(lambda: "release" in would_write())
        assert would_write() == [-10, 10, 0, "release"]
        node.process.send_signal(signal.SIGINT)
        assert await node.process.wait() == 0
    assert not writes
    with pytest.raises(BlockingIOError):
        neighbour.accept()


async def test_a_node_simulates_devices_with_no_address_and_needs_no_uvloop(bench, tmp_path):
    blocked = ["uvloop", "numpy", "networkx", "cryptography", "fastapi", "plotly"]
    script = f"import sys; sys.modules.update(dict.fromkeys({blocked})); import dcn.__main__"
    devices = [{"id": "pv", "kind": "pv", "rated_kw": 8, "poll_s": 0.1}]
    health = bench.address("health")
    settings = bench.settings("m", command_node=True, devices=devices, health=health, protocol={})
    async with (
        running(tmp_path, settings, python=(sys.executable, "-c", script)),
        Operator({"m": settings.listen}, 1, settings.protocol) as operator,
    ):
        await operator.send(3)
        assert await until(lambda: operator.status().delivered_kw == pytest.approx(3, abs=0.01))


@pytest.mark.parametrize("setting", ["listen", "health"])
def test_a_port_in_use_is_one_line(tmp_path, capsys, setting):
    with reserve() as taken:
        taken.listen()
        addresses = {"listen": "127.0.0.1:0", setting: address_of(taken)}
        path = tmp_path / "node.toml"
        path.write_text('id = "m"\n' + "".join(f'{k} = "{v}"\n' for k, v in addresses.items()))
        assert main(["run", str(path)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith(f'dcn: {path}: {setting} = "{addresses[setting]}": the port is in use')


def test_status_without_a_health_port_says_what_to_add(tmp_path, capsys):
    (path := tmp_path / "node.toml").write_text('id = "m"\n')
    assert main(["status", str(path)]) == 2
    assert "health = " in capsys.readouterr().err
