"""The driver for SunSpec inverters and batteries of both generations."""

import contextlib
import math
from functools import cache

from dcn.devices.bus import Bus
from dcn.devices.faults import DeviceError, RefusedError
from dcn.devices.record import Record
from dcn.devices.settings import DeviceSettings
from dcn.devices.sunspec import scan as points
from dcn.devices.sunspec.block import Block
from dcn.devices.sunspec.control import ACTIVE, REACTIVE, WINDOW_124, choose
from dcn.devices.sunspec.controller import Controller, Terms
from dcn.devices.sunspec.hybrid import DcSide, dc_side
from dcn.devices.sunspec.limits import controller_for
from dcn.devices.sunspec.reactive import VarController
from dcn.devices.sunspec.reader import LayoutChangedError, refresh
from dcn.devices.sunspec.scan import Scan
from dcn.devices.sunspec.unit import UnitDriver
from dcn.devices.words import Write
from dcn.protocol.effects import Setpoint
from dcn.protocol.site.model import Reading

_SETTINGS_EVERY = 30
"""Polls between two readings of the ratings and modes, which an installer may change."""
_SETTINGS_MODELS = (121, 126, 702, 705)
_IDLE = 0.01
"""Of the rating. Whatever state it claims, a device that gives more than this is awake."""
_CLOSE = 0.05
"""Of the rating. Real inverters regulate to a few percent."""


