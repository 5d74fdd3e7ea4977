#!/usr/bin/env python3
"""Prove a Compose file from `dcn provision` with no container engine. Needs root and iproute2.

Starts every service with its own command, files, user and host name in a network namespace of its
own, waits for the file's health checks, sends one command and checks what the inverters deliver.
It all happens in private namespaces, so the kernel clears it away however this script ends.
"""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml
from containers import Container, Engine

from dcn.cli import exit_code
from dcn.errors import DcnError, InputError
from dcn.units import parse_power

EXAMPLE = """example:
  dcn provision configs/paper/fleet.toml --out out/paper
  sudo .venv/bin/python deploy/run_without_docker.py out/paper/compose.yaml
"""
TOOLS = ("ip", "unshare", "nsenter", "setpriv", "chroot", "mount", "hostname", "curl")
PRIVATE = ("unshare", "--mount", "--net", "--pid", "--fork", "--mount-proc", "--kill-child")
TOLERANCE = 0.01


class Run:
    def __init__(self, timeout_s: float) -> None:
        self.containers: dict[str, Container] = {}
        self._start = time.monotonic()
        self._deadline = self._start + timeout_s

    @property
    def left_s(self) -> float:
        return max(1.0, self._deadline - time.monotonic())

    def say(self, text: str) -> None:
        print(f"{time.monotonic() - self._start:6.1f} s  {text}", flush=True)

    def wait(self, done: Callable[[], bool], failure: Callable[[], str]) -> None:
        while not done():
            for container in self.containers.values():
                if container.process.poll() is not None:
                    raise DcnError(f"{container.name} ended:\n{container.log()[-2000:]}")
            if time.monotonic() > self._deadline:
                raise DcnError(f"time ran out: {failure()}")
            time.sleep(0.5)

    def wait_healthy(self, container: Container) -> None:
        self.wait(container.healthy, lambda: f"{container.name} is unhealthy:\n{container.log()}")

    def aggregator(self, *words: str) -> Any:
        container = self.containers["aggregator"]
        serve = container.service["command"]
        config = serve[serve.index("--config") + 1]
        try:
            result = container.run(
                ["aggregator", *words, "--json", "--config", config], self.left_s
            )
        except subprocess.TimeoutExpired:
            raise DcnError(f"time ran out in aggregator {words[0]}") from None
        if not result.stdout:
            raise DcnError(f"aggregator {words[0]}: {result.stderr.strip()}")
        return json.loads(result.stdout)

    def wait_for_totals(self, done: Callable[[Any], bool]) -> Any:
        totals: dict[str, Any] = {}

        def look() -> bool:
            totals.update(self.aggregator("status"))
            return done(totals)

        self.wait(look, lambda: f"the aggregator reports {totals}")
        return totals

    def fetch_page(self) -> None:
        """From outside the containers, as a published port would bring a browser's request."""
        container = self.containers["aggregator"]
        published, _, port = container.service["ports"][0].rpartition(":")
        request = urllib.request.Request(
            f"http://{container.address}:{port}/", headers={"Host": published}
        )
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(request, timeout=self.left_s) as response:
            self.say(f"the page answers {response.status} for {published}")

    def stop(self) -> None:
        for container in self.containers.values():
            container.process.terminate()
        for container in self.containers.values():
            self.wait_ended(container)

    def wait_ended(self, container: Container) -> None:
        try:
            code = container.process.wait(self.left_s)
        except subprocess.TimeoutExpired:
            raise DcnError(f"{container.name} did not stop") from None
        if code:
            raise DcnError(f"{container.name} stopped with {code}:\n{container.log()[-2000:]}")


def read_services(compose: Path) -> dict[str, dict[str, Any]]:
    with contextlib.suppress(yaml.YAMLError, ValueError, KeyError, TypeError):
        services = dict(yaml.safe_load(compose.read_text())["services"])
        if "aggregator" in services:
            return services
    raise InputError(f"{compose}: not a Compose file from `dcn provision`")


def prove(compose: Path, power_kw: float, timeout_s: float) -> None:
    run = Run(timeout_s)
    services = read_services(compose)
    nodes = len(services) - 1
    engine = Engine(services, compose.parent)
    run.say(f"{len(services)} network namespaces on one bridge")
    for name in services:
        run.containers[name] = engine.start(name)
    for container in run.containers.values():
        run.wait_healthy(container)
    run.say(f"{len(services)} services pass their health checks")
    run.wait_for_totals(lambda totals: totals["nodes"] == nodes)
    run.say(f"the aggregator counts {nodes} nodes")
    run.aggregator("send", f"{power_kw}kW", "--wait")
    totals = run.wait_for_totals(
        lambda totals: (
            totals["nodes"] == nodes
            and totals["delivered_kw"] is not None
            and abs(totals["delivered_kw"] - power_kw) <= TOLERANCE * max(1, abs(power_kw))
        )
    )
    run.say(f"{nodes} nodes deliver {totals['delivered_kw']:.2f} kW for {power_kw:g} kW")
    run.fetch_page()
    run.stop()
    run.say("every service stopped cleanly")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=EXAMPLE, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("compose", type=Path, metavar="COMPOSE.yaml")
    parser.add_argument("--power", default="500kW", help="the command (default: 500kW)")
    parser.add_argument("--timeout-s", type=float, default=600, help="default: 600")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    power_kw = parse_power(args.power)
    if args.inside and os.getpid() == 1:
        os.umask(0o022)
        prove(args.compose.resolve(), power_kw, args.timeout_s)
        return 0
    if os.geteuid() != 0:
        raise DcnError("namespaces need root")
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        raise DcnError(f"not installed: {', '.join(missing)}")
    # `unshare` ignores SIGTERM, so this process stays as its parent and takes it along in dying.
    inside = [sys.executable, __file__, "--inside", *sys.argv[1:]]
    return subprocess.call(["setpriv", "--pdeathsig=KILL", *PRIVATE, *inside])


if __name__ == "__main__":
    sys.exit(exit_code(Path(__file__).name, main))
