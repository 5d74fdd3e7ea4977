"""What goes into each bundle, keys aside. Of other sites, a node gets only where to dial."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import dcn
from dcn.devices.settings import DeviceSettings
from dcn.files.toml_file import dumps
from dcn.fleet.member_settings import aggregator_settings, node_settings
from dcn.fleet.model import Fleet
from dcn.provision.certificates import CA_FILE, CERTIFICATE_FILE, KEY_FILE, Role
from dcn.provision.names import slug
from dcn.settings.aggregator import ServiceSettings
from dcn.settings.fields import NODE_PORT, is_loopback, join_address, split_address
from dcn.settings.links import TlsSettings
from dcn.settings.write import to_toml

HEALTH_PORT = 8761
TOKEN_FILE = "token"
MAPS_FOLDER = "maps"
INSTALLED = "/etc/dcn"
STATE_FOLDER = "/var/lib/dcn-aggregator"

_TLS = TlsSettings(ca=Path(CA_FILE), certificate=Path(CERTIFICATE_FILE), key=Path(KEY_FILE))
_HEADER = "# Written by `dcn provision`. Change the fleet's files and run it again.\n"
_SERVICE_NOTE = "\n# From here on the file is yours to edit: `dcn provision` keeps it as it is.\n"


def node_files(fleet: Fleet, id: str, names: Mapping[str, str]) -> dict[str, bytes]:
    node = fleet.nodes[id]
    files: dict[str, bytes] = {}
    listen, health = _own_addresses(_address(fleet, id, names))
    settings = node_settings(
        fleet,
        id,
        lambda peer: _address(fleet, peer, names),
        listen=listen,
        health=health,
        tls=_TLS,
        devices=[_with_own_map(each, files) for each in node.devices],
    )
    return {"node.toml": (_HEADER + to_toml(settings)).encode(), **files}


def aggregator_files(fleet: Fleet, names: Mapping[str, str]) -> dict[str, bytes]:
    settings = aggregator_settings(fleet, lambda id: _address(fleet, id, names), tls=_TLS)
    service = {
        "listen": ServiceSettings().listen,
        "token_file": TOKEN_FILE,
        "journal": f"{STATE_FOLDER}/journal.sqlite",
    }
    text = f"{_HEADER}{to_toml(settings)}{_SERVICE_NOTE}[service]\n{dumps(service)}"
    return {"aggregator.toml": text.encode()}


def installer_files(role: Role) -> dict[str, bytes]:
    """The unit and the install script: `deploy/` in a checkout, and `dcn/deploy/` in a wheel."""
    package = Path(dcn.__file__).resolve().parent
    folder = package / "deploy" if (package / "deploy").is_dir() else package.parent / "deploy"
    return {name: (folder / name).read_bytes() for name in (f"dcn-{role}.service", "install.sh")}


def has_addresses(fleet: Fleet) -> bool:
    nodes = fleet.nodes.values()
    return any(each.address for each in nodes) or any(each.address for each in fleet.devices)


def simulated(fleet: Fleet) -> Fleet:
    """The same fleet with no address of any real node or device."""
    unplugged = {"address": None, "register_map": None}
    nodes = {
        id: replace(
            node,
            address=None,
            devices=tuple(each.model_copy(update=unplugged) for each in node.devices),
        )
        for id, node in fleet.nodes.items()
    }
    return replace(fleet, nodes=nodes)


def _address(fleet: Fleet, id: str, names: Mapping[str, str]) -> str:
    return fleet.nodes[id].address or join_address(names[id].lower(), NODE_PORT)


def _own_addresses(address: str) -> tuple[str, str]:
    """Where a node listens for neighbours and for health checks."""
    host, port = split_address(address, NODE_PORT)
    if is_loopback(host):
        # These nodes share a machine, so each needs a health port of its own.
        health_port = port + 10_000 if port <= 55_535 else port - 30_000
        return join_address(host, port), join_address(host, health_port)
    # The address that others dial may be a router's, or come from DHCP after the node starts.
    anywhere = "::" if ":" in host else "0.0.0.0"
    health_port = HEALTH_PORT + 1 if port == HEALTH_PORT else HEALTH_PORT
    return join_address(anywhere, port), join_address("127.0.0.1", health_port)


def _with_own_map(device: DeviceSettings, files: dict[str, bytes]) -> DeviceSettings:
    """Add the device's register map to `files`, and point the device at that copy."""
    if device.register_map is None:
        return device
    content = device.register_map.read_bytes()
    # Named by content: two maps cannot collide, and a changed map shows as changed settings.
    digest = hashlib.sha256(content).hexdigest()[:8]
    name = f"{MAPS_FOLDER}/{slug(device.register_map.stem)}-{digest}.toml"
    files[name] = content
    return device.model_copy(update={"register_map": Path(name)})
