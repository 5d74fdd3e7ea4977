import math

from pytest import approx

from dcn.devices.settings import DeviceSettings
from dcn.plant.physics import Plant
from dcn.plant.premises import Premises
from tests.protocol.site.bench import battery, pv


def test_a_lag_follows_the_dead_time_and_comes_to_rest_at_the_gain():
    plant = Plant(battery(simulation={"response_s": 2, "time_constant_s": 5, "gain": 0.9}), 0, 0)
    plant.write(4, 0, 0)
    assert plant.read(2).output_kw == 0
    assert plant.read(7.01).output_kw == approx(3.6 * (1 - 1 / math.e))
    assert (plant.read(100).output_kw, plant.deadline) == (3.6, math.inf)


def test_a_gain_never_passes_the_rating_or_the_sun():
    strong = {"simulation": {"gain": 1.1}}
    plants = Plant(battery(**strong), 0, 0), Plant(pv(**strong), 0, 500)
    for plant in plants:
        plant.write(5, 0, 0)
    assert [plant.output_kw for plant in plants] == [5, 5]


def test_a_reading_does_not_tell_when_a_limit_begins_to_act():
    plant = Plant(pv(simulation={"response_s": 5}), 0, 300)
    plant.write(8, 0, 0)
    assert plant.read(1) == plant.read(6)


def test_reactive_power_yields_to_active_power_and_ends_with_its_timer():
    plant = Plant(battery(rated_kva=5), 0, 0)
    plant.write_reactive(-5, 10, 0)
    plant.write(3, 0, 1)
    assert [plant.read(t_s).output_kvar for t_s in (9, 10)] == [-4, 0]


def test_a_meter_is_late_and_can_freeze_or_fall_silent():
    late = DeviceSettings(id="m", kind="meter", simulation={"response_s": 3})
    site = Premises([pv(), late], 0, 1000, load_kw=4)
    meter = site.meters["m"]
    site.set_load(1, 10)
    assert (meter.output_kw, meter.read(12.9).output_kw, meter.read(13).output_kw) == (9, 6, 9)
    meter.set_state("frozen", 14)
    site.set_load(0, 15)
    assert meter.read(30).output_kw == 9
    meter.set_state("silent", 31)
    assert meter.read(32) is None
