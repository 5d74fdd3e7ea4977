"""A read-only look at a device: what it is, what can be controlled, and how it fails."""

import json
from dataclasses import dataclass, field

from dcn.devices.bus import Bus
from dcn.devices.maps.driver import Meter
from dcn.devices.maps.register_map import RegisterMap
from dcn.devices.sunspec import scan as points
from dcn.devices.sunspec.control import WATTS_704, Controller, choose
from dcn.protocol.sharing import Kind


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
    rated_w: float | None = None
    w_aval: float | None = None
    """Available PV power, under SunSpec's name for it."""
    soc_pct: float | None = None
    controls: list[ControlFinding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: dict[str, str | float | None] = field(default_factory=dict)
    """For a node's file. A value of None is one that the operator must supply."""


async def probe_sunspec(bus: Bus, unit: int) -> Findings:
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

    energy_wh = scan.rating(points.ENERGY)
    # PV inverters list storage models too, with no battery behind them.
    kind: Kind = "battery" if energy_wh or found.soc_pct else "pv"
    controllers = {each: choose(scan, each) for each in ("pv", "battery")}
    if controllers["pv"] is None and controllers["battery"] is not None and kind == "pv":
        kind = "flexible" if found.soc_pct is None else "battery"
    if controller := controllers["pv"]:
        found.controls.append(_describe("pv", controller))
    if controller := controllers["battery"]:
        found.controls.append(
            _describe("flexible" if kind == "flexible" else "battery", controller)
        )

    maximum_w = scan.rating(points.MAXIMUM)
    if kind != "pv":
        maximum_w = min(filter(None, (maximum_w, scan.rating(points.DISCHARGE))), default=None)
    found.settings = {"kind": kind, "rated_kw": maximum_w / 1000 if maximum_w else None}
    if kind != "pv" and (charge_w := scan.rating(points.CHARGE)):
        found.settings["min_kw"] = -charge_w / 1000
    if kind == "battery" and energy_wh:
        found.settings["energy_kwh"] = energy_wh / 1000

    if not any(model in scan.models for model, _ in points.POWER):
        found.notes.append("It has no model that reports its power, so a node cannot use it.")
    elif found.ac_power_w is None or found.state_name in ("off", "sleeping"):
        found.notes.append("It is asleep. Probe it again while it runs: it may show more.")
    _add_notes(found, kind)
    return found


async def probe_mapped(bus: Bus, unit: int, layout: RegisterMap) -> Findings:
    measure = Meter(layout, bus, unit).measure
    found = Findings(
        manufacturer=layout.manufacturer,
        model=layout.model,
        ac_power_w=await measure(layout.power),
        w_aval=await measure(layout.available),
        soc_pct=await measure(layout.soc),
    )
    kind: Kind = "battery" if layout.soc else "pv"
    if target := layout.setpoint:
        step = f"{target.scale:g}{' W' if target.unit == 'W' else '%'}"
        where = f"register {target.address}"
        found.controls.append(ControlFinding(kind, where, step, bool(layout.keep_alive), False))
    found.settings = {"kind": kind, "rated_kw": None}
    if found.ac_power_w is None:
        found.notes.append("It is asleep: its power reads as invalid.")
    found.notes.append("Compare these values with the device's display: only the map says so.")
    _add_notes(found, kind)
    return found


def _describe(kind: Kind, controller: Controller) -> ControlFinding:
    control = controller.control
    unit = " W" if control is WATTS_704 else "%"
    return ControlFinding(
        kind,
        f"model {control.model} {control.value}",
        f"{controller.model.step(control.value):g}{unit}",
        controller.has_timer,
        controller.can_revert_to_value,
    )


def _add_notes(found: Findings, kind: Kind) -> None:
    control = next((each for each in found.controls if each.kind == kind), None)
    if control is None:
        found.notes.append(
            "It has no usable power control, so a node would only measure it. If its manual lists "
            "registers for that, write a register map."
        )
    elif not control.reversion_timer:
        found.notes.append(
            "It cannot fail safe: with no reversion timer, it keeps its last setpoint if the node "
            "dies. Its maker may offer a time-out in the device's own settings."
        )
    if kind == "pv" and control is not None and found.w_aval is None:
        found.notes.append("It does not report available PV power, so the node will estimate it.")
    if kind == "battery" and control is not None:
        found.notes.append("Check at low power that a positive setpoint discharges it.")
    if found.settings["rated_kw"] is None:
        found.notes.append("It gives no rating: take rated_kw from its nameplate.")


def as_text(found: Findings) -> str:
    name = " ".join(filter(None, (found.manufacturer, found.model))) or "unnamed"
    models = " ".join(map(str, found.models))
    rows = [
        ("Device", name),
        ("Serial", found.serial),
        ("Firmware", found.version),
        ("SunSpec", None if found.base is None else f"at {found.base}, models {models or 'none'}"),
        ("State", found.state_name),
        ("Power", _kw(found.ac_power_w) or "not reported"),
        ("Rating", _kw(found.rated_w)),
        ("Available", _kw(found.w_aval)),
        ("Charge", None if found.soc_pct is None else f"{found.soc_pct:g}%"),
    ]
    for control in found.controls:
        if not control.reversion_timer:
            safety = "NO: it has no reversion timer"
        elif control.reverts_to_fallback:
            safety = "yes: when the lease ends it goes to the fallback"
        else:
            safety = "partly: when the lease ends it returns to its own control, not the fallback"
        rows.append(("Control", f"as {control.kind}: {control.points}, in steps of {control.step}"))
        rows.append(("Fails safe", safety))
    if not found.controls:
        rows.append(("Control", "none"))
    lines = [f"{label:<12}{value}" for label, value in rows if value is not None]
    if found.notes:
        lines += ["", *(f"- {note}" for note in found.notes)]
    lines += ["", "For the node's file (or as columns of devices.csv, with `device` for `id`):", ""]
    lines.append("[[devices]]")
    for key, value in found.settings.items():
        # A JSON string is a TOML string too, and nothing that the device sent can leave it.
        text = json.dumps(value, ensure_ascii=False)
        lines.append(f"# {key} = (fill this in)" if value is None else f"{key} = {text}")
    return "\n".join(lines)


def _kw(watts: float | None) -> str | None:
    return None if watts is None else f"{watts / 1000:g} kW"
