"""How a total is shared: ranges in tiers, and the one level that fills them.

A level of 0 puts every device at its minimum. From 0 to 1 the first tier fills, from 1 to 2 the
second and from 2 to 3 the third. Proportional sharing has only the first tier, so there the level
is the paper's r/s.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from dcn.protocol.settings import Sharing

Kind = Literal["pv", "battery", "flexible", "meter"]
Tiers = tuple[float, float, float]

TOP_LEVEL = 3.0


@dataclass(frozen=True, slots=True)
class Range:
    """What a device, a node or a whole fleet can give."""

    min_kw: float = 0.0
    tiers_kw: Tiers = (0.0, 0.0, 0.0)
    steps_kw: tuple[float, ...] = ()
    """With endurance, how the last two tiers are cut into steps. Empty where they fill evenly."""

    @property
    def span_kw(self) -> float:
        return sum(self.tiers_kw)

    @property
    def max_kw(self) -> float:
        return self.min_kw + self.span_kw

    def power_at(self, level: float) -> float:
        power = self.min_kw
        for tier, width in enumerate(self.tiers_kw):
            if level > tier:
                power += width * min(1.0, level - tier)
        return power

    def level_for(self, power_kw: float) -> float:
        """The level that gives this power, or the nearest that the range allows."""
        rest = power_kw - self.min_kw
        if rest <= 0:
            return 0.0
        for tier, width in enumerate(self.tiers_kw):
            if rest <= width:
                return tier + rest / width
            rest -= max(width, 0.0)
        return TOP_LEVEL


def device_range(kind: Kind, min_kw: float, max_kw: float, sharing: Sharing) -> Range:
    if sharing == "proportional" or kind == "pv":
        return Range(min_kw, (max_kw - min_kw, 0.0, 0.0))
    idle_kw = min(max(0.0, min_kw), max_kw)
    return Range(min_kw, (0.0, idle_kw - min_kw, max_kw - idle_kw))


def add_ranges(ranges: Iterable[Range]) -> Range:
    low = first = second = third = 0.0
    for each in ranges:
        low += each.min_kw
        first += each.tiers_kw[0]
        second += each.tiers_kw[1]
        third += each.tiers_kw[2]
    return Range(low, (first, second, third))
