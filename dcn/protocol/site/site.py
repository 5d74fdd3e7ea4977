"""A node's devices: readings become one offer, and a dispatch becomes setpoints.

Whatever the fleet sends, each setpoint is finite and within the device's and the site's limits.
"""

import math
from collections.abc import Sequence

from dcn.protocol.effects import Dispatch, Offer, Setpoint
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import Range, add_ranges, device_range
from dcn.protocol.site.device import TINY_KW, Device
from dcn.protocol.site.energy import Energy
from dcn.protocol.site.limits import Plan, enforce, trim
from dcn.protocol.site.model import Condition, DeviceSpec, DeviceStatus, Reading, SiteLimits
from dcn.protocol.site.reactive import Vars
from dcn.protocol.site.sunshine import HEADROOM, MOST_SLOP
from dcn.protocol.site.writer import Writer
from dcn.protocol.sums.delivery import Delivery
from dcn.protocol.sums.reactive import Reactive
from dcn.protocol.sums.stores import Stores

__all__ = ["DeviceSpec", "DeviceStatus", "Reading", "Site", "SiteLimits"]

_WRITABLE = ("ok", "ignoring", "asleep")
_NOTHING = Range()
_UNDECIDED = Dispatch()


class Site:
    """A device offers nothing, and is not written, until its first reading."""

    def __init__(
        self,
        devices: Sequence[DeviceSpec],
        limits: SiteLimits,
        settings: ProtocolSettings,
        now: float,
    ) -> None:
        self._settings = settings
        self._meters = {spec.id for spec in devices if spec.kind == "meter"}
        self._writers = {
            spec.id: Writer(Device(spec, settings, now), settings)
            for spec in devices
            if spec.kind != "meter"
        }
        self._devices = [writer.device for writer in self._writers.values()]
        self._energy, self._vars = Energy(self._devices, settings), Vars(self._devices, settings)
        self.rated_kw = (
            sum(min(each.spec.min_kw, 0.0) for each in self._devices),
            sum(max(each.spec.max_kw, 0.0) for each in self._devices),
        )
        self.condition = Condition(len(devices))
        self.revision = 0
        """Grows with each reading after which the node should be polled."""
        self._least_kw = -math.inf if limits.import_limit_kw is None else -limits.import_limit_kw
        self._most_kw = math.inf if limits.export_limit_kw is None else limits.export_limit_kw
        self._limited = limits.import_limit_kw is not None or limits.export_limit_kw is not None
        self._dispatch = _UNDECIDED
        self._held_kw: dict[str, float] = {}
        self._stale = False
        """Something has happened that may change a setpoint."""
        self._urgent = False
        self._left = False
        self.offer = Offer(_NOTHING, dict.fromkeys(self._writers, _NOTHING))
        """The same object until it has changed enough to tell the fleet."""
        self.output_kw = 0.0
        self.delivery, self.reactive, self.stores = Delivery(), Reactive(), Stores()
        """Like the offer, each is the same object until it has changed enough to tell."""
        self.deadline = math.inf
        """When `poll` next has work."""

    def observe(self, device: str, reading: Reading | None, now: float) -> None:
        """Take in a reading, or None if the device did not answer."""
        if device in self._meters:
            return
        writer = self._writers[device]
        seen = writer.device
        if seen.calm and reading == seen.reading:
            seen.heard_at = now
            return
        self.revision += 1
        if reading is None or not math.isfinite(sum(filter(None, reading))):
            if seen.state in ("silent", "lost"):
                return
            seen.miss(now)
            writer.pause()
            news = replan = True
        else:
            before = (seen.state, seen.low_kw, seen.high_kw, seen.reading and seen.reading.step_kw)
            news = seen.observe(reading, now)
            replan = (
                before != (seen.state, seen.low_kw, seen.high_kw, reading.step_kw)
                or self._limited
                or seen.sunshine is not None
                or seen.state != "ok"
            )
            if writer.synced and (seen.state != before[0] or reading.step_kw != before[3]):
                writer.refresh_at = now  # It may have lost the setpoint, or now misread it.
        self.output_kw = sum(each.device.output_kw for each in self._writers.values())
        if self._energy.observe(seen, now) or news:
            self._renew_offer(drift=not news)
        if self._vars.observe(seen, now):
            self.deadline = -math.inf
        self.stores, self.reactive = self._energy.stores, self._vars.sums
        if replan:
            self._stale, self.deadline = True, -math.inf

    def apply(self, dispatch: Dispatch, now: float) -> None:
        if self._left or (dispatch.mode == "serve" and math.isnan(dispatch.level)):
            return
        if dispatch.mode != self._dispatch.mode:
            self._urgent = True
            self._held_kw = {}
        self._dispatch = dispatch
        self._stale, self.deadline = True, -math.inf

    def leave(self, now: float) -> None:
        """Go to the fallback for good. There is no time left to ramp."""
        if self._left:
            return
        if self._dispatch.mode == "serve":
            self.apply(Dispatch("fallback"), now)
        self._left = True
        self._stale, self.deadline = True, -math.inf
        plans = self._plan(now)[0]
        last_kw = {plan.device.spec.id: plan.device.expected_kw(plan.power_kw) for plan in plans}
        ranges = {}
        for name, writer in self._writers.items():
            device = writer.device
            power_kw = device.output_kw
            if device.state == "ok" and (name in last_kw or device.setpoint_kw is not None):
                power_kw = last_kw.get(name, device.expected_kw(_own_kw(device)))
            ranges[name] = Range(power_kw)
        self.offer = Offer(add_ranges(ranges.values()), ranges)

    def poll(self, now: float) -> list[Setpoint]:
        """The writes that are due: changes, steps of ramps, and rewinds of timers."""
        if now < self.deadline:
            return []
        writers = self._writers
        deadline = self._expire_silent_devices(now)
        powers: dict[str, float | None]
        if self._stale or any(_needs_plan(writer, now) for writer in writers.values()):
            plans, released = self._plan(now)
            powers = dict.fromkeys(released)
            powers.update((plan.device.spec.id, plan.power_kw) for plan in plans)
            self._stale = self._urgent = False
        else:
            powers = {name: w.device.setpoint_kw for name, w in writers.items() if w.synced}
        due = [Setpoint(name, kw) for name, kw in powers.items() if writers[name].commit(kw, now)]
        dispatch = self._dispatch
        due = self._vars.complete(due, dispatch.reactive if dispatch.mode == "serve" else None, now)
        self.reactive, deadline = self._vars.sums, min(deadline, self._vars.deadline)
        for writer in writers.values():
            deadline = min(deadline, writer.move_at, writer.refresh_at)
        self.deadline = deadline
        return due

    def status(self, now: float) -> list[DeviceStatus]:
        offered = self.offer.devices
        return [writer.device.status(offered[name]) for name, writer in self._writers.items()]

    def _expire_silent_devices(self, now: float) -> float:
        """Stop counting devices whose lease has ended, and say when the next one's does."""
        deadline = math.inf
        for writer in self._writers.values():
            device = writer.device
            if device.state == "silent":
                ends_at = device.heard_at + self._settings.lease_s
                if now < ends_at:
                    deadline = min(deadline, ends_at)
                    continue
                device.lose(now)
                self.output_kw = sum(each.device.output_kw for each in self._writers.values())
                self._renew_offer()
                self._stale = True
        return deadline

    def _renew_offer(self, drift: bool = False) -> None:
        if self._left:
            return
        ranges = {name: writer.device.range for name, writer in self._writers.items()}
        if self._limited:
            ranges = trim(ranges, self._least_kw, self._most_kw - self._room_to_look_kw())
        ranges = self._energy.arrange(ranges)
        self.stores = self._energy.stores
        if ranges != self.offer.devices:
            self.offer = Offer(add_ranges(ranges.values()), ranges)

    def _room_to_look_kw(self) -> float:
        """Export kept free, so that a battery at the limit cannot hide a brightening sky."""
        devices = [writer.device for writer in self._writers.values()]
        if all(device.spec.kind == "pv" for device in devices):
            return 0.0
        return min(
            sum((HEADROOM + MOST_SLOP) * d.high_kw for d in devices if d.sunshine), self._most_kw
        )

    def _plan(self, now: float) -> tuple[list[Plan], list[str]]:
        """The setpoints for now, and the devices to release."""
        plans: list[Plan] = []
        released: list[str] = []
        beyond_control: list[Device] = []
        for name, writer in self._writers.items():
            device = writer.device
            if self._dispatch.mode == "undecided" or device.state not in _WRITABLE:
                writer.pause()
                beyond_control.append(device)
                continue
            goal_kw = self._goal_kw(device)
            own = goal_kw is None
            plan = writer.plan(_own_kw(device) if goal_kw is None else goal_kw, self._urgent, now)
            if self._left and writer.move_at < math.inf:
                goal_kw = _own_kw(device) if goal_kw is None else goal_kw
                plan.power_kw = min(max(goal_kw, device.low_kw), device.high_kw)
                writer.move_at = math.inf
            if own and self._may_release(writer):
                writer.move_at = math.inf
                released.append(name)
                beyond_control.append(device)
            else:
                plans.append(plan)
        if self._limited:
            self._hold_limits(plans, beyond_control)
        return plans, released

    def _hold_limits(self, plans: list[Plan], beyond_control: list[Device]) -> None:
        least_kw, most_kw = self._least_kw, self._most_kw
        for device in beyond_control:
            # One that is released or silent may stop at any moment, so it makes no room.
            idle_kw = device.output_kw if device.state == "uncontrolled" else 0.0
            least_kw -= min(device.output_kw, idle_kw)
            most_kw -= max(device.output_kw, idle_kw)
        obeying = [plan for plan in plans if plan.device.state == "ok"]
        others = [plan for plan in plans if plan.device.state != "ok"]
        fixed_kw = sum(plan.device.output_kw for plan in others)
        enforce(obeying, least_kw - fixed_kw, most_kw - fixed_kw)
        # The others may wake or recover at any moment, so they get only the room that is left.
        least_kw -= sum(plan.device.expected_kw(plan.power_kw) for plan in obeying)
        most_kw -= sum(plan.power_kw for plan in obeying)
        enforce(others, least_kw, most_kw)

    def _may_release(self, writer: Writer) -> bool:
        device = writer.device
        if device.spec.kind == "pv":
            # An export limit outlasts the command, wherever the sun alone could pass it.
            specs = (each.device.spec for each in self._writers.values())
            if sum(spec.max_kw for spec in specs if spec.kind == "pv") > self._most_kw + TINY_KW:
                return False
        ramping = device.spec.ramp_kw_per_s is not None and writer.move_at < math.inf
        return device.setpoint_kw is None or not ramping

    def _goal_kw(self, device: Device) -> float | None:
        """Where the device should end up, or None for its own control."""
        spec, dispatch = device.spec, self._dispatch
        if device.sunshine is not None:
            device.sunshine.level = dispatch.level if dispatch.mode == "serve" else 0.0
        if dispatch.mode == "serve":
            return self._share_kw(device, dispatch)
        if dispatch.mode == "released" or spec.fallback == "release":
            return None
        if spec.fallback == "zero":
            return 0.0
        held_kw = device.output_kw if device.setpoint_kw is None else device.setpoint_kw
        return self._held_kw.setdefault(spec.id, held_kw)

    def _share_kw(self, device: Device, dispatch: Dispatch) -> float:
        level = dispatch.level
        if device.state != "ok":
            # The fleet counts it as fixed. Asking for the share that it would have is how we
            # learn that it follows again.
            kind, sharing = device.spec.kind, self._settings.sharing
            return device_range(kind, *device.able, sharing).power_at(level)
        power_kw = dispatch.offer.devices.get(device.spec.id, _NOTHING).power_at(level)
        if not math.isfinite(power_kw):
            return 0.0
        return power_kw + (device.sunshine.headroom_kw if device.sunshine else 0.0)


def _own_kw(device: Device) -> float:
    """What a device does when left alone: PV gives all it can, and the rest idle."""
    if device.spec.kind == "pv":
        return device.high_kw
    return min(max(0.0, device.low_kw), device.high_kw)


def _needs_plan(writer: Writer, now: float) -> bool:
    """A plain rewind repeats the setpoint, but a rounded one may have an error to pay back."""
    reading = writer.device.reading
    coarse = reading is not None and reading.step_kw > 0
    return now >= writer.move_at or (coarse and now >= writer.refresh_at)
