"""The trace of a run: its CSV file, and the powers that follow from it."""

import csv
import heapq
import io
from bisect import bisect_left, bisect_right
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter
from pathlib import Path

from dcn.testbed.results.outputs import replacing
from dcn.testbed.results.result import RunResult, TraceRow
from dcn.units import csv_text

HEADER = "t_s,device,setpoint_kw,output_kw"


@dataclass(slots=True)
class Steps:
    """A value that holds until its next change, and is 0 before the first."""

    times_s: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def at(self, t_s: float) -> float:
        return self._before_index(bisect_right(self.times_s, t_s))

    def before(self, t_s: float) -> float:
        """The value that held up to this instant, whatever changed at it."""
        return self._before_index(bisect_left(self.times_s, t_s))

    def _before_index(self, index: int) -> float:
        return self.values[index - 1] if index else 0.0


def total_power(rows: Iterable[TraceRow], devices: Container[str] | None = None) -> Steps:
    """The summed output of all devices, or of some, with one value for each instant."""
    total = Steps()
    times_s, values = total.times_s, total.values
    outputs_kw: dict[str, float] = {}
    sum_kw, last_s = 0.0, None
    for t_s, device, _, output_kw, _ in rows:
        if devices is not None and device not in devices:
            continue
        change_kw = output_kw - outputs_kw.get(device, 0.0)
        if not change_kw:
            continue
        outputs_kw[device] = output_kw
        sum_kw += change_kw
        if t_s == last_s:
            values[-1] = sum_kw
        else:
            times_s.append(t_s)
            values.append(sum_kw)
            last_s = t_s
    return total


def all_rows(result: RunResult) -> Iterable[TraceRow]:
    """Those of the devices and of the meters, in time order."""
    if not result.meter_trace:
        return result.trace
    return heapq.merge(result.trace, result.meter_trace, key=attrgetter("t_s"))


def delivered_power(result: RunResult) -> Steps:
    """The total that answers the command: the devices' output, or the net export at the meters."""
    if result.measured is None:
        return total_power(result.trace)
    return total_power(all_rows(result), result.measured)


def write_trace(path: Path, rows: Iterable[TraceRow], *, reactive: bool = False) -> None:
    """Write to the microsecond and the milliwatt, so that 10,000 devices still sum to a watt."""

    @cache
    def cell(device: str) -> str:
        line = io.StringIO()
        csv.writer(line).writerow([csv_text(device)])
        return line.getvalue().removesuffix("\r\n")

    def line(row: TraceRow) -> str:
        t_s, device, setpoint_kw, output_kw, output_kvar = row
        setpoint = "" if setpoint_kw is None else f"{setpoint_kw:z.6f}"
        end = f",{output_kvar:z.6f}\n" if reactive else "\n"
        return f"{t_s:.6f},{cell(device)},{setpoint},{output_kw:z.6f}{end}"

    with replacing(path) as file:
        file.write(HEADER + (",output_kvar\n" if reactive else "\n"))
        file.writelines(map(line, rows))
