"""Reproduce the paper's test cases, and print the results beside its figures."""

import argparse
import sys
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

from dcn.errors import DcnError
from dcn.fleet.examples import example_path
from dcn.fleet.load import load_scenario
from dcn.fleet.model import FeederSettings, Scenario
from dcn.protocol.settings import Weights
from dcn.testbed.feeder.result import FeederResult
from dcn.testbed.progress import showing_progress
from dcn.testbed.results.outputs import check_output, replacing
from dcn.testbed.results.summary import Summary, summarise
from dcn.testbed.results.summary_text import NOTHING, Table, kilowatts, seconds
from dcn.testbed.results.trace import Steps, delivered_power
from dcn.testbed.virtual.world import run_virtual

HEADING = "# The paper's test cases"
STAND_INS = (
    "The paper's communication graph, irradiance and feeder are not published: ours are stand-ins."
)

# From the paper's Results section: first response, within 5%, terminated, and voltages.
_PAPER = {
    "I": ("< 2 s", "< 60 s", "< 50 s", "0.99 to 1.01 pu"),
    "II": ("< 5 s", "21 to 44 s", NOTHING, "0.95 to 1.05 pu"),
}
_CASE_I_STEP_KW = -275.0

_EXAMPLES = """examples:
  python -m dcn.testbed.paper --out paper
  python -m dcn.testbed.paper --out paper --weights tree --feeder ckt5/Master_ckt5.dss
"""


@dataclass(frozen=True, slots=True)
class Plan:
    case: str
    start: str
    scenario: Scenario

    @property
    def weights(self) -> str:
        return self.scenario.fleet.protocol.weights

    @property
    def as_published(self) -> bool:
        return (self.case, self.start) != ("I", "brown")

    def report_name(self, feeder: int) -> str:
        other = f"-feeder-{feeder + 1}" if feeder else ""
        return f"case-{len(self.case)}-{self.start}-{self.weights}{other}.html"


@dataclass(frozen=True, slots=True)
class Run:
    plan: Plan
    summary: Summary
    total: Steps
    feeders: list[FeederResult]


def plans(folder: Path, weightings: Sequence[Weights]) -> list[Plan]:
    found = []
    for weights in weightings:
        first = load_scenario(folder / "case-1.toml", weights=weights)
        brown = replace(first, events=tuple(replace(e, black_start=False) for e in first.events))
        second = load_scenario(folder / "case-2.toml", weights=weights)
        found += [Plan("I", "black", first), Plan("I", "brown", brown), Plan("II", "brown", second)]
    return sorted(found, key=lambda plan: plan.case)


def reproduce(todo: Sequence[Plan], feeders: Sequence[Path], out: Path) -> str:
    """Write a report for each run on each feeder, and return the tables, which are written too."""
    from dcn.testbed.feeder.study import FeederStudy
    from dcn.testbed.report import page

    out.mkdir(parents=True, exist_ok=True)
    check_output(out / "results.md", "table of results", HEADING)
    studies = []
    for plan in todo:
        files = feeders if plan.as_published else feeders[:1]
        studies.append(
            [FeederStudy(replace(plan.scenario, feeder=FeederSettings(f))) for f in files]
        )
        for index in range(len(files)):
            check_output(out / plan.report_name(index), "report", page.OPENING)
    runs = []
    for number, (plan, its_studies) in enumerate(zip(todo, studies, strict=True), 1):
        scenario = plan.scenario
        title = f"Test Case {plan.case}, {plan.start} start, {plan.weights} weights"
        print(f"{number} of {len(todo)}: {title}", file=sys.stderr, flush=True)
        with showing_progress("simulating", scenario.duration_s) as progress:
            result = run_virtual(scenario, progress=progress)
        total = delivered_power(result)
        summary = summarise(scenario, result, total)
        solved = [study.run(result, total) for study in its_studies]
        for index, feeder in enumerate(solved):
            path = out / plan.report_name(index)
            page.write_report(path, title, scenario, result, total, summary, feeder, STAND_INS)
        runs.append(Run(plan, summary, total, solved))
    text = _results(runs)
    with replacing(out / "results.md") as file:
        file.write(text)
    return text


