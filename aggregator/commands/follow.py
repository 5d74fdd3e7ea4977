"""`aggregator follow`."""

import argparse
import asyncio
import contextlib
import json
import signal as signals
from collections.abc import Iterator
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import TextIO

from aggregator.commands.common import Progress, add_fleet_options, load_settings, parse_duration
from aggregator.commands.file_options import add_signal_options, signal_from
from aggregator.orders import Order, Release, Send
from aggregator.player import Player, Tally
from aggregator.reach.access import Access
from dcn.errors import DcnError, InputError
from dcn.files.series.signal import Signal
from dcn.node import loop
from dcn.protocol.status import FleetStatus
from dcn.settings.aggregator import AggregatorSettings
from dcn.units import format_power


def configure(parser: argparse.ArgumentParser) -> None:
    add_signal_options(parser)
    parser.add_argument("--duration", metavar="TIME", help="stop after this long")
    parser.add_argument(
        "--then",
        choices=("release", "base", "last"),
        default="release",
        help="what to leave the fleet at when it ends or is interrupted (default: %(default)s)",
    )
    parser.add_argument(
        "--record",
        type=Path,
        metavar="FILE",
        help="write command and delivered power to a new CSV file, for `aggregator score`",
    )
    add_fleet_options(parser)
    parser.epilog = """examples:
  aggregator follow regd.csv --base 2MW --band 1.5MW --config run/aggregator.toml
  aggregator follow regd.csv --column RegDTest --band 1.5MW --record test.csv --then base
  aggregator follow frequency.csv --band 1MW --nominal-hz 50 --droop-pct 0.4 --deadband-hz 0.01
"""


def run(args: argparse.Namespace) -> int:
    limit_s = None if args.duration is None else parse_duration(args.duration, "--duration")
    signal = signal_from(args)
    if len(signal.series.times_s) < 2:
        raise InputError(f"{args.file}: one sample is not a signal; use `aggregator send`")
    settings = load_settings(args)
    # The last sample lasts as long as the others.
    duration_s = signal.series.duration_s + signal.series.step_s
    duration_s = min(duration_s, limit_s or duration_s)
    progress = Progress()
    try:
        tally, stopped_by = loop.run(_follow(settings, signal, duration_s, args, progress))
    finally:
        progress.clear()
    if args.json:
        print(json.dumps(asdict(tally)))
    else:
        ending = {"release": "Released.", "base": "Left at the base.", "last": "Left as it was."}
        played = f"Sent {tally.sent:,} of {tally.due:,} samples in {_clock(tally.played_s)}."
        print(played if tally.overridden else f"{played} {ending[args.then]}")
    if tally.overridden:
        raise DcnError("stopped, because someone else commanded or released the fleet")
    if tally.record_failed:
        raise DcnError(f"{args.record}: the record is incomplete")
    return 128 + stopped_by if stopped_by else 0


async def _follow(
    settings: AggregatorSettings,
    signal: Signal,
    duration_s: float,
    args: argparse.Namespace,
    progress: Progress,
) -> tuple[Tally, int | None]:
    if args.record and args.record.is_file():
        raise InputError(f"{args.record}: exists already; remove it or give another name")
    async with Access(
        settings, progress.tell, direct=args.direct, token_file=args.token_file
    ) as access:
        await access.reach()
        _warn_of_range(signal, (await access.snapshot()).fleet, progress)
        with _new_record(args.record) as record:
            player = Player(access, signal, duration_s, progress.tell)
            stopped_by = await _play(player, record, duration_s, progress)
        player.finish()
        endings: dict[str, Order] = {
            "release": Release(),
            "base": Send(power_kw=signal.base_kw),
            "last": Send(power_kw=player.power_at(player.tally.played_s - 1e-6)),
        }
        receipt = await player.submit(endings[args.then], patient=True)
        if receipt and not receipt.accepted:
            raise DcnError("no command node confirmed the closing command")
        return player.tally, stopped_by


async def _play(
    player: Player, record: TextIO | None, duration_s: float, progress: Progress
) -> int | None:
    """Until the end, or a signal to stop, whose number is the result."""
    running = asyncio.get_running_loop()
    stopped_by = None

    def show(fleet: FleetStatus) -> None:
        delivered = "unknown" if fleet.delivered_kw is None else format_power(fleet.delivered_kw)
        progress.show(
            f"{_clock(player.elapsed_s)} of {_clock(duration_s)}: "
            f"command {format_power(player.power_at(player.elapsed_s))}, delivered {delivered}"
        )

    def stop(number: int) -> None:
        nonlocal stopped_by
        stopped_by = number
        playing.cancel()

    playing = asyncio.create_task(player.play())
    watching = asyncio.create_task(player.watch(record, show))
    for number in (signals.SIGINT, signals.SIGTERM):
        running.add_signal_handler(number, stop, int(number))
    try:
        await asyncio.wait([playing])
    finally:
        watching.cancel()
        for number in (signals.SIGINT, signals.SIGTERM):
            running.remove_signal_handler(number)
    for outcome in await asyncio.gather(playing, watching, return_exceptions=True):
        if isinstance(outcome, Exception):
            raise outcome
    return stopped_by


@contextlib.contextmanager
def _new_record(path: Path | None) -> Iterator[TextIO | None]:
    if path is None:
        yield None
        return
    record = path.open("a", encoding="utf-8", newline="")
    try:
        record.write("t_s,command_kw,delivered_kw\n")
        yield record
    finally:
        # A full disk has been reported already, when a row failed.
        with contextlib.suppress(OSError):
            record.close()


def _warn_of_range(signal: Signal, fleet: FleetStatus, progress: Progress) -> None:
    values = signal.series.values
    low, high = sorted(signal.base_kw + signal.band_kw * end for end in (min(values), max(values)))
    if fleet.min_kw is None or fleet.max_kw is None:
        return
    if low < fleet.min_kw or high > fleet.max_kw:
        progress.tell(
            f"warning: the signal asks for {format_power(low)} to {format_power(high)}, and the "
            f"fleet's range is now {format_power(fleet.min_kw)} to {format_power(fleet.max_kw)}"
        )


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
