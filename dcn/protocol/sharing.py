"""How a total is shared: ranges in tiers, and the one level that fills them.

A level of 0 puts every device at its minimum. From 0 to 1 the first tier fills, from 1 to 2 the
second and from 2 to 3 the third. Proportional sharing has only the first tier, so there the level
is the paper's r/s.

With endurance, the last two tiers are each cut into steps of time to go, which fill in turn. The
longest-lasting steps lie on either side of level 2, where batteries idle, so they are used first.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Literal

from dcn.protocol.settings import Sharing

Kind = Literal["pv", "battery", "flexible", "meter"]
Tiers = tuple[float, float, float]

TOP_LEVEL = 3.0

STEPS = 32
"""In each of the last two tiers. These three constants are part of the wire protocol."""
_STEP_GROWTH = 0.17
_STEP_SCALE_S = 300.0
"""Steps are about a minute apart near empty, and each is 19% wider than the last, up to 16 hours.
Wider ones lose over 2% of a command near the fleet's rating. Narrower ones would be crossed between
two waves, and make setpoints jump."""
DRIFT_S = 12.0
"""The least time from one wave to another that only follows batteries across their steps."""
KW_DIGITS = 3
"""What the fleet adds up besides its range is kept to the watt, which keeps messages short."""


@dataclass(frozen=True, slots=True)
class Range:
    """What a device, a node or a whole fleet can give."""

    min_kw: float = 0.0
    tiers_kw: Tiers = (0.0, 0.0, 0.0)
    steps_kw: tuple[float, ...] = ()
    """With endurance, the steps of the second tier and then of the third, in the order of their
    levels. Whatever of a tier is in none of its steps fills evenly."""

    @property
    def span_kw(self) -> float:
        return sum(self.tiers_kw)

    @property
    def max_kw(self) -> float:
        return self.min_kw + self.span_kw

    def power_at(self, level: float) -> float:
        power = self.min_kw
        for tier, width in enumerate(self.tiers_kw):
            if level >= tier + 1:
                power += width
            elif level > tier:
                power += self._fill_kw(tier, level - tier)
        return power

    def level_for(self, power_kw: float) -> float:
        """The level that gives this power, or the nearest that the range allows."""
        rest = power_kw - self.min_kw
        if rest <= 0:
            return 0.0
        for tier, width in enumerate(self.tiers_kw):
            if rest <= width:
                return tier + self._fill_for(tier, rest)
            rest -= max(width, 0.0)
        return TOP_LEVEL

    def _fill_kw(self, tier: int, fill: float) -> float:
        if not (tier and self.steps_kw):
            return self.tiers_kw[tier] * fill
        steps, (whole, part) = self._steps_of(tier), divmod(fill * STEPS, 1)
        return sum(steps[: int(whole)]) + part * steps[int(whole)]

    def _fill_for(self, tier: int, rest_kw: float) -> float:
        if not (tier and self.steps_kw):
            return rest_kw / self.tiers_kw[tier]
        for step, width in enumerate(self._steps_of(tier)):
            if rest_kw <= width:
                return (step + rest_kw / width) / STEPS
            rest_kw -= width
        return 1.0

    def _steps_of(self, tier: int) -> list[float]:
        steps = self.steps_kw[(tier - 1) * STEPS : tier * STEPS]
        even_kw = (self.tiers_kw[tier] - sum(steps)) / STEPS
        return [kw + even_kw for kw in steps] + [even_kw] * (STEPS - len(steps))


def device_range(kind: Kind, min_kw: float, max_kw: float, sharing: Sharing) -> Range:
    if sharing == "proportional" or kind == "pv":
        return Range(min_kw, (max_kw - min_kw, 0.0, 0.0))
    idle_kw = min(max(0.0, min_kw), max_kw)
    return Range(min_kw, (0.0, idle_kw - min_kw, max_kw - idle_kw))


def step_of(time_to_go_s: float) -> float:
    """Where a time to go lies among the steps: 0 when empty, and at most `STEPS - 1`."""
    return min(math.log1p(time_to_go_s / _STEP_SCALE_S) / _STEP_GROWTH, STEPS - 1)


def cut(whole: Range, charge_s: float, discharge_s: float) -> Range:
    """Spread each of the last two tiers over the two steps nearest its time to go."""
    _, charge_kw, discharge_kw = whole.tiers_kw
    steps = _spread(charge_kw, charge_s) + _spread(discharge_kw, discharge_s)[::-1]
    return Range(whole.min_kw, whole.tiers_kw, tuple(steps))


def whole_watts(power_kw: float) -> int:
    """Rounded down, but not for the error of a binary fraction."""
    return math.floor(power_kw * 1000 + 1e-6)


def _spread(width_kw: float, time_to_go_s: float) -> list[float]:
    place, watts = step_of(time_to_go_s), whole_watts(width_kw)
    shorter = min(int(place), STEPS - 2)
    longer_w = round(watts * (place - shorter))
    steps = [0.0] * STEPS
    steps[shorter], steps[shorter + 1] = (watts - longer_w) / 1000, longer_w / 1000
    return steps


def add_ranges(ranges: Iterable[Range]) -> Range:
    low = first = second = third = 0.0
    cuts = []
    for each in ranges:
        low += each.min_kw
        first += each.tiers_kw[0]
        second += each.tiers_kw[1]
        third += each.tiers_kw[2]
        if each.steps_kw:
            cuts.append(each.steps_kw)
    if len(cuts) < 2:
        return Range(low, (first, second, third), *cuts)
    steps = map(sum, zip_longest(*cuts, fillvalue=0.0))
    return Range(low, (first, second, third), tuple(kw and round(kw, KW_DIGITS) for kw in steps))
