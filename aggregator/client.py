"""The Python API, on which the command line is built."""

import asyncio
import contextlib
import logging
import numbers
import os
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any, Self, TypeVar

import structlog

from aggregator.orders import Order, Release, Send, check_request_id, new_request_id
from aggregator.reach.access import Access
from aggregator.reach.service import ServiceClient
from aggregator.reach.waiting import Listener, see_through
from aggregator.results import Outcome, Status, status_of
from aggregator.schedule.blocks import MAX_BLOCKS, Block, BlockError, Booking, NewBlock, Plan
from aggregator.schedule.times import fix_moment, parse_moment
from dcn.errors import DcnError, InputError
from dcn.files.text import quote
from dcn.node import loop
from dcn.protocol.settings import MAX_HOLD_S
from dcn.settings.aggregator import load_aggregator
from dcn.units import MAX_KW

T = TypeVar("T")
When = datetime | str
Terms = tuple[When, When, float] | tuple[When, When, float, float | None]

TIMEOUT_S = 600.0
_TOTALS_S = 2.0
"""A fleet that has just started has yet to add up its totals."""


class Client:
    """Commands the fleet that an `aggregator.toml` describes, and reads its totals.

        with Client("aggregator.toml") as fleet:
            fleet.send(500, wait=True)
            print(fleet.status().delivered_kw)
            fleet.release()

    Powers are in kW and positive for generation. Each call goes through the service if one runs,
    and to the command nodes if not, or with `direct`. `token_file` stands in for the one in the
    settings. Calls block, and work under a running event loop too, as in a notebook.

    Nothing stays open between calls, and leaving the `with` block does not end a command. What
    happens on the way, such as a service that stops answering, goes to the logger `aggregator`,
    or to a `listener` with `tell(text)` for notices and `show(text)` for progress.

    Every failure is a `dcn.errors.DcnError`, with the message that the `aggregator` command
    prints. For bad input it is the subclass `InputError`.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] = "aggregator.toml",
        *,
        direct: bool = False,
        token_file: str | os.PathLike[str] | None = None,
        listener: Listener | None = None,
    ) -> None:
        self._settings = load_aggregator(_path(config, "config"))
        self._direct = direct
        self._token_file = None if token_file is None else _path(token_file, "token_file")
        self._listener = listener or _Log()
        if not structlog.is_configured():
            # Left as it is, structlog prints each link's coming and going to standard output.
            structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """The fleet keeps its command."""

    def status(self) -> Status:
        """The fleet's totals and alarms. It changes nothing."""

        async def look() -> Status:
            async with self._access(passive=True) as access:
                await access.reach()
                snapshot = await access.until(lambda now: now.fleet.max_kw is not None, _TOTALS_S)
                return status_of(snapshot, access.through_service)

        return _run(look())

    def send(
        self,
        power_kw: float,
        *,
        reactive_kvar: float | None = None,
        delta: bool = False,
        hold_s: float | None = None,
        black_start: bool = False,
        request_id: str | None = None,
        wait: bool = False,
        timeout_s: float = TIMEOUT_S,
    ) -> Outcome:
        """Command a total power, or with `delta` add to the live command.

        It returns once a command node holds the command. With `wait` it returns once dispatch has
        settled and the inverters have had a moment to follow, and raises after `timeout_s`; the
        command then stands. `hold_s` is how long the command lives, by default the fleet's own.
        A retry with the same `request_id` counts once. A shortfall is a result, not an error.
        """
        order = Send(
            power_kw=_power(power_kw, "power_kw"),
            reactive_kvar=None if reactive_kvar is None else _power(reactive_kvar, "reactive_kvar"),
            delta=_flag(delta, "delta"),
            black_start=_flag(black_start, "black_start"),
            hold_s=None if hold_s is None else _seconds(hold_s, "hold_s"),
            request_id=_request_id(request_id),
        )
        return self._deliver(order, wait, timeout_s)

    def release(self, *, wait: bool = False, timeout_s: float = TIMEOUT_S) -> Outcome:
        """End the command: the inverters return to their own control."""
        return self._deliver(Release(), wait, timeout_s)

    def schedule(self, blocks: Iterable[Terms], *, request_id: str | None = None) -> Plan:
        """Hand the service commands for later: all of them, or none.

        A block is `(start, end, power_kw)`, with `reactive_kvar` as a fourth if wanted. A time is
        a datetime or ISO 8601 text, in this machine's zone unless it has its own.
        """
        if isinstance(blocks, str | bytes) or not isinstance(blocks, Iterable):
            raise InputError("blocks: give a list of (start, end, power_kw)")
        new = [_block(terms, index) for index, terms in enumerate(blocks)]
        if not 0 < len(new) <= MAX_BLOCKS:
            raise InputError(f"blocks: give 1 to {MAX_BLOCKS:,} blocks")
        booking = Booking(blocks=new, request_id=_request_id(request_id))
        return self._ask_service(lambda service: service.book(booking))

    def scheduled(self, *, past_s: float = 0) -> tuple[Block, ...]:
        """The schedule's blocks that end later than `past_s` ago, each with its `state`."""
        seconds = round(_seconds(past_s, "past_s")) if past_s != 0 else 0
        return self._ask_service(lambda service: service.plan(seconds)).blocks

    def cancel(self, block: int | str) -> Plan:
        """Cancel a block by its `id`, or `"all"`. If one is running, the fleet is released."""
        if block != "all" and (isinstance(block, bool) or not isinstance(block, numbers.Integral)):
            raise InputError(f"{quote(block)} is not a block: give its number, or all")
        return self._ask_service(
            lambda service: service.cancel(None if block == "all" else int(block))
        )

    def _access(self, *, passive: bool = False) -> Access:
        return Access(
            self._settings,
            self._listener.tell,
            direct=self._direct,
            passive=passive,
            token_file=self._token_file,
        )

    def _deliver(self, order: Order, wait: bool, timeout_s: float) -> Outcome:
        timeout_s, wait = _seconds(timeout_s, "timeout_s"), _flag(wait, "wait")

        async def deliver() -> Outcome:
            async with self._access() as access:
                return await see_through(access, order, self._listener, wait, timeout_s)

        return _run(deliver())

    def _ask_service(self, ask: Callable[[ServiceClient], Awaitable[T]]) -> T:
        if self._direct:
            raise InputError(
                "the schedule is kept by the service, so it cannot be reached directly"
            )

        async def find_and_ask() -> T:
            service = ServiceClient(self._settings, self._token_file)
            if not await service.find():
                raise DcnError(
                    f"the schedule is kept by the service, and none listens at {service.address}: "
                    "start `aggregator serve`"
                )
            return await ask(service)

        return _run(find_and_ask())


