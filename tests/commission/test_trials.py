"""What commissioning finds of each device. The trials wait on real timers, so all run at once."""

import asyncio
import time
from typing import NamedTuple

import pytest

from dcn.commission.session import Session
from dcn.devices.settings import DeviceSettings
from dcn.plant.inverter import Quirks
from dcn.plant.modbus import ModbusServer
from dcn.plant.physics import Plant
from dcn.plant.server import InverterServer
from dcn.settings.node import NodeSettings
from tests.commission.mocks import METER, SWITCH, TIMED, UNTIMED, Meter, Mock

PACE = {"poll_s": 0.1, "timeout_s": 5, "settle_s": 0.5}


class Case(NamedTuple):
    mock: Mock
    text: str = TIMED
    meter_sign: int = 0
    settings: dict | None = None
    site: dict | None = None
    hold_s: float = 0.0


CASES = {
    "sound": Case(Mock(own_w=-900)),
    "sound, metered": Case(Mock(), meter_sign=1),
    "noisy": Case(Mock(noise_w=25)),
    "wrong sign": Case(Mock(gain=-1)),
    "ten times": Case(Mock(gain=10)),
    "a hundred times": Case(Mock(gain=100)),
    "a tenth": Case(Mock(gain=0.1)),
    "absurd reading": Case(Mock(shown=2000), UNTIMED),
    "dead timer": Case(Mock(timer=False)),
    "no timer": Case(Mock(), UNTIMED),
    "slow": Case(Mock(delay_s=1.2)),
    "deaf": Case(Mock(gain=0)),
    "will not charge": Case(Mock(charges=False)),
    "never lets go": Case(Mock(own_w=-900), UNTIMED.replace("11, value = 0", "11, value = 1")),
    "at its reserve": Case(Mock(soc_pct=20), settings={"reserve_pct": 20}),
    "no export": Case(Mock(), site={"export_limit_kw": 0}),
    "both signs wrong": Case(Mock(gain=-1, shown=-1)),
    "both signs wrong, metered": Case(Mock(gain=-1, shown=-1), meter_sign=1),
    "both signs wrong, gauged": Case(Mock(gain=-1, shown=-1, pct_per_kws=1), hold_s=1),
    "both scales wrong, metered": Case(Mock(gain=0.1, shown=10), meter_sign=1),
    "reading wrong, metered": Case(Mock(shown=-1), meter_sign=1),
    "pv": Case(Mock(sun_w=4000)),
    "pv, ten times": Case(Mock(sun_w=4000, gain=10)),
    "pv, dead timer": Case(Mock(sun_w=4000, timer=False)),
    "pv, night": Case(Mock(sun_w=0)),
    "pv, meter reversed": Case(Mock(sun_w=4000), meter_sign=-1),
}
SUNSPEC = {
    "sunspec battery": ("battery", "700", Quirks()),
    "sunspec legacy pv": ("pv", "legacy", Quirks()),
    "sunspec pv": ("pv", "700", Quirks()),
    "sunspec wrong sign": ("battery", "700", Quirks(inverted_sign=True)),
}


async def commission(server, devices, site=None, hold_s=0.0):
    await server.start()
    place = {"address": f"127.0.0.1:{server.port}"} | PACE
    settings = NodeSettings(
        id="n", devices=[each | place for each in devices], protocol={"lease_s": 2}, site=site or {}
    )
    try:
        outcome = await Session(settings, lambda _: None, patience_s=2.5, hold_s=hold_s).test(None)
    finally:
        await server.close()
    assert outcome.unrestored == []
    return outcome.results[0].findings


async def mapped(case, folder):
    folder.mkdir()
    (folder / "map.toml").write_text(case.text)
    (folder / "meter.toml").write_text(METER)
    kind = "battery" if case.mock.sun_w is None else "pv"
    devices = [{"id": "d", "kind": kind, "rated_kw": 5, "register_map": folder / "map.toml"}]
    devices[0] |= case.settings or {}
    if case.meter_sign:
        devices += [{"id": "m", "kind": "meter", "unit": 2, "register_map": folder / "meter.toml"}]
    units = {1: case.mock, 2: Meter(case.mock, sign=case.meter_sign)}
    return await commission(ModbusServer(units), devices, case.site, case.hold_s)


