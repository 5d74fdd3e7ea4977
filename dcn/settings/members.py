"""node.toml and aggregator.toml. A node's process imports this, so it stays light."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from dcn.devices.address import group_by_endpoint
from dcn.devices.settings import DeviceSettings
from dcn.errors import InputError
from dcn.files.sections import KeyedError, Section
from dcn.files.text import quote
from dcn.files.toml_file import Key, TomlFile, dumps
from dcn.protocol.membership.views import Direction
from dcn.protocol.settings import MAX_COMMAND_NODES, ProtocolSettings
from dcn.protocol.site import SiteLimits
from dcn.settings.fields import (
    FORMAT_VERSION,
    NODE_PORT,
    ListenAddress,
    NodeAddress,
    NodeId,
    Version,
    is_loopback,
    split_address,
)

LogLevel = Literal["debug", "info", "warning", "error"]


class TlsSettings(Section):
    ca: Path
    certificate: Path
    key: Path


class NeighbourSettings(Section):
    id: NodeId
    address: NodeAddress
    direction: Direction = "both"
    """Of consensus data: `in` comes from this neighbour, `out` goes to it."""


class NodeSettings(Section):
    version: Version = FORMAT_VERSION
    id: NodeId
    listen: ListenAddress = f"127.0.0.1:{NODE_PORT}"
    command_node: bool = False
    allow_plaintext: bool = False
    health: ListenAddress | None = None
    log_level: LogLevel = "info"
    tls: TlsSettings | None = None
    protocol: ProtocolSettings = ProtocolSettings()
    site: SiteLimits = SiteLimits()
    neighbours: list[NeighbourSettings] = Field(default_factory=list)
    devices: list[DeviceSettings] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _refuse_repeats("neighbours", (each.id for each in self.neighbours))
        _refuse_repeats("devices", (each.id for each in self.devices))
        if clash := bus_clash(self.devices):
            raise KeyedError(clash[1], "devices", clash[0], "address")
        addresses: dict[Key, str] = {("listen",): self.listen}
        for index, neighbour in enumerate(self.neighbours):
            if neighbour.id == self.id:
                cause = f"node {quote(self.id)} cannot be its own neighbour"
                raise KeyedError(cause, "neighbours", index, "id")
            addresses["neighbours", index, "address"] = neighbour.address
        if self.tls is None and not self.allow_plaintext:
            _refuse_plaintext(addresses)
        return self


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
        _refuse_repeats("command_nodes", (each.id for each in self.command_nodes))
        if self.nodes < len(self.command_nodes):
            cause = f"nodes is {self.nodes}, but there are {len(self.command_nodes)} command nodes"
            raise KeyedError(cause, "nodes")
        if self.tls is None and not self.allow_plaintext:
            listed = enumerate(self.command_nodes)
            _refuse_plaintext({("command_nodes", n, "address"): to.address for n, to in listed})
        return self


def bus_clash(devices: Sequence[DeviceSettings]) -> tuple[int, str] | None:
    """The first of a node's devices that cannot share its bus with those before it, and why."""
    earlier: list[DeviceSettings] = []
    for index, device in enumerate(devices):
        if device.address is not None:
            try:
                for other in earlier:
                    group_by_endpoint([other, device])
            except InputError as error:
                return index, str(error)
            earlier.append(device)
    return None


def _refuse_repeats(table: str, ids: Iterable[str]) -> None:
    seen = set()
    for index, each in enumerate(ids):
        if each in seen:
            raise KeyedError(f"duplicate id {quote(each)} in {table}", table, index, "id")
        seen.add(each)


def _refuse_plaintext(addresses: dict[Key, str]) -> None:
    for key, address in addresses.items():
        if not is_loopback(split_address(address)[0]):
            raise KeyedError(
                f"{address} is not on loopback, so it needs TLS: add a [tls] table, "
                "or set allow_plaintext = true on a network that you trust",
                *key,
            )


def load_node(path: Path | str) -> NodeSettings:
    file = TomlFile(path)
    file.refuse_other_kinds("node")
    return file.validate(NodeSettings)


def load_aggregator(path: Path | str) -> AggregatorSettings:
    file = TomlFile(path)
    file.refuse_other_kinds("aggregator")
    return file.validate(AggregatorSettings)


def to_toml(settings: NodeSettings | AggregatorSettings) -> str:
    """The file that loads as these settings. Defaults are left out; paths are written as given."""
    return dumps({"version": settings.version} | settings.model_dump(exclude_defaults=True))
