"""The energy in a fleet's batteries, and how much of their power lasts how long."""

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from dcn.protocol.bounds import Count, Width
from dcn.protocol.sharing import KW_DIGITS

LAST_BIN = 280
"""About 109 hours. These three constants are part of the wire protocol."""
_BIN_GROWTH = math.log(1.03)
_BIN_SCALE_S = 100.0
"""Bins are 3 s wide near empty and 3% from there up, since a command near the fleet's rating ends
with its first empty battery, and losses take half of the 10% by which the answer may be short."""

Histogram = Annotated[
    tuple[tuple[Annotated[int, Field(ge=0, le=LAST_BIN)], Count], ...],
    Field(max_length=LAST_BIN + 1),
]
"""Pairs of a bin of time to go and the watts that last at least so long. Empty bins are absent."""


def bin_of(time_to_go_s: float) -> float:
    """The bin that holds a time, with how far into it that lies as the fraction."""
    return min(math.log1p(max(time_to_go_s, 0.0) / _BIN_SCALE_S) / _BIN_GROWTH, LAST_BIN)


def bin_start_s(number: int) -> float:
    return _BIN_SCALE_S * math.expm1(number * _BIN_GROWTH)


@dataclass(frozen=True, slots=True)
class Stores:
    stored_kwh: Width = 0.0
    room_kwh: Width = 0.0
    left_out: Count = 0
    """Batteries that state no capacity or no charge. Their power is in bin 0."""
    charge: Histogram = ()
    discharge: Histogram = ()

    def __add__(self, other: "Stores") -> "Stores":
        return Stores(
            round(self.stored_kwh + other.stored_kwh, KW_DIGITS),
            round(self.room_kwh + other.room_kwh, KW_DIGITS),
            self.left_out + other.left_out,
            _merge(self.charge, other.charge),
            _merge(self.discharge, other.discharge),
        )


def _merge(one: Histogram, other: Histogram) -> Histogram:
    if not (one and other):
        return one or other
    bins = dict(one)
    for number, watts in other:
        bins[number] = bins.get(number, 0) + watts
    return tuple(sorted(bins.items()))
