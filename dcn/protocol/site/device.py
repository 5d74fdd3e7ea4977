"""One device as its site sees it: what it can offer, and what it can be expected to give."""

import math
from bisect import bisect_left
from typing import NamedTuple

from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import Range, device_range
from dcn.protocol.site.following.follower import Follower, Hidden
from dcn.protocol.site.model import TINY_KW, DeviceSpec, DeviceState, DeviceStatus, Reading
from dcn.protocol.site.storage import Storage
from dcn.protocol.site.sunshine import Sunshine

__all__ = ["TINY_KW", "Device"]

NEWS = 0.005
"""A change of range by this share of the rating is told at once."""
SMALL_NEWS_S = 10.0
"""A smaller one is told when it has stopped moving, or after this long."""
PACES_S = (0.6, 1.6, 4.0, 10.0)
"""The longest that a device of each pace but the last takes over a large step."""
_LATE_S = 0.3
"""An unknown device that has taken longer than a write may need counts as slow meanwhile."""
_OUT_OF_TOUCH = ("unknown", "silent", "lost", "asleep", "uncontrolled")


_NEWS_LEASES = 0.4
"""For a site's unhurried news to reach the root, and a trim that allows for it to come back."""


class Quickened(NamedTuple):
    """A device that has lately proved quicker than the root may still think."""

    pace: int
    trim_kw: float
    """Both as they were."""
    until: float


