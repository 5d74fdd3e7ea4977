"""The released code beside today's, each in processes of its own. Everything is on loopback."""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from benchmarks import release
from benchmarks.places import CHECKOUT

STORED = Path(__file__).with_name("stored")


@dataclass(frozen=True)
class Version:
    """One version's source. A release runs on today's libraries."""

    source: Path

    async def start(self, folder, *words, **streams):
        env = os.environ | {"PYTHONPATH": str(self.source)}
        return await asyncio.create_subprocess_exec(
            sys.executable, *map(str, words), cwd=folder, env=env, **streams
        )

    async def run(self, folder, *words):
        """What the command prints. It must succeed."""
        process = await self.start(folder, *words, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        out, err = await process.communicate()
        assert process.returncode == 0, err.decode()
        return out.decode()

    @contextlib.asynccontextmanager
    async def running(self, folder, *words):
        process = await self.start(folder, *words, stdout=subprocess.DEVNULL)
        try:
            yield process
        finally:
            if process.returncode is None:
                process.kill()
            await process.wait()


TODAY = Version(CHECKOUT)


def unpack_release(folder):
    """The release's source, or None where git or the commit is not at hand."""
    Path(folder).mkdir(exist_ok=True)
    return Version(Path(folder)) if release.unpack(Path(folder)) else None


def free_ports(count):
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [sock.getsockname()[1] for sock in held]


def one_node_fleet(folder, service=""):
    """node.toml, with a simulated battery, and aggregator.toml. Returns the service's port."""
    link, api = free_ports(2)
    (folder / "node.toml").write_text(
        f'id = "a"\nlisten = "127.0.0.1:{link}"\ncommand_node = true\n'
        'devices = [{ id = "battery", kind = "battery", rated_kw = 30 }]\n'
    )
    (folder / "aggregator.toml").write_text(
        f'nodes = 1\ncommand_nodes = [{{ id = "a", address = "127.0.0.1:{link}" }}]\n'
        f'[service]\nlisten = "127.0.0.1:{api}"\n{service}\n'
    )
    return api


async def listening(port, timeout_s=60):
    async with asyncio.timeout(timeout_s):
        while True:
            with contextlib.suppress(OSError):
                return (await asyncio.open_connection("127.0.0.1", port))[1].close()
            await asyncio.sleep(0.05)
