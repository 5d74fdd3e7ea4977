"""How the paper's fleet rides out a silent death, in virtual time with delays of 5 to 25 ms.

Each death is played twice: once with the command unchanged, and once just before a new command.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from benchmarks.figures import Figure
from dcn.fleet.examples import example_path
from dcn.fleet.graph import hops_from
from dcn.fleet.load import load_scenario
from dcn.fleet.model import Event, Fleet, Scenario
from dcn.testbed.results.result import RunResult
from dcn.testbed.results.trace import total_power
from dcn.testbed.virtual.world import run_virtual

FIRST_KW, _SECOND_KW = 1500.0, 2500.0
_MOVED = 0.1
"""The new command moves each inverter by 15% of its range; covering for the dead moves it less."""
_RIGHT = 1e-4
"""Of the fleet's range."""
_WATCH_S, _REACH_S = 14.0, 7.0
"""After the death: past the lease, and past the target for a command."""
MOST_REACH_S, MOST_RIGHT_S = 5.0, 2.0


@dataclass(frozen=True, slots=True)
class Recovery:
    reach_s: float
    """From the death until a command sent just after it has moved every node still connected."""
    right_s: float
    """From the lost inverters reverting until the total is right for good."""
    excursion_kw: float
    excursion_s: float
    lost_kw: float


@dataclass(frozen=True, slots=True)
class Death:
    fleet: Fleet
    victim: str
    dies_s: float = 12.0
    """Late enough for the first tree to stand."""

    def play(self, run: Callable[[Scenario], RunResult]) -> Recovery:
        death = (Event(0, command_kw=FIRST_KW), Event(self.dies_s, crash=self.victim))
        command = Event(self.dies_s + 0.05, command_kw=_SECOND_KW)
        steady = run(Scenario(self.fleet, self.dies_s + _WATCH_S, events=death))
        commanded = run(Scenario(self.fleet, self.dies_s + _REACH_S, events=(*death, command)))
        return self._judge(steady, commanded)

    def _judge(self, result: RunResult, commanded: RunResult) -> Recovery:
        lost, first_s, last_s = self._lost_devices(), self.dies_s, self.dies_s + _WATCH_S
        band_kw = _RIGHT * sum(device.rated_kw - device.min_kw for device in self.fleet.devices)
        reverted_s = max(
            (row.t_s for row in result.trace if row.device in lost and first_s < row.t_s < last_s),
            default=first_s,
        )
        total = total_power(result.trace)
        times_s = [first_s, *(t_s for t_s in total.times_s if first_s < t_s < last_s), last_s]
        spans = [(a, b, abs(total.at(a) - FIRST_KW)) for a, b in pairwise(times_s)]
        wrong = [(start_s, end_s) for start_s, end_s, kw in spans if kw > band_kw]
        wrong_until_s = max((end_s for _, end_s in wrong), default=reverted_s)
        return Recovery(
            self._reach_s(commanded, lost),
            math.inf if wrong_until_s == last_s else max(wrong_until_s - reverted_s, 0.0),
            max(kw for _, _, kw in spans),
            sum(end_s - start_s for start_s, end_s in wrong),
            abs(total_power(result.trace, lost).at(first_s)),
        )

    def _lost_devices(self) -> set[str]:
        fleet, victim = self.fleet, self.victim
        rest = replace(
            fleet, links=tuple(k for k in fleet.links if victim not in (k.source, k.target))
        )
        hops = hops_from(rest, tuple(name for name in fleet.command_nodes if name != victim))
        return {d.id for name, node in fleet.nodes.items() if hops[name] < 0 for d in node.devices}

    def _reach_s(self, result: RunResult, lost: set[str]) -> float:
        moved_kw = {d.id: _MOVED * (d.rated_kw - d.min_kw) for d in self.fleet.devices}
        before_kw: dict[str, float] = {}
        reached_s: dict[str, float] = {}
        for row in result.trace:
            if row.t_s <= self.dies_s:
                before_kw[row.device] = row.output_kw
            elif row.output_kw - before_kw[row.device] > moved_kw[row.device]:
                reached_s.setdefault(row.device, row.t_s)
        waits_s = [reached_s.get(name, math.inf) for name in moved_kw.keys() - lost]
        return max(waits_s) - self.dies_s


def paper_fleet() -> Fleet:
    """Its sharing is proportional, so every inverter shows when a command has reached it."""
    return load_scenario(example_path("paper") / "case-1.toml", weights="tree").fleet


def measure(quick: bool) -> list[Figure]:
    fleet = paper_fleet()
    root, other = sorted(fleet.command_nodes)[:2]
    largest = max(fleet.nodes.values(), key=lambda node: sum(d.rated_kw for d in node.devices))
    seeds = range(2 if quick else 10)
    victims = {
        "the root": [root for _ in seeds],
        "the other command node": [other for _ in seeds],
        "the largest site": [largest.id for _ in seeds],
        "every tenth node in turn": sorted(fleet.nodes)[2 :: 100 if quick else 10],
    }
    figures = []
    for label, names in victims.items():
        runs = []
        for seed, victim in enumerate(names):
            death = Death(fleet, victim, random.Random(seed).uniform(12, 14))
            runs.append(death.play(partial(run_virtual, seed=seed)))
        figures += figures_of(f"Death of {label}", runs, f"worst of {len(runs)}")
    return figures


def figures_of(name: str, runs: list[Recovery], baseline: str) -> list[Figure]:
    reach_s, right_s = max(run.reach_s for run in runs), max(run.right_s for run in runs)
    worst = max(runs, key=lambda run: run.excursion_kw)
    longest_s = max(run.excursion_s for run in runs)
    return [
        Figure(
            f"{name}: commands reach all",
            f"{reach_s:.2f} s",
            baseline,
            f"≤ {MOST_REACH_S:g} s",
            reach_s <= MOST_REACH_S,
        ),
        Figure(
            f"{name}: total right after reverting",
            f"{right_s:.2f} s",
            baseline,
            f"≤ {MOST_RIGHT_S:g} s",
            right_s <= MOST_RIGHT_S,
        ),
        Figure(
            f"{name}: excursion",
            f"{worst.excursion_kw:.1f} kW, {longest_s:.1f} s at most",
            f"output lost: {worst.lost_kw:.1f} kW",
        ),
    ]
