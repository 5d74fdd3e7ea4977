"""Telling an error that lasts from noise, and from one that is passing."""

import math

SIGMAS = 3.0
_LEARNING = 0.1
"""The weight of each reading in the estimate of the noise."""
_ZIGZAG_TO_SIGMA = 1.8
"""For normal noise, the smaller leg of a zigzag averages 0.55 standard deviations a reading."""
_LEAST_READINGS = 3
_DRIFT = 0.25
"""An error that has changed by this much of itself is a new one."""
_MEMORY_S = 60.0


class Evidence:
    __slots__ = (
        "_count",
        "_first_kw",
        "_last_kw",
        "_leg_kw",
        "_since",
        "_sum_kw",
        "floor_kw",
        "noise_kw",
    )

    def __init__(self, floor_kw: float) -> None:
        self.floor_kw = floor_kw
        """No smaller error counts."""
        self.noise_kw = 0.0
        """A standard deviation."""
        self._last_kw = self._leg_kw = 0.0
        self._count = 0
        self._first_kw = self._sum_kw = self._since = 0.0

    @property
    def slack_kw(self) -> float:
        """What a single reading may be off by."""
        return self.floor_kw + SIGMAS * self.noise_kw

    @property
    def open(self) -> bool:
        """More readings may yet show an error."""
        return self._count > 0

    def hear(self, value_kw: float) -> None:
        """Measure the noise. Only a zigzag counts, so a step or a slope adds nothing."""
        leg_kw = value_kw - self._last_kw
        zigzag_kw = min(abs(leg_kw), abs(self._leg_kw)) if leg_kw * self._leg_kw < 0 else 0.0
        self._last_kw, self._leg_kw = value_kw, leg_kw
        sigma_kw = _ZIGZAG_TO_SIGMA * min(zigzag_kw, self.slack_kw)
        self.noise_kw += _LEARNING * (sigma_kw - self.noise_kw)

    def weigh(self, error_kw: float, doubt_kw: float, least_s: float, now: float) -> float | None:
        """The mean error, once it has stood clear of the noise and the doubt for `least_s`."""
        spread_kw, limit_kw = SIGMAS * self.noise_kw, self.floor_kw + doubt_kw
        if abs(error_kw) + spread_kw <= limit_kw:
            self.dismiss()
            return None
        drifted = abs(error_kw - self._first_kw) > _DRIFT * abs(error_kw) + 2 * spread_kw
        if not self._count or drifted or now > self._since + least_s + _MEMORY_S:
            self._count, self._sum_kw, self._first_kw, self._since = 0, 0.0, error_kw, now
        self._count += 1
        self._sum_kw += error_kw
        mean_kw = self._sum_kw / self._count
        if self._count < _LEAST_READINGS or now < self._since + least_s:
            return None
        if abs(mean_kw) <= limit_kw + spread_kw / math.sqrt(self._count):
            return None
        self.dismiss()
        return mean_kw

    def dismiss(self) -> None:
        self._count = 0
