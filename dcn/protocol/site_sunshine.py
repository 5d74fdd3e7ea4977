"""Estimating the power of a sun that the inverter does not report.

Output below the limit shows the sun. Output at the limit is only a lower bound. So while the fleet
wants all of the sun, the limit stays a little above the estimate: a steady sun is then seen on
every reading, and nothing has to hunt for it. While the fleet curtails, the estimate rests.
"""

HEADROOM = 0.02
"""Of the rating. A brightening sky can put this much into the fleet's total unannounced."""
SHORTFALL_HEADROOM = 0.1
"""When the fleet is short of power there is little to lose by more."""
MOST_HEADROOM = 0.16
HEADROOM_GROWTH = 1.5
"""On each reading at the limit, so that a sun far above the estimate is soon found."""
MARGIN = 0.005
"""Of the rating: output this close to the limit is at the limit."""

SURVEY_STEP = 0.02
FIRST_SURVEY_S = 120.0
LAST_SURVEY_S = 1800.0


class Sunshine:
    __slots__ = (
        "_last_seen_kw",
        "_rated_kw",
        "_rest_s",
        "_survey_at",
        "_surveying",
        "_surveys",
        "estimate_kw",
        "headroom_kw",
    )

    def __init__(self, rated_kw: float, first_guess_kw: float, surveys: bool, now: float) -> None:
        """`surveys` is for proportional sharing, which curtails nearly always."""
        self.estimate_kw = first_guess_kw
        self.headroom_kw = HEADROOM * rated_kw
        self._rated_kw = rated_kw
        self._surveys = surveys
        self._surveying = False
        self._last_seen_kw = first_guess_kw
        self._rest_s = FIRST_SURVEY_S
        self._survey_at = now + FIRST_SURVEY_S

    def observe(
        self, output_kw: float, lowest_limit_kw: float, step_kw: float, wanted: bool, now: float
    ) -> None:
        """`lowest_limit_kw` is the lowest that the device may still be obeying."""
        rated_kw = self._rated_kw
        output_kw = min(max(output_kw, 0.0), rated_kw)
        least_headroom_kw = max(HEADROOM * rated_kw, 2 * step_kw)
        if output_kw < lowest_limit_kw - MARGIN * rated_kw:
            self._see(output_kw, now)
            self.headroom_kw = least_headroom_kw
        elif wanted:
            self.estimate_kw = max(self.estimate_kw, output_kw)
            grown_kw = min(self.headroom_kw * HEADROOM_GROWTH, MOST_HEADROOM * rated_kw)
            self.headroom_kw = max(grown_kw, least_headroom_kw)
        else:
            self.headroom_kw = least_headroom_kw
            if self._surveys and now >= self._survey_at:
                # Offering more moves the others aside first, so the total holds meanwhile.
                self._surveying = True
                self.estimate_kw = min(self.estimate_kw + SURVEY_STEP * rated_kw, rated_kw)
                self._survey_at = now + 2.0
            self.estimate_kw = max(self.estimate_kw, output_kw)

    def _see(self, sun_kw: float, now: float) -> None:
        if self._surveying:
            nothing_new = abs(sun_kw - self._last_seen_kw) < SURVEY_STEP * self._rated_kw
            self._rest_s = min(4 * self._rest_s, LAST_SURVEY_S) if nothing_new else FIRST_SURVEY_S
            self._surveying = False
        self.estimate_kw = self._last_seen_kw = sun_kw
        self._survey_at = now + self._rest_s