class _Log:
    def tell(self, text: str) -> None:
        logging.getLogger("aggregator").warning(text)

    def show(self, text: str) -> None:
        logging.getLogger("aggregator").debug(text)


def _run(work: Coroutine[Any, Any, T]) -> T:
    """On a loop of its own. An interrupt cancels the work, so that no order goes out after it."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _run_in_thread(work)
    return loop.run(work)


def _run_in_thread(work: Coroutine[Any, Any, T]) -> T:
    own = loop.new_loop()
    task = own.create_task(work)

    def drive() -> None:
        with asyncio.Runner(loop_factory=lambda: own) as runner:
            runner.run(asyncio.wait([task]))

    with ThreadPoolExecutor(1, "aggregator") as thread:
        try:
            thread.submit(drive).result()
        finally:
            with contextlib.suppress(RuntimeError):
                own.call_soon_threadsafe(task.cancel)
    return task.result()


def _path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} {quote(value)}: give the name of a file")
    return Path(value)


def _flag(value: object, name: str) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} {quote(value)}: give True or False")
    return bool(value)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _power(value: Any, name: str) -> float:
    if not (_is_number(value) and abs(value) <= MAX_KW):
        raise InputError(f"{name} {quote(value)}: give a finite number, within ±{MAX_KW:,.0f}")
    return float(value)


def _seconds(value: Any, name: str) -> float:
    if not (_is_number(value) and 0 < value <= MAX_HOLD_S):
        raise InputError(
            f"{name} {quote(value)}: give a time above 0 and up to 31 days, in seconds"
        )
    return float(value)


def _request_id(value: object) -> str:
    return new_request_id() if value is None else check_request_id(value)


def _block(terms: object, index: int) -> NewBlock:
    def moment(when: object) -> datetime:
        return (
            fix_moment(when, None) if isinstance(when, datetime) else parse_moment(str(when), None)
        )

    if not isinstance(terms, tuple | list) or len(terms) not in (3, 4):
        raise BlockError(index, "give (start, end, power_kw)")
    start, end, power_kw, reactive_kvar = (*terms, None)[:4]
    try:
        return NewBlock(
            start=moment(start),
            end=moment(end),
            power_kw=_power(power_kw, "power_kw"),
            reactive_kvar=None if reactive_kvar is None else _power(reactive_kvar, "reactive_kvar"),
        )
    except (ValueError, OverflowError, InputError) as error:
        raise BlockError(index, str(error)) from None
