import os
from pathlib import Path

import pytest

pytest.importorskip("opendssdirect", reason="the 'feeder' extra is not installed")

import numpy as np

from dcn.devices.settings import DeviceSettings
from dcn.errors import DcnError, InputError
from dcn.files.series.reader import Series
from dcn.fleet.model import Event, FeederSettings, Fleet, FleetNode, Scenario
from dcn.testbed.feeder.circuit import Circuit
from dcn.testbed.feeder.study import FeederStudy
from dcn.testbed.results.result import RunResult, TraceRow
from dcn.testbed.results.trace import total_power

# The lines have almost no resistance, so that the substation's power is a plain sum.
STIFF = """Clear
New Circuit.test basekv=12.47 pu=1 bus1=grid r1=0 x1=0.01 r0=0 x0=0.01
New Line.main bus1=grid bus2=main r1=1e-4 x1=0.1 r0=1e-4 x0=0.1 c1=0 c0=0
New Line.lane phases=1 bus1=main.2 bus2=lane.2 r1=1e-4 x1=0.1 r0=1e-4 x0=0.1 c1=0 c0=0
New Transformer.pole phases=1 buses=(lane.2, home.2) kvs=(7.2, 0.24) kvas=(50, 50) %loadloss=1e-3
~ xhl=1
New Load.home phases=1 bus1=home.2 kv=0.24 kw=10 pf=1
"""
BASES = "Set VoltageBases=[12.47, 0.416]\nCalcVoltageBases\n"
# Two long lines: 1,200 kW of load pulls `far` under 0.95 pu, and `empty` has none.
WEAK = (
    STIFF
    + """New Line.far bus1=main bus2=far r1=8 x1=2 r0=8 x0=2 c1=0 c0=0
New Line.empty bus1=main bus2=empty r1=8 x1=2 r0=8 x0=2 c1=0 c0=0
New Load.far bus1=far kv=12.47 kw=1200 pf=1
"""
)


@pytest.fixture
def feeder(tmp_path):
    def write(text=STIFF + BASES, folder="feeder"):
        path = tmp_path / folder / "master.dss"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
        return path

    return write


def device(bus=None, rated_kw=5000, kind="battery", id="d"):
    return DeviceSettings(id=id, kind=kind, rated_kw=rated_kw, bus=bus)


def study(file, devices, outputs=(), profile=None, seed=0, **scenario):
    nodes = {each.id: FleetNode(each.id, (each,)) for each in devices}
    fleet = Fleet(nodes, (), (devices[0].id,))
    settings = FeederSettings(file, profile, seed)
    trace = [TraceRow(t_s, devices[0].id, kw, kw, *kvar) for t_s, kw, *kvar in outputs]
    result = RunResult("tree", False, 0, 4, trace, reactive=True)
    return FeederStudy(Scenario(fleet, 4, feeder=settings, **scenario)).run(
        result, total_power(trace)
    )


@pytest.mark.parametrize("bus", ["main", "MAIN.1", "main.1.3", "lane", "home", None])
def test_a_device_injects_the_power_it_gave_on_any_phases(feeder, bus):
    found = study(feeder(), [device(bus, 20)], [(0, 20), (2, -15), (3, 0)])
    assert found.times_s == [1, 2, 3, 4]
    assert found.with_dispatch.substation_kw == pytest.approx([-10, 25, 10, 10], abs=0.02)
    assert found.no_fleet.substation_kw == pytest.approx([10] * 4, abs=0.02)


def test_power_stays_right_beyond_the_voltages_at_which_opendss_would_change_it(feeder):
    found = study(feeder(WEAK + BASES), [device("empty")], [(0, 3000)])
    # 3 MW through 8 ohms at 1.135 pu loses 359 kW.
    assert found.with_dispatch.highest_pu[-1] == pytest.approx(1.135, abs=0.002)
    taken_kw = found.no_fleet.substation_kw[-1] - found.with_dispatch.substation_kw[-1]
    assert taken_kw == pytest.approx(3000 - 359, abs=3)


def test_vars_move_the_voltage_by_the_lines_reactance(feeder):
    # Vars with no power and then the reverse, since OpenDSS ties the two by a power factor.
    outputs = [(0, 0, 500), (2, 100, 0), (3, 100, -800), (4, 0, 0)]
    found = study(feeder(WEAK + BASES), [device("empty")], outputs)
    pu_per_kvar = 2.11 / 12.47**2 / 1000
    shift = found.var_shift
    assert (shift.bus, shift.t_s) == ("empty", 3)
    assert shift.shift_pu == pytest.approx(-800 * pu_per_kvar, rel=0.1)
    with_pu, without_pu = found.with_dispatch.highest_pu, found.without_vars.highest_pu
    assert with_pu[0] - without_pu[0] == pytest.approx(500 * pu_per_kvar, rel=0.1)
    assert with_pu[1] == pytest.approx(without_pu[1], abs=1e-4)
    assert f"at bus empty: by {shift.shift_pu:+.4f} pu" in found.lines()[-1]


