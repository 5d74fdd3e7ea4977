"""The points as DNP3 objects, and what a request's controls ask for."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from py1815.application import ObjectHeader, object_header
from py1815.control import (
    AnalogOutput,
    CommandStatus,
    OperationType,
    TripCloseCode,
    encode_analog_output_status,
    encode_binary_output_status,
)
from py1815.objects import (
    AnalogPoint,
    AnalogVariation,
    BinaryPoint,
    analog_flags,
    binary_flags,
    encode_analog,
    encode_binary,
)
from py1815.session import Control, ParameterError, UnknownObject

from aggregator.alarms import CODES, SERVICE_CODES, in_contact
from aggregator.orders import Snapshot
from aggregator.service.scada.points import POINTS
from aggregator.service.scada.station import Write, as_typed
from dcn.protocol.settings import MAX_HOLD_S

BINARY_INPUT, BINARY_OUTPUT, ANALOG_INPUT, ANALOG_OUTPUT = 1, 10, 30, 40
_POWER, _HOLD, _REACTIVE = range(3)
_RELEASE, _END_REACTIVE = range(2)
_FLOAT32_COMMAND = 3
_VARIATIONS = {
    BINARY_INPUT: {0: 2, 1: 2, 2: 2},
    BINARY_OUTPUT: {0: 2, 1: 2, 2: 2},
    ANALOG_INPUT: {0: 5, 1: 1, 2: 2, 3: 1, 4: 2, 5: 5},
    ANALOG_OUTPUT: {0: 3, 1: 1, 2: 2, 3: 3, 4: 4},
}
"""The variation that answers each that may be asked for. All have flags: a bare 0 would mislead."""


def answer(headers: Sequence[ObjectHeader], snapshot: Snapshot, hold_s: float) -> Iterator[bytes]:
    for header in headers:
        if header.is_class_request:
            # There are no events, so only class 0 holds anything.
            for group in _VARIATIONS if header.event_class == 0 else ():
                variation = _VARIATIONS[group][0]
                objects = _objects(group, variation, snapshot, hold_s)
                yield _run(group, variation, range(len(objects)), objects)
            continue
        group = header.group
        if header.variation not in _VARIATIONS.get(group, ()):
            raise UnknownObject(f"group {group} variation {header.variation}")
        variation = _VARIATIONS[group][header.variation]
        objects = _objects(group, variation, snapshot, hold_s)
        indexes = _indexes(header, len(objects))
        for _, run in groupby(enumerate(indexes), lambda pair: pair[1] - pair[0]):
            yield _run(group, variation, [index for _, index in run], objects)


def _indexes(header: ObjectHeader, size: int) -> Sequence[int]:
    indexes: Sequence[int] = header.indices or range(header.count or size)
    if header.start is not None and header.stop is not None:
        indexes = range(header.start, header.stop + 1)
    if not indexes or max(indexes) >= size:
        raise ParameterError(f"group {header.group} has {size} points")
    return indexes


def _run(group: int, variation: int, indexes: Sequence[int], objects: list[bytes]) -> bytes:
    header = object_header(group, variation, start=indexes[0], stop=indexes[-1])
    return header + b"".join(objects[index] for index in indexes)


def _objects(group: int, variation: int, snapshot: Snapshot, hold_s: float) -> list[bytes]:
    fleet = snapshot.fleet
    lost = not in_contact(fleet)

    def flags(value: float | None) -> int:
        return analog_flags(online=value is not None, comm_lost=value is None and lost)

    if group == ANALOG_INPUT:
        values = (point.read(snapshot) for point in POINTS)
        kind = AnalogVariation(variation)
        return [encode_analog(AnalogPoint(value or 0, flags(value)), kind) for value in values]
    if group == ANALOG_OUTPUT:
        return [
            encode_analog_output_status(value or 0, variation, flags=flags(value))
            for value in (fleet.command_kw, hold_s, fleet.reactive_kvar)
        ]
    if group == BINARY_OUTPUT:
        ended = (fleet.command_kw is None, fleet.reactive_kvar is None)
        quality = binary_flags(state=False, online=not lost, comm_lost=lost)
        return [encode_binary_output_status(state=state, flags=quality) for state in ended]
    raised = {alarm.code for alarm in snapshot.alarms}
    objects = []
    for code in CODES:
        unknown = lost and code != "no_contact" and code not in SERVICE_CODES
        quality = binary_flags(state=False, online=not unknown, comm_lost=unknown)
        objects.append(encode_binary(BinaryPoint(code in raised, quality)))
    return objects


def write_from(controls: Sequence[Control]) -> Write | CommandStatus:
    """One request is one order, so its controls stand or fall together."""
    values: dict[int, float] = {}
    release = False
    for control in controls:
        command, index = control.command, control.index
        if isinstance(command, AnalogOutput):
            if index not in (_POWER, _HOLD, _REACTIVE):
                return CommandStatus.NOT_SUPPORTED
            if not math.isfinite(value := command.value):
                return CommandStatus.OUT_OF_RANGE
            value = as_typed(value) if command.variation == _FLOAT32_COMMAND else float(value)
        else:
            on = command.operation in (OperationType.PULSE_ON, OperationType.LATCH_ON)
            on &= command.trip_close in (TripCloseCode.NUL, TripCloseCode.CLOSE)
            if (
                index not in (_RELEASE, _END_REACTIVE)
                or not on
                or command.clear
                or not command.count
            ):
                return CommandStatus.NOT_SUPPORTED
            if index == _RELEASE:
                release = True
                continue
            index, value = _REACTIVE, math.nan
        if index in values:
            return CommandStatus.FORMAT_ERROR
        values[index] = value
    if release and values:
        return CommandStatus.FORMAT_ERROR
    if not 0 <= values.get(_HOLD, 0) <= MAX_HOLD_S:
        return CommandStatus.OUT_OF_RANGE
    return Write(values.get(_POWER), values.get(_REACTIVE), values.get(_HOLD), release)