async def sunspec(kind, models, quirks):
    table = {"id": "d", "kind": kind, "rated_kw": 5}
    device = DeviceSettings(**table, simulation={"models": models})
    plant = Plant(device, time.monotonic(), 800)
    findings = await commission(InverterServer({1: plant}, quirks=quirks), [table])
    assert plant.setpoint_kw is None
    return findings


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")

    async def everything():
        runs = [mapped(case, folder / str(n)) for n, case in enumerate(CASES.values())]
        return await asyncio.gather(*runs, *(sunspec(*each) for each in SUNSPEC.values()))

    return dict(zip([*CASES, *SUNSPEC], asyncio.run(everything()), strict=True))


def verdicts(findings, verdict):
    return {check.name for check in findings.checks if check.verdict == verdict}


@pytest.mark.parametrize(
    "name", ["sound", "noisy", "pv", "sunspec battery", "sunspec pv", "sunspec legacy pv"]
)
def test_a_sound_device_passes_but_its_own_reading_is_no_proof(found, name):
    assert verdicts(found[name], "pass") >= {"sign", "scale", "fails safe", "release"}
    assert verdicts(found[name], "unproven") == {"true power"}
    assert found[name].passed


def test_a_meter_proves_the_true_power(found):
    assert "true power" in verdicts(found["sound, metered"], "pass")


@pytest.mark.parametrize(
    ("name", "failed", "changes"),
    [
        ("wrong sign", {"sign"}, ["[setpoint] sign = -1 (if its own display agrees"]),
        ("sunspec wrong sign", {"sign"}, ["invert_sign = true"]),
        ("ten times", {"scale"}, ["[setpoint] scale = 10"]),
        ("a hundred times", {"scale"}, ["[setpoint] scale = 100"]),
        ("a tenth", {"scale"}, ["[setpoint] scale = 0.1"]),
        ("pv, ten times", {"scale"}, ["[setpoint] scale = 10"]),
        ("absurd reading", {"scale"}, ["scale of [power]"]),
        ("dead timer", {"fails safe"}, ["do not count on it"]),
        ("pv, dead timer", {"fails safe"}, ["do not count on it"]),
        ("deaf", {"response"}, ["check [setpoint] and [[enable]]"]),
        ("will not charge", {"writing"}, ["min_kw = 0"]),
        ("both signs wrong, metered", {"true power"}, ["either the meter or this device"]),
        ("both signs wrong, gauged", {"true power"}, ["[power] sign = -1", "[setpoint] sign = -1"]),
        ("both scales wrong, metered", {"true power"}, ["either the meter or this device"]),
        ("reading wrong, metered", {"sign", "true power"}, ["[power] sign = -1"]),
        ("pv, meter reversed", {"true power"}, ["turn the meter's sign"]),
    ],
)
def test_a_fault_is_caught_with_the_setting_that_mends_it(found, name, failed, changes):
    assert verdicts(found[name], "FAIL") == failed and not found[name].passed
    # A busy machine may make any device look slow.
    advised = [each for each in found[name].changes if "settle_s" not in each]
    assert len(advised) == len(changes)
    assert all(part in whole for part, whole in zip(changes, advised, strict=True)), advised


def test_what_nothing_can_show_is_said_to_be_unproven(found):
    assert verdicts(found["both signs wrong"], "unproven") == {"true power"}
    assert verdicts(found["pv, night"], "unproven") == {"left out"}
    assert not found["pv, night"].passed and CASES["pv, night"].mock.log == []


def test_what_works_but_needs_care_is_a_warning(found):
    assert "fails safe" in verdicts(found["no timer"], "warning") and found["no timer"].passed
    assert "release" in verdicts(found["never lets go"], "warning")
    assert "response" in verdicts(found["slow"], "warning")
    assert found["slow"].changes[0] in ("settle_s = 2", "settle_s = 3", "settle_s = 4")


@pytest.mark.parametrize("name", ["at its reserve", "no export"])
def test_a_limit_of_the_owner_or_the_site_is_not_passed(found, name):
    asked = [value for address, value in CASES[name].mock.log if address == 10]
    assert all(value == 0 or value > 0x7FFF for value in asked) and max(asked) > 0
    assert "left out" in verdicts(found[name], "warning")


def test_power_stays_low_and_every_device_is_handed_back(found):
    for name, case in CASES.items():
        if case.mock.sun_w is None:
            assert case.mock.peak_w <= 1000, name
        assert case.mock.holding[SWITCH] == (name == "never lets go"), name
