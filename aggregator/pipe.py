"""`python -m aggregator.pipe CONFIG`: the aggregator of a live testbed. Internal.

Each line of standard input is a JSON order: `power_kw` with `delta` and `black_start`, or
`release`. Each line of standard output is JSON with `t` on the monotonic clock and one of `status`
(when it changes), `sent` or `error` (one for each order). It ends when its input does.
"""

import asyncio
import json
import os
import sys
import threading
from dataclasses import asdict, replace
from time import monotonic

from aggregator.orders import Order, Release, Send
from aggregator.reach.connection import Connection
from dcn.cli import exit_code
from dcn.errors import DcnError, InputError
from dcn.node import loop
from dcn.node.logs import configure_logging
from dcn.protocol.status import FleetStatus
from dcn.settings.aggregator import AggregatorSettings, load_aggregator

_REACH_S = 30.0
_QUEUED_LINES = 64


def _emit(**fields: object) -> None:
    print(json.dumps({"t": monotonic(), **fields}), flush=True)


def _parse(line: bytes) -> Order:
    request = json.loads(line)
    return Release() if request == {"release": True} else Send.model_validate(request)


def _read_lines(lines: asyncio.Queue[bytes], running: asyncio.AbstractEventLoop) -> None:
    # A thread, since the input may be a file; on its own stream, whose lock nobody wants at exit.
    with open(os.dup(0), "rb") as stream:
        for line in stream:
            asyncio.run_coroutine_threadsafe(lines.put(line), running).result()
    asyncio.run_coroutine_threadsafe(lines.put(b""), running)


async def _obey(connection: Connection, lines: asyncio.Queue[bytes]) -> None:
    sequence = None
    while line := await lines.get():
        try:
            order = _parse(line)
            await connection.reach(_REACH_S)
            command, _ = connection.issue(order)
        except (ValueError, DcnError) as error:
            _emit(error=str(error))
        else:
            sequence = command.sequence
            _emit(sent=command.power_kw)
    if sequence is not None:
        await connection.confirm(sequence)


async def _run(settings: AggregatorSettings) -> int:
    lines: asyncio.Queue[bytes] = asyncio.Queue(_QUEUED_LINES)
    running = asyncio.get_running_loop()
    threading.Thread(target=_read_lines, args=(lines, running), daemon=True).start()
    last: FleetStatus | None = None
    async with Connection(settings) as connection:
        obeying = asyncio.create_task(_obey(connection, lines))
        while True:
            status = connection.status()
            # The hold time runs down all the time, which is no news.
            if (news := replace(status, hold_left_s=0.0)) != last:
                last = news
                _emit(status=asdict(status))
            if obeying.done():
                obeying.result()
                return 0
            await connection.changed()


def _main() -> int:
    if len(sys.argv) != 2:
        raise InputError("usage: python -m aggregator.pipe CONFIG")
    configure_logging("error")
    return loop.run(_run(load_aggregator(sys.argv[1])))


if __name__ == "__main__":
    sys.exit(exit_code("aggregator", _main))
