"""A rehearsal for commissioning: read the devices, and log what each case would write to them.

It opens no link and no port, so it is safe beside a running fleet.
"""

import asyncio
import contextlib
import signal
from collections.abc import Mapping
from time import monotonic

import structlog

from dcn.devices.pool import DevicePool
from dcn.node.device_log import DeviceLog
from dcn.node.notify import Notifier
from dcn.node.runtime import make_policy, make_site
from dcn.node.state import StateFolder
from dcn.protocol.effects import Dispatch, Mode
from dcn.protocol.sharing import TOP_LEVEL
from dcn.protocol.site import Reading
from dcn.settings.node import NodeSettings

_LOOK_S = 0.25
_HANDOVER_S = 0.05
"""The pool keeps only a device's newest setpoint, so each case waits for the last to be logged."""
_CASES: tuple[tuple[str, Mode, float], ...] = (
    ("asked for the least", "serve", 0.0),
    ("asked for the most", "serve", TOP_LEVEL),
    ("cut off from the command, or stopping", "fallback", 0.0),
    ("with no command", "released", 0.0),
)


async def rehearse(settings: NodeSettings) -> None:
    """Run until SIGTERM or SIGINT, and go through the cases whenever a device becomes ready."""
    log, stop = structlog.get_logger(node=settings.id), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    make_policy(settings)  # A bad certificate should show now, not on the real start.
    site, device_log = make_site(settings, monotonic()), DeviceLog(settings.id)
    readings: dict[str, Reading | None] = {}

    def observe(device: str, reading: Reading | None) -> None:
        readings[device] = reading
        site.observe(device, reading, monotonic())

    # With the node's records, which are only read, its own leftover is not shown as a limit.
    state = StateFolder(settings.state_folder, log.warning) if settings.state_folder else None
    pool = DevicePool(
        settings.devices,
        settings.protocol.lease_s,
        observe,
        dry_run=True,
        memory=state.file if state else None,
    )
    await pool.start()
    log.info("dry run: no links, and nothing is written", devices=len(settings.devices))
    notifier = Notifier()
    notifier.ready("dry run")
    watchdog = asyncio.create_task(notifier.feed_watchdog())
    rehearsed: set[str] = set()
    try:
        while not stop.is_set():
            devices = site.status(monotonic())
            device_log.look(devices, pool.errors())
            ready = {each.id for each in devices if each.state == "ok"} - rehearsed
            if ready:
                rehearsed |= ready
                await _go_through_cases(settings, readings, pool, ready)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _LOOK_S)
    finally:
        watchdog.cancel()
        await pool.close(flush=False)


async def _go_through_cases(
    settings: NodeSettings,
    readings: Mapping[str, Reading | None],
    pool: DevicePool,
    ready: set[str],
) -> None:
    for case, mode, level in _CASES:
        # A site of its own for each: one that lived on would find its devices ignoring it.
        site = make_site(settings, now := monotonic())
        for device, reading in readings.items():
            site.observe(device, reading, now)
        site.apply(Dispatch(mode, level, site.offer), now)
        setpoints = [each for each in site.poll(now) if each.device in ready]
        powers = {
            each.device: "release" if each.power_kw is None else round(each.power_kw, 3)
            for each in setpoints
        }
        structlog.get_logger(node=settings.id).info(case, setpoints_kw=powers)
        for setpoint in setpoints:
            pool.write(setpoint)
        await asyncio.sleep(_HANDOVER_S)
