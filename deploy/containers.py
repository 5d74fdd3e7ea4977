"""Just enough of a container engine to run a Compose file's services, from Linux namespaces.

Each service gets its own network, host name and root folder. That root holds this machine's Python
and dcn in place of the image, and the service's own volumes: nothing of the other services.
The caller must be in private mount, network and PID namespaces, whose end clears all of it away.
"""

import ipaddress
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aggregator
import dcn

# Reserved for benchmarks, and reachable only inside the private network namespace.
SUBNET = ipaddress.ip_network("198.18.0.0/16")
# A tmpfs in the private mount namespace; `ip netns` keeps its names under it too.
SCRATCH = Path("/run")
ROOT = SCRATCH / "image"
LOGS = SCRATCH / "logs"


@dataclass
class Container:
    name: str
    service: dict[str, Any]
    address: str
    process: "subprocess.Popen[bytes]"

    def run(self, command: list[str], timeout_s: float) -> "subprocess.CompletedProcess[str]":
        """As `docker compose exec`."""
        enter = ["nsenter", f"--target={self.process.pid}", "--net", "--mount", "--uts", "--root"]
        return subprocess.run(
            [*enter, "--wd", *_unprivileged(self.service), *command],
            env=_environment(self.service),
            capture_output=True,
            text=True,
            timeout=timeout_s,
            check=False,
        )

    def healthy(self) -> bool:
        # Until its root has changed, the process is still setting up and not yet in its network.
        if not os.path.exists(f"/proc/{self.process.pid}/root/.image"):
            return False
        kind, *command = self.service["healthcheck"]["test"]
        if kind != "CMD":
            raise ValueError(f"{self.name}: only CMD health checks are supported")
        return self.run(command, 60).returncode == 0

    def log(self) -> str:
        return (LOGS / self.name).read_text(errors="replace")


class Engine:
    def __init__(self, services: dict[str, dict[str, Any]], project: Path) -> None:
        self._services = services
        self._project = project
        hosts = SUBNET.hosts()
        self._gateway = next(hosts)
        self._addresses = {name: str(next(hosts)) for name in services}
        _run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", SCRATCH)
        LOGS.mkdir()
        self._make_image()
        self._make_network()

    def start(self, name: str) -> Container:
        service = self._services[name]
        steps: list[list[Any]] = [["hostname", service["hostname"]]]
        for volume in service["volumes"]:
            source, target, options = _volume(volume)
            if source.startswith("."):
                folder = self._project / source
            else:
                folder = SCRATCH / "volumes" / source
                folder.mkdir(parents=True, exist_ok=True)
                folder.chmod(0o1777)
            steps.append(["mount", "--bind", "-o", options, folder, f"{ROOT}{target}"])
        steps.append(["exec", "chroot", ROOT, *_unprivileged(service), *service["command"]])
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        enter = ["nsenter", f"--net={SCRATCH}/netns/{name}", "unshare", "--mount", "--uts"]
        with (LOGS / name).open("wb") as log:
            process = subprocess.Popen(
                [*enter, "sh", "-c", script],
                env=_environment(service),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        return Container(name, service, self._addresses[name], process)

    def _make_image(self) -> None:
        ROOT.mkdir()
        _run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", ROOT)
        software = [sys.base_prefix, sys.prefix, *dcn.__path__, *aggregator.__path__]
        bound: list[Path] = []
        for folder in map(Path, ["/usr", "/bin", "/sbin", "/lib", "/lib64", *software]):
            inside = ROOT / folder.relative_to("/")
            if not folder.exists() or any(folder.is_relative_to(done) for done in bound):
                continue
            inside.mkdir(parents=True, exist_ok=True)
            _run("mount", "--bind", "-o", "ro", folder, inside)
            bound.append(folder)
        for name in ("dev", "proc", "etc"):
            (ROOT / name).mkdir()
        _run("mount", "-t", "proc", "proc", ROOT / "proc")
        for device in ("null", "urandom"):
            (ROOT / "dev" / device).touch()
            _run("mount", "--bind", f"/dev/{device}", ROOT / "dev" / device)
        # An engine's DNS knows each service by its name.
        hosts = [f"{address} {name}\n" for name, address in self._addresses.items()]
        (ROOT / "etc/hosts").write_text("".join(["127.0.0.1 localhost\n", *hosts]))
        (ROOT / "etc/nsswitch.conf").write_text("hosts: files\n")
        if os.path.exists("/etc/ld.so.cache"):
            shutil.copy("/etc/ld.so.cache", ROOT / "etc")
        for service in self._services.values():
            for volume in service["volumes"]:
                Path(f"{ROOT}{_volume(volume)[1]}").mkdir(parents=True, exist_ok=True)
        (ROOT / ".image").touch()
        _run("mount", "-o", "remount,ro", ROOT)

    def _make_network(self) -> None:
        lines = ["link add fleet type bridge", "link set fleet up", "link set lo up"]
        lines.append(f"address add {self._gateway}/{SUBNET.prefixlen} dev fleet")
        for index, name in enumerate(self._services):
            lines += [
                f"netns add {name}",
                f"link add port{index} type veth peer name eth0 netns {name}",
                f"link set port{index} addrgenmode none master fleet",
                f"link set port{index} up",
            ]
        _run("ip", "-batch", "-", lines=lines)
        for name, address in self._addresses.items():
            # No IPv6, as on an engine's default network, which spares the bridge its multicast.
            lines = ["link set lo up", "link set eth0 addrgenmode none", "link set eth0 up"]
            lines.append(f"address add {address}/{SUBNET.prefixlen} dev eth0")
            _run("nsenter", f"--net={SCRATCH}/netns/{name}", "ip", "-batch", "-", lines=lines)


def _run(*command: str | Path, lines: list[str] | None = None) -> None:
    subprocess.run(command, input="\n".join(lines or []) + "\n", text=True, check=True)


def _volume(text: str) -> tuple[str, str, str]:
    source, target, *options = text.split(":")
    return source, target, options[0] if options else "rw"


def _unprivileged(service: dict[str, Any]) -> list[str]:
    user = re.sub(
        r"\$\{(\w+):-([^}]*)\}", lambda match: os.environ.get(match[1]) or match[2], service["user"]
    )
    uid, gid = user.split(":")
    identity = [f"--reuid={uid}", f"--regid={gid}", "--clear-groups"]
    return ["setpriv", *identity, "--bounding-set=-all", "--inh-caps=-all", "--no-new-privs", "--"]


def _environment(service: dict[str, Any]) -> dict[str, str]:
    folders = [str(Path(sys.executable).parent), "/usr/bin", "/usr/sbin", "/bin", "/sbin"]
    return {"PATH": ":".join(folders), "LANG": "C.UTF-8", **service.get("environment", {})}
