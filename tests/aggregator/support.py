"""Real nodes and a real service, each a process on loopback."""

import contextlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx

from dcn.settings.aggregator import AggregatorSettings
from dcn.settings.node import NodeSettings
from dcn.settings.write import to_toml

PATIENCE_S = 40
TOKEN = "a-token-for-the-tests-only"


def _own_host():
    """An address that nothing else uses, so that a port stays free until a test wants it."""
    pid = os.getpid()
    host = f"127.{1 + (pid >> 16) % 250}.{(pid >> 8) % 256}.{pid % 256}"
    try:
        socket.create_server((host, 0)).close()
    except OSError:
        return "127.0.0.1"
    return host


HOST = _own_host()
_given = set()


def free_address():
    while True:
        with socket.create_server((HOST, 0)) as sock:
            port = sock.getsockname()[1]
        if port not in _given:
            _given.add(port)
            return f"{HOST}:{port}"


def wait_for(probe, timeout_s=PATIENCE_S):
    deadline = time.monotonic() + timeout_s
    while not (result := probe()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def read_line(stream):
    """From an unbuffered pipe."""
    assert select.select([stream], [], [], PATIENCE_S)[0], "no output"
    return stream.readline().decode()


def end(process):
    process.kill()
    process.communicate()


def battery(id, rated_kw):
    return {"id": id, "kind": "battery", "rated_kw": rated_kw, "poll_s": 0.05}


class Fleet:
    """Nodes in a line."""

    def __init__(self, folder, devices, command_nodes, tls=lambda id, role: None, **protocol):
        self.folder, self.command_nodes, self.tls = folder, command_nodes, tls
        self.protocol = {"diameter": len(devices), **protocol}
        self.addresses = {id: free_address() for id in devices}
        self.processes = {}
        ids = list(devices)
        for index, id in enumerate(ids):
            neighbours = ids[max(index - 1, 0) : index] + ids[index + 1 : index + 2]
            settings = NodeSettings(
                id=id,
                listen=self.addresses[id],
                command_node=id in command_nodes,
                neighbours=[{"id": each, "address": self.addresses[each]} for each in neighbours],
                devices=devices[id],
                protocol=self.protocol,
                tls=tls(id, "node"),
            )
            (folder / f"{id}.toml").write_text(to_toml(settings))

    def start(self, *ids):
        for id in ids or self.addresses:
            with (self.folder / f"{id}.log").open("a") as log:
                command = [sys.executable, "-m", "dcn", "run", self.folder / f"{id}.toml"]
                self.processes[id] = subprocess.Popen(command, stdout=log, stderr=log)
        for id in ids or self.addresses:
            wait_for(lambda id=id: listening(self.addresses[id]))
        return self

    def kill(self, *ids):
        for id in ids or list(self.processes):
            end(self.processes.pop(id))

    def config(self, folder, **service):
        """An aggregator.toml whose service has a port and a journal of its own."""
        folder.mkdir(exist_ok=True)
        settings = AggregatorSettings(
            nodes=len(self.addresses),
            command_nodes=[{"id": id, "address": self.addresses[id]} for id in self.command_nodes],
            protocol=self.protocol,
            tls=self.tls("aggregator", "aggregator"),
            service={"listen": free_address(), "journal": Path("journal.sqlite"), **service},
        )
        path = folder / "aggregator.toml"
        path.write_text(to_toml(settings))
        return path


def listening(address):
    host, port = address.rsplit(":", 1)
    try:
        socket.create_connection((host, int(port)), timeout=5).close()
    except ConnectionRefusedError:
        return False
    return True


def with_token(folder):
    (folder / "token").write_text(TOKEN + "\n")
    return folder / "token"


@contextlib.contextmanager
def stopped(*processes):
    """As on a machine that hangs: their sockets stay open, and nothing is read."""
    for process in processes:
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
    try:
        yield
    finally:
        for process in processes:
            process.send_signal(signal.SIGCONT)


def in_seconds(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def aggregator(*words):
    return [sys.executable, "-m", "aggregator", *map(str, words)]


class Service:
    def __init__(self, config, *, token=None, env=None):
        self.config, self._env = config, env
        self.log = config.with_name("service.log")
        self.journal = config.with_name("journal.sqlite")
        self.process = None
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(headers=headers, timeout=PATIENCE_S, trust_env=False, verify=False)

    def start(self, *, healthy=True, **popen):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                aggregator("serve", "--config", self.config),
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=0,
                env=os.environ | (self._env or {}),
                **popen,
            )
        words = read_line(self.process.stdout).split()
        assert words[:1] == ["ready"], self.log.read_text()
        ports = dict(zip(words[::2], words[1::2], strict=True))
        self.url, self.modbus, self.dnp3 = map(ports.get, ("ready", "modbus", "dnp3"))
        self.http.base_url = self.url
        if healthy:
            wait_for(lambda: self.http.get("health").status_code == 200)
        return self

    def kill(self):
        if self.process:
            end(self.process)
            self.process = None

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0
        self.kill()

    def close(self):
        self.kill()
        self.http.close()

    def send(self, power_kw, **more):
        response = self.http.post("api/v1/command", json={"power_kw": power_kw, **more})
        assert response.status_code == 200, response.text
        return response.json()

    def get(self, route, **params):
        return self.http.get(f"api/v1/{route}", params=params).raise_for_status().json()

    def fleet(self):
        return self.get("status")["fleet"]

    def alarms(self):
        return [alarm["code"] for alarm in self.get("status")["alarms"]]

    def wait_delivered(self, power_kw):
        def there():
            delivered_kw = self.fleet()["delivered_kw"]
            return delivered_kw is not None and abs(delivered_kw - power_kw) < 0.5

        wait_for(there)

    def events(self):
        return [json.loads(line) for line in self.log.read_text().splitlines()]
