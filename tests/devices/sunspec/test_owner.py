"""What someone else set is theirs, and what the node set is undone, across restarts too."""

import asyncio

import pytest
from pytest import approx
from structlog.testing import capture_logs

from tests.devices.mocks import (
    LIMIT,
    LIMIT_704,
    TIMED_LIMIT,
    TIMED_WATTS,
    WATTS,
    WINDOW,
    Battery,
    Hybrid,
    Pv,
    refusing,
)
from tests.protocol.site.bench import battery, pv

every_limit = pytest.mark.parametrize("limit", [LIMIT, TIMED_LIMIT, LIMIT_704])


def standing(limit, percent=60):
    mock = Pv(limit)
    mock.put(mock.control, **{"WMaxLimPct": percent, mock.enable: 1})
    return mock


async def start(rig, mock, device, **options):
    await rig.serve({1: mock})
    await rig.connect(device, **options)
    return mock


@every_limit
@pytest.mark.parametrize("function", [6, 16])
async def test_a_standing_limit_caps_the_device_and_is_put_back(rig, limit, function):
    mock = standing(limit)
    before = mock.dump(mock.control)
    with capture_logs() as logs:
        await start(rig, mock, pv(write_function=function), disk={})
    assert "standing limit" in logs[0]["reason"]
    await rig.set("pv", None)
    assert mock.written == []
    for power_kw, expected_w in ((3, 3000), (9, 6000), (1, 1000)):
        await rig.set("pv", power_kw)
        assert (mock.tick(), (await rig.fresh("pv")).max_kw) == approx((expected_w, 6))
    await rig.set("pv", None)
    assert mock.dump(mock.control) == before
    assert max(mock.states) == 6000
    assert rig.pool.held() == []


@every_limit
@pytest.mark.parametrize("disk", [{}, None])
async def test_no_timer_lifts_a_standing_limit(rig, limit, disk):
    mock = await start(
        rig, standing(limit), pv(fallback="release"), disk=None if disk is None else {}
    )
    await rig.set("pv", 3)
    if limit is LIMIT_704 and disk is not None:
        assert mock.get(704, "WMaxLimPctRvrtTms", "WMaxLimPctEnaRvrt") == (10, 1)
        assert mock.get(704, "WMaxLimPctRvrt") == 60
    else:
        assert not mock.get(
            *((704, "WMaxLimPctRvrtTms") if limit is LIMIT_704 else (123, "WMaxLimPct_RvrtTms"))
        )
        assert not (await rig.fresh("pv")).has_timer


@every_limit
@pytest.mark.parametrize("owners_pct", [None, 60])
async def test_a_restarted_node_undoes_its_own_leftover(rig, limit, owners_pct):
    mock = Pv(limit) if owners_pct is None else standing(limit)
    before = mock.dump(mock.control)
    await start(rig, mock, pv(), disk={})
    await rig.set("pv", 3)
    await rig.restart()
    assert (await rig.fresh("pv")).max_kw == approx((owners_pct or 100) / 10)
    await rig.set("pv", None)
    assert mock.dump(mock.control) == before


@pytest.mark.parametrize(("limit", "expected_w"), [(TIMED_LIMIT, 9000), (LIMIT, 3000)])
async def test_with_no_record_only_its_own_timer_marks_a_limit_as_the_nodes(rig, limit, expected_w):
    mock = await start(rig, Pv(limit), pv())
    await rig.set("pv", 3)
    await rig.restart()
    await rig.set("pv", None)
    assert mock.tick() == expected_w


@pytest.mark.parametrize(("timer_s", "put_back_s"), [(300, 300), (1, 0)])
async def test_a_limit_that_outlasts_its_own_timer_is_put_back_to_last(rig, timer_s, put_back_s):
    mock = await start(rig, standing(TIMED_LIMIT | {"WMaxLimPct_RvrtTms": timer_s}), pv())
    await asyncio.sleep(0 if put_back_s else timer_s + 0.01)
    await rig.set("pv", 3)
    assert mock.get(123, "WMaxLimPct_RvrtTms") == 0
    await rig.set("pv", None)
    assert (mock.tick(), mock.get(123, "WMaxLimPct_RvrtTms")) == (6000, put_back_s)


async def test_the_settings_overrule_the_limit_that_is_found(rig):
    mock = await start(rig, standing(LIMIT, 30), pv(standing_limit_pct=100))
    await rig.set("pv", 8)
    assert mock.tick() == 8000
    await rig.set("pv", None)
    assert mock.tick() == 9000


