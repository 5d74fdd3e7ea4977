"""What a trial shows, and what to change. Nothing here names an address, an id or a serial."""

import math
import re
import statistics
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dcn.commission.advice import Advice
from dcn.commission.bench import Move
from dcn.commission.trial import TOLERANCE, Record
from dcn.devices.maps.driver import ABSURD

Verdict = Literal["pass", "warning", "unproven", "FAIL"]
METER_TOLERANCE = 0.3
"""Wider than a device's own: the site's other load moves too."""
_SETTLE_MARGIN = 1.5
_LEAST_SOC_PCT = 0.1
_IF_READING_IS_RIGHT = " (if its own display agrees with the reading)"
_REFUSAL = re.compile(r"refused function \d+ at register \d+ \([a-z \d]+\)(: try \w+ = \d+)?")


class Check(NamedTuple):
    name: str
    verdict: Verdict
    detail: str


@dataclass(slots=True)
class Findings:
    checks: list[Check] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        """Nothing failed, and nothing is unproven but what no test here could prove."""
        return not any(
            each.verdict == "FAIL" or (each.verdict == "unproven" and each.name != "true power")
            for each in self.checks
        )

    def add(self, name: str, verdict: Verdict, detail: str, *changes: str) -> None:
        self.checks.append(Check(name, verdict, detail))
        self.changes += [each for each in changes if each and each not in self.changes]


def metered_gain(record: Record) -> float | None:
    """True power for each unit that the device reports, if the meter shows it time after time."""
    moves = [e for e in record.moves if e.metered_kw is not None]
    sizes = [abs(each.change_kw) for each in moves if each in record.tests]
    if not record.followed or not sizes:
        return None
    least_kw = max(sizes) / 3
    gains = [(e.metered_kw or 0) / e.change_kw for e in moves if abs(e.change_kw) > least_kw]
    if len(gains) < 2:
        return None
    middle = statistics.median(gains)
    agreeing = sum(abs(gain - middle) <= METER_TOLERANCE * abs(middle) for gain in gains)
    return middle if agreeing >= max(2, 0.75 * len(gains)) else None


def judge(record: Record, advice: Advice, has_meter: bool, meter_proven: bool) -> Findings:
    """`meter_proven`: the meter has agreed with some device of the site."""
    found, reading = Findings(), record.reading
    if reading is None:
        found.add("reading", "FAIL", "it does not answer, or not as its settings say")
        return found
    if not reading.controllable:
        reversed_pv = record.device.kind == "pv" and _is_negative(record)
        verdict: Verdict = "FAIL" if reversed_pv else "pass"
        found.add("reading", verdict, f"{_kw(record.own_kw)}; it is only measured")
        if record.device.kind != "meter" and not advice.only_measured:
            found.add("control", "FAIL", "it has no control that the node can use")
        return found
    if record.device.kind == "pv" and _is_negative(record):
        detail = f"it reads {_kw(record.own_kw)}, and PV cannot take power"
        found.add("sign", "FAIL", detail, advice.reading(-1))
        return found
    _judge_refusals(record, found)
    if record.followed:
        _judge_following(record, advice, found, has_meter, meter_proven)
    elif record.tests:
        detail = "it takes setpoints and does not move, or by far too little to see"
        found.add("response", "FAIL", detail, advice.no_response())
    if ABSURD in record.stuck:
        found.add("scale", "FAIL", f"it reads {ABSURD}", advice.absurd())
    elif record.stuck:
        refusal = _REFUSAL.search(record.stuck)
        detail = f"it {refusal[0]}" if refusal else "it stopped answering, or taking setpoints"
        found.add("writing", "FAIL", detail, _function_hint(record.stuck))
    for reason in record.untested:
        found.add("left out", "warning" if record.release else "unproven", reason)
    return found


def _is_negative(record: Record) -> bool:
    return record.own_kw < -0.02 * record.device.rated_kw  # At night it draws a few watts.


def _judge_refusals(record: Record, found: Findings) -> None:
    for power_kw, error in record.refusals.items():
        refusal = _REFUSAL.search(error)
        detail = f"at {_kw(power_kw)} it {refusal[0] if refusal else 'did not take the setpoint'}"
        one_way = "min_kw = 0, if it cannot be made to charge" if power_kw < 0 else ""
        found.add("writing", "FAIL", detail, _function_hint(error) or one_way)


