"""Who may speak to the HTTP API. Every request passes here before it is parsed.

A browser on the same machine can reach loopback, so loopback alone keeps no web page out.
"""

import hmac
import ipaddress
from dataclasses import dataclass

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dcn.settings.fields import split_address

MAX_BODY_BYTES = 4096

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


@dataclass(slots=True)
class Policy:
    """Changes in place when the settings are read again."""

    token: str | None
    hosts: frozenset[str]
    """Names that the service may be reached by, besides localhost and IP addresses."""


def host_name(address: str) -> str:
    """The host of `host` or `host:port`, as names are compared. Raises ValueError."""
    return split_address(address, 80)[0].lower().rstrip(".")


class Guard:
    def __init__(self, app: ASGIApp, policy: Policy) -> None:
        self._app = app
        self._policy = policy

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_RESPONSE_HEADERS)
            await send(message)

        app = self._app
        if refusal := self._refusal(scope["method"], scope["path"], Headers(scope=scope)):
            status, detail = refusal
            challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else None
            app = JSONResponse({"detail": detail}, status, challenge)
        await app(scope, receive, send_with_headers)

    def _refusal(self, method: str, path: str, headers: Headers) -> tuple[int, str] | None:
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
        if not self._has_token(headers.get("authorization", "")):
            return 401, "send the service's token as `Authorization: Bearer TOKEN`"
        if reading:
            return None
        # A browser asks before it sends this type to another origin, and is never told yes.
        if headers.get("content-type", "").split(";")[0].strip().lower() != "application/json":
            return 415, "the body must have `Content-Type: application/json`"
        length = headers.get("content-length", "")
        if "transfer-encoding" in headers or not length.isdecimal():
            return 411, "the body must have a Content-Length"
        if int(length) > MAX_BODY_BYTES:
            return 413, f"the body is over the limit of {MAX_BODY_BYTES} bytes"
        return None

    def _is_our_name(self, address: str) -> bool:
        """Another site can point its own name here (DNS rebinding), but never an IP address."""
        try:
            host = host_name(address)
            if host != "localhost" and host not in self._policy.hosts:
                ipaddress.ip_address(host)
        except ValueError:
            return False
        return True

    def _has_token(self, authorization: str) -> bool:
        if self._policy.token is None:
            return True
        scheme, _, token = authorization.partition(" ")
        same = hmac.compare_digest(token.strip().encode(), self._policy.token.encode())
        return same and scheme.lower() == "bearer"
