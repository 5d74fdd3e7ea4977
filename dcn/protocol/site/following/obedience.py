"""Whether a device follows at all, and what it is asked for while it does not.

Only measured power counts: devices acknowledge setpoints that they do not apply.
"""

import math

TOLERANCE = 0.05
"""Of the rating. Real inverters regulate to a few percent."""
PATIENCE_S = 3.0
"""How long output may stray from the setpoint, after the device has had time to settle."""
_PROGRESS = 0.01
"""Of the rating. A device that has come this much nearer is slow, not stuck."""
_TEST_STEP = 0.1
_TEST_WAIT_S = (30.0, 900.0)
"""The first test is at once. One that fails again waits from the first of these to the second."""
_FORGIVEN_S = 3600.0


class Obedience:
    __slots__ = (
        "_astray_at",
        "_failed_at",
        "_nearest_kw",
        "_scale_kw",
        "_seen_kw",
        "_step_kw",
        "_stuck_kw",
        "_wait_s",
        "doubted",
        "ignoring",
    )

    def __init__(self, scale_kw: float) -> None:
        self.ignoring = False
        self.doubted = False
        """It has been astray for longer than it should, but may only be slower than it was said."""
        self._scale_kw = scale_kw
        self._astray_at = math.inf
        self._failed_at = -math.inf
        self._nearest_kw = self._seen_kw = self._stuck_kw = self._step_kw = self._wait_s = 0.0

    @property
    def content(self) -> bool:
        return not self.ignoring and self._astray_at == math.inf

    def acquit(self) -> None:
        self.ignoring = self.doubted = False
        self._astray_at = math.inf

    def has_strayed(self, output_kw: float, off_kw: float, patience_s: float, now: float) -> bool:
        """Whether it has been off for too long. `off_kw` is how far beyond what is allowed."""
        if not off_kw:
            self.acquit()
            return False
        nearer_kw = (self._nearest_kw - output_kw) * math.copysign(1, off_kw)
        if self._astray_at == math.inf or nearer_kw > _PROGRESS * self._scale_kw:
            self._astray_at, self._nearest_kw = now, output_kw
        self.doubted = now - self._astray_at >= PATIENCE_S
        return now - self._astray_at >= PATIENCE_S + patience_s

    def give_up(self, output_kw: float, asked_kw: float, now: float) -> None:
        again = now < self._failed_at + _FORGIVEN_S
        self._wait_s = min(max(2 * self._wait_s, _TEST_WAIT_S[0]), _TEST_WAIT_S[1]) if again else 0
        self.ignoring, self._failed_at = True, now
        self._seen_kw = self._stuck_kw = output_kw
        step_kw = max(abs(asked_kw - output_kw), TOLERANCE * self._scale_kw)
        self._step_kw = min(step_kw, _TEST_STEP * self._scale_kw)

    def has_recovered(self, output_kw: float, asked_kw: float, slack_kw: float) -> bool:
        """A setpoint that happens to pass where the device is stuck proves nothing."""
        if abs(output_kw - asked_kw) > slack_kw:
            self._seen_kw = output_kw
        return abs(output_kw - self._seen_kw) > slack_kw / 2

    def test_kw(self, share_kw: float, now: float) -> float:
        """What to ask of it: less than where it stuck, or a small step more, towards its share.

        The share itself is swollen by the others' covering, and would come on top of theirs.
        """
        step_kw = self._step_kw if now >= self._failed_at + self._wait_s else 0.0
        low_kw, high_kw = min(self._stuck_kw, 0.0), max(self._stuck_kw, 0.0)
        return min(max(share_kw, low_kw - step_kw), high_kw + step_kw)
