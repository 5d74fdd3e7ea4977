"""The plots of the fleet as a whole."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcn.fleet.model import Event, Scenario
from dcn.protocol.status import FleetStatus
from dcn.testbed.report.lines import (
    AMBER,
    BAND,
    BLUE,
    GREEN,
    GREY,
    INK,
    RED,
    VIOLET,
    Json,
    figure,
    line,
    plain,
    steps,
    timed,
)
from dcn.testbed.results.reactive import reactive_commands, total_reactive
from dcn.testbed.results.result import RunResult
from dcn.testbed.results.summary import Summary
from dcn.testbed.results.trace import Steps, total_power

_KINDS = {"pv": ("PV", AMBER), "battery": ("Batteries", GREEN), "flexible": ("Flexible", VIOLET)}
_DELIVERED = "#3fa0ff"
_MAX_EVENTS = 500
_MOST_RATIO = 10.0
_MAX_MARKERS = 60

Pick = Callable[[FleetStatus], float | None]


def power(scenario: Scenario, result: RunResult, total: Steps) -> Json:
    end_s = result.duration_s
    asked_s, asked_kw = [t_s for t_s, _ in result.commands], [kw for _, kw in result.commands]
    data = [
        *_band(result, lambda status: status.min_kw, lambda status: status.max_kw),
        steps("Command", asked_s, asked_kw, end_s, INK, width=3.5) | {"opacity": 0.9},
        steps("Delivered", *_from_zero(total), end_s, _DELIVERED),
    ]
    events = [(each.at_s, text) for each in scenario.events if (text := _describe(each))]
    if events := events[:_MAX_EVENTS]:
        data.append(
            {
                "name": "Event",
                "x": [at_s for at_s, _ in events],
                "y": [total.before(at_s) for at_s, _ in events],
                "text": [plain(text) for _, text in events],
                "hovertemplate": "%{text}<extra></extra>",
                "mode": "markers",
                "marker": {"color": RED, "symbol": "diamond-open", "size": 9, "line": {"width": 2}},
            }
        )
    return timed(data, "kW", height=380)


def reactive(scenario: Scenario, result: RunResult) -> Json:
    asked, end_s = reactive_commands(scenario), result.duration_s
    data = [
        *_band(result, lambda status: status.min_kvar, lambda status: status.max_kvar),
        steps("Command", [t for t, _ in asked], [kvar for _, kvar in asked], end_s, INK, width=3.5),
        steps("Delivered", *_from_zero(total_reactive(result.trace)), end_s, _DELIVERED),
    ]
    return timed(data, "kvar")


def error(result: RunResult, total: Steps) -> Json:
    asked_s = np.array([t_s for t_s, _ in result.commands])
    asked_kw = np.array([None, *(kw for _, kw in result.commands)], dtype=np.float64)
    times_s = np.union1d(asked_s, total.times_s)
    missing_kw = (
        asked_kw[np.searchsorted(asked_s, times_s, "right")]
        - np.array([0.0, *total.values])[np.searchsorted(total.times_s, times_s, "right")]
    )
    values = [None if math.isnan(kw) else kw for kw in missing_kw.round(3).tolist()]
    shortfalls_kw = [status.shortfall_kw for _, status in result.statuses]
    reported_s = [t_s for t_s, _ in result.statuses]
    return timed(
        [
            steps("Command less delivered", times_s.tolist(), values, result.duration_s, GREY),
            steps("Shortfall reported", reported_s, shortfalls_kw, result.duration_s, RED, width=2),
        ],
        "kW",
        height=240,
    )


def shares(scenario: Scenario, result: RunResult) -> Json:
    data = []
    for kind, (name, colour) in _KINDS.items():
        if devices := {device.id for device in scenario.fleet.devices if device.kind == kind}:
            share = _from_zero(total_power(result.trace, devices))
            data.append(
                steps(name, *share, result.duration_s, colour)
                | {"fill": "tozeroy", "fillcolor": colour + "26"}
            )
    if result.meter_trace:
        metered = _from_zero(total_power(result.meter_trace))
        data.append(steps("Net export at the meters", *metered, result.duration_s, INK))
    return timed(data, "kW")


def _drawable(ratio: float) -> float:
    return min(max(ratio, -_MOST_RATIO), _MOST_RATIO)


def epochs(result: RunResult, tolerance: float) -> tuple[Json, Json]:
    """The paper's M and m, and their difference."""
    numbers = range(1, len(result.epochs) + 1)
    # While a fall in capacity mixes in, r/s is unbounded, and would flatten everything else.
    seen = [
        replace(epoch, highest=_drawable(epoch.highest), lowest=_drawable(epoch.lowest))
        for _, epoch in result.epochs
    ]
    gaps = [min(max(e.highest - e.lowest, 0.0), _MOST_RATIO) for _, e in result.epochs]
    # An exact agreement has no place on a logarithmic axis, so it is drawn on the floor.
    floor = tolerance / 1000
    bounds = [
        line("Max", numbers, [epoch.highest for epoch in seen], RED),
        line("Min", numbers, [epoch.lowest for epoch in seen], BLUE),
    ]
    gap = line("Max less min", numbers, [max(each, floor) for each in gaps], INK)
    for each in (*bounds, gap):
        each["customdata"] = [round(result.epochs[number - 1][0], 3) for number in each["x"]]
        each["hovertemplate"] = "%{y:.4g}, at %{customdata} s"
        if len(seen) <= _MAX_MARKERS:
            each |= {"mode": "lines+markers", "marker": {"size": 5}}
    if len(seen) <= _MAX_MARKERS:
        # Larger, so that it still shows where it equals the min.
        bounds[0]["marker"] = {"size": 9}
    gap["text"] = [f"{gaps[number - 1]:.3g}" for number in gap["x"]]
    gap["hovertemplate"] = "%{text}, at %{customdata} s"
    axis: Json = {"title": {"text": "Epochs since the start"}}
    if len(seen) < 10:
        axis["dtick"] = 1
    limit = line("Tolerance", [0.5, len(seen) + 0.5], [tolerance] * 2, RED, dash="dash", width=1)
    spread = figure([gap, limit | {"hoverinfo": "skip"}], "Difference", xaxis=axis)
    spread["layout"]["yaxis"] |= {"type": "log", "exponentformat": "power", "dtick": 1}
    return figure(bounds, "Ratio", xaxis=axis), spread


