"""A node's devices: readings become one offer, and a dispatch becomes setpoints.

Whatever the fleet sends, each setpoint is finite and within the device's and the site's limits.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from dcn.protocol.effects import Dispatch, Offer, Setpoint
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import Range, add_ranges
from dcn.protocol.site.connection import Connection
from dcn.protocol.site.cover import Cover
from dcn.protocol.site.device import Device
from dcn.protocol.site.energy import Energy
from dcn.protocol.site.meter import Meter
from dcn.protocol.site.model import Condition, DeviceSpec, DeviceStatus, Reading, SiteLimits
from dcn.protocol.site.planner import Planner, own_kw
from dcn.protocol.site.reactive import Vars
from dcn.protocol.site.writer import Writer
from dcn.protocol.sums.delivery import NO_DELIVERY, PACES_APART

__all__ = ["DeviceSpec", "DeviceStatus", "Reading", "Site", "SiteLimits"]

_NOT_ANSWERING = ("silent", "lost")
_UNCOUNTED = ("unknown", "lost")


class Site:
    """A device offers nothing, and is not written, until its first reading.

    `offer`, `delivery`, `reactive`, `stores` and `condition` are each the same object until they
    have changed enough to tell the fleet.
    """

    def __init__(
        self,
        devices: Sequence[DeviceSpec],
        limits: SiteLimits,
        settings: ProtocolSettings,
        now: float,
    ) -> None:
        self._settings = settings
        self._order = [spec.id for spec in devices]
        self._devices = [Device(spec, settings, now) for spec in devices if spec.kind != "meter"]
        self._writers = {device.spec.id: Writer(device, settings) for device in self._devices}
        meters = [Meter(spec, self._devices, now) for spec in devices if spec.kind == "meter"]
        if len(meters) > 1:
            raise ValueError("a site has one grid meter")
        self._meter = meters[0] if meters else None
        self._connection = Connection(self._devices, limits, self._meter)
        self._planner = Planner(self._writers, self._connection, settings.sharing)
        # Uniform weights agree on the range alone.
        self._cover = Cover(self._devices) if settings.weights == "tree" else None
        self._energy, self._vars = Energy(self._devices, settings), Vars(self._devices, settings)
        self._stale = False
        """Something has happened that may change a setpoint."""
        self.rated_kw = (
            sum(min(device.spec.min_kw, 0.0) for device in self._devices),
            sum(max(device.spec.max_kw, 0.0) for device in self._devices),
        )
        self.offer = Offer(Range(), dict.fromkeys(self._writers, Range()))
        self.output_kw = 0.0
        """Like the offer's total, less the site's other load if the command is at the meters."""
        self.delivery, self.condition = NO_DELIVERY, Condition(len(devices))
        self.reactive, self.stores = self._vars.sums, self._energy.stores
        self.revision = 0
        """Grows with each reading after which the node should be polled."""
        self.deadline = math.inf
        """When `poll` next has work."""

    def observe(self, device: str, reading: Reading | None, now: float) -> None:
        """Take in a reading, or None if the device did not answer."""
        writer = self._writers.get(device)
        if writer is not None and writer.device.calm and reading == writer.device.reading:
            writer.device.heard_at = now
            if self._meter is None or not self._meter.waiting:
                return
        else:
            if reading is not None and not math.isfinite(sum(filter(None, reading))):
                reading = None
            if writer is not None:
                self._observe_device(writer, reading, now)
        if self._meter is not None:
            self._attend_to_meter(self._meter, device, reading, now)

    def apply(self, dispatch: Dispatch, now: float) -> None:
        planner = self._planner
        if planner.left or (dispatch.mode == "serve" and math.isnan(dispatch.level)):
            return
        if self._meter is not None:
            self._meter.end_test()
        planner.apply(dispatch)
        self._replan()

    def leave(self, now: float) -> None:
        """Go to the fallback for good. There is no time left to ramp."""
        planner = self._planner
        if planner.left:
            return
        if planner.dispatch.mode == "serve":
            self.apply(Dispatch("fallback"), now)
        planner.left = True
        self._replan()
        last_kw, ranges = planner.plan(self.offer, now), {}
        for device in self._devices:
            power_kw, planned_kw = device.output_kw, last_kw.get(device.spec.id)
            if device.state == "ok" and (planned_kw is not None or device.setpoint_kw is not None):
                power_kw = device.expected_kw(own_kw(device) if planned_kw is None else planned_kw)
            ranges[device.spec.id] = Range(power_kw)
        self.delivery = NO_DELIVERY
        self._offer(ranges, drift=False)

    def poll(self, now: float) -> list[Setpoint]:
        """The writes that are due: changes, steps of ramps, and rewinds of timers."""
        if now < self.deadline:
            return []
        writers, dispatch, cover = self._writers, self._planner.dispatch, self._cover
        deadline = self._expire_silent_devices(now) if self.condition.lost else math.inf
        replan, due = self._stale, []
        for writer in writers.values():
            replan = replan or writer.needs_plan(now)
        if replan:
            powers, self._stale = self._planner.plan(self.offer, now), False
            self._planner.written()
            due = [Setpoint(id, kw) for id, kw in powers.items() if writers[id].commit(kw, now)]
        else:
            for name, writer in writers.items():
                if now >= writer.refresh_at and writer.commit(writer.device.setpoint_kw, now):
                    due.append(Setpoint(name, writer.device.setpoint_kw))
        due = self._vars.complete(due, dispatch.reactive if dispatch.mode == "serve" else None, now)
        self.reactive, deadline = self._vars.sums, min(deadline, self._vars.deadline)
        if cover is not None:
            if replan or now >= cover.deadline:
                cover.update(dispatch, self.offer, now)
            self.delivery, deadline = cover.sums, min(deadline, cover.deadline)
        for writer in writers.values():
            deadline = min(deadline, writer.move_at, writer.refresh_at)
        self.deadline = deadline
        return due

    def status(self, now: float) -> list[DeviceStatus]:
        offered = self.offer.devices
        rows = {device.spec.id: device.status(offered[device.spec.id]) for device in self._devices}
        if self._meter is not None:
            rows[self._meter.spec.id] = self._meter.status(self._settings.lease_s, now)
        return [rows[name] for name in self._order]

    @property
    def _counted_load_kw(self) -> float:
        if self._meter is None or self._settings.measure != "meters":
            return 0.0
        return self._meter.load_kw

    def _replan(self) -> None:
        self._stale, self.deadline = True, -math.inf

    def _observe_device(self, writer: Writer, reading: Reading | None, now: float) -> None:
        device = writer.device
        state, shown, last = device.state, device.shown_state, device.reading
        if reading is None:
            if state in _NOT_ANSWERING:
                return
            device.miss(now)
            writer.pause()
            news = replan = True
        else:
            before = _bearings(device)
            news = device.observe(reading, now)
            rescaled = last is None or reading.step_kw != last.step_kw
            if reading.shared_kw != (last and last.shared_kw):
                self._connection.find_hybrids()
                news = True
            self._connection.couple_hybrids()
            if writer.synced and (device.state != state or rescaled):
                writer.refresh_at = now  # It may have lost the setpoint, or now misread it.
            replan = (
                rescaled
                or before != _bearings(device)
                or self._connection.binds
                or device.sunshine is not None
                or device.state != "ok"
                or (self._cover is not None and device.pace >= PACES_APART)
                or (news and self._planner.dispatch.trim != 0)
            )
            if self._meter is not None and state in _UNCOUNTED:
                self._meter.recount(device, device.output_kw)
        if self._meter is not None and (reading and reading.output_kw) != (last and last.output_kw):
            self._meter.stir()
        if self._energy.observe(device, now) or news:
            self._renew_offer(drift=not news)
        if self._vars.observe(device, now):
            self.deadline = -math.inf
        self.stores, self.reactive = self._energy.stores, self._vars.sums
        if device.shown_state != shown:
            self._count_troubles()
        self._add_up()
        if replan:
            self._replan()

    def _attend_to_meter(
        self, meter: Meter, device: str, reading: Reading | None, now: float
    ) -> None:
        before = (meter.state, meter.load_kw, meter.test)
        if device == meter.spec.id:
            meter.observe(reading, now)
            self._connection.test_meter(now)
        if meter.waiting:
            meter.take_turn(now)
        if before != (meter.state, meter.load_kw, meter.test):
            self._renew_offer()
            self._count_troubles()
            self._add_up()
            self._replan()

    def _add_up(self) -> None:
        self.output_kw = sum(device.output_kw for device in self._devices) - self._counted_load_kw
        self.revision += 1

    def _count_troubles(self) -> None:
        states = [device.shown_state for device in self._devices]
        states += [] if self._meter is None else [self._meter.state]
        lost = sum(state in _NOT_ANSWERING for state in states)
        astray = sum(state in ("ignoring", "uncontrolled") for state in states)
        if (condition := Condition(len(states), lost, astray)) != self.condition:
            self.condition = condition

    def _expire_silent_devices(self, now: float) -> float:
        """Stop counting devices whose lease has ended, and say when the next one's does."""
        deadline = math.inf
        for device in self._devices:
            if device.state == "silent":
                ends_at = device.heard_at + self._settings.lease_s
                if now < ends_at:
                    deadline = min(deadline, ends_at)
                    continue
                last_kw = device.output_kw
                device.lose(now)
                if self._meter is not None:
                    self._meter.recount(device, -last_kw)
                self._add_up()
                self._renew_offer()
                self._stale = True
        return deadline

    def _renew_offer(self, drift: bool = False) -> None:
        if self._planner.left:
            return
        ranges = {device.spec.id: device.range for device in self._devices}
        if self._connection.binds:
            ranges = self._connection.narrow(ranges)
        self._offer(self._energy.arrange(ranges), drift=drift)
        self.stores = self._energy.stores

    def _offer(self, ranges: dict[str, Range], *, drift: bool) -> None:
        total = add_ranges(ranges.values())
        if load_kw := self._counted_load_kw:
            total = replace(total, min_kw=total.min_kw - load_kw)
        if ranges != self.offer.devices or total != self.offer.total:
            self.offer = Offer(total, ranges, self.offer.revision + (not drift))


def _bearings(device: Device) -> tuple[object, ...]:
    """What a reading can change that bears on the setpoint, or on the room to cover."""
    late = device.follower.late_s > 0
    pace = device.pace, device.quickened
    return device.state, device.low_kw, device.high_kw, device.gain.value, pace, late
