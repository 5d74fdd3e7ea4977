"""`dcn ca`: the fleet's certificate authority, by hand. `dcn provision` does the same for you."""

import argparse
from pathlib import Path

from dcn.errors import InputError

_EXAMPLES = """examples:
  dcn ca create my-ca
  dcn ca issue my-ca barn --out barn
  dcn ca issue my-ca control-room --role aggregator --out control-room
  dcn ca renew my-ca barn control-room
  dcn ca renew out/ca out/nodes/* out/aggregator     # all that `dcn provision` wrote
  dcn ca revoke out/ca out/nodes/barn                # the node whose certificate is there
  dcn ca revoke my-ca --id control-room --role aggregator
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        examples = [line for line in _EXAMPLES.splitlines() if f" ca {name} " in line]
        child = actions.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            epilog="\n".join(["examples:", *examples]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        child.add_argument("ca", type=Path, metavar="CA", help="the authority's folder")
        return child

    action("create", "create an authority; one that exists is never overwritten")
    issue = action("issue", "write ca.pem, cert.pem and key.pem for one id")
    issue.add_argument("id", metavar="ID", help="the node's id, or a name for the aggregator")
    issue.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    renew = action("renew", "replace cert.pem in each folder, keeping its id, role and key")
    renew.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    revoke = action("revoke", "shut out every certificate that a lost node or aggregator has had")
    revoke.add_argument("folders", type=Path, nargs="*", metavar="DIR", help="holds its cert.pem")
    revoke.add_argument("--id", metavar="ID", help="its id, if you have no copy of its certificate")
    for child in (issue, revoke):
        child.add_argument("--role", choices=("node", "aggregator"), help="default: node")
    for child in (issue, renew):
        child.add_argument("--days", type=int, metavar="N", help="validity (default: two years)")


def run(args: argparse.Namespace) -> int:
    # Imported here so that --help works without the 'tools' extra.
    from dcn.provision.certificates import CA_KEY_FILE, KEY_FILE, VALID_DAYS, Authority, key_matches

    if args.action == "create":
        authority = Authority.create(args.ca)
        print(f"created {args.ca}, valid until {authority.expires:%Y-%m-%d}")
        print(f"Back up {args.ca / CA_KEY_FILE}. Whoever holds it can command the fleet.")
        return 0

    if args.action == "revoke":
        return _revoke(args)

    days = VALID_DAYS if args.days is None else args.days
    if days < 1:
        raise InputError(f"--days {days}: expected 1 or more")
    authority = Authority.load(args.ca)
    if args.action == "issue":
        held = authority.issue(args.id, args.role or "node", args.out, days=days)
        print(f"issued {held.role} {held.id} in {args.out}, valid until {held.expires:%Y-%m-%d}")
        return 0

    # Check every folder first, so that one slip does not leave the job half done.
    for folder in args.folders:
        if authority.identify(folder).revoked:
            raise InputError(
                f"{folder}: its certificate is revoked; `dcn ca issue` makes a new key"
            )
        if not key_matches(folder):
            raise InputError(
                f"{folder / KEY_FILE}: missing, or not this certificate's key; use `dcn ca issue`"
            )
    for folder in args.folders:
        held = authority.renew(folder, days=days)
        print(f"renewed {held.role} {held.id} in {folder}, valid until {held.expires:%Y-%m-%d}")
    return 0


def _revoke(args: argparse.Namespace) -> int:
    from dcn.provision.certificates import CA_FILE, Authority, Role

    if bool(args.folders) == (args.id is not None) or (args.folders and args.role):
        raise InputError("name the folder that holds the certificate, or else give --id and --role")
    authority = Authority.load(args.ca)
    for folder in args.folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: not a folder; to revoke by id, use --id")
        authority.identify(folder)
    for folder in args.folders:
        held = authority.identify(folder)
        if held.revoked:
            # Revoking it again would shut out its replacement.
            print(f"the certificate of {held.role} {held.id} in {folder} was revoked already")
        else:
            authority.revoke(held.id, held.role)
            print(f"revoked {held.role} {held.id}")
    if args.id is not None:
        role: Role = args.role or "node"
        authority.revoke(args.id, role)
        print(f"revoked {role} {args.id}; check the spelling, as the authority lists no ids")
    print(
        f"Nothing is shut out until each node and aggregator has the new {args.ca / CA_FILE} and "
        "has reloaded.\n`dcn provision` puts it in every bundle, with new keys for the revoked."
    )
    return 0
