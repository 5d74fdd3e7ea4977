"""Faults reported from the field, as they befall a device with a register map."""

import itertools

import pytest
from pytest import approx

from dcn.devices.maps.steps import turn
from dcn.devices.maps.tables import ActiveTarget, Direction
from dcn.devices.pool import DevicePool
from dcn.plant.modbus import RefusalError, RegisterBank
from dcn.protocol.effects import Setpoint
from tests.protocol.site.bench import battery, pv

POWER, SOC, SETPOINT, SWITCH, WAY, TIMER = 0, 1, 10, 11, 12, 13
READINGS = 'power = { address = 0, type = "int16" }\n'
SWITCHED = "enable = [{ address = 11, value = 1 }]\nrelease = [{ address = 11, value = 0 }]\n"
STORE = READINGS + SWITCHED + 'soc = { address = 1 }\nsetpoint = { address = 10, type = "int16" }\n'
LIMIT = READINGS + 'setpoint = { address = 10, unit = "percent" }\n'


class Device(RegisterBank):
    """`refuses(address, words)` and `drops(address)` give it its faults."""

    def __init__(self, changes=None):
        super().__init__({POWER: 0, SOC: 60, SETPOINT: 0, SWITCH: 0, WAY: 0, TIMER: 0})
        self.holding |= changes or {}
        self.refuses = self.drops = lambda *_: False
        self.reads_as = {}
        self.log = []

    def read(self, function, address, count):
        words = super().read(function, address, count)
        if self.reads_as.get(address, 0) is None:
            raise RefusalError(2)
        return [self.reads_as.get(at, word) for at, word in enumerate(words, address)]

    def write(self, address, words):
        if self.refuses(address, words):
            raise RefusalError(3)
        self.log.append((address, *words))
        if not self.drops(address):
            self.holding.update(enumerate(words, address))


class Memory:
    """Stands in for the state folder."""

    def __init__(self):
        self.data = {}

    def load(self):
        return self.data

    async def save(self, data):
        self.data = data
        return True


@pytest.fixture
def start(rig, tmp_path):
    async def start(make, text, device, **settings):
        (path := tmp_path / "map.toml").write_text(text)
        await rig.serve({1: device})
        await rig.connect(make(register_map=path, **settings))
        return device

    return start


async def released(rig, name):
    """A release that may have nothing to write."""
    rig.pool.write(Setpoint(name, None))
    await rig.fresh(name)
    await rig.until(lambda: not rig.pool.held())


async def test_with_no_command_nothing_is_written(rig, start):
    device = await start(battery, STORE, Device())
    await released(rig, "battery")
    assert device.log == []


@pytest.mark.parametrize("switch", ["", SWITCHED])
async def test_a_standing_limit_caps_the_device_and_is_put_back(rig, start, switch):
    device = await start(pv, LIMIT + switch, Device({POWER: 6000, SETPOINT: 60, SWITCH: 1}))
    await released(rig, "pv")
    assert device.log == []
    for _ in range(2):
        await rig.set("pv", 9)
        assert device.holding[SETPOINT] == 60
        await rig.set("pv", 2)
        assert (await rig.fresh("pv")).max_kw == approx(6)
        await rig.set("pv", None)
        assert (device.holding[SETPOINT], device.holding[SWITCH]) == (60, 1)


async def test_a_standing_limit_is_not_left_under_the_nodes_timer(rig, start):
    text = LIMIT + SWITCHED + 'keep_alive = [{ address = 13, value = "lease_s" }]'
    device = await start(pv, text, Device({SETPOINT: 60, SWITCH: 1}))
    await rig.set("pv", 2)
    assert device.holding[TIMER] == 10
    await rig.set("pv", None)
    assert [device.holding[at] for at in (SETPOINT, SWITCH, TIMER)] == [60, 1, 0]


@pytest.mark.parametrize(
    ("text", "registers"),
    [(LIMIT + SWITCHED, {SETPOINT: 60}), (LIMIT, {SETPOINT: 0, POWER: 4000})],
    ids=["switched off", "not obeyed"],
)
async def test_a_limit_that_is_not_in_force_is_nobodys(rig, start, text, registers):
    device = await start(pv, text, Device(registers))
    device.holding[POWER] = 0
    assert (await rig.fresh("pv")).max_kw is None
    await rig.set("pv", 8)
    await rig.set("pv", None)
    assert [entry for entry in device.log if entry[0] == SETPOINT] == [(10, 80), (10, 100)]


