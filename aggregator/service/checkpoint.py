"""Carrying a command across a restart without renewing its hold time."""

import time
from pathlib import Path
from typing import NamedTuple

from aggregator.journal.database import Checkpoint
from aggregator.reach.connection import aged
from dcn.protocol import wire
from dcn.protocol.messages import Command


class Clocks(NamedTuple):
    time_s: float
    boot: str
    """Names this run of the machine. Empty where the system does not say."""
    uptime_s: float


def read_clocks() -> Clocks:
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return Clocks(time.time(), boot, time.clock_gettime(time.CLOCK_BOOTTIME))
    except (OSError, AttributeError):
        return Clocks(time.time(), "", 0.0)


def save(fleet: str, command: Command, clocks: Clocks) -> Checkpoint:
    return Checkpoint(fleet, wire.encode(command), *clocks)


def load(checkpoint: Checkpoint, clocks: Clocks) -> Command | None:
    """The command with what is left of its hold time, or None if the bytes are not one."""
    try:
        command = wire.decode(checkpoint.command)
    except wire.WireError:
        return None
    if not isinstance(command, Command):
        return None
    passed_s = clocks.time_s - checkpoint.time_s
    if clocks.boot and clocks.boot == checkpoint.boot:
        passed_s = max(0.0, clocks.uptime_s - checkpoint.uptime_s)
    elif passed_s < 0:
        # The machine came up with a wrong date, so any amount of time may have passed.
        passed_s = command.hold_s
    elif checkpoint.boot:
        passed_s = max(passed_s, clocks.uptime_s)
    return aged(command, passed_s)