def response_times(summary: Summary) -> Json:
    commands = summary.commands
    times_s = [each.at_s for each in commands]
    data = [
        line("Confirmed", times_s, [each.confirmation_s for each in commands], AMBER),
        line("Terminated", times_s, [each.termination_s for each in commands], GREY),
        line("Within 5%", times_s, [each.settling_s for each in commands], BLUE),
        line("First response", times_s, [each.first_response_s for each in commands], GREEN),
    ]
    for each in data:
        each |= {"mode": "markers", "marker": {"size": 4, "color": each["line"]["color"]}}
    return timed(data, "Seconds after the command")


def reported(result: RunResult, name: str, pick: Pick, colour: str, width: float = 1.6) -> Json:
    """What the aggregator last knew. It is held through a gap, across which a fill would tear."""
    known = [(t_s, kw) for t_s, status in result.statuses if (kw := pick(status)) is not None]
    times_s, values = [t_s for t_s, _ in known], [kw for _, kw in known]
    return steps(name, times_s, values, result.duration_s, colour, width=width)


def _band(result: RunResult, least: Pick, most: Pick) -> list[Json]:
    style = {"legendgroup": "range", "hoverinfo": "skip"}
    filled = {"fill": "tonexty", "fillcolor": BAND}
    return [
        reported(result, "Least it can give", least, GREY, 0.8) | style | {"showlegend": False},
        reported(result, "Fleet's range", most, GREY, 0.8) | style | filled,
    ]


def _from_zero(total: Steps) -> tuple[list[float], list[float]]:
    if total.times_s[:1] == [0.0]:
        return total.times_s, total.values
    return [0.0, *total.times_s], [0.0, *total.values]


def _describe(event: Event) -> str | None:
    if event.irradiance is not None:
        return f"Irradiance {event.irradiance:g} W/m²"
    if event.crash or event.restart:
        return f"{event.crash} crashes" if event.crash else f"{event.restart} restarts"
    if link := event.cut or event.heal:
        return f"Link {link[0]} to {link[1]} {'is cut' if event.cut else 'heals'}"
    if event.load:
        return f"The load at {event.load[0]} is {event.load[1]:g} kW"
    if event.meter:
        return f"The meter at {event.meter[0]} is {event.meter[1]}"
    if event.aggregator:
        return f"Aggregator {event.aggregator}"
    return "Release" if event.release else None
