"""Build the Dockerfile and run a provisioned Compose file under Podman, with no image registry.

A Debian system of our own making stands in for the base image. The engine runs in private network,
mount and PID namespaces, so nothing leaves the machine, and nothing is left however this ends.
"""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path
from typing import Any

from dcn.cli import exit_code
from dcn.errors import DcnError
from dcn.fleet.examples import example_path
from dcn.fleet.load import load_fleet
from dcn.provision.bundles import INSTALLED
from proofs import debian
from proofs.checks import require_totals
from proofs.workshop import PIP, TOP, cached, eventually, pyproject, require, run, say

_PACKAGES = {
    "podman": "podman",
    "runc": "runc",
    "/usr/lib/podman/netavark": "netavark",
    "/usr/lib/podman/aardvark-dns": "aardvark-dns",
    "iptables": "iptables",
    "ip": "iproute2",
    "catatonit": "catatonit",
    "debootstrap": "debootstrap",
}
_COMMAND_KW = {"three-nodes": 20.0, "paper": 500.0}
"""Each fleet can meet its command without any one node that is not a command node."""
_PRIVATE = ("unshare", "--mount", "--net", "--pid", "--fork", "--mount-proc", "--kill-child")
_PATIENCE_S = 240
_CONTAINERS_CONF = """\
[containers]
default_ulimits = []
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
runtime = "runc"
pull_policy = "never"
[network]
network_backend = "netavark"
network_config_dir = "/run/networks"
# Reserved for benchmarks.
default_subnet = "198.18.0.0/24"
default_subnet_pools = [{base = "198.19.0.0/16", size = 24}]
"""


def _wheels() -> Path:
    """All that the Dockerfile's pip asks for."""
    project = pyproject()
    extras = project["project"]["optional-dependencies"]
    wanted = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    wanted += extras["tools"] + extras["service"]

    def make(folder: Path) -> None:
        options = ("--only-binary=:all:", f"--python-version={debian.PYTHON}")
        run(*PIP, "download", *options, "--dest", folder, *wanted)

    return cached("wheels", wanted, make)


def _set_up_engine(scratch: Path) -> None:
    run("ip", "link", "set", "lo", "up")
    (scratch / "resolv.conf").write_text("nameserver 127.0.0.1\n")
    # The real file may be a link into /run.
    resolver = Path("/etc/resolv.conf").resolve()
    for folder in ("/run", "/dev/shm"):
        run("mount", "-t", "tmpfs", "tmpfs", folder)
    if resolver.is_relative_to("/run"):
        resolver.parent.mkdir(parents=True, exist_ok=True)
        resolver.touch()
    run("mount", "--bind", scratch / "resolv.conf", resolver)
    (scratch / "containers.conf").write_text(_CONTAINERS_CONF)
    (scratch / "storage.conf").write_text(
        '[storage]\ndriver = "overlay"\nrunroot = "/run/containers/storage"\n'
        f"graphroot = {json.dumps(str(scratch / 'storage'))}\n"
    )
    os.environ.update(
        CONTAINERS_CONF=str(scratch / "containers.conf"),
        CONTAINERS_STORAGE_CONF=str(scratch / "storage.conf"),
        DCN_ENGINE="podman",
        PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    )


def _make_base_image(scratch: Path) -> None:
    [name] = set(re.findall(r"^FROM (\S+)", (TOP / "deploy/Dockerfile").read_text(), re.MULTILINE))
    run("podman", "import", debian.native_system(), "system")
    recipe = scratch / "base"
    recipe.write_text("FROM system\nCOPY . /wheels\nENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n")
    run("podman", "build", "--tag", name, "--file", recipe, _wheels())


def _container(service: str) -> str:
    label = f"label=com.docker.compose.service={service}"
    return run("podman", "ps", "--all", "--quiet", "--filter", label).strip()


def _ask(container: str, *command: str) -> Any:
    return json.loads(run("podman", "exec", container, *command, "--json", timeout_s=_PATIENCE_S))


def _inspect(container: str, field: str) -> int:
    return int(run("podman", "inspect", f"--format={{{{.{field}}}}}", container))


def _counted_kwh(container: str) -> float:
    devices = eventually(lambda: _ask(container, "dcn", "status"), _PATIENCE_S)["devices"]
    return float(sum(each["energy"][key] for each in devices for key in ("given_kwh", "taken_kwh")))


