"""A read-only look at a device: what it is, what can be controlled, and how it fails."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field

from dcn.devices.bus import Bus
from dcn.devices.faults import SilentError
from dcn.devices.maps.reader import Reader
from dcn.devices.maps.tables import RegisterMap
from dcn.devices.profiles import load_profile, profile_names, quirks_for
from dcn.devices.record import Record
from dcn.devices.sunspec import scan as points
from dcn.devices.sunspec.block import Block
from dcn.devices.sunspec.control import ACTIVE, REACTIVE, WINDOW_124, choose
from dcn.devices.sunspec.controller import Controller, Terms
from dcn.devices.sunspec.hybrid import dc_side
from dcn.devices.sunspec.limits import controller_for
from dcn.devices.sunspec.quirks import Quirks
from dcn.devices.sunspec.scan import Scan
from dcn.protocol.sharing import Kind

Table = dict[str, str | float | None]
"""One device's settings. A value of None is one that the operator must supply."""


@dataclass(frozen=True, slots=True)
class ControlFinding:
    kind: Kind
    """The `kind` of device that would use it."""
    points: str
    step: str
    reversion_timer: bool
    reverts_to_fallback: bool
    """Otherwise the end of the timer returns it to its own control."""


@dataclass(slots=True)
class Findings:
    """None is what the device does not give."""

    manufacturer: str | None = None
    model: str | None = None
    serial: str | None = None
    version: str | None = None
    base: int | None = None
    models: list[int] = field(default_factory=list)
    end_marker: bool | None = None
    state: int | None = None
    """The device's own code."""
    state_name: str | None = None
    ac_power_w: float | None = None
    meter_power_w: float | None = None
    """Positive is export."""
    rated_w: float | None = None
    w_aval: float | None = None
    """Available PV power, under SunSpec's name for it."""
    soc_pct: float | None = None
    controls: list[ControlFinding] = field(default_factory=list)
    reactive_control: str | None = None
    notes: list[str] = field(default_factory=list)
    devices: list[Table] = field(default_factory=list)
    """For a node's file. There is always one at least."""


async def probe_sunspec(bus: Bus, unit: int, profile: str | None = None) -> Findings:
    scan = await points.scan(bus, unit)
    state = scan.find(points.STATE)
    found = Findings(
        base=scan.base,
        models=[model.id for model in scan.chain],
        end_marker=scan.end_marker,
        state=int(state[0].raw(state[1]) or 0) if state else None,
        state_name=scan.state(),
        ac_power_w=scan.value(points.POWER),
        rated_w=scan.value(points.RATING),
        w_aval=scan.value(points.AVAILABLE),
        soc_pct=scan.value(points.SOC),
    )
    if common := scan.models.get(1):
        found.manufacturer, found.model = common.text("Mn"), common.text("Md")
        found.serial, found.version = common.text("SN"), common.text("Vr")
    quirks = quirks_for(found.manufacturer, profile)
    is_meter = bool(scan.candidates(points.METER_POWER))
    if scan.candidates(points.POWER) or not is_meter:
        _describe_inverter(found, scan, quirks)
    if is_meter:
        power_w = scan.value(points.METER_POWER)
        found.meter_power_w = None if power_w is None else power_w * quirks.meter_sign + 0.0
        found.devices.append({"kind": "meter"})
        found.notes.append(
            "Check that the meter reads positive while the site exports. If not, set "
            "invert_sign = true."
        )
    return found


async def probe_mapped(bus: Bus, unit: int, layouts: Mapping[Kind, RegisterMap]) -> Findings:
    first = next(iter(layouts.values()))
    if all(each is first for each in layouts.values()):  # One device, of any of these kinds.
        likely: Kind = "battery" if first.soc else "pv"
        layouts = {likely if likely in layouts else next(iter(layouts)): first}
    found = Findings(manufacturer=first.manufacturer, model=first.model)
    with contextlib.suppress(SilentError):  # A slow starter gets the time that a scan would give.
        await Reader(first, bus, unit).measure(first.power)
    for kind, layout in layouts.items():
        reader = Reader(layout, bus, unit)
        power_w = await reader.measure(layout.power)
        found.serial = found.serial or await reader.serial()
        if kind == "meter":
            found.meter_power_w = power_w
            found.devices.append({"kind": kind})
            continue
        if power_w is not None:
            found.ac_power_w = (found.ac_power_w or 0.0) + power_w
        if layout.available:
            found.w_aval = await reader.optional(layout.available)
        if layout.soc:
            found.soc_pct = await reader.optional(layout.soc)
        if target := layout.setpoint:
            step = f"{target.scale:g}{' W' if target.unit == 'W' else '%'}"
            where = f"register {target.address}"
            found.controls.append(ControlFinding(kind, where, step, layout.has_timer, False))
        found.devices.append({"kind": kind, "rated_kw": None})
    if found.ac_power_w is None and found.meter_power_w is None:
        found.notes.append("It is asleep: its power reads as invalid.")
    found.notes.append("Compare these values with the device's display: only the map says so.")
    _note_controls(found)
    if first.about is not None:
        found.notes.append(f"If its node dies: {first.about.when_node_dies}")
    return found


