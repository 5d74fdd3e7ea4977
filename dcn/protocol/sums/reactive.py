"""Room for reactive power, which is shared in proportion to it. Positive is injected.

A change of active power changes the room. Sites hold their vars through it, so the total stays
right, and the new room is shared out by the next wave: under a signal, by the next command's.
"""

import math
from dataclasses import dataclass

from dcn.protocol.bounds import Power, Width
from dcn.protocol.sharing import DRIFT_S, KW_DIGITS

RESHARE_S = 3.0
"""How long a right total that is shared by old rooms waits for a wave that is going anyway.
Longer than the 2 s between the samples of a regulation signal."""
_TOLERANCE = 5e-4
"""Of the room. Less is not worth a message."""
_DRIFT = 0.01
"""Of the room. Sharing anew by less waits as drifting batteries do, which are its usual cause."""


@dataclass(frozen=True, slots=True)
class Reactive:
    inject_kvar: Width = 0.0
    absorb_kvar: Width = 0.0
    """The room each way beside the active power, both as positive numbers."""
    output_kvar: Power = 0.0
    given_kvar: Power = 0.0
    """What the devices have been told to give."""

    def __add__(self, other: "Reactive") -> "Reactive":
        if other is NO_REACTIVE or self is NO_REACTIVE:
            return self if other is NO_REACTIVE else other
        return Reactive(
            round(self.inject_kvar + other.inject_kvar, KW_DIGITS),
            round(self.absorb_kvar + other.absorb_kvar, KW_DIGITS),
            round(self.output_kvar + other.output_kvar, KW_DIGITS),
            round(self.given_kvar + other.given_kvar, KW_DIGITS),
        )

    def is_news(self, told: "Reactive") -> bool:
        """Whether the root should hear of this at once: the room no longer holds what was given.

        Other changes follow a wave or a new offer, and go up with those.
        """
        kept_kvar = min(max(told.given_kvar, -self.absorb_kvar), self.inject_kvar)
        return self._differ(kept_kvar, told.given_kvar)

    def level_for(self, kvar: float) -> float:
        """The share of its room that each device gives."""
        room_kvar = self.inject_kvar if kvar > 0 else self.absorb_kvar
        return min(max(kvar / room_kvar, -1.0), 1.0) if room_kvar else 0.0

    def kvar_at(self, level: float) -> float:
        return level * (self.inject_kvar if level > 0 else self.absorb_kvar)

    def wait_s(self, level: float, kvar: float) -> float:
        """How long after the confirmed wave that carried `level` another is due for `kvar`."""
        right = self.level_for(kvar)
        if right == level:
            return math.inf
        if self._differ(self.given_kvar, self.kvar_at(right)):
            return 0.0
        moved = (self.kvar_at(level), self.kvar_at(right))
        if self._differ(*moved, _DRIFT):
            return RESHARE_S
        return DRIFT_S if self._differ(*moved) else math.inf

    def _differ(self, one_kvar: float, other_kvar: float, share: float = _TOLERANCE) -> bool:
        return abs(one_kvar - other_kvar) > share * max(self.inject_kvar, self.absorb_kvar)


NO_REACTIVE = Reactive()
