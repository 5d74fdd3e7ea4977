"""systemd's notification protocol: readiness, a status line and the watchdog."""

import asyncio
import os
import socket
import time
from collections.abc import Callable, Mapping

import structlog


class Notifier:
    """Does nothing unless the service manager has set NOTIFY_SOCKET."""

    def __init__(self, environ: Mapping[str, str] = os.environ) -> None:
        address = environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        usec, pid = environ.get("WATCHDOG_USEC", ""), environ.get("WATCHDOG_PID", "")
        watched = address and usec.isdecimal() and pid in ("", str(os.getpid()))
        self.watchdog_s = int(usec) / 1e6 if watched else 0.0

    def ready(self, status: str = "") -> None:
        self._send("READY=1", status)

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    async def feed_watchdog(
        self, alive: Callable[[], bool] = lambda: True, status: Callable[[], str] = str
    ) -> None:
        """Run as a task of the loop that does the work, so that a stuck loop goes unfed."""
        while self.watchdog_s:
            if alive():
                self._send("WATCHDOG=1", status(), wait_s=0)
            await asyncio.sleep(self.watchdog_s / 3)

    def _send(self, state: str, status: str = "", *, wait_s: float = 1.0) -> None:
        if not self._address:
            return
        if status:
            state += "\nSTATUS=" + " ".join(status.split())
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                # With a full queue, a feed can be skipped but a change of state cannot.
                sock.settimeout(wait_s)
                sock.sendto(state.encode(errors="replace"), self._address)
        except OSError as error:
            structlog.get_logger().warning("cannot notify systemd", reason=str(error))
