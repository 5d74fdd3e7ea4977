"""`dcn chaos`: the seeded fault simulation."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import get_args

from dcn.errors import InputError
from dcn.protocol.settings import Weights
from dcn.testbed.chaos.storm import run_seed

_EXAMPLES = """examples:
  dcn chaos                    seeds 0 to 199
  dcn chaos --seeds 10000
  dcn chaos --replay 4711      one seed, with every fault that it drew
"""
_MOST_SEEDS = 1_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("--seeds", type=int, default=200, metavar="N", help="how many to run (default 200)")
    add("--first", type=int, default=0, metavar="SEED", help="where to start (default 0)")
    add("--replay", type=int, metavar="SEED", help="run one seed and tell its story")
    add("--weights", choices=get_args(Weights), help="default: uniform for every third seed")
    add("--processes", type=int, metavar="N", help="default: one a core")


def run(args: argparse.Namespace) -> int:
    if args.replay is not None:
        outcome = run_seed(args.replay, args.weights)
        print("\n".join([*outcome.story, outcome.failure or "every check held"]))
        return int(outcome.failure is not None)
    if not 1 <= args.seeds <= _MOST_SEEDS:
        raise InputError(f"--seeds must be from 1 to {_MOST_SEEDS:,}, not {args.seeds}")
    if args.processes is not None and args.processes < 1:
        raise InputError(f"--processes must be at least 1, not {args.processes}")
    failed, seeds = 0, range(args.first, args.first + args.seeds)
    pool = ProcessPoolExecutor(min(args.processes or os.cpu_count() or 1, args.seeds))
    try:
        outcomes = pool.map(partial(run_seed, weights=args.weights), seeds, chunksize=10)
        for done, outcome in enumerate(outcomes, 1):
            if outcome.failure is not None:
                failed += 1
                replay = f"dcn chaos --replay {outcome.seed} --weights {outcome.weights}"
                print(f"FAIL {outcome.failure}; replay with: {replay}", flush=True)
            if done % 100 == 0:
                print(f"{done:,} of {args.seeds:,} seeds run", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"seeds: {args.seeds - failed} passed, {failed} failed")
    return int(failed > 0)