class SunSpecDriver(UnitDriver):
    def __init__(
        self, device: DeviceSettings, bus: Bus, lease_s: float, record: Record | None = None
    ) -> None:
        super().__init__(device, bus)
        self._lease_s, self._record = lease_s, record or Record()
        self._scale_kw = max(device.rated_kw, -device.min_kw)
        self.controller: Controller | None = None
        self.vars: VarController | None = None
        self._dc = DcSide()
        self._splits = False
        """It is one half of a hybrid, and reads only its own share of the AC power."""
        self._no_control = ""
        self._polls = 0
        self._asleep = False
        self._least_kw = self._most_kw = self._kw_per_unit = self._ac_kw = 0.0
        self._last: tuple[list[list[int]], Reading] | None = None

    async def read(self) -> Reading:
        if (found := self._scan) is not None:
            was_asleep = self._asleep
            with contextlib.suppress(LayoutChangedError):
                await self._poll(found)
                reading = self._reading(found)
                # More may show once it runs, or once a refusal has passed.
                woke = was_asleep and not reading.asleep
                lacking = self.controller is None or found.find(points.POWER) is None
                if not woke and not (lacking and self._polls % _SETTINGS_EVERY == 0):
                    return reading
        return self._reading(await self._discover())

    def plan(self, setpoint: Setpoint) -> list[Write]:
        if self._scan is None:
            raise DeviceError("has not been identified yet")
        try:
            writes = self._plan_power(setpoint.power_kw)
            return writes + (self.vars.plan(setpoint.reactive_kvar) if self.vars else [])
        except ValueError as error:
            raise DeviceError(f"cannot be set to {setpoint.power_kw} kW: {error}") from None

    def acknowledge(self, write: Write) -> None:
        for controller in self._controllers():
            controller.acknowledge(write)

    def doubt(self) -> None:
        for controller in self._controllers():
            controller.doubt()

    def work_around(self, write: Write) -> bool:
        return any(controller.work_around(write) for controller in self._controllers())

    def _controllers(self) -> list[Controller]:
        return [each for each in (self.controller, self.vars) if each is not None]

    def _set_up(self, found: Scan) -> None:
        device, quirks = self._device, self._quirks
        if not found.candidates(points.POWER):
            raise DeviceError("has no SunSpec model that reports its power (101-103, 111-113, 701)")
        function = device.write_function
        if quirks.write_function and function == 16:
            function = quirks.write_function
        terms = Terms(self._record, self._lease_s, device.toggle_enable, quirks.broken_timer)
        block_of = cache(lambda model: Block(found.models[model], function, quirks))
        control = choose(found, ACTIVE[device.kind], function)
        self._no_control = _no_control(device.kind, function)

        paired = isinstance(self.partner, SunSpecDriver)
        window = choose(found, [WINDOW_124], function)
        storage = window if paired else choose(found, ACTIVE["battery"], function)
        self._dc = dc_side(found, quirks, by_ports=storage is WINDOW_124)
        self._splits = paired and window is not None and bool(self._dc.battery)
        self.follows_partner = self._splits and device.kind == "pv"
        if paired and device.kind == "battery":
            control = window if self._splits else None
            self._no_control = (
                "does not let its battery be read and set apart from its PV, so it must be one "
                "device: dcn probe prints the settings"
            )

        controller, self.vars = None, None
        if control is not None:
            block = block_of(control.model)
            controller = controller_for(control, block, terms, device.standing_limit_pct)
            has_room = device.rated_kva or found.rating(points.APPARENT)
            # A hybrid has one var control, which its PV half holds.
            reactive = choose(found, REACTIVE, function) if has_room else None
            if reactive is not None and not (paired and device.kind == "battery"):
                timed = controller
                self.vars = VarController(reactive, found, block_of, terms, lambda: timed.has_timer)
        self.controller, self._last = controller, None
        self._choose_points(found)

    def _choose_points(self, found: Scan) -> None:
        kind = self._device.kind
        wanted = [found.find(points.STATE), found.find(points.REACTIVE_POWER)]
        # What has no value now may come to life in any of its models.
        for source in [points.POWER, *[points.SOC] * (kind == "battery")]:
            wanted += [point] if (point := found.find(source)) else found.candidates(source)
        if kind == "pv":
            wanted += [found.find(points.AVAILABLE)]
        elif kind == "battery":
            wanted += [found.find(points.RESERVE), found.find(points.CEILING)]
            wanted += [terminal for terminal, _ in self._dc.battery]
        if self._splits:
            wanted += self._dc.points
        wanted += [(each.block.model, each.control.value) for each in self._controllers()]
        self._watch.choose(wanted)

    async def _poll(self, found: Scan) -> None:
        self._polls += 1
        if self._polls % _SETTINGS_EVERY == 0:
            for model in filter(None, map(found.models.get, _SETTINGS_MODELS)):
                with contextlib.suppress(RefusedError):
                    await refresh(self._bus, self._device.unit, [(model, model.extent)])
            self._last = None
        await self._watch.poll()

    def _reading(self, found: Scan) -> Reading:
        registers = self._watch.registers
        fresh = self._last is None or self._last[0] != registers
        if fresh:
            self._ac_kw = (found.value(points.POWER) or 0.0) / 1000
        if self.controller is not None:
            self.controller.observe(100 * self._ac_kw / (self._scale_kw or 1.0))
        if fresh or self._last is None:
            self._last = ([each.copy() for each in registers], self._decode(found))
            self.leftover = any(each.leftover for each in self._controllers())
        self.lapsed = any(each.lapsed for each in self._controllers())
        reading = self._last[1]
        if self._splits and isinstance(self.partner, SunSpecDriver):
            pv_half = self if self.follows_partner else self.partner
            rating_kw = (found.rating(points.MAXIMUM) or math.inf) / 1000
            shared_kw = pv_half._most_kw if pv_half.controller and pv_half._last else rating_kw
            return reading._replace(shared_kw=shared_kw if shared_kw < math.inf else None)
        return reading

    def _output_w(self, found: Scan) -> float | None:
        ac_w, kind = found.value(points.POWER), self._device.kind
        if self._splits and ac_w is not None:
            pv_w = self._dc.pv_share_w(ac_w)
            return pv_w if kind == "pv" else ac_w - pv_w
        if kind == "battery" and isinstance(self.partner, SunSpecDriver) and not self._splits:
            return 0.0  # Its partner counts it all.
        return self._dc.battery_w() if kind == "battery" and self._dc.battery else ac_w

    def _decode(self, found: Scan) -> Reading:
        kind, controller = self._device.kind, self.controller
        power_w, state = self._output_w(found), found.state()
        output_kw, close_kw = (power_w or 0.0) / 1000, _CLOSE * self._scale_kw
        # An idle battery may call itself off or on standby, and still follow a setpoint.
        stopped = state not in (None, "running", "throttled") if kind == "pv" else state == "fault"
        self._asleep = power_w is None or (stopped and output_kw <= _IDLE * self._scale_kw)
        self.problem = ""
        if self._asleep:
            self.problem = "is in a fault state" if state == "fault" else "is asleep"
        if controller is None:
            self.problem = self.problem or self._no_control
            return Reading(output_kw, asleep=self._asleep, controllable=False, has_timer=False)

        self._work_out_range(found, controller)
        self.reverts_to_fallback = controller.has_timer and controller.can_revert_to_value
        # Some devices read back a limit that they are plainly not obeying.
        limit_kw = (controller.value or 0.0) * self._kw_per_unit
        bound_kw = self._ac_kw if self.follows_partner else output_kw
        reading = Reading(
            output_kw,
            min_kw=self._least_kw,
            max_kw=self._most_kw,
            step_kw=controller.block.model.step(controller.control.value) * self._kw_per_unit,
            has_timer=controller.has_timer,
            limited=controller.enabled and abs(bound_kw - limit_kw) <= close_kw,
            asleep=self._asleep,
        )
        reading = self._with_vars(found, reading)
        if kind == "pv" and (available_w := found.value(points.AVAILABLE)) is not None:
            # The point is loosely defined. It cannot be the sun's power if the output is above it.
            if available_w / 1000 >= output_kw - close_kw and not self._splits:
                return reading._replace(available_kw=available_w / 1000)
        elif kind == "battery" and (gauge := found.find(points.SOC)):
            energy_wh, soc_pct = found.rating(points.ENERGY), gauge[0].value(gauge[1])
            full = (soc_pct or 0.0) >= (found.rating(points.CEILING) or math.inf)
            return reading._replace(
                min_kw=0.0 if full else reading.min_kw,
                soc_pct=soc_pct,
                soc_step_pct=gauge[0].step(gauge[1]),
                reserve_pct=found.value(points.RESERVE) or 0.0,
                energy_kwh=energy_wh / 1000 if energy_wh else None,
            )
        return reading

    def _with_vars(self, found: Scan, reading: Reading) -> Reading:
        output_var, rated_va = found.value(points.REACTIVE_POWER), found.rating(points.APPARENT)
        least, most = self.vars.range_kvar() if self.vars else (0.0, 0.0)
        if self._splits and not self.follows_partner:
            output_var = None  # Its PV half counts them.
        return reading._replace(
            output_kvar=None if output_var is None else output_var / 1000,
            rated_kva=rated_va / 1000 if rated_va else None,
            min_kvar=least,
            max_kvar=most,
        )

    def _work_out_range(self, found: Scan, controller: Controller) -> None:
        """The powers that the ratings, the register and the owner's limits all allow."""
        control, model = controller.control, controller.block.model
        maximum_w = found.rating(points.MAXIMUM)
        charge_w = discharge_w = None
        if not control.is_limit:
            charge_w, discharge_w = found.rating(points.CHARGE), found.rating(points.DISCHARGE)
        largest = model.largest(control.value)
        if control.percent_of is None:
            self._kw_per_unit = 0.001
        else:
            full_w = maximum_w or discharge_w or self._scale_kw * 1000
            if control.percent_of == "WChaMax":
                full_w = model.value("WChaMax") or 0.0
            self._kw_per_unit, largest = full_w / 1000 / 100, min(largest, 100.0)
        bounds = sorted(each * self._sign(controller) for each in controller.bounds())
        least_kw = max(bounds[0], -largest) * self._kw_per_unit
        most_kw = min(bounds[1], largest) * self._kw_per_unit
        self._most_kw = min([most_kw, *(w / 1000 for w in (maximum_w, discharge_w) if w)])
        self._least_kw = max(least_kw, -(charge_w or math.inf) / 1000)
        self.notice = ""
        if bounds[1] < largest or (not control.is_limit and bounds[0] > -largest):
            self.notice = (
                "has a standing limit that this node did not set, and is kept from "
                f"{self._least_kw:g} to {self._most_kw:g} kW"
            )

    def _plan_power(self, power_kw: float | None) -> list[Write]:
        controller, fallback = self.controller, self._device.fallback
        if controller is None:
            raise DeviceError(self._no_control)
        if power_kw is None:
            return controller.release()
        # A hybrid's limit is on its AC power, of which the battery's is a part.
        beside_kw = self.partner.setpoint_kw if self.follows_partner and self.partner else None
        value = self._in_own_unit(controller, power_kw, beside_kw or 0.0)
        if fallback == "zero":
            return controller.take(value, self._in_own_unit(controller, 0.0, 0.0))
        return controller.take(value, value if fallback == "hold" else None)

    def _in_own_unit(self, controller: Controller, power_kw: float, beside_kw: float) -> float:
        power_kw = min(max(power_kw, self._device.min_kw), self._device.rated_kw) + beside_kw
        least_kw = self._least_kw
        if controller.control.is_limit:
            least_kw = self._quirks.least_limit_pct * self._kw_per_unit
        power_kw = min(max(power_kw, least_kw), self._most_kw) * self._sign(controller)
        return power_kw / self._kw_per_unit + 0.0 if self._kw_per_unit else 0.0

    def _sign(self, controller: Controller) -> int:
        if controller.control.is_limit:
            return 1
        own = 1 if controller.control is WINDOW_124 else self._quirks.setpoint_sign
        return -own if self._device.invert_sign else own


def _no_control(kind: str, function: int) -> str:
    if kind == "pv":
        return "has no SunSpec power limit (model 123 or 704), so it cannot be controlled"
    needs = "WSetPct, with write_function = 6" if function == 6 else "WSet or WSetPct"
    return f"has no SunSpec power setpoint (model 124, or 704 {needs}), so it cannot be controlled"
