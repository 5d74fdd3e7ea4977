"""Logs on standard error: readable on a terminal, and one JSON object a line elsewhere.

A thread does the writing, so a slow reader never stalls the loop, and repeats are held back, so a
lasting fault never fills an SD card.
"""

import atexit
import contextlib
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TextIO

import structlog
from structlog.typing import EventDict, Processor

from dcn.node.limits import Bucket

REPEAT_BURST = 3
REPEAT_EVERY_S = 300.0
LINES_PER_S = 10
LINES_BURST = 1_000
_REMEMBERED_LINES = 1_024
_QUEUED_LINES = 2_048
_PRIORITIES = {"critical": 2, "error": 3, "warning": 4, "info": 6, "debug": 7}


def printable(text: str, limit: int = 300) -> str:
    """Text from outside, cut short and made safe for a terminal."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:limit])
    return shown + "..." if len(text) > limit else shown


@dataclass(slots=True)
class _Repeats:
    bucket: Bucket = field(default_factory=lambda: Bucket(1 / REPEAT_EVERY_S, REPEAT_BURST))
    held: int = 0


class FloodGate:
    """A structlog processor. The next line through says how many were held back."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._seen: dict[Hashable, _Repeats] = {}
        self._overall = Bucket(LINES_PER_S, LINES_BURST)
        self._dropped = 0

    def __call__(self, _logger: object, level: str, event: EventDict) -> EventDict:
        # The answer to something that the operator has just done is never a flood.
        if event.pop("asked", False) or level == "debug":
            return event
        # A fault is the same fault whatever its counters say; news with other numbers is new.
        key = tuple(str(v) for v in event.values() if level == "info" or isinstance(v, str))
        repeats = self._seen.pop(key, None) or _Repeats()
        self._seen[key] = repeats
        if len(self._seen) > _REMEMBERED_LINES:
            self._seen.pop(next(iter(self._seen)), None)
        now = self._clock()
        if not repeats.bucket.allows(now):
            repeats.held += 1
            raise structlog.DropEvent
        if not self._overall.allows(now):
            self._dropped += 1
            raise structlog.DropEvent
        if repeats.held:
            event["repeats"], repeats.held = repeats.held, 0
        if self._dropped:
            event["lines_dropped"], self._dropped = self._dropped, 0
        return event


class _Writer:
    """The end of structlog's chain: a bounded queue, and a thread that empties it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        try:
            # A thread blocked inside a buffered stream would hold its lock at exit.
            self._descriptor: int | None = stream.fileno()
        except (OSError, ValueError):
            self._descriptor = None
        self._lines: queue.Queue[str | None] = queue.Queue(_QUEUED_LINES)
        self._lost = 0
        self._thread = threading.Thread(target=self._drain, name="logs", daemon=True)
        self._thread.start()
        atexit.register(self.close)

    def note_losses(self, _logger: object, _level: str, event: EventDict) -> EventDict:
        if self._lost and not self._lines.full():
            event["lines_dropped"], self._lost = event.get("lines_dropped", 0) + self._lost, 0
        return event

    def msg(self, line: str) -> None:
        try:
            self._lines.put_nowait(line + "\n")
        except queue.Full:
            self._lost += 1

    debug = info = warning = error = critical = msg

    def close(self) -> None:
        """Write what is queued, unless nobody is reading."""
        atexit.unregister(self.close)
        with contextlib.suppress(queue.Full):
            self._lines.put(None, timeout=1)
            self._thread.join(timeout=2)

    def _drain(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError, ValueError):
                if self._descriptor is None:
                    self._stream.write(line)
                    continue
                data = line.encode(errors="backslashreplace")
                while data:
                    data = data[os.write(self._descriptor, data) :]


class _Bridge(logging.Handler):
    """Sends libraries' records the same way as our own."""

    def __init__(self, writer: _Writer, level: int) -> None:
        super().__init__()
        self.writer = writer
        self.threshold = level

    def drop_below_threshold(self, _logger: object, level: str, event: EventDict) -> EventDict:
        if _level_number("error" if level == "exception" else level) < self.threshold:
            raise structlog.DropEvent
        return event

    def emit(self, record: logging.LogRecord) -> None:
        extra: dict[str, Any] = {"exc_info": record.exc_info} if record.exc_info else {}
        level = min(record.levelno // 10 * 10, logging.CRITICAL) or logging.DEBUG
        structlog.get_logger().log(level, record.getMessage(), logger=record.name, **extra)


def configure_logging(level: str = "info", *, stream: TextIO | None = None) -> None:
    """Set up the process's logs, once, at its start."""
    stream = stream or sys.stderr
    flush_logs()
    writer = _Writer(stream)
    bridge = _Bridge(writer, _level_number(level))
    logging.getLogger().addHandler(bridge)
    processors: list[Processor] = [
        bridge.drop_below_threshold,
        FloodGate(),
        writer.note_losses,
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
    ]
    if stream.isatty():
        processors += [
            _escape,
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(
                colors=not os.environ.get("NO_COLOR"),
                sort_keys=False,
                exception_formatter=structlog.dev.plain_traceback,
            ),
        ]
    else:
        processors += [structlog.processors.TimeStamper("iso"), _json(_is_journal(stream))]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(logging.DEBUG),
        logger_factory=lambda *_: writer,
    )


def set_log_level(level: str) -> None:
    """Change the level of every logger, those already bound too."""
    for bridge in _bridges():
        bridge.threshold = _level_number(level)


def flush_logs() -> None:
    """Finish writing and end the writer. It also happens at exit."""
    for bridge in _bridges():
        logging.getLogger().removeHandler(bridge)
        bridge.writer.close()


def _bridges() -> list[_Bridge]:
    return [handler for handler in logging.getLogger().handlers if isinstance(handler, _Bridge)]


def _level_number(level: str) -> int:
    return logging.getLevelNamesMapping()[level.upper()]


def _escape(_logger: object, _level: str, event: EventDict) -> EventDict:
    return {
        key: printable(value, 2_000) if isinstance(value, str) and key != "exception" else value
        for key, value in event.items()
    }


def _json(journal: bool) -> Processor:
    render = structlog.processors.JSONRenderer()

    def line(logger: object, level: str, event: EventDict) -> str:
        # journald takes the prefix off and keeps it as the priority, for `journalctl -p`.
        prefix = f"<{_PRIORITIES.get(event['level'], 6)}>" if journal else ""
        return prefix + str(render(logger, level, event))

    return line


def _is_journal(stream: TextIO) -> bool:
    try:
        stat = os.fstat(stream.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stat.st_dev}:{stat.st_ino}"