def test_a_fleet_that_gives_no_vars_has_no_fourth_copy(feeder):
    found = study(feeder(), [device("main")], [(0, 20)])
    assert (len(found.cases()), found.figures()["var_shift"]) == (3, None)


def test_a_meter_is_not_a_generator(feeder):
    meter = DeviceSettings(id="m", kind="meter")
    assert study(feeder(), [device("main"), meter], [(0, 5)]).placement == {"d": "main"}


def test_files_named_in_another_letter_case_are_found(feeder, capsys):
    file = feeder('Compile "..\\PARTS\\master.DSS" ! Redirect no.dss\nBuscoords XY.csv\n')
    parts = feeder(f"redirect (lines.dss)\n{BASES}", "Parts").parent
    (parts / "Lines.dss").write_text(STIFF + "New Loadshape.day npts=2 mult=(file=DAY.csv)\n")
    (parts / "day.csv").write_text("1\n2\n")
    (parts / "xy.csv").write_text("main,0,0\n")
    assert study(file, [device("main")]).buses == 4
    said = capsys.readouterr().err
    assert "Parts/master.dss:1: 'lines.dss' is read as 'Lines.dss'" in said
    assert said.count("warning") == 4


def test_a_fault_in_a_respelt_file_names_the_users_folder(feeder):
    file = feeder("Redirect part.dss\n")
    file.with_name("Part.dss").write_text(STIFF + "New Lime.x\n")
    with pytest.raises(InputError, match=f'Lime.*"{file.parent}/part.dss", line: 8'):
        Circuit(file)


def test_a_name_that_fits_two_files_is_refused(feeder):
    file = feeder("Redirect part.dss\n")
    for name in ("Part.dss", "PART.dss"):
        file.with_name(name).write_text(STIFF + BASES)
    if len(os.listdir(file.parent)) < 3:
        pytest.skip("this file system ignores letter case")
    with pytest.raises(InputError, match=r"master\.dss:1: .*'PART\.dss', 'Part\.dss'"):
        Circuit(file)


def test_a_generator_that_injects_another_power_is_an_error(feeder):
    circuit = Circuit(feeder())
    wrong = circuit.connection("lane", [2])
    circuit.add_generators([type(wrong)("lane", (2,), 1, wrong.kv / 2, False)])
    with pytest.raises(DcnError, match=r"lane\.2 takes .* in place of 20\.0 kW"):
        circuit.solve(1.0, np.array([20 + 0j]), "at 0 s")


def test_without_dispatch_pv_follows_the_sun(feeder):
    found = study(
        feeder(), [device("main", 100, "pv")], irradiance=1200, events=(Event(3, irradiance=400),)
    )
    assert found.without_dispatch.substation_kw == pytest.approx([-90, -90, -30, -30], abs=0.05)


def test_without_dispatch_each_node_has_its_own_shift_of_the_sun(feeder):
    found = study(
        feeder(),
        [device("main", 100, "pv"), device("main", 10, "pv", "e")],
        irradiance=Series([0, 3], [0, 1000]),
        irradiance_shift_s={"e": 1},
    )
    assert found.without_dispatch.substation_kw == pytest.approx([10, 0, -100, -100], abs=0.05)


def test_the_load_profile_multiplies_the_feeders_own_loads(feeder):
    file = feeder(STIFF + BASES + "Set LoadMult=2\n")
    found = study(file, [device("main")], profile=Series([0, 3], [1, 0.5]))
    for case in found.cases().values():
        assert case.substation_kw == pytest.approx([20, 20, 10, 10], abs=0.02)


def test_earlier_violations_are_kept_apart(feeder):
    found = study(feeder(WEAK + BASES), [device("empty")], [(0, 0), (2.5, 1500), (2.6, 0)])
    case = found.with_dispatch
    assert (found.no_fleet.earlier_buses, found.no_fleet.new_buses) == ({"far"}, set())
    assert (case.earlier_buses, case.new_buses) == ({"far"}, {"empty"})
    # The peak lasts a tenth of a second, between two regular solves.
    assert (case.worst_new.bus, case.worst_new.t_s) == ("empty", 2.5)


