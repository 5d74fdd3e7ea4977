"""Each node as `dcn run` in a process of its own, with TLS: its cost, and 250 of them."""

import asyncio
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import monotonic

from benchmarks.figures import Figure
from benchmarks.live.process_fleet import ProcessFleet
from dcn.fleet.examples import example_path
from dcn.fleet.generate import generate_fleet
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Fleet
from dcn.node import loop
from dcn.node.logs import configure_logging
from dcn.testbed.live.progress import status_line

_MIB_PER_NODE = 40
"""To judge whether a fleet fits. Less than a node's resident size, of which some is shared."""
_START_S = 900.0
_NICENESS = 19
"""Real inverters have processors of their own. Here one process plays them all, and as one among
250 equals it would starve, so that they all seemed to fall silent."""
_LIBRARIES = "import websockets.server, uvloop, pydantic.main, pymodbus.client, structlog"


def _proc_kib(file: str, key: str) -> int:
    lines = Path("/proc", file).read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key))


def _resident_mib(pid: int) -> float:
    return _proc_kib(f"{pid}/status", "VmRSS:") / 1024


def _cpu_s(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((each / "schedstat").read_text().split()[0]) for each in threads) / 1e9


def _libraries_mib() -> float:
    command = [sys.executable, "-c", f"{_LIBRARIES}; print(flush=True); input()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        process.stdout.readline()
        resident_mib = _resident_mib(process.pid)
        process.kill()
    return resident_mib


async def _start(running: ProcessFleet) -> float:
    """All at once, as after a power cut. Returns the seconds until the aggregator counts them."""
    fleet, began = running.fleet, monotonic()
    for node_id in fleet.nodes:
        running.start(node_id)
        os.setpriority(os.PRIO_PROCESS, running.processes[node_id].pid, _NICENESS)
        await asyncio.sleep(0)
    rated_kw = sum(device.rated_kw for device in fleet.devices)

    def whole() -> bool:
        status = running.aggregator.status
        offered_kw = (status.max_kw or 0.0) if status else 0.0
        return running.counts(len(fleet.nodes)) and offered_kw > rated_kw - 0.1

    await running.until(whole, _START_S)
    return monotonic() - began


async def _meet(running: ProcessFleet, share: float) -> tuple[float, float, float]:
    """A command for this share of the fleet's rating: its power, the time taken, and the error."""
    devices = running.fleet.devices
    power_kw = round(share * sum(device.rated_kw for device in devices))
    band_kw = 1e-4 * sum(device.rated_kw - device.min_kw for device in devices)
    began = monotonic()
    await running.aggregator.send(power_kw)
    await running.until(lambda: abs(running.rig.total_kw() - power_kw) <= band_kw)
    took_s = monotonic() - began
    await asyncio.sleep(3)
    return power_kw, took_s, running.rig.total_kw() - power_kw


async def _idle(running: ProcessFleet, duration_s: float) -> list[float]:
    """Each node's share of a core while it holds a command: heartbeats, polls and rewrites."""
    pids = [process.pid for process in running.processes.values()]
    before, began = [_cpu_s(pid) for pid in pids], monotonic()
    await asyncio.sleep(duration_s)
    span_s = monotonic() - began
    return [(_cpu_s(pid) - was) / span_s for pid, was in zip(pids, before, strict=True)]


async def _peers_lost(running: ProcessFleet) -> int:
    return sum([(await running.snapshot(node))["peers_lost"] for node in running.fleet.nodes])


async def _few(folder: Path, idle_s: float) -> list[Figure]:
    fleet = load_fleet(example_path("three-nodes") / "fleet.toml")
    async with ProcessFleet(fleet, folder, tls=True) as running:
        for node_id in fleet.nodes:
            running.start(node_id)
        await running.until(lambda: running.counts(len(fleet.nodes)))
        await _meet(running, 0.3)
        load = max(await _idle(running, idle_s))
        resident_mib = max(_resident_mib(each.pid) for each in running.processes.values())
    name = "A node in its own process, with TLS, the worst of 3"
    libraries = f"Python with its libraries imported: {_libraries_mib():.1f} MiB"
    return [
        Figure(
            f"{name}: resident",
            f"{resident_mib:.1f} MiB",
            libraries,
            "≤ 60 MiB",
            resident_mib <= 60,
        ),
        Figure(f"{name}: idle", f"{load:.2%} of a core", "", "≤ 1%", load <= 0.01),
    ]


async def _many(fleet: Fleet, folder: Path, idle_s: float) -> list[Figure]:
    name, target = f"{len(fleet.nodes)} separate processes, with TLS", "start, and meet a command"
    needed_mib = _MIB_PER_NODE * len(fleet.nodes)
    if _proc_kib("meminfo", "MemAvailable:") / 1024 < needed_mib:
        return [Figure(name, f"not run: it needs {needed_mib:,} MiB of free memory", "", target)]
    async with ProcessFleet(fleet, folder, tls=True) as running:
        try:
            start_s = await _start(running)
            lost_starting = await _peers_lost(running)
            power_kw, took_s, error_kw = await _meet(running, 0.1)
        except TimeoutError as error:
            return [Figure(name, str(error), "", target, False)]
        loads = await _idle(running, idle_s)
        sizes_mib = [_resident_mib(each.pid) for each in running.processes.values()]
        lost = await _peers_lost(running) - lost_starting
    met = f"up in {start_s:.0f} s; {power_kw:,} kW met in {took_s:.2f} s, error {error_kw:+.2f} kW"
    return [
        Figure(name, met, "", target, True),
        Figure(
            f"{name}: each node, median and worst",
            f"{median(sizes_mib):.1f} and {max(sizes_mib):.1f} MiB; "
            f"{median(loads):.2%} and {max(loads):.2%} of a core when idle",
        ),
        Figure(
            f"{name}: neighbours declared dead",
            f"{lost} once up; {lost_starting} while all started at once",
            "",
            "0 once up",
            lost == 0,
        ),
    ]


def measure(quick: bool) -> list[Figure]:
    if sys.platform != "linux":
        return [Figure("A node in its own process", "not run: it needs Linux's /proc")]
    configure_logging("error")
    fleet = generate_fleet(12, 0) if quick else load_fleet(example_path("paper") / "fleet.toml")
    idle_s = 4.0 if quick else 20.0
    with tempfile.TemporaryDirectory() as few, tempfile.TemporaryDirectory() as many:
        figures = loop.run(_few(Path(few), idle_s))
        with status_line() as say:
            say(f"starting {len(fleet.nodes)} processes")
            return figures + loop.run(_many(fleet, Path(many), idle_s))
