"""node.toml. A node's process imports this, so it stays light."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from dcn.devices.settings import DeviceSettings, group_by_endpoint
from dcn.errors import InputError
from dcn.files.sections import KeyedError, PowerKw, Section
from dcn.files.text import quote
from dcn.files.toml_file import Key
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site import SiteLimits
from dcn.settings.fields import (
    FORMAT_VERSION,
    NODE_PORT,
    ListenAddress,
    NodeId,
    Version,
)
from dcn.settings.kinds import open_settings
from dcn.settings.links import NeighbourSettings, TlsSettings, refuse_plaintext, refuse_repeats

LogLevel = Literal["debug", "info", "warning", "error"]

INSTALLED_SETTINGS = Path("/etc/dcn/node/node.toml")
INSTALLED_STATE = Path("/var/lib/dcn-node")
"""Where the installer, the unit and the Compose file put them."""

_ABOUT_THE_REAL_DEVICE = (
    "address",
    "baud",
    "parity",
    "stop_bits",
    "register_map",
    "profile",
    "serial",
    "standing_limit_pct",
    "invert_sign",
)


class NodeSettings(Section):
    version: Version = FORMAT_VERSION
    id: NodeId
    listen: ListenAddress = f"127.0.0.1:{NODE_PORT}"
    command_node: bool = False
    allow_plaintext: bool = False
    health: ListenAddress | None = None
    log_level: LogLevel = "info"
    state_folder: Path | None = None
    """For what outlasts a restart. `dcn run` always has one; with none, nothing is kept."""
    load_kw: PowerKw = 0.0
    """The site's other load, as a simulated meter sees it. Positive is consumption."""
    tls: TlsSettings | None = None
    protocol: ProtocolSettings = ProtocolSettings()
    site: SiteLimits = SiteLimits()
    neighbours: list[NeighbourSettings] = Field(default_factory=list)
    devices: list[DeviceSettings] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        refuse_repeats("neighbours", (each.id for each in self.neighbours))
        refuse_repeats("devices", (each.id for each in self.devices))
        if clash := bus_clash(self.devices):
            raise KeyedError(clash[1], "devices", clash[0], "address")
        if any(each.address for each in self.devices):
            _refuse_simulated_meter(self.devices)
        addresses: dict[Key, str | None] = {("listen",): self.listen}
        for index, neighbour in enumerate(self.neighbours):
            if neighbour.id == self.id:
                cause = f"node {quote(self.id)} cannot be its own neighbour"
                raise KeyedError(cause, "neighbours", index, "id")
            addresses["neighbours", index, "address"] = neighbour.address
        if self.tls is None and not self.allow_plaintext:
            refuse_plaintext(addresses)
        return self


def _refuse_simulated_meter(devices: Sequence[DeviceSettings]) -> None:
    """It would not see the real devices, whose power would then pass the site's limits."""
    for index, device in enumerate(devices):
        if device.kind == "meter" and device.address is None:
            cause = f"meter {quote(device.id)} needs an address, as its site has real devices"
            raise KeyedError(cause, "devices", index, "id")


def unplugged(device: DeviceSettings) -> DeviceSettings:
    """The same device with no trace of a real one, ready to be simulated."""
    fields = DeviceSettings.model_fields
    return device.model_copy(update={name: fields[name].default for name in _ABOUT_THE_REAL_DEVICE})


def bus_clash(devices: Sequence[DeviceSettings]) -> tuple[int, str] | None:
    """The first of a node's devices that cannot stand beside those before it, and why."""
    earlier: list[DeviceSettings] = []
    meter = next((each for each in devices if each.kind == "meter"), None)
    for index, device in enumerate(devices):
        if device.kind == "meter" and meter is not None and device is not meter:
            pair = f"{quote(meter.id)} and {quote(device.id)}"
            return index, f"{pair} are both meters, and a site has one grid meter"
        if device.address is not None:
            try:
                for other in earlier:
                    group_by_endpoint([other, device])
            except InputError as error:
                return index, str(error)
            earlier.append(device)
    return None


def load_node(path: Path | str) -> NodeSettings:
    return open_settings(path, "node").validate(NodeSettings)
