"""The two controls in which an owner may have left a standing limit: PV's, and a battery's."""

import math
import time
from collections import deque

from dcn.devices.sunspec.block import Block
from dcn.devices.sunspec.control import WINDOW_124, Control
from dcn.devices.sunspec.controller import Controller, Terms
from dcn.devices.words import Write

_CHARGE_LIMIT, _DISCHARGE_LIMIT = 1, 2
"""The bits of StorCtl_Mod."""
_RUNNING_PCT = 5.0
"""An inverter that gives more than this is under no limit of 0, whatever it reads back."""
_ROUNDING_PCT = 1.0
_RECENT = 8
"""Setpoints that a device which reads back late may still be showing."""
_STEADY_POLLS = 20
"""After this many, a limit with no timer is noted in the record. Sooner would wear an SD card."""


class LimitController(Controller):
    """A ceiling on generation. `standing_pct` is the owner's, if the settings give it."""

    def __init__(
        self, control: Control, block: Block, terms: Terms, standing_pct: float | None = None
    ) -> None:
        super().__init__(control, block, terms)
        self._standing_pct = standing_pct
        self._running = False
        self._enabled_at = math.inf
        """Since when someone else's limit has been seen in force."""
        self._left_key = self._key("left")
        left = self._originals.get(self._left_key)
        self._recent = deque([] if left is None else [left], maxlen=_RECENT)
        self._steady_polls = 0
        self._newcomer: dict[str, float] = {}
        """Someone else's limit that has been seen once, while the node holds the control."""
        self._given_back: tuple[float, dict[str, float]] | None = None
        """The node's last limit, which a slow device shows for a while yet, and the owner's."""

    @property
    def has_timer(self) -> bool:
        """One that would end in no limit at all is not used under a standing limit."""
        if not super().has_timer:
            return False
        keeps_limit = self.can_revert_to_value and self._terms.record.durable
        return keeps_limit or self.bounds()[1] == math.inf

    def bounds(self) -> tuple[float, float]:
        return 0.0, self._limit_pct(self._found())

    def observe(self, output_pct: float) -> None:
        self._running = output_pct > _RUNNING_PCT
        shown = self.block.shown(self.control.value)
        theirs = self.enabled and not self.taken
        self._enabled_at = min(self._enabled_at, time.monotonic()) if theirs else math.inf
        if not self.taken:
            if self._given_back and not (self.enabled and _is_about(shown, self._given_back[0])):
                self._given_back = None
            return
        if self._recent and _is_about(shown, self._recent[-1]):
            self._recent = deque([self._recent[-1]], maxlen=_RECENT)
            self._steady_polls += 1
            if self._steady_polls == _STEADY_POLLS or not self._recent[-1]:
                self._note_what_is_left()
            self._newcomer = {}
            return
        before, self._newcomer = self._newcomer, {}
        if (newcomer := self._someone_elses(shown)) == before:
            self._originals |= {self._key(name): value for name, value in newcomer.items()}
        else:
            self._newcomer = newcomer

    def take(self, value: float, revert_to: float | None) -> list[Write]:
        if not self.taken:
            self._recent.append(self.block.shown(self.control.value) or 0.0)
        if not self._recent or value != self._recent[-1]:
            self._recent.append(value)
            self._steady_polls = 0
            self._originals.pop(self._left_key, None)
        if revert_to is None and (limit_pct := self.bounds()[1]) < math.inf:
            revert_to = limit_pct
        writes = super().take(value, revert_to)
        if not value:
            self._note_what_is_left()  # It is where a node that stops leaves it.
        return writes

    def _note_what_is_left(self) -> None:
        if not self.has_timer:
            self._originals[self._left_key] = self._recent[-1]

    def _someone_elses(self, shown: float | None) -> dict[str, float]:
        control, recent = self.control, self._recent
        if shown is None or shown >= 100 or not self.enabled or (self._running and not shown):
            return {}
        if shown == self.block.shown(control.revert_value):
            return {}
        timer_s = self.block.shown(control.timer)
        our_timer = timer_s == math.ceil(self._terms.lease_s)
        if recent:
            ours = min(recent) - _ROUNDING_PCT <= shown <= max(recent) + _ROUNDING_PCT
        else:
            ours = our_timer or not self.has_timer
        if ours:
            return {}
        timer = {} if timer_s is None else {control.timer: 0.0 if our_timer else timer_s}
        return {control.value: shown, control.enable: 1.0} | timer

    def _found(self) -> dict[str, float]:
        if self._given_back and not self.taken:
            return dict(self._given_back[1])
        control, found = self.control, super()._found() | self._newcomer
        if control.value not in found or (
            self._running and not self.taken and not found[control.value]
        ):
            found |= self._neutral()
        if not self.taken and time.monotonic() - self._enabled_at > found.get(
            control.timer, math.inf
        ):
            found[control.timer] = (
                0  # That timer is not running, and writing it back would start it.
            )
        if self._standing_pct is not None:
            found[control.value] = self._standing_pct
            if self._standing_pct < 100:
                found[control.enable] = 1
                found |= {control.timer: 0} if control.timer in found else {}
        return found

    def _limit_pct(self, found: dict[str, float]) -> float:
        limit_pct = found[self.control.value]
        return limit_pct if found[self.control.enable] and limit_pct < 100 else math.inf

    def _forces_power(self) -> bool:
        return False

    def _neutral(self) -> dict[str, float]:
        return {self.control.value: 100.0}

    def _let_go(self) -> None:
        if self.taken and self._recent:
            self._given_back = (self._recent[-1], self._found())
        super()._let_go()
        self._originals.pop(self._left_key, None)
        self._recent.clear()
        self._newcomer = {}


