"""Both generations of models, with pysunspec2 as the independent client."""

import asyncio
import time
from pathlib import Path

import pytest
from pytest import approx
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from dcn.devices.sunspec import model as sunspec_model
from dcn.devices.sunspec.model import END_ID, MARKER, Model
from dcn.plant.modbus import ILLEGAL_ADDRESS, RefusalError, RegisterBank
from dcn.plant.physics import Plant
from dcn.plant.server import InverterServer
from dcn.protocol.effects import Setpoint
from tests.devices.sunspec_table import table
from tests.protocol.site.bench import battery, hidden_pv, pv

LEGACY = {"models": "legacy"}
both_generations = pytest.mark.parametrize("models", ["700", "legacy"])


async def independent(rig):
    def scan():
        device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", rig.server.port, timeout=20)
        device.scan()
        return {
            key: {name: point.cvalue for name, point in models[0].points.items()}
            for key, models in device.models.items()
            if isinstance(key, int)
        }

    return await asyncio.to_thread(scan)


def bank_of(models):
    registers = list(MARKER)
    for model_id, values in models.items():
        model = Model.blank(model_id, 0)
        for name, value in values.items():
            model.set(name, value)
        registers += model.words
    return RegisterBank(dict(enumerate([*registers, END_ID, 0], 40_000)))


def test_the_table_of_points_is_the_published_one():
    assert Path(sunspec_model.__file__).with_name("points.csv").read_text() == table()


@pytest.mark.parametrize("function", [6, 16])
@pytest.mark.parametrize(
    ("device", "power_kw", "meter", "control", "expected"),
    [
        (pv(), 3.21, 701, 704, {"WMaxLimPct": 32.1, "WMaxLimPctEna": 1, "WMaxLimPctRvrtTms": 10}),
        (
            pv(simulation=LEGACY),
            3.21,
            103,
            123,
            {"WMaxLimPct": 32.1, "WMaxLim_Ena": 1, "WMaxLimPct_RvrtTms": 10},
        ),
        (battery(), -2, 701, 704, {"WSetEna": 1, "WSetRvrtTms": 10, "WSetEnaRvrt": 1}),
        (
            battery(simulation=LEGACY),
            -2,
            103,
            124,
            {"OutWRte": -40, "InWRte": 40, "StorCtl_Mod": 3, "InOutWRte_RvrtTms": 10},
        ),
    ],
)
async def test_pysunspec2_reads_back_setpoints(
    rig, device, power_kw, meter, control, expected, function
):
    await rig.simulate(device)
    await rig.connect(device, write_function=function)
    await rig.set(device.id, power_kw)
    models = await independent(rig)
    assert {name: models[control][name] for name in expected} == approx(expected)
    if "WSetEna" in expected:
        point, value = ("WSet", -2000) if function == 16 else ("WSetPct", -40)
        assert models[704][point] == approx(value)
    assert models[meter]["W"] == approx(power_kw * 1000)
    assert (await rig.fresh(device.id)).output_kw == approx(power_kw)
    await rig.set(device.id, None)
    assert rig.plants[device.id].setpoint_kw is None


@both_generations
@pytest.mark.parametrize("make", [pv, battery])
async def test_a_setpoint_is_one_request_and_a_poll_two(rig, make, models):
    device = make("d", 8.33, simulation={"models": models})
    await rig.run(device)
    await rig.set("d", 1)
    rig.requests.clear()
    rig.readings["d"].clear()
    await rig.set("d", 2.3456)
    await rig.fresh("d")
    assert len(rig.writes()) == 1
    assert len(rig.requests) <= 4 + 2 * len(rig.readings["d"])
    assert rig.plants["d"].output_kw == approx(2.3456, abs=0.5e-4 * 8.33)


@both_generations
async def test_readings(rig, models):
    simulation = {"models": models}
    await rig.run(
        pv(kw=500, simulation=simulation),
        battery(unit=2, min_kw=-5, energy_kwh=13.5, soc_pct=41.5, simulation=simulation),
        hidden_pv("hidden", unit=3),
        sun=812,
    )
    sunny, stored, hidden = (rig.readings[name][-1] for name in ("pv", "battery", "hidden"))
    assert (sunny.output_kw, sunny.available_kw, sunny.max_kw) == approx((406, 406, 500))
    assert (stored.soc_pct, stored.energy_kwh, stored.min_kw) == approx((41.5, 13.5, -5))
    assert (hidden.output_kw, hidden.available_kw) == (approx(8.12), None)


