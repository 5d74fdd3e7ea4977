"""`make bench`: every figure beside its baseline from the same run."""

import argparse
import importlib
import os
import platform
import subprocess
import sys

from benchmarks.figures import show

_BENCHMARKS = {
    "virtual": ("virtual.costs", "Tree weights in virtual time"),
    "simulator": ("virtual.simulator", "The simulator's speed"),
    "live": ("live.latency", "Live"),
    "traffic": ("live.traffic", "Bytes on the links"),
    "processes": ("live.processes", "A process a node"),
    "recovery": ("virtual.recovery", "Recovery in virtual time"),
    "live_recovery": ("live.recovery", "Recovery, live"),
    "tls": ("live.tls", "The cost of TLS"),
    "regulation": ("virtual.regulation", "Regulation"),
    "journal": ("live.journal", "The journal's writes"),
    "endurance": ("virtual.endurance", "Endurance against hindsight"),
    "slow_devices": ("virtual.slow_devices", "Regulation with slow devices"),
    "sunshine": ("virtual.sunshine", "Hidden sunshine"),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(_BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true", help="smaller fleets and fewer runs")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in _BENCHMARKS]:
        parser.error(f"there is no benchmark called {unknown[0]!r}")
    if len(args.names) == 1:
        module, title = _BENCHMARKS[args.names[0]]
        print(f"## {title}\n", flush=True)
        show(importlib.import_module(f"benchmarks.{module}").measure(args.quick))
        return 0
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    sys.stdout.flush()
    # A process each, so that one benchmark's heap does not slow the next.
    call = [sys.executable, "-m", "benchmarks", *(["--quick"] if args.quick else [])]
    codes = [subprocess.run([*call, name]).returncode for name in args.names or _BENCHMARKS]
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
