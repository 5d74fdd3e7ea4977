"""PV and a battery behind one AC power and one AC limit."""

import asyncio

import pytest
from pytest import approx

from tests.devices.mocks import TIMED_LIMIT, Hybrid
from tests.protocol.site.bench import battery, pv


async def start(rig, mock):
    await rig.serve({1: mock})
    await rig.connect(pv(), battery(), disk={})
    return mock


async def settle(rig, mock, pv_kw, battery_kw):
    await asyncio.gather(rig.set("pv", pv_kw), rig.set("battery", battery_kw))
    await rig.until(lambda: mock.limit_w() == approx(max(pv_kw + battery_kw, 0) * 1000))


@pytest.mark.parametrize(("pv_kw", "battery_kw"), [(3, -1), (2, 2), (0, 1), (3, -3)])
async def test_each_half_gives_and_reads_its_own_power(rig, pv_kw, battery_kw):
    mock = await start(rig, Hybrid(3000))
    await settle(rig, mock, pv_kw, battery_kw)
    readings = [await rig.fresh(name) for name in ("pv", "battery")]
    assert [each.output_kw for each in readings] == approx([pv_kw, battery_kw])
    assert [each.shared_kw for each in readings] == [10, 10]


async def test_trading_battery_for_sun_never_passes_the_total(rig):
    mock = await start(rig, Hybrid(8000))
    await settle(rig, mock, 0, 4)
    mock.states.clear()
    for pv_kw, battery_kw in ((7, -3), (0, 4), (4, 0), (1, 3)):
        await settle(rig, mock, pv_kw, battery_kw)
    assert max(mock.states) == approx(4000)


async def test_the_limit_follows_the_battery_alone(rig):
    mock = await start(rig, Hybrid(8000))
    await settle(rig, mock, 2, 0)
    for battery_kw in (3, -1, None):
        await rig.set("battery", battery_kw)
        await rig.until(lambda kw=battery_kw: mock.tick() == approx(2000 + 1000 * (kw or 0)))


async def test_a_standing_limit_bounds_both_halves(rig):
    mock = await start(rig, Hybrid(8000, TIMED_LIMIT | {"WMaxLimPct": 60, "WMaxLim_Ena": 1}))
    await asyncio.gather(rig.set("pv", 6), rig.set("battery", 5))
    assert [(await rig.fresh(name)).shared_kw for name in ("pv", "battery")] == approx([6, 6])
    assert max(mock.states) == 6000


async def test_one_that_cannot_be_split_is_not_counted_twice(rig):
    await start(rig, Hybrid(3000, maker="Mock"))
    sunny, stored = rig.readings["pv"][-1], rig.readings["battery"][-1]
    assert (sunny.output_kw, stored.output_kw, stored.controllable) == (3, 0, False)
    assert "must be one device" in rig.pool.errors()["battery"]
