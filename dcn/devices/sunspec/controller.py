"""Taking one SunSpec control for a lease, and giving it back as it was found."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dcn.devices.record import Record
from dcn.devices.sunspec.block import Block, Points
from dcn.devices.sunspec.control import Control
from dcn.devices.words import Write

_FULL_RAMP_PCT_PER_S = 100.0
_READ_BACK_TOLERANCE = 0.02
"""Of the value. Some devices keep a setpoint less finely than they take it."""

EnableOrder = Literal["last", "together", "first"]


class Terms(NamedTuple):
    """What holds for every write to one device."""

    record: Record
    lease_s: float
    toggle: bool = False
    broken_timer: bool = False


class Step(NamedTuple):
    points: Points
    optional: bool = False
    """If the device refuses it, the rest goes on without it."""


@dataclass(slots=True)
class _Steady:
    """A request that did nothing but set the value and rewind the timer."""

    write: Write
    revert_to: float | None
    registers: list[int] | None = None
    """The control's, once the device had taken it."""


class Controller:
    """A setpoint of either sign. Values are in the control's own unit: watts, vars or percent."""

    on = 1
    """The value that enables it."""
    _rewrites_switch = True

    def __init__(self, control: Control, block: Block, terms: Terms) -> None:
        self.control, self.block = control, block
        self._terms, self._originals = terms, terms.record.originals
        self._names = [control.timer, control.revert_value, control.revert_enable, control.enable]
        self._names += [*self._spread(0.0), *self._aids(-1.0), control.ramp]
        self._names += control.mode[:1] if control.mode else []
        self._names = [name for name in dict.fromkeys(self._names) if name]
        self._order: EnableOrder = "last"
        self._may_enable_first = False
        self._skipped: set[tuple[str, float]] = set()
        self._planned: list[tuple[Step, list[Write]]] = []
        self._last_write: Write | None = None
        self._goal: float | None = None
        """The value that the last plan sets. None for a release."""
        self._in_force = False
        self._unsure = self.taken
        """A write may have landed that its registers do not show."""
        self._steady: _Steady | None = None
        points = [block.model.points[name] for name in self._names]
        points += [block.model.points[point.factor] for point in points if point.factor]
        offsets = {point.offset + at for point in points for at in range(point.size)}
        self._offsets = sorted(at for at in offsets if at < len(block.model.words))

    @property
    def taken(self) -> bool:
        return self._key(self.control.enable) in self._originals

    @property
    def enabled(self) -> bool:
        shown = self.block.shown(self.control.enable)
        return self._in_force if shown is None else bool(shown)

    @property
    def value(self) -> float | None:
        """As the device shows it, or else as it was sent."""
        shown = self.block.shown(self.control.value)
        return self._goal if shown is None else shown

    @property
    def has_timer(self) -> bool:
        return self.block.shown(self.control.timer) is not None and not self._terms.broken_timer

    @property
    def can_revert_to_value(self) -> bool:
        names = (self.control.revert_value, self.control.revert_enable)
        return None not in map(self.block.shown, names)

    @property
    def leftover(self) -> bool:
        """It is in force with no record of ours, and yet looks like the work of a node."""
        if self.taken or not self.enabled:
            return False
        if self.block.shown(self.control.timer) == math.ceil(self._terms.lease_s):
            return True
        return not self._terms.record.durable and self._forces_power()

    @property
    def lapsed(self) -> bool:
        if not self._in_force or self._goal is None:
            return False
        step = self.block.model.step(self.control.value)
        slack = max(step, 1.0, _READ_BACK_TOLERANCE * abs(self._goal))
        switched_off = self.block.shown(self.control.enable) not in (None, self.on)
        return switched_off or abs((self.value or 0.0) - self._goal) > slack

    def bounds(self) -> tuple[float, float]:
        """What the owner's standing limits allow."""
        return -math.inf, math.inf

    def observe(self, output_pct: float) -> None:
        """The control's points have been read again."""

    def take(self, value: float, revert_to: float | None) -> list[Write]:
        """Set a value for the length of a lease. Raises ValueError if it does not fit."""
        if not self.taken:
            self._originals |= {self._key(name): was for name, was in self._found().items()}
        self._goal = value
        if writes := self._as_last_time(value, revert_to):
            return writes
        steps = self._steps_to_take(value, revert_to)
        writes = self._plan(steps)
        plain = {self.control.timer, self.control.value, self.control.enable}
        if len(writes) == 1 and self.has_timer and {n for s in steps for n in s.points} == plain:
            self._steady = _Steady(writes[0], revert_to)
        return writes

    def release(self) -> list[Write]:
        self._goal = None
        writes = self._plan(self._steps_to_release() if self.taken or self.leftover else [])
        if not writes:
            self._let_go()
        return writes

    def acknowledge(self, write: Write) -> None:
        self.block.acknowledge(write)
        if write is not self._last_write:
            return
        self._in_force, self._unsure = self._goal is not None, False
        if self._goal is None:
            self._let_go()
        elif self._steady is not None:
            self._steady.registers = self._registers()

    def doubt(self) -> None:
        self._unsure = True
        self.block.doubt()

    def work_around(self, write: Write) -> bool:
        """Leave out what is optional, or switch it on sooner, since that may gate the rest."""
        step = next((step for step, writes in self._planned if write in writes), None)
        if step is None:
            return False
        if step.optional:
            self._skipped.update(step.points.items())
            return True
        if self._goal is not None and not self.enabled:
            if self._order == "last":
                self._order = "together"
                return True
            if self._order == "together" and self._may_enable_first:
                self._order = "first"
                return True
        self._order = "last"
        return False

    def _spread(self, value: float) -> dict[str, float]:
        """The points that carry a value."""
        return {self.control.value: value}

    def _aids(self, value: float) -> dict[str, float]:
        """Settings that would otherwise slow or bend the setpoint."""
        aids = dict.fromkeys(self.control.zeroed, 0.0)
        if 0 < (self.block.shown(self.control.ramp) or 0) < _FULL_RAMP_PCT_PER_S:
            aids[self.control.ramp] = _FULL_RAMP_PCT_PER_S
        return aids

    def _forces_power(self) -> bool:
        """What is in force is a command, and not a setting that stands."""
        return True

    def _found(self) -> dict[str, float]:
        """The points as the owner has them, or had them when the control was taken."""
        if self.taken:
            kept = ((name, self._originals.get(self._key(name))) for name in self._names)
        else:
            kept = ((name, self.block.shown(name)) for name in self._names)
        found = {name: value for name, value in kept if value is not None}
        control = self.control
        if self.leftover:
            found |= {control.enable: 0} | ({control.timer: 0} if control.timer in found else {})
            found |= self._neutral()
        elif not self.taken and self._forces_power():
            found[control.enable] = 0  # Whoever gave it could not cancel it once it was put back.
        return {control.enable: 0.0} | found

    def _neutral(self) -> dict[str, float]:
        """The value that holds nothing back."""
        return {self.control.value: 0.0}

    def _ordered(self, points: dict[str, float]) -> dict[str, float]:
        return points

    def _steps_to_take(self, value: float, revert_to: float | None) -> list[Step]:
        control, block, timed = self.control, self.block, self.has_timer
        steps = [Step({n: v}, optional=True) for n, v in block.changes(self._aids(value)).items()]
        # What makes it safe, then what to do, and only then the switch.
        timer = {control.timer: math.ceil(self._terms.lease_s) if timed else 0}
        points: dict[str, float] = dict(timer) if timed else block.changes(timer)
        reverts = timed and revert_to is not None and self.can_revert_to_value
        if self._terms.broken_timer:
            revert_to = value  # Whichever of the two it obeys, it gives the same.
        if revert_to is not None and (reverts or self._terms.broken_timer):
            points |= block.changes({control.revert_value: revert_to})
        points |= block.changes({control.revert_enable: reverts})
        for name, each in self._ordered(self._spread(value)).items():
            if name not in block.stored or block.differs(name, each):
                points[name] = each
        points |= block.changes(dict([control.mode] if control.mode else []))

        switch, stale = {control.enable: self.on}, block.shown(control.value)
        self._may_enable_first = control.is_limit or (
            stale is not None and abs(stale) <= abs(value) and self._is_only_value()
        )
        if not self.enabled and self._order != "together":
            ordered = [Step(points), Step(switch)]
            return steps + (ordered if self._order == "last" else ordered[::-1])
        if self._terms.toggle and self.enabled and block.differs(control.value, value):
            return [*steps, Step(points), Step({control.enable: 0}), Step(switch)]
        # Its timer may have cleared the switch since the last reading.
        again = (self._unsure or (timed and self._rewrites_switch)) and (
            control.enable not in block.stored
        )
        needed = again or block.differs(control.enable, self.on)
        return [*steps, Step(points | switch if needed else points)]

    def _is_only_value(self) -> bool:
        """Switching on as things stand would put no other point's value in force."""
        mode = self.control.mode
        return mode is None or not self.block.changes(dict([mode]))

    def _steps_to_release(self) -> list[Step]:
        control, block, found = self.control, self.block, self._found()
        value_names = list(self._spread(0.0))
        values = self._ordered(
            {n: min(found[n], block.model.largest(n)) for n in value_names if n in found}
        )
        switch = {control.enable: found.pop(control.enable)}
        others = {name: was for name, was in found.items() if name not in values}
        off = {} if not block.differs(control.enable, switch[control.enable]) else switch
        if switch[control.enable]:
            # It was in force, so it must be again, and with none of our timer left to end it.
            names = [control.timer, control.revert_value, control.revert_enable]
            names += control.mode[:1] if control.mode else []
            terms = block.changes({name: others.pop(name) for name in names if name in others})
            if not (self._unsure or any(block.differs(*each) for each in values.items())):
                values = {}
            steps = [Step(terms | values | off)]
        else:
            # A timer that is still running must not switch the fallback on later.
            others.pop(control.revert_enable, None)
            steps = [Step(block.changes({control.revert_enable: 0}) | off)]
            if self._unsure and not off:
                steps.append(Step(switch, optional=True))
            if any(block.differs(*each) for each in values.items()):
                steps.append(Step(values, optional=True))
        return steps + [Step({n: v}, optional=True) for n, v in block.changes(others).items()]

    def _plan(self, steps: list[Step]) -> list[Write]:
        steps = [
            s for s in steps if not (s.optional and self._skipped.issuperset(s.points.items()))
        ]
        requests = self.block.requests(step.points for step in steps)
        self._planned = list(zip(steps, requests, strict=True))
        writes = [write for each in requests for write in each]
        self._last_write, self._steady = writes[-1] if writes else None, None
        self._in_force = self._goal is not None and not writes
        return writes

    def _as_last_time(self, value: float, revert_to: float | None) -> list[Write]:
        """While the device holds just what it was last sent, only the value's registers differ."""
        steady, model, name = self._steady, self.block.model, self.control.value
        if steady is None or self._terms.toggle or steady.revert_to != revert_to:
            return []
        if steady.registers != self._registers() or name in self.block.stored:
            return []
        start = steady.write.address - model.address
        words = model.words[start : start + len(steady.write.words)]
        if words != steady.write.words:
            return []
        offset, size, _, _ = model.points[name]
        words[offset - start : offset - start + size] = model.encode(name, value)
        steady.write = self._last_write = Write(
            steady.write.address, words, 16, f"{name}={value:g}"
        )
        self._planned, self._in_force = [], False
        return [steady.write]

    def _registers(self) -> list[int]:
        words = self.block.model.words
        return [words[at] for at in self._offsets]

    def _key(self, name: str) -> str:
        return f"{self.control.model}.{name}"

    def _let_go(self) -> None:
        for name in self._names:
            self._originals.pop(self._key(name), None)