def test_a_bus_that_was_too_low_and_is_now_too_high_is_a_new_violation(feeder):
    case = study(feeder(WEAK + BASES), [device("far")], [(0, 2700)]).with_dispatch
    assert (case.earlier_buses, case.new_buses) == (set(), {"far"})


def test_a_solve_that_does_not_converge_is_an_error(feeder):
    with pytest.raises(DcnError, match="at 2 s with dispatch: the power flow did not converge"):
        study(feeder(WEAK + BASES), [device("empty", 1e6)], [(0, 0), (2, -50_000)])


def test_a_site_too_large_for_its_load_goes_to_the_three_phase_primary(feeder):
    sites = [device(rated_kw=kw, id=name) for name, kw in (("a", 500), ("b", 20), ("c", 20))]
    assert study(feeder(), sites).placement == {"a": "main", "b": "home", "c": "main"}


def test_placement_follows_the_seed():
    file = Path(__file__).parents[3] / "configs/paper/feeder.dss"
    sites = [device(rated_kw=5, id=f"d{k}") for k in range(20)]
    first, again, other = (study(file, sites, seed=seed).placement for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("folder", ["with space", 'it\'s "é" (a) ! b', "@x"])
def test_any_folder_works_and_is_neither_entered_nor_written_to(feeder, folder):
    file = feeder(f"Redirect part.dss\n{BASES}Solve\nShow Voltages\nExport Powers\n", folder)
    file.with_name("part.dss").write_text(STIFF)
    here = os.getcwd(), set(os.listdir())
    assert Circuit(file).substation_kw() == pytest.approx(10, abs=0.02)
    assert (os.getcwd(), set(os.listdir())) == here
    assert sorted(os.listdir(file.parent)) == ["master.dss", "part.dss"]


def test_a_nested_compile_does_not_move_the_working_directory(feeder):
    feeder(folder="inner")
    here = os.getcwd()
    assert len(Circuit(feeder("Compile ../inner/master.dss\n")).buses) == 4
    assert os.getcwd() == here


def test_a_path_that_cannot_be_quoted_is_refused(feeder):
    with pytest.raises(InputError, match="cannot be passed to OpenDSS"):
        Circuit(feeder(folder="two\nlines"))


def test_a_device_id_never_reaches_opendss(feeder):
    found = study(feeder(), [device("main", id="x kw=999")], [(0, 5)])
    assert found.with_dispatch.substation_kw[-1] == pytest.approx(5, abs=0.02)


@pytest.mark.parametrize(
    "bus, cause",
    [
        ("mian", "does not have.*'main'"),
        ("main kw=999", "does not have"),
        ("lane.1", r"from lane\.2"),
        ("main.1.1", "each phase once"),
        ("main.1 kw=999", "each phase once"),
    ],
)
def test_a_wrong_bus_is_refused(feeder, bus, cause):
    with pytest.raises(InputError, match=f"device d is on bus.*{cause}"):
        study(feeder(), [device(bus)])


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "defines no circuit"),
        (STIFF, "no base voltage"),
        (STIFF + "New Lime.x\n", r"Lime.*line: 8"),
        (STIFF + "Redirect absent.dss\n", "absent.dss"),
        (STIFF.replace("New Load", "!") + BASES, "no load to place device d at"),
    ],
)
def test_a_bad_feeder_is_refused_with_its_cause(feeder, text, cause):
    with pytest.raises(InputError, match=f"master.dss.*{cause}"):
        study(feeder(text), [device()])


def test_a_name_in_a_legacy_code_page_is_refused(feeder):
    file = feeder()
    file.write_text((STIFF + BASES).replace("home", "café"), encoding="cp1252")
    with pytest.raises(InputError, match="not UTF-8"):
        Circuit(file)


@pytest.mark.parametrize(
    "file, buses, loads, power_kw, voltages",
    [
        ("123Bus/IEEE123Master.dss", 132, 91, 3615, "0.979 to 1.050 pu"),
        ("ckt5/Master_ckt5.dss", 2998, 1379, 7281, "0.943 to 1.050 pu"),
    ],
)
def test_public_feeders_give_their_known_figures(
    shared_data, file, buses, loads, power_kw, voltages
):
    found = study(shared_data / "feeders" / file, [device(rated_kw=300)], [(0, 0), (3, 300)])
    assert (found.buses, found.loads, found.no_fleet.voltage_range()) == (buses, loads, voltages)
    assert round(found.no_fleet.substation_kw[0]) == power_kw
    assert found.with_dispatch.substation_kw[-1] == pytest.approx(power_kw - 300, abs=30)
