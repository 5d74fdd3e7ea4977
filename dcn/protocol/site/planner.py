"""From a dispatch to the next setpoint of each device."""

import math
from collections.abc import Mapping

from dcn.protocol.effects import Dispatch, Offer
from dcn.protocol.settings import Sharing
from dcn.protocol.sharing import Range, device_range
from dcn.protocol.site.connection import Connection
from dcn.protocol.site.cover import trim_kw
from dcn.protocol.site.device import Device
from dcn.protocol.site.limits import Plan
from dcn.protocol.site.writer import Writer

_WRITABLE = ("ok", "ignoring", "asleep")
_NOTHING = Range()
_CURTAILED = 0.5
"""Any level within the first tier."""


class Planner:
    def __init__(
        self, writers: Mapping[str, Writer], connection: Connection, sharing: Sharing
    ) -> None:
        self.dispatch = Dispatch()
        self.left = False
        """There is no time left to ramp."""
        self._writers, self._connection, self._sharing = writers, connection, sharing
        self._held_kw: dict[str, float] = {}
        self._urgent = False

    def apply(self, dispatch: Dispatch) -> None:
        if dispatch.mode != self.dispatch.mode:
            self._urgent, self._held_kw = True, {}
        self.dispatch = dispatch

    def plan(self, offer: Offer, now: float) -> dict[str, float | None]:
        """The setpoints for now, where None releases. `offer` is the site's newest."""
        plans: list[Plan] = []
        powers: dict[str, float | None] = {}
        for name, writer in self._writers.items():
            device = writer.device
            if self.dispatch.mode == "undecided" or device.state not in _WRITABLE:
                writer.pause()
                continue
            wanted_kw = self._goal_kw(device, offer, now)
            goal_kw = own_kw(device) if wanted_kw is None else wanted_kw
            plan = writer.plan(goal_kw, self._urgent, now)
            if self.left and writer.move_at < math.inf:
                plan.power_kw = min(max(goal_kw, device.low_kw), device.high_kw)
                writer.move_at = math.inf
            if wanted_kw is None and self._may_release(writer):
                writer.move_at, powers[name] = math.inf, None
            else:
                plans.append(plan)
        if self._connection.binds:
            free_kw = [plan.least_kw for plan in plans]
            self._connection.hold(plans)
            for plan, before_kw in zip(plans, free_kw, strict=True):
                plan.device.held_back_kw = plan.least_kw - before_kw
        for plan in plans:
            powers[plan.device.spec.id] = plan.power_kw
        return powers

    def written(self) -> None:
        self._urgent = False

    def _may_release(self, writer: Writer) -> bool:
        device = writer.device
        if device.spec.kind == "pv" and not self._connection.may_release_pv:
            return False
        ramping = device.spec.ramp_kw_per_s is not None and writer.move_at < math.inf
        return device.setpoint_kw is None or not ramping

    def _goal_kw(self, device: Device, offer: Offer, now: float) -> float | None:
        """The setpoint at which the device should end up, or None for its own control."""
        spec, dispatch = device.spec, self.dispatch
        if dispatch.mode == "serve":
            return device.gain.setpoint_for(self._power_kw(device, offer, now))
        if device.sunshine is not None:
            device.sunshine.level = 0.0
        if dispatch.mode == "released" or spec.fallback == "release":
            return None
        if spec.fallback == "zero":
            return 0.0
        held_kw = device.output_kw if device.setpoint_kw is None else device.setpoint_kw
        return self._held_kw.setdefault(spec.id, held_kw)

    def _power_kw(self, device: Device, offer: Offer, now: float) -> float:
        dispatch, sunshine = self.dispatch, device.sunshine
        if sunshine is not None:
            sunshine.level = dispatch.level
        if device.state != "ok":
            # The fleet counts it as fixed, so it has no share but the one that it would have.
            would = device_range(device.spec.kind, *device.able, self._sharing)
            share_kw, obedience = would.power_at(dispatch.level), device.follower.obedience
            return obedience.test_kw(share_kw, now) if obedience.ignoring else share_kw
        share_kw = dispatch.offer.devices.get(device.spec.id, _NOTHING).power_at(dispatch.level)
        if not math.isfinite(share_kw):
            return 0.0
        extra_kw = device.trim_kw = trim_kw(device, dispatch, offer)
        if sunshine is None:
            return share_kw + extra_kw
        if extra_kw < 0:
            sunshine.level = _CURTAILED
        return share_kw + extra_kw + sunshine.headroom_kw


def own_kw(device: Device) -> float:
    """What a device does when left alone: PV gives all it can, and the rest idle."""
    if device.spec.kind == "pv":
        return device.high_kw
    return min(max(0.0, device.low_kw), device.high_kw)
