"""`dcn generate`: write a fleet of any size, with a scenario."""

import argparse
import shlex
from pathlib import Path

from dcn.errors import InputError
from dcn.files.text import count
from dcn.files.write import write_new
from dcn.fleet.generate import generate_fleet, generated_files
from dcn.fleet.members import MAX_NODES


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("nodes", type=int, metavar="NODES", help=f"from 1 to {MAX_NODES:,}")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to put it (default: fleet-NODES); no file is ever overwritten",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the same seed gives the same fleet"
    )
    parser.epilog = """Nodes come in neighbourhoods of ten, each with one or two links to the rest.

examples:
  dcn generate 1000
  dcn generate 10000 --seed 7 --out big
"""


def run(args: argparse.Namespace) -> int:
    if not 1 <= args.nodes <= MAX_NODES:
        raise InputError(f"a fleet has from 1 to {MAX_NODES:,} nodes, not {args.nodes:,}")
    folder = args.out or Path(f"fleet-{args.nodes}")
    fleet = generate_fleet(args.nodes, args.seed)
    files = generated_files(fleet, args.seed)
    write_new(folder, {name: text.encode() for name, text in files.items()})
    print(
        f"Wrote {count(len(fleet.nodes), 'node')}, {count(len(fleet.devices), 'device')} and "
        f"{count(len(fleet.links), 'link')} to {folder}. Next:"
    )
    print(f"  dcn check {shlex.quote(str(folder / 'fleet.toml'))}")
    print(f"  dcn simulate {shlex.quote(str(folder / 'scenario.toml'))}")
    return 0