class Device:
    __slots__ = (
        "_held_s",
        "_news_s",
        "_saturates",
        "_sharing",
        "_storage",
        "_told",
        "_told_at",
        "able",
        "calm",
        "feeds_kw",
        "follower",
        "gain",
        "heard_at",
        "held_back_kw",
        "high_kw",
        "low_kw",
        "output_kw",
        "pace",
        "quickened",
        "range",
        "reading",
        "setpoint_kw",
        "spec",
        "state",
        "sun_kw",
        "sunshine",
        "trim_kw",
    )

    def __init__(self, spec: DeviceSpec, settings: ProtocolSettings, now: float) -> None:
        self.spec = spec
        self.state: DeviceState = "unknown"
        self.reading: Reading | None = None
        self.heard_at = now
        self.output_kw = 0.0
        self.setpoint_kw: float | None = None
        self.low_kw, self.high_kw = spec.min_kw, spec.max_kw
        """Setpoints outside these are never written."""
        self.able = (0.0, 0.0)
        """The range that it would offer if it were well."""
        self.range = Range()
        """The range that it offers."""
        self.calm = False
        """The same reading again would change nothing."""
        self.sunshine: Sunshine | None = None
        self.sun_kw = math.inf
        """The most that PV can give, as reported or estimated."""
        self.held_back_kw = 0.0
        """How far a limit on the site's sum moved its power, when it was last planned."""
        self.feeds_kw = 0.0
        """What a hybrid's battery is charging with. Its PV cannot be curtailed below that."""
        self.follower = Follower(spec)
        self.gain = self.follower.gain
        self._sharing = settings.sharing
        self._storage = Storage(spec, settings) if spec.kind == "battery" else None
        ramp_s = spec.scale_kw / 2 / spec.ramp_kw_per_s if spec.ramp_kw_per_s else 0.0
        self._held_s = ramp_s + spec.write_interval_s
        self.pace = self._find_pace()
        self.quickened: Quickened | None = None
        self.trim_kw = 0.0
        """What it was last asked to add for slower devices."""
        self._news_s = _NEWS_LEASES * settings.lease_s
        self._saturates = False
        self._told = (0.0, 0.0)
        self._told_at = now

    @property
    def is_slow(self) -> bool:
        """To act on a setpoint once it is written."""
        return self.follower.delay_s > PACES_S[1]

    @property
    def is_on_its_way(self) -> bool:
        response = self.follower.response
        if not (response.moving and any(response.shape)):
            return False
        return any(abs(kw - response.model_kw) > TINY_KW for kw in response.to_come_kw())

    @property
    def shown_state(self) -> DeviceState:
        """An operator hears that it does not follow before the fleet stops waiting for it."""
        return "ignoring" if self.state == "ok" and self.follower.obedience.doubted else self.state

    def observe(self, reading: Reading, now: float) -> bool:
        """Take in a reading, and say whether the range on offer has changed."""
        before, able_before, output_before = self.state, self.able, self.output_kw
        elapsed_s = math.inf if before in _OUT_OF_TOUCH else now - self.heard_at
        self.reading, self.heard_at, self.output_kw = reading, now, reading.output_kw
        self.state = self._follow(reading, now)
        growing = self._work_out_range(reading, elapsed_s, now)

        if self.state == "ok":
            span, steady = self.able, self.able == able_before
        else:
            span, steady = (self.output_kw, self.output_kw), self.output_kw == output_before
        change_kw = max(abs(span[0] - self._told[0]), abs(span[1] - self._told[1]))
        news = change_kw > TINY_KW and (
            steady
            or self.state != before
            or change_kw >= NEWS * self.spec.scale_kw
            or now - self._told_at >= SMALL_NEWS_S
        )
        if news:
            self._tell(span, now)
        self.calm = (
            (news or change_kw <= TINY_KW)
            and self.follower.calm
            and self.sunshine is None
            and self.quickened is None
            and not (growing or (reading.soc_step_pct and reading.output_kw))
        )
        return news

    def miss(self, now: float) -> None:
        """It did not answer. It is probably still running, so it counts as fixed."""
        self.state = "lost" if self.state == "unknown" else "silent"
        self.calm = False
        self.fix(self.output_kw, now)

    def lose(self, now: float) -> None:
        self.state, self.output_kw = "lost", 0.0
        self.fix(0.0, now)

    def fix(self, power_kw: float, now: float) -> None:
        self._tell((power_kw, power_kw), now)

    def command(self, power_kw: float | None, now: float) -> None:
        """Note a changed setpoint. The device may go on obeying the old one while it settles."""
        self.follower.command(power_kw, self.reading, now)
        self.setpoint_kw = power_kw
        self.calm = False

    def expected_kw(self, setpoint_kw: float) -> float:
        """What a setpoint will give in the end: for PV it is only a ceiling."""
        return min(self.gain.gives_kw(setpoint_kw), self.sun_kw)

    def expected_soon_kw(self, at: float) -> float:
        return min(self.follower.expected_kw(at), max(self.sun_kw, self.output_kw))

    def in_flight_kw(self) -> tuple[float, float]:
        """The least and the most that it may give before a new setpoint could act."""
        output_kw = self.output_kw
        if self.setpoint_kw is None:
            return output_kw, output_kw
        powers_kw = [self.expected_kw(kw) for kw in self.follower.response.to_come_kw()]
        if abs(output_kw - powers_kw[-1]) > self.follower.slack_kw:
            powers_kw.append(output_kw)
        return min(powers_kw), max(powers_kw)

    def unseen_kw(self, now: float) -> tuple[float, float]:
        """Where it may really be, if what looks like its dead time is the age of its readings."""
        follower = self.follower
        if self.state != "ok" or not follower.response.moving:
            return self.output_kw, self.output_kw
        if not follower.response.known:
            return self.in_flight_kw()
        soon_kw = self.expected_soon_kw(now + follower.response.shape.dead_s + self.spec.poll_s)
        return min(self.output_kw, soon_kw), max(self.output_kw, soon_kw)

    def status(self, offered: Range) -> DeviceStatus:
        reading = self.reading
        return DeviceStatus(
            id=self.spec.id,
            kind=self.spec.kind,
            state=self.shown_state,
            setpoint_kw=self.setpoint_kw,
            output_kw=self.output_kw,
            min_kw=offered.min_kw,
            max_kw=offered.max_kw,
            soc_pct=reading.soc_pct if reading else None,
            estimated=self.sunshine is not None,
            has_timer=reading.has_timer if reading else None,
        )

    def _tell(self, span: tuple[float, float], now: float) -> None:
        self._told, self._told_at = span, now
        self.range = device_range(self.spec.kind, span[0], span[1], self._sharing)

    def _follow(self, reading: Reading, now: float) -> DeviceState:
        follower = self.follower
        if self.state in _OUT_OF_TOUCH:
            # Nothing says how the sky has changed, or which setpoints the device has kept.
            self.sunshine = None
            follower.lose_track()
            follower.command(self.setpoint_kw, reading, now)
        if reading.asleep or not reading.controllable:
            follower.lose_track()
            return "asleep" if reading.controllable else "uncontrolled"
        if self.spec.kind == "pv" and reading.available_kw is None:
            follower.observe(reading, now, Hidden(self.sun_kw, self.high_kw))
        else:
            follower.observe(reading, now)
        self._take_pace(self._find_pace(), now)
        return "ignoring" if follower.obedience.ignoring else "ok"

    def _take_pace(self, pace: int, now: float) -> None:
        if self.quickened is not None and now >= self.quickened.until:
            self.quickened = None
        if pace < self.pace:
            was = max(self.pace, self.quickened.pace if self.quickened else 0)
            self.quickened = Quickened(was, self.trim_kw, now + self._news_s)
        self.pace = pace

    def _find_pace(self) -> int:
        follower = self.follower
        if not follower.reliable:
            return len(PACES_S)
        pace = bisect_left(PACES_S, follower.delay_s + self._held_s)
        return pace if follower.response.known else max(pace, 1 + (follower.late_s > _LATE_S))

    def _work_out_range(self, reading: Reading, elapsed_s: float, now: float) -> bool:
        """Say whether the offer has yet to grow to the sun."""
        spec, growing = self.spec, False
        low_kw, high_kw = spec.min_kw, spec.max_kw
        if reading.max_kw is not None:
            high_kw = max(min(high_kw, reading.max_kw), low_kw, min(high_kw, 0.0))
        if reading.min_kw is not None:
            low_kw = min(max(low_kw, reading.min_kw), max(low_kw, 0.0))
        least_kw, most_kw = low_kw, high_kw
        if self._storage is not None and reading.soc_pct is not None:
            low_kw, high_kw, least_kw, most_kw = self._storage.narrow(
                reading, reading.soc_pct, low_kw, high_kw, sum(self.follower.response.shape)
            )
        elif spec.kind == "pv":
            most_kw = high_kw if reading.asleep else self._look_at_sun(reading, high_kw, now)
            self.sun_kw = most_kw = min(most_kw, high_kw)
            least_kw = max(least_kw, min(self.feeds_kw, self.output_kw))
            if spec.ramp_kw_per_s:
                # The others make room as fast as the offer grows, so it grows as the output can.
                most_kw = max(self.able[1] + spec.ramp_kw_per_s * elapsed_s, self.output_kw)
                most_kw, growing = min(most_kw, self.sun_kw), most_kw < self.sun_kw
        if self.gain.value != 1:
            # A weak device is offered at its rating until a share has proved too much for it.
            setpoint_kw = self.setpoint_kw
            self._saturates |= bool(setpoint_kw and not low_kw < setpoint_kw < high_kw)
            if self._saturates:
                most_kw = min(most_kw, self.gain.gives_kw(high_kw))
                least_kw = max(least_kw, self.gain.gives_kw(low_kw))
        self.low_kw, self.high_kw, self.able = low_kw, high_kw, (min(least_kw, most_kw), most_kw)
        return growing

    def _look_at_sun(self, reading: Reading, rated_kw: float, now: float) -> float:
        if reading.available_kw is not None:
            self.sunshine = None
            return max(reading.available_kw, 0.0)
        if self.sunshine is None or rated_kw != self.high_kw:
            # Under a limit there is nothing to go on. Too high a guess is soon put right by
            # the output, whereas too low a one would keep the device curtailed.
            guess_kw = rated_kw if reading.limited else max(reading.output_kw, 0.0)
            self.sunshine = Sunshine(rated_kw, guess_kw, self._sharing == "proportional", now)
            return guess_kw
        # With no setpoint of ours, there may still be one from an earlier run of the node.
        unset_kw = 0.0 if reading.limited else math.inf
        limits_kw = self.follower.limits_kw(now) or (unset_kw, unset_kw)
        self.sunshine.observe(reading, limits_kw, self.follower.sky, now)
        return self.sunshine.estimate_kw
