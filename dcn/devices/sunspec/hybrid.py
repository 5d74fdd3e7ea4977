"""Telling a battery's power from the rest of its inverter's."""

from dataclasses import dataclass, field

from dcn.devices.sunspec.model import Model
from dcn.devices.sunspec.quirks import Quirks, split_point
from dcn.devices.sunspec.scan import BATTERY_POWER, Scan

_PV_PORT, _BATTERY_PORT = 0, 1

Terminal = tuple[Model, str]


@dataclass(slots=True)
class DcSide:
    """The points that give the power on an inverter's DC side."""

    battery: list[tuple[Terminal, int]] = field(default_factory=list)
    """Each with its sign."""
    strings: list[Terminal] = field(default_factory=list)

    @property
    def points(self) -> list[Terminal]:
        return [terminal for terminal, _ in self.battery] + self.strings

    def battery_w(self) -> float | None:
        """An idle module may read as missing, which counts as 0 if the scale factor is there."""
        if all(model.exponent(name) is None for (model, name), _ in self.battery):
            return None
        return sum(sign * (model.value(name) or 0.0) for (model, name), sign in self.battery)

    def pv_share_w(self, ac_w: float) -> float:
        """Of the AC power. The battery's is the rest, so the two add up whatever the losses."""
        pv_w = max(ac_w - (self.battery_w() or 0.0), 0.0)
        strings_w = [w for model, name in self.strings if (w := model.value(name)) is not None]
        return min(pv_w, sum(strings_w)) if strings_w else pv_w


def dc_side(found: Scan, quirks: Quirks, *, by_ports: bool) -> DcSide:
    """`by_ports` is false where the battery's control sets the AC power, not the port's."""
    side = DcSide()
    if modules := found.models.get(160):
        for group in _groups(modules, "DCW"):
            label = modules.text(f"{group}.IDStr") or ""
            signs = ((quirks.discharge_module, 1), (quirks.charge_module, -1))
            if sign := next(
                (sign for start, sign in signs if start and label.startswith(start)), 0
            ):
                side.battery.append(((modules, f"{group}.DCW"), sign))
            else:
                side.strings.append((modules, f"{group}.DCW"))
    elif ports := found.models.get(714):
        kinds = {f"{group}.DCW": ports.raw(f"{group}.PrtTyp") for group in _groups(ports, "DCW")}
        # 0 is also what a port reads when nobody has filled it in.
        if _BATTERY_PORT in kinds.values():
            side.strings = [(ports, name) for name, kind in kinds.items() if kind == _PV_PORT]
        if by_ports:
            side.battery = [((ports, n), 1) for n, kind in kinds.items() if kind == _BATTERY_PORT]
    named = found.candidates((split_point(quirks.battery_power),)) if quirks.battery_power else []
    if named:
        side.battery = [(named[0], quirks.battery_power_sign)]
    elif not side.battery and (bank := found.find(BATTERY_POWER)):
        side.battery = [(bank, 1)]
    return side


def _groups(model: Model, point: str) -> list[str]:
    """The repeats of a group that the model is long enough to hold."""
    names = (name for name, each in model.points.items() if each.offset < model.extent)
    return [name.partition(".")[0] for name in names if name.endswith(f".{point}")]
