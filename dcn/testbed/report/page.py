"""Putting the page together."""

from dataclasses import dataclass
from pathlib import Path

import jinja2
from plotly.offline import get_plotlyjs

from dcn import __version__
from dcn.fleet.graph import hops_from
from dcn.fleet.model import Scenario
from dcn.score import Score
from dcn.testbed.feeder.result import FeederResult
from dcn.testbed.report import energy, figures, graph, setpoints, voltages
from dcn.testbed.results import summary_text as text
from dcn.testbed.results.outputs import replacing
from dcn.testbed.results.result import RunResult
from dcn.testbed.results.summary import Summary
from dcn.testbed.results.trace import Steps

OPENING = "<!doctype html><!-- dcn report -->"
_MAX_ROWS = 2000
_MAX_BUSES = 20


@dataclass(frozen=True, slots=True)
class _Tile:
    name: str
    value: str
    note: str
    tone: str = ""


def write_report(
    path: Path,
    title: str,
    scenario: Scenario,
    result: RunResult,
    total: Steps,
    summary: Summary,
    feeder: FeederResult | None = None,
    note: str = "",
) -> None:
    fleet = scenario.fleet
    hops = hops_from(fleet, fleet.command_nodes)
    plots = {
        "power": figures.power(scenario, result, total),
        "error": figures.error(result, total),
        "shares": figures.shares(scenario, result),
        "graph": graph.communication(fleet, hops),
    }
    if result.epochs:
        plots["epochs"], plots["spread"] = figures.epochs(result, fleet.protocol.tolerance)
    many = len(summary.commands) > text.LISTED_COMMANDS
    if many:
        plots["responses"] = figures.response_times(summary)
    if feeder:
        plots |= {"substation": voltages.substation(feeder), "voltages": voltages.extremes(feeder)}
    if summary.reactive:
        plots["reactive"] = figures.reactive(scenario, result)
    plots |= energy.plots(result, summary)
    devices = setpoints.packed(fleet, result, hops)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dcn.testbed.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = templates.get_template("page.html").generate(
        title=title,
        note=note,
        version=__version__,
        headline=text.headline(summary),
        tiles=_tiles(summary, feeder),
        summary=summary,
        shortfall=text.shortfall_line(summary),
        commands=text.command_table(summary.commands[:_MAX_ROWS]),
        statistics=text.statistics_table(summary.commands) if many else None,
        reactive=text.reactive_table(summary.reactive[:_MAX_ROWS]),
        lasting=energy.lasting_table(result),
        left_out=text.left_out_line(summary),
        blocks=_block_table(summary.score) if summary.score else None,
        fleet=fleet,
        farthest=max(hops.values()),
        feeder=feeder,
        max_buses=_MAX_BUSES,
        plotly=get_plotlyjs(),
        data={"plots": plots, "devices": devices, "duration_s": result.duration_s},
    )
    with replacing(path) as file:
        file.writelines(page)


def _tiles(summary: Summary, feeder: FeederResult | None) -> list[_Tile]:
    commands = [each for each in summary.commands if each.command_kw is not None]
    tiles = []
    if score := summary.score:
        value, verdict = score.verdict().split(", ")
        tiles.append(_Tile("Score", value, verdict, "good" if score.passed else "bad"))
    if commands:
        timed = text.responding(commands)
        unsettled = sum(each.settling_s is None for each in commands)
        tiles += [
            _time_tile("First response", [each.first_response_s for each in timed], 0),
            _time_tile("Within 5%", [each.settling_s for each in timed], unsettled),
            _time_tile("Terminated", [each.termination_s for each in commands]),
            _time_tile("Confirmed", [each.confirmation_s for each in commands]),
        ]
    if summary.worst_shortfall_kw:
        worst = text.kilowatts(summary.worst_shortfall_kw)
        lasted = f"at worst; {text.seconds(summary.shortfall_s)} in all"
        tiles.append(_Tile("Shortfall", worst, lasted, "bad"))
    else:
        note = "of active power" if summary.reactive else "as the aggregator reported"
        tiles.append(_Tile("Shortfall", "None", note))
    if feeder:
        case = feeder.with_dispatch
        span = f"{min(case.lowest_pu):.3f}–{max(case.highest_pu):.3f}"
        new = f"buses newly out: {len(case.new_buses):,}"
        tiles.append(_Tile("Voltage, pu", span, new, "bad" if case.new_buses else ""))
    return tiles


def _time_tile(name: str, spans_s: list[float | None], missed: int | None = None) -> _Tile:
    known = [span_s for span_s in spans_s if span_s is not None]
    if not known:
        return _Tile(name, "Never", f"in {text.counted(len(spans_s), 'command')}")
    if missed := len(spans_s) - len(known) if missed is None else missed:
        note = f"slowest of {len(known):,}; {missed:,} did not get there"
    else:
        note = f"slowest of {len(known):,} commands" if len(known) > 1 else "after the command"
    return _Tile(name, text.seconds(max(known)), note)


def _block_table(score: Score) -> text.Table:
    def shown(value: float | None, style: str = "{:.3f}") -> str:
        return text.NOTHING if value is None else style.format(value)

    return [["Block from", "Correlation", "Best shift", "Delay", "Precision"]] + [
        [
            f"{block.start_s / 60:,.0f} min",
            shown(block.correlation),
            shown(block.shift_s, "{:.0f} s"),
            shown(block.delay),
            shown(block.precision),
        ]
        for block in score.blocks
    ]
