"""A fleet's nodes, from the table of devices and the optional table of nodes."""

import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

from pydantic import BaseModel, ValidationError

from dcn.devices.settings import DeviceSettings, SimulationSettings
from dcn.files.sections import PowerKw, Section, resolve_path
from dcn.files.tables.records import Record, Schema, read_records
from dcn.files.tables.table import TableFile
from dcn.files.text import fault, quote
from dcn.files.toml_file import explain
from dcn.fleet.model import FleetNode
from dcn.protocol.sharing import Kind
from dcn.protocol.site import SiteLimits
from dcn.settings.fields import ListenAddress, NodeAddress, NodeId, node_id
from dcn.settings.node import bus_clash

MAX_NODES = 100_000

Model = TypeVar("Model", bound=BaseModel)


class _NodeRow(Section):
    node: NodeId
    address: NodeAddress | None = None
    health: ListenAddress | None = None
    load_kw: PowerKw = 0.0


def _columns(*models: type[BaseModel]) -> dict[str, Any]:
    fields = {name: info for model in models for name, info in model.model_fields.items()}
    return {name: info.annotation for name, info in fields.items()}


def _numeric(columns: Mapping[str, Any]) -> frozenset[str]:
    kinds = (int, float, int | None, float | None)
    return frozenset(name for name, kind in columns.items() if kind in kinds)


_DEVICE_COLUMNS = _columns(DeviceSettings, SimulationSettings)
_NAMED_FIRST = ("node", "device", "kind", "rated_kw")
_DEVICES = Schema(
    required=_NAMED_FIRST,
    optional=tuple(n for n in _DEVICE_COLUMNS if n not in (*_NAMED_FIRST, "id", "simulation")),
    numeric=_numeric(_DEVICE_COLUMNS),
    is_row=lambda cells: cells[2].lower() in typing.get_args(Kind),
    aliases={
        "node_id": "node",
        "device_id": "device",
        "rated_power_kw": "rated_kw",
        "rated_power_kva": "rated_kva",
        "min_power_kw": "min_kw",
    },
    may_be_blank=frozenset({"rated_kw"}),
)


def read_members(devices: TableFile, nodes: TableFile | None) -> dict[str, FleetNode]:
    by_node = _read_devices(devices)
    members = {name: FleetNode(name, tuple(each)) for name, each in by_node.items()}
    if nodes is not None:
        members |= _read_nodes(nodes, members)
    return members


def refuse_too_many(path: Path, line: int | None, nodes: int) -> None:
    if nodes > MAX_NODES:
        raise fault(path, line, f"the fleet is over the limit of {MAX_NODES:,} nodes")


def _counted(source: TableFile, schema: Schema, known: Iterable[str] = ()) -> list[Record]:
    """The records, refused at the first node too many and before anything is built of them."""
    nodes: set[object] = set(known)
    records = []
    for record in read_records(source, schema):
        nodes.add(record.values["node"])
        refuse_too_many(source.file, record.line, len(nodes))
        records.append(record)
    return records


def _read_devices(source: TableFile) -> dict[str, list[DeviceSettings]]:
    path = source.file
    by_node: dict[str, list[DeviceSettings]] = {}
    lines: dict[str, int] = {}
    for record in _counted(source, _DEVICES):
        line = record.line
        try:
            node = node_id(record.values["node"])
        except ValueError as error:
            raise fault(path, line, str(error)) from None
        device = _device(path, record)
        if (first := lines.setdefault(device.id, line)) != line:
            raise fault(
                path, line, f"duplicate device id {quote(device.id)}, first on line {first}"
            )
        by_node.setdefault(node, []).append(device)
    if not by_node:
        raise fault(path, None, "there are no devices")
    for devices in by_node.values():
        if clash := bus_clash(devices):
            raise fault(path, lines[devices[clash[0]].id], clash[1])
    return by_node


def _device(path: Path, record: Record) -> DeviceSettings:
    values: dict[str, object] = {"id": record.values["device"]}
    simulation: dict[str, object] = {}
    for name, value in record.values.items():
        if name in _DEVICE_COLUMNS:
            choice = typing.get_origin(_DEVICE_COLUMNS[name]) is Literal
            group = simulation if name in SimulationSettings.model_fields else values
            group[name] = str(value).lower() if choice else value
    if not str(values["id"]).isprintable():
        cause = f"device id {quote(values['id'])} holds a character that cannot be printed"
        raise fault(path, record.line, cause)
    if "register_map" in values:
        named = Path(cast(str, values["register_map"]))
        values["register_map"] = resolve_path(named, path.absolute().parent)
    if simulation:
        values["simulation"] = simulation
    return _validate(DeviceSettings, values, path, record.line)


def _read_nodes(source: TableFile, members: dict[str, FleetNode]) -> dict[str, FleetNode]:
    path = source.file
    nodes: dict[str, FleetNode] = {}
    lines: dict[tuple[str, str], int] = {}
    schema = Schema(
        required=("node",),
        optional=("address", "health", "load_kw", *SiteLimits.model_fields),
        numeric=_numeric(_columns(SiteLimits, _NodeRow)),
        is_row=lambda cells: cells[0] in members,
        aliases={"node_id": "node"},
    )
    for line, values in _counted(source, schema, members):
        limits = {name: values.pop(name) for name in SiteLimits.model_fields if name in values}
        row = _validate(_NodeRow, values, path, line)
        for what, value in (("node id", row.node), ("address", row.address)):
            if value and (first := lines.setdefault((what, value), line)) != line:
                raise fault(path, line, f"duplicate {what} {quote(value)}, first on line {first}")
        devices = members[row.node].devices if row.node in members else ()
        site = _validate(SiteLimits, limits, path, line)
        nodes[row.node] = FleetNode(row.node, devices, site, row.address, row.health, row.load_kw)
    return nodes


def _validate(model: type[Model], values: Mapping[str, object], path: Path, line: int) -> Model:
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        raise fault(path, line, explain(error, model)[1].removeprefix("simulation.")) from None
