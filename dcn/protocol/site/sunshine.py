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
from typing import Literal

from dcn.protocol.sharing import TOP_LEVEL
from dcn.protocol.site.model import Reading

Sky = Literal["readable", "untested", "in doubt", "seen"]
"""What output under the limit means. Once the inverter has been seen to reach a limit, it is the
sun. Before, it may be a weak inverter: that is `in doubt` until a higher limit has been tried, and
the sun is `seen` if that gave no more."""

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

TEST_AFTER = 0.02
"""A weak inverter looks like a sun that sinks with the limit. So when the sun seems to have sunk by
this much, an untested inverter is ducked until it has shown what it gives at a limit."""
TEST_S = 300.0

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
        "_peak_kw",
        "_rated_kw",
        "_rest_s",
        "_slop_kw",
        "_step_kw",
        "_survey_at",
        "_surveying",
        "_surveys",
        "_tested_from_kw",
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
        self._peak_kw = first_guess_kw
        self._tested_from_kw: float | None = None
        self._surveys, self._surveying = surveys, False
        self._rest_s = FIRST_SURVEY_S
        self._survey_at = now + FIRST_SURVEY_S

    @property
    def headroom_kw(self) -> float:
        """How far above its share the limit is set."""
        if self._tested_from_kw is not None:
            return 0.0
        if self.level >= TOP_LEVEL:
            return SHORTFALL_HEADROOM * self._rated_kw
        if self.level >= 1 and self._in_sight:
            return max(HEADROOM * self._rated_kw, 2 * self._step_kw) + self._slop_kw
        return 0.0

    def observe(
        self, reading: Reading, limits_kw: tuple[float, float], sky: Sky, now: float
    ) -> None:
        """`limits_kw` span all that the device may still be obeying; no limit is infinity."""
        rated_kw = self._rated_kw
        step_kw = self._step_kw = reading.step_kw
        output_kw = min(max(reading.output_kw, 0.0), rated_kw)
        fall_kw, self._last_output_kw = self._last_output_kw - output_kw, output_kw
        lowest_kw, margin_kw = limits_kw[0], MARGIN * rated_kw
        arrived = limits_kw[1] - lowest_kw <= step_kw + margin_kw
        gap_kw = lowest_kw - output_kw
        in_sight = sky == "seen" or gap_kw > margin_kw + self._slop_kw
        if not in_sight and lowest_kw > 0.2 * rated_kw and arrived:
            self._miss_kw += 0.3 * (abs(gap_kw) - self._miss_kw)
            self._slop_kw = min(self._slop_kw, 3 * self._miss_kw)

        if sky == "in doubt":
            pass
        elif in_sight:
            testing = self._tested_from_kw is not None
            self._peak_kw = output_kw if testing else max(self._peak_kw, output_kw)
            self._see(output_kw, now)
            if lowest_kw < math.inf and self.level > 0:
                self._duck(output_kw, fall_kw, sky, now)
        elif self._tested_from_kw is not None:
            if sky == "readable" or now >= self._ducked_until:
                self.estimate_kw, self._tested_from_kw = self._tested_from_kw, None
                self._peak_kw, self._ducked_until = self.estimate_kw, now
        elif self.level >= TOP_LEVEL:
            self.estimate_kw = max(self.estimate_kw, output_kw)
        elif now < self._ducked_until:
            pass
        elif self.level >= 1 and self._in_sight and output_kw <= self.estimate_kw + margin_kw:
            pass  # It is at an older, lower limit, which says nothing new of the sun.
        elif self.level >= 1:
            lead_kw = max(self._lead * rated_kw, 2 * step_kw) + self._slop_kw
            if self._in_sight:
                lead_kw = 0.0  # One reading at the limit is too little to bet on.
            self.estimate_kw = min(max(self.estimate_kw, output_kw + lead_kw), rated_kw)
            self._in_sight, self._lead = False, min(self._lead * LEAD_GROWTH, MOST_LEAD)
        else:
            if self._surveys and arrived and now >= self._survey_at:
                self._surveying, self._survey_at = True, now + SURVEY_STEP_S
                self.estimate_kw = min(self.estimate_kw + SURVEY_STEP * rated_kw, rated_kw)
            self.estimate_kw = max(self.estimate_kw, output_kw)

    def _duck(self, sun_kw: float, fall_kw: float, sky: Sky, now: float) -> None:
        rated_kw = self._rated_kw
        test_kw = TEST_AFTER * rated_kw
        if sky == "untested" and 5 * test_kw < sun_kw < self._peak_kw - test_kw:
            fall_kw = max(fall_kw, test_kw / 2)
            self._tested_from_kw, self._ducked_until = sun_kw, now + TEST_S
        elif self.level < TOP_LEVEL and fall_kw > FALLING * rated_kw + self._slop_kw / 2:
            self._ducked_until = now + DUCK_S
        else:
            return
        self.estimate_kw -= min(DUCK_READINGS * fall_kw, MOST_DUCK * rated_kw, sun_kw / 2)
        self._in_sight = False

    def _see(self, sun_kw: float, now: float) -> None:
        if self._tested_from_kw is not None:
            self._tested_from_kw, self._ducked_until = None, now
        if self._surveying:
            nothing_new = abs(sun_kw - self._last_seen_kw) < SURVEY_STEP * self._rated_kw
            self._rest_s = min(4 * self._rest_s, LAST_SURVEY_S) if nothing_new else FIRST_SURVEY_S
            self._surveying = False
        self.estimate_kw = self._last_seen_kw = sun_kw
        self._in_sight, self._lead = True, FIRST_LEAD
        self._survey_at = now + self._rest_s
