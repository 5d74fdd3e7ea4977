"""The ways in which SunSpec sets active and reactive power, and which of them a device has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from dcn.devices.sunspec.model import Model
from dcn.devices.sunspec.scan import Scan
from dcn.protocol.sharing import Kind


@dataclass(frozen=True, slots=True)
class Control:
    """The names of the points that play each part."""

    model: int
    value: str
    enable: str
    timer: str
    revert_value: str = ""
    revert_enable: str = ""
    percent_of: Literal["WMax", "WChaMax", "VarMax", None] = "WMax"
    """None for a value in watts or vars."""
    is_limit: bool = False
    """A ceiling on generation, rather than a power of either sign."""
    mode: tuple[str, int] | None = None
    """The point that selects this way of giving the value, and its code."""
    zeroed: tuple[str, ...] = ()
    """Delays and ramp times; for vars, also the priority, where 0 puts active power first."""
    ramp: str = ""
    """In percent a second."""


LIMIT_704 = Control(
    704,
    "WMaxLimPct",
    "WMaxLimPctEna",
    "WMaxLimPctRvrtTms",
    "WMaxLimPctRvrt",
    "WMaxLimPctEnaRvrt",
    is_limit=True,
    ramp="WRmp",
)
LIMIT_123 = Control(
    123,
    "WMaxLimPct",
    "WMaxLim_Ena",
    "WMaxLimPct_RvrtTms",
    is_limit=True,
    zeroed=("WMaxLimPct_WinTms", "WMaxLimPct_RmpTms"),
)
WATTS_704 = Control(
    704,
    "WSet",
    "WSetEna",
    "WSetRvrtTms",
    "WSetRvrt",
    "WSetEnaRvrt",
    percent_of=None,
    mode=("WSetMod", 1),
    ramp="WRmp",
)
PERCENT_704 = replace(
    WATTS_704, value="WSetPct", revert_value="WSetPctRvrt", percent_of="WMax", mode=("WSetMod", 0)
)
WINDOW_124 = Control(
    124,
    "OutWRte",
    "StorCtl_Mod",
    "InOutWRte_RvrtTms",
    percent_of="WChaMax",
    zeroed=("InOutWRte_WinTms", "InOutWRte_RmpTms"),
)
VARS_704 = Control(
    704,
    "VarSet",
    "VarSetEna",
    "VarSetRvrtTms",
    "VarSetRvrt",
    "VarSetEnaRvrt",
    percent_of=None,
    mode=("VarSetMod", 4),
    zeroed=("VarSetPri",),
    ramp="VarRmp",
)
VAR_PERCENT_704 = replace(
    VARS_704,
    value="VarSetPct",
    revert_value="VarSetPctRvrt",
    percent_of="WMax",
    mode=("VarSetMod", 0),
)
VARS_OF_WATTS_123 = Control(
    123,
    "VArWMaxPct",
    "VArPct_Ena",
    "VArPct_RvrtTms",
    mode=("VArPct_Mod", 1),
    zeroed=("VArPct_WinTms", "VArPct_RmpTms"),
)
VARS_OF_RATING_123 = replace(
    VARS_OF_WATTS_123, value="VArMaxPct", percent_of="VarMax", mode=("VArPct_Mod", 2)
)

_LIMITS = (LIMIT_704, LIMIT_123)
_SETPOINTS = (WATTS_704, PERCENT_704, WINDOW_124)
ACTIVE: dict[Kind, tuple[Control, ...]] = {
    "pv": _LIMITS,
    "battery": _SETPOINTS,
    "flexible": _SETPOINTS + _LIMITS,
}
REACTIVE = (VARS_704, VAR_PERCENT_704, VARS_OF_WATTS_123, VARS_OF_RATING_123)


def choose(scan: Scan, controls: Sequence[Control], write_function: int) -> Control | None:
    """The first that shows all its points, or else the first of which only some can be read."""
    usable = [each for each in controls if _is_usable(scan, each, write_function)]
    return max(usable, key=lambda each: _points_shown(scan.models[each.model], each), default=None)


def _points_shown(model: Model, control: Control) -> int:
    return sum(model.raw(name) is not None for name in (control.value, control.enable))


def _is_usable(scan: Scan, control: Control, write_function: int) -> bool:
    model = scan.models.get(control.model)
    if model is None or model.exponent(control.value) is None:
        return False
    if write_function == 6 and model.points[control.value].size > 1:
        return False  # Half of a 32-bit setpoint could be any power at all.

    def has(name: str) -> bool:
        return model.raw(name) is not None or model.is_refused(name)

    if control is WINDOW_124:
        return model.value("WChaMax") is not None and has("OutWRte") and has("InWRte")
    # Where there are two ways to give a value, one that reads as missing is missing.
    return (all if control.mode else any)(map(has, (control.value, control.enable)))
