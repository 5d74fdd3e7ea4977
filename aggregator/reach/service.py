"""The client's end of the HTTP API. It needs only the base install."""

import asyncio
import contextlib
import http.client
import json
import re
import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from aggregator.alarms import width_kw
from aggregator.config import API_REVISION, fleet_id, read_token
from aggregator.orders import (
    OVERTAKEN,
    Body,
    Order,
    OvertakenError,
    Receipt,
    RefusedError,
    Release,
    Snapshot,
    UnreachableError,
)
from aggregator.schedule.blocks import BlockError, Booking, Plan
from dcn.errors import DcnError, InputError
from dcn.node.logs import printable
from dcn.settings.aggregator import AggregatorSettings
from dcn.settings.fields import join_address, split_address

T = TypeVar("T")

_PROBE_S = 2.0
_ANSWER_S = 12.0
"""Longer than the service takes to reach the fleet, have a command confirmed and journal it."""
_MAX_ANSWER_BYTES = 1 << 23
"""Room for the longest schedule."""
_DELIVERED_SHARE = 0.005
"""Of the range, as a later service judges delivery."""
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_RECEIPT, _SNAPSHOT, _PLAN = TypeAdapter(Receipt), TypeAdapter(Snapshot), TypeAdapter(Plan)


class ServiceGoneError(DcnError):
    """No answer came. An order may or may not have been issued."""


@dataclass(frozen=True, slots=True)
class Found:
    fleet_id: str
    healthy: bool