def _describe_inverter(found: Findings, scan: Scan, quirks: Quirks) -> None:
    roles: tuple[Kind, ...] = ("pv", "battery")
    controllers = {role: _controller(scan, role, quirks, found) for role in roles}
    kinds = _kinds(found, scan, quirks, controllers["pv"], controllers["battery"])
    for role, controller in controllers.items():
        if controller is not None:
            kind: Kind = "flexible" if role == "battery" and "flexible" in kinds else role
            found.controls.append(_describe(kind, controller))
            if kind in kinds:
                _note_limits(found, controller)
    found.devices += [_table(scan, kind) for kind in kinds]
    if found.controls and (control := choose(scan, REACTIVE, quirks.write_function or 16)):
        found.reactive_control = f"model {control.model} {control.value}"
    if not scan.candidates(points.POWER):
        found.notes.append("It has no model that reports its power, so a node cannot use it.")
    elif found.ac_power_w is None or found.state_name in ("off", "sleeping"):
        found.notes.append("It is asleep. Probe it again while it runs: it may show more.")
    _note_controls(found)
    if not found.controls and (names := _maps_by(found.manufacturer)):
        found.notes.append(f"Its maker has controls outside SunSpec: try --profile {names}.")


def _controller(scan: Scan, kind: Kind, quirks: Quirks, found: Findings) -> Controller | None:
    function = quirks.write_function or 16
    if (control := choose(scan, ACTIVE[kind], function)) is None:
        return None
    # With no lease, nothing is taken for a node's own leftover.
    terms = Terms(Record(durable=True), lease_s=-1, broken_timer=quirks.broken_timer)
    controller = controller_for(control, Block(scan.models[control.model], function, quirks), terms)
    controller.observe(100 * (found.ac_power_w or 0.0) / (found.rated_w or 1.0))
    return controller


def _kinds(
    found: Findings,
    scan: Scan,
    quirks: Quirks,
    limit: Controller | None,
    setpoint: Controller | None,
) -> list[Kind]:
    # PV inverters list storage models too, with no battery behind them.
    if not (scan.rating(points.ENERGY) or found.soc_pct):
        if limit is not None or setpoint is None:
            return ["pv"]
        return ["flexible" if found.soc_pct is None else "battery"]
    dc = dc_side(scan, quirks, by_ports=True)
    if not dc.strings or setpoint is None:
        return ["pv" if dc.strings and limit is not None else "battery"]
    if limit is not None and dc.battery and choose(scan, [WINDOW_124], 16):
        found.notes.append(
            "It is a hybrid: PV and a battery behind one AC rating. Paste both tables, since a "
            "site's limits hold only for the devices that the node knows."
        )
        return ["pv", "battery"]
    whole: Kind = "pv" if setpoint.control is WINDOW_124 and limit is not None else "battery"
    found.notes.append(
        "It is a hybrid whose PV and battery cannot be set apart, so a node drives its whole AC "
        f"power as one device of kind {whole}."
    )
    return [whole]


def _table(scan: Scan, kind: Kind) -> Table:
    maximum_w = scan.rating(points.MAXIMUM)
    if kind != "pv":
        maximum_w = min(filter(None, (maximum_w, scan.rating(points.DISCHARGE))), default=None)
    table: Table = {"kind": kind, "rated_kw": maximum_w / 1000 if maximum_w else None}
    if kind != "pv" and (charge_w := scan.rating(points.CHARGE)):
        table["min_kw"] = -charge_w / 1000
    if kind == "battery" and (energy_wh := scan.rating(points.ENERGY)):
        table["energy_kwh"] = energy_wh / 1000
    return table


def _describe(kind: Kind, controller: Controller) -> ControlFinding:
    control = controller.control
    return ControlFinding(
        kind,
        f"model {control.model} {control.value}",
        f"{controller.block.model.step(control.value):g}{'%' if control.percent_of else ' W'}",
        controller.has_timer,
        controller.has_timer and controller.can_revert_to_value,
    )


def _note_limits(found: Findings, controller: Controller) -> None:
    least_pct, most_pct = controller.bounds()
    if controller.control.is_limit and controller.block.shown(controller.control.value) is None:
        found.notes.append(
            "Its limit cannot be read. If the installer has set one, give it as standing_limit_pct."
        )
    elif most_pct < 100 or (not controller.control.is_limit and least_pct > -100):
        found.notes.append(
            f"A limit is in force, from {max(least_pct, -100):g}% to {min(most_pct, 100):g}%. "
            "Unless a node set it, a node stays within it and puts it back on release."
        )


def _note_controls(found: Findings) -> None:
    notes = []
    for table in found.devices:
        kind = table["kind"]
        control = next((each for each in found.controls if each.kind == kind), None)
        if kind == "meter":
            continue
        if control is None and found.controls and len(found.devices) > 1:
            notes.append(f"A node would only measure its {kind}.")
        elif control is None:
            notes.append(
                "It has no usable power control, so a node would only measure it. If its manual "
                "lists registers for that, write a register map."
            )
        elif not control.reversion_timer:
            notes.append(
                "It cannot fail safe: with no reversion timer that a node can use, it keeps its "
                "last setpoint if the node dies. Its maker may offer a time-out in its settings."
            )
        if kind == "pv" and control is not None and found.w_aval is None:
            notes.append("It does not report available PV power, so the node will estimate it.")
        if table["rated_kw"] is None:
            notes.append("It gives no rating: take rated_kw from its nameplate.")
    if found.controls:
        notes.append("This is what it claims. `dcn commission` tests its sign, scale and timer.")
    found.notes += dict.fromkeys(notes)


def _maps_by(manufacturer: str | None) -> str:
    name = (manufacturer or "").casefold().split()[:1]
    profiles = [each for each in map(load_profile, profile_names()) if each.layouts]
    return " or ".join(
        each.name
        for each in profiles
        if name and (each.manufacturer or "").casefold().split()[:1] == name
    )
