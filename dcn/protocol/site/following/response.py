"""A device's recent setpoints, and a model of where they have taken it: a dead time, then a lag.

Powers here are setpoints: what a device with no gain error would give.
"""

import math
from bisect import bisect_right

from dcn.protocol.site.following.fit import GRID_S, Fit, Shape

LONGEST_DEAD_S = 32.0
"""A device that has not yet been seen to move may take this long, or its `settle_s` if more."""
_TIMING_S = 0.75
"""How far off a learned dead time may be: readings come about once a second."""
_LAG_ERROR = 0.5
"""How far off the model may be, as a share of the way that it has left to go."""
_LAGS_TO_REST = 7
_READINGS_S = 120.0
_RUN_UP_S = 60.0
"""Setpoints are kept this much longer than readings, for the lag to forget its start."""
_MOST_WRITES = 1024
_REFIT_S = (0.9, 32.0)
"""The wait between fits doubles from one to the other while they find nothing new."""


class Response:
    __slots__ = (
        "_ceiling_kw",
        "_fit_at",
        "_fit_wait_s",
        "_inputs_kw",
        "_model_at",
        "_readings",
        "_settle_s",
        "_times_s",
        "known",
        "model_kw",
        "moving",
        "shape",
    )

    def __init__(self, settle_s: float) -> None:
        self.shape = Shape()
        self.known = False
        """The shape has been seen, and is not just the hope that the device is prompt."""
        self.moving = False
        """Some setpoint may not have had its whole effect."""
        self.model_kw = 0.0
        """As of the last reading."""
        self._settle_s = settle_s
        self._times_s: list[float] = []
        self._inputs_kw = [0.0]
        """The setpoint before the first of the times, and then the one written at each."""
        self._readings: list[tuple[float, float]] = []
        self._model_at = self._fit_at = self._fit_wait_s = 0.0
        self._ceiling_kw = math.inf

    @property
    def longest_dead_s(self) -> float:
        return max(LONGEST_DEAD_S, self._settle_s)

    @property
    def moved_kw(self) -> float:
        """The spread of the readings since it set off."""
        outputs_kw = [kw for _, kw in self._readings]
        return max(outputs_kw) - min(outputs_kw) if outputs_kw else 0.0

    def set_off(self, before_kw: float, start_kw: float, output_kw: float, now: float) -> None:
        """Begin from rest. PV may start under the setpoint that it had `before_kw`."""
        self._times_s, self._inputs_kw = [], [before_kw]
        self._readings = [(now - GRID_S, output_kw)]
        self.model_kw, self._model_at = start_kw, now
        self._fit_at = self._fit_wait_s = 0.0

    def write(self, power_kw: float, now: float) -> None:
        self.moving = True
        self._times_s.append(now)
        self._inputs_kw.append(power_kw)
        if self._times_s[0] < now - _READINGS_S or len(self._times_s) > _MOST_WRITES:
            kept_s = _READINGS_S + self.longest_dead_s + _RUN_UP_S
            old = max(bisect_right(self._times_s, now - kept_s), len(self._times_s) - _MOST_WRITES)
            del self._times_s[:old], self._inputs_kw[:old]

    def rest(self) -> None:
        self.moving, self.model_kw = False, min(self._inputs_kw[-1], self._ceiling_kw)
        self._times_s, self._inputs_kw, self._readings = [], self._inputs_kw[-1:], []

    def has_had_time(self, arrived: bool, slack_kw: float, now: float) -> bool:
        """Whether nothing more is to come of its setpoints, or to be learned from them."""
        wait_s = self._window_s + _LAGS_TO_REST * self.shape.lag_s
        if not arrived:
            wait_s += _READINGS_S + self.longest_dead_s
        elif not self.known and max(self._inputs_kw) - min(self._inputs_kw) > slack_kw:
            wait_s = self.longest_dead_s
        return now >= self._times_s[-1] + wait_s

    def observe(self, output_kw: float, ceiling_kw: float, now: float) -> None:
        """`ceiling_kw` is the setpoint above which the sun binds, where that is known."""
        if ceiling_kw < self.model_kw:
            self._readings = []  # A cloud, which says nothing of how it responds.
        self._ceiling_kw = ceiling_kw
        self.model_kw, self._model_at = self.predict_kw(now), now
        readings = self._readings
        if self.moving and not (readings and now < readings[-1][0] + GRID_S):
            readings.append((now, output_kw))
            while readings[0][0] < now - _READINGS_S:
                del readings[0]

    def refit(self, ceiling_kw: float | None, slack_kw: float, now: float) -> None:
        """Look for a better shape, unless that was tried lately. None is a sun that is hidden."""
        readings = self._readings
        if now < self._fit_at or readings[-1][0] <= self._times_s[0]:
            return
        if ceiling_kw is None:
            ceiling_kw = max(kw for _, kw in readings)
        inputs_kw = [min(kw, ceiling_kw) for kw in self._inputs_kw]
        shape = self._fit(inputs_kw, slack_kw)
        if (
            shape is None
            and self._inputs_kw[0] > ceiling_kw
            and 0 < readings[-1][1] < inputs_kw[-1]
        ):
            # Weak PV falls when its limit comes down to the sun, as if the sun had been stronger.
            ceiling_kw *= inputs_kw[-1] / readings[-1][1]
            shape = self._fit([min(kw, ceiling_kw) for kw in self._inputs_kw], slack_kw)
        self._fit_wait_s = min(max(2 * self._fit_wait_s, _REFIT_S[0]), _REFIT_S[1])
        if shape is None:
            del readings[: len(readings) // 2]  # Whatever disturbed it may be over.
        else:
            self.known = True
            if shape != self.shape:
                self.shape, self._fit_wait_s = shape, _REFIT_S[0]
                self.model_kw, self._model_at = inputs_kw[0], self._times_s[0]
                self.model_kw, self._model_at = self.predict_kw(now), now
        self._fit_at = now + self._fit_wait_s

    def forget(self) -> None:
        self.shape, self.known = Shape(), False
        self.rest()

    def predict_kw(self, at: float) -> float:
        times_s, inputs_kw, (dead_s, lag_s) = self._times_s, self._inputs_kw, self.shape
        if not lag_s:
            return min(inputs_kw[bisect_right(times_s, at - dead_s)], self._ceiling_kw)
        kw, from_s, to_s = self.model_kw, self._model_at - dead_s, at - dead_s
        index = bisect_right(times_s, from_s)
        while from_s < to_s:
            until_s = min(times_s[index], to_s) if index < len(times_s) else to_s
            goal_kw = min(inputs_kw[index], self._ceiling_kw)
            kw = goal_kw + (kw - goal_kw) * math.exp((from_s - until_s) / lag_s)
            from_s, index = until_s, index + 1
        return min(kw, self._ceiling_kw)

    def doubt_kw(self, error_kw: float, now: float) -> float:
        """How far a device that does follow may be from the model, on the side of this error."""
        dead_s, lag_s = self.shape
        first = bisect_right(self._times_s, now - dead_s - _TIMING_S)
        last = bisect_right(self._times_s, now - dead_s + _TIMING_S)
        goals_kw = self._inputs_kw[first : last + 1]
        doubt_kw = (max(goals_kw) - min(goals_kw)) / max(lag_s, 1.0)
        if lag_s:
            # One with a ramp of its own arrives while a lag is still far off.
            left_kw = min(goals_kw[-1], self._ceiling_kw) - self.model_kw
            doubt_kw += abs(left_kw) * (1.0 if left_kw * error_kw > 0 else _LAG_ERROR)
        return doubt_kw

    def span_kw(self, now: float) -> tuple[float, float]:
        """The least and the most at which a device that follows can be."""
        kws = self._inputs_kw[bisect_right(self._times_s, now - self._window_s) :]
        if self.shape.lag_s:
            left_kw = self.model_kw - min(kws[0], self._ceiling_kw)
            kws.append(self.model_kw + _LAG_ERROR * left_kw)
        return min(kws), max(kws)

    def just_replaced_kw(self, now: float) -> list[float]:
        """The setpoints that even a prompt device may show, if a reading has crossed a write."""
        if any(self.shape) or not self._times_s or now >= self._times_s[-1] + GRID_S:
            return []
        return self._inputs_kw[bisect_right(self._times_s, now - GRID_S) : -1]

    def to_come_kw(self) -> list[float]:
        """The setpoints that had perhaps not begun to act at the last reading, and the newest."""
        dead_s = self.shape.dead_s and self.shape.dead_s + _TIMING_S
        since = self._model_at - (dead_s if self.known else self.longest_dead_s)
        return self._inputs_kw[bisect_right(self._times_s, since) + 1 :] or self._inputs_kw[-1:]

    def _fit(self, inputs_kw: list[float], slack_kw: float) -> Shape | None:
        fit = Fit(self._times_s, inputs_kw, self._readings, self.longest_dead_s)
        return fit.best(self.shape, slack_kw)

    @property
    def _window_s(self) -> float:
        return max(self._settle_s, self.shape.dead_s + 2 * _TIMING_S * bool(self.shape.dead_s))
