import asyncio
import json
import socket
import tomllib

import pytest
from pytest import approx

from dcn.cli import main
from dcn.devices.profiles import load_profile
from dcn.devices.settings import DeviceSettings
from dcn.devices.sunspec.model import MARKER
from dcn.devices.sunspec.scan import MOST_MODELS
from dcn.plant.modbus import RegisterBank, SilenceError
from tests.devices.maps.test_register_maps import EXAMPLES, example_battery
from tests.devices.mocks import LIMIT, Battery, Device, Hybrid, Pv
from tests.protocol.site.bench import battery, pv


@pytest.fixture
def probe(rig, capsys):
    async def run(*options, code=0):
        words = ["probe", rig.address, "--timeout", "10", *map(str, options)]
        assert await asyncio.to_thread(main, words) == code
        assert rig.writes() == []
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return run


async def serve_dump(rig, path):
    dump = json.loads(path.read_text())
    await rig.serve({dump["unit"]: RegisterBank(dict(enumerate(dump["registers"], dump["base"])))})
    return dump


async def test_it_agrees_with_every_dump(rig, probe, shared_data):
    paths = sorted((shared_data / "sunspec").glob("*.json"))
    assert paths
    for path in paths:
        dump = await serve_dump(rig, path)
        expected = dump["expected"]
        del expected["pysunspec2_scan_error"]
        expected["models"] = [model for model, _ in expected["models"]]
        expected["manufacturer"] = expected["manufacturer"].strip()
        found = json.loads(await probe("--unit", dump["unit"], "--json"))
        assert {key: found[key] for key in expected} == expected, path.name


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("sma_sb36_2023", ["cannot fail safe", 'kind = "pv"', "rated_kw = 3.68"]),
        ("sma_sb36_night", ["asleep"]),
        ("kaco_blueplanet_86tl3", ["model 123", "returns to its own control"]),
        ("franklinwh_agate_x", ['kind = "battery"', "rated_kw = 5.0", "energy_kwh = 13.6"]),
        ("solaredge_se17k", ["no usable power control", "# rated_kw"]),
    ],
)
async def test_what_it_tells_the_installer(rig, probe, shared_data, name, phrases):
    dump = await serve_dump(rig, shared_data / "sunspec" / f"{name}.json")
    text = await probe("--unit", dump["unit"])
    assert [phrase for phrase in phrases if phrase not in text] == []


async def test_a_node_drives_the_real_dumps(rig, shared_data):
    folder = shared_data / "sunspec"
    await serve_dump(rig, folder / "sma_sb36_2023.json")
    await rig.connect(pv(kw=3.68, unit=126))
    reading = rig.readings["pv"][-1]
    # It reads back an enabled limit of 0% while it runs freely.
    assert (reading.output_kw, reading.limited, reading.has_timer) == (1.08, False, False)
    await rig.set("pv", 1.84)
    await rig.set("pv", None)
    sent = [(r[1:3], int.from_bytes(r[6:])) for r in rig.requests if r[0] == 16]
    assert sent == [(sent[0][0], 5000), (sent[0][0], 10_000)], "its stored enable is left alone"

    await serve_dump(rig, folder / "franklinwh_agate_x.json")
    await rig.connect(battery())
    reading = rig.readings["battery"][-1]
    assert (reading.min_kw, reading.max_kw, reading.soc_pct) == approx((-5, 5, 55))


async def test_the_settings_can_be_pasted(rig, probe):
    device = battery('"\n[x]\x1b', min_kw=-4, energy_kwh=10, unit=3)
    await rig.simulate(device, framing="rtu")
    await rig.as_serial_port()
    text = await probe("--unit", 3, "--baud", 115_200)
    assert "\x1b" not in text
    (table,) = tomllib.loads(text[text.index("[[devices]]") :])["devices"]
    pasted = DeviceSettings(**table)
    assert (pasted.kind, pasted.rated_kw, pasted.min_kw, pasted.energy_kwh) == (
        "battery",
        5,
        -4,
        10,
    )
    await rig.connect(pasted)
    await rig.set(pasted.id, 2)
    assert rig.plants[device.id].output_kw == approx(2)


async def test_a_register_map(rig, probe):
    await rig.serve({1: example_battery()})
    assert "not a SunSpec device" in await probe(code=1)
    found = json.loads(await probe("--register-map", EXAMPLES / "battery.toml", "--json"))
    assert (found["ac_power_w"], found["soc_pct"]) == approx((-70_000, 41.5))


