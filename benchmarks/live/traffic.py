"""The bytes that a node sends and receives over TLS, as a mobile operator would count them.

The kernel's own counters for each link give the payload and the number of packets, acknowledgements
included. Each packet adds its IPv4 and TCP headers.
"""

import asyncio
import math
import re
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from time import monotonic

from benchmarks.figures import Figure
from benchmarks.live.process_fleet import ProcessFleet
from benchmarks.release import ABSENT, environment, released_source
from dcn.fleet.generate import generate_fleet
from dcn.fleet.model import Fleet
from dcn.node import loop
from dcn.node.logs import configure_logging
from dcn.protocol.membership.liveness import SPARE_BEATS
from dcn.settings.fields import split_address

_HEADER_BYTES = 52
"""IPv4, and TCP with timestamps."""
_MONTH_S = 30 * 86_400
_SIGNAL_STEP_S = 2.0
_SIGNAL_SAMPLES = 12
_START_S = 300.0


def _bytes_so_far(running: ProcessFleet) -> int:
    """Both ways on every link, seen from the end that listens."""
    ports = {split_address(running.settings(name).listen)[1] for name in running.fleet.nodes}
    call = ["ss", "--no-header", "--oneline", "--tcp", "--numeric", "--info", "src", "127.0.0.1"]
    total = 0
    for line in subprocess.run(
        call, capture_output=True, text=True, check=True
    ).stdout.splitlines():
        if int(line.split()[3].rpartition(":")[2]) in ports:
            counts = {name: int(count) for name, count in re.findall(r"(\w+):(\d+)\b", line)}
            total += counts.get("bytes_sent", 0) + counts.get("bytes_received", 0)
            total += _HEADER_BYTES * (counts.get("segs_out", 0) + counts.get("segs_in", 0))
    return total


async def _gb_a_month(fleet: Fleet, source: Path | None) -> tuple[float, float]:
    """For the mean node: holding a command, and following a signal."""
    rated_kw = sum(device.rated_kw for device in fleet.devices)
    with tempfile.TemporaryDirectory() as folder:
        async with ProcessFleet(fleet, Path(folder), tls=True) as running:
            for name in fleet.nodes:
                running.start(name, environment(source))
            await running.until(lambda: running.counts(len(fleet.nodes)), _START_S)
            await running.aggregator.send(0.3 * rated_kw)
            cycle_s = SPARE_BEATS * fleet.protocol.pulse_s
            await asyncio.sleep(cycle_s)
            marks = [(monotonic(), _bytes_so_far(running))]
            await asyncio.sleep(cycle_s * math.ceil(20 / cycle_s))
            marks.append((monotonic(), _bytes_so_far(running)))
            for sample in range(_SIGNAL_SAMPLES):
                await running.aggregator.send((0.3 + 0.2 * math.sin(sample + 1)) * rated_kw)
                await asyncio.sleep(_SIGNAL_STEP_S)
            marks.append((monotonic(), _bytes_so_far(running)))
    # A link's bytes count at both of its ends.
    idle, signal = (
        2 * (after[1] - before[1]) / (after[0] - before[0]) / len(fleet.nodes) * _MONTH_S / 1e9
        for before, after in (marks[:2], marks[1:])
    )
    return idle, signal


def measure(quick: bool) -> list[Figure]:
    if shutil.which("ss") is None:
        return [Figure("Bytes a node", "not measured: it needs `ss`, from iproute2")]
    configure_logging("error")
    fleet = generate_fleet(12 if quick else 50, 0)
    name = f"GB a month, a node with {2 * len(fleet.links) / len(fleet.nodes):.1f} neighbours"

    def run(lease_s: float, source: Path | None = None) -> tuple[float, float]:
        changes = {"lease_s": lease_s, "sharing": "proportional"}
        leased = replace(fleet, protocol=fleet.protocol.model_copy(update=changes))
        return loop.run(_gb_a_month(leased, source))

    with released_source() as release:
        old = None if release is None else run(10, release)
    idle, signal = run(10)
    figures = [
        Figure(
            f"{name}, `lease_s` 10: idle",
            f"{idle:.2f}" + (f" ({idle / old[0]:.0%})" if old else ""),
            f"the release: {old[0]:.2f}" if old else ABSENT,
            "≤ 50%",
            old and idle <= old[0] / 2,
        ),
        Figure(
            f"{name}, `lease_s` 10: under a 2 s signal",
            f"{signal:.2f}",
            f"the release: {old[1]:.2f}" if old else ABSENT,
        ),
    ]
    for lease_s in () if quick else (30, 60):
        idle, signal = run(lease_s)
        measured = f"{idle:.2f} idle; {signal:.2f} under a 2 s signal"
        figures.append(Figure(f"{name}, `lease_s` {lease_s}", measured))
    return figures
