"""The driver for a device that is described by a register map."""

from dcn.devices.bus import Bus
from dcn.devices.driver import Driver, Nameplate
from dcn.devices.faults import DeviceError
from dcn.devices.maps.control import Control
from dcn.devices.maps.reader import Reader
from dcn.devices.maps.tables import RegisterMap
from dcn.devices.record import Record
from dcn.devices.settings import DeviceSettings
from dcn.devices.words import Write
from dcn.protocol.effects import Setpoint
from dcn.protocol.site.model import Reading

ABSURD = "far beyond its rating"
_NO_SETPOINT = "has no setpoint in its register map"
_ABSURD_RATINGS, _ABSURD_KW = 2, 1
"""A power beyond this many ratings and this much more comes of a wrong map."""


class MappedDriver(Driver):
    def __init__(
        self, device: DeviceSettings, layout: RegisterMap, bus: Bus, lease_s: float, record: Record
    ) -> None:
        self._device, self._layout, self._record = device, layout, record
        self._reader = Reader(layout, bus, device.unit)
        self._control: Control | None = None
        if layout.setpoint is not None and device.kind != "meter":
            self._control = Control(device, layout, layout.setpoint, self._reader, lease_s, record)
            self.follows_partner = layout.setpoint.bounds_ac
        self._ac_kw: float | None = None
        self.nameplate = Nameplate(layout.manufacturer, layout.model)

    async def read(self) -> Reading:
        device, layout = self._device, self._layout
        power_kw = _kilo(await self._reader.measure(layout.power))
        if device.kind == "meter":
            if power_kw is None:
                raise DeviceError("gives no valid power")  # Which is not a power of 0.
            output_kvar = _kilo(await self._reader.optional(layout.reactive_power))
            return Reading(power_kw, output_kvar=output_kvar, has_timer=False, controllable=False)
        scale_kw = max(device.rated_kw, -device.min_kw)
        no_power = "is asleep"
        if power_kw is not None and abs(power_kw) > _ABSURD_RATINGS * scale_kw + _ABSURD_KW:
            no_power = (
                f"reads as {power_kw:g} kW, {ABSURD}: check the address, type, "
                "word_order and scale of `power` in its register map"
            )
            if not self._record.held:
                raise DeviceError(no_power)
            power_kw = None  # One that fails to be read is not written, and could not be stopped.
        reading = await self._measurements(power_kw)
        # The PV of many a hybrid can only be measured, which is no fault.
        problem = "" if self._control or self.partner else _NO_SETPOINT
        if device.kind == "battery" and layout.soc and reading.soc_pct is None:
            problem, reading = "gives no state of charge", self._without_gauge(reading)
        if (control := self._control) is not None:
            reading = await control.look(reading)
            self.lapsed, self.leftover = control.lapsed, control.leftover
            self.notice = control.notice
            if not reading.controllable:
                problem = "gives no valid scale for its setpoint"
        self.problem = no_power if reading.asleep else problem
        return reading

    async def read_serial(self) -> str | None:
        return await self._reader.serial()

    def plan(self, setpoint: Setpoint) -> list[Write]:
        if self._control is None:
            raise DeviceError(_NO_SETPOINT)
        self.lapsed = False
        partner_kw = self.partner.setpoint_kw if self.partner and self.follows_partner else None
        return self._control.plan(setpoint, partner_kw or 0.0)

    def acknowledge(self, write: Write) -> None:
        if self._control is not None:
            self._control.acknowledge(write)
            self.leftover = self._control.leftover

    def work_around(self, write: Write) -> bool:
        return self._control is not None and self._control.work_around(write)

    def doubt(self) -> None:
        if self._control is not None:
            self._control.doubt()

    def forget(self) -> None:
        self._ac_kw = None
        self._reader.forget()
        if self._control is not None:
            self._control.forget()

    async def _measurements(self, power_kw: float | None) -> Reading:
        layout, optional = self._layout, self._reader.optional
        if self._ac_kw is None:
            self._ac_kw = _kilo(await optional(layout.ac_rating)) or None
        charge_kw = _kilo(await optional(layout.max_charge))
        discharge_kw = _kilo(await optional(layout.max_discharge))
        gauge = layout.soc
        stepped = gauge and gauge.type != "float32" and gauge.scale_address is None
        return Reading(
            power_kw or 0.0,
            available_kw=_kilo(await optional(layout.available)),
            soc_pct=await optional(gauge),
            soc_step_pct=gauge.scale if gauge and stepped else 0.0,
            min_kw=None if charge_kw is None else -abs(charge_kw),
            max_kw=None if discharge_kw is None else abs(discharge_kw),
            has_timer=False,
            asleep=power_kw is None,
            controllable=False,
            output_kvar=_kilo(await optional(layout.reactive_power)),
            min_kvar=0.0,
            max_kvar=0.0,
            shared_kw=self._ac_kw,
        )

    def _without_gauge(self, reading: Reading) -> Reading:
        """Nothing shows where the battery is, so it may not move toward a bound that was set."""
        device = self._device
        if device.soc_min_pct or device.reserve_pct:
            reading = reading._replace(max_kw=0.0)
        return reading._replace(min_kw=0.0) if device.soc_max_pct < 100 else reading


def _kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000
