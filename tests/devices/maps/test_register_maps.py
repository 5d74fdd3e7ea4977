import re
from pathlib import Path

import pytest
from pytest import approx

from dcn.devices.maps import tables
from dcn.devices.maps.register_map import MapFile, load_for, load_register_map
from dcn.errors import InputError
from dcn.plant.modbus import RegisterBank
from tests.protocol.site.bench import battery, pv

EXAMPLES = Path(__file__).resolve().parents[3] / "configs" / "register-maps"
POWER = "[power]\naddress = 0\n"


def example_battery():
    """Charging at 70 kW, low word first, and 41.5% full."""
    return RegisterBank({200: 0, 201: 0, 202: 0}, {100: 0x1170, 101: 1, 102: 415})


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_every_example_loads(path):
    assert load_for(pv(), path, 10).setpoint is not None


async def test_the_example_battery(rig):
    bank = example_battery()
    await rig.serve({1: bank})
    await rig.connect(battery(kw=100, register_map=EXAMPLES / "battery.toml"))
    reading = rig.readings["battery"][-1]
    assert (reading.output_kw, reading.soc_pct, reading.has_timer) == (-70, approx(41.5), True)
    await rig.set("battery", 45)
    assert bank.holding == {200: 65_536 - 4500, 201: 1, 202: 10}
    await rig.set("battery", -1)
    assert rig.writes() == [(16, 202), (6, 200), (16, 201), (16, 202), (6, 200)]
    await rig.set("battery", None)
    assert (bank.holding[200], bank.holding[201]) == (0, 0)
    await rig.set("battery", 1)
    assert bank.holding[201] == 1
    bank.inputs |= {100: 0, 101: 0x8000}
    assert (await rig.fresh("battery")).asleep


async def test_a_limit_in_percent_is_released_to_full_power(rig):
    bank = RegisterBank({10: 1, 11: 0, 20: 100})
    await rig.serve({1: bank})
    await rig.connect(pv(register_map=EXAMPLES / "pv.toml"))
    await rig.set("pv", 3.3)
    assert bank.holding[20] == 33
    await rig.set("pv", None)
    assert bank.holding[20] == 100
    bank.wire.zero_frames = 1
    await rig.fresh("pv")
    assert {(round(r.output_kw, 4), r.step_kw, r.has_timer) for r in rig.readings["pv"]} == {
        (6.5536, 0.1, False)
    }


async def test_word_order_floats_and_a_counter(rig, tmp_path):
    path = tmp_path / "map.toml"
    path.write_text(
        '\ufeff[power]\naddress = 0\ntype = "float32"\n'
        '[setpoint]\naddress = 2\ntype = "int32"\nword_order = "low-first"\n'
        '[[keep_alive]]\naddress = 4\nvalue = "counter"\n'
    )
    bank = RegisterBank({0: 0x447A, 1: 0, 2: 0, 3: 0, 4: 0})
    await rig.serve({1: bank})
    await rig.connect(battery(kw=100, register_map=path))
    for beat in (1, 2):
        await rig.set("battery", 70)
        assert [bank.holding[at] for at in (2, 3, 4)] == [0x1170, 1, beat]
    assert rig.readings["battery"][-1].output_kw == 1


async def test_the_wrong_word_order_is_named(rig):
    await rig.serve({1: RegisterBank({10: 40_000, 11: 0})})
    await rig.connect(pv(register_map=EXAMPLES / "pv.toml"), wait=False)
    await rig.error("pv", "word_order")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[power]\nadress = 1\n", "line 2: power.adress: unknown key"),
        (POWER + "scale = nan\n", "line 3: power.scale: .*finite"),
        (
            POWER + "[[enable]]\naddress=1\nvalue=1\n[[enable]]\naddress=-1\nvalue=1",
            "line 7: enable",
        ),
        (POWER + '[[keep_alive]]\naddress=1\nvalue="x"', 'line 5: keep_alive.value: .*"counter"'),
        (POWER + "[[release]]\naddress=1\nvalue=-1", "-1 does not fit in uint16"),
        ("model = 'x'\n", "power: missing"),
        ("version = 2\nnew = 1\n", "needs a newer dcn"),
        ("[power\n", "not valid TOML.*line 1"),
        (POWER + '[setpoint]\naddress=1\ntype="int16"\n', "-50000 does not fit in int16"),
        (POWER + 'type="int16"\n', "would wrap below 50 kW"),
        (POWER + '[setpoint]\naddress=1\ntype="int32"\nfunction=6', "function 6 writes one"),
        (POWER + "[[keep_alive]]\naddress=1\nvalue=1\nflash=true", "line 3: .*be a heartbeat"),
        (POWER + "[[enable]]\naddress=1\nvalue=1\nflash=true\nrepeat=true", "be repeated"),
        ("watchdog_s=60\n" + POWER + "[setpoint]\naddress=1\nflash=true", "1 is in flash"),
        (POWER + "[setpoint]\naddress=1\ncharge_address=2", "need a .direction."),
        (POWER + "[direction]\naddress=1\ncharge=1\ndischarge=1\nstop=0", "the same code"),
        (POWER + "scale_address=0", "within the value itself"),
        ("[pv]\npower={address=0}\n[battery]\npower={adress=0}", "line 4: battery.power.adress"),
        ("[battery.power]\naddress=0\n[[battery.enable]]\naddress=-1\nvalue=1", "line 4: batt"),
        ("[pv.power]\naddress=0", "of kind battery, and this map is for pv"),
    ],
)
def test_a_bad_map_is_refused(tmp_path, text, message):
    path = tmp_path / "map.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"map.toml.*{message}"):
        load_for(battery(kw=50), path, 10)


def test_a_missing_map_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot read"):
        load_register_map(tmp_path / "absent.toml")


def test_the_manual_has_every_key_and_its_examples_load(tmp_path):
    manual = (EXAMPLES.parents[1] / "docs" / "maps.md").read_text()
    named = set(re.findall(r"`\[*(\w+)", manual))
    for model in vars(tables).values():
        if isinstance(model, type) and issubclass(model, tables.Table) and model != tables.About:
            assert model.model_fields.keys() <= named
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert examples
    for example in examples:
        (path := tmp_path / "map.toml").write_text(example)
        assert MapFile(path).layouts()["battery"].setpoint