async def test_a_limit_that_reads_0_at_night_is_left_until_the_sun_tells(rig, start):
    device = await start(pv, LIMIT, Device())
    await rig.set("pv", 0)
    assert device.log == []
    device.holding[POWER] = 3000
    assert (await rig.fresh("pv")).max_kw is None
    for power_kw in (2, 4, None):
        await rig.set("pv", power_kw)
    assert device.log[-3:] == [(10, 20), (10, 40), (10, 100)]


async def test_a_limit_set_over_the_nodes_is_the_owners(rig, start):
    device = await start(pv, LIMIT, Device({SETPOINT: 100}))
    await rig.set("pv", 8)
    await rig.fresh("pv")
    device.holding[SETPOINT] = 50
    assert (await rig.fresh("pv")).max_kw == approx(5)
    await rig.set("pv", None)
    assert device.holding[SETPOINT] == 50


async def test_a_limit_in_the_settings_replaces_the_one_read(rig, start):
    device = await start(pv, LIMIT, Device({SETPOINT: 100}), standing_limit_pct=70)
    await rig.set("pv", 9)
    await rig.set("pv", None)
    assert device.log == [(10, 70), (10, 70)]


@pytest.mark.parametrize("standing", [60, 100])
async def test_after_a_crash_its_own_limit_does_not_pass_for_the_owners(rig, tmp_path, standing):
    (path := tmp_path / "map.toml").write_text(LIMIT)
    device, memory = Device({SETPOINT: standing}), Memory()
    await rig.serve({1: device})

    async def start_node():
        settings = pv(register_map=path, address=rig.address, poll_s=0.02, timeout_s=5)
        readings = rig.readings["pv"] = []
        rig.pool = DevicePool(
            [settings],
            10,
            lambda _, reading: readings.append(reading),
            on_written=rig.written.append,
            memory=lambda _: memory,
        )
        await rig.pool.start()
        await rig.fresh("pv")

    await start_node()
    await rig.set("pv", 2)
    await rig.pool.close(flush=False)
    await start_node()
    assert rig.readings["pv"][-1].max_kw == (approx(6) if standing == 60 else None)
    for power_kw in (None, 3, None):
        await rig.set("pv", power_kw)
    await rig.pool.close()
    assert device.holding[SETPOINT] == standing


async def test_a_batterys_limits_cap_it_and_one_that_it_will_not_take_back_is_lifted(rig, start):
    text = (
        READINGS + SWITCHED + "setpoint = { address = 10, charge_address = 13, restore = true }\n"
    )
    text += "direction = { address = 12, charge = 1, discharge = 2, stop = 0 }"
    device = await start(battery, text, Device({SETPOINT: 0xFFFF, 13: 3000}))
    device.refuses = lambda _, words: words == [0xFFFF]
    for power_kw in (-4, 1):
        await rig.set("battery", power_kw)
    reading = await rig.fresh("battery")
    assert (reading.min_kw, reading.max_kw, device.holding[13]) == (-3, None, 3000)
    await rig.set("battery", None)
    assert [device.holding[at] for at in (SETPOINT, 13, WAY, SWITCH)] == [5000, 3000, 0, 0]


async def test_a_leftover_ramp_is_cleared_first_and_put_back(rig, start):
    text = STORE.replace("enable = [", "enable = [{ address = 13, value = 0, first = true }, ")
    text = text.replace("release = [", "release = [{ address = 13, value = 0, restore = true }, ")
    device = await start(battery, text, Device({TIMER: 300}))
    await rig.set("battery", 1)
    assert device.log == [(TIMER, 0), (SETPOINT, 1000), (SWITCH, 1)]
    await rig.set("battery", None)
    assert device.holding[TIMER] == 300


@pytest.mark.parametrize("fault", ["refuses", "drops"])
async def test_a_device_that_takes_nothing_until_it_is_enabled(rig, start, fault):
    device = Device()
    setattr(device, fault, lambda address, *_: address != SWITCH and not device.holding[SWITCH])
    await start(battery, STORE, device)
    await rig.set("battery", 2)
    await rig.until(lambda: device.holding[SETPOINT] == 2000)
    device.holding[POWER] = 2000
    await rig.fresh("battery")
    device.holding |= {SWITCH: 0, SETPOINT: 0}
    await rig.until(lambda: (device.holding[SWITCH], device.holding[SETPOINT]) == (1, 2000))
    await rig.set("battery", None)
    assert (device.holding[SWITCH], device.holding[SETPOINT]) == (0, 0)


async def test_a_release_lands_though_control_has_lapsed_and_zero_is_refused(rig, start):
    device = await start(battery, STORE, Device())
    await rig.set("battery", 2)
    device.refuses = lambda address, _: address == SETPOINT
    await rig.set("battery", None)
    assert (device.holding[SWITCH], rig.pool.held()) == (0, [])


