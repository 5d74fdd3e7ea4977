"""Reading models, in as few requests as a device allows and around the points that it refuses."""

from collections.abc import Iterable
from enum import IntEnum

from dcn.devices.bus import Bus
from dcn.devices.faults import DeviceError, RefusedError, SilentError
from dcn.devices.sunspec.model import HEADER, Model
from dcn.devices.words import MOST_REGISTERS

_ATTEMPTS = 3
_UNREADABLE = (2, 3, 4)
"""The exceptions with which devices refuse a read that takes in a point they will not show."""
_STILL = (1, 120, 121, 702)
"""Models that hardly ever change."""

Run = list[tuple[Model, int]]
"""Neighbouring models, each with how many of its registers are wanted."""


class LayoutChangedError(DeviceError):
    """A model is no longer where it was found, or no longer reads as it did."""


async def read_nonzero(bus: Bus, unit: int, address: int, count: int) -> list[int]:
    for _ in range(_ATTEMPTS):
        if any(registers := await bus.read(unit, address, count)):
            break
    return registers


async def load(bus: Bus, unit: int, model: Model) -> None:
    """Read all that matters of a model. A point that is refused counts as not implemented."""
    try:
        await refresh(bus, unit, [(model, model.extent)])
    except RefusedError as error:
        if error.code not in _UNREADABLE:
            raise
        starts = [p.offset for p in model.points.values() if HEADER <= p.offset < model.extent]
        model.words[HEADER:] = Model.blank(model.id, 0).words[HEADER : model.extent]
        model.pieces = []
        for start, end in await _readable(bus, unit, model, [*starts, model.extent]):
            joins = bool(model.pieces) and model.pieces[-1][1] == start
            model.pieces.append((model.pieces.pop()[0] if joins else start, end))


async def refresh(bus: Bus, unit: int, run: Run) -> None:
    """Read the first registers of each of some neighbouring models, in one request.

    A value and its scale factor therefore come from the same instant. Each model's id is read
    with it, which shows up frames of zeros and a layout that has moved.
    """
    first = run[0][0]
    if first.pieces is not None:
        await _refresh_pieces(bus, unit, first, first.pieces, run[0][1])
        return
    start, count = first.address, run[-1][0].address + run[-1][1] - first.address
    for _ in range(2):
        registers = await read_nonzero(bus, unit, start, count)
        parts = [(m, registers[m.address - start : m.address - start + n]) for m, n in run]
        if not any(_is_odd(model, words) for model, words in parts):
            break
    if not any(registers):
        raise SilentError("sends nothing but zeros")
    if any(words[0] != model.id for model, words in parts):
        raise LayoutChangedError("has moved its SunSpec models")
    for model, words in parts:
        model.words[: len(words)] = words


class _Requests(IntEnum):
    """From the fewest registers and requests, to what the fussiest device takes."""

    ACROSS_MODELS = 0
    WITHIN_MODELS = 1
    WHOLE_MODELS = 2


class Watch:
    """The points that each poll reads."""

    def __init__(self, bus: Bus, unit: int) -> None:
        self._bus, self._unit = bus, unit
        self._requests = _Requests.ACROSS_MODELS
        self._reach: dict[Model, int] = {}
        self._runs: list[Run] = []

    @property
    def registers(self) -> list[list[int]]:
        return [model.words for model in self._reach]

    def choose(self, points: Iterable[tuple[Model, str] | None]) -> None:
        self._reach = {}
        for model, name in filter(None, points):
            reach = min(model.reach(name), model.extent)
            self._reach[model] = max(self._reach.get(model, 0), reach)
        self._group()

    async def poll(self) -> None:
        for requests in _Requests:
            if requests < self._requests:
                continue
            if requests > self._requests:
                self._requests = requests
                self._group()
            try:
                for run in self._runs:
                    await refresh(self._bus, self._unit, run)
            except RefusedError as error:
                if error.code not in _UNREADABLE:
                    raise
            else:
                return
        self._requests = _Requests.ACROSS_MODELS  # The size of the requests was not the trouble.
        raise LayoutChangedError("refuses points that it used to show")

    def _group(self) -> None:
        self._runs = []
        for model in sorted(self._reach, key=lambda model: model.address):
            count = model.extent if self._requests is _Requests.WHOLE_MODELS else self._reach[model]
            first = self._runs[-1][0][0] if self._runs else None
            if (
                self._requests is _Requests.ACROSS_MODELS
                and first is not None
                and first.pieces is None
                and model.pieces is None
                and model.address + count - first.address <= MOST_REGISTERS
            ):
                self._runs[-1].append((model, count))
            else:
                self._runs.append([(model, count)])


def _is_odd(model: Model, words: list[int]) -> bool:
    """Whether a frame is worth reading again before a setpoint is scaled by it."""
    held = model.words[: len(words)]
    if words == held:
        return False
    if words[0] != model.id or not any(words[HEADER:]):
        return True
    if len(held) <= HEADER:
        return False
    factors = (at for at in model.factor_offsets if at < len(held))
    return model.id in _STILL or any(words[at] != held[at] for at in factors)


async def _readable(bus: Bus, unit: int, model: Model, edges: list[int]) -> list[tuple[int, int]]:
    """Read the points between these offsets, halving whatever is refused."""
    start, end = edges[0], edges[-1]
    if start == end:
        return []
    try:
        model.words[start:end] = await bus.read(unit, model.address + start, end - start)
    except RefusedError as error:
        if error.code not in _UNREADABLE:
            raise
        if len(edges) == 2:
            return []
        middle = len(edges) // 2
        lower = await _readable(bus, unit, model, edges[: middle + 1])
        return lower + await _readable(bus, unit, model, edges[middle:])
    return [(start, end)]


async def _refresh_pieces(
    bus: Bus, unit: int, model: Model, pieces: list[tuple[int, int]], count: int
) -> None:
    for _ in range(2):
        words = model.words.copy()
        for start, end in pieces:
            if start < count:
                words[start:end] = await bus.read(unit, model.address + start, end - start)
        if not _is_odd(model, words):
            break
    model.words[:] = words
