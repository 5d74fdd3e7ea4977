"""Finding the dead time and the lag that best turn a device's setpoints into its readings.

Only the shape is compared: the readings may be shifted and scaled, so a gain error misleads little.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

GRID_S = 0.25
_LAGS_S = (0.0, *(GRID_S * 1.25**n for n in range(26)))
"""Up to a minute, each a quarter longer than the last."""
_COARSE_LAGS = 3
_COARSE_SHIFTS = 6
"""The search takes every so many first, and then those around the best."""
_PULL = 0.005
"""How hard the scale is drawn to 1. The start of a lag fits a shorter, weaker one as well."""
_SCALES = (0.5, 4.0)
"""A step from a sun that is not known exactly can look several times its size."""
_GOOD_ENOUGH = 0.002
_TOO_POOR = 0.1
"""Shares of the readings' variance left unexplained: no need to search, and no use."""
_BETTER = 0.7
"""A new shape must leave this much of the old one's misfit, so that noise changes nothing."""


class Shape(NamedTuple):
    dead_s: float = 0.0
    lag_s: float = 0.0


class Fit:
    """`inputs_kw` has one more than `times_s`: the setpoint before the first write."""

    def __init__(
        self,
        times_s: Sequence[float],
        inputs_kw: Sequence[float],
        readings: Sequence[tuple[float, float]],
        most_dead_s: float,
    ) -> None:
        end_s = readings[-1][0]
        self._most_shift = int(min(most_dead_s, end_s - times_s[0]) / GRID_S)
        steps = int((end_s - min(times_s[0], readings[0][0])) / GRID_S) + 1
        self._grid_kw = [
            inputs_kw[bisect_left(times_s, end_s - back * GRID_S)] for back in range(steps, -1, -1)
        ]
        # Outputs are kept newest first, so that a dead time is a slice.
        self._pick = itemgetter(*(round((end_s - t_s) / GRID_S) for t_s, _ in readings))
        mean_kw = sum(kw for _, kw in readings) / len(readings)
        self._seen_kw = [kw - mean_kw for _, kw in readings]
        self._variance = math.hypot(*self._seen_kw) ** 2

    def best(self, held: Shape, slack_kw: float) -> Shape | None:
        """`held` unless another is clearly better. None if nothing explains the readings."""
        shift = min(round(held.dead_s / GRID_S), self._most_shift)
        misfit = self._misfit(self._outputs_kw(held.lag_s), shift)
        noise = len(self._seen_kw) * (slack_kw / 3) ** 2
        if misfit <= _GOOD_ENOUGH * self._variance + min(noise, _TOO_POOR * self._variance):
            return held
        tried = {n: self._try(_LAGS_S[n]) for n in range(0, len(_LAGS_S), _COARSE_LAGS)}
        centre = min(tried, key=tried.__getitem__)
        for n in range(max(centre - _COARSE_LAGS + 1, 0), min(centre + _COARSE_LAGS, len(_LAGS_S))):
            tried[n] = tried.get(n) or self._try(_LAGS_S[n])
        least, shape = min(tried.values())
        if least > _TOO_POOR * self._variance:
            return None
        return shape if least < _BETTER * misfit else held

    def _try(self, lag_s: float) -> tuple[float, Shape]:
        outputs_kw, most = self._outputs_kw(lag_s), self._most_shift
        misfits = {n: self._misfit(outputs_kw, n) for n in range(0, most + 1, _COARSE_SHIFTS)}
        centre = min(misfits, key=misfits.__getitem__)
        for n in range(max(centre - _COARSE_SHIFTS, 0), min(centre + _COARSE_SHIFTS, most) + 1):
            misfits[n] = self._misfit(outputs_kw, n)
        least = min(misfits.values())
        # Dead times that end between the same two readings fit alike. The middle is least wrong.
        ties = sorted(n for n, misfit in misfits.items() if misfit <= least * (1 + 1e-9))
        return least, Shape(GRID_S * (ties[0] and ties[len(ties) // 2]), lag_s)

    def _outputs_kw(self, lag_s: float) -> list[float]:
        left = math.exp(-GRID_S / lag_s) if lag_s else 0.0
        kw = self._grid_kw[0]
        outputs_kw = [kw] * self._most_shift
        outputs_kw += [kw := goal_kw + (kw - goal_kw) * left for goal_kw in self._grid_kw]
        return outputs_kw[::-1]

    def _misfit(self, outputs_kw: list[float], shift: int) -> float:
        """The least sum of squares over scale and offset, with the pull added."""
        model_kw = self._pick(outputs_kw[shift:])
        squares = math.hypot(*model_kw) ** 2
        variance = squares - sum(model_kw) ** 2 / len(model_kw)
        if variance <= 1e-9 * self._variance:
            return self._variance
        covariance = (squares + self._variance - math.dist(model_kw, self._seen_kw) ** 2) / 2
        scale = min(max((covariance / variance + _PULL) / (1 + _PULL), _SCALES[0]), _SCALES[1])
        misfit = self._variance - 2 * scale * covariance + scale**2 * variance
        return max(misfit, 0.0) + _PULL * (scale - 1) ** 2 * variance + 1e-9 * self._variance
