"""Progress of a long step, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def showing_progress(label: str, duration_s: float) -> Iterator[Callable[[float], None]]:
    """Give a callback that takes the time reached. A step that ends quickly shows nothing."""
    terminal = sys.stderr.isatty()
    interval_s = 0.25 if terminal else 5.0
    due = time.monotonic() + interval_s

    def reached(t_s: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + interval_s
            text = f"{label}: {t_s:,.0f} of {duration_s:,.0f} s"
            print(f"\r{text}\x1b[K" if terminal else f"{text}\n", end="", file=sys.stderr)
            sys.stderr.flush()

    try:
        yield reached
    finally:
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
