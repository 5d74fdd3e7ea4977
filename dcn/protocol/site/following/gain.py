"""What a device gives for a setpoint, and so the setpoint that gives a power."""

import math

LEAST, MOST = 0.75, 1.2
"""Beyond these it is more likely the reading that is wrong, and correcting would do harm."""
_REACH = 3.0
"""A gain is trusted up to this many times the power at which it was seen. A small standing draw
looks like a large gain error near zero, and must not be scaled up to full power."""


def could_give(asked_kw: float, given_kw: float) -> bool:
    """Whether a gain that can be corrected would explain this."""
    return asked_kw != 0 and LEAST <= given_kw / asked_kw <= MOST


class Gain:
    __slots__ = ("_before", "_reach_kw", "_tried_kw", "value")

    def __init__(self) -> None:
        self.value, self._reach_kw = 1.0, 0.0
        self._before = (1.0, 0.0)
        self._tried_kw: float | None = None

    @property
    def on_trial(self) -> bool:
        """The output has not moved since the last correction."""
        return self._tried_kw is not None

    def gives_kw(self, setpoint_kw: float) -> float:
        if self.value == 1:
            return setpoint_kw
        reach_kw = self._reach_kw
        return setpoint_kw + (self.value - 1) * min(max(setpoint_kw, -reach_kw), reach_kw)

    def setpoint_for(self, power_kw: float) -> float:
        if abs(power_kw) <= self.value * self._reach_kw:
            return power_kw / self.value
        return power_kw - (self.value - 1) * math.copysign(self._reach_kw, power_kw)

    def correct(self, asked_kw: float, given_kw: float) -> bool:
        """Say whether a gain can explain this. One correction must show before the next is made."""
        if self.on_trial or not could_give(asked_kw, given_kw):
            return False
        self._before, self._tried_kw = (self.value, self._reach_kw), given_kw
        self.value, self._reach_kw = given_kw / asked_kw, _REACH * abs(asked_kw)
        return True

    def watch(self, output_kw: float, slack_kw: float) -> None:
        if self._tried_kw is not None and abs(output_kw - self._tried_kw) > slack_kw:
            self._tried_kw = None

    def take_back(self) -> None:
        """Undo a correction that did nothing."""
        if self.on_trial:
            (self.value, self._reach_kw), self._tried_kw = self._before, None

    def clear(self) -> None:
        self.value, self._reach_kw, self._tried_kw = 1.0, 0.0, None
