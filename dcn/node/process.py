"""A node as a process: signals, reloading, the health port and systemd."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Collection
from time import monotonic

import structlog

from dcn import __version__
from dcn.errors import DcnError
from dcn.node.device_log import DeviceLog
from dcn.node.energy import Keeper
from dcn.node.links import addresses
from dcn.node.logs import set_log_level
from dcn.node.loop import settle_heap
from dcn.node.notify import Notifier
from dcn.node.runtime import NodeRuntime
from dcn.node.snapshot import take_snapshot
from dcn.settings.node import NodeSettings

_LOOK_S = 1.0
_CERTIFICATE_CHECK_S = 6 * 3600
_STUCK_S = 5.0
"""A poll this overdue means that the protocol is not being driven, even if the loop turns."""


async def serve(
    settings: NodeSettings, reread: Callable[[], NodeSettings], simulated: Collection[str]
) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP calls `reread`. The settings name a state folder."""
    log, notifier = structlog.get_logger(node=settings.id), Notifier()
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, lambda: None)
    runtime = NodeRuntime(settings, simulated=simulated)
    async with contextlib.AsyncExitStack() as stack:
        # Both ports are taken before any device is touched: a second copy must write nothing.
        health = None
        if settings.health is not None:
            # Its libraries are 4 MiB that a node without the port need not hold.
            from dcn.node.health import HealthServer

            sock = addresses.listen(settings.health, "health")
            health = HealthServer(sock, lambda: take_snapshot(runtime))
            stack.callback(health.close)
        assert runtime.state is not None
        keeper = Keeper(runtime.energy, runtime.state, settings.id)
        # The last save comes after the stop, so that a slow card cannot delay the fallback.
        stack.push_async_callback(keeper.save)
        await runtime.start()
        stack.push_async_callback(runtime.stop)
        if health is not None:
            await health.start()
        loop.add_signal_handler(signal.SIGHUP, _reload, runtime, reread, notifier)
        runtime.pump.failure.add_done_callback(lambda _: stop.set())
        watchdog = notifier.feed_watchdog(
            lambda: runtime.pump.keeping_up(_STUCK_S), lambda: _summary(runtime)
        )
        for chore in (watchdog, _narrate(runtime), keeper.keep()):
            stack.callback(asyncio.create_task(chore).cancel)
        log.info(
            "started",
            version=__version__,
            listen=settings.listen,
            tls=settings.tls is not None,
            neighbours=len(settings.neighbours),
            devices=len(settings.devices),
        )
        if settings.tls is None and settings.allow_plaintext:
            log.warning("plain ws:// is allowed: whoever reaches this node can command it")
        settle_heap()
        notifier.ready(_summary(runtime))
        await stop.wait()
        notifier.stopping()
        log.info("stopping")
    if runtime.pump.failure.done():
        raise DcnError(f"stopped by an internal error: {runtime.pump.failure.result()!r}")
    log.info("stopped")


def _reload(runtime: NodeRuntime, reread: Callable[[], NodeSettings], notifier: Notifier) -> None:
    if not runtime.running:
        return
    log = structlog.get_logger(node=runtime.settings.id)
    notifier.reloading()
    try:
        settings = reread()
        waiting = runtime.reload(settings)
    except (DcnError, OSError) as error:
        log.error("reload failed; the old settings stay in force", reason=str(error), asked=True)
        runtime.note_error(f"reload failed: {error}")
    else:
        set_log_level(settings.log_level)
        log.info("reloaded", neighbours=len(settings.neighbours), asked=True)
        if waiting:
            log.warning("some changes need a restart", settings=", ".join(waiting), asked=True)
            runtime.note_error(f"changes to {', '.join(waiting)} need a restart")
    finally:
        notifier.ready(_summary(runtime))


def _summary(runtime: NodeRuntime) -> str:
    status = runtime.node.status(monotonic())
    return f"{status.mode}, {sum(status.links.values())} of {len(status.links)} links up"


async def _narrate(runtime: NodeRuntime) -> None:
    """Log changes of state. Looking once a second keeps this off the path of a command."""
    log = structlog.get_logger(node=runtime.settings.id)
    mode, sequence, checked_at = "undecided", None, monotonic()
    device_log = DeviceLog(runtime.settings.id, runtime.note_error)
    while True:
        await asyncio.sleep(_LOOK_S)
        now = monotonic()
        status = runtime.node.status(now)
        if status.mode != mode:
            mode = status.mode
            if mode == "fallback":
                log.warning("cut off from the command; devices are at their fallback")
            else:
                log.info("mode", mode=mode, command_kw=status.command_kw)
        if status.sequence != sequence:
            sequence = status.sequence
            log.debug("command", sequence=sequence, command_kw=status.command_kw)
        device_log.look(runtime.node.site.status(now), runtime.devices.errors())
        runtime.describe()
        if now - checked_at > _CERTIFICATE_CHECK_S:
            checked_at = now
            runtime.check_certificate()
