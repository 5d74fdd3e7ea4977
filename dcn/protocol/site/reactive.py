"""A site's reactive power: each inverter's room beside its active power, and its share of it.

Active power comes first. Whatever the fleet sends, no inverter is asked for more than its rating
leaves beside the larger of its setpoint and its measured power.
"""

import math
from collections.abc import Iterable

from dcn.protocol.effects import Setpoint
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import DRIFT_S, KW_DIGITS
from dcn.protocol.site.device import Device
from dcn.protocol.sums.reactive import NO_REACTIVE, Reactive
from dcn.units import MAX_KW

Room = tuple[float, float]
"""To inject and to absorb, both as positive numbers."""

MEASURED_NEWS = 0.01
"""Of the rating: measured power that is nearer than this to what was counted on is noise."""
_TINY_KVAR = 1e-6
_NO_ROOM: Room = (0.0, 0.0)


class _Inverter:
    """One device, or the PV and the battery of a hybrid. The first that can takes the vars."""

    def __init__(self, devices: list[Device]) -> None:
        self.devices = devices
        self.carrier: Device | None = None
        self.rated_kva = 0.0
        self.room = self.shared_room = _NO_ROOM
        """As told to the fleet, and as it was when the level in force was worked out."""
        self.share_by = math.inf
        """When the level applies to `room`, even if no new one has come."""
        self.given_kvar: float | None = None
        self.written: dict[str, float] = {}
        """The vars in force at each device that has been given some."""
        self._limits = _NO_ROOM
        self._asked_kw: float | None = None
        self._measured_kw = 0.0
        self._asked_at = self.written_at = -math.inf

    @property
    def output_kvar(self) -> float:
        """A hybrid's devices read the same terminals, so only one of them counts."""
        for device in filter(None, (self.carrier, *self.devices)):
            if device.state != "lost" and device.reading and device.reading.output_kvar is not None:
                return min(max(device.reading.output_kvar, -MAX_KW), MAX_KW)
        return 0.0

    def look(self) -> None:
        """Take in the devices' ratings and measured power."""
        self.carrier, self._limits = None, _NO_ROOM
        # A hybrid whose PV sleeps is kept running by its battery.
        running = any(device.state == "ok" for device in self.devices)
        for device in self.devices:
            reading = device.reading
            if reading is None or not running or device.state not in ("ok", "asleep"):
                continue
            rated_kva = min(filter(None, (device.spec.rated_kva, reading.rated_kva)), default=0.0)
            inject_kvar = rated_kva if reading.max_kvar is None else reading.max_kvar
            absorb_kvar = rated_kva if reading.min_kvar is None else -reading.min_kvar
            if 0 < rated_kva <= MAX_KW and max(inject_kvar, absorb_kvar) > 0:
                self.carrier, self.rated_kva = device, rated_kva
                self._limits = (max(inject_kvar, 0.0), max(absorb_kvar, 0.0))
                break
        measured_kw = abs(sum(device.output_kw for device in self.devices))
        if abs(measured_kw - self._measured_kw) > MEASURED_NEWS * self.rated_kva:
            self._measured_kw = measured_kw

    def rooms(self, now: float) -> tuple[Room, Room]:
        """The room once the active power has arrived, and the room that is safe meanwhile."""
        if self.carrier is None:
            return _NO_ROOM, _NO_ROOM
        asked_kw = None
        if any(device.setpoint_kw is not None for device in self.devices):
            asked_kw = abs(sum(map(_heading_kw, self.devices)))
        if asked_kw != self._asked_kw:
            self._asked_kw, self._asked_at = asked_kw, now
        if asked_kw is None:
            return (self._beside(self._measured_kw),) * 2
        if self._measured_kw <= asked_kw + MEASURED_NEWS * self.rated_kva:
            return (self._beside(asked_kw),) * 2
        safe, spec = self._beside(self._measured_kw), self.carrier.spec
        arriving = now < self._asked_at + spec.settle_s + spec.poll_s
        return self._beside(asked_kw) if arriving else safe, safe

    def _beside(self, power_kw: float) -> Room:
        room_kvar = math.sqrt(self.rated_kva**2 - min(power_kw, self.rated_kva) ** 2)
        return min(room_kvar, self._limits[0]), min(room_kvar, self._limits[1])


