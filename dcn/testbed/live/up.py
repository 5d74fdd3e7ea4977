"""A local fleet that runs until it is interrupted."""

import asyncio
import contextlib
import shlex
import signal
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from dcn.errors import DcnError
from dcn.fleet.model import Fleet
from dcn.protocol.status import FleetStatus
from dcn.testbed.live import folder as local_folder
from dcn.testbed.live.aggregator import AggregatorPipe, start_service
from dcn.testbed.live.fleet import NodeFleet
from dcn.testbed.live.progress import status_line
from dcn.testbed.live.proxy import LOOPBACK
from dcn.testbed.live.system import Child
from dcn.testbed.live.worker_nodes import Nodes
from dcn.testbed.results.summary_text import counted
from dcn.units import format_power

_WATCH_S = 0.5
_NAMED_NODES = 5


@dataclass(frozen=True, slots=True)
class Options:
    folder: Path
    processes: int | None = None
    tls: bool = False
    serve: bool = False


async def run_until_interrupted(fleet: Fleet, options: Options) -> None:
    running = asyncio.create_task(_run(fleet, options))

    def interrupt() -> None:
        # A second Ctrl-C must not cut the tidying short.
        if not running.cancelling():
            running.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # Under nohup, SIGHUP stays ignored.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, interrupt)
    with contextlib.suppress(asyncio.CancelledError):
        await running


async def _run(fleet: Fleet, options: Options) -> None:
    folder, config = options.folder, options.folder / local_folder.CONFIG
    service, page = None, ""
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(local_folder.claim(folder))
        log = stack.enter_context((folder / local_folder.LOG).open("ab"))
        with status_line() as say:
            say(f"starting {counted(len(fleet.devices), 'simulated inverter')}")
            local = NodeFleet(fleet, Nodes, processes=options.processes, say=say)
            await stack.enter_async_context(local)
            await local.rig.start()
            if options.tls:
                say("issuing certificates")
                keys = stack.enter_context(tempfile.TemporaryDirectory(prefix="tls-", dir=folder))
                local.rig.secure(Path(keys).resolve())
            local_folder.write_config(folder, local.aggregator_toml())
            try:
                await local.start_nodes(log, "info")
                status = await _await_totals(local, config)
            except DcnError as error:
                raise DcnError(f"{error}; see {log.name}") from None
            _write_tables(local, folder)
            if sys.platform != "linux":
                local.service_socket.close()
            if options.serve:
                say("starting the aggregator's service")
                service, page = await start_service(config, log)
                stack.push_async_callback(service.close)
        _announce(local, status, config, page)
        await _watch(local, service, log.name)


async def _await_totals(local: NodeFleet[Nodes], config: Path) -> FleetStatus:
    aggregator = await AggregatorPipe.start(config)
    try:
        return await local.ready(aggregator)
    finally:
        aggregator.kill()


def _write_tables(local: NodeFleet[Nodes], folder: Path) -> None:
    inverters = [(device, LOOPBACK, *place) for device, place in local.rig.places.items()]
    local_folder.write_table(folder, local_folder.INVERTERS, inverters)
    processes = [(node, local.worker_of[node].child.process.pid) for node in local.fleet.nodes]
    local_folder.write_table(folder, local_folder.PROCESSES, processes)


def _announce(local: NodeFleet[Nodes], status: FleetStatus, config: Path, page: str) -> None:
    fleet, low_kw, high_kw = local.fleet, status.min_kw or 0.0, status.max_kw or 0.0
    print(
        f"ready {counted(len(fleet.nodes), 'node')}, {counted(len(fleet.devices), 'inverter')}, "
        f"{fleet.protocol.weights} weights, {format_power(low_kw)} to {format_power(high_kw)}"
        + (f", live page at {page}" if page else ""),
        flush=True,
    )
    example_kw = float(f"{(max(low_kw, 0.0) + high_kw) / 2:.1g}")
    print(
        f"Try, in another terminal: aggregator send {example_kw:.10g}kW --wait "
        f"--config {shlex.quote(str(config))}\nCtrl-C stops the fleet.",
        file=sys.stderr,
    )


async def _watch(local: NodeFleet[Nodes], service: Child | None, log_name: str) -> None:
    """A process that ends is news, not the end: killing one is a way to try a fault."""
    workers = list(local.workers)
    while workers:
        await asyncio.sleep(_WATCH_S)
        for worker in [each for each in workers if each.child.process.poll() is not None]:
            workers.remove(worker)
            nodes = local.nodes_in(worker)
            for node_id in nodes:
                local.sockets[node_id].close()
            names = ", ".join(nodes[:_NAMED_NODES])
            if len(nodes) > _NAMED_NODES:
                names += f" and {len(nodes) - _NAMED_NODES} more"
            print(f"The process of {names} {await worker.child.fate()}.", file=sys.stderr)
        if service is not None and service.process.poll() is not None:
            print(f"`aggregator serve` {await service.fate()}; see {log_name}", file=sys.stderr)
            service = None
    raise DcnError(f"no node is left running; see {log_name}")
