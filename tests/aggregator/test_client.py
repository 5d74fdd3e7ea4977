"""`aggregator.Client`, and energy and reactive power by each way in."""

import math
import struct
from datetime import datetime, timedelta

import pytest
from pymodbus.client import ModbusTcpClient

from aggregator import Client
from dcn.errors import DcnError, InputError
from tests.aggregator.support import PATIENCE_S, battery, free_address, wait_for


def use(config):
    with Client(str(config)) as fleet:
        sent = fleet.send(150, hold_s=600, wait=True)
        assert (sent.command_kw, sent.settled, sent.warnings) == (150, True, ())
        wait_for(lambda: fleet.status().delivered)
        assert fleet.status().delivered_kw == pytest.approx(150, abs=1)
        assert fleet.send(-50, delta=True).command_kw == 100
        assert fleet.release().command_kw is None
        with pytest.raises(DcnError, match="no live command"):
            fleet.send(1, delta=True)
        return fleet.status().service


def test_from_a_script_it_prints_nothing(fleet, tmp_path, capfd):
    assert not use(fleet.config(tmp_path))
    assert capfd.readouterr() == ("", "")


async def test_under_a_running_loop_with_and_without_a_service(fleet, new_service, tmp_path):
    config = fleet.config(tmp_path)
    assert not use(config)
    new_service(config).start()
    assert use(config)
    client, start = Client(config), datetime.now().astimezone() + timedelta(hours=1)
    [block] = client.schedule([(start, (start + timedelta(hours=1)).isoformat(), 5)]).blocks
    assert client.scheduled() == (block,)
    assert [each.state for each in client.cancel(block.id).blocks] == ["cancelled"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fleet: fleet.send(math.nan), "power_kw 'nan'"),
        (lambda fleet: fleet.send("5kW"), "power_kw '5kW'"),
        (lambda fleet: fleet.send(True), "power_kw 'True'"),
        (lambda fleet: fleet.send(10**400), "power_kw"),
        (lambda fleet: fleet.send(5, reactive_kvar=math.inf), "reactive_kvar"),
        (lambda fleet: fleet.send(5, hold_s=0), "hold_s"),
        (lambda fleet: fleet.send(5, delta="no"), "delta 'no'"),
        (lambda fleet: fleet.send(5, request_id="a b"), "visible ASCII"),
        (lambda fleet: fleet.release(timeout_s=None), "timeout_s"),
        (lambda fleet: fleet.schedule([]), "give 1 to"),
        (lambda fleet: fleet.schedule([("soon", "later", 5)]), "blocks.0: 'soon'"),
        (lambda fleet: fleet.cancel(None), "not a block"),
        (lambda _: Client(None), "config"),
    ],
)
def test_bad_input_is_one_kind_of_error(new_fleet, tmp_path, call, cause):
    with pytest.raises(InputError, match=cause):
        call(Client(new_fleet().config(tmp_path)))


def test_an_error_has_the_words_of_the_command(cli, tmp_path):
    (tmp_path / "aggregator.toml").write_text("nodes = 0\n")
    with pytest.raises(InputError) as raised:
        Client(tmp_path / "aggregator.toml")
    printed = cli("status", "--config", tmp_path / "aggregator.toml").err
    assert printed == f"aggregator: {raised.value}\n"


def test_energy_and_reactive_power_by_each_way_in(cli, new_fleet, new_service, tmp_path):
    device = battery("b", 100) | {"rated_kva": 125, "energy_kwh": 100}
    fleet = new_fleet({"a": [device]}, sharing="endurance").start()
    service = new_service(fleet.config(tmp_path, modbus_listen=free_address())).start()
    config = ["--config", service.config]
    wait_for(lambda: service.fleet()["stored_kwh"])

    outcome = cli("send", "100kW", "--reactive", "-30kvar", "--hold", "4h", "--wait", *config)
    assert "Command 100 kW with -30 kvar: " in outcome.out
    assert "holds for 4 h, and under the present sun the fleet can keep it up for" in outcome.err
    status = cli("status", "--json", *config).json
    assert status["endurance_s"] == pytest.approx(36 * status["stored_kwh"], rel=0.15)
    assert (status["missing"], status["reactive_kvar"]) == ([], -30)
    assert service.get("commands")[0]["reactive_kvar"] == -30
    metrics = service.http.get("metrics").text
    assert "dcn_fleet_command_kvar -30.0" in metrics
    assert 'dcn_fleet_lasting_max_kw{seconds="900"}' in metrics

    host, port = service.modbus.split(":")
    with ModbusTcpClient(host, port=int(port), timeout=PATIENCE_S, retries=0) as scada:

        def write(address, *numbers):
            words = struct.unpack(
                f">{2 * len(numbers)}H", struct.pack(f">{len(numbers)}f", *numbers)
            )
            assert not scada.write_registers(address, list(words)).isError()
            totals = service.fleet()
            return totals["command_kw"], totals["reactive_kvar"]

        def read(address):
            words = scada.read_holding_registers(address, count=2).registers
            return struct.unpack(">f", struct.pack(">2H", *words))[0]

        assert read(26) == pytest.approx(status["stored_kwh"], rel=0.1)
        assert read(36) == pytest.approx(status["lasting"][1]["max_kw"], rel=0.1)
        # Power alone keeps only the reactive power that a master set.
        assert write(0, 90) == (90, None)
        assert write(100, 80, 20) == (80, 20)
        assert write(0, 100) == (100, 20)
        assert write(46, 200) == (100, 200)
        wait_for(lambda: read(52) == pytest.approx(125, abs=1))
        assert service.alarms() == ["reactive_shortfall"]
        assert write(46, math.nan) == (100, None)


def test_uniform_weights_refuse_reactive_power_and_say_why(cli, new_fleet, tmp_path):
    config = ["--config", new_fleet(weights="uniform").start().config(tmp_path)]
    outcome = cli("send", "5kW", "--reactive", "1kvar", *config)
    assert outcome.code == 1
    assert "uniform weights cannot share reactive power" in outcome.err
    assert "Uniform weights give no stored energy" in cli("status", *config).out
