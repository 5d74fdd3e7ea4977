"""Taking a mapped device's power, keeping it, and handing it back."""

import math
import time

from dcn.devices.maps.mirror import Mirror, Step
from dcn.devices.maps.owner import Owner
from dcn.devices.maps.reader import Reader
from dcn.devices.maps.register_map import kvar_per_count, kw_per_count
from dcn.devices.maps.steps import DIRECTION, ENABLE, RELEASE, SETPOINT, constants, put_back, turn
from dcn.devices.maps.tables import ActiveTarget, ReactiveTarget, RegisterMap, count_of
from dcn.devices.record import Record
from dcn.devices.settings import DeviceSettings
from dcn.devices.words import Write
from dcn.protocol.effects import Setpoint
from dcn.protocol.site.model import Reading

_KEEP_ALIVE, _REACTIVE, _OWNERS_LIMIT = "keep_alive", "reactive power", "owner's limit"
_OVERSHOOT = 0.05
"""Of the rating. Output further than this above a limit shows that the limit is not in force."""
_TIMER_MARGIN = 0.75
"""After this share of a timer, it may have run out and switched remote control off."""
_MOST_BEATS = 0x7FFF


class Control:
    def __init__(
        self,
        device: DeviceSettings,
        layout: RegisterMap,
        target: ActiveTarget,
        reader: Reader,
        lease_s: float,
        record: Record,
    ) -> None:
        self._device, self._layout, self._target = device, layout, target
        self._lease_s, self._record = lease_s, record
        self._is_pv = device.kind == "pv"
        self._mirror = Mirror(layout, reader, device.write_function)
        self._owner = Owner(layout, record, self._is_pv)
        self._most_kw = device.rated_kw
        """The top of the setpoint's range, which for a limit on AC power is the hybrid's rating."""
        self._enabled_until = -math.inf
        self._refused = False
        """Since a plan last landed, it has refused a setpoint: perhaps for want of enabling."""
        self._refused_zero = False
        """It has refused the setpoint that a release starts with, as it may once control lapses."""
        self._refused_limit = False
        """It will not take back a limit that it showed, as when that stood for "none"."""
        self._planned = Setpoint(device.id, None)
        self._has_released = False
        self._beat = 0
        self.lapsed = False

    @property
    def leftover(self) -> bool:
        """With no record to say, a battery that may be under remote control is handed back."""
        unknown = not (self._record.durable or self._has_released or self._is_pv)
        return unknown and self._owner.may_be_enabled(self._mirror)

    @property
    def notice(self) -> str:
        limits = [self._standing_limit()]
        limits += map(self._owner.value, self._target.addresses) if self._target.restore else []
        if not self._mirror.has_scales or all(each is None for each in limits):
            return ""
        low_kw, high_kw = self._range_kw()
        if (low_kw, high_kw) == (self._device.min_kw, self._most_kw):
            return ""
        return (
            "has a standing limit that this node did not set, "
            f"and is kept from {low_kw:g} to {high_kw:g} kW"
        )

    def doubt(self) -> None:
        self._enabled_until = -math.inf
        self._mirror.distrust_flash()

    def forget(self) -> None:
        self._enabled_until = -math.inf
        self._mirror.forget()

    async def look(self, reading: Reading) -> Reading:
        """Read the control registers back, and add what they say to the measurements."""
        mirror, target = self._mirror, self._target
        if target.bounds_ac and reading.shared_kw:
            self._most_kw = reading.shared_kw
        if reading.asleep:
            self.forget()
        fresh = await mirror.look(heartbeats=self._is_pv and not self._record.held)
        if not mirror.has_scales:
            return reading
        if fresh:
            self._take_stock(reading)
        low_kw, high_kw = self._range_kw()
        standing = self._standing_limit() is not None
        least_kvar, most_kvar = self._range_kvar()
        return reading._replace(
            min_kw=_narrow(reading.min_kw, low_kw, self._device.min_kw, -1),
            max_kw=_narrow(reading.max_kw, high_kw, self._device.rated_kw, 1),
            shared_kw=high_kw if target.bounds_ac and standing else reading.shared_kw,
            step_kw=0.0 if target.type == "float32" else self._kw * mirror.factor(target),
            has_timer=self._layout.has_timer,
            limited=self._record.held or not (self._record.durable or self._has_released),
            controllable=True,
            min_kvar=least_kvar,
            max_kvar=most_kvar,
        )

    def plan(self, setpoint: Setpoint, partner_kw: float) -> list[Write]:
        self._mirror.begin()
        self._planned, self.lapsed = setpoint, False
        if setpoint.power_kw is None:
            self._enabled_until = -math.inf
            steps = self._hand_back_reactive() + self._hand_back()
            self._owner.recall(self._mirror)
        else:
            steps = self._take(setpoint.power_kw + partner_kw, setpoint.reactive_kvar)
        writes = self._mirror.requests(steps)
        if steps and not writes:
            self._finish()
        return writes

    def acknowledge(self, write: Write) -> None:
        if self._mirror.acknowledge(write):
            self._finish()

    def work_around(self, write: Write) -> bool:
        """Some devices take no setpoint while remote control is off."""
        if write.what == _OWNERS_LIMIT and not self._refused_limit:
            self._refused_limit = True
            return True
        if write.what not in (SETPOINT, DIRECTION, _KEEP_ALIVE):
            return False
        if self._planned.power_kw is None:
            self._refused_zero = bool(self._layout.release) and self._standing_limit() is None
            return self._refused_zero
        if self._refused or not self._layout.enable:
            return False
        self._refused = True
        self.doubt()
        return True

    @property
    def _kw(self) -> float:
        """For each unit of the setpoint's value."""
        return kw_per_count(self._target, self._most_kw or -self._device.min_kw)

    def _take_stock(self, reading: Reading) -> None:
        mirror, owner = self._mirror, self._owner
        full = abs(mirror.rounded(self._target, self._most_kw / self._kw))
        if not self._record.held:
            mirror.sent.clear()
        elif lost := mirror.compare():
            owner.adopt(mirror, lost, full)
            self.lapsed = True
        # Under a limit on AC power, PV may rightly give more: the battery takes it.
        beyond_kw = 0.0 if self._target.bounds_ac else reading.output_kw
        owner.look(mirror, full, (beyond_kw - _OVERSHOOT * self._most_kw) / self._kw)

    def _standing_limit(self) -> float | None:
        """As the value of a PV inverter's setpoint."""
        if not self._is_pv:
            return None
        if (percent := self._device.standing_limit_pct) is None:
            return self._owner.value(self._target.address)
        value = percent / 100 * self._most_kw / self._kw * self._target.sign
        return value if percent < 100 else None

    def _range_kw(self) -> tuple[float, float]:
        """What the rating, the register and the owner all allow."""
        target = self._target
        low, high = sorted(end * target.sign for end in self._mirror.span(target))
        if self._layout.direction is not None:
            low = -high
        if (limit := self._standing_limit()) is not None:
            high = min(high, abs(limit))
        if target.restore:
            charge, discharge = map(self._owner.value, (target.addresses[-1], target.address))
            low = low if charge is None else max(low, -charge)
            high = high if discharge is None else min(high, discharge)
        return max(low * self._kw, self._device.min_kw), min(high * self._kw, self._most_kw)

    def _range_kvar(self) -> tuple[float, float]:
        table, rated_kva = self._layout.reactive_setpoint, self._device.rated_kva
        if table is None or rated_kva is None:
            return 0.0, 0.0
        kvar = kvar_per_count(table, rated_kva) * table.sign
        low, high = sorted(end * kvar for end in self._mirror.span(table))
        return max(low, -rated_kva), min(high, rated_kva)

    def _take(self, power_kw: float, reactive_kvar: float | None) -> list[Step]:
        layout, mirror, target = self._layout, self._mirror, self._target
        table = layout.reactive_setpoint if self._device.rated_kva else None
        takes_reactive = table is not None and reactive_kvar is not None
        starts_reactive = not self._owner.lent_reactive
        self._owner.lend(takes_reactive)
        low_kw, high_kw = self._range_kw()
        if not self._record.held and self._standing_limit() == 0 and not takes_reactive:
            return []  # It is at nothing already, and its output may yet show that it is not.
        move = self._move(min(max(power_kw, low_kw), high_kw))
        changes = any(
            mirror.sent.get(step.address) != mirror.rounded(target, step.value)
            for step in move
            if step.what == SETPOINT
        )
        toggle = self._device.toggle_enable and changes
        enabling = toggle or time.monotonic() >= self._enabled_until
        if enabling:
            self._enabled_until = -math.inf
        due = [each for each in layout.enable if enabling or each.repeat]
        first = [each for each in due if each.first or self._refused]
        self._beat = self._beat % _MOST_BEATS + 1
        steps = constants(first, ENABLE)
        for each in layout.keep_alive:
            steps.append(Step(each, each.address, self._count(each.value), _KEEP_ALIVE))
        steps += move
        if toggle:
            steps += constants(layout.release, RELEASE)
        steps += constants([each for each in due if toggle or each not in first], ENABLE)
        if table is None or reactive_kvar is None:
            return self._hand_back_reactive() + steps
        return steps + self._take_reactive(table, reactive_kvar, enabling or starts_reactive)

    def _move(self, power_kw: float) -> list[Step]:
        target, direction = self._target, self._layout.direction
        value = self._mirror.rounded(target, power_kw * target.sign / self._kw)
        if direction is None:
            return [self._set(value)]
        return turn(target, direction, value, self._mirror.sent)

    def _set(self, value: float) -> Step:
        target = self._target
        prefix = tuple(round(self._count(each)) for each in target.prefix)
        return Step(target, target.address, value, SETPOINT, prefix)

    def _count(self, value: float | str) -> float:
        return count_of(value, self._lease_s, self._beat)

    def _hand_back(self) -> list[Step]:
        layout, target, owners = self._layout, self._target, self._owner.value
        if (limit := self._standing_limit()) is not None:
            # The limit was in force, so it stays switched on, and under no timer of the node's.
            steps = [self._set(limit)]
            for each in layout.keep_alive:
                if (found := owners(each.address)) is not None:
                    steps.append(Step(each, each.address, found, RELEASE))
            return steps + put_back([each for each in layout.release if each.restore], owners)
        own_kw = self._range_kw()[1] if self._is_pv else max(self._device.min_kw, 0.0)
        steps = [] if self._refused_zero else self._move(min(own_kw, self._most_kw))
        steps += put_back(layout.release, owners)
        if target.restore:
            # A limit that was never read is put back at the rating, and not left at a setpoint.
            ratings = {target.addresses[-1]: -self._device.min_kw, target.address: self._most_kw}
            for at, rating_kw in ratings.items():
                rated, limit = rating_kw / self._kw, owners(at)
                if limit is None or (self._refused_limit and limit > rated):
                    limit = rated
                steps.append(Step(target, at, limit, _OWNERS_LIMIT))
        return steps

    def _take_reactive(self, table: ReactiveTarget, kvar: float, enabling: bool) -> list[Step]:
        low_kvar, high_kvar = self._range_kvar()
        per_count = kvar_per_count(table, self._device.rated_kva or 1.0)
        value = min(max(kvar, low_kvar), high_kvar) * table.sign / per_count
        last = {each.address: each.value for each in table.enable}
        enabling |= any(self._mirror.sent.get(at) != on for at, on in last.items())
        due = [each for each in table.enable if enabling or each.repeat]
        return [
            *constants([each for each in due if each.first], _REACTIVE),
            Step(table, table.address, value, _REACTIVE),
            *constants([each for each in due if not each.first], _REACTIVE),
        ]

    def _hand_back_reactive(self) -> list[Step]:
        table, owners = self._layout.reactive_setpoint, self._owner.value
        if table is None or not self._owner.lent_reactive:
            return []
        # The mode first: the owner's value may mean something else under the node's.
        return [
            *put_back(table.release, owners),
            Step(table, table.address, owners(table.address) or 0.0, _REACTIVE),
        ]

    def _finish(self) -> None:
        self._refused = self._refused_zero = False
        if self._planned.power_kw is None:
            self._has_released = True
            return
        if self._planned.reactive_kvar is None:
            self._owner.return_reactive(self._mirror)
        layout = self._layout
        timer_s = layout.watchdog_s or (self._lease_s if layout.keep_alive else math.inf)
        self._enabled_until = time.monotonic() + _TIMER_MARGIN * timer_s


def _narrow(measured: float | None, allowed: float, rated: float, sign: int) -> float | None:
    """The nearer of two bounds on one side. None if the rating is the only one."""
    if sign * allowed >= sign * rated:
        return measured
    return allowed if measured is None else sign * min(sign * measured, sign * allowed)
