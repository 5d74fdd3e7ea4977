"""A client's way to the fleet: through the service if it runs, and directly if not."""

import asyncio
import getpass
import socket
import time
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Self

from aggregator.alarms import fleet_alarms, fleet_notes, in_contact
from aggregator.orders import (
    Order,
    OvertakenError,
    Receipt,
    Send,
    Snapshot,
    UnreachableError,
)
from aggregator.reach.connection import Connection
from aggregator.reach.service import ServiceClient, ServiceGoneError
from dcn.node.logs import printable
from dcn.settings.aggregator import AggregatorSettings

REACH_S = 5.0
_DIAL_S = 1.5
_POLL_S = 0.05
_LOOK_FOR_SERVICE_S = 5.0
_CROSSING_S = 1.0
"""Orders given within this of each other count as given at once, and the last to arrive stands."""


class Access:
    """Use it as an async context. It changes route by itself when the service goes or returns."""

    def __init__(
        self,
        settings: AggregatorSettings,
        tell: Callable[[str], None],
        *,
        direct: bool = False,
        passive: bool = False,
        token_file: Path | None = None,
    ) -> None:
        self.settings, self._tell, self._passive = settings, tell, passive
        self._service = None if direct else ServiceClient(settings, token_file)
        self._connection: Connection | None = None
        self._connected_at = 0.0
        self.opened_at = monotonic()
        self._watcher: asyncio.Task[None] | None = None
        self.through_service = False

    async def __aenter__(self) -> Self:
        try:
            self.through_service = await self._find_service()
        except ServiceGoneError as error:
            self._tell(f"{error}; going to the command nodes directly")
        if not self.through_service:
            await self._connect()
        if self._service:
            self._watcher = asyncio.create_task(self._watch_for_service())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._watcher:
            self._watcher.cancel()
            await asyncio.gather(self._watcher, return_exceptions=True)
        if self._connection:
            await self._connection.__aexit__()

    async def _find_service(self) -> bool:
        return self._service is not None and await self._service.find()

    async def _watch_for_service(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_FOR_SERVICE_S)
            try:
                if not self.through_service and await self._find_service():
                    self.through_service = True
                    self._tell("the service answers; going through it")
            except ServiceGoneError:
                continue

    async def _connect(self) -> Connection:
        if self._connection is None:
            self._connection = Connection(self.settings, passive=self._passive, name=_own_name())
            self._connected_at = monotonic()
            await self._connection.__aenter__()
        return self._connection

    def _lose_service(self, error: ServiceGoneError) -> None:
        if self.through_service:
            self.through_service = False
            self._tell(f"{error}; going to the command nodes directly")

    async def submit(self, order: Order, given_at: float, *, patient: bool = True) -> Receipt:
        """Unless `patient`, this does not wait for links that have been down for a while."""
        if self._service and self.through_service:
            try:
                return await self._service.submit(order)
            except ServiceGoneError as error:
                self._lose_service(error)
        connection = await self._connect()
        await connection.reach(REACH_S if patient else self._connected_at + REACH_S - monotonic())
        known = connection.command()
        if known and isinstance(order, Send) and known.age_s + _CROSSING_S < monotonic() - given_at:
            # It may be this very order, from a service that then failed to answer.
            same = order.request_id in known.requests or known.power_kw == order.power_kw
            if not same:
                raise OvertakenError
        command, repeated = connection.issue(order)
        accepted = await connection.confirm(command.sequence)
        return Receipt(command.sequence, command.power_kw, accepted, repeated)

    async def snapshot(self) -> Snapshot:
        if self._service and self.through_service:
            try:
                return await self._service.snapshot()
            except ServiceGoneError as error:
                self._lose_service(error)
        connection = await self._connect()
        # A link that is still in its handshake is no cause for an alarm.
        await connection.until(connection.dialled, self._connected_at + _DIAL_S - monotonic())
        fleet = connection.status()
        notes = fleet_notes(fleet, self.settings.protocol)
        return Snapshot(time.time(), fleet, fleet_alarms(fleet), notes)

    async def reach(self) -> None:
        """Raise UnreachableError unless a command node answers soon."""
        snapshot = await self.until(
            lambda now: in_contact(now.fleet) or not self.through_service, REACH_S
        )
        if not self.through_service:
            await (await self._connect()).reach(REACH_S)
        elif not in_contact(snapshot.fleet):
            raise UnreachableError("no command node is reachable from the service; see its log")

    async def until(self, condition: Callable[[Snapshot], bool], timeout_s: float) -> Snapshot:
        """The first snapshot that meets the condition, or the last before the time is up."""
        deadline = monotonic() + timeout_s
        while not condition(snapshot := await self.snapshot()) and monotonic() < deadline:
            if self._connection and not self.through_service:
                await self._connection.changed()
            else:
                await asyncio.sleep(_POLL_S)
        return snapshot


def _own_name() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = ""
    return printable(f"{user}@{socket.gethostname()}")
