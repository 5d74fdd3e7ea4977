"""The command line's end of the HTTP API. It needs only the base install."""

import asyncio
import http.client
import json
from dataclasses import dataclass
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from aggregator.orders import Order, Receipt, RefusedError, Release, Snapshot, UnreachableError
from dcn.errors import DcnError
from dcn.node.logs import printable
from dcn.settings.fields import join_address, split_address

T = TypeVar("T")

_PROBE_S = 2.0
_ANSWER_S = 12.0
"""Longer than the service takes to reach the fleet, have a command confirmed and journal it."""
_MAX_ANSWER_BYTES = 1 << 20
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_RECEIPT, _SNAPSHOT = TypeAdapter(Receipt), TypeAdapter(Snapshot)


class ServiceGoneError(DcnError):
    """No answer came. An order may or may not have been issued."""


@dataclass(frozen=True, slots=True)
class Found:
    fleet_id: str
    healthy: bool


class ServiceClient:
    def __init__(self, listen: str) -> None:
        host, self._port = split_address(listen)
        self._host = _WILDCARDS.get(host, host)
        self.address = join_address(self._host, self._port)
        self.token: str | None = None

    async def probe(self) -> Found | None:
        """None if nothing listens there. Raises ServiceGoneError if it is no working service."""
        if self._port == 0:
            return None
        try:
            _, body = await asyncio.to_thread(self._exchange, "/health", None, None, _PROBE_S)
            answer = json.loads(body)
            if answer["service"] == "dcn-aggregator":
                return Found(str(answer["fleet_id"]), answer["healthy"] is True)
        except ConnectionRefusedError:
            return None
        except (OSError, http.client.HTTPException, ValueError, LookupError, TypeError):
            pass
        raise ServiceGoneError(f"{self.address} does not answer as an aggregator service")

    async def snapshot(self) -> Snapshot:
        return await self._call("status", None, _SNAPSHOT, _PROBE_S)

    async def submit(self, order: Order) -> Receipt:
        route = "release" if isinstance(order, Release) else "command"
        return await self._call(route, order.model_dump_json(), _RECEIPT, _ANSWER_S)

    async def _call(
        self, route: str, body: str | None, kind: TypeAdapter[T], timeout_s: float
    ) -> T:
        try:
            status, answer = await asyncio.to_thread(
                self._exchange, f"/api/v1/{route}", body, self.token, timeout_s
            )
        except (OSError, http.client.HTTPException):
            raise ServiceGoneError(f"the service at {self.address} stopped answering") from None
        if status in (200, 202):
            try:
                return kind.validate_json(answer)
            except ValidationError:
                raise DcnError(
                    f"the service at {self.address} is of another version; restart it"
                ) from None
        if status == 401:
            raise DcnError(
                f"the service at {self.address} does not accept the token in [service] token_file"
            )
        try:
            detail = printable(str(json.loads(answer)["detail"]), 1000)
        except (ValueError, LookupError, TypeError):
            raise ServiceGoneError(f"the service at {self.address} answered {status}") from None
        raise (UnreachableError if status == 503 else RefusedError)(detail)

    def _exchange(
        self, path: str, body: str | None, token: str | None, timeout_s: float
    ) -> tuple[int, bytes]:
        # Unlike urllib, this follows no proxy setting and no redirect, which would see the token.
        connection = http.client.HTTPConnection(self._host, self._port, timeout=timeout_s)
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        if body:
            headers["Content-Type"] = "application/json"
        try:
            connection.request("POST" if body else "GET", path, body, headers)
            response = connection.getresponse()
            return response.status, response.read(_MAX_ANSWER_BYTES)
        finally:
            connection.close()
