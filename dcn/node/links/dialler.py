"""When one peer is dialled: while its link is down, less and less often, and in turn with it."""

import asyncio
import math
import random
import socket
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Literal, NamedTuple

from dcn.lookup import Destination
from dcn.node import limits
from dcn.node.links import addresses
from dcn.settings.fields import split_address

_FIRST_REDIAL_S = 0.05
_LAST_REDIAL_S = 1.0
"""Well inside a lease, so that a link is back soon after its fault ends."""
_YIELD_S = 1.25 * _LAST_REDIAL_S
"""Time for the end that leads to dial first, so that most links cost one handshake."""
_REST_S = 30.0
"""The longest wait. It comes at once after a dial that disturbs the peer and cannot succeed."""
_FAULT_WAIT_SHARE = 0.1
"""Of the time that a peer has been refusing us, or we it. Each try costs 4 kB with TLS, which
once a second would be over 10 GB a month."""
PATIENCE_S = 10.0
"""Nodes start in any order, so a neighbour that is not there yet is no news."""


class Failure(NamedTuple):
    """Why a connection did not become a link.

    `absent`: no peer answered. `fault`: something is set up wrongly. `crossed`: the peer's own
    dial has gone ahead.
    """

    reason: str
    kind: Literal["absent", "fault", "crossed"] = "absent"
    lasting: bool = False


class Dialler:
    """`greet` takes a new connection through its handshake, and gives None if that made a link.

    `on_failure` hears of each failure, and whether it is news that is worth a line in the log.
    """

    def __init__(
        self,
        address: str,
        greet: Callable[[socket.socket], Awaitable[Failure | None]],
        on_failure: Callable[[Failure, bool], None],
        *,
        leads: bool,
    ) -> None:
        self._destination = Destination(*split_address(address), remember=True)
        self._greet, self._on_failure = greet, on_failure
        self._leads = leads
        self._delay_s = _FIRST_REDIAL_S
        self._dial_at = 0.0 if leads else monotonic() + _YIELD_S
        self._changed_at = monotonic()
        self._faulty_since = math.inf
        self._told = ""
        self._down = asyncio.Event()
        self._down.set()
        self.task = asyncio.create_task(self._keep_dialling())

    def link_up(self) -> None:
        self._down.clear()
        self._changed_at, self._told = monotonic(), ""
        self._faulty_since = math.inf

    def hurry(self) -> None:
        """Our own settings have changed, which may have mended a fault."""
        self._faulty_since = math.inf
        self._dial_at = min(self._dial_at, monotonic() + (0.0 if self._leads else _YIELD_S))

    def link_down(self, *, was_ours: bool) -> None:
        """Whoever dialled the last link is likely to be the one who can."""
        now = monotonic()
        if now - self._changed_at > _LAST_REDIAL_S:
            self._delay_s = _FIRST_REDIAL_S
        self._changed_at = now
        self._back_off(0.0 if self._leads or was_ours else _YIELD_S)
        self._down.set()

    def _back_off(self, extra_s: float) -> None:
        self._dial_at = monotonic() + extra_s + self._delay_s * random.uniform(0.5, 1)
        self._delay_s = min(2 * self._delay_s, _LAST_REDIAL_S)

    def _rest_s(self, failure: Failure) -> float:
        faulty_s = max(monotonic() - self._faulty_since, 0.0)
        return _REST_S if failure.lasting else min(_FAULT_WAIT_SHARE * faulty_s, _REST_S)

    async def _keep_dialling(self) -> None:
        while await self._down.wait():
            if (wait_s := self._dial_at - monotonic()) > 0:
                # In short naps, since a link that comes and goes meanwhile sets a new time.
                await asyncio.sleep(min(wait_s, _LAST_REDIAL_S))
            elif (failure := await self._dial()) and self._down.is_set():
                since = min(self._faulty_since, monotonic())
                self._faulty_since = since if failure.kind == "fault" else math.inf
                self._back_off(self._rest_s(failure))
                if failure.kind != "crossed":
                    self._destination.pass_over()
                    self._report(failure)

    async def _dial(self) -> Failure | None:
        # A look-up is not cut short, but one that is slow should show in the status.
        timer = asyncio.get_running_loop().call_later(limits.HANDSHAKE_S, self._report_delay)
        try:
            sock = await self._destination.connect(limits.HANDSHAKE_S)
            timer.cancel()
            return await self._greet(sock)
        except (OSError, ValueError) as error:
            return Failure(addresses.describe(error))
        finally:
            timer.cancel()

    def _report_delay(self) -> None:
        if self._down.is_set() and not self._told:
            self._on_failure(Failure("no answer yet, from the host or its name server"), False)

    def _report(self, failure: Failure) -> None:
        if self._down.is_set():
            overdue = failure.kind == "fault" or monotonic() - self._changed_at > PATIENCE_S
            is_news = overdue and failure.reason != self._told
            if is_news:
                self._told = failure.reason
            self._on_failure(failure, is_news)