class WindowController(Controller):
    """Model 124 bounds a battery's power on both sides. A window of no width is a setpoint."""

    on = _CHARGE_LIMIT | _DISCHARGE_LIMIT
    _rewrites_switch = False  # It would cost a second request.

    def bounds(self) -> tuple[float, float]:
        return _window(self._found())

    def _spread(self, value: float) -> dict[str, float]:
        return {"OutWRte": value, "InWRte": 0.0 - value}

    def _ordered(self, points: dict[str, float]) -> dict[str, float]:
        """The window is widened before it is narrowed, so that it is never inside out."""
        rising = points.get("OutWRte", 0.0) > self.block.last_known("OutWRte")
        return points if rising else dict(reversed(points.items()))

    def _aids(self, value: float) -> dict[str, float]:
        return super()._aids(value) | ({"ChaGriSet": 1} if value < 0 else {})

    def _forces_power(self) -> bool:
        shown = {name: self.block.shown(name) for name in ("StorCtl_Mod", "OutWRte", "InWRte")}
        least, most = _window({name: v for name, v in shown.items() if v is not None})
        # With no record, a window shut at 0 is more likely a node's fallback than an owner's.
        return least > 0 or most < 0 or (least == most and not self._terms.record.durable)

    def _neutral(self) -> dict[str, float]:
        return {"OutWRte": 100.0, "InWRte": 100.0}

    def _is_only_value(self) -> bool:
        return (self.block.shown("InWRte") or 0.0) >= 0


def _is_about(shown_pct: float | None, sent_pct: float) -> bool:
    return shown_pct is not None and abs(shown_pct - sent_pct) <= _ROUNDING_PCT


def _window(points: dict[str, float]) -> tuple[float, float]:
    mode = int(points.get("StorCtl_Mod", 0))
    least = -points.get("InWRte", math.inf) if mode & _CHARGE_LIMIT else -math.inf
    most = points.get("OutWRte", math.inf) if mode & _DISCHARGE_LIMIT else math.inf
    return least, most


def controller_for(
    control: Control, block: Block, terms: Terms, standing_pct: float | None = None
) -> Controller:
    if control.is_limit:
        return LimitController(control, block, terms, standing_pct)
    return (WindowController if control is WINDOW_124 else Controller)(control, block, terms)
