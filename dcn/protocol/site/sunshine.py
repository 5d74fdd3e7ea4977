"""Estimating the power of a sun that the inverter does not report.

Output below the limit shows the sun. Output at the limit is only a lower bound. While the fleet
wants all of the sun, the estimate is in one of three states:

- In sight. The limit stays a little above the estimate, so a steady sun shows on every reading
  and nothing hunts for it.
- Climbing. Output has reached the limit, so the offer leads it by a step. The others make room as
  the limit rises, and only the last step, which finds the sun, disturbs the fleet's total.
- Ducking. The sun is falling, so the offer drops to where it is heading. The others take over
  before the power is gone, instead of after.

While the fleet curtails, the estimate only falls. While it is short of power, the limit stays well
above the estimate. All constants are shares of the rating unless they name a unit.
"""

import math

from dcn.protocol.sharing import TOP_LEVEL

HEADROOM = 0.015
SHORTFALL_HEADROOM = 0.1
MARGIN = 0.005
"""Output this close to the limit, beyond the inverter's own slop, is at the limit."""
MOST_SLOP = 0.02
"""How far under its limit an inverter may regulate, until it has shown that it does better.
Taking that for the sun would lower the limit, and so on down to nothing."""

FIRST_LEAD = 0.01
MOST_LEAD = 0.04
LEAD_GROWTH = 1.2

FALLING = 0.01
"""A drop between two sightings that is more than noise."""
DUCK_READINGS = 3.0
MOST_DUCK = 0.15
DUCK_S = 5.0

SURVEY_STEP = 0.02
SURVEY_STEP_S = 2.0
FIRST_SURVEY_S = 120.0
LAST_SURVEY_S = 1800.0


class Sunshine:
    __slots__ = (
        "_ducked_until",
        "_in_sight",
        "_last_output_kw",
        "_last_seen_kw",
        "_lead",
        "_miss_kw",
        "_rated_kw",
        "_rest_s",
        "_slop_kw",
        "_step_kw",
        "_survey_at",
        "_surveying",
        "_surveys",
        "estimate_kw",
        "level",
    )

    def __init__(self, rated_kw: float, first_guess_kw: float, surveys: bool, now: float) -> None:
        """`surveys` is for proportional sharing, which curtails nearly always. There the estimate
        is raised from time to time until the sun shows, less often while that finds nothing new.
        """
        self.estimate_kw = self._last_seen_kw = self._last_output_kw = first_guess_kw
        self.level = 0.0
        """The fleet's, or 0 while the device serves no command."""
        self._rated_kw = rated_kw
        self._step_kw = 0.0
        self._slop_kw = self._miss_kw = MOST_SLOP * rated_kw
        self._in_sight = True
        self._lead = FIRST_LEAD
        self._ducked_until = -math.inf
        self._surveys, self._surveying = surveys, False
        self._rest_s = FIRST_SURVEY_S
        self._survey_at = now + FIRST_SURVEY_S

    @property
    def headroom_kw(self) -> float:
        """How far above its share the limit is set."""
        if self.level >= TOP_LEVEL:
            return SHORTFALL_HEADROOM * self._rated_kw
        if self.level >= 1 and self._in_sight:
            return max(HEADROOM * self._rated_kw, 2 * self._step_kw) + self._slop_kw
        return 0.0

    def observe(self, output_kw: float, limits_kw: list[float], step_kw: float, now: float) -> None:
        """`limits_kw` are all that the device may still be obeying; no limit is infinity."""
        rated_kw, self._step_kw = self._rated_kw, step_kw
        output_kw = min(max(output_kw, 0.0), rated_kw)
        fall_kw, self._last_output_kw = self._last_output_kw - output_kw, output_kw
        lowest_kw = min(limits_kw)
        gap_kw = lowest_kw - output_kw
        in_sight = gap_kw > MARGIN * rated_kw + self._slop_kw
        if not in_sight and lowest_kw > 0.2 * rated_kw and max(limits_kw) - lowest_kw <= step_kw:
            self._miss_kw += 0.3 * (abs(gap_kw) - self._miss_kw)
            self._slop_kw = min(self._slop_kw, 3 * self._miss_kw)

        if in_sight:
            self._see(output_kw, now)
            serving = lowest_kw < math.inf and 0 < self.level < TOP_LEVEL
            if serving and fall_kw > FALLING * rated_kw + self._slop_kw / 2:
                duck_kw = min(DUCK_READINGS * fall_kw, MOST_DUCK * rated_kw, output_kw / 2)
                self.estimate_kw -= duck_kw
                self._in_sight, self._ducked_until = False, now + DUCK_S
        elif self.level >= TOP_LEVEL:
            self.estimate_kw = max(self.estimate_kw, output_kw)
        elif now < self._ducked_until:
            pass
        elif self.level >= 1:
            lead_kw = max(self._lead * rated_kw, 2 * step_kw) + self._slop_kw
            if self._in_sight:
                lead_kw = 0.0  # One reading at the limit is too little to bet on.
            self.estimate_kw = min(max(self.estimate_kw, output_kw + lead_kw), rated_kw)
            self._in_sight, self._lead = False, min(self._lead * LEAD_GROWTH, MOST_LEAD)
        else:
            if self._surveys and now >= self._survey_at:
                self._surveying, self._survey_at = True, now + SURVEY_STEP_S
                self.estimate_kw = min(self.estimate_kw + SURVEY_STEP * rated_kw, rated_kw)
            self.estimate_kw = max(self.estimate_kw, output_kw)

    def _see(self, sun_kw: float, now: float) -> None:
        if self._surveying:
            nothing_new = abs(sun_kw - self._last_seen_kw) < SURVEY_STEP * self._rated_kw
            self._rest_s = min(4 * self._rest_s, LAST_SURVEY_S) if nothing_new else FIRST_SURVEY_S
            self._surveying = False
        self.estimate_kw = self._last_seen_kw = sun_kw
        self._in_sight, self._lead = True, FIRST_LEAD
        self._survey_at = now + self._rest_s
