"""The performance score of the paper's fleet on PJM's RegD test, with inverters that take 1 s."""

from dataclasses import replace

from benchmarks.figures import Figure
from benchmarks.places import DATA, NO_DATA
from dcn.devices.settings import SimulationSettings
from dcn.files.series.signal import Signal, SignalSettings, load_signal
from dcn.fleet.examples import example_path
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Event, Scenario
from dcn.score import performance_score, sample_times
from dcn.testbed.results.summary import summarise
from dcn.testbed.virtual.world import run_virtual

SIGNAL = DATA / "signals/pjm_regd_selftest.csv"
BASE_KW, BAND_KW = 2000, 1500
RESPONSE_S = 1.0
TARGET = 0.97


def regd() -> Signal:
    settings = SignalSettings(file=SIGNAL, column="RegDTest", base_kw=BASE_KW, band_kw=BAND_KW)
    return load_signal(settings)


def measure(quick: bool) -> list[Figure]:
    name, target = "Score on PJM's RegD test, 1 s inverters", f"≥ {TARGET}"
    if not SIGNAL.is_file():
        return [Figure(name, NO_DATA, target=target)]
    signal = regd()
    duration_s = 600.0 if quick else signal.series.duration_s
    fleet = load_fleet(example_path("paper") / "fleet.toml", weights="tree")
    slow = {"simulation": SimulationSettings(response_s=RESPONSE_S)}
    nodes = {
        node.id: replace(node, devices=tuple(each.model_copy(update=slow) for each in node.devices))
        for node in fleet.nodes.values()
    }
    scenario = Scenario(
        replace(fleet, nodes=nodes),
        duration_s,
        events=tuple(Event(t_s, command_kw=kw) for t_s, kw in signal.commands(duration_s)),
        irradiance=800.0,
        signal=signal,
    )
    score = summarise(scenario, run_virtual(scenario)).score
    assert score is not None
    return [
        Figure(
            name + (", first block only" if quick else ""),
            f"{score.score:.4f} (correlation {score.correlation:.4f}, delay {score.delay:.4f}, "
            f"precision {score.precision:.4f})",
            f"{_ideal(signal, duration_s):.4f} for the signal itself, 1 s late",
            # One block, whose first sample is of a fleet still released, is not the test.
            target + (" on the whole test" if quick else ""),
            None if quick else score.score >= TARGET,
        )
    ]


def _ideal(signal: Signal, duration_s: float) -> float:
    times_s = sample_times(0.0, duration_s, signal.series.times_s, signal.series.values)
    asked_kw = [signal.band_kw * signal.series.at(t_s) for t_s in times_s]
    late_kw = [signal.band_kw * signal.series.at(t_s - RESPONSE_S) for t_s in times_s]
    return performance_score(asked_kw, late_kw).score
