"""What a fleet must show to pass."""

from typing import Any

from dcn.errors import DcnError

_TOLERANCE = 0.01
"""Of the command. Simulated inverters are far more exact, so only a fault can pass it."""


def require_power(measured_kw: float | None, power_kw: float) -> float:
    if measured_kw is None or abs(measured_kw - power_kw) > _TOLERANCE * abs(power_kw):
        raise DcnError(f"{measured_kw} kW is delivered for {power_kw:g} kW")
    return measured_kw


def require_totals(totals: dict[str, Any], nodes: int, power_kw: float) -> float:
    """The delivered power in `aggregator status --json`, if so many nodes meet the command."""
    if totals["nodes"] != nodes:
        raise DcnError(f"the aggregator counts {totals['nodes']} nodes, not {nodes}")
    return require_power(totals["delivered_kw"], power_kw)