@pytest.mark.parametrize(
    ("misses", "verdict"),
    [(99, "register 40000, so it is either slow or not"), (2, "but is not a SunSpec device")],
)
async def test_a_time_out_is_no_proof_that_the_marker_is_absent(rig, probe, misses, verdict):
    asked = []

    class Slow(RegisterBank):
        def read(self, function, address, count):
            asked.append(address)
            if address == 40_000 and asked.count(address) <= misses:
                raise SilenceError
            return super().read(function, address, count)

    await rig.serve({1: Slow({0: 7, 1: 7})})
    assert verdict in await probe("--timeout", "0.5", code=1)


async def test_an_endless_chain_is_cut_short(rig, probe):
    await rig.serve({1: RegisterBank(dict(enumerate(MARKER + [64_000, 0] * 1000, 40_000)))})
    assert len(json.loads(await probe("--json"))["models"]) == MOST_MODELS


async def test_failures_say_which(rig, probe):
    await rig.simulate(pv())
    rig.inverters["pv"].wire.silent = True
    assert "may be asleep" in await probe("--timeout", 0.05, code=1)
    assert "--unit must be" in await probe("--unit", 300, code=2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        rig.address = f"127.0.0.1:{reserved.getsockname()[1]}"
        assert "is unreachable" in await probe(code=1)
    rig.address = "not an address"
    assert "not a device address" in await probe(code=2)


async def test_a_hybrid_is_two_devices_that_work(rig, probe):
    await rig.serve({1: (mock := Hybrid(3000))})
    text, found = await probe(), json.loads(await probe("--json"))
    assert tomllib.loads(text[text.index("[[devices]]") :])["devices"] == found["devices"]
    sunny, stored = (DeviceSettings(**table) for table in found["devices"])
    assert (sunny.kind, sunny.rated_kw, stored.kind, stored.rated_kw) == ("pv", 10, "battery", 5)
    assert (sunny.serial, found["settings"]) == ("A1", found["devices"][0])
    await rig.connect(sunny, stored)
    await asyncio.gather(rig.set(sunny.id, 2), rig.set(stored.id, -1))
    await rig.until(lambda: (mock.tick(), mock.battery_w) == (1000, -1000))


PORTS = {714: {"DCW_SF": 0, "Prt1.PrtTyp": 0, "Prt2.PrtTyp": 1}}


@pytest.mark.parametrize(
    ("make", "kinds", "words"),
    [
        (lambda: Hybrid(maker="Mock"), ["pv"], "whole AC power"),
        (lambda: Battery(more=PORTS), ["battery"], "whole AC power"),
        (lambda: Device({213: {"W": -1500}}), ["meter"], "Export      -1.5 kW"),
        (lambda: Pv(more={203: {"W_SF": 0, "W": 20}}), ["pv", "meter"], "Export      0.02 kW"),
        (lambda: Pv(LIMIT | {"WMaxLimPct": 60, "WMaxLim_Ena": 1}), ["pv"], "0% to 60%"),
        (lambda: Pv(LIMIT | {"WMaxLimPct": None}), ["pv"], "standing_limit_pct"),
        (lambda: Battery(maker="FranklinWH"), ["battery"], "Fails safe  NO"),
        (lambda: Device({103: {}}, maker="SolarEdge"), ["pv"], "--profile solaredge-"),
    ],
)
async def test_what_it_makes_of_other_devices(rig, probe, make, kinds, words):
    await rig.serve({1: make()})
    assert words in await probe()
    assert [table["kind"] for table in json.loads(await probe("--json"))["devices"]] == kinds


async def test_a_profile_gives_a_table_for_each_of_its_parts(rig, probe):
    profile = load_profile("sungrow-sh")
    zeros = dict.fromkeys(range(40_000), 0)
    await rig.serve({profile.about.unit: RegisterBank(zeros, zeros)})
    found = json.loads(await probe("--profile", profile.name, "--json"))
    assert [(t["kind"], t["profile"]) for t in found["devices"]] == [
        (kind, profile.name) for kind in profile.kinds
    ]
    assert profile.about.when_node_dies in found["notes"][-1]
    assert "there is no profile" in await probe("--profile", "sungrov", code=2)
