"""The error of the paper's fleet on PJM's RegD test, with every other device slow or ramped.

The release runs the same files. Its simulator told each node how slow its device was, which
hardware would not, so it runs twice: with that taken out, and as it was.
"""

import csv
import json
import subprocess
import sys
import tempfile
from itertools import cycle
from pathlib import Path

from benchmarks.figures import Figure
from benchmarks.places import NO_DATA
from benchmarks.release import ABSENT, environment, released_source
from benchmarks.virtual.regulation import BAND_KW, BASE_KW, SIGNAL, regd
from dcn.files.series.signal import Signal
from dcn.fleet.examples import example_path
from dcn.testbed.results.result import TraceRow
from dcn.testbed.results.trace import total_power

HANDICAPS = ((4, None), (0, 0.005), (8, None), (0, 0.01))
"""In turn: a dead time in seconds, and a ramp as a share of the rating each second."""
START_UP_S = 10
SAMPLES_PER_S = 10
QUICK_S = 300
_LEAK = "max(self.settle_s, 1.5 * self.simulation.response_s)"


def measure(quick: bool) -> list[Figure]:
    name, target = "RegD precision with half of the devices slow or ramped", "half the error"
    if not SIGNAL.is_file():
        return [Figure(name, NO_DATA, target=target)]
    signal = regd()
    duration_s = QUICK_S if quick else int(signal.series.duration_s)
    with released_source() as source, tempfile.TemporaryDirectory() as folder:
        scenario = _write_scenario(Path(folder), duration_s)
        error = _error(scenario, None, signal, duration_s)
        if source is None:
            return [Figure(name, f"{1 - error:.4f}", ABSENT, target)]
        told = _error(scenario, source, signal, duration_s)
        settings = source / "dcn" / "devices" / "settings.py"
        text = settings.read_text()
        assert _LEAK in text
        settings.write_text(text.replace(_LEAK, "self.settle_s"))
        untold = _error(scenario, source, signal, duration_s)
    return [
        Figure(
            f"{name}, {duration_s} s",
            f"{1 - error:.4f}, or {error / before:.2f} of the error",
            f"{1 - before:.4f} for release 0.1{how}",
            target,
            error <= before / 2,
        )
        for before, how in ((untold, ""), (told, ", told each dead time"))
    ]


def _write_scenario(folder: Path, duration_s: int) -> Path:
    paper = example_path("paper")
    for name in ("fleet.toml", "links.csv"):
        (folder / name).write_bytes((paper / name).read_bytes())
    with (paper / "devices.csv").open(newline="") as file:
        devices = list(csv.DictReader(file))
    columns = ["node", "device", "kind", "rated_kw", "response_s", "ramp_kw_per_s"]
    for device, (response_s, ramp) in zip(devices[::2], cycle(HANDICAPS)):
        device["response_s"] = response_s
        device["ramp_kw_per_s"] = ramp and ramp * float(device["rated_kw"])
    with (folder / "devices.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(devices)
    scenario = folder / "scenario.toml"
    scenario.write_text(
        f'fleet = "fleet.toml"\nduration_s = {duration_s}\nirradiance = 800\n'
        f'[signal]\nfile = {json.dumps(str(SIGNAL))}\ncolumn = "RegDTest"\n'
        f"base_kw = {BASE_KW}\nband_kw = {BAND_KW}\n"
    )
    return scenario


def _error(scenario: Path, source: Path | None, signal: Signal, duration_s: int) -> float:
    """The mean error over the mean signal, sampled often enough for latency to count."""
    trace = scenario.with_name("trace.csv")
    call = [sys.executable, "-m", "dcn", "simulate", str(scenario), "--trace", str(trace), "--json"]
    subprocess.run(call, env=environment(source), stdout=subprocess.DEVNULL, check=True)
    with trace.open(newline="") as file:
        total = total_power(
            TraceRow(float(row["t_s"]), row["device"], None, float(row["output_kw"]))
            for row in csv.DictReader(file)
        )
    missed_kw = asked_kw = 0.0
    for sample in range(START_UP_S * SAMPLES_PER_S, duration_s * SAMPLES_PER_S):
        t_s = (sample + 0.5) / SAMPLES_PER_S
        wanted_kw = BAND_KW * signal.series.at(t_s)
        missed_kw += abs(total.at(t_s) - BASE_KW - wanted_kw)
        asked_kw += abs(wanted_kw)
    return missed_kw / asked_kw
