"""Run the wheel on aarch64 and on 32-bit ARM, emulated, in a fleet with native nodes.

The four nodes stand in a line, on provisioned bundles, so that every message crosses TLS between
two architectures. Their inverters are served from this process over MODBUS, and are the judges.
"""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from time import monotonic
from typing import Any

from dcn.cli import exit_code
from dcn.devices.settings import DeviceSettings, Generation, SimulationSettings
from dcn.errors import DcnError
from dcn.plant.physics import Plant
from dcn.plant.server import InverterServer
from dcn.units import FULL_SUN_W_M2
from deploy.check_arm_wheels import platform_options, requirements
from proofs import debian
from proofs.checks import require_power, require_totals
from proofs.workshop import PIP, TOP, cached, eventually, require, run, say

_PACKAGES = {"qemu-arm-static": "qemu-user-static", "debootstrap": "debootstrap"}
_PATIENCE_S = 300
"""An emulated Python takes a minute to start on a busy machine, the first time."""
_LINE = ("first", "aarch64", "armv7l", "last")
_BATTERY_KW = 10.0
_PV_KW = 8.0


@dataclass(frozen=True)
class Machine:
    name: str
    """As `uname -m` gives it."""
    debian_name: str
    emulator: tuple[str, ...]
    bits: int


_MACHINES = (
    # The processors of a Pi 3 and of a Pi 2.
    Machine("aarch64", "arm64", ("qemu-aarch64-static", "-cpu", "cortex-a53"), 64),
    Machine("armv7l", "armhf", ("qemu-arm-static", "-cpu", "cortex-a7"), 32),
)


def _emulated_python(machine: Machine, software: Path) -> list[str | Path]:
    """The command of a Python that sees only its own system, its libraries and `software`."""
    wanted = requirements(machine.name)

    def make(folder: Path) -> None:
        run(*PIP, "install", "--target", folder, *platform_options(machine.name), *wanted)

    libraries = cached(f"libraries-{machine.name}", wanted, make)
    root = debian.foreign_system(machine.debian_name)
    paths = (f"PYTHONHOME={root}/usr", f"PYTHONPATH={software}:{libraries}")
    python = root / f"usr/bin/python{debian.PYTHON}"
    command: list[str | Path] = ["env", *paths, *machine.emulator, "-L", root, python, "-sSP"]
    probe = "import os, struct; print(os.uname().machine, 8 * struct.calcsize('P'))"
    if (found := run(*command, "-c", probe).strip()) != f"{machine.name} {machine.bits}":
        raise DcnError(f"the emulated Python for {machine.name} says that it is on {found}")
    return command


def _unpack_wheel(scratch: Path) -> Path:
    build = ("hatchling", "build", "--target=wheel", f"--directory={scratch}")
    run(sys.executable, "-m", *build, cwd=TOP)
    [wheel] = scratch.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(scratch / "software")
    return scratch / "software"


def _plants(node: str) -> dict[int, Plant]:
    """Each site has an inverter of each generation of SunSpec."""

    def plant(generation: Generation, **device: Any) -> Plant:
        settings = DeviceSettings(simulation=SimulationSettings(models=generation), **device)
        return Plant(settings, monotonic(), FULL_SUN_W_M2)

    return {
        1: plant("700", id=f"{node}-battery", kind="battery", rated_kw=_BATTERY_KW),
        2: plant("legacy", id=f"{node}-pv", kind="pv", rated_kw=_PV_KW),
    }


def _provision(scratch: Path, sites: dict[str, dict[int, Plant]], ports: dict[str, int]) -> None:
    with contextlib.ExitStack() as stack:
        # All held at once, so that no port is given twice.
        def free() -> str:
            held = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            return f"127.0.0.1:{held.getsockname()[1]}"

        nodes, service = [f"{node},{free()},{free()}" for node in _LINE], free()
    devices = [
        f"{node},{p.device.id},{p.device.kind},{p.device.rated_kw},127.0.0.1:{ports[node]},{unit}"
        for node, plants in sites.items()
        for unit, p in plants.items()
    ]
    tables = {
        "nodes": ["node,address,health", *nodes],
        "devices": ["node,device,kind,rated_kw,address,unit", *devices],
        "links": ["from,to", *map(",".join, pairwise(_LINE))],
    }
    for name, rows in tables.items():
        (scratch / f"{name}.csv").write_text("\n".join(rows) + "\n")
    files = "".join(f'{name} = "{name}.csv"\n' for name in tables)
    (scratch / "fleet.toml").write_text(f"{files}command_nodes = {json.dumps(_LINE[:3:2])}\n")
    run(sys.executable, "-m", "dcn", "provision", "fleet.toml", "--out", "out", cwd=scratch)
    # Neither a real service on this machine nor its journal may be touched.
    settings = scratch / "out/aggregator/aggregator.toml"
    fleet_part, _, _ = settings.read_text().partition("[service]")
    settings.write_text(f'{fleet_part}[service]\nlisten = "{service}"\n')


