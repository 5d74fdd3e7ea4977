"""`dcn init`: copy an example fleet out to edit."""

import argparse
import shlex
from pathlib import Path

from dcn.files.write import write_new
from dcn.fleet.examples import example_names, example_path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "example",
        nargs="?",
        default="three-nodes",
        metavar="EXAMPLE",
        help=f"{' or '.join(example_names())} (default: %(default)s)",
    )
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        metavar="DIR",
        help="where to put it (default: the example's name); no file is ever overwritten",
    )
    parser.epilog = """examples:
  dcn init three-nodes my-fleet
  dcn init paper
"""


def run(args: argparse.Namespace) -> int:
    example = example_path(args.example)
    folder = args.folder or Path(args.example)
    files = {each.name: each.read_bytes() for each in sorted(example.iterdir()) if each.is_file()}
    write_new(folder, files)
    scenario = "scenario.toml" if "scenario.toml" in files else "case-1.toml"
    print(f"Wrote {', '.join(files)} to {folder}. Next:")
    print(f"  dcn check {shlex.quote(str(folder / 'fleet.toml'))}")
    print(f"  dcn simulate {shlex.quote(str(folder / scenario))}")
    return 0
