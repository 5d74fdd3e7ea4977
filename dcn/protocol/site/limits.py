"""A site's import and export limits: in what it offers, and again in what it writes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dcn.protocol.sharing import TOP_LEVEL, Range, add_ranges
from dcn.protocol.site.device import TINY_KW, Device


def trim(ranges: dict[str, Range], least_kw: float, most_kw: float) -> dict[str, Range]:
    """Cut off the levels at which the sum would pass a limit. The tiers keep their order."""
    total = add_ranges(ranges.values())
    bottom = total.level_for(least_kw) if total.min_kw < least_kw else 0.0
    top = total.level_for(most_kw) if total.max_kw > most_kw else TOP_LEVEL
    if (bottom, top) == (0.0, TOP_LEVEL):
        return ranges
    first, second, third = (max(0.0, min(top, n + 1) - max(bottom, n)) for n in range(3))
    return {
        name: Range(
            each.power_at(bottom),
            (each.tiers_kw[0] * first, each.tiers_kw[1] * second, each.tiers_kw[2] * third),
        )
        for name, each in ranges.items()
    }


@dataclass(slots=True)
class Plan:
    """A setpoint about to be written, and how far its ramp lets it be moved."""

    device: Device
    power_kw: float
    low_kw: float
    high_kw: float
    step_kw: float = 0.0
    """Not 0 if only multiples of this can be written."""


def enforce(plans: Sequence[Plan], least_kw: float, most_kw: float) -> None:
    """Move setpoints until their sum is within the limits, as far as the devices allow.

    Export is judged by PV's ceilings, since the sun may come out; import by what it gives now.
    Ramps yield only when nothing else is left.
    """
    # PV is curtailed last and raised first.
    ordered = sorted(plans, key=lambda plan: plan.device.spec.kind == "pv")
    for ramps in (True, False):
        lacking_kw = least_kw - sum(p.device.expected_kw(p.power_kw) for p in plans)
        for plan in reversed(ordered):
            if lacking_kw > TINY_KW:
                ceiling_kw = plan.device.expected_kw(plan.high_kw if ramps else plan.device.high_kw)
                lacking_kw -= _move(plan, lacking_kw, max(ceiling_kw - plan.power_kw, 0.0), 1)
    for ramps in (True, False):
        excess_kw = sum(plan.power_kw for plan in plans) - most_kw
        for plan in ordered:
            # First what PV is allowed beyond the sun, which costs nothing.
            if excess_kw > TINY_KW and plan.device.spec.kind == "pv":
                unused_kw = plan.power_kw - max(plan.device.able[1], plan.device.low_kw)
                excess_kw -= _move(plan, excess_kw, max(unused_kw, 0.0), -1)
        for plan in ordered:
            if excess_kw > TINY_KW:
                floor_kw = plan.low_kw if ramps else plan.device.low_kw
                excess_kw -= _move(plan, excess_kw, max(plan.power_kw - floor_kw, 0.0), -1)


def _move(plan: Plan, needed_kw: float, room_kw: float, sign: int) -> float:
    if step_kw := plan.step_kw:
        needed_kw = math.ceil(needed_kw / step_kw - 1e-9) * step_kw
        room_kw = math.floor(room_kw / step_kw + 1e-9) * step_kw
    moved_kw = min(needed_kw, room_kw)
    device = plan.device
    plan.power_kw = min(max(plan.power_kw + sign * moved_kw, device.low_kw), device.high_kw)
    return moved_kw
