"""A day of grid frequency on mixed batteries: the energy that each way of sharing fails to serve.

The batteries are lossless, since a linear program would otherwise waste energy to make room. The
signal's mean is taken out, as by an owner who trades that much: left in, it fills the batteries for
hours on end, and then no sharing does better than another.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import optimize, sparse

from benchmarks.figures import Figure
from benchmarks.places import DATA, NO_DATA
from dcn.devices.settings import DeviceSettings, SimulationSettings
from dcn.files.series.signal import SignalSettings, load_signal
from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.protocol.settings import ProtocolSettings, Sharing
from dcn.testbed.results.trace import delivered_power
from dcn.testbed.virtual.world import run_virtual

SIGNAL = DATA / "signals/RTE_Frequence_2016_03.txt"
BATTERIES = ((3, 15), (5, 20), (5, 13.5), (3.8, 5), (11.5, 13.5), (5, 5), (10, 5), (20, 5))
"""kW and kWh, from five hours to a quarter of an hour. Each starts half full."""
BAND = 0.8
"""Of the fleet's rating."""
DROOP_PCT = 0.05
"""The whole band at 25 mHz. At a usual 200 mHz no battery would run out."""
DAY_S = 86_400.0
QUICK_S = 3 * 3600.0

Commands = Sequence[tuple[float, float]]


def measure(quick: bool) -> list[Figure]:
    duration_s = QUICK_S if quick else DAY_S
    name = (
        f"Unserved energy in {duration_s / 3600:g} h of RTE's frequency, {len(BATTERIES)} batteries"
    )
    if not SIGNAL.is_file():
        return [Figure(name, NO_DATA)]
    band_kw = BAND * sum(kw for kw, _ in BATTERIES)
    commands = [each for each in _day_of_commands(band_kw) if each[0] < duration_s]
    spans_h = np.diff([*(t_s for t_s, _ in commands), duration_s]) / 3600
    asked_kwh = float(spans_h @ np.abs([kw for _, kw in commands]))
    by_rating = unserved_kwh(commands, duration_s, "renewables-first")
    by_endurance = unserved_kwh(commands, duration_s, "endurance")
    optimum = optimum_kwh(commands, duration_s, BATTERIES)

    def shown(kwh: float) -> str:
        return f"{kwh:.1f} kWh, {kwh / asked_kwh:.1%} of what was asked"

    baseline = f"{shown(optimum)}, with hindsight"
    return [
        Figure(f"{name}, by rating", shown(by_rating), baseline),
        Figure(f"{name}, by endurance", shown(by_endurance), baseline),
    ]


def _day_of_commands(band_kw: float) -> Commands:
    # So wide a droop is never at its limit, and leaves the record's mean to be found.
    settings = SignalSettings(file=SIGNAL, band_kw=1 / DROOP_PCT, nominal_hz=50, droop_pct=1)
    times_s, bands = np.array(load_signal(settings).commands(DAY_S - 1)).T
    powers_kw = band_kw * np.clip(bands - bands.mean(), -1, 1)
    return list(zip(times_s.tolist(), powers_kw.tolist(), strict=True))


def unserved_kwh(commands: Commands, duration_s: float, sharing: Sharing) -> float:
    """The integral of |command − output| for the real protocol, with two batteries to a node."""
    lossless = SimulationSettings(efficiency=1)
    devices = [
        DeviceSettings(
            id=f"b{n}", kind="battery", rated_kw=kw, energy_kwh=kwh, soc_pct=50, simulation=lossless
        )
        for n, (kw, kwh) in enumerate(BATTERIES)
    ]
    names = [f"n{n}" for n in range(len(devices) // 2)]
    fleet = Fleet(
        {name: FleetNode(name, tuple(devices[n :: len(names)])) for n, name in enumerate(names)},
        tuple(Link(*pair) for pair in pairwise(names)),
        (names[0],),
        # A long lease only spares the run most of its heartbeats.
        ProtocolSettings(sharing=sharing, lease_s=120),
    )
    events = tuple(Event(t_s, command_kw=kw) for t_s, kw in commands)
    total = delivered_power(run_virtual(Scenario(fleet, duration_s, events=events)))
    asked_s, asked_kw = np.array(commands).T
    times_s = np.union1d(asked_s, total.times_s)
    wanted_kw = asked_kw[np.searchsorted(asked_s, times_s, "right") - 1]
    given_kw = np.array([0.0, *total.values])[np.searchsorted(total.times_s, times_s, "right")]
    return float(np.abs(wanted_kw - given_kw) @ np.diff([*times_s, duration_s])) / 3600


def optimum_kwh(
    commands: Commands, duration_s: float, batteries: Sequence[tuple[float, float]]
) -> float:
    """The least that any schedule leaves unserved. It may charge one battery from another.

    The unknowns, for each command, are the energy that each battery gives during it, what each
    holds after it, and the energy that is missed either way.
    """
    asked_s, asked_kw = np.array(commands).T
    spans_h = np.diff([*asked_s, duration_s]) / 3600
    rated_kw, capacity_kwh = np.array(batteries, dtype=np.float64).T
    steps, count = len(commands), len(batteries)
    each_step, each_pair = sparse.eye(steps), sparse.eye(steps * count)
    change = sparse.kron(each_step - sparse.eye(steps, k=-1), sparse.eye(count))
    summed = sparse.kron(each_step, np.ones((1, count)))
    most_kwh = np.outer(spans_h, rated_kw).ravel()
    answer = optimize.linprog(
        np.concatenate([np.zeros(2 * steps * count), np.ones(2 * steps)]),
        A_eq=sparse.bmat([[each_pair, change, None, None], [summed, None, each_step, -each_step]]),
        b_eq=np.concatenate([capacity_kwh / 2, np.zeros((steps - 1) * count), asked_kw * spans_h]),
        bounds=np.column_stack(
            [
                np.concatenate([-most_kwh, np.zeros(steps * count + 2 * steps)]),
                np.concatenate(
                    [most_kwh, np.tile(capacity_kwh, steps), np.full(2 * steps, np.inf)]
                ),
            ]
        ),
        method="highs-ipm",
    )
    if not answer.success:
        raise RuntimeError(f"the linear program was not solved: {answer.message}")
    return float(answer.fun)