class ServiceClient:
    def __init__(self, settings: AggregatorSettings, token_file: Path | None = None) -> None:
        self._settings = settings
        host, self._port = split_address(settings.service.listen)
        self._host = _WILDCARDS.get(host, host)
        self.address = join_address(self._host, self._port)
        self._token_file = token_file or settings.service.token_file
        self._token: str | None = None
        self._revision = 1

    async def probe(self) -> Found | None:
        """None if nothing listens there. Raises ServiceGoneError if it is no working service."""
        if self._port == 0:
            return None
        try:
            _, body = await self._exchange("GET", "/health", None, None, _PROBE_S)
            answer = json.loads(body)
            if answer["service"] == "dcn-aggregator":
                self._revision = int(answer.get("revision", 1))
                return Found(str(answer["fleet_id"]), answer["healthy"] is True)
        except ConnectionRefusedError:
            return None
        except (OSError, http.client.HTTPException, ValueError, LookupError, TypeError):
            pass
        raise ServiceGoneError(f"{self.address} does not answer as an aggregator service")

    async def find(self) -> bool:
        """Whether this fleet's service is there. Only then is the token read."""
        if (found := await self.probe()) is None:
            return False
        if found.fleet_id != fleet_id(self._settings):
            raise ServiceGoneError(f"the service at {self.address} has another fleet")
        self._token = read_token(self._token_file) if self._token_file else None
        return True

    async def snapshot(self) -> Snapshot:
        snapshot = await self._call("GET", "status", None, _SNAPSHOT, _PROBE_S)
        return snapshot if self._revision >= API_REVISION else _from_release(snapshot)

    async def submit(self, order: Order) -> Receipt:
        if self._revision < API_REVISION:
            order = order.model_copy(update={"if_sequence": None})
        if isinstance(order, Release):
            return await self._call("POST", "release", order, _RECEIPT)
        if order.reactive_kvar is not None:
            self._require_current("reactive power")
        return await self._call("POST", "command", order, _RECEIPT)

    async def plan(self, past_s: int) -> Plan:
        self._require_current("schedule")
        return await self._call("GET", f"schedule?past_s={past_s}", None, _PLAN)

    async def book(self, booking: Booking) -> Plan:
        self._require_current("schedule")
        return await self._call("POST", "schedule", booking, _PLAN)

    async def cancel(self, id: int | None) -> Plan:
        self._require_current("schedule")
        return await self._call(
            "DELETE", "schedule" if id is None else f"schedule/{id}", None, _PLAN
        )

    def _require_current(self, what: str) -> None:
        if self._revision < API_REVISION:
            raise RefusedError(
                f"the service at {self.address} is of release 0.1, which has no {what}: upgrade it"
            )

    async def _call(
        self,
        method: str,
        route: str,
        body: Body | None,
        kind: TypeAdapter[T],
        timeout_s: float = _ANSWER_S,
    ) -> T:
        # Without its defaults, an order that asks for nothing new is one that release 0.1 takes.
        text = body.model_dump_json(exclude_defaults=True) if body else None
        try:
            status, answer = await self._exchange(
                method, f"/api/v1/{route}", text, self._token, timeout_s
            )
        except (OSError, http.client.HTTPException):
            raise ServiceGoneError(f"the service at {self.address} stopped answering") from None
        if status not in (200, 202):
            raise self._explain(status, answer)
        try:
            return kind.validate_json(answer)
        except ValidationError:
            raise DcnError(
                f"the service at {self.address} is of another version; restart it"
            ) from None

    def _explain(self, status: int, answer: bytes) -> DcnError:
        if status == 401:
            cause = f"does not accept the token in {self._token_file}"
            if self._token_file is None:
                cause = "needs a token: name its file with --token-file"
            return DcnError(f"the service at {self.address} {cause}")
        try:
            detail = printable(str(json.loads(answer)["detail"]), 1000)
        except (ValueError, LookupError, TypeError):
            return ServiceGoneError(f"the service at {self.address} answered {status}")
        if match := re.fullmatch(r"blocks\.(\d+): (.*)", detail):
            return BlockError(int(match[1]), match[2])
        if detail == OVERTAKEN:
            return OvertakenError()
        return (UnreachableError if status == 503 else RefusedError)(detail)

    async def _exchange(
        self, method: str, path: str, body: str | None, token: str | None, timeout_s: float
    ) -> tuple[int, bytes]:
        # Unlike urllib, this follows no proxy setting and no redirect, which would see the token.
        connection = http.client.HTTPConnection(self._host, self._port, timeout=timeout_s)
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        if body:
            headers["Content-Type"] = "application/json"

        def ask() -> tuple[int, bytes]:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read(_MAX_ANSWER_BYTES)

        with _hanging_up(connection):
            await asyncio.to_thread(self._connect, connection)
            return await asyncio.to_thread(ask)

    def _connect(self, connection: http.client.HTTPConnection) -> None:
        connection.connect()
        connection.auto_open = False
        if (path := self._settings.service.tls_certificate) is None:
            return
        # The service must show this very certificate, which says more than a name or an issuer
        # would: its names are for browsers, and `listen` is often none of them.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        connection.sock = secured = context.wrap_socket(connection.sock)
        if secured.getpeercert(binary_form=True) != _first_certificate(path):
            raise ServiceGoneError(f"{self.address} does not show the certificate in {path}")


def _from_release(snapshot: Snapshot) -> Snapshot:
    """Release 0.1 does not say whether the power is delivered, but it gives what that rests on."""
    fleet = snapshot.fleet
    if fleet.settled and fleet.command_kw is not None and fleet.delivered_kw is not None:
        margin_kw = max(_DELIVERED_SHARE * width_kw(fleet), fleet.accuracy_kw)
        fleet = replace(fleet, delivered=abs(fleet.delivered_kw - fleet.command_kw) <= margin_kw)
    note = "The service is of release 0.1, which reports no energy, reactive power or devices."
    return replace(snapshot, fleet=fleet, notes=(note,))


@contextlib.contextmanager
def _hanging_up(connection: http.client.HTTPConnection) -> Iterator[None]:
    """At once, even if a thread still waits for the answer: the service then drops the order."""
    try:
        yield
    finally:
        if connection.sock:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(connection.sock, socket.SHUT_RDWR)
        connection.close()


def _first_certificate(path: Path) -> bytes:
    try:
        text = path.read_text(errors="replace")
        start, end = text.index(ssl.PEM_HEADER), text.index(ssl.PEM_FOOTER)
        return ssl.PEM_cert_to_DER_cert(text[start:end] + ssl.PEM_FOOTER)
    except OSError as error:
        raise InputError(f"{path}: cannot be read for HTTPS: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{path}: this is not a certificate in PEM form") from None
