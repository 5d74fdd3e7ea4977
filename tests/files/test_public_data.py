"""Published files, unchanged, against the figures that come with them."""

from statistics import fmean

import pytest

from dcn.files.graphs import read_topology
from dcn.files.series.profiles import IrradianceSettings, load_irradiance
from dcn.files.series.reader import read_series
from dcn.files.series.signal import SignalSettings, load_signal
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Event, Scenario
from dcn.testbed.virtual.world import run_virtual


@pytest.mark.parametrize(
    ("name", "options", "rows", "step_s", "mean"),
    [
        ("signals/pjm_regd_selftest.csv", {}, 1201, 2, 0.068058),
        (
            "signals/pjm_regd_selftest_excel_extra_columns.csv",
            {"column": "RegDTest"},
            1201,
            2,
            0.068058,
        ),
        ("signals/pjm_regd_midreg1.txt", {"step_s": 2}, 1800, 2, 0.010377),
        ("signals/pjm_rega_2017-08_wide.csv", {"column": "8/1/2017"}, 14_401, 2, -0.463978),
        ("irradiance/epri_StrwPlns1sec30min.csv", {"step_s": 1}, 1800, 1, 0.634943),
    ],
)
def test_means(shared_data, name, options, rows, step_s, mean):
    series = read_series(shared_data / name, **options)
    assert list(series.times_s) == list(range(0, rows * step_s, step_s))
    assert fmean(series.values) == pytest.approx(mean, abs=5e-7)
    if "selftest" in name:
        assert (series.values[0], series.values[-1]) == (0.00633, 0.90382)


def test_frequency(shared_data, capsys):
    path = shared_data / "signals/RTE_Frequence_2016_03.txt"
    series = read_series(path)
    assert (len(series.values) + series.missing, series.missing, series.step_s) == (25_920, 90, 10)
    assert series.duration_s == 3 * 86_400 - 10
    assert fmean(series.values) == pytest.approx(49.9994, abs=5e-5)
    assert "90 samples missing" in capsys.readouterr().err
    signal = load_signal(SignalSettings(file=path, band_kw=1000, nominal_hz=50, droop_pct=0.4))
    assert signal.commands(until_s=0) == [(0, pytest.approx(-212))]


@pytest.mark.parametrize(
    ("name", "column", "most", "negative"),
    [
        ("midc_20181014.txt", "Global PSP", 885.436, True),
        ("srrl_tmy3_20120517_1min.csv", "GHI", 1269.9, False),
    ],
)
def test_irradiance(shared_data, name, column, most, negative):
    path = shared_data / "irradiance" / name
    raw = read_series(path, column)
    assert list(raw.times_s) == list(range(0, 86_400, 60))
    assert (max(raw.values), min(raw.values) < 0) == (most, negative)
    afternoon = load_irradiance(IrradianceSettings(file=path, column=column, start="13:00"))
    assert min(afternoon.values) == 0
    assert afternoon.at(0) == raw.values[-len(afternoon.values)] > 0


@pytest.mark.parametrize(
    ("name", "rows", "step_s", "most", "as_table"),
    [
        ("weather/tmy_45.000_8.000_2005_2023.epw", 8760, 3600, 971, {"column": 14, "step_s": 3600}),
        ("weather/tmy_45.000_8.000_2005_2023.csv", 8760, 3600, 971, {"column": "G(h)"}),
        ("weather/surfrad-slv16001.dat", 1440, 60, 580.3, {"column": 9, "step_s": 60}),
        (
            "weather/SRML-day-EUPO1801.txt",
            1440,
            60,
            179,
            {"column": 3, "step_s": 60, "first_line": 2},
        ),
        ("weather/cams_radiation_1min_verbose.csv", 4, 60, 815.358, {"column": "GHI"}),
        ("irradiance/srrl_tmy3_20120517_1min.csv", 1440, 60, 1269.9, {"column": "GHI"}),
    ],
)
def test_weather_by_pvlib_and_as_a_table(shared_data, name, rows, step_s, most, as_table):
    pytest.importorskip("pvlib")
    sun = load_irradiance(IrradianceSettings(file=shared_data / name))
    assert list(sun.times_s) == list(range(0, rows * step_s, step_s))
    assert max(sun.values) == pytest.approx(most)
    table = load_irradiance(IrradianceSettings(file=shared_data / name, **as_table))
    assert (table.times_s, list(table.values)) == (sun.times_s, pytest.approx(sun.values))


@pytest.mark.parametrize(
    ("name", "nodes", "edges", "repeats", "diameter"),
    [("Colt.graphml", 153, 191, 14, 20), ("Cogentco.gml", 197, 245, 2, 28)],
)
def test_topologies(shared_data, tmp_path, name, nodes, edges, repeats, diameter):
    path = shared_data / "topologies" / name
    assert len(read_topology(path).edges) == edges
    (tmp_path / "d.csv").write_text("".join(f"{n},pv{n},pv,5\n" for n in range(nodes)))
    (tmp_path / "fleet.toml").write_text(
        f"devices = 'd.csv'\nlinks = '{path}'\ncommand_nodes = [0]"
    )
    fleet = load_fleet(tmp_path / "fleet.toml")
    assert (len(fleet.nodes), len(fleet.links)) == (nodes, edges - repeats)
    assert fleet.protocol.diameter == diameter
    trace = run_virtual(Scenario(fleet, 5, events=(Event(0, command_kw=300),))).trace
    assert sum({row.device: row.output_kw for row in trace}.values()) == pytest.approx(300)
