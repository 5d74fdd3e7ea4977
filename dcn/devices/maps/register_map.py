"""Reading a register map's file, and checking it against the device that it is for."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from dcn.devices import words
from dcn.devices.maps.tables import (
    VERSION,
    ActiveTarget,
    HybridMap,
    ReactiveTarget,
    RegisterMap,
    Writable,
    count_of,
)
from dcn.devices.settings import DeviceSettings
from dcn.errors import InputError
from dcn.protocol.sharing import Kind

MOST_BYTES = 256 * 1024
_REWRITES_PER_LEASE = 5
"""As a site rewrites a device that has a timer, unless its `write_interval_s` is longer."""

Model = TypeVar("Model", bound=BaseModel)


class MapFile:
    """Each fault is an InputError that names the file, and the line if it has one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                data = file.read(MOST_BYTES + 1)
            if len(data) > MOST_BYTES:
                raise InputError(f"{path}: too large for a register map (over {MOST_BYTES} bytes)")
            self._text = data.decode("utf-8-sig")
            self.tables: dict[str, Any] = tomllib.loads(self._text)
        except OSError as error:
            raise InputError(f"{path}: cannot read the register map: {error.strerror}") from None
        except UnicodeDecodeError:
            raise InputError(f"{path}: not UTF-8 text, which TOML must be") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        if isinstance(version := self.tables.get("version"), int) and version > VERSION:
            raise InputError(
                f"{path}: version {version} needs a newer dcn; this one reads {VERSION}"
            )

    def validate(self, model: type[Model]) -> Model:
        try:
            return model.model_validate(self.tables)
        except ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is the more useful.
            first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
            where = first["loc"]
            cause = {"extra_forbidden": "unknown key", "missing": "missing"}.get(first["type"])
            cause = cause or first["msg"].removeprefix("Value error, ")
            if not where:
                raise InputError(f"{self.path}: {cause}") from None
            key = ".".join(part for part in where if isinstance(part, str))
            line = _line_of(self._text, where)
            raise InputError(f"{self.path}, line {line}: {key}: {cause}") from None

    def layouts(self) -> dict[Kind, RegisterMap]:
        """By the kind of device. A plain map serves any kind, unless it says which."""
        if self.tables.keys() & {"pv", "battery", "meter"}:
            return self.validate(HybridMap).parts()
        layout = self.validate(RegisterMap)
        if layout.about and layout.about.kinds:
            return dict.fromkeys(layout.about.kinds, layout)
        return dict.fromkeys(("battery", "pv", "flexible", "meter"), layout)


def load_register_map(path: Path) -> RegisterMap:
    """The map, or for a hybrid its first part."""
    return next(iter(MapFile(path).layouts().values()))


def load_for(device: DeviceSettings, path: Path, lease_s: float) -> RegisterMap:
    """Load a map, and refuse it unless everything this device may be sent fits its registers."""
    layouts = MapFile(path).layouts()
    if (layout := layouts.get(device.kind)) is None:
        raise InputError(
            f"{path}: device {device.id} is of kind {device.kind}, "
            f"and this map is for {' or '.join(layouts)}"
        )
    for name, cause in _misfits(device, layout, lease_s):
        raise InputError(f"{path}: {name}, for device {device.id}: {cause}")
    return layout


def kw_per_count(target: ActiveTarget, rated_kw: float) -> float:
    return target.scale * (0.001 if target.unit == "W" else (rated_kw or 1.0) / 100)


def kvar_per_count(target: ReactiveTarget, rated_kva: float) -> float:
    return target.scale * (0.001 if target.unit == "var" else rated_kva / 100)


def _misfits(
    device: DeviceSettings, layout: RegisterMap, lease_s: float
) -> Iterator[tuple[str, str]]:
    """What cannot work for this device: where in the map, and why."""
    if device.kind == "meter":
        return
    for name, table in layout.writables():
        where = f"{name} at register {table.address}"
        prefix = table.prefix if isinstance(table, ActiveTarget) else []
        if (table.function or device.write_function) == 6 and (table.size > 1 or prefix):
            longer = "its prefix" if prefix else table.type
            yield where, f"function 6 writes one register, and {longer} is more"
        try:
            for count in prefix:
                words.encode(count_of(count, lease_s, 1), "uint16")
            for count in _extremes(table, device, layout, lease_s):
                words.encode(count, table.type)
        except ValueError as error:
            yield where, f"{error}: check the type, scale and sign against the device's range"
    power, most_kw = layout.power, max(device.rated_kw, -device.min_kw)
    reach_w = words.limits_of(power.type)[1] * power.scale * len(power.addresses)
    if power.scale_address is None and reach_w < most_kw * 1000:
        yield (
            "power",
            f"{power.type} at {power.scale:g} W a count would wrap below {most_kw:g} kW: "
            "check the type and scale",
        )
    rewrite_s = min(max(lease_s / _REWRITES_PER_LEASE, device.write_interval_s), lease_s / 2)
    if layout.watchdog_s is not None and rewrite_s > layout.watchdog_s / 2:
        yield (
            "watchdog_s",
            f"it drops a setpoint after {layout.watchdog_s:g} s, and would be written only every "
            f"{rewrite_s:g} s: shorten lease_s or write_interval_s",
        )


def _extremes(
    table: Writable, device: DeviceSettings, layout: RegisterMap, lease_s: float
) -> list[float]:
    """The counts that the table must hold. Under a moving scale the driver narrows the range."""
    if table.scale_address is not None:
        return []
    if isinstance(table, ActiveTarget):
        per_count = kw_per_count(table, device.rated_kw or -device.min_kw)
        counts = [kw * table.sign / per_count for kw in (device.min_kw, device.rated_kw)]
        return [abs(count) for count in counts] if layout.direction else counts
    value = getattr(table, "value", None)
    return [] if value is None else [count_of(value, lease_s, 1)]


def _line_of(text: str, where: tuple[int | str, ...]) -> int:
    """The line of the key, or else of the nearest table or key that holds it."""
    best_line, best_depth = 1, 0
    table: list[int | str] = []
    repeats: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[+)\s*([\w.-]+)\s*\]", line):
            table = [*header[2].split(".")]
            if header[1] == "[[":
                repeats[header[2]] = repeats.get(header[2], -1) + 1
                table.append(repeats[header[2]])
            path = table
        elif key := re.match(r"\s*([\w-]+)\s*=", line):
            path = [*table, key[1]]
        else:
            continue
        if len(path) > best_depth and tuple(path) == where[: len(path)]:
            best_line, best_depth = number, len(path)
    return best_line
