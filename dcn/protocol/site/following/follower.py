"""What a site has learned of how one device follows, and what it therefore expects of it.

The shape of the response is fitted to the readings whenever they surprise. The gain is corrected
only by an error that has outlasted the response, so that a late reading cannot ring.
"""

import math
from typing import NamedTuple

from dcn.protocol.site.evidence import Evidence
from dcn.protocol.site.following.gain import LEAST, Gain, could_give
from dcn.protocol.site.following.obedience import TOLERANCE, Obedience
from dcn.protocol.site.following.response import Response
from dcn.protocol.site.model import TINY_KW, DeviceSpec, Reading
from dcn.protocol.site.sunshine import Sky

EXACT = 0.0025
"""Of the rating: an error that is not worth correcting. Twice this is a movement."""
_PERFECT = 1e-4
_LASTING_S = 1.9
"""Three readings, at the usual pace."""
_UNRELIABLE_S = 300.0
"""How long a device is not relied on after an error that no gain could correct."""
_MATCHES_TO_TRUST = 2


class Hidden(NamedTuple):
    """Of PV that does not report the sun."""

    estimate_kw: float
    highest_setpoint_kw: float


class Follower:
    __slots__ = (
        "_asked",
        "_asked_at",
        "_evidence",
        "_matches",
        "_output_kw",
        "_spec",
        "_surprised",
        "_unreliable_until",
        "calm",
        "gain",
        "late_s",
        "obedience",
        "reliable",
        "response",
        "sky",
    )

    def __init__(self, spec: DeviceSpec) -> None:
        self.response, self.gain = Response(spec.settle_s), Gain()
        self.obedience = Obedience(spec.scale_kw)
        self.calm = True
        """The same reading again would teach nothing."""
        self.reliable = True
        self.late_s = 0.0
        """How long a device whose response is not known has kept the site waiting."""
        self.sky: Sky = "untested"
        self._spec = spec
        self._evidence = Evidence(EXACT * spec.scale_kw + TINY_KW)
        self._asked = self._surprised = False
        self._asked_at = self._output_kw = 0.0
        self._unreliable_until = -math.inf
        self._matches = 0

    @property
    def delay_s(self) -> float:
        response = self.response
        return sum(response.shape) if response.known else self.late_s

    @property
    def slack_kw(self) -> float:
        return self._evidence.slack_kw

    def command(self, power_kw: float | None, reading: Reading | None, now: float) -> None:
        response = self.response
        if power_kw is None or reading is None:
            self.lose_track()
            return
        if not response.moving:
            start_kw = before_kw = self.gain.setpoint_for(reading.output_kw)
            if self._asked:
                before_kw = response.to_come_kw()[-1]
            elif self._spec.kind == "pv" and not reading.limited:
                before_kw = self._spec.max_kw
            start_kw = min(start_kw, before_kw) if self._spec.kind == "pv" else before_kw
            response.set_off(before_kw, start_kw, reading.output_kw, now)
            self._asked_at, self._surprised, self._output_kw = now, False, reading.output_kw
        response.write(power_kw, now)
        self._asked, self.calm = True, False

    def lose_track(self) -> None:
        """It is on its own, or nothing says which setpoints it has kept."""
        self._asked = False
        self.calm, self.late_s = True, 0.0
        self.response.rest()
        self.obedience.acquit()
        self._evidence.dismiss()

    def observe(self, reading: Reading, now: float, hidden: Hidden | None = None) -> None:
        response, gain = self.response, self.gain
        output_kw = self._output_kw = reading.output_kw
        self.sky = "readable" if self._gain_is_known else "untested"
        if reading.refused and not self.obedience.ignoring:
            self._give_up(output_kw, now)
        if not self._asked:
            return
        sun_kw = reading.available_kw if self._spec.kind == "pv" else None
        ceiling_kw = math.inf if sun_kw is None else gain.setpoint_for(max(sun_kw, 0.0))
        if self._has_crossed_a_write(ceiling_kw, now):
            return
        response.observe(output_kw, ceiling_kw, now)
        error_kw = output_kw - gain.gives_kw(response.model_kw)
        if self.calm and abs(error_kw) <= TINY_KW and hidden is None:
            return
        if self.obedience.ignoring:
            self._await_recovery(reading, now)
        else:
            self._learn(error_kw, ceiling_kw, hidden, now)
            if not (self.obedience.content and abs(error_kw) <= self.slack_kw):
                self._judge(reading, hidden is not None, now)
        self.reliable = now >= self._unreliable_until
        content = self.reliable and self.obedience.content
        self.calm = content and not (response.moving or self._evidence.open)

    def expected_kw(self, at: float) -> float:
        """The last reading, and what the model adds by then. A poor model is soon put right."""
        response, gives_kw, output_kw = self.response, self.gain.gives_kw, self._output_kw
        if not response.moving or self.late_s:
            return output_kw
        power_kw = output_kw + gives_kw(response.predict_kw(at)) - gives_kw(response.model_kw)
        coming_kw = response.to_come_kw()
        heading_kw = gives_kw(response.predict_kw(at))
        low_kw = min(output_kw, heading_kw, gives_kw(min(coming_kw)))
        return min(max(power_kw, low_kw), max(output_kw, heading_kw, gives_kw(max(coming_kw))))

    def limits_kw(self, now: float) -> tuple[float, float] | None:
        """The least and the most that its setpoints may be allowing now. None if it has none."""
        if not self._asked:
            return None
        low_kw, high_kw = self.response.span_kw(now)
        return self.gain.gives_kw(low_kw), self.gain.gives_kw(high_kw)

    @property
    def _gain_is_known(self) -> bool:
        """Until then, PV that is somewhat under its limit may be weak, or short of sun."""
        return self._matches >= _MATCHES_TO_TRUST

    def _has_crossed_a_write(self, ceiling_kw: float, now: float) -> bool:
        """Such a reading would pass for a dead time, and under quick commands for a long one."""
        if not (earlier_kw := self.response.just_replaced_kw(now)):
            return False

        def shows(setpoint_kw: float) -> bool:
            given_kw = self.gain.gives_kw(min(setpoint_kw, ceiling_kw))
            return abs(self._output_kw - given_kw) <= self.slack_kw

        return any(map(shows, earlier_kw)) and not shows(self.response.to_come_kw()[-1])

    def _learn(self, error_kw: float, ceiling_kw: float, hidden: Hidden | None, now: float) -> None:
        slack_kw, output_kw = self.slack_kw, self._output_kw
        self.gain.watch(output_kw, slack_kw - self._evidence.floor_kw / 2)
        shaded = False
        if hidden is not None and error_kw < -slack_kw:
            # Under a limit that is above the estimate, or far above the output, it is the sun.
            limit_kw = output_kw - error_kw
            shaded = limit_kw > hidden.estimate_kw + slack_kw or output_kw < LEAST * limit_kw
            if not (shaded or self._gain_is_known):
                self.sky = "in doubt"
        if self.response.moving:
            self._time(error_kw, shaded, None if hidden else ceiling_kw, now)
        if shaded:
            self._evidence.dismiss()
        else:
            self._weigh(hidden, now)

    def _time(self, error_kw: float, shaded: bool, ceiling_kw: float | None, now: float) -> None:
        """Learn how long it takes. `ceiling_kw` is None if the sun is hidden."""
        response, slack_kw, hidden = self.response, self.slack_kw, ceiling_kw is None
        matches = abs(error_kw) <= slack_kw
        # A limit follows a falling sun down, which would pass for a quick response.
        clouded = hidden and error_kw < 0 and response.known and self._gain_is_known
        surprise = not (matches or shaded or clouded)
        self._surprised |= surprise
        curious = surprise or (matches and not response.known)
        if curious and response.moved_kw > 2 * slack_kw:
            if self._surprised:
                response.refit(ceiling_kw, slack_kw, now)
            else:
                response.known = True
        if response.known or not surprise:
            self._asked_at = now
        self.late_s = now - self._asked_at
        prompt = matches and response.known and not (hidden or any(response.shape))
        if prompt or response.has_had_time(matches or shaded, slack_kw, now):
            response.rest()
            self.late_s = 0.0

    def _weigh(self, hidden: Hidden | None, now: float) -> None:
        """Learn how exactly it follows."""
        response, gain, evidence, spec = self.response, self.gain, self._evidence, self._spec
        asked_kw = response.model_kw
        error_kw = self._output_kw - gain.gives_kw(asked_kw)
        doubt_kw = response.doubt_kw(error_kw, now)
        if doubt_kw <= evidence.floor_kw:
            evidence.hear(error_kw)
            off_kw = abs(self._output_kw - asked_kw)
            if off_kw < min(_PERFECT * spec.scale_kw, abs(error_kw) / 10) and not response.moving:
                gain.clear()  # It is exact, and the correction was of something that has passed.
                return
        if hidden and not self._gain_is_known:
            telling = response.known and (1 - LEAST) * asked_kw > 4 * self.slack_kw + doubt_kw
            matches = telling and not gain.on_trial and abs(error_kw) <= self.slack_kw
            self._matches = self._matches + 1 if matches else 0
        dead_s, lag_s = response.shape
        least_s = _LASTING_S + lag_s / 4 if response.known else response.longest_dead_s
        if gain.on_trial:
            least_s += dead_s + spec.settle_s + spec.write_interval_s
        mean_kw = evidence.weigh(error_kw, doubt_kw, least_s, now)
        if mean_kw is None:
            return
        # Only a higher limit tells weak PV from a weak sun.
        may_be_sun = hidden is not None and mean_kw < 0
        at_the_top = hidden is not None and asked_kw >= hidden.highest_setpoint_kw + mean_kw / 2
        given_kw = gain.gives_kw(asked_kw) + mean_kw
        if (may_be_sun and at_the_top) or not gain.correct(asked_kw, given_kw):
            if may_be_sun:
                gain.take_back()
                self.sky = "seen"
            else:
                self._unreliable_until = now + _UNRELIABLE_S

    def _judge(self, reading: Reading, hidden: bool, now: float) -> None:
        response, output_kw = self.response, reading.output_kw
        low_kw, high_kw = map(self.gain.gives_kw, response.span_kw(now))
        if self._spec.kind == "pv":
            low_kw = -math.inf if hidden else min(low_kw, reading.available_kw or 0.0)
        slack_kw = self._tolerance_kw(reading)
        off_kw = output_kw - min(max(output_kw, low_kw - slack_kw), high_kw + slack_kw)
        if self.reliable and could_give(response.model_kw, output_kw):
            off_kw = 0.0  # A correction of the gain has yet to be tried.
        patience_s = response.shape.lag_s if response.known else response.longest_dead_s
        if self.obedience.has_strayed(output_kw, off_kw, patience_s, now):
            self._give_up(output_kw, now)

    def _give_up(self, output_kw: float, now: float) -> None:
        self.gain.take_back()
        self.obedience.give_up(output_kw, self.gain.gives_kw(self.response.to_come_kw()[-1]), now)
        self.late_s, self.calm = 0.0, False

    def _await_recovery(self, reading: Reading, now: float) -> None:
        asked_kw = self.gain.gives_kw(self.response.to_come_kw()[-1])
        if reading.available_kw is not None:
            asked_kw = min(asked_kw, reading.available_kw)
        slack_kw = self._tolerance_kw(reading)
        if could_give(asked_kw, reading.output_kw):
            asked_kw = min(asked_kw, reading.output_kw, key=abs)  # It may only be weak.
        recovered = self.obedience.has_recovered(reading.output_kw, asked_kw, slack_kw)
        if recovered and not reading.refused:
            # It may have become slower, and the time that it was stuck is no dead time.
            self.response.forget()
            self.obedience.acquit()
            self._evidence.dismiss()
            self._unreliable_until = now

    def _tolerance_kw(self, reading: Reading) -> float:
        return TOLERANCE * self._spec.scale_kw + reading.step_kw + TINY_KW
