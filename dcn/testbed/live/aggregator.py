"""A local fleet's aggregator, which is always a process of its own."""

import asyncio
import contextlib
import json
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import IO, Self

from dcn.errors import DcnError
from dcn.protocol.status import FleetStatus
from dcn.testbed.live.system import Child, python_module

_SERVICE_START_S = 120.0


class RefusedError(DcnError):
    """The aggregator would not issue a command."""


class AggregatorPipe:
    """Takes orders, and tells what it knows. Its times are on this machine's monotonic clock."""

    def __init__(self, child: Child, on_status: Callable[[float, FleetStatus], None] | None):
        self.child = child
        self.status: FleetStatus | None = None
        self._on_status = on_status
        self._answers: deque[asyncio.Future[tuple[float, float | None]]] = deque()
        self._news = asyncio.Event()
        self._end: DcnError | None = None
        self._reading = asyncio.create_task(self._read())

    @classmethod
    async def start(
        cls, config: Path, on_status: Callable[[float, FleetStatus], None] | None = None
    ) -> Self:
        return cls(await Child.start(python_module("aggregator.pipe", str(config))), on_status)

    @property
    def reaches_fleet(self) -> bool:
        return self.status is not None and any(self.status.links.values())

    async def send(
        self,
        power_kw: float | None,
        *,
        delta: bool = False,
        black_start: bool = False,
        reactive_kvar: float | None = None,
    ) -> tuple[float, float | None]:
        """None releases. Returns when the command was issued, and its absolute power."""
        self.check()
        order = {"power_kw": power_kw, "delta": delta, "black_start": black_start}
        if reactive_kvar is not None:
            order["reactive_kvar"] = reactive_kvar
        line = json.dumps({"release": True} if power_kw is None else order)
        self._answers.append(asyncio.get_running_loop().create_future())
        self.child.input.write(line.encode() + b"\n")
        return await self._answers[-1]

    async def until(self, holds: Callable[[FleetStatus], bool]) -> FleetStatus:
        while self.status is None or not holds(self.status):
            self.check()
            self._news.clear()
            await self._news.wait()
        return self.status

    def check(self) -> None:
        if self._end is not None:
            raise self._end

    def kill(self) -> None:
        self._reading.cancel()
        self.child.kill()
        self._finish(DcnError("the aggregator was stopped"))

    async def _read(self) -> None:
        with contextlib.suppress(ConnectionError):
            while (line := await self.child.output.readline()).endswith(b"\n"):
                news = json.loads(line)
                if "status" in news:
                    self.status = FleetStatus(**news["status"])
                    if self._on_status is not None:
                        self._on_status(news["t"], self.status)
                    self._news.set()
                elif not (answer := self._answers.popleft()).done():
                    if "error" in news:
                        answer.set_exception(RefusedError(news["error"]))
                    else:
                        answer.set_result((news["t"], news["sent"]))
        self._finish(DcnError(f"the aggregator {await self.child.fate()}"))

    def _finish(self, error: DcnError) -> None:
        self._end = error
        self._news.set()
        while self._answers:
            if not (answer := self._answers.popleft()).done():
                answer.set_exception(error)


async def start_service(config: Path, log: IO[bytes]) -> tuple[Child, str]:
    """Start `aggregator serve`. Returns its process, which must be `close`d, and its page."""
    serve = python_module("aggregator", "serve", "--config", str(config))
    child = await Child.start(python_module("dcn.testbed.live.worker_guard", *serve), log=log)
    try:
        async with asyncio.timeout(_SERVICE_START_S):
            words = (await child.output.readline()).decode().split()
        if words[:1] != ["ready"]:
            raise DcnError(f"`aggregator serve` {await child.fate()}; see {log.name}")
    except BaseException as error:
        await child.close()
        if isinstance(error, TimeoutError):
            raise DcnError(f"`aggregator serve` did not start; see {log.name}") from None
        raise
    return child, words[1]
