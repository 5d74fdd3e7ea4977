"""`dcn provision`: a bundle for each node and for the aggregator, and files for other tools."""

import argparse
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from dcn.files.text import count, listing, quote
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Fleet

if TYPE_CHECKING:
    from dcn.provision.build import Outcome

_EXAMPLES = """examples:
  dcn provision fleet.toml --out out
  dcn provision fleet.toml --out out --ca /media/stick/fleet-ca

Run it again after any change to the fleet. It keeps every key, renews certificates with less
than 180 days left, and lists the bundles to install again. On each machine:
  sudo sh BUNDLE/install.sh BUNDLE [CHECKOUT | WHEEL | git+URL]
Or on all of them, a few at a time:
  ansible-playbook -i DIR/inventory.yml DIR/playbook.yml -e dcn_wheel=/path/to/WHEEL
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument("fleet", type=Path, metavar="FLEET.toml")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    parser.add_argument(
        "--ca", type=Path, metavar="CA", help="an authority from `dcn ca create` (default: DIR/ca)"
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace files that were edited by hand, keeping each as NAME.edited",
    )


def run(args: argparse.Namespace) -> int:
    # Imported here so that --help works without the 'tools' extra.
    from dcn.provision.build import provision

    fleet = load_fleet(args.fleet)
    outcome = provision(fleet, args.out, ca=args.ca, overwrite=args.overwrite)
    for note in _notes(fleet, outcome, args.ca or args.out / "ca"):
        print(f"note: {note}", file=sys.stderr)
    for line in _report(outcome, args.out):
        print(line)
    return 0


def _notes(fleet: Fleet, outcome: "Outcome", ca: Path) -> Iterator[str]:
    if outcome.new_authority:
        yield (
            f"created the fleet's certificate authority in {outcome.new_authority}. Back it up "
            "and copy it to no site: whoever holds it can command the fleet"
        )
    if retired := [str(path) for path in outcome.removed.values() if path]:
        command = shlex.join(["dcn", "ca", "revoke", str(ca), *retired])
        yield f"a removed site's key stays valid until you run this and provision again: {command}"
    if nameless := [id for id, node in fleet.nodes.items() if node.address is None]:
        yield f"no address, so reached by the bundle's name as host name: {listing(nameless, 3)}"
    if simulated := [device.id for device in fleet.devices if device.address is None]:
        yield f"no address, so simulated, and counted in the totals: {listing(simulated, 3)}"
    # A fleet that sets no health address is watched through its aggregator alone, by choice.
    if outcome.unscraped and any(node.health for node in fleet.nodes.values()):
        yield f"health port on loopback, so no Prometheus target: {listing(outcome.unscraped, 3)}"


def _report(outcome: "Outcome", out: Path) -> Iterator[str]:
    new = [bundle for bundle in outcome.bundles if bundle.new]
    changed = [bundle for bundle in outcome.bundles if bundle.changed and not bundle.new]
    for bundle in new:
        renamed = bundle.path.name != bundle.id
        if renamed or len(new) < len(outcome.bundles) or len(new) <= 20:
            yield f"new      {bundle.path}" + (f" for {quote(bundle.id)}" if renamed else "")
    for bundle in changed:
        yield f"changed  {bundle.path}: {', '.join(bundle.changed)}"
    for id, path in outcome.removed.items():
        yield f"removed  {quote(id)}" + (f": its bundle is now {path}" if path else "")
    for path in outcome.edited:
        yield f"kept     {path}: edited by hand"
    for path in outcome.saved:
        yield f"saved    {path}: your edited copy"
    same = len(outcome.bundles) - len(new) - len(changed)
    yield (
        f"{count(len(outcome.bundles), 'bundle')} in {out}: {len(new):,} new, "
        f"{len(changed):,} changed, {same:,} unchanged, {len(outcome.removed):,} removed. "
        f"Renew before {outcome.first_expiry:%Y-%m-%d}."
    )
