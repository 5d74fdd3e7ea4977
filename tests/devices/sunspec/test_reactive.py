"""Var setpoints, and the inverter's own modes around them."""

import pytest
from pytest import approx

from tests.devices.mocks import LIMIT_704, TIMED_LIMIT, Pv, refusing
from tests.devices.sunspec.test_owner import start
from tests.devices.sunspec.test_sunspec import both_generations, independent
from tests.protocol.site.bench import battery, pv

RATINGS = {120: {"VARtg_SF": 0, "VARtg": 11_000, "VArRtg_SF": 0, "VArRtgQ1": 4000}}
VARS_123 = TIMED_LIMIT | {"VArPct_SF": -1, "VArWMaxPct": 0, "VArPct_Mod": 0, "VArPct_Ena": 0}
VARS_123 |= {"VArPct_RvrtTms": 0, "OutPFSet_Ena": 1}
VARS_704 = LIMIT_704 | {"VarSetPct_SF": -1, "VarSetPct": 0, "VarSetMod": 1, "VarSetEna": 0}
VARS_704 |= {"VarSetRvrtTms": 0, "VarSetPri": 1, "PFWInjEna": 1}


@both_generations
@pytest.mark.parametrize("make", [pv, battery])
async def test_pysunspec2_reads_the_vars_until_the_lease_ends(rig, make, models):
    await rig.run(make("d", 5, rated_kva=6, simulation={"models": models}))
    for kvar in (2, -3):
        await rig.set("d", 4, kvar)
        reading = await rig.fresh("d")
        assert (reading.output_kw, reading.output_kvar) == approx((4, kvar), abs=0.002)
    assert (reading.rated_kva, reading.min_kvar, reading.max_kvar) == approx((6, -6, 6))
    shown = await independent(rig)
    assert (shown[701]["Var"] if models == "700" else shown[103]["VAr"]) == approx(-3000, abs=2)
    rig.skipped_s += 10.1
    assert (await rig.fresh("d")).output_kvar == 0
    await rig.set("d", 4, 1)
    assert rig.plants["d"].output_kvar == approx(1, abs=0.002)
    await rig.set("d", 4)
    assert (rig.plants["d"].setpoint_kvar, rig.plants["d"].output_kw) == (None, approx(4))


async def test_a_device_with_no_apparent_power_offers_no_vars(rig):
    await rig.run(pv())
    await rig.set("pv", 4, 2)
    reading = await rig.fresh("pv")
    assert (reading.output_kw, reading.min_kvar, reading.max_kvar) == approx((4, 0, 0))


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("controls", "curve", "taken"),
    [
        (VARS_123, (126, "ModEna"), {"VArWMaxPct": -40, "VArPct_Mod": 1, "OutPFSet_Ena": 0}),
        (
            VARS_704,
            (705, "Ena"),
            {"VarSetPct": -40, "VarSetMod": 0, "VarSetPri": 0, "PFWInjEna": 0},
        ),
    ],
)
async def test_its_own_modes_are_left_alone_and_put_back(rig, controls, curve, taken, restart):
    mock = await start(rig, Pv(controls, RATINGS | {curve[0]: {curve[1]: 1}}), pv(), disk={})
    await rig.set("pv", 3)
    assert all(name.startswith("WMaxLim") for names in mock.written for name in names)
    before = mock.dump(mock.control, curve[0])
    await rig.set("pv", 3, -9)
    assert {name: mock.get(mock.control, name) for name in taken} == taken
    assert mock.get(*curve) == 0
    if restart:
        await rig.restart()
    await rig.set("pv", 3)
    assert mock.dump(mock.control, curve[0]) == before


async def test_an_installers_fixed_vars_are_put_back(rig):
    fixed = {"VArWMaxPct": 12, "VArPct_Mod": 1, "VArPct_Ena": 1, "OutPFSet_Ena": 0}
    mock = await start(rig, Pv(VARS_123 | fixed, RATINGS), pv())
    before = mock.dump(123)
    await rig.set("pv", 3, -1)
    await rig.set("pv", None)
    assert mock.dump(123) == before


async def test_refused_vars_do_not_cost_the_active_power(rig):
    mock = Pv(VARS_123, RATINGS)
    mock.gate = refusing(3, lambda values: any(name.startswith("VAr") for name in values))
    await start(rig, mock, pv())
    await rig.set("pv", 3, 1)
    reading = await rig.fresh("pv")
    assert (reading.output_kw, reading.max_kvar, reading.refused) == (3, 0, False)
    assert mock.get(123, "OutPFSet_Ena") == 1
    assert "takes no reactive power" in rig.pool.errors()["pv"]
