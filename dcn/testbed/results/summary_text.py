"""A run's figures in words and tables, for the terminal and the report."""

import math
from collections.abc import Callable, Sequence

from dcn.protocol.sums.endurance import UNLIMITED_S
from dcn.testbed.results.reactive import ReactiveSummary
from dcn.testbed.results.summary import CommandSummary, Summary
from dcn.units import format_duration

Table = list[list[str]]
"""The first row is the heading."""

LISTED_COMMANDS = 12
"""More than this are given as statistics."""
NOTHING = "-"


def seconds(span_s: float | None) -> str:
    if span_s is None:
        return NOTHING
    return f"{span_s:.3f} s" if span_s < 10 else f"{span_s:,.1f} s"


def kilowatts(power_kw: float | None, unit: str = "kW") -> str:
    if power_kw is None:
        return NOTHING
    return f"{power_kw:z.2f} {unit}" if abs(power_kw) < 100 else f"{power_kw:,.1f} {unit}"


def lasts(endurance_s: float | None) -> str:
    if endurance_s is None:
        return NOTHING
    return "no limit" if endurance_s >= UNLIMITED_S else format_duration(endurance_s)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def headline(summary: Summary) -> str:
    clock = "live" if summary.live else "in virtual time"
    parts = [counted(summary.nodes, "node"), counted(summary.devices, "device")]
    if summary.meters:
        parts.append(counted(summary.meters, "meter"))
    if summary.measure == "meters":
        parts.append("net export commanded")
    parts += [f"{summary.weights} weights", f"{summary.duration_s:,g} s {clock}"]
    return ", ".join([*parts, f"seed {summary.seed}"])


def command_table(commands: Sequence[CommandSummary]) -> Table:
    heading = "At|Command|First response|Within 5%|Terminated|Confirmed|Delivered|Error|Shortfall"
    table = [[*heading.split("|"), "Lasts"]] + [
        [
            f"{each.at_s:,.1f} s",
            "release" if each.command_kw is None else kilowatts(each.command_kw),
            *map(seconds, (each.first_response_s, each.settling_s)),
            *map(seconds, (each.termination_s, each.confirmation_s)),
            *map(kilowatts, (each.delivered_kw, each.error_kw, each.shortfall_kw)),
            lasts(each.endurance_s),
        ]
        for each in commands
    ]
    stored = any(0 < (each.endurance_s or 0) < UNLIMITED_S for each in commands)
    return table if stored else [row[:-1] for row in table]


def reactive_table(commands: Sequence[ReactiveSummary]) -> Table:
    return [["At", "Reactive", "Delivered", "Error", "Shortfall"]] + [
        [f"{each.at_s:,.1f} s"]
        + [
            kilowatts(kvar, "kvar")
            for kvar in (
                each.reactive_kvar,
                each.delivered_kvar,
                each.error_kvar,
                each.shortfall_kvar,
            )
        ]
        for each in commands
    ]


def responding(commands: Sequence[CommandSummary]) -> Sequence[CommandSummary]:
    """The commands over which both first response and settling are taken, so they cannot cross."""
    moved = [each for each in commands if each.first_response_s is not None]
    return [each for each in moved if each.settling_s is not None] or moved or commands


def statistics_table(commands: Sequence[CommandSummary]) -> Table:
    errors_kw = [None if each.error_kw is None else abs(each.error_kw) for each in commands]
    timed = responding(commands)
    rows: list[tuple[str, Callable[[float | None], str], list[float | None]]] = [
        ("First response", seconds, [each.first_response_s for each in timed]),
        ("Within 5%", seconds, [each.settling_s for each in timed]),
        ("Terminated", seconds, [each.termination_s for each in commands]),
        ("Confirmed", seconds, [each.confirmation_s for each in commands]),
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
        return f"No shortfall {'of active power ' if summary.reactive else ''}was reported"
    return (
        f"Shortfall for {seconds(summary.shortfall_s)}: at worst "
        f"{kilowatts(summary.worst_shortfall_kw)}, {summary.shortfall_kwh:,.2f} kWh in all"
    )


def left_out_line(summary: Summary) -> str:
    left_out = summary.batteries_left_out
    return f"Batteries that state no capacity or charge, left out of endurance: {left_out:,}"


def summary_lines(summary: Summary) -> list[str]:
    lines = [headline(summary), ""]
    if not summary.commands:
        lines.append("The scenario sends no command")
    elif len(summary.commands) <= LISTED_COMMANDS:
        lines += aligned(command_table(summary.commands))
    else:
        lines += aligned(statistics_table(summary.commands), names=1)
    if summary.reactive:
        lines += ["", *aligned(reactive_table(summary.reactive[:LISTED_COMMANDS]))]
        if more := len(summary.reactive[LISTED_COMMANDS:]):
            lines.append(f"and {more:,} more, which --json lists")
    lines += ["", shortfall_line(summary)]
    if summary.batteries_left_out:
        lines.append(left_out_line(summary))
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
