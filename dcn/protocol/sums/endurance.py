"""How long a fleet can hold a power, from its totals alone.

The sun and every fixed part are taken to stay as they are. Sites allow for losses and round their
times down, so each answer errs short.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dcn.protocol.settings import MAX_HOLD_S, Sharing, Weights
from dcn.protocol.sharing import KW_DIGITS, Range, whole_watts
from dcn.protocol.status import Lasting
from dcn.protocol.sums.stores import Histogram, Stores, bin_start_s

UNLIMITED_S = float(MAX_HOLD_S)
"""The endurance of a command that needs no battery: as long as any command can be held."""
LASTING_S = (900.0, 3600.0, 14_400.0)
CURVE_S = tuple(
    60.0 * minutes
    for minutes in (1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720)
)
_SLACK = 1e-4
"""Of the batteries' power: a command at the very edge of the range is inside it."""


def handover_s(sharing: Sharing, weights: Weights = "tree") -> float:
    """How long before it is empty or full a battery begins to hand its share to the others.

    With endurance it has done so long before, and is in use only if nobody is left to take over.
    """
    if weights == "uniform":
        return 60.0
    return 3.0 if sharing == "endurance" else 15.0


class _Group(NamedTuple):
    time_to_go_s: float
    power_kw: float


class _Side(NamedTuple):
    """The batteries in one direction. Powers here are positive."""

    groups: list[_Group]
    """The longest-lasting first."""
    power_kw: float
    beside_kw: float
    """Other power that the level moves in step with theirs."""
    ahead_kw: float = 0.0
    """Sun that they store before any of it is curtailed."""

    def lasts_s(self, need_kw: float) -> float:
        """The longest that batteries which all run at full power keep their sum at `need_kw`."""
        total_kw = _SLACK * self.power_kw
        for time_to_go_s, power_kw in self.groups:
            total_kw += power_kw
            if total_kw >= need_kw:
                return time_to_go_s
        return 0.0

    def longest_first_s(self, need_kw: float) -> float:
        """The largest T with Σ min(Eᵢ, Pᵢ·T) ≥ p·T, where p is what the batteries are asked for.

        With sun to store that is more than the need, which the last of them may go on meeting.
        """
        asked_kw, longest_s = need_kw + self.ahead_kw, self.lasts_s(need_kw)
        energy_kws = sum(time_s * power_kw for time_s, power_kw in self.groups)
        if asked_kw > self.power_kw:
            return longest_s
        for time_to_go_s, power_kw in self.groups:
            # Those that would outlast the rest run at full power, and the rest empty together.
            if energy_kws >= asked_kw * time_to_go_s:
                return max(energy_kws / asked_kw, longest_s)
            if power_kw >= asked_kw:
                break
            energy_kws -= time_to_go_s * power_kw
            asked_kw -= power_kw
        return longest_s

    def by_rating_s(self, need_kw: float) -> float:
        """All run at one share of their power, which rises as the shortest drop out."""
        asked_kw, last_s = need_kw + self.ahead_kw + self.beside_kw, self.lasts_s(need_kw)
        left_kw, used_s, held_s = self.power_kw, 0.0, 0.0
        for time_to_go_s, power_kw in reversed(self.groups):
            if time_to_go_s > last_s:
                break
            held_s += (time_to_go_s - used_s) * max((left_kw + self.beside_kw) / asked_kw, 1.0)
            left_kw, used_s = left_kw - power_kw, time_to_go_s
        return held_s

    def most_kw(self, durations_s: Sequence[float]) -> list[float]:
        """The inverse of `longest_first_s`, for durations in rising order."""
        left, outlasting_kw, emptied_kws, found = list(self.groups), self.power_kw, 0.0, []
        for duration_s in durations_s:
            while left and left[-1].time_to_go_s < duration_s:
                time_to_go_s, power_kw = left.pop()
                outlasting_kw -= power_kw
                emptied_kws += power_kw * time_to_go_s
            spread_kw = max(emptied_kws / duration_s - self.ahead_kw, 0.0)
            found.append(whole_watts(outlasting_kw + spread_kw) / 1000)
        return found


class Outlook:
    """What a fleet under tree weights can hold, and for how long."""

    def __init__(self, fleet: Range, stores: Stores, sharing: Sharing) -> None:
        self._sharing, self._left_out = sharing, stores.left_out
        charge, discharge = _groups(stores.charge), _groups(stores.discharge)
        charge_kw, discharge_kw = (sum(kw for _, kw in side) for side in (charge, discharge))
        self._min_kw, self._max_kw = fleet.min_kw + charge_kw, fleet.max_kw - discharge_kw
        """The range with no battery."""
        sun_kw, lower_kw, upper_kw = fleet.tiers_kw
        if sharing == "proportional":
            # A battery idles at half of the one tier, so the others move half as far as it does.
            beside_kw = max(self._max_kw - self._min_kw, 0.0) / 2
            self._charge = _Side(charge, charge_kw, beside_kw)
            self._discharge = _Side(discharge, discharge_kw, beside_kw)
        else:
            self._charge = _Side(charge, charge_kw, max(lower_kw - charge_kw, 0.0), sun_kw)
            self._discharge = _Side(discharge, discharge_kw, max(upper_kw - discharge_kw, 0.0))

    def endurance_s(self, power_kw: float) -> float | None:
        """0 beyond the range, and None if it takes batteries that are left out."""
        side, need_kw = self._discharge, power_kw - self._max_kw
        if power_kw < self._min_kw:
            side, need_kw = self._charge, self._min_kw - power_kw
        slack_kw = _SLACK * side.power_kw + 1e-6
        if need_kw <= slack_kw:
            return UNLIMITED_S
        if need_kw > side.power_kw + slack_kw:
            return 0.0
        if self._left_out and not side.lasts_s(need_kw):
            return None
        by_time = self._sharing == "endurance"
        held_s = side.longest_first_s(need_kw) if by_time else side.by_rating_s(need_kw)
        # Offers halve near the end, so the last to go may offer up to twice what is needed.
        held_s -= handover_s(self._sharing) * min(side.power_kw / need_kw, 2.0)
        return min(max(held_s, 0.0), UNLIMITED_S) // 1

    def lasting(self, durations_s: Sequence[float]) -> tuple[Lasting, ...]:
        """The highest and lowest total that can be held for each of rising durations."""
        if self._sharing != "endurance":
            return ()
        needed_s = [duration_s + 2 * handover_s(self._sharing) for duration_s in durations_s]
        highest = _beyond(self._max_kw, self._discharge.most_kw(needed_s), 1)
        lowest = _beyond(self._min_kw, self._charge.most_kw(needed_s), -1)
        return tuple(map(Lasting, durations_s, highest, lowest))


def _beyond(base_kw: float, powers_kw: list[float], sign: int) -> list[float]:
    return [round(base_kw + sign * power_kw, KW_DIGITS) + 0.0 for power_kw in powers_kw]


def _groups(histogram: Histogram) -> list[_Group]:
    return [_Group(bin_start_s(n), watts / 1000) for n, watts in sorted(histogram, reverse=True)]
