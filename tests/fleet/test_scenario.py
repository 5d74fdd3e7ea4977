import pytest

from dcn.errors import InputError
from dcn.fleet.load import load_scenario
from dcn.fleet.model import Event

EVENT = "[[events]]\nat_s = 1\n"
SIGNAL = '[signal]\nfile = "record.csv"\nbase_kw = 100\nband_kw = 50\n'
SUN = 'irradiance = { file = "record.csv" }\n'


@pytest.fixture
def load(tmp_path):
    def load(text, values=(0.5, -1, 0, 1), **options):
        files = {
            "devices.csv": "node,device,kind,rated_kw,response_s\na,a,pv,1,\nb,b,pv,1,3\nc,c,pv,1,",
            "links.csv": "from,to\na,b\nb,c\n",
            "fleet.toml": 'devices = "devices.csv"\nlinks = "links.csv"\ncommand_nodes = ["a"]\n'
            "[protocol]\nlease_s = 4\n",
            "record.csv": "t_s,v\n" + "".join(f"{2 * n},{v}\n" for n, v in enumerate(values)),
            "feeder.dss": "",
            "scenario.toml": f'fleet = "fleet.toml"\nduration_s = 5\n{text}',
        }
        for name, content in files.items():
            (tmp_path / name).write_text(content)
        return load_scenario(tmp_path / "scenario.toml", **options)

    return load


def test_events_and_the_signal_come_in_time_order(load, capsys):
    late = "[[events]]\nat_s = 9\nrelease = true\n"
    scenario = load(f'{SIGNAL}[[events]]\nat_s = 2\ncut = ["a", "b"]\n{EVENT}delta_kw = 0\n{late}')
    assert scenario.events == (
        Event(0, command_kw=125),
        Event(1, delta_kw=0),
        Event(2, command_kw=50),
        Event(2, cut=("a", "b")),
        Event(4, command_kw=100),
    )
    assert "scenario.toml:14: the run ends at 5 s" in capsys.readouterr().err


def test_a_scenario_overrides_only_what_it_sets(load):
    text = (
        '[protocol]\nsharing = "proportional"\n[inverters]\nresponse_s = 1\nhide_available = true'
    )
    fleet = load(text, weights="uniform").fleet
    protocol = fleet.protocol
    assert (protocol.sharing, protocol.weights, protocol.lease_s) == ("proportional", "uniform", 4)
    simulations = [(d.simulation.response_s, d.simulation.hide_available) for d in fleet.devices]
    assert simulations == [(1, True), (3, True), (1, True)]


def test_frequency_through_droop_and_dead_band(load):
    droop = "nominal_hz = 50\ndroop_pct = 0.4\ndeadband_hz = 0.02\n"
    signal = load(SIGNAL + droop, values=(50, 50.015, 49.88, 50.07, 49, 51)).signal
    assert [kw for _, kw in signal.commands()] == pytest.approx([100, 100, 125, 87.5, 150, 50])


def test_irradiance_per_unit_and_shifted(load, capsys):
    text = 'irradiance = { file = "record.csv", per_unit = true, shift_s = 2 }'
    scenario = load(text, values=(-0.005, 0.2, 0.4, 1.1))
    assert [scenario.irradiance_at(node, 0) for node in "abc"] == [0, 200, 400]
    assert scenario.irradiance_at("c", 5) == 1100
    assert "the run needs 9 s: its last value holds" in capsys.readouterr().err


def test_a_load_profile_in_kw_is_scaled_to_its_peak(load, tmp_path):
    text = '[feeder]\nfile = "feeder.dss"\nload_profile = { file = "record.csv", per_unit = false }'
    feeder = load(text, values=(100, 400, 200)).feeder
    assert feeder.file == tmp_path / "feeder.dss"
    assert list(feeder.load_profile.values) == [0.25, 1, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EVENT + "command = 5", ":5: .*needs its unit, so write command_kw"),
        (EVENT + "command_kw = nan", ":5: .*finite"),
        (EVENT + 'command_kw = "5kW"', ":5: .*without a unit"),
        (EVENT, ":3: an event needs one of"),
        (EVENT + "command_kw = 5\nirradiance = 0", ":6: an event does one thing"),
        (EVENT + "delta_kw = 5\nblack_start = true", ":6: black_start goes with command_kw"),
        (EVENT + "release = true\n" + EVENT + 'crash = "z"', ":8: crash: 'z' is not a node"),
        (EVENT + 'cut = ["a", "c"]', ":5: cut: there is no link"),
        (EVENT + 'heal = ["a"]', ":5: .*too few items"),
        ("[[events]]\nat_s = -1\nrelease = true", ":4: .*at least 0"),
        ("link_delay_ms = [25, 5]", ":3: .*25 is above 5"),
        ("irradiance = -1", ":3: irradiance must be at least 0"),
        ('irradiance = { file = "record.csv", colum = 2 }', ":3: .*did you mean 'column'"),
        (SUN + EVENT + "irradiance = 5", ":6: irradiance comes from a file"),
        ("[inverters]\nresponse_s = -1", ":4: inverters.response_s"),
        (SIGNAL.replace("record", "absent"), ":4: signal.file: there is no file"),
        (SIGNAL.replace("band_kw = 50\n", ""), ":3: signal.band_kw is missing"),
        (SIGNAL + "droop_pct = 5", ":3: .*both nominal_hz and droop_pct"),
        ('[feeder]\nfile = "absent.dss"', ":4: feeder.file: there is no file"),
    ],
)
def test_bad_scenarios(load, text, message):
    with pytest.raises(InputError, match="scenario.toml" + message):
        load(text)


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        (SIGNAL, (49.9, 50.1), "set nominal_hz and droop_pct"),
        (SIGNAL + "nominal_hz = 60\ndroop_pct = 5", (49.9, 50.1), "no frequency near"),
        (SUN, (0.2, 0.9), "set per_unit"),
        (SUN, (0, 90_000), "no irradiance in W/m²"),
        ('[feeder]\nfile = "feeder.dss"\nload_profile = "record.csv"', (9, 70), "set per_unit"),
    ],
)
def test_values_in_the_wrong_unit(load, text, values, message):
    with pytest.raises(InputError, match=message):
        load(text, values)
