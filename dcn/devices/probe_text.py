"""What a probe found, for a person to read and paste."""

import json

from dcn.devices.probe import ControlFinding, Findings


def as_text(found: Findings) -> str:
    name = " ".join(filter(None, (found.manufacturer, found.model))) or "unnamed"
    models = " ".join(map(str, found.models))
    kinds = [table["kind"] for table in found.devices]
    only_meter = kinds == ["meter"]
    rows = [
        ("Device", name),
        ("Serial", found.serial),
        ("Firmware", found.version),
        ("SunSpec", None if found.base is None else f"at {found.base}, models {models or 'none'}"),
        ("State", found.state_name),
        ("Power", None if only_meter else _kw(found.ac_power_w) or "not reported"),
        ("Export", _kw(found.meter_power_w) or "not reported" if "meter" in kinds else None),
        ("Rating", _kw(found.rated_w)),
        ("Available", _kw(found.w_aval)),
        ("Charge", None if found.soc_pct is None else f"{found.soc_pct:g}%"),
    ]
    for control in found.controls:
        rows.append(("Control", f"as {control.kind}: {control.points}, in steps of {control.step}"))
        rows.append(("Fails safe", _safety(control)))
    if not (found.controls or only_meter):
        rows.append(("Control", "none"))
    rows.append(("Reactive", found.reactive_control))
    lines = [f"{label:<12}{value}" for label, value in rows if value is not None]
    if found.notes:
        lines += ["", *(f"- {note}" for note in found.notes)]
    lines += ["", "For the node's file (or as columns of devices.csv, with `device` for `id`):"]
    for table in found.devices:
        lines += ["", "[[devices]]"]
        for key, value in table.items():
            # A JSON string is a TOML string too, and nothing that the device sent can leave it.
            text = json.dumps(value, ensure_ascii=False)
            lines.append(f"# {key} = (fill this in)" if value is None else f"{key} = {text}")
    return "\n".join(lines)


def _safety(control: ControlFinding) -> str:
    if not control.reversion_timer:
        return "NO: it has no reversion timer that a node can use"
    if control.reverts_to_fallback:
        return "yes, if its timer works: when the lease ends it goes to the fallback"
    return "partly: when the lease ends it returns to its own control, not the fallback"


def _kw(watts: float | None) -> str | None:
    return None if watts is None else f"{watts / 1000:g} kW"
