"""Limits on a sum of devices: in what they offer, and again in what is written to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dcn.protocol.sharing import TOP_LEVEL, Range, add_ranges
from dcn.protocol.site.device import Device
from dcn.protocol.site.model import TINY_KW
from dcn.protocol.site.sunshine import HEADROOM, MOST_SLOP


@dataclass(slots=True)
class Plan:
    """A setpoint about to be written, and how far its ramp lets it be moved."""

    device: Device
    power_kw: float
    low_kw: float
    high_kw: float
    step_kw: float = 0.0
    """Not 0 if only multiples of this can be written."""

    @property
    def least_kw(self) -> float:
        return self.device.expected_kw(self.power_kw)

    @property
    def most_kw(self) -> float:
        """For PV this is its ceiling, since the sun may come out."""
        return self.device.gain.gives_kw(self.power_kw)

    def move(self, by_kw: float, end_kw: float) -> float:
        """Change the power, with the setpoint going no further than `end_kw`. Say by how much."""
        device, before_kw, sign = self.device, self.most_kw, math.copysign(1, by_kw)
        needed_kw = abs(device.gain.setpoint_for(before_kw + by_kw) - self.power_kw)
        room_kw = max(sign * (end_kw - self.power_kw), 0.0)
        if step_kw := self.step_kw:
            needed_kw = math.ceil(needed_kw / step_kw - 1e-9) * step_kw
            room_kw = math.floor(room_kw / step_kw + 1e-9) * step_kw
        power_kw = self.power_kw + sign * min(needed_kw, room_kw)
        self.power_kw = min(max(power_kw, device.low_kw), device.high_kw)
        return abs(self.most_kw - before_kw)


@dataclass(frozen=True, slots=True)
class Limits:
    """Those of a site, or of the one inverter of a hybrid."""

    devices: Sequence[Device]
    least_kw: float
    most_kw: float

    def narrow(self, ranges: dict[str, Range]) -> dict[str, Range]:
        """Cut off the levels at which the sum would pass a limit. The tiers keep their order."""
        own = {device.spec.id: ranges[device.spec.id] for device in self.devices}
        total, most_kw = add_ranges(own.values()), self.most_kw - self._room_to_look_kw()
        top = total.level_for(most_kw) if total.max_kw > most_kw else TOP_LEVEL
        bottom = min(total.level_for(self.least_kw), top) if total.min_kw < self.least_kw else 0.0
        if (bottom, top) == (0.0, TOP_LEVEL):
            return ranges
        first, second, third = (max(0.0, min(top, n + 1) - max(bottom, n)) for n in range(3))
        return ranges | {
            name: Range(
                each.power_at(bottom),
                (each.tiers_kw[0] * first, each.tiers_kw[1] * second, each.tiers_kw[2] * third),
            )
            for name, each in own.items()
        }

    def hold(self, plans: Sequence[Plan], *, on_the_way: bool) -> None:
        """Move setpoints to within the limits: where they end, and if asked, on the way there."""
        planned = {plan.device: plan for plan in plans}
        least_kw, most_kw = self.least_kw, self.most_kw
        obeying: list[Plan] = []
        others: list[Plan] = []
        for device in self.devices:
            if device in planned:
                (obeying if device.state == "ok" else others).append(planned[device])
            else:
                # One that is released or silent may stop at any moment, so it makes no room.
                idle_kw = device.output_kw if device.state == "uncontrolled" else 0.0
                least_kw -= min(device.output_kw, idle_kw)
                most_kw -= max(device.output_kw, idle_kw)
        fixed_kw = sum(plan.device.output_kw for plan in others)
        _enforce(obeying, least_kw - fixed_kw, most_kw - fixed_kw)
        if on_the_way and len(obeying) > 1:
            _take_turns(obeying, least_kw - fixed_kw, most_kw - fixed_kw)
        # The others may wake or recover at any moment, so they get only the room that is left.
        least_kw -= sum(plan.least_kw for plan in obeying)
        most_kw -= sum(plan.most_kw for plan in obeying)
        _enforce(others, least_kw, most_kw)

    def _room_to_look_kw(self) -> float:
        """Export kept free, so that a battery at the limit cannot hide a brightening sky."""
        if all(device.spec.kind == "pv" for device in self.devices):
            return 0.0
        room_kw = sum((HEADROOM + MOST_SLOP) * d.high_kw for d in self.devices if d.sunshine)
        return min(room_kw, max(self.most_kw, 0.0))


def _enforce(plans: Sequence[Plan], least_kw: float, most_kw: float) -> None:
    """Bring the sum within the limits, as far as the devices allow. Ramps yield last."""
    ordered = _pv_last(plans)
    for ramps in (True, False):
        lacking_kw = least_kw - sum(plan.least_kw for plan in plans)
        for plan in reversed(ordered):
            if lacking_kw > TINY_KW:
                end_kw = plan.high_kw if ramps else plan.device.high_kw
                lacking_kw -= plan.move(lacking_kw, min(end_kw, _sun_setpoint_kw(plan)))
    for ramps in (True, False):
        excess_kw = sum(plan.most_kw for plan in plans) - most_kw
        for plan in ordered:
            # First what PV is allowed beyond the sun, which costs nothing.
            if excess_kw > TINY_KW:
                excess_kw -= plan.move(-excess_kw, _sun_setpoint_kw(plan))
        for plan in ordered:
            if excess_kw > TINY_KW:
                excess_kw -= plan.move(-excess_kw, plan.low_kw if ramps else plan.device.low_kw)


def _take_turns(plans: list[Plan], least_kw: float, most_kw: float) -> None:
    """Let a device move towards a limit only as far as the others have been seen to make room."""
    flights = [(plan, *plan.device.in_flight_kw()) for plan in _pv_last(plans)]
    lacking_kw = least_kw - sum(min(plan.least_kw, low_kw) for plan, low_kw, _ in flights)
    for plan, low_kw, _ in reversed(flights):
        if lacking_kw > TINY_KW:
            lacking_kw -= plan.move(lacking_kw, plan.device.gain.setpoint_for(low_kw))
    excess_kw = sum(max(plan.most_kw, high_kw) for plan, _, high_kw in flights) - most_kw
    for plan, _, high_kw in flights:
        if excess_kw > TINY_KW:
            excess_kw -= plan.move(-excess_kw, plan.device.gain.setpoint_for(high_kw))
    _enforce(plans, least_kw, most_kw)
    # If that is not enough, quick devices give way for as long as slow ones are in the way.
    quick = [plan for plan in plans if not plan.device.is_slow]
    if len(quick) < len(plans):
        for plan, low_kw, high_kw in flights:
            if plan.device.is_slow:
                least_kw -= min(plan.least_kw, low_kw)
                most_kw -= max(plan.most_kw, high_kw)
        _enforce(quick, least_kw, most_kw)


def _pv_last(plans: Sequence[Plan]) -> list[Plan]:
    """PV is curtailed last and raised first."""
    return sorted(plans, key=lambda plan: plan.device.spec.kind == "pv")


def _sun_setpoint_kw(plan: Plan) -> float:
    return plan.device.gain.setpoint_for(plan.device.sun_kw)
