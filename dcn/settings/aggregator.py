"""aggregator.toml."""

import ipaddress
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dcn.devices.words import WordOrder
from dcn.files.sections import KeyedError, Section
from dcn.files.text import quote
from dcn.protocol.settings import MAX_COMMAND_NODES, ProtocolSettings
from dcn.settings.fields import (
    FORMAT_VERSION,
    ListenAddress,
    NodeAddress,
    NodeId,
    Version,
)
from dcn.settings.kinds import open_settings
from dcn.settings.links import TlsSettings, refuse_plaintext, refuse_repeats

SHARED_TOKEN_NAME = "token"
"""What the journal calls whoever holds the token in `token_file`."""
_MAX_DNP3_ADDRESS = 65_519
"""Those above are reserved, for broadcasts and the like."""


def _network(text: str) -> str:
    try:
        ipaddress.ip_network(text)
    except ValueError:
        cause = f"{quote(text)} is not an IP address or a network, such as 10.0.0.5 or 10.0.0.0/24"
        raise ValueError(cause) from None
    return text


Networks = Annotated[list[Annotated[str, AfterValidator(_network)]], Field(min_length=1)]


class CommandNodeSettings(Section):
    id: NodeId
    address: NodeAddress


class TokenSettings(Section):
    name: str = Field(pattern=r"^[\w.@-]{1,64}$")
    file: Path
    access: Literal["read", "command"] = "read"


class ServiceSettings(Section):
    listen: ListenAddress = "127.0.0.1:8780"
    token_file: Path | None = None
    tokens: list[TokenSettings] = Field(default_factory=list)
    allowed_hosts: list[str] = Field(default_factory=list)
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    journal: Path = Path("journal.sqlite")
    retention_days: float = Field(default=30.0, gt=0, le=36_500)
    trust_date: bool = False
    """The date is right from the moment of booting, as with a battery-backed clock."""
    scada_limit_kw: float | None = Field(default=None, gt=0)
    modbus_listen: ListenAddress | None = None
    modbus_allow: Networks | None = None
    modbus_word_order: WordOrder = "high-first"
    dnp3_listen: ListenAddress | None = None
    dnp3_allow: Networks | None = None
    dnp3_address: int = Field(default=1024, ge=0, le=_MAX_DNP3_ADDRESS)
    dnp3_master_address: int = Field(default=1, ge=0, le=_MAX_DNP3_ADDRESS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = {SHARED_TOKEN_NAME} if self.token_file else set()
        for index, token in enumerate(self.tokens):
            if token.name in names:
                cause = f"two tokens are named {quote(token.name)}"
                raise KeyedError(cause, "tokens", index, "name")
            names.add(token.name)
        if (self.tls_certificate is None) != (self.tls_key is None):
            given = "tls_key" if self.tls_key else "tls_certificate"
            raise KeyedError("HTTPS needs both tls_certificate and tls_key", given)
        if self.dnp3_address == self.dnp3_master_address:
            given = (
                "dnp3_address" if "dnp3_address" in self.model_fields_set else "dnp3_master_address"
            )
            raise KeyedError("the outstation and the master need different addresses", given)
        return self


class AggregatorSettings(Section):
    version: Version = FORMAT_VERSION
    nodes: int = Field(ge=1, le=1_000_000)
    """How many the whole fleet has."""
    allow_plaintext: bool = False
    tls: TlsSettings | None = None
    protocol: ProtocolSettings = ProtocolSettings()
    service: ServiceSettings = ServiceSettings()
    command_nodes: list[CommandNodeSettings] = Field(min_length=1, max_length=MAX_COMMAND_NODES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        refuse_repeats("command_nodes", (each.id for each in self.command_nodes))
        if self.nodes < len(self.command_nodes):
            cause = f"nodes is {self.nodes}, but there are {len(self.command_nodes)} command nodes"
            raise KeyedError(cause, "nodes")
        if self.tls is None and not self.allow_plaintext:
            listed = enumerate(self.command_nodes)
            refuse_plaintext({("command_nodes", n, "address"): to.address for n, to in listed})
        return self


def load_aggregator(path: Path | str) -> AggregatorSettings:
    return open_settings(path, "aggregator").validate(AggregatorSettings)
