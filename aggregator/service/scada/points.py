"""What a SCADA master can read. docs/scada.md has the same table."""

import time
from collections.abc import Callable
from typing import Literal, NamedTuple

from aggregator.alarms import CODES, in_contact
from aggregator.orders import Snapshot

_WORD_BITS = 16


class Point(NamedTuple):
    name: str
    register: int
    kind: Literal["float32", "uint32", "uint16"]
    read: Callable[[Snapshot], float | None]
    """None is not known."""


def _total(name: str, register: int, kind: Literal["float32", "uint32"] = "float32") -> Point:
    def read(snapshot: Snapshot) -> float | None:
        return getattr(snapshot.fleet, name) if in_contact(snapshot.fleet) else None

    return Point(name, register, kind, read)


def _own(name: str, register: int, kind: Literal["float32", "uint32"] = "float32") -> Point:
    """One that the service knows without the fleet."""
    return Point(name, register, kind, lambda snapshot: getattr(snapshot.fleet, name))


def _lasting(side: str, duration_s: int, register: int) -> Point:
    def read(snapshot: Snapshot) -> float | None:
        found = (each for each in snapshot.fleet.lasting if each.duration_s == duration_s)
        return next((getattr(each, side) for each in found), None)

    return Point(f"{side}_for_{duration_s}_s", register, "float32", read)


def _state(snapshot: Snapshot) -> int:
    fleet = snapshot.fleet
    if not in_contact(fleet):
        return 0
    if fleet.command_kw is None:
        return 1
    return 3 if fleet.settled else 2


def _health(snapshot: Snapshot) -> int:
    severities = {alarm.severity for alarm in snapshot.alarms}
    return 2 if "critical" in severities else len(severities)


def _alarm_word(word: int) -> Callable[[Snapshot], int]:
    def read(snapshot: Snapshot) -> int:
        bits = sum({1 << CODES.index(alarm.code) for alarm in snapshot.alarms})
        return (bits >> _WORD_BITS * word) % (1 << _WORD_BITS)

    return read


POINTS = (
    _total("delivered_kw", 4),
    _own("command_kw", 0),
    _total("dispatched_kw", 6),
    _total("shortfall_kw", 8),
    _total("min_kw", 10),
    _total("max_kw", 12),
    _own("hold_left_s", 14, "uint32"),
    _total("nodes", 16, "uint32"),
    _own("expected_nodes", 18, "uint32"),
    Point("state", 20, "uint16", _state),
    Point("health", 21, "uint16", _health),
    Point("alarms", 22, "uint16", _alarm_word(0)),
    Point("heartbeat", 23, "uint16", lambda _: int(time.monotonic()) % 2**_WORD_BITS),
    Point("more_alarms", 24, "uint16", _alarm_word(1)),
    Point("delivered", 25, "uint16", lambda snapshot: int(snapshot.fleet.delivered)),
    _total("stored_kwh", 26),
    _total("room_kwh", 28),
    _total("endurance_s", 30),
    _lasting("max_kw", 900, 32),
    _lasting("min_kw", 900, 34),
    _lasting("max_kw", 3600, 36),
    _lasting("min_kw", 3600, 38),
    _lasting("max_kw", 14_400, 40),
    _lasting("min_kw", 14_400, 42),
    _total("batteries_left_out", 44, "uint32"),
    _own("reactive_kvar", 46),
    _total("delivered_kvar", 48),
    _total("dispatched_kvar", 50),
    _total("shortfall_kvar", 52),
    _total("min_kvar", 54),
    _total("max_kvar", 56),
    _total("devices_lost", 58, "uint32"),
    _total("devices_not_following", 60, "uint32"),
)
"""In the order of their DNP3 indexes, so a new one goes last."""
