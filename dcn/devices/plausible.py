"""Which readings are too surprising to act on until the device has said the same twice."""

from dcn.protocol.site.model import Reading

_JUMP = 0.05
"""Of the rating, or for a meter of its last reading."""
_LEAST_METER_JUMP_KW = 0.25
"""A house's load moves by less than this from one second to the next, most of the time."""
_SOC_JUMP_PCT = 2.0


def is_plausible(
    reading: Reading, last: Reading | None, setpoint_kw: float | None, scale_kw: float
) -> bool:
    """`scale_kw` is the device's rating, or 0 for a meter."""
    if last is None:
        return False
    if reading == last:
        return True
    if _nature(reading) != _nature(last):
        return False
    slack_kw = _JUMP * scale_kw or max(_JUMP * abs(last.output_kw), _LEAST_METER_JUMP_KW)
    ends_kw = (last.output_kw, last.output_kw if setpoint_kw is None else setpoint_kw)
    return (
        min(ends_kw) - slack_kw <= reading.output_kw <= max(ends_kw) + slack_kw
        and _is_near(reading.soc_pct, last.soc_pct, _SOC_JUMP_PCT + reading.soc_step_pct)
        and _is_near(reading.available_kw, last.available_kw, slack_kw)
        and _is_near(reading.min_kw, last.min_kw, 0.0)
        and _is_near(reading.max_kw, last.max_kw, 0.0)
        and _is_near(reading.output_kvar, last.output_kvar, slack_kw)
    )


def _nature(reading: Reading) -> tuple[object, ...]:
    return (
        reading.asleep,
        reading.controllable,
        reading.has_timer,
        reading.step_kw,
        reading.reserve_pct,
        reading.shared_kw,
    )


def _is_near(value: float | None, last: float | None, slack: float) -> bool:
    return value is last if value is None or last is None else abs(value - last) <= slack
