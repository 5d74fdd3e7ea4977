"""The event loop: uvloop where it is installed, plain asyncio elsewhere (32-bit ARM)."""

import asyncio
import gc
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def run(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` on the fastest loop at hand."""
    with asyncio.Runner(loop_factory=new_loop) as runner:
        return runner.run(main)


def settle_heap() -> None:
    """Call once a process's nodes have started.

    What exists by then lives for good, and the collector's passes over it would stall the loop.
    Messages in flight hold no cycles, so frequent passes over those find nothing either.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(10_000)
