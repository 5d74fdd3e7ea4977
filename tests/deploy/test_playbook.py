"""The playbook, with a local connection, on scratch roots whose services this test starts."""

import contextlib
import json
import os
import re
import subprocess
import sys
import threading
import urllib.request
from pathlib import Path

import pytest
import yaml

from tests.deploy.support import needs_root, needs_systemd
from tests.node.support import address_of, reserve

pytestmark = [needs_systemd, needs_root, pytest.mark.timeout(600)]

BIN = Path(sys.executable).parent
# Records the installer's calls, and takes any wheel for dcn, so that no test needs an index.
PIP = """#!/bin/sh
case $1 in
wheel) cp "$6" "$5" ;;
install) echo "$0" >>"$CALLS" ;;
esac
"""
LOSES_A_DEVICE = """#!/bin/sh
if [ -s "$CALLS" ]; then error='"unknown register"'; else error=null; fi
printf '{"health": "degraded", "uptime_s": 99, "devices": [{"id": "pv", "error": %s}]}' "$error"
"""


class Machines:
    """Stands in for the Pis, and for their systemd: what has been installed is started."""

    def __init__(self, project, *ids, command_nodes):
        self.project, self.names = project, [*ids, "aggregator"]
        self.processes, self._done = {}, threading.Event()
        self.broken = set()
        """These never start."""
        with contextlib.ExitStack() as stack:
            ports = [address_of(stack.enter_context(reserve())) for _ in range(2 * len(ids) + 1)]
        project.chain(*ids)
        fleet = project.folder / "fleet.toml"
        fleet.write_text(fleet.read_text().replace(json.dumps(ids[:1]), json.dumps(command_nodes)))
        rows = "".join(f"{id},{ports.pop()},{ports.pop()}\n" for id in ids)
        project.sites(f"node,address,health\n{rows}")
        project.provision()
        settings = project.out / "aggregator/aggregator.toml"
        fleet_part = settings.read_text().partition("[service]")[0]
        settings.write_text(f'{fleet_part}[service]\nlisten = "{ports.pop()}"\n')
        project.provision()
        (project.out / "host_vars").mkdir()
        for name in self.names:
            self.place(name, name)
            (scripts := self.root(name) / "opt/dcn/bin").mkdir(parents=True)
            for program in ("dcn", "aggregator", "uvicorn"):
                (scripts / program).symlink_to(BIN / program)
            (scripts / "pip").write_text(PIP)
            (scripts / "pip").chmod(0o755)
        self.wheel = project.folder / "dcn-9-py3-none-any.whl"
        self.wheel.write_text("first")
        self._thread = threading.Thread(target=self._supervise)

    def root(self, name):
        return self.project.folder / f"pi's {name}"

    def place(self, name, machine):
        variables = {"dcn_root": str(self.root(machine))}
        (self.project.out / f"host_vars/{name}.json").write_text(json.dumps(variables))

    def stop(self, name):
        self.broken.add(name)
        self.processes[name].kill()
        self.processes[name].wait()

    def play(self, *options, wait_s=120):
        """The exit code, the output, and the machines that got the software, in order."""
        out, calls = self.project.out, self.project.folder / "calls"
        calls.write_text("")
        variables = {
            "ansible_connection": "local",
            "ansible_python_interpreter": sys.executable,
            "ansible_remote_tmp": str(self.project.folder / "remote"),
            "dcn_wheel": str(self.wheel),
            "dcn_steady_s": 0,
            "dcn_wait_s": wait_s,
        }
        files = ["-i", out / "inventory.yml", out / "playbook.yml"]
        environment = {"CALLS": str(calls), "ANSIBLE_HOME": str(self.project.folder / "ansible")}
        result = subprocess.run(
            [BIN / "ansible-playbook", *files, "-e", json.dumps(variables), *options],
            env=os.environ | environment | {"LC_ALL": "C.UTF-8", "ANSIBLE_PIPELINING": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        roots = (Path(line).parents[3].name for line in calls.read_text().splitlines())
        order = [root.removeprefix("pi's ") for root in dict.fromkeys(roots)]
        return result.returncode, result.stdout + result.stderr, order

    def _supervise(self):
        while not self._done.wait(0.05):
            for name in set(self.names) - self.broken - self.processes.keys():
                etc = self.root(name) / "etc"
                if list(etc.glob("systemd/system/multi-user.target.wants/*")):
                    [settings] = etc.glob("dcn/*/*.toml")
                    words = [name, "serve", "--config"] if name == "aggregator" else ["dcn", "run"]
                    self.processes[name] = subprocess.Popen(
                        [sys.executable, "-m", *words, settings], stderr=subprocess.DEVNULL
                    )

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        for name in self.processes:
            self.stop(name)


def scrape(project):
    """The names of the metrics at the targets that Prometheus is given."""
    folder = project.out / "prometheus"
    job = yaml.safe_load((folder / "prometheus.yml").read_text())["scrape_configs"][0]
    groups = job["static_configs"] + json.loads((folder / "targets.json").read_text())
    opener, names = urllib.request.build_opener(urllib.request.ProxyHandler({})), set()
    for target in (target for group in groups for target in group["targets"]):
        with opener.open(f"http://{target}/metrics", timeout=60) as response:
            names |= set(re.findall(r"# TYPE (\S+)", response.read().decode()))
    return names


def test_a_fleet_is_installed_in_order_and_an_upgrade_stops_where_it_is_unsafe(project):
    with Machines(project, "mill", "barn", "shop", command_nodes=["mill", "barn"]) as machines:
        code, said, order = machines.play()
        assert (code, order) == (0, ["mill", "barn", "shop", "aggregator"]), said
        assert machines.processes.keys() == set(order)
        key = machines.root("shop") / "etc/dcn/node/key.pem"
        assert key.read_bytes() == (project.out / "nodes/shop/key.pem").read_bytes()
        # These services are as provisioned, so this is the place to hold the rules to them.
        ruled = set(re.findall(r"dcn_\w+", (project.out / "prometheus/alerts.yml").read_text()))
        assert ruled and not ruled - scrape(project)

        code, said, order = machines.play("--limit", "shop")
        assert (code, order) == (0, []), said
        assert "changed=0" in said

        machines.wheel.write_text("second")
        machines.stop("barn")
        code, said, order = machines.play()
        assert (code, order) == (2, []), said
        assert "No other command node answers" in said


def test_a_node_that_loses_a_device_ends_the_run_as_does_a_wrong_machine(project):
    with Machines(project, "mill", "barn", command_nodes=["mill"]) as machines:
        machines.broken.add("mill")
        (program := machines.root("mill") / "opt/dcn/bin/dcn").unlink()
        program.write_text(LOSES_A_DEVICE)
        program.chmod(0o755)
        code, said, order = machines.play(wait_s=2)
        assert (code, order) == (2, ["mill"]), said
        assert "unknown register" in said
        assert not list(machines.root("mill").glob("var/cache/dcn/*.healthy"))

        machines.place("barn", "mill")
        code, said, order = machines.play("--limit", "barn")
        assert (code, order) == (2, []), said
        assert "this machine is another site's (id = " in said
