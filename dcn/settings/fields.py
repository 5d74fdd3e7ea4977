"""The kinds of value that several settings files share: ids, addresses and versions."""

import ipaddress
import re
import unicodedata
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from dcn.files.text import quote

FORMAT_VERSION = 1
MAX_ID_LENGTH = 64
NODE_PORT = 8760
"""Where a node listens unless its address says otherwise."""

_HOST = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?")


def node_id(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("a node id must be text or a whole number")
    text = unicodedata.normalize("NFC", str(value)).strip()
    if not text:
        raise ValueError("a node id cannot be empty")
    if len(text) > MAX_ID_LENGTH:
        raise ValueError(f"node id {quote(text)} is longer than {MAX_ID_LENGTH} characters")
    if text.startswith("@"):
        raise ValueError(f"node id {quote(text)} starts with '@', which marks an aggregator")
    if not text.isprintable():
        raise ValueError(f"node id {quote(text)} holds a character that cannot be printed")
    return text


def split_address(address: str, default_port: int | None = None) -> tuple[str, int]:
    """Host and port from `host:port` or `[::1]:port`. Raises ValueError."""
    match = re.fullmatch(r"(?:\[([^\]]+)\]|([^:\[\]]+))(?::([0-9]{1,9}))?", address.strip())
    if match is None or not _is_host(match[1] or match[2], bracketed=bool(match[1])):
        raise ValueError(f"{quote(address)} is not host:port, such as 10.0.0.5:8760 or [::1]:8760")
    port = int(match[3]) if match[3] else default_port
    if port is None:
        raise ValueError(f"{quote(address)} has no port: write host:port")
    if port > 65_535:
        raise ValueError(f"{quote(address)} has a port above 65535")
    return match[1] or match[2], port


def _is_host(host: str, *, bracketed: bool) -> bool:
    if bracketed or re.fullmatch(r"\d+(\.\d+)+", host):
        try:
            ipaddress.ip_address(host)
        except ValueError:
            return False
        return True
    return len(host) <= 253 and not host.startswith("-") and _HOST.fullmatch(host) is not None


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _listen_address(address: str) -> str:
    return join_address(*split_address(address))


def _node_address(address: str) -> str:
    host, port = split_address(address, NODE_PORT)
    if port == 0:
        raise ValueError(f"{quote(address)} has port 0, which cannot be dialled")
    return join_address(host, port)


def _version(version: int) -> int:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"this file is version {version} and this dcn reads version {FORMAT_VERSION}: "
            "upgrade dcn"
        )
    return version


NodeId = Annotated[str, BeforeValidator(node_id)]
ListenAddress = Annotated[str, AfterValidator(_listen_address)]
NodeAddress = Annotated[str, AfterValidator(_node_address)]
Version = Annotated[int, Field(ge=1), AfterValidator(_version)]
