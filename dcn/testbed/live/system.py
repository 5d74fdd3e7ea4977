"""What a local fleet needs of the operating system: ports, open files and child processes."""

import asyncio
import contextlib
import os
import resource
import socket
import subprocess
import sys
from collections.abc import Coroutine, Iterable, Sequence
from typing import IO, Any, Self, TypeVar

from dcn.errors import DcnError
from dcn.testbed.live.proxy import LOOPBACK

T = TypeVar("T")

_LINE_BYTES = 1 << 20


async def together(jobs: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Run them all. The first failure cancels the rest, and is raised as itself."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
    return [task.result() for task in tasks]


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def allow_open_files(count: int) -> None:
    """Raise the soft limit, which children inherit. It is often 1,024, or 256."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= 2 * count:
        return
    # Redials overlap with the connections that they replace, so take more where there is more.
    for wanted in (2 * count, count):
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
            return
    raise DcnError(
        f"this fleet needs {count:,} open files, and the system allows a process fewer: raise the "
        "hard limit (`ulimit -Hn` shows it), or use `dcn simulate` in virtual time"
    )


def listening_socket() -> socket.socket:
    """A free port that is never let go: its node inherits the socket itself."""
    return socket.create_server((LOOPBACK, 0))


def reserved_socket() -> socket.socket:
    """A free port for a program that binds it by number.

    Bound but not listening, it keeps the system from handing the port out. On Linux a server that
    sets SO_REUSEADDR can bind it all the same; elsewhere it has to be given up.
    """
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind((LOOPBACK, 0))
    return sock


def port_of(sock: socket.socket) -> int:
    return int(sock.getsockname()[1])


def python_module(name: str, *arguments: str) -> list[str]:
    """`-P` keeps whatever is in the user's current folder from being imported."""
    return [sys.executable, "-P", "-m", name, *arguments]


class Child:
    """A Python process that ends when its standard input does, and so with this one.

    It has a process group of its own, so Ctrl-C reaches only this process. If it is stopped when
    this one dies, the system ends it, as it does any stopped group that is orphaned.
    """

    def __init__(
        self,
        process: subprocess.Popen[bytes],
        output: asyncio.StreamReader,
        streams: tuple[asyncio.StreamWriter, asyncio.StreamWriter],
    ) -> None:
        self.process = process
        self.output = output
        self.input, self._output_end = streams

    @classmethod
    async def start(
        cls, command: Sequence[str], *, keep: Sequence[int] = (), log: IO[bytes] | None = None
    ) -> Self:
        """`keep` are file descriptors to inherit. Standard error goes to `log`, or to ours."""
        to_child, its_input = socket.socketpair()
        from_child, its_output = socket.socketpair()
        with its_input, its_output:
            _, writer = await asyncio.open_connection(sock=to_child)
            reader, end = await asyncio.open_connection(sock=from_child, limit=_LINE_BYTES)
            process = subprocess.Popen(
                command,
                stdin=its_input.fileno(),
                stdout=its_output.fileno(),
                stderr=log,
                pass_fds=keep,
                process_group=0,
            )
        return cls(process, reader, (writer, end))

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self.input.close()
        self._output_end.close()

    async def close(self, patience_s: float = 10.0) -> None:
        """Let it end by itself first."""
        self.input.close()
        try:
            with contextlib.suppress(TimeoutError, OSError):
                async with asyncio.timeout(patience_s):
                    while await self.output.read(_LINE_BYTES):
                        pass
        finally:
            self.kill()

    async def fate(self) -> str:
        """How it ended, once its output has."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            code = await asyncio.to_thread(self.process.wait, 5)
            return f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
        return "stopped answering"
