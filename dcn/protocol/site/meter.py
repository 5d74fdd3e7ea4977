"""A site's other load: what its devices give, less what its grid meter shows.

The two are read at different moments. So the estimate moves only as far as no movement of the
devices, within the meter's delay, could explain. It is exact once they have been still that long.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import islice

from dcn.protocol.site.device import Device
from dcn.protocol.site.evidence import Evidence
from dcn.protocol.site.model import DeviceSpec, DeviceState, DeviceStatus, Reading

_TURN_S = 0.9
"""The least time between the readings that are used. Delays are counted in these turns."""
_MOST_TURNS = 34
_FORGETTING = 0.98
_EXACT = 0.001
_MOVEMENT = 0.005
"""Shares of the devices' rating: an error worth nothing, and a movement that a meter must show."""
_LEAST_SCALE_KW = 5.0
_PATIENCE_S = 3.0
TEST_AFTER_S = 60.0
"""A reading that a limit rests on is tested by a small step, once it has stood this long."""

Span = tuple[float, float]


class Lateness:
    """How many turns late the meter may be: those delays that make the load look steadiest."""

    def __init__(self) -> None:
        self.turns = _MOST_TURNS - 2
        self._moves_kw = deque([0.0] * (_MOST_TURNS - 1), maxlen=_MOST_TURNS - 1)
        self._unrest_kw = [0.0] * (_MOST_TURNS - 1)

    def observe(self, moved_kw: float, shown_kw: float, least_kw: float, slack_kw: float) -> None:
        """The devices have `moved_kw` in this turn, and the meter has `shown_kw` of change."""
        self._moves_kw.appendleft(moved_kw)
        if max(map(abs, self._moves_kw)) > least_kw:
            self._unrest_kw = [
                _FORGETTING * unrest_kw + abs(move_kw - shown_kw)
                for unrest_kw, move_kw in zip(self._unrest_kw, self._moves_kw, strict=True)
            ]
            most_kw = min(self._unrest_kw) + slack_kw
            self.turns = max(n for n, kw in enumerate(self._unrest_kw) if kw <= most_kw)