async def test_control_is_enabled_again_each_time_it_lapses(rig, start):
    device = await start(battery, STORE, Device({POWER: 2000}))
    await rig.set("battery", 2)
    for _ in range(4):
        await rig.fresh("battery")
        device.holding[SWITCH] = 0
        await rig.until(lambda: device.holding[SWITCH] == 1)


@pytest.mark.parametrize("reads_as", [0, None], ids=["as 0", "refused"])
async def test_registers_that_cannot_be_read_are_not_rewritten_for_ever(rig, start, reads_as):
    device = Device({POWER: 2000})
    device.reads_as = {SETPOINT: reads_as, SWITCH: reads_as}
    await start(battery, STORE, device)
    await rig.set("battery", 2)
    for _ in range(8):
        assert (await rig.fresh("battery")).controllable
    assert device.holding[SETPOINT] == 2000 and len(device.log) <= 6


async def test_a_refused_setpoint_does_not_leave_the_last_one_running(rig, start):
    device = await start(battery, STORE, Device())
    await rig.set("battery", 2)
    device.refuses = lambda address, words: address == SETPOINT and words[0] > 0x7FFF
    rig.pool.write(Setpoint("battery", -1))
    await rig.error("battery", "refused")
    await rig.until(lambda: device.holding[SETPOINT] == 0)


@pytest.mark.parametrize("charge_address", [None, 2])
@pytest.mark.parametrize("known", [True, False])
def test_a_turn_never_passes_through_more_power_than_either_end(charge_address, known):
    target = ActiveTarget(address=1, charge_address=charge_address)
    direction = Direction(address=0, charge=7, discharge=8, stop=9)

    def power(held):
        return {7: -held[charge_address or 1], 8: held[1], 9: 0}[held[0]]

    for old, new in itertools.product((-4000, -1000, 0, 1000, 2000), repeat=2):
        held = {0: 9, 1: 5000, 2: 5000}
        held |= {step.address: step.value for step in turn(target, direction, old, {})}
        for step in turn(target, direction, new, dict(held) if known else {}):
            held[step.address] = step.value
            assert power(held) in (old, new) or abs(power(held)) <= min(abs(old), abs(new))
        assert power(held) == new


async def test_a_scale_that_moves_is_read_with_its_value_and_applies_to_writes(rig, start):
    text = 'power = { address = 0, type = "int16", scale_address = 1 }\n'
    text += 'setpoint = { address = 10, type = "int16", scale_address = 13 }'
    device = await start(battery, text, Device({POWER: 25_000, 1: 0xFFFF, 13: 1}))
    assert (rig.readings["battery"][-1].output_kw, rig.readings["battery"][-1].step_kw) == (
        2.5,
        0.01,
    )
    assert (3, 0, 2) in {(r[0], int.from_bytes(r[1:3]), r[4]) for r in rig.requests}
    await rig.set("battery", 2.5)
    assert device.holding[SETPOINT] == 250
    device.holding |= {POWER: 27_800, 1: 0xFFFE, 13: 0xFFFF}
    reading = await rig.fresh("battery")
    assert (reading.output_kw, reading.max_kw) == (approx(0.278), approx(3.2767))
    await rig.until(lambda: device.holding[SETPOINT] == 25_000)
    device.holding[13] = 0x8000
    assert not (await rig.fresh("battery")).controllable
    device.holding[1] = 0x8000
    assert (await rig.fresh("battery")).asleep


async def test_a_scale_far_from_its_value_or_across_a_gap(rig, start):
    text = "power = { address = 0, scale_address = 5 }\nsoc = { address = 1, scale_address = 500 }"
    await start(battery, text, Device({POWER: 12, 5: 2, SOC: 605, 500: 0xFFFF}))
    reading = rig.readings["battery"][-1]
    assert (reading.output_kw, reading.soc_pct) == (1.2, approx(60.5))


async def test_one_unreadable_point_costs_only_what_depends_on_it(rig, start):
    device = Device({POWER: 500})
    device.reads_as[SOC] = None
    await start(battery, STORE + "max_charge = { address = 99 }", device, reserve_pct=20)
    reading = await rig.fresh("battery")
    assert (reading.output_kw, reading.min_kw, reading.max_kw) == (0.5, None, 0)
    await rig.error("battery", "no state of charge")
    await rig.set("battery", -1)


async def test_a_device_whose_power_turns_absurd_can_still_be_stopped(rig, start):
    device = await start(battery, STORE, Device({POWER: 100}))
    await rig.set("battery", 0.1)
    device.holding[POWER] = 30_000
    await rig.error("battery", "far beyond its rating")
    await rig.set("battery", None)
    assert device.holding[SWITCH] == 0


