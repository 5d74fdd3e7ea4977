"""`aggregator score`: the performance score of a record of commands and delivered power."""

import argparse
import json
from bisect import bisect_right
from dataclasses import asdict
from pathlib import Path

from aggregator.commands.file_options import add_series_options, advice_as_options, settings_from
from dcn.errors import InputError
from dcn.files.series.options import SeriesSettings
from dcn.files.series.reader import Series, read_series
from dcn.score import SAMPLE_S, UnscorableError, performance_score, sample_times
from dcn.units import parse_power

MAX_DAYS = 366

_EXAMPLES = """examples:
  aggregator follow regd.csv --base 2MW --band 1.5MW --record test.csv --config aggregator.toml
  aggregator score test.csv --base 2MW
  aggregator score test.csv --base 0kW --json
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("record", type=Path, metavar="RECORD", help="a table of t_s, command_kw and delivered_kw")
    add("--base", required=True, metavar="POWER", help="the power that a signal of 0 asks for")
    add("--json", action="store_true", help="print the score and every block as JSON")
    add_series_options(parser)
    parser.set_defaults(time_column="t_s")


def run(args: argparse.Namespace) -> int:
    base_kw = parse_power(args.base)
    options = settings_from(SeriesSettings, args, file=args.record).model_dump(exclude_unset=True)
    path = options.pop("file")
    with advice_as_options():
        columns = [read_series(path, name, **options) for name in ("command_kw", "delivered_kw")]
    start_s = max(each.times_s[0] for each in columns)
    end_s = max(each.duration_s for each in columns)
    if end_s - start_s > MAX_DAYS * 86_400:
        raise InputError(f"{args.record}: t_s spans more than the limit of {MAX_DAYS} days")
    times_s = sample_times(start_s, end_s, columns[0].times_s, columns[0].values)
    signal_kw, response_kw = (_samples(each, times_s, base_kw) for each in columns)
    try:
        score = performance_score(signal_kw, response_kw, start_s)
    except UnscorableError as error:
        raise InputError(f"{args.record}: {error}") from None
    print(json.dumps(asdict(score), indent=2) if args.json else "\n".join(score.lines()))
    return 0


def _samples(series: Series, times_s: list[float], base_kw: float) -> list[float | None]:
    """A value may stand in for a missing one for one sample's time, and no longer."""
    samples: list[float | None] = []
    for t_s in times_s:
        row = bisect_right(series.times_s, t_s) - 1
        gaps = bisect_right(series.gaps, t_s, key=lambda gap: gap.start_s)
        in_gap = gaps > 0 and t_s < series.gaps[gaps - 1].end_s
        missing = in_gap and t_s - series.times_s[row] >= SAMPLE_S
        samples.append(None if missing else series.values[row] - base_kw)
    return samples
