"""Running a scenario from Python. `dcn simulate` is this, and its options."""

import asyncio
import json
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, get_args

from dcn.errors import DcnError, InputError
from dcn.files.text import quote, warn
from dcn.fleet.load import load_scenario
from dcn.fleet.model import Scenario
from dcn.protocol.settings import Weights
from dcn.testbed.progress import showing_progress
from dcn.testbed.results.outputs import check_output
from dcn.testbed.results.result import RunResult, TraceRow
from dcn.testbed.results.summary import summarise
from dcn.testbed.results.summary_text import summary_lines
from dcn.testbed.results.trace import HEADER, all_rows, delivered_power, write_trace

_Progress = Callable[[float], None] | None


class ActiveRow(NamedTuple):
    """A row of a fleet with no `rated_kva`, whose trace has no column for vars."""

    t_s: float
    device: str
    setpoint_kw: float | None
    output_kw: float

    @property
    def output_kvar(self) -> float:
        return 0.0


class Run:
    """What `simulate` returns. `print(run)` shows what `dcn simulate` prints."""

    def __init__(self, summary: dict[str, Any], result: RunResult, lines: list[str]) -> None:
        self.summary = summary
        """What `dcn simulate --json` prints."""
        self._result, self._lines = result, lines

    @cached_property
    def trace(self) -> Sequence[TraceRow | ActiveRow]:
        """The rows that `--trace` writes, as named tuples: `pandas.DataFrame(run.trace)` works."""
        rows = all_rows(self._result)
        return list(rows) if self._result.reactive else [ActiveRow(*row[:4]) for row in rows]

    def __str__(self) -> str:
        return "\n".join(self._lines)

    def __repr__(self) -> str:
        return f"<Run: {self._lines[0]}>"


def simulate(
    scenario: str | PathLike[str],
    *,
    weights: Weights | None = None,
    seed: int = 0,
    live: bool = False,
    trace: str | PathLike[str] | None = None,
    report: str | PathLike[str] | None = None,
    progress: bool = False,
    echo: bool = False,
) -> Run:
    """Run a scenario file. In virtual time, the same seed gives the same run.

    Args:
        scenario: The path of a scenario.toml.
        weights: "tree" or "uniform", in place of the fleet's own.
        seed: Draws the link delays.
        live: Run in real time, with WebSockets and MODBUS on loopback.
        trace: A CSV file to write every setpoint and output to.
        report: An HTML file to write the plots to.
        progress: Show how far a long run has come, on standard error.
        echo: Print each part of the summary as soon as it is known.

    Raises:
        dcn.errors.DcnError: For bad input or a run that fails, with the message that
            `dcn simulate` prints.
    """
    if weights is not None and weights not in get_args(Weights):
        raise InputError(f"weights must be 'tree' or 'uniform', not {quote(weights)}")
    try:
        seed = operator.index(seed)
    except TypeError:
        raise InputError(f"the seed must be a whole number, not {quote(seed)}") from None
    path = _path(scenario, "scenario")
    trace = None if trace is None else _path(trace, "trace")
    report = None if report is None else _path(report, "report")
    lines: list[str] = []

    def say(more: list[str]) -> None:
        lines.extend(more)
        if echo:
            print("\n".join(more), flush=True)

    def showing(label: str) -> AbstractContextManager[_Progress]:
        return showing_progress(label, loaded.duration_s) if progress else nullcontext()

    with _naming_the_file():
        _check_outputs(trace, report)
        loaded = _load(path, weights)
        study = None
        if loaded.feeder:
            from dcn.testbed.feeder.study import FeederStudy

            study = FeederStudy(loaded)
        with showing("simulating") as reached:
            result = (_run_live if live else _run_virtual)(loaded, seed, reached)
        # Written first, so that a feeder that does not converge leaves the run's record behind.
        if trace:
            write_trace(trace, all_rows(result), reactive=result.reactive)
        total = delivered_power(result)
        summary = summarise(loaded, result, total)
        say(summary_lines(summary))
        feeder = None
        if study:
            with showing("solving the feeder") as reached:
                feeder = study.run(result, total, reached)
            say(["", *feeder.lines()])
        if report:
            from dcn.testbed.report.page import write_report

            title = "/".join(path.absolute().parts[1:][-2:])
            write_report(report, title, loaded, result, total, summary, feeder)
    figures = asdict(summary) | {"feeder": feeder.figures() if feeder else None}
    # Through JSON, so that it equals what a reader of the command's output gets.
    return Run(json.loads(json.dumps(figures)), result, lines)


def _path(given: object, what: str) -> Path:
    if not isinstance(given, str | PathLike) or "\0" in str(given):
        raise InputError(f"the {what} must be the path of a file, not {quote(given)}")
    return Path(given)


@contextmanager
def _naming_the_file() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # Whoever reads our output has left, which is no fault of the run.
    except OSError as error:
        cause = error.strerror or str(error)
        raise (
            InputError(f"{error.filename}: {cause}") if error.filename else DcnError(cause)
        ) from error


def _check_outputs(trace: Path | None, report: Path | None) -> None:
    if trace and report and trace.resolve() == report.resolve():
        raise InputError(f"{trace}: the trace and the report need a file each")
    if trace:
        check_output(trace, "trace", HEADER)
    if report:
        from dcn.testbed.report.page import OPENING

        check_output(report, "report", OPENING)


def _load(path: Path, weights: Weights | None) -> Scenario:
    scenario = load_scenario(path, weights=weights)
    protocol = scenario.fleet.protocol
    if protocol.sharing == "endurance" and protocol.weights != "tree":
        warn(path, None, "endurance needs tree weights, so batteries share by rating in this run")
    return scenario


def _run_virtual(scenario: Scenario, seed: int, progress: _Progress) -> RunResult:
    from dcn.testbed.virtual.world import run_virtual

    return run_virtual(scenario, seed=seed, progress=progress)


def _run_live(scenario: Scenario, seed: int, progress: _Progress) -> RunResult:
    from dcn.testbed.live.run import run_live

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _run_live_in_a_thread(scenario, seed, progress)
    return run_live(scenario, seed=seed, progress=progress)


def _run_live_in_a_thread(scenario: Scenario, seed: int, progress: _Progress) -> RunResult:
    """A notebook's thread has a running event loop already, and a thread can run only one."""
    left = threading.Event()

    def reached(t_s: float) -> None:
        if left.is_set():
            raise DcnError("the run was interrupted")
        if progress is not None:
            progress(t_s)

    with ThreadPoolExecutor(1, "dcn-live") as thread:
        try:
            return thread.submit(_run_live, scenario, seed, reached).result()
        finally:
            left.set()
