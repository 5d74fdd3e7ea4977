"""A site's part in covering for slow devices: its gaps and its quick room, and its trim."""

import math
from collections.abc import Sequence

from dcn.protocol.effects import Dispatch, Offer
from dcn.protocol.sharing import KW_DIGITS
from dcn.protocol.site.device import Device
from dcn.protocol.sums.delivery import COVERING_PACES, NO_DELIVERY, PACES_APART, Delivery, fill

TICK_S = 0.5
"""How often a gap is predicted anew while a slow device is on its way."""
_AHEAD_S = 0.4
"""Half a tick, and a little for the way to the root and back."""
_DEAD_BAND_PACE = 3


class Cover:
    def __init__(self, devices: Sequence[Device]) -> None:
        self.sums = NO_DELIVERY
        """The same object until it has changed enough to tell."""
        self.deadline = math.inf
        self._devices = devices
        self._gaps_kw = [0.0] * len(devices)

    def update(self, dispatch: Dispatch, offer: Offer, now: float) -> None:
        self.deadline = math.inf
        if dispatch.mode != "serve":
            self.sums = NO_DELIVERY
            return
        gaps_kw, ups_kw, downs_kw = [0.0] * 3, [0.0] * 3, [0.0] * 3
        slowest = max([device.pace for device in self._devices], default=0)
        for index, device in enumerate(self._devices):
            if device.state != "ok" or device.setpoint_kw is None:
                continue
            pace = device.pace
            low_kw, share_kw, high_kw = _place_kw(device, dispatch, offer)
            if _covers(device):
                ups_kw[pace] += high_kw - share_kw
                downs_kw[pace] += share_kw - low_kw
            if pace >= PACES_APART:
                gap_kw = device.expected_soon_kw(now + _AHEAD_S) - share_kw
                gap_kw -= trim_kw(device, dispatch, offer)
                if device.is_on_its_way:
                    self.deadline = now + TICK_S
            elif slowest >= PACES_APART or device.spec.deadband_kw:
                # It is where it was told, but its dead band may be holding that back, or a limit
                # while it waits for a slower device. Its trim and its ramp must not count: a gap
                # that answered the trim would make a loop.
                power_kw = min(max(device.expected_kw(device.setpoint_kw), low_kw), high_kw)
                gap_kw, pace = power_kw - share_kw, slowest
                if device.spec.deadband_kw:
                    pace = max(pace, _DEAD_BAND_PACE)
                else:
                    held_kw = device.held_back_kw
                    gap_kw = min(max(gap_kw, min(held_kw, 0.0)), max(held_kw, 0.0))
            else:
                continue
            gaps_kw[pace - PACES_APART] += self._steadied_kw(index, gap_kw)
        sums = Delivery(
            _to_the_watt(gaps_kw),
            _to_the_watt(ups_kw),
            _to_the_watt(downs_kw),
            int(dispatch.trim != 0),
        )
        if sums != self.sums:
            self.sums = sums

    def _steadied_kw(self, index: int, gap_kw: float) -> float:
        """Noise and rounding are no gap, and no change of one."""
        device = self._devices[index]
        slack_kw = device.follower.slack_kw + (device.reading.step_kw if device.reading else 0.0)
        if abs(gap_kw) <= (slack_kw / 2 if self._gaps_kw[index] else slack_kw):
            self._gaps_kw[index] = 0.0
        elif abs(gap_kw - self._gaps_kw[index]) > slack_kw:
            self._gaps_kw[index] = gap_kw
        return self._gaps_kw[index]


def trim_kw(device: Device, dispatch: Dispatch, offer: Offer) -> float:
    """What a device adds to its share for slower ones. `offer` is the site's newest."""
    if not (dispatch.trim and math.isfinite(dispatch.trim) and _covers(device)):
        return 0.0
    low_kw, share_kw, high_kw = _place_kw(device, dispatch, offer)
    room_kw = high_kw - share_kw if dispatch.trim > 0 else share_kw - low_kw
    added_kw = fill(dispatch.trim, device.pace) * room_kw
    if (was := device.quickened) is None:
        return added_kw
    # A trim meant for its old pace would ask it for all of its room at the new one.
    most_kw = max(abs(was.trim_kw), abs(fill(dispatch.trim, was.pace)) * room_kw)
    return min(max(added_kw, -most_kw), most_kw)


def _covers(device: Device) -> bool:
    spares_flash = device.spec.deadband_kw or device.spec.write_interval_s
    return device.pace < COVERING_PACES and not (device.follower.late_s or spares_flash)


def _place_kw(device: Device, dispatch: Dispatch, offer: Offer) -> tuple[float, float, float]:
    """Its share, between the ends of its newest offer.

    What a cloud or a limit has taken from the share is in that offer, and must not count twice.
    """
    newest = offer.devices[device.spec.id]
    low_kw, high_kw = newest.min_kw, newest.max_kw
    share_kw = dispatch.offer.devices.get(device.spec.id, newest).power_at(dispatch.level)
    return low_kw, min(max(low_kw, share_kw), high_kw), high_kw


def _to_the_watt(powers_kw: list[float]) -> tuple[float, float, float]:
    a, b, c = powers_kw
    return a and round(a, KW_DIGITS), b and round(b, KW_DIGITS), c and round(c, KW_DIGITS)
