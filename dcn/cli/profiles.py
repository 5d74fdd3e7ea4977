"""`dcn profiles`: the devices that dcn ships a description of."""

import argparse
import json

from dcn.devices.profiles import load_profile, profile_names
from dcn.devices.profiles.listing import as_lines, as_markdown, as_object


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this profile's file")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON")
    form.add_argument("--markdown", action="store_true", help="print the manual's tables")
    parser.epilog = """Name one in a device's `profile` setting.

examples:
  dcn profiles
  dcn profiles sungrow-sh
  dcn profiles sungrow-sh > mine.toml    # to edit, and name in `register_map`
"""


def run(args: argparse.Namespace) -> int:
    profiles = [load_profile(name) for name in ([args.name] if args.name else profile_names())]
    if args.json:
        objects = [as_object(each) for each in profiles]
        print(json.dumps(objects[0] if args.name else objects, indent=2))
    elif args.markdown:
        print(as_markdown(profiles))
    elif args.name:
        print(profiles[0].path.read_text(encoding="utf-8"), end="")
    else:
        print(as_lines(profiles))
    return 0
