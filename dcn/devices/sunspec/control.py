"""The four ways SunSpec sets power, and the fewest requests that do it."""

import math
from dataclasses import dataclass

from dcn.devices.sunspec.model import Model
from dcn.devices.sunspec.scan import Scan
from dcn.devices.words import Write
from dcn.protocol.sharing import Kind

_BOTH_RATES = 3
"""StorCtl_Mod with the charge and the discharge limit in force."""


@dataclass(frozen=True, slots=True)
class Control:
    """The names of the points that play each part."""

    model: int
    value: str
    enable: str
    timer: str
    revert_value: str = ""
    revert_enable: str = ""
    is_limit: bool = False
    """A ceiling on generation, rather than a power of either sign."""


LIMIT_704 = Control(
    704,
    "WMaxLimPct",
    "WMaxLimPctEna",
    "WMaxLimPctRvrtTms",
    "WMaxLimPctRvrt",
    "WMaxLimPctEnaRvrt",
    is_limit=True,
)
LIMIT_123 = Control(123, "WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms", is_limit=True)
WATTS_704 = Control(704, "WSet", "WSetEna", "WSetRvrtTms", "WSetRvrt", "WSetEnaRvrt")
PERCENT_704 = Control(704, "WSetPct", "WSetEna", "WSetRvrtTms", "WSetPctRvrt", "WSetEnaRvrt")
WINDOW_124 = Control(124, "OutWRte", "StorCtl_Mod", "InOutWRte_RvrtTms")

_PREFERENCE: dict[Kind, tuple[Control, ...]] = {
    "pv": (LIMIT_704, LIMIT_123),
    "battery": (WATTS_704, PERCENT_704, WINDOW_124),
    "flexible": (WATTS_704, PERCENT_704, WINDOW_124, LIMIT_704, LIMIT_123),
}


def choose(scan: Scan, kind: Kind, write_function: int = 16) -> "Controller | None":
    for control in _PREFERENCE[kind]:
        model = scan.models.get(control.model)
        if model is None or (control is WATTS_704 and write_function == 6):
            continue  # Half of a 32-bit setpoint could be any power at all.
        needed = [control.value, control.enable]
        needed += ["InWRte", "WChaMax"] if control is WINDOW_124 else []
        if all(model.value(name) is not None for name in needed):
            return Controller(control, model, write_function)
    return None


@dataclass(slots=True)
class _Taken:
    """A request that covered every point of its control, and what it was worked out from."""

    write: Write
    terms: tuple[float | None, float]
    factor_offsets: list[int]
    factors: list[int]


