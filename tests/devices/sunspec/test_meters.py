"""SunSpec grid meters, simulated and read back by pysunspec2."""

import pytest
from pytest import approx

from dcn.devices.settings import DeviceSettings
from dcn.plant.premises import Premises
from dcn.plant.server import InverterServer
from dcn.protocol.effects import Setpoint
from tests.devices.sunspec.test_sunspec import bank_of, independent
from tests.protocol.site.bench import pv


def meter(**settings):
    return DeviceSettings(id="meter", kind="meter", **settings)


@pytest.mark.parametrize(("models", "model"), [("700", 213), ("legacy", 203)])
async def test_a_simulated_meter_shows_the_net_export(rig, models, model):
    devices = [meter(simulation={"models": models}), pv(unit=2)]
    site = Premises(devices, 0, 1000, load_kw=3)
    units = {1: site.meters["meter"], 2: site.plants["pv"]}
    await rig.start(InverterServer(units, clock=rig.clock))
    await rig.connect(*devices)
    assert rig.readings["meter"][-1].output_kw == approx(7)
    await rig.set("pv", 1)
    site.set_load(401, 0)
    assert (await rig.fresh("meter")).output_kw == approx(-400)
    assert (await independent(rig))[model]["W"] == approx(-400_000)


async def test_a_silent_simulated_meter_does_not_answer(rig):
    site = Premises([meter()], 0, 1000)
    await rig.start(InverterServer({1: site.meters["meter"]}, clock=rig.clock))
    await rig.connect(meter(), timeout_s=0.1)
    site.meters["meter"].set_state("silent", 0)
    await rig.error("meter", "does not answer")


@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213, 214])
@pytest.mark.parametrize("inverted", [False, True])
async def test_every_meter_model_is_read_and_never_written(rig, model, inverted):
    factor = {"W_SF": 1} if model < 211 else {}
    await rig.serve({1: bank_of({1: {}, model: factor | {"W": -1230}})})
    await rig.connect(meter(invert_sign=inverted))
    rig.pool.write(Setpoint("meter", 1))
    assert (await rig.fresh("meter")).output_kw == approx(1.23 if inverted else -1.23)
    assert (rig.writes(), rig.pool.errors()) == ([], {})


@pytest.mark.parametrize(
    ("models", "words"), [({103: {}}, "no SunSpec meter model"), ({203: {}}, "gives no value")]
)
async def test_no_value_is_never_taken_for_no_power(rig, models, words):
    await rig.serve({1: bank_of({1: {}} | models)})
    await rig.connect(meter(), wait=False)
    await rig.error("meter", words)
    assert not any(rig.readings["meter"])