def _function_hint(error: str) -> str:
    hint = re.search(r"write_function = \d+", error)
    return hint[0] if hint else ""


def _judge_following(
    record: Record, advice: Advice, found: Findings, has_meter: bool, meter_proven: bool
) -> None:
    assert record.reading is not None
    followed = record.followed
    gains = [record.gain(each) for each in followed]
    gain = statistics.mean(gains)
    # The meter and the gauge say how true the reading is. The rest is the setpoint's fault.
    truth = _judge_truth(record, advice, found, has_meter, meter_proven)
    true_gain = gain * (truth or 1.0)
    asked = ", ".join(f"{_kw(e.asked_kw or 0)} gave {_kw(e.after_kw)}" for e in record.tests)
    size_kw = min(abs((each.asked_kw or 0) - record.rest_kw) for each in followed)
    slack = TOLERANCE + record.reading.step_kw / 2 / size_kw
    checks = Findings()

    def mend(gain: float) -> str:
        # Matching the setpoint to a wrong reading would hide both from the next run.
        return advice.setpoint(gain) + ("" if truth else _IF_READING_IS_RIGHT)

    if min(gains) > 0:
        checks.add("sign", "pass", asked)
    elif max(gains) < 0:
        checks.add("sign", "FAIL", asked, mend(-1) if true_gain < 0 else "")
    else:
        checks.add("sign", "FAIL", f"{asked}: the same way each time", advice.unsigned())
    sizes = [abs(each) for each in gains]
    size = statistics.mean(sizes)
    detail = f"it gives {size:.0%} of what is asked"
    if record.rest and len(followed) < len(record.tests):
        checks.add("scale", "FAIL", f"{asked}: it moves only one way", advice.no_response())
    elif all(abs(each - 1) <= slack for each in sizes):
        checks.add("scale", "pass", detail)
    elif max(sizes) > (1 + 2 * slack) * min(sizes):
        checks.add("scale", "unproven", f"{asked}: the sun or a limit of its own may have moved")
    else:
        true_size = size * abs(truth or 1.0)
        wrong = truth in (None, 1.0) or abs(true_size - 1) > METER_TOLERANCE
        checks.add("scale", "FAIL", detail, mend(true_size) if wrong else "")
    if record.rest and abs(record.rest.after_kw - record.rest_kw) > slack * size_kw:
        detail = f"asked for {_kw(record.rest_kw)}, it reads {_kw(record.rest.after_kw)}"
        checks.add("zero", "FAIL", f"{detail}: is its reading the site's, or its PV's too?")
    _judge_response(record, followed, checks)
    _judge_silence(record, advice, checks)
    _judge_release(record, advice, checks)
    found.checks[:0] = checks.checks
    found.changes += [each for each in checks.changes if each not in found.changes]


def _judge_truth(
    record: Record, advice: Advice, found: Findings, has_meter: bool, meter_proven: bool
) -> float | None:
    """True power for each unit that it reports, where something independent shows that."""
    metered, gauge = metered_gain(record), _gauge_sign(record)
    if metered is not None and abs(metered - 1) <= METER_TOLERANCE and gauge != -1:
        found.add("true power", "pass", f"the site's meter saw {metered:.0%} of what it reports")
        return 1.0
    if gauge == -1:
        detail = "its state of charge moves against the power that it reports"
        truth = -abs(metered) if metered and meter_proven else -1.0
    elif metered is None or abs(metered) < 0.005:
        cause = "the meter's readings did not follow it" if has_meter else "the site has no meter"
        if gauge:
            detail = f"its state of charge confirms the sign, but not the scale: {cause}"
        else:
            detail = f"only its own reading says so: {cause}"
        found.add("true power", "unproven", detail)
        return None
    else:
        detail, truth = f"the site's meter saw {metered:.0%} of what it reports", metered
        sure_of_sign = record.device.kind == "pv" or gauge == 1
        if metered < 0 and sure_of_sign:
            found.add("true power", "FAIL", detail, "turn the meter's sign, or its clamps, round")
            return None
        # Had the device done as asked, the meter would have seen just that.
        as_asked = metered * statistics.mean(map(record.gain, record.followed))
        if not meter_proven and abs(as_asked - 1) > METER_TOLERANCE:
            doubt = "either the meter or this device is wrong: see which against a known load"
            found.add("true power", "FAIL", detail, doubt)
            return None
    gain = statistics.mean(map(record.gain, record.followed)) * truth
    both = advice.setpoint(gain) if abs(gain - 1) > METER_TOLERANCE else ""
    found.add("true power", "FAIL", detail, advice.reading(truth), both)
    return truth


