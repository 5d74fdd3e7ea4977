"""A first-order lag, taken in steps so that a trace of changes holds all of it."""

import math

_STEPS_PER_TIME_CONSTANT = 10
_STEP_S = (0.02, 0.5)
"""The least and most. Readings come about once a second, so they see a smooth curve."""
_ARRIVED = 1e-5
"""Of the scale. An exponential never arrives, and a steady device must come to rest."""


class Lag:
    __slots__ = ("_arrived", "_at", "_goal", "_step_s", "_time_constant_s", "deadline", "value")

    def __init__(self, time_constant_s: float, scale: float, value: float, now: float) -> None:
        self.value = self._goal = value
        self.deadline = math.inf
        """When to call `follow` again."""
        self._time_constant_s, self._at = time_constant_s, now
        self._step_s = min(max(time_constant_s / _STEPS_PER_TIME_CONSTANT, _STEP_S[0]), _STEP_S[1])
        self._arrived = _ARRIVED * scale

    def follow(self, goal: float, now: float, low: float, high: float) -> float:
        """Catch up with the old goal, and head for this one. `low` and `high` bind at once."""
        left = math.exp(-max(now - self._at, 0.0) / self._time_constant_s)
        self.value = min(max(self._goal + (self.value - self._goal) * left, low), high)
        self._goal, self._at = min(max(goal, low), high), now
        if abs(self.value - self._goal) <= self._arrived:
            self.value, self.deadline = self._goal, math.inf
        else:
            self.deadline = now + self._step_s
        return self.value
