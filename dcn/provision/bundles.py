"""What goes into each bundle, keys aside. Of other sites, a node gets only where to dial."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

import dcn
from dcn.devices.settings import DeviceSettings
from dcn.errors import InputError
from dcn.files.text import quote
from dcn.files.toml_file import dumps, explain
from dcn.fleet.member_settings import aggregator_settings, node_settings
from dcn.fleet.model import Fleet
from dcn.provision.certificates import CA_FILE, CERTIFICATE_FILE, KEY_FILE, Role
from dcn.provision.names import slug
from dcn.settings.aggregator import ServiceSettings
from dcn.settings.fields import NODE_PORT, is_loopback, join_address, split_address
from dcn.settings.links import TlsSettings
from dcn.settings.node import NodeSettings, unplugged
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
    files: dict[str, bytes] = {}
    listen, health = own_addresses(fleet, id, names)
    try:
        settings = node_settings(
            fleet,
            id,
            lambda peer: address(fleet, peer, names),
            listen=listen,
            health=health,
            tls=_TLS,
            devices=[_with_own_map(each, files) for each in fleet.nodes[id].devices],
        )
    except ValidationError as error:
        raise InputError(f"node {quote(id)}: {explain(error, NodeSettings)[1]}") from None
    return {"node.toml": (_HEADER + to_toml(settings)).encode(), **files}


def aggregator_files(fleet: Fleet, names: Mapping[str, str]) -> dict[str, bytes]:
    settings = aggregator_settings(fleet, lambda id: address(fleet, id, names), tls=_TLS)
    service = {
        "listen": ServiceSettings().listen,
        "token_file": TOKEN_FILE,
        "journal": f"{STATE_FOLDER}/journal.sqlite",
    }
    text = f"{_HEADER}{to_toml(settings)}{_SERVICE_NOTE}[service]\n{dumps(service)}"
    return {"aggregator.toml": text.encode()}


def installer_files(role: Role) -> dict[str, bytes]:
    return {name: shipped(name) for name in (f"dcn-{role}.service", "install.sh")}


def shipped(name: str) -> bytes:
    """A file of `deploy/` in a checkout, which is `dcn/deploy/` in a wheel."""
    package = Path(dcn.__file__).resolve().parent
    folder = package / "deploy" if (package / "deploy").is_dir() else package.parent / "deploy"
    return (folder / name).read_bytes()


def has_addresses(fleet: Fleet) -> bool:
    placed = any(each.address or each.health for each in fleet.nodes.values())
    return placed or any(each.address for each in fleet.devices)


def simulated(fleet: Fleet) -> Fleet:
    """The same fleet with no address of any real node or device."""
    nodes = {
        id: replace(node, address=None, health=None, devices=tuple(map(unplugged, node.devices)))
        for id, node in fleet.nodes.items()
    }
    return replace(fleet, nodes=nodes)


def address(fleet: Fleet, id: str, names: Mapping[str, str]) -> str:
    """Where others reach a node."""
    return fleet.nodes[id].address or join_address(names[id].lower(), NODE_PORT)


def own_addresses(fleet: Fleet, id: str, names: Mapping[str, str]) -> tuple[str, str]:
    """Where a node listens for neighbours and for health checks."""
    host, port = split_address(address(fleet, id, names), NODE_PORT)
    if is_loopback(host):
        # These nodes share a machine, so each needs a health port of its own.
        listen = join_address(host, port)
        health = join_address(host, port + 10_000 if port <= 55_535 else port - 30_000)
    else:
        # The address that others dial may be a router's, or come from DHCP after the node starts.
        listen = join_address("::" if ":" in host else "0.0.0.0", port)
        health = join_address("127.0.0.1", HEALTH_PORT + 1 if port == HEALTH_PORT else HEALTH_PORT)
    health = fleet.nodes[id].health or health
    if split_address(health)[1] in (0, port):
        raise InputError(
            f"node {quote(id)}: health is {health}, but needs a fixed port other than the "
            f"node's own, {port}"
        )
    return listen, health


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
