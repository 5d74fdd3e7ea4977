"""`make bench`: every figure beside its baseline from the same run."""

import argparse
import importlib
import os
import platform
import subprocess
import sys

from benchmarks.figures import show

_BENCHMARKS = {
    "virtual": "Tree weights in virtual time",
    "simulator": "The simulator's speed",
    "live": "Live",
    "traffic": "Bytes on the links",
    "processes": "A process a node",
    "recovery": "Recovery in virtual time",
    "live_recovery": "Recovery, live",
    "tls": "The cost of TLS",
    "regulation": "Regulation",
    "journal": "The journal's writes",
    "endurance": "Endurance against hindsight",
    "slow_devices": "Regulation with slow devices",
    "sunshine": "Hidden sunshine",
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(_BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true", help="smaller fleets and fewer runs")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in _BENCHMARKS]:
        parser.error(f"there is no benchmark called {unknown[0]!r}")
    if len(args.names) == 1:
        print(f"## {_BENCHMARKS[args.names[0]]}\n", flush=True)
        show(importlib.import_module(f"benchmarks.{args.names[0]}").measure(args.quick))
        return 0
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    sys.stdout.flush()
    # A process each, so that one benchmark's heap does not slow the next.
    call = [sys.executable, "-m", "benchmarks", *(["--quick"] if args.quick else [])]
    codes = [subprocess.run([*call, name]).returncode for name in args.names or _BENCHMARKS]
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
