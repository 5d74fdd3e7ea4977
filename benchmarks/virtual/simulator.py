"""The CPU time of `dcn simulate` on Test Case II, in turns with the release."""

import json
import resource
import subprocess
import sys
from pathlib import Path
from statistics import median

from benchmarks.figures import Figure, spread
from benchmarks.release import ABSENT, environment, released_source

_TARGET = 3.0


def _simulate(source: Path | None, scenario: Path) -> tuple[float, dict[str, float]]:
    call = [sys.executable, "-m", "dcn", "simulate", str(scenario), "--weights", "tree", "--json"]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(call, env=environment(source), capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return cpu_s, json.loads(done.stdout)


def measure(quick: bool) -> list[Figure]:
    name, target = "`dcn simulate` on Test Case II: CPU time", f"≥ {_TARGET:g}× as fast"
    with released_source() as release:
        if release is None:
            return [Figure(name, ABSENT, target=target)]
        # Both play the release's own file.
        scenario = release / "configs/paper/case-2.toml"
        turns = [
            (_simulate(None, scenario), _simulate(release, scenario))
            for _ in range(1 if quick else 3)
        ]
    ratios = [old[0] / new[0] for new, old in turns]
    new_s, old_s = (median(turn[side][0] for turn in turns) for side in (0, 1))
    (_, new), (_, old) = turns[0]
    return [
        Figure(
            name,
            f"{new_s:.1f} s, {median(ratios):.2f}× as fast ({spread(ratios)}); "
            f"{new['duration_s'] / new_s:.0f}× real time",
            f"the release: {old_s:.1f} s",
            target,
            median(ratios) >= _TARGET,
        ),
        Figure(
            "The same: heartbeats", f"{new['heartbeats']:,}", f"the release: {old['heartbeats']:,}"
        ),
    ]
