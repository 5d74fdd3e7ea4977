"""When a node next sends its sums up, so that news from many nodes travels as one message."""

import math
from enum import IntEnum

from dcn.protocol.settings import ProtocolSettings

_SLACK = 1.2
"""Waits are this much longer than the delays that they cover, for jitter."""
_WAVE_BEHIND = 2.3
"""Readings from deeper down come later by the way there and the way back, and some jitter."""
_JITTER = _WAVE_BEHIND - 2
_READ_MOMENTS = 1.4
"""A site's own readings wait this long after its last message: every device is read in a second."""
_RELAY_MOMENTS = 0.25
"""A child's readings have waited already, so these only gather those of its siblings."""
_BATCH_S = 0.001


class Urgency(IntEnum):
    NONE = 0
    READING = 1
    """No dispatch waits for it."""
    CAPACITY = 2
    """The root will answer it with a wave."""
    REPAIR = 3
    """Who is counted has changed."""


class Pacer:
    def __init__(self, settings: ProtocolSettings) -> None:
        self.send_at = math.inf
        self.height_s = 0.0
        """How long a message takes from the farthest descendant."""
        self._moment_s = settings.moment_s
        self._rests_from = -math.inf
        self._needed_at = math.inf
        """What `send_at` would be with no readings to tell."""

    def sent(self, now: float) -> None:
        self._rests_from, self.send_at, self._needed_at = now, math.inf, math.inf

    def wave_passed(self, now: float) -> None:
        """Readings wait for its confirmation. One sent sooner would cost a message, and from a
        leaf it would pass for the confirmation, by which the height is measured."""
        self._rests_from = now
        if self.send_at < self._needed_at:
            self.send_at = min(self._needed_at, now + _READ_MOMENTS * self._moment_s)

    def by(self, at: float) -> None:
        self._needed_at = min(self._needed_at, at)
        self.send_at = min(self.send_at, at)

    def own_news(self, urgency: Urgency, now: float) -> None:
        self._plan(urgency, 0.0, 0.0, _READ_MOMENTS, now)

    def news_from(self, urgency: Urgency, delay_s: float, below_s: float, now: float) -> None:
        """From a child whose farthest descendant is `delay_s` from here and `below_s` from it."""
        self._plan(urgency, delay_s, (_SLACK - 1) * below_s, _RELAY_MOMENTS, now)

    def _plan(
        self, urgency: Urgency, travelled_s: float, waited_s: float, moments: float, now: float
    ) -> None:
        if urgency is Urgency.REPAIR:
            self.by(now)
        elif urgency is Urgency.CAPACITY:
            # Held until the same news could have come from the farthest descendant. When a cloud
            # covers every panel, each node then speaks once, and the root hears hardly later.
            self.by(now + max(0.0, _SLACK * self.height_s - travelled_s - waited_s))
        elif urgency is Urgency.READING:
            behind_s = self.height_s - travelled_s
            rested_at = self._rests_from + moments * self._moment_s + _JITTER * behind_s
            at = max(now + _WAVE_BEHIND * behind_s, rested_at) + _BATCH_S
            self.send_at = min(self.send_at, at)


def with_slack(delay_s: float) -> float:
    return _SLACK * delay_s
