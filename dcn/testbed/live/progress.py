"""Progress in words, on standard error."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

_REPEAT_S = 5.0


@contextmanager
def status_line(after_s: float = 0.0) -> Iterator[Callable[[str], None]]:
    """On a terminal each text replaces the last. In a log there is one every few seconds.

    Nothing shows for `after_s`, which keeps a quick start quiet.
    """
    terminal = sys.stderr.isatty()
    began = monotonic()
    due = began + after_s

    def say(text: str) -> None:
        nonlocal due
        now = monotonic()
        if now < due:
            return
        due = now + (0.1 if terminal else _REPEAT_S)
        line = f"[{now - began:3.0f} s] {text}"
        width = shutil.get_terminal_size().columns - 1
        sys.stderr.write(f"\r{line[:width]}\x1b[K" if terminal else line + "\n")
        sys.stderr.flush()

    try:
        yield say
    finally:
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
