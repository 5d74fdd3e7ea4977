import json
from pathlib import Path

import pytest
from pytest import approx

from dcn.cli import main
from dcn.devices.address import parse_address
from dcn.devices.bus import Bus
from dcn.devices.maps.reader import Reader
from dcn.devices.maps.register_map import MapFile
from dcn.devices.profiles import layout_for, load_profile, profile_names, quirks_for
from dcn.devices.settings import DeviceSettings
from dcn.errors import InputError
from dcn.plant.modbus import RegisterBank
from tests.devices.profiles.expected import FAMILIES

MANUAL = Path(__file__).resolve().parents[3] / "docs" / "devices.md"
START, END = "<!-- dcn profiles --markdown -->\n", "<!-- end -->"


def device(kind, profile):
    return DeviceSettings(id=kind, kind=kind, rated_kw=0 if kind == "meter" else 5, profile=profile)


def test_every_map_has_its_registers_written_out():
    assert {name for name in profile_names() if load_profile(name).layouts} == FAMILIES.keys()


@pytest.mark.parametrize("name", FAMILIES)
async def test_a_profile_reads_and_drives_its_device(rig, name):
    family, profile = FAMILIES[name], load_profile(name)
    assert profile.layouts.keys() == family.kw.keys()
    bank = RegisterBank(dict(family.holding), family.inputs)
    await rig.serve({1: bank})
    await rig.connect(*(device(kind, name) for kind in family.kw))
    readings = {kind: await rig.fresh(kind) for kind in family.kw}
    assert {kind: each.output_kw for kind, each in readings.items()} == approx(family.kw)
    assert rig.pool.errors() == {} and rig.writes() == []
    driven = next(iter(profile.layouts))
    bus = Bus(parse_address(rig.address), 5)
    assert await Reader(profile.layouts[driven], bus, 1).serial() == family.serial
    bus.close()
    if driven == "meter":
        return
    assert (readings[driven].has_timer, readings[driven].shared_kw) == (family.timer, family.ac_kw)
    assert readings[driven].soc_pct == (approx(55) if driven == "battery" else None)

    stages = (family.charge, family.discharge, family.zero, family.release)
    for power_kw, expected in zip((-1.5, 2, 0, None), stages, strict=True):
        await rig.set(driven, power_kw)
        assert {at: bank.holding[at] for at in expected} == expected, power_kw
    changed = {at for at, word in bank.holding.items() if word != family.holding[at]}
    assert changed <= {at for stage in stages for at in stage}
    assert rig.pool.errors() == {}


@pytest.mark.parametrize("name", [name for name in FAMILIES if load_profile(name).flash])
async def test_holding_a_setpoint_never_wears_flash(rig, name):
    family = FAMILIES[name]
    await rig.serve({1: RegisterBank(dict(family.holding), family.inputs)})
    await rig.connect(device("battery", name))
    await rig.set("battery", 2)
    before = len(rig.writes())
    for _ in range(3):
        await rig.fresh("battery")
        rig.pool.driver("battery").doubt()
        await rig.set("battery", 2)
    again = {str(address) for _, address in rig.writes()[before:]}
    assert again and not again & set(load_profile(name).flash)


@pytest.mark.parametrize("name", profile_names())
def test_a_profile_says_what_it_rests_on(name):
    profile = load_profile(name)
    assert profile.kinds and profile.about.when_node_dies
    assert not profile.about.tested_on_hardware
    assert len(profile.about.sources) >= (2 if profile.layouts else 1)


def test_quirks_go_by_the_makers_name_unless_a_profile_is_named():
    assert quirks_for("KACO new energy").least_limit_pct == 1
    assert quirks_for("FranklinWH Technologies Co., Ltd").broken_timer
    assert quirks_for(" kostal").write_function == 6
    assert "123.WMaxLimPct" in quirks_for("SMA").write_only
    assert quirks_for("Fronius").meter_sign == -1
    assert quirks_for("Fronius", "sunspec-meter").meter_sign == 1
    assert quirks_for("Anyone", "sunspec-meter-import").meter_sign == -1
    assert quirks_for("SmartGrid") == quirks_for(None) == quirks_for("Anyone")
    assert layout_for(device("pv", "sunspec-kaco"), 10) is None


@pytest.mark.parametrize(
    ("kind", "name", "lease_s", "message"),
    [
        ("battery", "sungrow_sh", 10, "no profile 'sungrow_sh' .did you mean 'sungrow-sh'"),
        ("battery", "../meters/abb-b-series", 10, "no profile"),
        ("pv", "kostal-plenticore", 10, "of kind pv, and this map is for battery"),
        ("flexible", "goodwe-et", 10, "battery or pv or meter"),
        ("battery", "kostal-plenticore", 100, "after 30 s, .* every 20 s: shorten lease_s"),
    ],
)
def test_a_profile_that_cannot_work_is_refused(kind, name, lease_s, message):
    with pytest.raises(InputError, match=message):
        layout_for(device(kind, name), lease_s)


def test_the_command_lists_them_and_prints_a_map_to_edit(capsys, tmp_path):
    assert main(["profiles", "--json"]) == 0
    listed = {each["name"]: each for each in json.loads(capsys.readouterr().out)}
    assert list(listed) == profile_names()
    assert (listed["sungrow-sh"]["flash"], listed["sungrow-sh"]["controls"]) == (
        ["13049"],
        ["battery"],
    )
    assert main(["profiles"]) == 0
    assert "None of these has met hardware" in capsys.readouterr().out
    assert main(["profiles", "goodwe-et"]) == 0
    (copy := tmp_path / "mine.toml").write_text(capsys.readouterr().out)
    assert MapFile(copy).layouts() == load_profile("goodwe-et").layouts
    assert main(["profiles", "goodwee"]) == 2


def test_the_manual_is_current(capsys):
    main(["profiles", "--markdown"])
    shown = MANUAL.read_text().partition(START)[2].partition(END)[0]
    assert shown == capsys.readouterr().out, "paste `dcn profiles --markdown` into docs/devices.md"
