"""Numbers as 16-bit MODBUS registers."""

import struct
from collections.abc import Sequence
from typing import Literal, NamedTuple

MOST_REGISTERS = 125
"""In one request."""

NumberType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32"]
WordOrder = Literal["high-first", "low-first"]

_CODES = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
}


class Write(NamedTuple):
    """One request."""

    address: int
    words: list[int]
    function: int
    what: str
    """For logs: the points or the purpose."""
    daily_budget: int = 0
    """For a register kept in flash, the most writes in a day. 0 for any other."""


def size_of(kind: NumberType) -> int:
    return int(kind[-2:]) // 16


def limits_of(kind: NumberType) -> tuple[float, float]:
    bits = int(kind[-2:])
    if kind == "float32":
        return -3.4e38, 3.4e38
    return (0, 2**bits - 1) if kind[0] == "u" else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def decode(words: Sequence[int], kind: NumberType, order: WordOrder = "high-first") -> float:
    ordered = words if order == "high-first" else words[::-1]
    value: float = struct.unpack(_CODES[kind], struct.pack(f">{len(words)}H", *ordered))[0]
    return value


def encode(value: float, kind: NumberType, order: WordOrder = "high-first") -> list[int]:
    """Rounds to the nearest. Raises ValueError rather than wrap."""
    try:
        data = struct.pack(_CODES[kind], value if kind == "float32" else round(value))
    except (struct.error, OverflowError):
        raise ValueError(f"{value:g} does not fit in {kind}") from None
    words = list(struct.unpack(f">{len(data) // 2}H", data))
    return words if order == "high-first" else words[::-1]
