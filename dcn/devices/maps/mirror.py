"""What a device's control registers hold: by what it was sent, and by reading them back.

A value here is a register's count times its power of ten, if it has one.
"""

import math
from functools import partial
from typing import NamedTuple

from dcn.devices import words
from dcn.devices.faults import DeviceError
from dcn.devices.maps.reader import Reader, power_of_ten
from dcn.devices.maps.tables import Register, RegisterMap, Target, Writable
from dcn.devices.words import Write

_MOST_REPAIRS = 2
"""A register that still reads otherwise after this many rewrites is taken to be write-only."""
_ROUNDING = 0.02
"""Devices round a power as they store it. Within this share, it is the one that was sent."""


class Step(NamedTuple):
    """One register to set."""

    table: Writable
    address: int
    value: float
    what: str
    prefix: tuple[int, ...] = ()


class Mirror:
    def __init__(self, layout: RegisterMap, reader: Reader, write_function: int) -> None:
        self._layout, self._reader, self._function = layout, reader, write_function
        self._flash = set(layout.flash_addresses)
        tables = [table for _, table in layout.writables()]
        blind = {at for each in tables if each.write_only for at in each.addresses}
        self._heartbeats = {each.address for each in layout.keep_alive}
        """These may count down, so what they hold says nothing of a lapse."""
        self._readable: dict[int, Writable] = {}
        for name, table in layout.writables():
            if not name.endswith("release") or getattr(table, "restore", False):
                for at in set(table.addresses) - blind:
                    self._readable.setdefault(at, table)
        self._factors: dict[int, float | None] = {
            each.scale_address: None for each in tables if each.scale_address is not None
        }
        self._unanswered: list[tuple[Write, Step]] = []
        self._repairs: dict[int, int] = {}
        self._confirmed: set[int] = set()
        self._changes = 0
        self.sent: dict[int, float] = {}
        """Acknowledged, and not seen to have changed since."""
        self.seen: dict[int, float] = {}
        """Read since it was last written."""

    @property
    def has_scales(self) -> bool:
        return None not in self._factors.values()

    def factor(self, table: Register) -> float:
        if table.scale_address is None:
            return 1.0
        if (factor := self._factors[table.scale_address]) is None:
            raise DeviceError(f"has no valid scale at register {table.scale_address}")
        return factor

    def rounded(self, table: Register, value: float) -> float:
        """The nearest that the register can hold."""
        factor = self.factor(table)
        return value if table.type == "float32" else round(value / factor) * factor

    def span(self, table: Register) -> tuple[float, float]:
        low, high = words.limits_of(table.type)
        return low * self.factor(table), high * self.factor(table)

    async def look(self, heartbeats: bool) -> bool:
        """Read them back. False if a write came in between, so that nothing was learnt."""
        changes, seen = self._changes, {}
        for at in self._factors:
            self._factors[at] = await self._reader.attempt(at, partial(self._read_factor, at))
        for at, table in self._readable.items():
            if at in self._heartbeats and not heartbeats:
                continue
            read = partial(self._read, table, at)
            value = await self._reader.attempt(at, read)
            # One stray frame must pass neither for a lapse nor for the owner's word.
            if value is not None and value != self.seen.get(at, self.sent.get(at)):
                value = await self._reader.attempt(at, read)
            if value is not None:
                seen[at] = value
        if changes == self._changes:
            self.seen = seen
        return changes == self._changes

    def compare(self) -> dict[int, bool]:
        """Drop what the device has lost of what it was sent: whether each had once read right."""
        lost = {}
        for at in (self.sent.keys() & self.seen.keys()) - self._heartbeats:
            if self._same(at, self.sent[at], self.seen[at]):
                self._repairs.pop(at, None)
                self._confirmed.add(at)
            elif (repairs := self._repairs.get(at, 0)) < _MOST_REPAIRS:
                self._repairs[at] = repairs + 1
                lost[at] = at in self._confirmed
                del self.sent[at]
        return lost

    def distrust_flash(self) -> None:
        """Let a register in flash be written again, unless it reads right."""
        for at in self._flash:
            self.sent.pop(at, None)

    def forget(self) -> None:
        self.sent, self.seen, self._confirmed = {}, {}, set()
        self._changes += 1

    def begin(self) -> None:
        """Start a plan. The last one's first unanswered request may or may not have landed."""
        for _, step in self._unanswered[:1]:
            self.sent.pop(step.address, None)
            self.seen.pop(step.address, None)
            self._changes += 1
        self._unanswered = []

    def requests(self, steps: list[Step]) -> list[Write]:
        """Those for registers in flash are left out if they would change nothing."""
        known = self.seen | self.sent
        for step in steps:
            value = self.rounded(step.table, step.value)
            if step.address not in self._flash or known.get(step.address) != value:
                known[step.address] = value
                self._unanswered.append((self._request(step), step._replace(value=value)))
        return [write for write, _ in self._unanswered]

    def acknowledge(self, write: Write) -> bool:
        """Whether that was the last request of the plan."""
        if not self._unanswered or self._unanswered[0][0] != write:
            return False
        _, step = self._unanswered.pop(0)
        if self.sent.get(step.address) != step.value:
            self.seen.pop(step.address, None)
            self._confirmed.discard(step.address)
            self._changes += 1
        self.sent[step.address] = step.value
        return not self._unanswered

    def _request(self, step: Step) -> Write:
        table, layout = step.table, self._layout
        order = table.word_order or layout.word_order
        try:
            registers = words.encode(step.value / self.factor(table), table.type, order)
        except ValueError as error:
            raise DeviceError(f"cannot be sent its {step.what}: {error}") from None
        return Write(
            step.address - len(step.prefix),
            [*step.prefix, *registers],
            table.function or self._function,
            step.what,
            layout.flash_writes_per_day if step.address in self._flash else 0,
        )

    def _same(self, at: int, sent: float, seen: float) -> bool:
        share = _ROUNDING if isinstance(self._readable[at], Target) else 1e-6
        return math.isclose(sent, seen, rel_tol=share)

    async def _read(self, table: Writable, at: int) -> float | None:
        held = await self._reader.fetch(table, [at], 3)
        count, factor = self._reader.decode(table, at, held), self._reader.factor(table, held)
        return None if count is None or factor is None else count * factor

    async def _read_factor(self, at: int) -> float | None:
        held = await self._reader.fetch(Register(address=at), [at], 3)
        return power_of_ten(held[at])
