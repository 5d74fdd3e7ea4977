"""The machine's clocks, and how far each can be believed."""

import time
from pathlib import Path
from typing import NamedTuple

_TIME_ERROR = 5
"""What adjtimex(2) returns while no time service steers the date."""
_TIMEX_BYTES = 512
"""More than `struct timex` takes on any machine. All zeros asks to change nothing."""
_TIMESYNCD_MARK = Path("/run/systemd/timesync/synchronized")


class Clocks(NamedTuple):
    time_s: float
    boot: str
    """Names this run of the machine. Empty where the system does not say."""
    uptime_s: float

    def same_boot(self, boot: str) -> bool:
        return bool(boot) and boot == self.boot


def uptime_s() -> float:
    """A clock that nobody sets. Unlike the monotonic one, it runs on while the machine sleeps."""
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


def read_clocks() -> Clocks:
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        boot = ""
    return Clocks(time.time(), boot, uptime_s())


def date_is_set() -> bool:
    """Whether a time service has set the date. Until then a Pi has its last saved one."""
    if _TIMESYNCD_MARK.exists():
        return True
    try:
        import ctypes

        state: int = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    except (ImportError, OSError, AttributeError):
        return False
    return 0 <= state < _TIME_ERROR
