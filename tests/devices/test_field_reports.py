"""Ways in which inverters are known to misbehave on the wire, played by the simulated ones.

Refusals and lapses are in test_sender.py, bad frames and other devices in test_channel.py, and
what the makers of SunSpec devices get wrong in sunspec/test_quirks.py.
"""

import asyncio

import pytest
from pytest import approx

from dcn.protocol.effects import Setpoint
from tests.protocol.site.bench import battery, pv

both_generations = pytest.mark.parametrize("models", ["700", "legacy"])


@both_generations
async def test_the_scale_factor_changes_at_dawn(rig, models):
    await rig.run(pv(simulation={"models": models}), sun=400)
    rig.inverters["pv"].shift_scale(1)
    await rig.fresh("pv")
    assert {round(reading.output_kw, 6) for reading in rig.readings["pv"]} == {4}
    await rig.set("pv", 3)
    assert rig.plants["pv"].output_kw == approx(3)


async def test_only_one_client_is_allowed(rig):
    devices = [pv(f"pv{unit}", unit=unit) for unit in (1, 2, 3)]
    server = await rig.simulate(*devices)
    server.most_clients = 1
    await rig.connect(*devices)
    await asyncio.gather(*(rig.set(device.id, device.unit) for device in devices))
    assert [plant.output_kw for plant in rig.plants.values()] == approx([1, 2, 3])
    await rig.connect(pv("intruder"), wait=False)
    await rig.until(lambda: rig.readings["intruder"])
    assert rig.readings["intruder"][0] is None


async def test_it_answers_at_night_with_nothing(rig):
    await rig.run(pv())
    rig.inverters["pv"].set_asleep(True)
    reading = await rig.fresh("pv")
    assert (reading.asleep, reading.output_kw) == (True, 0)
    assert rig.pool.errors() == {"pv": f"{rig.address} is asleep"}
    rig.requests.clear()
    rig.inverters["pv"].set_asleep(False)
    assert (await rig.fresh("pv")).output_kw == approx(10)
    assert bytes.fromhex("039c400002") in rig.requests, "it was not discovered again"
    assert rig.pool.errors() == {}


async def test_it_powers_down_at_night_and_wakes_with_other_models(rig):
    server = await rig.simulate(pv(), sun=0)
    await rig.connect(pv(), timeout_s=0.2)
    inverter = server.inverters[1]
    inverter.wire.silent = True
    await rig.error("pv", "is asleep")
    await rig.simulate(pv(simulation={"models": "legacy"}))
    server.units[1] = rig.inverters["pv"]
    await rig.until(lambda: not rig.pool.errors())
    await rig.insist("pv", 4)
    assert rig.plants["pv"].output_kw == approx(4)


@both_generations
@pytest.mark.parametrize(("toggle", "expected"), [(False, 5), (True, 3)])
async def test_a_limit_is_ignored_until_enable_is_toggled(rig, models, toggle, expected):
    await rig.run(pv(toggle_enable=toggle, simulation={"models": models}), needs_toggle=True)
    await rig.set("pv", 5)
    await rig.set("pv", 3)
    assert rig.plants["pv"].output_kw == approx(expected)
    rig.requests.clear()
    await rig.set("pv", 3)
    assert len(rig.writes()) == 1, "rewinding the timer must not toggle"


@both_generations
@pytest.mark.parametrize("make", [pv, battery])
@pytest.mark.parametrize(("rejected", "other"), [(16, 6), (6, 16)])
async def test_it_rejects_one_write_function(rig, make, models, rejected, other):
    device = make("d", simulation={"models": models})
    await rig.simulate(device)
    rig.inverters["d"].wire.rejects_function = rejected
    await rig.connect(device, write_function=rejected)
    rig.pool.write(Setpoint("d", 2))
    await rig.error("d", f"try write_function = {other}")
    await rig.connect(device, write_function=other)
    await rig.set("d", 2)
    assert rig.plants["d"].output_kw == approx(2)


@pytest.mark.parametrize("make", [pv, battery])
async def test_stored_settings_are_written_once(rig, make):
    await rig.simulate(make("d", simulation={"models": "legacy"}), no_timer=True)
    await rig.connect(make("d"), write_function=6)
    for power_kw in (-1, 2, -3, 4) if make is battery else (1, 2, 3, 4):
        await rig.set("d", power_kw)
    model = rig.inverters["d"].models[124 if make is battery else 123]
    addresses = [address - model.address for _, address in rig.writes()]
    for name in ("StorCtl_Mod", "ChaGriSet") if make is battery else ("WMaxLim_Ena",):
        assert addresses.count(model.points[name].offset) == 1
    assert not rig.readings["d"][-1].has_timer


@pytest.mark.parametrize("chain_end", ["zero", "exception"])
async def test_the_chain_has_no_end_marker(rig, chain_end):
    await rig.run(pv(), chain_end=chain_end)
    await rig.set("pv", 4)
    assert rig.plants["pv"].output_kw == approx(4)


@both_generations
async def test_a_leftover_timer_is_overwritten(rig, models):
    await rig.run(pv(simulation={"models": models}), leftover_timer_s=1)
    await rig.set("pv", 4)
    rig.skipped_s += 5
    assert (await rig.fresh("pv")).output_kw == approx(4)


async def test_stray_frames_of_zeros(rig):
    await rig.simulate(pv())
    wire = rig.inverters["pv"].wire
    wire.zero_frames = 2
    await rig.connect(pv())
    for _ in range(3):
        wire.zero_frames = 2
        await rig.fresh("pv")
    assert {round(reading.output_kw, 6) for reading in rig.readings["pv"]} == {10}


async def test_a_silent_unit_does_not_stall_its_bus(rig):
    devices = [pv("dead", unit=1), pv("well", unit=2)]
    await rig.simulate(*devices, framing="rtu")
    rig.inverters["dead"].wire.silent = True
    await rig.as_serial_port()
    await rig.connect(*devices, wait=False, timeout_s=0.05, baud=115_200)
    # Taking turns, the two would get the same number of polls.
    await rig.until(lambda: len(rig.readings["well"]) >= 15 + 2 * len(rig.readings["dead"]))
    await rig.error("dead", "does not answer as unit 1")
    await rig.insist("well", 4)
    rig.inverters["dead"].wire.silent = False
    await rig.until(lambda: rig.readings["dead"][-1])


async def test_it_never_wraps_a_setpoint_that_its_scale_cannot_hold(rig):
    await rig.run(battery(kw=50, simulation={"models": "legacy"}))
    rig.inverters["battery"].shift_scale(-1)
    assert (await rig.fresh("battery")).max_kw == approx(16.3835)
    await rig.set("battery", 40)
    assert rig.plants["battery"].output_kw == approx(16.3835)
