"""Who may speak to the HTTP API. Every request passes here before it is parsed.

A browser on the same machine can reach loopback, so loopback alone keeps no web page out.
"""

import hmac
import ipaddress
from dataclasses import dataclass
from pathlib import Path

from fastapi import FastAPI
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from aggregator.config import MAKE_TOKEN, read_token
from dcn.errors import InputError
from dcn.settings.aggregator import SHARED_TOKEN_NAME, ServiceSettings
from dcn.settings.fields import is_loopback, split_address

MAX_BODY_BYTES = 4096
MAX_SCHEDULE_BYTES = 1 << 19
"""Room for as many blocks as a schedule holds."""

_RESPONSE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_OPEN_PATHS = ("/", "/health", "/api/v1/openapi.json")


@dataclass(frozen=True, slots=True)
class Caller:
    name: str | None
    """Of the token. None where the service asks for none."""
    may_command: bool


@dataclass(frozen=True, slots=True)
class Policy:
    callers: dict[str, Caller]
    """By token."""
    hosts: frozenset[str]
    """Names that the service may be reached by, besides localhost and IP addresses."""

    def caller(self, authorization: str) -> Caller | None:
        if not self.callers:
            return Caller(None, may_command=True)
        scheme, _, given = authorization.partition(" ")
        matches = [
            caller
            for token, caller in self.callers.items()
            if hmac.compare_digest(given.strip().encode(), token.encode())
        ]
        return matches[0] if matches and scheme.lower() == "bearer" else None


def read_policy(settings: ServiceSettings, config: Path, listen: str) -> Policy:
    names = settings.allowed_hosts
    try:
        hosts = frozenset(host_name(name) for name in (listen, *names))
    except ValueError as error:
        raise InputError(f"{config}: [service] allowed_hosts: {error}") from None
    files = [(each.file, Caller(each.name, each.access == "command")) for each in settings.tokens]
    if settings.token_file:
        files.insert(0, (settings.token_file, Caller(SHARED_TOKEN_NAME, may_command=True)))
    callers: dict[str, Caller] = {}
    for path, caller in files:
        if (other := callers.setdefault(read_token(path), caller)) is not caller:
            raise InputError(
                f"{path}: {caller.name} has the same token as {other.name}; "
                f"make each its own with {MAKE_TOKEN}"
            )
    # A host name means a proxy or a tunnel, whose users arrive on loopback from anywhere.
    if not callers and (names or not is_loopback(split_address(listen)[0])):
        cause = "allowed_hosts is set" if names else f"{listen} is not on loopback"
        raise InputError(
            f"{config}: {cause}, so the service needs a token: "
            f"name a file in [service] token_file, and fill it with {MAKE_TOKEN}"
        )
    return Policy(callers, hosts)


def host_name(address: str) -> str:
    """The host of `host` or `host:port`, as names are compared. Raises ValueError."""
    return split_address(address, 80)[0].lower().rstrip(".")


class Guard:
    def __init__(self, app: FastAPI, policy: Policy) -> None:
        self._app: ASGIApp = app
        self._posts = {
            path for path, methods in app.openapi()["paths"].items() if "post" in methods
        }
        self.policy = policy

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_RESPONSE_HEADERS)
            await send(message)

        app = self._app
        headers = Headers(scope=scope)
        caller = scope["caller"] = self.policy.caller(headers.get("authorization", ""))
        if refusal := self._refusal(scope["method"], scope["path"], headers, caller):
            status, detail = refusal
            challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else None
            app = JSONResponse({"detail": detail}, status, challenge)
        await app(scope, receive, send_with_headers)

    def _refusal(
        self, method: str, path: str, headers: Headers, caller: Caller | None
    ) -> tuple[int, str] | None:
        host = headers.get("host", "")
        if not self._is_our_name(host):
            return 421, "unknown host name: use an IP address, or add it to [service] allowed_hosts"
        # The scheme may differ, behind a proxy that adds TLS.
        ours = (f"http://{host}".lower(), f"https://{host}".lower())
        if headers.get("origin", ours[0]).lower() not in ours:
            return 403, "requests from other web pages are refused"
        reading = method in ("GET", "HEAD")
        if reading and (path in _OPEN_PATHS or path.startswith("/page/")):
            return None
        if headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
            return 403, "requests from other web pages are refused"
        if caller is None:
            return 401, "send the service's token as `Authorization: Bearer TOKEN`"
        if reading:
            return None
        if not caller.may_command:
            return 403, f"the token of {caller.name} is read-only"
        # A browser asks before it sends another origin a DELETE or JSON, and is never told yes.
        if method != "POST" or path not in self._posts:
            return None
        if headers.get("content-type", "").split(";")[0].strip().lower() != "application/json":
            return 415, "the body must have `Content-Type: application/json`"
        length = headers.get("content-length", "")
        if "transfer-encoding" in headers or not length.isdecimal():
            return 411, "the body must have a Content-Length"
        limit = MAX_SCHEDULE_BYTES if path == "/api/v1/schedule" else MAX_BODY_BYTES
        if int(length) > limit:
            return 413, f"the body is over the limit of {limit} bytes"
        return None

    def _is_our_name(self, address: str) -> bool:
        """Another site can point its own name here (DNS rebinding), but never an IP address."""
        try:
            host = host_name(address)
            if host != "localhost" and host not in self.policy.hosts:
                ipaddress.ip_address(host)
        except ValueError:
            return False
        return True