class Meter:
    def __init__(self, spec: DeviceSpec, devices: Sequence[Device], now: float) -> None:
        self.spec = spec
        self.state: DeviceState = "unknown"
        """A frozen meter is `silent`."""
        self.load_kw = 0.0
        """Positive is consumption. It keeps its last value while the meter is not `ok`."""
        self.waiting = False
        """A reading waits for every device to be read after it."""
        self.test: Span | None = None
        """While the meter is being tested, the sum of the devices is to be kept within this."""
        self._devices = devices
        scale_kw = max(sum(device.spec.scale_kw for device in devices), _LEAST_SCALE_KW)
        self.movement_kw = _MOVEMENT * scale_kw
        self._evidence = Evidence(_EXACT * scale_kw)
        self._lateness = Lateness()
        self._turns: deque[list[Span]] = deque(maxlen=_MOST_TURNS)
        """Newest first: where each device was, or may have got to unseen."""
        self._reading = self._used = Reading(math.nan)
        self._read_at, self._changed_at, self._heard_at = -math.inf, now, now
        self._total_kw = 0.0
        self._shown: Span = (-math.inf, math.inf)
        """The totals of the devices that the meter's present value may stand for."""
        self._frozen_at = math.inf
        self._still_turns = 0
        self._flickered = False
        """A reading between two turns was different, so the meter is not frozen."""

    def observe(self, reading: Reading | None, now: float) -> None:
        if reading is None:
            self.state = "silent" if self._turns else "lost"
            self.waiting, self.test, self._still_turns = False, None, 0
        elif self._still_turns > _MOST_TURNS and reading == self._used:
            self._heard_at = now
        elif not self.waiting and now >= self._read_at + _TURN_S:
            self._reading, self._read_at, self.waiting = reading, now, True
        elif reading.output_kw != self._reading.output_kw:
            self._flickered = True

    def stir(self) -> None:
        """A device has moved."""
        self._still_turns = 0

    def recount(self, device: Device, change_kw: float) -> None:
        """A device has been lost or found. What it gives becomes part of the load, or stops."""
        index = self._devices.index(device)
        for turn in self._turns:
            turn[index] = (device.output_kw, device.output_kw)
        if self._turns:
            self.load_kw += change_kw
        self._total_kw += change_kw
        self._shown = (self._shown[0] + change_kw, self._shown[1] + change_kw)

    def is_due_a_test(self, now: float) -> bool:
        quiet = self.state == "ok" and self.test is None and self._still_turns > 0
        return quiet and now >= self._changed_at + TEST_AFTER_S

    def begin_test(self, total_kw: float, *, upwards: bool) -> None:
        step_kw, self._still_turns = 2 * self._least_shown_kw, 0
        self.test = (total_kw + step_kw, math.inf) if upwards else (-math.inf, total_kw - step_kw)

    def end_test(self) -> None:
        """A new dispatch comes first. If it moves nothing, the test begins again."""
        self.test, self._still_turns = None, 0

    def take_turn(self, now: float) -> None:
        """Use the waiting reading, if every device that answers has been read since."""
        devices = self._devices
        for device in devices:
            unread = device.heard_at < self._read_at or device.state == "unknown"
            if unread and device.state not in ("silent", "lost"):
                return
        reading, first = self._reading, not self._turns
        total_kw = sum(device.output_kw for device in devices)
        self._turns.appendleft([device.unseen_kw(now) for device in devices])
        self._evidence.hear(total_kw - reading.output_kw)
        changed = self._flickered or reading.output_kw != self._used.output_kw
        self._flickered = False
        low_kw, high_kw = span = self._span_kw()
        if changed:
            self._shown, self._changed_at, self._frozen_at, self.test = span, now, math.inf, None
        else:
            self._check_life(total_kw, span, now)
        if not first and now < self._frozen_at:
            slack_kw = 2 * (self.movement_kw + self._evidence.slack_kw)
            moved_kw, shown_kw = total_kw - self._total_kw, reading.output_kw - self._used.output_kw
            self._lateness.observe(moved_kw, shown_kw, self._evidence.floor_kw, slack_kw)
        self.waiting, self._used, self._total_kw = False, reading, total_kw
        if first:
            self.load_kw = total_kw - reading.output_kw
        elif self._frozen_at == math.inf:
            self._estimate(low_kw - reading.output_kw, high_kw - reading.output_kw, now)
        if now >= self._frozen_at:
            self.state, self.test = "silent", None
        else:
            self.state, self._heard_at = "ok", now
        still = not (changed or self._evidence.open) and high_kw - low_kw <= 5 * self.movement_kw
        self._still_turns = self._still_turns + 1 if still and self._frozen_at == math.inf else 0

    def status(self, lease_s: float, now: float) -> DeviceStatus:
        lost = self.state == "silent" and now >= self._heard_at + lease_s
        return DeviceStatus(
            id=self.spec.id,
            kind="meter",
            state="lost" if lost else self.state,
            setpoint_kw=None,
            output_kw=self._used.output_kw if self._turns else 0.0,
            min_kw=0.0,
            max_kw=0.0,
            soc_pct=None,
            estimated=False,
            has_timer=None,
        )

    @property
    def _least_shown_kw(self) -> float:
        return self.movement_kw + self._reading.step_kw

    def _span_kw(self) -> Span:
        """The least and the most that the devices may have given when the meter measured."""
        low_kw = high_kw = 0.0
        for spans in zip(*islice(self._turns, self._lateness.turns + 2), strict=True):
            low_kw += min(spans)[0]
            high_kw += max(high for _, high in spans)
        return low_kw, high_kw

    def _check_life(self, total_kw: float, span: Span, now: float) -> None:
        """A value that stays exactly the same while the devices move is frozen."""
        low_kw, high_kw = self._shown
        if self._frozen_at < math.inf:
            return
        if not low_kw - self._least_shown_kw <= total_kw <= high_kw + self._least_shown_kw:
            turn_s = max(self.spec.poll_s, _TURN_S, *(d.spec.poll_s for d in self._devices))
            late_s = max((self._lateness.turns + 1) * turn_s, self.spec.settle_s)
            self._frozen_at = now + late_s + _PATIENCE_S
        elif low_kw <= span[0] and span[1] <= high_kw:
            self._shown = span

    def _estimate(self, least_kw: float, most_kw: float, now: float) -> None:
        evidence = self._evidence
        error_kw = min(max(self.load_kw, least_kw), most_kw) - self.load_kw
        if abs(error_kw) > self.movement_kw + 1.5 * evidence.slack_kw:
            evidence.dismiss()
            self.load_kw += error_kw
        else:
            self.load_kw += evidence.weigh(error_kw, 0.0, 0.0, now) or 0.0