async def test_a_stray_frame_is_neither_a_lapse_nor_a_limit(rig, start):
    device = await start(pv, LIMIT + SWITCHED, Device({POWER: 3000, SETPOINT: 100}))
    await rig.set("pv", 3)
    read, count = device.read, len(device.log)
    for address in (SETPOINT, SWITCH):
        await rig.fresh("pv")
        once = [[7]]
        device.read = lambda f, at, n, address=address, once=once: (
            once.pop() if at == address and once else read(f, at, n)
        )
        assert (await rig.fresh("pv")).max_kw is None and not once
    assert len(device.log) == count


async def test_flash_is_written_only_to_change_it_and_within_its_budget(rig, start):
    text = "flash_writes_per_day = 4\n" + STORE.replace('10, type = "int16"', "10, flash = true")
    device = await start(battery, text, Device(), min_kw=0)
    for power_kw in (1, 1, 2, 2, 3, 4):
        device.holding[POWER] = 1000 * power_kw
        await rig.set("battery", power_kw)
    rig.pool.write(Setpoint("battery", 4.5))
    await rig.until(lambda: device.holding[SETPOINT] == 0)
    assert [e[1] for e in device.log if e[0] == SETPOINT] == [1000, 2000, 3000, 4000, 0]
    await rig.error("battery", "flash")


async def test_another_device_at_the_address_is_not_written(rig, tmp_path):
    (path := tmp_path / "map.toml").write_text(STORE + "serial = { address = 20, registers = 1 }")
    await rig.serve({1: (device := Device({20: int.from_bytes(b"B2")}))})
    await rig.connect(battery(register_map=path, serial="A1"), wait=False)
    await rig.error("battery", "B2")
    rig.pool.write(Setpoint("battery", 1))
    await rig.fresh("battery")
    assert device.log == []


async def test_reactive_power_is_taken_and_given_back(rig, start):
    text = STORE + 'reactive_power = { address = 20, type = "int16", sign = -1 }\n'
    text += '[reactive_setpoint]\naddress = 21\ntype = "int16"\nunit = "percent"\nscale = 0.1\n'
    text += "enable = [{ address = 22, value = 2 }]\n"
    text += "release = [{ address = 22, value = 0, restore = true }]"
    device = await start(battery, text, Device({20: 65_236, 21: 50, 22: 1}), rated_kva=5)
    reading = rig.readings["battery"][-1]
    assert (reading.output_kvar, reading.min_kvar, reading.max_kvar) == (0.3, -5, 5)

    async def ask(*powers):
        rig.pool.write(setpoint := Setpoint("battery", *powers))
        await rig.until(lambda: rig.written[-1:] == [setpoint])
        return device.holding[21], device.holding[22]

    assert await ask(0) == (50, 1)
    assert await ask(0, -2) == (65_136, 2)
    assert await ask(0.1) == (50, 1)
    assert await ask(0, 9) == (1000, 2)
    assert await ask(None) == (50, 1)


async def test_without_a_table_for_it_there_is_no_reactive_power(rig, start):
    await start(battery, STORE, Device(), rated_kva=5)
    reading = rig.readings["battery"][-1]
    assert (reading.min_kvar, reading.max_kvar) == (0, 0)


async def test_a_hybrids_limit_on_ac_power_follows_its_battery(rig, tmp_path):
    (path := tmp_path / "hybrid.toml").write_text(
        f"ac_rating = {{ address = 20 }}\n[battery]\n{STORE}[pv]\npower = {{ address = 2 }}\n"
        'setpoint = { address = 21, unit = "percent", bounds_ac = true }'
    )
    device = Device({2: 3000, 20: 8000, 21: 100})
    await rig.serve({1: device})
    await rig.connect(pv(register_map=path), battery(register_map=path))
    assert rig.readings["pv"][-1].shared_kw == rig.readings["battery"][-1].shared_kw == 8
    await rig.set("pv", 4)
    assert device.holding[21] == 50
    await rig.set("battery", -2)
    await rig.until(lambda: device.holding[21] == 25)
    await rig.set("pv", None)
    assert device.holding[21] == 100


async def test_a_meter_with_no_valid_power_is_silent_and_not_at_0(rig, start):
    def meter(**settings):
        return battery(**settings).model_copy(update={"kind": "meter", "rated_kw": 0, "min_kw": 0})

    text = 'power = { address = 0, type = "int16", sign = -1, invalid = 0x8000 }'
    device = await start(meter, text, Device({POWER: 30_000}))
    assert rig.readings["battery"][-1].output_kw == -30
    device.holding[POWER] = 0x8000
    assert await rig.fresh("battery") is None
