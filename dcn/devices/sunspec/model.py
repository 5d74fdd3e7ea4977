"""A SunSpec model's registers, read and written by the names of its points."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

from dcn.devices import words
from dcn.devices.words import MOST_REGISTERS, NumberType

MARKER = [0x5375, 0x6E53]  # "SunS"
END_ID = 0xFFFF
HEADER = 2
"""A model's id and length."""

_NUMBERS: dict[str, tuple[NumberType, list[int]]] = {
    # How each SunSpec type is stored, and the value that means "not implemented".
    "int16": ("int16", [0x8000]),
    "sunssf": ("int16", [0x8000]),
    "pad": ("int16", [0x8000]),
    "uint16": ("uint16", [0xFFFF]),
    "enum16": ("uint16", [0xFFFF]),
    "bitfield16": ("uint16", [0xFFFF]),
    "int32": ("int32", [0x8000, 0]),
    "uint32": ("uint32", [0xFFFF] * 2),
    "bitfield32": ("uint32", [0xFFFF] * 2),
    "acc32": ("uint32", [0] * 2),
    "enum32": ("uint32", [0xFFFF] * 2),
    "count": ("uint16", [0xFFFF]),
    "uint64": ("uint64", [0xFFFF] * 4),
    "acc64": ("uint64", [0] * 4),
    "float32": ("float32", [0x7FC0, 0]),
}


class Point(NamedTuple):
    offset: int
    size: int
    type: str
    factor: str
    """The name of its scale factor, or empty."""


@cache
def definitions() -> Mapping[int, Mapping[str, Point]]:
    models: dict[int, dict[str, Point]] = {}
    for line in Path(__file__).with_name("points.csv").read_text("ascii").splitlines():
        if not line.startswith("#"):
            model, name, offset, size, kind, factor = line.split(",")
            models.setdefault(int(model), {})[name] = Point(int(offset), int(size), kind, factor)
    return models


@cache
def _extent(model_id: int) -> int:
    ends = (point.offset + point.size for point in definitions()[model_id].values())
    return max(end for end in ends if end <= MOST_REGISTERS)


@cache
def _factor_offsets(model_id: int) -> tuple[int, ...]:
    return tuple(p.offset for p in definitions()[model_id].values() if p.type == "sunssf")


class Model:
    """Its `words` start at the id register. A point beyond them counts as not implemented."""

    __slots__ = ("address", "id", "length", "pieces", "points", "words")

    def __init__(self, model_id: int, address: int, length: int) -> None:
        self.id, self.address, self.length = model_id, address, length
        self.points = definitions().get(model_id, {})
        self.words = [model_id, length]
        self.pieces: list[tuple[int, int]] | None = None
        """The spans of offsets that can be read, if the device refuses the model as a whole."""

    @property
    def extent(self) -> int:
        """How many registers hold those of its points that one request can reach."""
        return min(_extent(self.id), self.length + HEADER)

    @property
    def factor_offsets(self) -> tuple[int, ...]:
        return _factor_offsets(self.id)

    @classmethod
    def blank(cls, model_id: int, address: int) -> "Model":
        """One in which no point is implemented yet."""
        registers: list[int] = []
        for point in definitions()[model_id].values():
            registers += [0] * point.size if point.type == "string" else _NUMBERS[point.type][1]
        model = cls(model_id, address, len(registers) - 2)
        model.words += registers[2:]
        return model

    def raw(self, name: str) -> float | None:
        offset, size, kind, _ = self.points[name]
        registers = self.words[offset : offset + size]
        number_type, missing = _NUMBERS[kind]
        if len(registers) < size or registers == missing:
            return None
        if number_type == "uint16":
            return registers[0]
        if number_type == "int16":
            return (registers[0] ^ 0x8000) - 0x8000
        value = words.decode(registers, number_type)
        return value if math.isfinite(value) else None

    def is_refused(self, name: str) -> bool:
        """The device has the point's registers, and will not show them."""
        offset = self.points[name].offset
        if self.pieces is None or offset >= self.extent:
            return False
        return not any(start <= offset < end for start, end in self.pieces)

    def exponent(self, name: str) -> int | None:
        """The point's scale factor: 0 if it needs none, None if that is missing or absurd."""
        factor = self.points[name].factor
        exponent = self.raw(factor) if factor else 0
        return int(exponent) if exponent is not None and -10 <= exponent <= 10 else None

    def step(self, name: str) -> float:
        return 10.0 ** (self.exponent(name) or 0)

    def value(self, name: str) -> float | None:
        raw, exponent = self.raw(name), self.exponent(name)
        if raw is None or exponent is None:
            return None
        # Dividing keeps 5500 × 10⁻² exactly 55.
        return float(raw * 10**exponent if exponent >= 0 else raw / 10**-exponent)

    def largest(self, name: str) -> float:
        """The most that the point can hold at its present scale."""
        number_type = _NUMBERS[self.points[name].type][0]
        return (words.limits_of(number_type)[1] - (number_type[0] == "u")) * self.step(name)

    def text(self, name: str) -> str | None:
        offset, size, _, _ = self.points[name]
        data = b"".join(word.to_bytes(2) for word in self.words[offset : offset + size])
        text = data.split(b"\0")[0].strip(b"\xff").decode(errors="replace")
        # A device's strings end up on terminals and in logs.
        return "".join(c if c.isprintable() else " " for c in text).strip() or None

    def encode(self, name: str, value: float) -> list[int]:
        """Raises ValueError for a value that does not fit, or would read as not implemented."""
        number_type, missing = _NUMBERS[self.points[name].type]
        registers = words.encode(value / self.step(name), number_type)
        if registers == missing:
            raise ValueError(f"{value:g} does not fit in {name}")
        return registers

    def set(self, name: str, value: float | str | None) -> None:
        offset, size, kind, _ = self.points[name]
        if isinstance(value, str):
            data = value.encode("ascii", "replace")[: 2 * size].ljust(2 * size, b"\0")
            registers = [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]
        else:
            registers = _NUMBERS[kind][1] if value is None else self.encode(name, value)
        self.words[offset : offset + size] = registers

    def reach(self, *names: str) -> int:
        """How many registers, from the id on, hold these points and their scale factors."""
        points = [self.points[name] for name in names]
        points += [self.points[point.factor] for point in points if point.factor]
        return min(max(point.offset + point.size for point in points), self.length + 2)