def _exercise(example: str, out: Path) -> None:
    fleet, power_kw = load_fleet(example_path(example) / "fleet.toml"), _COMMAND_KW[example]
    nodes, aggregator = len(fleet.nodes), _container("aggregator")
    config = ("--config", f"{INSTALLED}/aggregator/aggregator.toml")

    def wait_for(count: int, what: str) -> None:
        def look() -> Any:
            totals = _ask(aggregator, "aggregator", "status", *config)
            return require_totals(totals, count, power_kw)

        delivered_kw = eventually(look, _PATIENCE_S)
        say(f"{what}: {count} nodes deliver {delivered_kw:.2f} kW for {power_kw:g} kW")

    _ask(aggregator, "aggregator", "send", f"{power_kw}kW", *config)
    wait_for(nodes, "commanded")
    _fetch_metrics(out)

    # The one whose loss leaves the most to cover.
    others = (node for id, node in fleet.nodes.items() if id not in fleet.command_nodes)
    name = max(others, key=lambda node: sum(each.rated_kw for each in node.devices)).id
    victim = _container(name)
    run("podman", "kill", victim)
    wait_for(nodes - 1, f"{name} killed")
    run("podman", "start", victim)
    wait_for(nodes, f"{name} started again")

    # `podman kill` counts as a stop by hand. This is a crash, which the file's policy must mend.
    crashed = _inspect(victim, "State.Pid")
    os.kill(crashed, signal.SIGKILL)
    eventually(lambda: _require_restarted(victim, crashed), _PATIENCE_S)
    wait_for(nodes, f"{name} crashed, and the engine restarted it")

    before_kwh = _counted_kwh(victim)
    run("podman", "stop", victim)
    if code := _inspect(victim, "State.ExitCode"):
        raise DcnError(f"{name} stopped with exit code {code}")
    _require_saved(victim, before_kwh)
    say(f"{name} stopped cleanly, and left its energy counts in its volume")


def _require_restarted(container: str, crashed: int) -> None:
    if _inspect(container, "State.Pid") in (0, crashed):
        raise DcnError("the engine has not restarted the container")


def _require_saved(container: str, least_kwh: float) -> None:
    mounts = json.loads(run("podman", "inspect", "--format={{json .Mounts}}", container))
    [volume] = (Path(each["Source"]) for each in mounts if each["Type"] == "volume")
    counts = [json.loads(path.read_text())["simulated"] for path in volume.glob("energy-*.json")]
    saved_kwh = sum(e["given_kwh"] + e["taken_kwh"] for each in counts for e in each.values())
    if not saved_kwh >= least_kwh > 0:
        raise DcnError(f"{least_kwh} kWh were counted, and {saved_kwh} kWh saved")


def _fetch_metrics(out: Path) -> None:
    token = (out / "aggregator/token").read_text().strip()
    request = urllib.request.Request(
        "http://127.0.0.1:8780/metrics", headers={"Authorization": f"Bearer {token}"}
    )
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(request, timeout=_PATIENCE_S) as response:
        if b"dcn_fleet_delivered_kw" not in response.read():
            raise DcnError("the published port does not give the fleet's metrics")
    say("the published port answers")


def _prove(example: str, scratch: Path) -> None:
    _set_up_engine(scratch)
    _make_base_image(scratch)
    say("running deploy/compose-up.sh")
    try:
        run(TOP / "deploy/compose-up.sh", scratch / "fleet", example, timeout_s=3600)
        say("the image is built, and every container passes its health check")
        _exercise(example, scratch / "fleet")
    finally:
        # Control groups outlast the namespaces. One pass can leave some of many containers.
        for _ in range(2):
            remove = ["podman", "rm", "--force", "--all", "--time=0"]
            subprocess.run(remove, capture_output=True, check=False)
    say("passed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", nargs="?", choices=_COMMAND_KW, default="three-nodes")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.inside:
        if os.getppid() != 1:
            raise DcnError("--inside is for this script's own use")
        _prove(args.example, args.inside)
        return 0
    require(_PACKAGES)
    # While there is still a network.
    debian.native_system()
    _wheels()
    with tempfile.TemporaryDirectory(prefix="dcn-containers-") as scratch:
        inside = [sys.executable, "-m", "proofs.containers", args.example, "--inside", scratch]
        # catatonit reaps what Podman leaves running. `unshare` ignores SIGTERM, so it dies with us.
        private = ["setpriv", "--pdeathsig=KILL", *_PRIVATE, "catatonit", "--"]
        return subprocess.call([*private, *inside], cwd=TOP)


if __name__ == "__main__":
    sys.exit(exit_code("containers", main))