def _gauge_sign(record: Record) -> int:
    """1 if the state of charge fell while it reported giving power, -1 if it rose, else 0."""
    assert record.reading is not None
    # One step of a gauge may be flicker at its edge.
    least_pct = max(1.5 * record.reading.soc_step_pct, _LEAST_SOC_PCT)
    fall_pct = sum(-math.copysign(1, e.after_kw) * e.soc_change_pct for e in record.followed)
    return 0 if abs(fall_pct) < least_pct else int(math.copysign(1, fall_pct))


def _judge_response(record: Record, followed: list[Move], found: Findings) -> None:
    device, slowest_s = record.device, max(each.response_s for each in followed)
    detail = f"{slowest_s:.1f} s, read every {device.poll_s:g} s"
    if slowest_s <= device.settle_s + device.poll_s:
        found.add("response", "pass", detail)
    else:
        change = f"settle_s = {math.ceil(_SETTLE_MARGIN * slowest_s)}"
        found.add("response", "warning", f"{detail}, which is beyond settle_s", change)


def _left(record: Record, held_kw: float, now_kw: float) -> bool:
    """Whether it has let go of a power. A cloud lowers PV too, so that must rise or stop."""
    base_kw = record.rest.after_kw if record.rest else 0.0
    margin_kw = abs(held_kw - base_kw) / 2
    if record.device.kind == "pv":
        return now_kw > held_kw + min(margin_kw, (record.own_kw - held_kw) / 2) or (
            now_kw < TOLERANCE * held_kw
        )
    return abs(now_kw - held_kw) > margin_kw


def _judge_silence(record: Record, advice: Advice, found: Findings) -> None:
    held_kw, now_kw = record.held_kw, record.abandoned_kw
    if held_kw is None or now_kw is None or record.reading is None:
        return
    after = f"{record.silence_s:.0f} s after the last request"
    if _left(record, held_kw, now_kw):
        detail = f"{after} it had gone from {_kw(held_kw)} to {_kw(now_kw)}"
        change = "" if record.reading.has_timer else advice.hidden_timer(record.silence_s)
        found.add("fails safe", "pass", detail, change)
    elif not _left(record, held_kw, record.own_kw):
        found.add("fails safe", "unproven", "by itself it gives about what the test asked")
    elif record.reading.has_timer:
        detail = f"its timer did nothing: {after} it still gave {_kw(now_kw)}"
        found.add("fails safe", "FAIL", detail, advice.dead_timer())
    else:
        detail = f"NO: no timer is in use, and {after} it still gave {_kw(now_kw)}"
        found.add("fails safe", "warning", detail)


def _judge_release(record: Record, advice: Advice, found: Findings) -> None:
    if (release := record.release) is None:
        return
    held_kw, now_kw, own_kw = release.before_kw, release.after_kw, record.own_kw
    detail = f"it went from {_kw(held_kw)} to {_kw(now_kw)}; before the test it gave {_kw(own_kw)}"
    idle_kw = abs(held_kw) / 2
    if not _left(record, held_kw, own_kw):
        found.add("release", "unproven", "by itself it gives about what the test asked")
    elif not _left(record, held_kw, now_kw):
        found.add("release", "FAIL", f"it stayed at {_kw(now_kw)}", advice.no_release())
    elif abs(now_kw) < idle_kw < abs(own_kw):
        found.add("release", "warning", f"{detail}. See that it is back in its own mode")
    else:
        found.add("release", "pass", detail)


def _kw(power_kw: float) -> str:
    return f"{power_kw + 0.0:.3g} kW" if abs(power_kw) < 1000 else f"{power_kw:.0f} kW"
