"""A process that holds one object, whose async methods its parent calls.

Calls and answers are pickled. They cross only a private socket pair between parent and child.
"""

import asyncio
import contextlib
import os
import pickle
import socket
import struct
import sys
from collections.abc import Awaitable, Callable, Sequence
from typing import IO, Any, Concatenate, Generic, NoReturn, ParamSpec, Self, TypeVar, cast

from dcn.errors import DcnError
from dcn.node import loop
from dcn.testbed.live.system import Child, python_module

H = TypeVar("H")
P = ParamSpec("P")
T = TypeVar("T")

_LENGTH = struct.Struct("!I")
_ANSWER_S = 120.0
"""Long enough for a machine that is far too busy."""


class Worker(Generic[H]):
    """The parent's handle."""

    def __init__(self, child: Child) -> None:
        self.child = child
        self._turn = asyncio.Lock()

    @classmethod
    async def start(
        cls, host: type[H], *, keep: Sequence[int] = (), log: IO[bytes] | None = None
    ) -> Self:
        """Returns once the child has made its `host()`."""
        worker = cls(await Child.start(python_module(__name__), keep=keep, log=log))
        try:
            _send(worker.child.input, sys.path)
            await worker._ask(host)
        except BaseException:
            worker.child.kill()
            raise
        return worker

    async def call(
        self, method: Callable[Concatenate[H, P], Awaitable[T]], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        # Cancelled half way, a call would leave its answer for the next to take as its own.
        asking = asyncio.create_task(self._ask((method, args, kwargs)))
        asking.add_done_callback(lambda done: done.cancelled() or done.exception())
        return cast(T, await asyncio.shield(asking))

    async def _ask(self, request: object) -> Any:
        name = f"the nodes' process {self.child.process.pid}"
        async with self._turn:
            try:
                if self.child.input.is_closing():
                    raise EOFError
                _send(self.child.input, request)
                async with asyncio.timeout(_ANSWER_S):
                    answer = await _receive(self.child.output)
            except TimeoutError:
                raise DcnError(f"{name} did not answer within {_ANSWER_S:g} s") from None
            except (EOFError, OSError):
                raise DcnError(f"{name} {await self.child.fate()}") from None
        if isinstance(answer, DcnError):
            raise answer
        return answer


def _send(writer: asyncio.StreamWriter, value: object) -> None:
    data = pickle.dumps(value)
    writer.write(_LENGTH.pack(len(data)) + data)


async def _receive(reader: asyncio.StreamReader) -> Any:
    (length,) = _LENGTH.unpack(await reader.readexactly(_LENGTH.size))
    return pickle.loads(await reader.readexactly(length))


async def _serve() -> NoReturn:
    reader, _keep_open = await asyncio.open_connection(sock=_adopt(sys.stdin))
    _, writer = await asyncio.open_connection(sock=_adopt(sys.stdout))
    with contextlib.suppress(EOFError, ConnectionError):
        sys.path[:] = await _receive(reader)
        host = (await _receive(reader))()
        answer = None
        while not writer.is_closing():
            _send(writer, answer)
            method, args, kwargs = await _receive(reader)
            try:
                answer = await method(host, *args, **kwargs)
            except (DcnError, OSError) as error:
                answer = DcnError(str(error))
    # The parent has gone, and the inverters with it: there is nothing left to put in order.
    os._exit(0)


def _adopt(stream: IO[str]) -> socket.socket:
    return socket.socket(fileno=os.dup(stream.fileno()))


if __name__ == "__main__":
    loop.run(_serve())
