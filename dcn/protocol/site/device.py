"""One device as its site sees it: what it can offer, and whether it does as it is told."""

import math
from collections import deque

from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import Range, device_range
from dcn.protocol.site.model import DeviceSpec, DeviceState, DeviceStatus, Reading
from dcn.protocol.site.storage import Storage
from dcn.protocol.site.sunshine import Sunshine

FOLLOW_TOLERANCE = 0.05
"""Of the rating. Real inverters regulate to a few percent."""
PATIENCE_S = 3.0
"""How long output may stray from the setpoint, after the device has had time to settle."""
NEWS = 0.005
"""A change of range by this share of the rating is told at once."""
SMALL_NEWS_S = 10.0
"""A smaller one is told when it has stopped moving, or after this long."""
TINY_KW = 1e-7
_HISTORY = 32


class Device:
    __slots__ = (
        "_astray_at",
        "_history",
        "_sharing",
        "_storage",
        "_stuck_kw",
        "_told",
        "_told_at",
        "able",
        "calm",
        "heard_at",
        "high_kw",
        "low_kw",
        "output_kw",
        "range",
        "reading",
        "setpoint_kw",
        "spec",
        "state",
        "sunshine",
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
        self._sharing = settings.sharing
        self._storage = Storage(spec, settings) if spec.kind == "battery" else None
        self._history: deque[tuple[float, float | None]] | None = None
        self._astray_at = math.inf
        self._stuck_kw = 0.0
        self._told = (0.0, 0.0)
        self._told_at = now

    def observe(self, reading: Reading, now: float) -> bool:
        """Take in a reading, and say whether the range on offer has changed."""
        before, able_before, output_before = self.state, self.able, self.output_kw
        if before in ("unknown", "silent", "lost", "asleep"):
            # Nothing says how the sky has changed, or which setpoints the device has kept.
            self.sunshine = None
            self._astray_at = math.inf
        self.reading, self.heard_at, self.output_kw = reading, now, reading.output_kw
        self._work_out_range(reading, now)
        if not reading.controllable:
            self.state = "uncontrolled"
        elif reading.asleep:
            self.state = "asleep"
        elif reading.refused:
            self.state, self._stuck_kw = "ignoring", reading.output_kw
        else:
            self.state = self._judge(reading, now)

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
            and self._history is None
            and self._astray_at == math.inf
            and self.sunshine is None
            and not (reading.soc_step_pct and reading.output_kw)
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
        if self._history is None:
            self._history = deque(maxlen=_HISTORY)
        self._history.append((now + self.spec.settle_s, self.setpoint_kw))
        self.setpoint_kw = power_kw
        self.calm = False

    def expected_kw(self, setpoint_kw: float) -> float:
        """What a setpoint will give: for PV it is only a ceiling."""
        return min(setpoint_kw, self.able[1]) if self.spec.kind == "pv" else setpoint_kw

    def status(self, offered: Range) -> DeviceStatus:
        reading = self.reading
        return DeviceStatus(
            id=self.spec.id,
            kind=self.spec.kind,
            state=self.state,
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

    def _work_out_range(self, reading: Reading, now: float) -> None:
        spec = self.spec
        low_kw, high_kw = spec.min_kw, spec.max_kw
        if reading.max_kw is not None:
            high_kw = max(min(high_kw, reading.max_kw), low_kw, min(high_kw, 0.0))
        if reading.min_kw is not None:
            low_kw = min(max(low_kw, reading.min_kw), max(low_kw, 0.0))
        least_kw, most_kw = low_kw, high_kw
        if self._storage is not None and reading.soc_pct is not None:
            low_kw, high_kw, least_kw, most_kw = self._storage.narrow(
                reading, reading.soc_pct, low_kw, high_kw
            )
        elif spec.kind == "pv" and not reading.asleep:
            most_kw = min(high_kw, self._sun_kw(reading, high_kw, now))
            least_kw = min(low_kw, most_kw)
        self.low_kw, self.high_kw, self.able = low_kw, high_kw, (least_kw, most_kw)

    def _sun_kw(self, reading: Reading, rated_kw: float, now: float) -> float:
        if reading.available_kw is not None:
            self.sunshine = None
            return max(reading.available_kw, 0.0)
        if self.sunshine is None:
            # Under a limit there is nothing to go on. Too high a guess is soon put right by
            # the output, whereas too low a one would keep the device curtailed.
            guess_kw = rated_kw if reading.limited else max(reading.output_kw, 0.0)
            self.sunshine = Sunshine(rated_kw, guess_kw, self._sharing == "proportional", now)
            return guess_kw
        # With no setpoint of ours, there may still be one from an earlier run of the node.
        unset_kw = 0.0 if reading.limited else math.inf
        limits_kw = [unset_kw if kw is None else kw for kw in self._in_force(now)]
        self.sunshine.observe(reading.output_kw, limits_kw, reading.step_kw, now)
        return self.sunshine.estimate_kw

    def _in_force(self, now: float) -> list[float | None]:
        """Every setpoint that the device may still be obeying."""
        history = self._history
        while history and history[0][0] <= now:
            history.popleft()
        if not history:
            self._history = None
            return [self.setpoint_kw]
        return [self.setpoint_kw, *(kw for _, kw in history)]

    def _judge(self, reading: Reading, now: float) -> DeviceState:
        """Only measured power counts: devices acknowledge setpoints that they do not apply."""
        in_force = self._in_force(now)
        if self.setpoint_kw is None:
            self._astray_at = math.inf
            return "ok"
        output_kw = reading.output_kw
        slack_kw = FOLLOW_TOLERANCE * self.spec.scale_kw + reading.step_kw + TINY_KW
        if self.state == "ignoring":
            # A setpoint that happens to pass where the device is stuck proves nothing.
            obeys = abs(output_kw - self.expected_kw(self.setpoint_kw)) <= slack_kw
            if not obeys:
                self._stuck_kw = output_kw
            if not obeys or abs(output_kw - self._stuck_kw) <= slack_kw / 2:
                return "ignoring"
        else:
            powers = [kw for kw in in_force if kw is not None]
            if len(powers) == len(in_force) and not (
                self.expected_kw(min(powers)) - slack_kw <= output_kw <= max(powers) + slack_kw
            ):
                self._astray_at = min(self._astray_at, now)
                if now - self._astray_at < PATIENCE_S:
                    return "ok"
                self._stuck_kw = output_kw
                return "ignoring"
        self._astray_at = math.inf
        return "ok"