@pytest.mark.parametrize(("fallback", "expected"), [("zero", 0), ("hold", 4), ("release", None)])
@pytest.mark.parametrize("make", [pv, battery])
async def test_the_timer_ends_in_the_fallback(rig, make, fallback, expected):
    # The plant is told of no fallback: it can only come through the registers.
    await rig.simulate(make("d"))
    await rig.connect(make("d", fallback=fallback), lease_s=7)
    await rig.set("d", 4)
    rig.skipped_s += 6.9
    assert (await rig.fresh("d")).output_kw == approx(4)
    rig.skipped_s += 0.2
    await rig.fresh("d")
    assert rig.plants["d"].setpoint_kw == expected
    await rig.set("d", 3)
    assert rig.plants["d"].setpoint_kw == approx(3)


async def test_the_server_reverts_a_plant_that_nobody_reads(rig):
    plant = Plant(pv(), time.monotonic(), 1000)
    plant.write(4, 0.05, time.monotonic())
    server = InverterServer({1: plant})
    await server.start()
    await rig.until(lambda: plant.setpoint_kw == 0)
    await server.close()


@pytest.mark.parametrize("base", [0, 50_000])
async def test_other_base_addresses(rig, base):
    await rig.run(pv(), base=base)
    await rig.set("pv", 4)
    assert rig.plants["pv"].output_kw == approx(4)


async def test_a_battery_with_percents_but_no_watts(rig):
    await rig.run(battery(simulation={"whole_percent": True}))
    await rig.set("battery", -2)
    assert (await independent(rig))[704]["WSetPct"] == -40
    assert rig.readings["battery"][-1].step_kw == approx(0.05)


async def test_the_sign_is_a_setting(rig):
    await rig.run(battery(invert_sign=True), inverted_sign=True)
    await rig.set("battery", 2)
    assert (await independent(rig))[704]["WSet"] == approx(-2000)
    assert rig.plants["battery"].output_kw == approx(2)


async def test_float_models_and_model_802(rig):
    window = {"WChaMax_SF": 0, "WChaMax": 5000, "InOutWRte_SF": 0, "OutWRte": 100, "InWRte": 100}
    bank = {"W_SF": 1, "W": -1200, "SoC_SF": -1, "SoC": 61.5, "SoCRsvMin": 20}
    bank |= {"WChaDisChaMax_SF": 0, "WChaRteMax": 3000, "WDisChaRteMax": 4000}
    models = {1: {}, 113: {"W": 1234.5, "St": 4}, 124: window | {"StorCtl_Mod": 0}, 802: bank}
    await rig.serve({1: bank_of(models)})
    await rig.connect(pv(), battery())
    stored, sunny = rig.readings["battery"][-1], rig.readings["pv"][-1]
    assert (stored.output_kw, stored.soc_pct, stored.reserve_pct) == approx((-1.2, 61.5, 20))
    assert (stored.min_kw, stored.max_kw, stored.has_timer) == (-3, 4, False)
    assert (sunny.output_kw, sunny.controllable) == (approx(1.2345 + 1.2), False)
    assert "cannot be controlled" in rig.pool.errors()["pv"]


async def test_a_device_that_refuses_reads_across_models(rig):
    await rig.simulate(pv())
    inverter = rig.inverters["pv"]
    read, border = inverter.read, inverter.models[704].address

    def one_model_at_a_time(function, address, count):
        if address < border < address + count:
            raise RefusalError(ILLEGAL_ADDRESS)
        return read(function, address, count)

    inverter.read = one_model_at_a_time
    await rig.connect(pv())
    await rig.set("pv", 4)
    assert (await rig.fresh("pv")).output_kw == approx(4)
    assert None not in rig.readings["pv"]


async def test_a_setpoint_that_is_not_finite_is_never_written(rig):
    await rig.run(pv())
    rig.pool.write(Setpoint("pv", float("nan")))
    await rig.error("pv", "cannot be set to nan")
    assert rig.writes() == []