@contextlib.contextmanager
def _running(command: list[str | Path], log: Path) -> Iterator["subprocess.Popen[bytes]"]:
    with log.open("wb") as file, subprocess.Popen(command, stderr=file) as process:
        try:
            yield process
        except DcnError:
            print(f"{log.name}:\n{log.read_text()[-1500:]}", file=sys.stderr)
            raise
        finally:
            process.kill()


def _ask(program: str, *words: str | Path) -> Any:
    return json.loads(run(sys.executable, "-m", program, *words, "--json"))


def _exercise(out: Path, pythons: dict[str, list[str | Path]], plants: list[Plant]) -> None:
    def aggregator(*words: str) -> Any:
        return _ask("aggregator", *words, "--config", out / "aggregator/aggregator.toml")

    def met(power_kw: float) -> float:
        require_totals(aggregator("status"), len(_LINE), power_kw)
        return require_power(sum(plant.output_kw for plant in plants), power_kw)

    with contextlib.ExitStack() as stack:
        processes = {}
        for node in _LINE:
            python = pythons.get(node, [sys.executable])
            command = [*python, "-m", "dcn", "run", out / "nodes" / node / "node.toml"]
            processes[node] = stack.enter_context(_running(command, out / f"{node}.log"))
        for node in _LINE:
            eventually(partial(_require_well, out, node), _PATIENCE_S)
        say("all four nodes are linked over TLS, and read their inverters")
        # The first takes more than any three sites have. Charging makes the registers negative.
        for power_kw in (3.5 * (_BATTERY_KW + _PV_KW), -2.5 * _BATTERY_KW):
            aggregator("send", f"{power_kw}kW")
            given_kw = eventually(partial(met, power_kw), _PATIENCE_S)
            say(f"the inverters give {given_kw:.2f} kW for {power_kw:g} kW")
        for node in pythons:
            _require_clean_stop(processes[node], out / "nodes" / node)
            say(f"{node} stopped cleanly, and saved the energy that it counted")


def _require_well(out: Path, node: str) -> None:
    status = _ask("dcn", "status", out / "nodes" / node / "node.toml")
    ready = all(each["state"] == "ok" and not each["simulated"] for each in status["devices"])
    if not (status["health"] == "ok" and ready and status["certificate_expires_at"]):
        raise DcnError(f"{node} is not well: {status}")


def _require_clean_stop(process: "subprocess.Popen[bytes]", bundle: Path) -> None:
    process.terminate()
    if code := process.wait(_PATIENCE_S):
        raise DcnError(f"{bundle.name} stopped with exit code {code}")
    counts = json.loads((bundle / f"node.state/energy-{bundle.name}.json").read_text())
    if not counts["devices"][f"{bundle.name}-battery"]["given_commanded_kwh"] > 0:
        raise DcnError(f"{bundle.name} counted no energy: {counts}")


async def _prove(scratch: Path) -> None:
    software = _unpack_wheel(scratch)
    pythons = {machine.name: _emulated_python(machine, software) for machine in _MACHINES}
    say(f"Python {debian.PYTHON} runs on {' and '.join(pythons)}")
    sites = {node: _plants(node) for node in _LINE}
    servers = {node: InverterServer(plants) for node, plants in sites.items()}
    async with contextlib.AsyncExitStack() as stack:
        for server in servers.values():
            await server.start()
            stack.push_async_callback(server.close)
        _provision(scratch, sites, {node: server.port for node, server in servers.items()})
        plants = [plant for each in sites.values() for plant in each.values()]
        await asyncio.to_thread(_exercise, scratch / "out", pythons, plants)
    say("passed")


def main() -> int:
    require(_PACKAGES)
    with tempfile.TemporaryDirectory(prefix="dcn-arm-") as scratch:
        asyncio.run(_prove(Path(scratch)))
    return 0


if __name__ == "__main__":
    sys.exit(exit_code("arm", main))