class Vars:
    def __init__(self, devices: Iterable[Device], settings: ProtocolSettings) -> None:
        self._devices = list(devices)
        self._hold_s = DRIFT_S + settings.lease_s
        """Longer than the root takes to send a level for a new room."""
        self._inverters: list[_Inverter] = []
        """Only those that have a rating or measure vars, so that other sites do no work here."""
        self._inverter_of: dict[str, _Inverter] = {}
        self._level: float | None = None
        self.sums = NO_REACTIVE
        """The same object until it has changed."""
        self.deadline = math.inf

    def observe(self, device: Device, now: float) -> bool:
        """Follow a reading or a miss, and say whether `complete` may have something to write."""
        inverter = self._inverter_of.get(device.spec.id) or self._adopt(device)
        if inverter is None:
            return False
        inverter.look()
        if self._level is None:
            inverter.room = inverter.rooms(now)[0]
            self._add_up()
        return self._level is not None

    def complete(self, due: list[Setpoint], level: float | None, now: float) -> list[Setpoint]:
        """Add vars to the writes that are due, and the writes that only vars call for."""
        if level is not None:
            level = None if math.isnan(level) else min(max(level, -1.0), 1.0)
        fresh, self._level = level != self._level, level
        if not self._inverters:
            return due
        writes = {setpoint.device: setpoint for setpoint in due}
        self.deadline = math.inf
        for inverter in self._inverters:
            self._share(inverter, fresh, now)
            for device in inverter.devices:
                self._write(inverter, device, writes, now)
        self._add_up()
        return list(writes.values())

    def _adopt(self, device: Device) -> _Inverter | None:
        spec, reading = device.spec, device.reading
        if reading is None or not (spec.rated_kva or reading.rated_kva or reading.output_kvar):
            return None
        together = [device]
        if spec.inverter is not None:
            together = [each for each in self._devices if each.spec.inverter == spec.inverter]
        inverter = _Inverter(together)
        self._inverters.append(inverter)
        self._inverter_of |= {each.spec.id: inverter for each in together}
        return inverter

    def _share(self, inverter: _Inverter, fresh: bool, now: float) -> None:
        level = self._level
        if fresh:
            # The root worked this level out from the room that it had been told.
            inverter.shared_room = inverter.room
        inverter.room, (inject_kvar, absorb_kvar) = inverter.rooms(now)
        if level is None or abs(level) == 1 or now >= inverter.share_by:
            inverter.shared_room = inverter.room
        if inverter.shared_room == inverter.room:
            inverter.share_by = math.inf
        elif fresh or inverter.share_by == math.inf:
            inverter.share_by = now + self._hold_s
        self.deadline = min(self.deadline, inverter.share_by)
        inverter.given_kvar = None
        if level is not None and inverter.carrier is not None:
            kvar = level * inverter.shared_room[level < 0]
            inverter.given_kvar = min(max(kvar, -absorb_kvar), inject_kvar) + 0.0

    def _write(
        self, inverter: _Inverter, device: Device, writes: dict[str, Setpoint], now: float
    ) -> None:
        name, spec = device.spec.id, device.spec
        kvar = inverter.given_kvar if device is inverter.carrier else None
        before = inverter.written.get(name)
        if name in writes:
            power_kw = writes[name].power_kw
        elif device.state in ("silent", "lost", "uncontrolled") or kvar == before:
            return
        else:
            power_kw = device.setpoint_kw
            if kvar is not None and before is not None:
                if abs(kvar - before) <= max(spec.deadband_kw, _TINY_KVAR):
                    return
                if now < (allowed_at := inverter.written_at + spec.write_interval_s):
                    self.deadline = min(self.deadline, allowed_at)
                    return
        if power_kw is None or kvar is None:
            # A release hands back everything, and nothing would rewind the timer of the vars.
            kvar = None
            inverter.written.pop(name, None)
        else:
            inverter.written[name] = kvar
            if kvar != before:
                inverter.written_at = now
        if name in writes or kvar != before:
            writes[name] = Setpoint(name, power_kw, kvar)

    def _add_up(self) -> None:
        inject = absorb = output = given = 0.0
        for inverter in self._inverters:
            inject += inverter.room[0]
            absorb += inverter.room[1]
            output += inverter.output_kvar
            given += inverter.given_kvar or 0.0
        sums = Reactive(*(round(kvar, KW_DIGITS) + 0.0 for kvar in (inject, absorb, output, given)))
        if sums != self.sums:
            self.sums = sums


def _heading_kw(device: Device) -> float:
    """For PV this is its ceiling, which the sun may reach at any moment."""
    if device.setpoint_kw is None or device.state != "ok":
        return device.output_kw
    return device.gain.gives_kw(device.setpoint_kw)
