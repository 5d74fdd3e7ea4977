"""A node of the paper's fleet dies silently: live, and in virtual time for comparison.

It dies twice: once with the command unchanged, and once just before a new command.
"""

import math
import sys
from dataclasses import dataclass
from itertools import pairwise

from benchmarks.figures import Figure, show
from dcn.fleet.examples import example_path
from dcn.fleet.graph import Graph
from dcn.fleet.load import load_scenario
from dcn.fleet.model import Event, Fleet, Scenario
from dcn.testbed.live.run import run_live
from dcn.testbed.progress import showing_progress
from dcn.testbed.results.result import RunResult
from dcn.testbed.results.trace import total_power
from dcn.testbed.virtual.world import run_virtual

_FIRST_KW, _SECOND_KW = 1500.0, 2500.0
_DIES_S, _RETURNS_S, _DIES_AGAIN_S, _END_S = 3.0, 17.0, 21.0, 28.0


@dataclass(frozen=True, slots=True)
class _Recovery:
    reach_s: float
    right_s: float
    """From the dead node's inverters reverting."""
    excursion_kw: float
    excursion_kws: float


def _scenario(fleet: Fleet, victim: str) -> Scenario:
    events = (
        Event(0, command_kw=_FIRST_KW),
        Event(_DIES_S, crash=victim),
        Event(_RETURNS_S, restart=victim),
        Event(_DIES_AGAIN_S, crash=victim),
        Event(_DIES_AGAIN_S + 0.05, command_kw=_SECOND_KW),
    )
    return Scenario(fleet, _END_S, events=events)


def _judge(fleet: Fleet, victim: str, result: RunResult) -> _Recovery:
    dead = {device.id for device in fleet.nodes[victim].devices}
    band_kw = 1e-4 * sum(device.rated_kw - device.min_kw for device in fleet.devices)
    reverted_s = max(
        row.t_s for row in result.trace if row.device in dead and _DIES_S < row.t_s < _RETURNS_S
    )
    total = total_power(result.trace)
    times_s = [_DIES_S, *(t_s for t_s in total.times_s if _DIES_S < t_s < _RETURNS_S), _RETURNS_S]
    spans = [(a, b, abs(total.at(a) - _FIRST_KW)) for a, b in pairwise(times_s)]
    wrong_until_s = max((end_s for _, end_s, kw in spans if kw > band_kw), default=reverted_s)

    reached_s: dict[str, float] = {}
    before_kw: dict[str, float] = {}
    # The new command moves each inverter by 15% of its range; covering for the dead moves it less.
    moved_kw = {device.id: 0.1 * (device.rated_kw - device.min_kw) for device in fleet.devices}
    for t_s, device, _, output_kw in result.trace:
        if t_s <= _DIES_AGAIN_S:
            before_kw[device] = output_kw
        elif device not in dead and output_kw - before_kw[device] > moved_kw[device]:
            reached_s.setdefault(device, t_s)
    everyone = len(reached_s) == len(fleet.devices) - len(dead)
    return _Recovery(
        max(reached_s.values()) - _DIES_AGAIN_S if everyone else math.inf,
        math.inf if wrong_until_s == _RETURNS_S else max(wrong_until_s - reverted_s, 0.0),
        max(kw for _, _, kw in spans),
        sum((end_s - start_s) * kw for start_s, end_s, kw in spans if kw > band_kw),
    )


def _victims(fleet: Fleet) -> dict[str, str]:
    """The root, and the largest other node whose loss cuts nobody off."""
    spared = {point.where[0] for point in Graph.of(fleet).weak_points() if len(point.where) == 1}
    others = [n for n in fleet.nodes.values() if n.id not in {*spared, *fleet.command_nodes}]
    largest = max(others, key=lambda node: sum(device.rated_kw for device in node.devices))
    return {"the root": min(fleet.command_nodes), "a large node": largest.id}


def measure(quick: bool) -> list[Figure]:
    # Its sharing is proportional, so every live inverter shows when a command has reached it.
    fleet = load_scenario(example_path("paper") / "case-1.toml", weights="tree").fleet
    figures = []
    for role, victim in list(_victims(fleet).items())[: 1 if quick else 2]:
        scenario = _scenario(fleet, victim)
        with showing_progress(f"{role} dies", _END_S) as progress:
            live = _judge(fleet, victim, run_live(scenario, progress=progress))
        virtual = _judge(fleet, victim, run_virtual(scenario))
        name = f"Live, {role} ({victim}) dies silently"
        figures += [
            Figure(
                f"{name}: a command reaches every live node",
                f"{live.reach_s:.2f} s",
                f"virtual time: {virtual.reach_s:.2f} s",
                "≤ 5 s",
                live.reach_s <= 5,
            ),
            Figure(
                f"{name}: the total is right, after its inverters revert",
                f"{live.right_s:.2f} s",
                f"virtual time: {virtual.right_s:.2f} s",
                "≤ 2 s",
                live.right_s <= 2,
            ),
            Figure(
                f"{name}: excursion from {_FIRST_KW:,.0f} kW",
                f"{live.excursion_kw:.1f} kW, {live.excursion_kws:.0f} kW·s",
                f"virtual time: {virtual.excursion_kw:.1f} kW, {virtual.excursion_kws:.0f} kW·s",
            ),
        ]
    return figures


if __name__ == "__main__":
    show(measure("--quick" in sys.argv))
