"""How well the paper's fleet does under clouds when its inverters hide the available power.

In virtual time, with a response of 1 s and EPRI's half hour of irradiance at every site at once.
The baseline is the same run with inverters that report their available power.
"""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.figures import Figure
from benchmarks.places import DATA, NO_DATA
from dcn.devices.settings import SimulationSettings
from dcn.files.series.reader import Series, read_series
from dcn.fleet.examples import example_path
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Event, Fleet, Scenario
from dcn.testbed.results.result import TraceRow
from dcn.testbed.results.trace import total_power
from dcn.testbed.virtual.world import run_virtual
from dcn.units import FULL_SUN_W_M2

CLOUDS = DATA / "irradiance/epri_StrwPlns1sec30min.csv"
START_UP_S = 10
"""Left out: the fleet starts released, and the first command has to arrive."""
QUICK_S = 480
"""Long enough for the first deep cloud to come and go."""
SAMPLES_PER_S = 10
COMMAND_KW = 1000.0
"""Feasible throughout: the darkest second and the batteries together give 1,850 kW."""


def measure(quick: bool) -> list[Figure]:
    if not CLOUDS.is_file():
        return [Figure("Hidden sunshine", NO_DATA)]
    sun = read_series(CLOUDS, step_s=1).map(lambda per_unit: per_unit * FULL_SUN_W_M2)
    duration_s = QUICK_S if quick else len(sun.values)
    fleet = load_fleet(example_path("paper") / "fleet.toml")
    error, told_error = (
        mean_error(fleet, sun, duration_s, COMMAND_KW, hide) for hide in (True, False)
    )
    used, told_used = (sun_used(fleet, sun, duration_s, hide) for hide in (True, False))
    return [
        Figure(
            f"Hidden sunshine: mean error holding {COMMAND_KW:,.0f} kW for {duration_s} s",
            f"{error:.2%}",
            f"{told_error:.2%} when reported",
            "< 2%",
            error < 0.02,
        ),
        Figure(
            "Hidden sunshine: share of the sun used when asked for everything",
            f"{used:.2%}",
            f"{told_used:.2%} when reported",
            "≥ 95%",
            used >= 0.95,
        ),
    ]


def mean_error(fleet: Fleet, sun: Series, duration_s: int, command_kw: float, hide: bool) -> float:
    trace = _run(fleet, sun, duration_s, command_kw, hide)
    errors = [abs(total_kw - command_kw) for _, total_kw in _totals(trace, duration_s)]
    return sum(errors) / len(errors) / command_kw


def sun_used(fleet: Fleet, sun: Series, duration_s: int, hide: bool) -> float:
    pv = {device.id: device.rated_kw for device in fleet.devices if device.kind == "pv"}
    everything_kw = sum(device.rated_kw for device in fleet.devices)
    trace = [row for row in _run(fleet, sun, duration_s, everything_kw, hide) if row.device in pv]
    samples = list(_totals(trace, duration_s))
    shone = sum(min(sun.at(t_s) / FULL_SUN_W_M2, 1) for t_s, _ in samples) * sum(pv.values())
    return sum(total_kw for _, total_kw in samples) / shone


def _run(
    fleet: Fleet, sun: Series, duration_s: int, command_kw: float, hide: bool
) -> list[TraceRow]:
    change = {"simulation": SimulationSettings(response_s=1, hide_available=hide)}
    nodes = {
        name: replace(node, devices=tuple(each.model_copy(update=change) for each in node.devices))
        for name, node in fleet.nodes.items()
    }
    scenario = Scenario(
        replace(fleet, nodes=nodes),
        duration_s,
        events=(Event(0, command_kw=command_kw),),
        irradiance=sun,
    )
    return run_virtual(scenario).trace


def _totals(trace: list[TraceRow], duration_s: int) -> Iterator[tuple[float, float]]:
    total = total_power(trace)
    for sample in range(START_UP_S * SAMPLES_PER_S, duration_s * SAMPLES_PER_S):
        t_s = (sample + 0.5) / SAMPLES_PER_S
        yield t_s, total.at(t_s)
