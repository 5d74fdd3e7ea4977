"""Whom a node or an aggregator talks to, and with which certificate."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from dcn.files.sections import KeyedError, Section
from dcn.files.text import quote
from dcn.files.toml_file import Key
from dcn.protocol.membership.views import Direction
from dcn.settings.fields import (
    NodeAddress,
    NodeId,
    is_loopback,
    split_address,
)


class TlsSettings(Section):
    ca: Path
    certificate: Path
    key: Path


class NeighbourSettings(Section):
    id: NodeId
    address: NodeAddress | None = None
    """None for a neighbour that cannot be dialled, as behind NAT. It then dials this node."""
    direction: Direction = "both"
    """Of consensus data: `in` comes from this neighbour, `out` goes to it."""


def refuse_repeats(table: str, ids: Iterable[str]) -> None:
    seen = set()
    for index, each in enumerate(ids):
        if each in seen:
            raise KeyedError(f"duplicate id {quote(each)} in {table}", table, index, "id")
        seen.add(each)


def refuse_plaintext(addresses: Mapping[Key, str | None]) -> None:
    for key, address in addresses.items():
        if address is not None and not is_loopback(split_address(address)[0]):
            raise KeyedError(
                f"{address} is not on loopback, so it needs TLS: add a [tls] table, "
                "or set allow_plaintext = true on a network that you trust",
                *key,
            )
