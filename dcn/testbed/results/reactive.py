"""The figures of a run's reactive power."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from operator import itemgetter

from dcn.fleet.model import Scenario
from dcn.testbed.results.result import RunResult, TraceRow
from dcn.testbed.results.trace import Steps, total_power


@dataclass(frozen=True, slots=True)
class ReactiveSummary:
    """The powers are those just before it is changed or released, or at the end."""

    at_s: float
    reactive_kvar: float
    delivered_kvar: float
    error_kvar: float
    shortfall_kvar: float | None
    """As the aggregator reported it."""


def total_reactive(rows: Iterable[TraceRow]) -> Steps:
    return total_power(row._replace(output_kw=row.output_kvar) for row in rows)


def reactive_commands(scenario: Scenario) -> list[tuple[float, float | None]]:
    """When each was asked for. None is a release."""
    return [
        (event.at_s, event.reactive_kvar)
        for event in scenario.events
        if event.reactive_kvar is not None or event.release
    ]


def summarise_reactive(scenario: Scenario, result: RunResult) -> tuple[ReactiveSummary, ...]:
    commands = reactive_commands(scenario)
    if all(kvar is None for _, kvar in commands):
        return ()
    total, found = total_reactive(result.trace), []
    for (at_s, kvar), (end_s, _) in pairwise([*commands, (math.inf, None)]):
        if kvar is not None:
            known = bisect_left(result.statuses, end_s, key=itemgetter(0))
            status = result.statuses[known - 1][1] if known else None
            shortfall = status.shortfall_kvar if status and status.reactive_kvar == kvar else None
            delivered = total.before(end_s)
            found.append(ReactiveSummary(at_s, kvar, delivered, delivered - kvar, shortfall))
    return tuple(found)