def _results(runs: Sequence[Run]) -> str:
    published = [run for run in runs if run.plan.as_published]
    parts = [
        HEADING,
        f"{STAND_INS}\nThe paper measured hardware. These runs are in virtual time, with inverters "
        "that respond at once.\nA dash is a figure that the paper does not give, or that a run did "
        "not reach.",
        "## Response to each command",
        _markdown(_responses(published)),
        "Within 5% equals the first response where the total was there already: before its first "
        "command\nthe fleet is released, and its PV gives all it can.",
        "## Brown against black start",
        "Test Case I's step, both ways. The paper gives no figures for this. The excursion is how "
        "far\nthe total strays beyond its old and new values. Messages are those of the whole run.",
        _markdown(_starts([run for run in runs if run.plan.case == "I"])),
        "## On the feeder",
        "The step is the change of substation power from just before the last command to the end."
        "\nA bus is out beyond ANSI C84.1 Range A, and out before if it is so with no fleet too.",
        _markdown(_feeders(published)),
    ]
    return "\n\n".join(parts) + "\n"


def _responses(runs: Sequence[Run]) -> Table:
    table = [["Case", "Run", "Command", "First response", "Within 5%", "Terminated", "Error"]]
    for case, figures in _PAPER.items():
        table.append([case, "paper", "", *figures[:3], NOTHING])
        for run in (each for each in runs if each.plan.case == case):
            # Case I's first command only sets the scene for its step.
            for each in run.summary.commands[-1 if case == "I" else 0 :]:
                times = map(seconds, (each.first_response_s, each.settling_s, each.termination_s))
                power, error = kilowatts(each.command_kw), kilowatts(each.error_kw)
                table.append([case, run.plan.weights, power, *times, error])
    return table


def _starts(runs: Sequence[Run]) -> Table:
    heading = "Weights|Start|First response|Within 5%|Terminated|Excursion|Messages"
    table = [heading.split("|")]
    for run in runs:
        step, total = run.summary.commands[-1], run.total
        ends_kw = [total.before(step.at_s), step.delivered_kw]
        seen_kw = ends_kw + total.values[bisect_left(total.times_s, step.at_s) :]
        excursion_kw = max(max(seen_kw) - max(ends_kw), min(ends_kw) - min(seen_kw))
        times = map(seconds, (step.first_response_s, step.settling_s, step.termination_s))
        costs = kilowatts(excursion_kw), f"{run.summary.messages:,}"
        table.append([run.plan.weights, run.plan.start, *times, *costs])
    return table


def _feeders(runs: Sequence[Run]) -> Table:
    heading = "Case|Run|Feeder|Step|Voltage with no fleet|With dispatch|Out before|Newly out"
    table = [heading.split("|")]
    for case, figures in _PAPER.items():
        step = kilowatts(_CASE_I_STEP_KW if case == "I" else None)
        table.append([case, "paper", "Aurora", step, NOTHING, figures[3], NOTHING, NOTHING])
        for run in (each for each in runs if each.plan.case == case):
            for feeder in run.feeders:
                bare, fed = feeder.no_fleet, feeder.with_dispatch
                before = max(bisect_left(feeder.times_s, run.summary.commands[-1].at_s) - 1, 0)
                step = kilowatts(fed.substation_kw[-1] - fed.substation_kw[before])
                counts = f"{len(fed.earlier_buses):,}", f"{len(fed.new_buses):,}"
                voltages = bare.voltage_range(), fed.voltage_range()
                table.append([case, run.plan.weights, f"`{feeder.file}`", step, *voltages, *counts])
    return table


def _markdown(table: Table) -> str:
    cells = [[cell.replace("|", r"\|") for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m dcn.testbed.paper",
        description=__doc__,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="for the reports and results.md")
    add("--weights", choices=get_args(Weights), help="only this weighting; uniform takes minutes")
    add("--feeder", type=Path, action="append", default=[], help="a .dss file to solve as well")
    args = parser.parse_args(argv)
    folder = example_path("paper")
    try:
        todo = plans(folder, [args.weights] if args.weights else get_args(Weights))
        print(reproduce(todo, [folder / "feeder.dss", *args.feeder], args.out), end="")
    except (DcnError, OSError) as error:
        print(f"dcn: {error}", file=sys.stderr)
        return error.exit_code if isinstance(error, DcnError) else 2
    except KeyboardInterrupt:
        return 130
    print(f"The reports are in {args.out}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