@every_limit
async def test_a_limit_that_is_set_over_the_nodes_becomes_the_owners(rig, limit):
    mock = await start(rig, Pv(limit), pv(), disk={})
    await rig.set("pv", 8)
    await rig.fresh("pv")
    mock.put(mock.control, WMaxLimPct=85)
    assert (await rig.fresh("pv")).max_kw == approx(8.5)
    await rig.set("pv", 9)
    assert mock.tick() == 8500
    await rig.set("pv", None)
    assert mock.tick() == 8500


@pytest.mark.parametrize(("left_kw", "polls"), [(0, 0), (3, 11)])
async def test_a_limit_that_was_set_while_the_node_was_away_is_kept(rig, left_kw, polls):
    mock = await start(rig, Pv(LIMIT), pv(), disk={})
    await rig.set("pv", left_kw)
    for _ in range(polls):
        await rig.fresh("pv")
    await rig.pool.close()
    mock.put(123, WMaxLimPct=60)
    await rig.restart()
    await rig.set("pv", None)
    assert mock.tick() == 6000


async def test_a_limit_that_reads_back_late_is_not_taken_for_the_owners(rig):
    mock = await start(rig, standing(LIMIT), pv(), disk={})
    await rig.set("pv", 2)
    write, mock.write = mock.write, lambda address, words: None
    await rig.set("pv", None)
    assert (await rig.fresh("pv")).max_kw == approx(6)
    mock.write = write
    await rig.set("pv", 5)
    await rig.set("pv", None)
    assert mock.tick() == 6000


@pytest.mark.parametrize(("disk", "expected_w"), [({}, 2000), (None, 0)])
async def test_a_battery_is_left_to_another_controller_if_the_record_clears_the_node(
    rig, disk, expected_w
):
    mock = await start(rig, Battery(WATTS | {"WSetEna": 1, "WSet": 2000}), battery(), disk=disk)
    await rig.set("battery", None)
    assert mock.tick() == expected_w
    await rig.set("battery", -1)
    await rig.set("battery", None)
    assert mock.tick() == 0, "a stale command is not put back"


@pytest.mark.parametrize("function", [6, 16])
async def test_an_owners_window_bounds_a_battery_and_is_put_back(rig, function):
    mock = Hybrid(0, window=WINDOW | {"StorCtl_Mod": 3, "OutWRte": 40, "InWRte": 20})
    before = mock.dump(124)
    await start(rig, mock, battery(write_function=function), disk={})
    for last_kw in (5, -5):
        for power_kw in (-last_kw, last_kw):
            await rig.set("battery", power_kw)
        reading = await rig.fresh("battery")
        assert (reading.min_kw, reading.max_kw) == approx((-1, 2))
        await rig.set("battery", None)
        assert mock.dump(124) == before
    assert (min(mock.states), max(mock.states)) == (-1000, 2000)


@pytest.mark.parametrize(
    ("make", "device", "model", "left", "cleared"),
    [
        (Pv, pv("d"), 123, {"WMaxLimPct_WinTms": 120, "WMaxLimPct_RmpTms": 60}, 0),
        (Hybrid, battery("d"), 124, {"InOutWRte_WinTms": 120, "InOutWRte_RmpTms": 60}, 0),
        (Battery, battery("d"), 704, {"WRmp": 1}, 100),
    ],
)
async def test_a_leftover_delay_or_ramp_is_set_aside(rig, make, device, model, left, cleared):
    mock = make()
    mock.put(model, **left)
    before = mock.dump(model)
    await start(rig, mock, device)
    await rig.set("d", 2)
    assert mock.written[: len(left)] == [[name] for name in left], "before the setpoint"
    assert {mock.get(model, name) for name in left} == {cleared}
    await rig.set("d", None)
    assert mock.dump(model) == before


async def test_a_delay_that_cannot_be_changed_does_not_cost_the_setpoint(rig):
    mock = Pv(TIMED_LIMIT | {"WMaxLimPct_WinTms": 5})
    mock.gate = refusing(3, lambda values: values.get("WMaxLimPct_WinTms") == 0)
    await start(rig, mock, pv())
    await rig.set("pv", 2)
    assert (mock.tick(), rig.pool.errors()) == (2000, {})


async def test_a_release_leaves_no_timer_that_would_switch_it_on_again(rig):
    mock = await start(rig, Battery(TIMED_WATTS | {"WSetEnaRvrt": 1}), battery())
    await rig.set("battery", 2)
    await rig.set("battery", None)
    assert mock.get(704, "WSetEna", "WSetEnaRvrt", "WSetRvrtTms") == (0, 0, 0)


async def test_a_damaged_record_is_as_none(rig):
    disk = {}
    mock = await start(rig, Pv(), pv(), disk=disk)
    await rig.set("pv", 3)
    disk.update(dict.fromkeys(disk, '{"originals": {"123.WMaxLimPct": "many"}}'))
    await rig.restart()
    await rig.set("pv", None)
    assert mock.tick() == 9000
