"""aggregator.toml."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from dcn.files.sections import KeyedError, Section
from dcn.files.toml_file import TomlFile
from dcn.protocol.settings import MAX_COMMAND_NODES, ProtocolSettings
from dcn.settings.fields import (
    FORMAT_VERSION,
    ListenAddress,
    NodeAddress,
    NodeId,
    Version,
)
from dcn.settings.links import TlsSettings, refuse_plaintext, refuse_repeats


class CommandNodeSettings(Section):
    id: NodeId
    address: NodeAddress


class ServiceSettings(Section):
    listen: ListenAddress = "127.0.0.1:8780"
    token_file: Path | None = None
    journal: Path = Path("journal.sqlite")
    retention_days: float = Field(default=30.0, gt=0, le=36_500)
    modbus_listen: ListenAddress | None = None
    allowed_hosts: list[str] = Field(default_factory=list)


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
    file = TomlFile(path)
    file.refuse_other_kinds("aggregator")
    return file.validate(AggregatorSettings)
