"""The plots of stored energy, and of power against duration."""

from dcn.protocol.status import FleetStatus
from dcn.testbed.report.figures import reported
from dcn.testbed.report.lines import BLUE, GREEN, GREY, INK, Json, figure, line, timed
from dcn.testbed.results.result import RunResult
from dcn.testbed.results.summary import Summary
from dcn.testbed.results.summary_text import LISTED_COMMANDS, Table, kilowatts
from dcn.units import format_duration

_TICKS_MIN = (1, 5, 15, 60, 240, 720)


def plots(result: RunResult, summary: Summary) -> dict[str, Json]:
    """Empty for a fleet whose batteries state no capacity."""
    if not any(status.stored_kwh or status.room_kwh for _, status in result.statuses):
        return {}
    stored = [
        reported(result, "Stored", lambda status: status.stored_kwh, GREEN),
        reported(result, "Room to charge", lambda status: status.room_kwh, GREY),
    ]
    found = {"stored": timed(stored, "kWh")}
    found["stored"]["layout"]["yaxis"]["rangemode"] = "tozero"
    if moments := _moments(result):
        found["curve"] = _curve(moments, summary)
    return found


def lasting_table(result: RunResult) -> Table | None:
    if not (moments := _moments(result)):
        return None
    durations = [format_duration(each.duration_s) for each in moments["At the start"].lasting]
    return [["Could be held for", *durations]] + [
        [
            name,
            *(f"{kilowatts(each.min_kw)} to {kilowatts(each.max_kw)}" for each in status.lasting),
        ]
        for name, status in moments.items()
    ]


def _moments(result: RunResult) -> dict[str, FleetStatus]:
    """The first and the last curve, from when the aggregator knew most of the fleet."""
    known = [status for _, status in result.statuses if status.curve]
    most = max((status.nodes for status in known), default=0)
    first = next((status for status in known if status.nodes == most), None)
    return {} if first is None else {"At the start": first, "At the end": known[-1]}


def _curve(moments: dict[str, FleetStatus], summary: Summary) -> Json:
    data: list[Json] = []
    for (name, status), colour in zip(moments.items(), (BLUE, GREY), strict=True):
        minutes = [each.duration_s / 60 for each in status.curve]
        highest = line(name, minutes, [each.max_kw for each in status.curve], colour)
        lowest = line(name, minutes, [each.min_kw for each in status.curve], colour)
        data += [
            highest | {"legendgroup": name},
            lowest
            | {"legendgroup": name, "showlegend": False}
            | {"fill": "tonexty", "fillcolor": colour + "14"},
        ]
    shortest_s, longest_s = (60 * minutes for minutes in (_TICKS_MIN[0], _TICKS_MIN[-1]))
    held = [
        (each.endurance_s / 60, each.command_kw)
        for each in summary.commands
        if each.endurance_s is not None and shortest_s <= each.endurance_s <= longest_s
    ]
    if held and len(summary.commands) <= LISTED_COMMANDS:
        data.append(
            line("Commands", [minutes for minutes, _ in held], [kw for _, kw in held], INK)
            | {"mode": "markers", "marker": {"size": 8, "color": INK}}
        )
    axis = {
        "title": {"text": "Duration"},
        "type": "log",
        "tickvals": _TICKS_MIN,
        "ticktext": [format_duration(60 * minutes) for minutes in _TICKS_MIN],
        "unifiedhovertitle": {"text": "%{x:,.0f} min"},
    }
    return figure(data, "kW", xaxis=axis)
