"""A run's figures in words and tables, for the terminal and the report."""

import math
from collections.abc import Sequence

from dcn.testbed.results.summary import CommandSummary, Summary

Table = list[list[str]]
"""The first row is the heading."""

LISTED_COMMANDS = 12
"""More than this are given as statistics."""
NOTHING = "-"


def seconds(span_s: float | None) -> str:
    if span_s is None:
        return NOTHING
    return f"{span_s:.3f} s" if span_s < 10 else f"{span_s:,.1f} s"


def kilowatts(power_kw: float | None) -> str:
    if power_kw is None:
        return NOTHING
    return f"{power_kw:z.2f} kW" if abs(power_kw) < 100 else f"{power_kw:,.1f} kW"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def headline(summary: Summary) -> str:
    clock = "live" if summary.live else "in virtual time"
    return (
        f"{counted(summary.nodes, 'node')}, {counted(summary.devices, 'device')}, "
        f"{summary.weights} weights, {summary.duration_s:,g} s {clock}, seed {summary.seed}"
    )


def command_table(commands: Sequence[CommandSummary]) -> Table:
    heading = "At|Command|First response|Within 5%|Terminated|Delivered|Error|Shortfall"
    return [heading.split("|")] + [
        [
            f"{each.at_s:,.1f} s",
            "release" if each.command_kw is None else kilowatts(each.command_kw),
            *map(seconds, (each.first_response_s, each.settling_s, each.termination_s)),
            *map(kilowatts, (each.delivered_kw, each.error_kw, each.shortfall_kw)),
        ]
        for each in commands
    ]


def statistics_table(commands: Sequence[CommandSummary]) -> Table:
    errors_kw = [None if each.error_kw is None else abs(each.error_kw) for each in commands]
    rows = [
        ("First response", seconds, [each.first_response_s for each in commands]),
        ("Within 5%", seconds, [each.settling_s for each in commands]),
        ("Terminated", seconds, [each.termination_s for each in commands]),
        ("Error", kilowatts, errors_kw),
    ]
    table = [["", "Median", "99th percentile", "Worst", "Commands"]]
    for name, show, values in rows:
        known = [value for value in values if value is not None]
        ranks = [show(percentile(known, rank)) for rank in (50, 99, 100)]
        table.append([name, *ranks, f"{len(known):,} of {len(commands):,}"])
    return table


def percentile(values: Sequence[float], rank: float) -> float | None:
    return sorted(values)[math.ceil(len(values) * rank / 100) - 1] if values else None


def shortfall_line(summary: Summary) -> str:
    if not summary.worst_shortfall_kw:
        return "No shortfall was reported"
    return (
        f"Shortfall for {seconds(summary.shortfall_s)}: at worst "
        f"{kilowatts(summary.worst_shortfall_kw)}, {summary.shortfall_kwh:,.2f} kWh in all"
    )


def summary_lines(summary: Summary) -> list[str]:
    lines = [headline(summary), ""]
    if not summary.commands:
        lines.append("The scenario sends no command")
    elif len(summary.commands) <= LISTED_COMMANDS:
        lines += aligned(command_table(summary.commands))
    else:
        lines += aligned(statistics_table(summary.commands), names=1)
    lines += ["", shortfall_line(summary)]
    lines.append(f"{counted(summary.messages, 'message')}, {summary.heartbeats:,} heartbeats")
    if summary.score:
        lines += summary.score.lines()
    if summary.no_score:
        lines.append(f"No score: {summary.no_score}")
    return lines


def aligned(table: Table, names: int = 0) -> list[str]:
    """Pad the columns: the first `names` to the left, and the figures to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index < names else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in table
    ]