class Controller:
    """One control of one device. Values are in the control's own unit, watts or percent."""

    def __init__(self, control: Control, model: Model, write_function: int) -> None:
        self.control, self.model = control, model
        self._function = write_function
        self._taken = False
        self.has_timer = self._has(control.timer)
        self.can_revert_to_value = (
            self.has_timer and self._has(control.revert_value) and self._has(control.revert_enable)
        )
        # A limit that is found switched on, with no timer to end it, is the owner's stored setting.
        self._keep_enabled = control.is_limit and not self.has_timer and self.enabled
        self._last: _Taken | None = None

    @property
    def enabled(self) -> bool:
        return bool(self.model.raw(self.control.enable))

    def take(
        self, value: float, revert_to: float | None, lease_s: float, toggle: bool
    ) -> list[Write]:
        """Set a value for the length of a lease. Raises ValueError if it does not fit."""
        if not toggle and (write := self._as_last_time(value, revert_to, lease_s)):
            return [write]
        writes = self._work_out(value, revert_to, lease_s, toggle)
        self._last = self._remember(writes, revert_to, lease_s)
        return writes

    def _as_last_time(self, value: float, revert_to: float | None, lease_s: float) -> Write | None:
        """While the device holds just what it was last sent, only the value's registers differ."""
        last, model, name = self._last, self.model, self.control.value
        if last is None or last.terms != (revert_to, lease_s):
            return None
        start = last.write.address - model.address
        registers = model.words[start : start + len(last.write.words)]
        factors = [model.words[offset] for offset in last.factor_offsets]
        if registers != last.write.words or factors != last.factors:
            return None
        offset, size, _, _ = model.points[name]
        registers[offset - start : offset - start + size] = model.encode(name, value)
        last.write = Write(last.write.address, registers, 16, f"{name}={value:g}")
        return last.write

    def _remember(
        self, writes: list[Write], revert_to: float | None, lease_s: float
    ) -> _Taken | None:
        control, model = self.control, self.model
        if len(writes) != 1 or self._function != 16 or not self.has_timer or control is WINDOW_124:
            return None
        names = [control.value, control.enable, control.timer]
        names += [
            control.revert_value,
            control.revert_enable,
            "" if control.is_limit else "WSetMod",
        ]
        points = [model.points[name] for name in names if name]
        start = writes[0].address - model.address
        if not all(start <= point.offset < start + len(writes[0].words) for point in points):
            return None
        offsets = sorted({model.points[point.factor].offset for point in points if point.factor})
        return _Taken(writes[0], (revert_to, lease_s), offsets, [model.words[at] for at in offsets])

    def _work_out(
        self, value: float, revert_to: float | None, lease_s: float, toggle: bool
    ) -> list[Write]:
        control, model = self.control, self.model
        self._taken = True
        # In the order to write them if they need several requests: what makes it safe, what to
        # do, and only then the switch.
        points: dict[str, float] = {}
        if self.has_timer:
            points[control.timer] = math.ceil(lease_s)
        if self._has(control.revert_enable):
            reverts = revert_to is not None and self.can_revert_to_value
            if revert_to is not None and reverts:
                self._if_changed(points, control.revert_value, revert_to)
            self._if_changed(points, control.revert_enable, reverts)
        if control is WINDOW_124:
            # The window is widened before it is narrowed, so that it is never inside out.
            rising = value > (model.value("OutWRte") or 0.0)
            for name in ("OutWRte", "InWRte") if rising else ("InWRte", "OutWRte"):
                points[name] = value if name == "OutWRte" else -value
            if value < 0:
                self._if_changed(points, "ChaGriSet", 1)
        else:
            points[control.value] = value
            if not control.is_limit:
                self._if_changed(points, "WSetMod", control is WATTS_704)
        on = _BOTH_RATES if control is WINDOW_124 else 1
        if toggle and self.enabled and self._differs(control.value, value):
            points.pop(control.enable, None)
            switch = [self._requests({control.enable: state}) for state in (0, on)]
            return self._requests(points) + switch[0] + switch[1]
        if self.has_timer and control is not WINDOW_124:
            points[control.enable] = on  # The timer may have cleared it since the last reading.
        else:
            self._if_changed(points, control.enable, on)
        return self._requests(points)

    def release(self) -> list[Write]:
        control = self.control
        # A write whose reply was lost may have switched it on since the last reading.
        taken, self._taken = self._taken, False
        if not (taken or self.enabled):
            return []
        if self._keep_enabled:
            full = min(100.0, self.model.largest(control.value))
            needed = taken or self._differs(control.value, full)
            return self._requests({control.value: full} if needed else {})
        points: dict[str, float] = {}
        # A timer that is still running must not switch the fallback on later.
        self._if_changed(points, control.revert_enable, 0)
        points[control.enable] = 0
        return self._requests(points)

    def acknowledge(self, write: Write) -> None:
        offset = write.address - self.model.address
        if 0 <= offset <= len(self.model.words) - len(write.words):
            self.model.words[offset : offset + len(write.words)] = write.words

    def _has(self, name: str) -> bool:
        return bool(name) and self.model.value(name) is not None

    def _differs(self, name: str, value: float) -> bool:
        offset, size, _, _ = self.model.points[name]
        return self.model.encode(name, value) != self.model.words[offset : offset + size]

    def _if_changed(self, points: dict[str, float], name: str, value: float) -> None:
        """Settings may live in flash, so they are written only to change them."""
        if self._has(name) and self._differs(name, value):
            points[name] = value

    def _requests(self, points: dict[str, float]) -> list[Write]:
        model = self.model
        encoded = {name: model.encode(name, value) for name, value in points.items()}
        if self._function == 6:
            return [
                Write(model.address + model.points[name].offset + at, [word], 6, name)
                for name, registers in encoded.items()
                for at, word in enumerate(registers)
            ]
        runs: list[list[str]] = []
        for name in sorted(points, key=lambda name: model.points[name].offset):
            if runs and self._can_bridge(runs[-1][-1], name):
                runs[-1].append(name)
            else:
                runs.append([name])
        if len(runs) > 1:
            order = list(points)
            runs.sort(key=lambda run: max(map(order.index, run)))
        writes = []
        for run in runs:
            start, last = model.points[run[0]].offset, model.points[run[-1]]
            registers = model.words[start : last.offset + last.size]
            for name in run:
                at = model.points[name].offset - start
                registers[at : at + len(encoded[name])] = encoded[name]
            what = ", ".join(f"{name}={points[name]:g}" for name in run)
            writes.append(Write(model.address + start, registers, 16, what))
        return writes

    def _can_bridge(self, before: str, after: str) -> bool:
        """Whether the points between these may be written back as they are, to save a request."""
        if before == "StorCtl_Mod":
            return False  # Measurements and stored settings follow it.
        model = self.model
        low, high = model.points[before].offset, model.points[after].offset
        return all(
            model.raw(name) is not None
            for name, point in model.points.items()
            if low < point.offset < high
        )
