"""What the service writes to its disk, at rest and under a stream of commands, beside release 0.1.

The bytes are those that Linux counts against the process, so the folder must be on a real disk.
"""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

from aggregator.journal.recorder import FOLD_S
from aggregator.orders import new_request_id
from benchmarks.figures import Figure
from benchmarks.release import ABSENT, environment, released_source

STEP_S = 2.0
"""Between commands, as in a regulation signal."""
TARGET = 5
_START_S = 120.0
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return f"127.0.0.1:{sock.getsockname()[1]}"


class _Rig:
    """One node and its service."""

    def __init__(self, source: Path | None, stack: contextlib.ExitStack) -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        link, self._api = _free_address(), _free_address()
        (folder / "node.toml").write_text(
            f'id = "a"\nlisten = "{link}"\ncommand_node = true\n'
            'devices = [{ id = "b", kind = "battery", rated_kw = 100 }]\n'
        )
        (folder / "aggregator.toml").write_text(
            f'nodes = 1\ncommand_nodes = [{{ id = "a", address = "{link}" }}]\n'
            f'[service]\nlisten = "{self._api}"\n'
        )
        for words in (("dcn", "run", "node.toml"), ("aggregator", "serve")):
            self._last = subprocess.Popen(
                [sys.executable, "-B", "-m", *words],
                cwd=folder,
                env=environment(source),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(self._last.wait)
            stack.callback(self._last.kill)

    def wait_until_healthy(self) -> None:
        deadline = time.monotonic() + _START_S
        while True:
            try:
                _HTTP.open(f"http://{self._api}/health", timeout=_START_S).close()
                return
            except OSError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.5)

    def send(self, power_kw: float) -> None:
        body = json.dumps({"power_kw": power_kw, "request_id": new_request_id()}).encode()
        kind = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://{self._api}/api/v1/command", body, kind)
        _HTTP.open(request, timeout=_START_S).close()

    def written_bytes(self) -> int:
        counts = Path(f"/proc/{self._last.pid}/io").read_text().split()
        return int(counts[counts.index("write_bytes:") + 1])


def measure(quick: bool) -> list[Figure]:
    # A full run takes in one fold of the tail into the database, and a quick one none.
    duration_s = 30.0 if quick else FOLD_S + 10
    with released_source() as released, contextlib.ExitStack() as stack:
        if released is None:
            return [Figure("Journal writes", ABSENT)]
        rigs = [_Rig(source, stack) for source in (None, released, None, released)]
        for rig in rigs:
            rig.wait_until_healthy()
        before, began = [rig.written_bytes() for rig in rigs], time.monotonic()
        for step in range(round(duration_s / STEP_S)):
            for rig in rigs[2:]:
                rig.send(step * 7.3 % 100)
            time.sleep(max(0.0, began + (step + 1) * STEP_S - time.monotonic()))
        days = (time.monotonic() - began) / 86_400
        daily_mb = [(r.written_bytes() - b) / days / 1e6 for r, b in zip(rigs, before, strict=True)]

    def figure(name: str, now_mb: float, released_mb: float) -> Figure:
        if not now_mb:
            return Figure(name, "not measured: the system counts no writes to this folder")
        cut = released_mb / now_mb
        measured = f"{now_mb:,.0f} MB a day ({cut:.1f} times less)"
        baseline = f"{released_mb:,.0f} MB in release 0.1"
        return Figure(name, measured, baseline, f"{TARGET} times less", cut >= TARGET)

    return [
        figure("Journal writes, at rest", *daily_mb[:2]),
        figure(f"Journal writes, a command every {STEP_S:g} s", *daily_mb[2:]),
    ]
