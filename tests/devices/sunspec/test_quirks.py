"""Points that cannot be read, and the quirks that apply by a maker's name."""

import pytest
from pytest import approx

from dcn.devices.sunspec.quirks import Quirks
from dcn.plant.modbus import RefusalError
from tests.devices.mocks import LIMIT, TIMED_WATTS, Battery, Device, Pv
from tests.devices.sunspec.test_meters import meter
from tests.devices.sunspec.test_owner import start
from tests.protocol.site.bench import battery, pv


@pytest.mark.parametrize("code", [2, 4])
@pytest.mark.parametrize("point", ["Conn", "WMaxLimPct", "WMaxLim_Ena", "A", "Opt", "VRef"])
async def test_a_point_that_is_refused_does_not_lose_its_model(rig, point, code):
    def gate(names, values):
        if values is None and point in names:
            raise RefusalError(code)

    mock = Pv()
    mock.gate = gate
    await start(rig, mock, pv(kw=20))
    await rig.set("pv", 3)
    reading = await rig.fresh("pv")
    assert (reading.output_kw, reading.max_kw, reading.has_timer) == approx((3, 10, True))
    await rig.set("pv", None)
    assert mock.tick() == 9000
    assert None not in rig.readings["pv"]


async def test_a_point_that_comes_to_be_refused(rig):
    def gate(names, values):
        if values is None and "A" in names:
            raise RefusalError(2)

    mock = await start(rig, Pv(), pv())
    mock.gate, mock.sun_w = gate, 8000
    assert (await rig.fresh("pv")).output_kw == 8
    assert None not in rig.readings["pv"]


async def test_a_device_that_shows_only_whole_models(rig):
    def gate(names, values):
        whole = [list(model.points) for model in mock.models.values()]
        if values is None and names not in [[], ["ID", "L"], *whole]:
            raise RefusalError(2)

    mock = Pv()
    mock.gate = gate
    await start(rig, mock, pv())
    await rig.set("pv", 3)
    assert (await rig.fresh("pv")).output_kw == 3
    assert None not in rig.readings["pv"]


class WriteOnly(Pv):
    held_pct, reads_as = 100, None

    def write(self, address, words):
        super().write(address, words)
        if "WMaxLimPct" in self.written[-1]:
            self.held_pct = self.get(123, "WMaxLimPct")
        self.put(123, WMaxLimPct=self.reads_as)

    def limit_w(self):
        return 100 * self.held_pct


@pytest.mark.parametrize(("maker", "reads_as"), [("Mock", None), ("SMA", None), ("SMA", 0)])
@pytest.mark.parametrize("owners_pct", [None, 70])
async def test_a_write_only_limit(rig, maker, reads_as, owners_pct):
    mock = WriteOnly(LIMIT | {"WMaxLimPct": reads_as, "WMaxLim_Ena": 1}, sun_w=0, maker=maker)
    mock.reads_as = reads_as
    await start(rig, mock, pv(standing_limit_pct=owners_pct))
    await rig.set("pv", 3)
    assert (mock.held_pct, (await rig.fresh("pv")).max_kw) == approx((30, (owners_pct or 100) / 10))
    await rig.set("pv", None)
    assert mock.held_pct == (owners_pct or 100)
    assert mock.written == [["WMaxLimPct"]] * 2


async def test_a_stored_switch_is_not_rewritten_with_the_timer(rig):
    mock = await start(rig, Pv(maker="SMA"), pv())
    for power_kw in (1, 2, 2, 3):
        await rig.set("pv", power_kw)
    assert sum("WMaxLim_Ena" in names for names in mock.written) == 1


@pytest.mark.parametrize(("maker", "least_pct"), [("KACO new energy", 1), ("Mock", 0)])
async def test_a_limit_of_zero_would_stop_some(rig, maker, least_pct):
    mock = await start(rig, Pv(maker=maker), pv())
    await rig.set("pv", 0)
    assert mock.get(123, "WMaxLimPct") == least_pct


async def test_a_profile_applies_its_quirks_whatever_the_name(rig):
    mock = await start(rig, Pv(), pv(profile="sunspec-kaco"))
    await rig.set("pv", 0)
    assert mock.get(123, "WMaxLimPct") == 1


async def test_a_maker_that_takes_only_function_6(rig):
    mock = Pv(maker="KOSTAL")
    mock.wire.rejects_function = 16
    await start(rig, mock, pv())
    await rig.set("pv", 4)
    assert mock.tick() == 4000


async def test_a_broken_timer_is_not_used_and_the_battery_is_read_where_it_is(rig):
    left = {"WSetEnaRvrt": 1, "WSetRvrtTms": 60}
    dc = {714: {"DCW_SF": 0, "DCW": 1234}}
    mock = await start(rig, Battery(TIMED_WATTS | left, dc, maker="FranklinWH Co."), battery())
    await rig.set("battery", 3)
    assert mock.get(704, "WSet", "WSetRvrt", "WSetRvrtTms", "WSetEnaRvrt") == (3000, 3000, 0, 0)
    reading = await rig.fresh("battery")
    assert (reading.output_kw, reading.has_timer) == (1.234, False)


async def test_a_maker_whose_meters_count_import(rig):
    await start(rig, Device({213: {"W": 500}}, maker="Fronius"), meter())
    assert rig.readings["meter"][-1].output_kw == -0.5


@pytest.mark.parametrize(("soc_pct", "least_kw"), [(79, -5), (80, 0)])
async def test_a_battery_is_not_charged_past_its_own_upper_reserve(rig, soc_pct, least_kw):
    bank = {"SoC_SF": 0, "SocRsvMax": 80, "WChaDisChaMax_SF": 0, "WChaRteMax": 5000}
    mock = Battery(more={802: bank})
    mock.put(713, SoC=soc_pct)
    await start(rig, mock, battery())
    assert rig.readings["battery"][-1].min_kw == least_kw


def test_a_quirk_names_a_real_point():
    with pytest.raises(ValueError, match="not a SunSpec point"):
        Quirks(stored=["123.WMaxLimPercent"])
