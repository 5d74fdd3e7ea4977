"""The driver for SunSpec devices of both generations."""

from dcn.devices.bus import MOST_REGISTERS, Bus
from dcn.devices.faults import DeviceError, RefusedError
from dcn.devices.settings import DeviceSettings
from dcn.devices.sunspec import scan as points
from dcn.devices.sunspec.control import WATTS_704, WINDOW_124, Controller, choose
from dcn.devices.sunspec.model import Model
from dcn.devices.sunspec.reader import LayoutChangedError, refresh
from dcn.devices.sunspec.scan import Scan, scan
from dcn.devices.words import Write
from dcn.protocol.site.model import Reading

_RATINGS_EVERY = 30
"""Polls between two readings of the ratings, which an installer may change."""
_IDLE = 0.01
"""Of the rating. Whatever state it claims, a device that gives more than this is awake."""


class SunSpecDriver:
    def __init__(self, device: DeviceSettings, bus: Bus, lease_s: float) -> None:
        self._device, self._bus, self._lease_s = device, bus, lease_s
        self._scale_kw = max(device.rated_kw, -device.min_kw)
        self._scan: Scan | None = None
        self._controller: Controller | None = None
        self._runs: list[list[tuple[Model, int]]] = []
        self._merge = True
        self._polls = 0
        self._asleep = False
        self._least_kw = self._most_kw = self._hundred_pct_kw = 0.0
        self._last: tuple[list[list[int]], Reading] | None = None
        self.problem = ""
        """Why a device that answers cannot take part."""

    def forget(self) -> None:
        """It may have restarted, with other models or other scales."""
        self._scan = self._controller = None

    async def read(self) -> Reading:
        if (found := self._scan) is not None:
            try:
                await self._poll(found)
            except LayoutChangedError:
                found = None
            else:
                was_asleep = self._asleep
                reading = self._reading(found)
                if reading.asleep or (reading.controllable and not was_asleep):
                    return reading
                if not was_asleep and self._polls % _RATINGS_EVERY:
                    return reading
        return self._reading(await self._discover())

    def plan(self, power_kw: float | None) -> list[Write]:
        controller, device = self._controller, self._device
        if controller is None:
            raise DeviceError(self.problem or "has not been identified yet")
        if power_kw is None:
            return controller.release()
        revert_to = None
        if device.fallback != "release":
            revert_to = self._in_own_unit(controller, power_kw if device.fallback == "hold" else 0)
        value = self._in_own_unit(controller, power_kw)
        try:
            return controller.take(value, revert_to, self._lease_s, device.toggle_enable)
        except ValueError as error:
            raise DeviceError(f"cannot be set to {power_kw:g} kW: {error}") from None

    def acknowledge(self, write: Write) -> None:
        if self._controller is not None:
            self._controller.acknowledge(write)

    async def _discover(self) -> Scan:
        self.forget()
        found = await scan(self._bus, self._device.unit)
        self._scan, self._last = found, None
        self._controller = choose(found, self._device.kind, self._device.write_function)
        self._plan_reads(found)
        return found

    def _plan_reads(self, found: Scan) -> None:
        device = self._device
        sources = [points.POWER, points.STATE]
        if device.kind == "pv":
            sources += [points.AVAILABLE]
        elif device.kind == "battery":
            sources += [points.BATTERY_POWER, points.SOC, points.RESERVE]
        wanted = [found.find(source) for source in sources]
        if wanted[0] is None:  # Asleep: watch every model that may come to life.
            wanted += [(found.models[m], name) for m, name in points.POWER if m in found.models]
        if device.kind == "battery" and found.find(points.SOC) is None:
            wanted += [(found.models[m], name) for m, name in points.SOC if m in found.models]
        if (controller := self._controller) is not None:
            wanted += [(controller.model, controller.control.value)]
        reach: dict[Model, int] = {}
        for model, name in filter(None, wanted):
            reach[model] = max(reach.get(model, 0), model.reach(name))
        self._runs = []
        for model in sorted(reach, key=lambda model: model.address):
            end = model.address + reach[model]
            if self._merge and self._runs and end - self._runs[-1][0][0].address <= MOST_REGISTERS:
                self._runs[-1].append((model, reach[model]))
            else:
                self._runs.append([(model, reach[model])])

    async def _poll(self, found: Scan) -> None:
        self._polls += 1
        bus, unit = self._bus, self._device.unit
        try:
            for run in self._runs:
                await refresh(bus, unit, run)
        except RefusedError:
            if all(len(run) == 1 for run in self._runs):
                raise
            self._merge = False  # It allows no read across two models.
            self._plan_reads(found)
            for run in self._runs:
                await refresh(bus, unit, run)
        if self._polls % _RATINGS_EVERY == 0:
            self._last = None
            for model in filter(None, map(found.models.get, (121, 702))):
                await refresh(bus, unit, [(model, len(model.words))])

    def _reading(self, found: Scan) -> Reading:
        registers = [model.words for run in self._runs for model, _ in run]
        if self._last is None or self._last[0] != registers:
            self._last = ([each.copy() for each in registers], self._decode(found))
        return self._last[1]

    def _decode(self, found: Scan) -> Reading:
        kind, controller = self._device.kind, self._controller
        power_w = found.value(points.BATTERY_POWER) if kind == "battery" else None
        if power_w is None:
            power_w = found.value(points.POWER)
        if power_w is None and not any(model in found.models for model, _ in points.POWER):
            self.forget()
            raise DeviceError("has no SunSpec model that reports its power (101-103, 111-113, 701)")
        output_kw = (power_w or 0.0) / 1000
        state = found.state()
        # An idle battery may call itself off or on standby, and still follow a setpoint.
        stopped = state not in (None, "running", "throttled") if kind == "pv" else state == "fault"
        self._asleep = power_w is None or (stopped and output_kw <= _IDLE * self._scale_kw)
        self.problem = ""
        if self._asleep:
            self.problem = "is in a fault state" if state == "fault" else "is asleep"
        if controller is None:
            self.problem = self.problem or _no_control(self._device)
            return Reading(output_kw, asleep=self._asleep, controllable=False, has_timer=False)

        self._work_out_scale(found, controller)
        control, model = controller.control, controller.model
        kw_per_unit = 0.001 if control is WATTS_704 else self._hundred_pct_kw / 100
        # Some devices read back a limit that they are plainly not obeying.
        limit_kw = (model.value(control.value) or 0.0) * kw_per_unit
        limited = controller.enabled and abs(output_kw - limit_kw) <= 0.05 * self._scale_kw
        reading = Reading(
            output_kw,
            min_kw=self._least_kw,
            max_kw=self._most_kw,
            step_kw=model.step(control.value) * kw_per_unit,
            has_timer=controller.has_timer,
            limited=limited,
            asleep=self._asleep,
        )
        if kind == "pv" and (available_w := found.value(points.AVAILABLE)) is not None:
            # The point is loosely defined. It cannot be the sun's power if the output is above it.
            if available_w / 1000 >= output_kw - 0.05 * self._scale_kw:
                return reading._replace(available_kw=available_w / 1000)
        elif kind == "battery" and (gauge := found.find(points.SOC)):
            energy_wh = found.rating(points.ENERGY)
            return reading._replace(
                soc_pct=gauge[0].value(gauge[1]),
                soc_step_pct=gauge[0].step(gauge[1]),
                reserve_pct=found.value(points.RESERVE) or 0.0,
                energy_kwh=energy_wh / 1000 if energy_wh else None,
            )
        return reading

    def _work_out_scale(self, found: Scan, controller: Controller) -> None:
        """What 100% is, and the powers that both the ratings and the register allow."""
        control, model = controller.control, controller.model
        maximum_w = found.rating(points.MAXIMUM)
        charge_w = discharge_w = None
        if not control.is_limit:
            charge_w, discharge_w = found.rating(points.CHARGE), found.rating(points.DISCHARGE)
        if control is WINDOW_124:
            self._hundred_pct_kw = (model.value("WChaMax") or 0.0) / 1000
        else:
            self._hundred_pct_kw = (maximum_w or discharge_w or self._scale_kw * 1000) / 1000
        largest = model.largest(control.value)
        fits_kw = largest / 1000
        if control is not WATTS_704:
            fits_kw = min(largest, 100.0) * self._hundred_pct_kw / 100
        self._most_kw = min([fits_kw, *(w / 1000 for w in (maximum_w, discharge_w) if w)])
        self._least_kw = 0.0 if control.is_limit else -min(fits_kw, (charge_w or 1e12) / 1000)

    def _in_own_unit(self, controller: Controller, power_kw: float) -> float:
        device, control = self._device, controller.control
        power_kw = min(max(power_kw, device.min_kw), device.rated_kw)
        power_kw = min(max(power_kw, self._least_kw), self._most_kw)
        if device.invert_sign and not control.is_limit:
            power_kw = -power_kw
        if control is WATTS_704:
            return power_kw * 1000
        return 100 * power_kw / self._hundred_pct_kw if self._hundred_pct_kw else 0.0


def _no_control(device: DeviceSettings) -> str:
    if device.kind == "pv":
        return "has no SunSpec power limit (model 123 or 704), so it cannot be controlled"
    needs = "WSetPct, with write_function = 6" if device.write_function == 6 else "WSet or WSetPct"
    return f"has no SunSpec power setpoint (model 124, or 704 {needs}), so it cannot be controlled"
