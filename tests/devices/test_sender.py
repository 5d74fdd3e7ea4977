"""Writes that are refused, put off, lost or rationed."""

import asyncio

import pytest
from pytest import approx

from dcn.devices import bus, sender
from dcn.devices.record import Record
from dcn.devices.sunspec import unit
from dcn.devices.sunspec.quirks import Quirks
from dcn.plant.modbus import RefusalError, SilenceError
from dcn.protocol.effects import Setpoint
from tests.devices.mocks import LIMIT, TIMED_WATTS, WATTS, Battery, Hybrid, Pv, refusing
from tests.devices.sunspec.test_owner import start
from tests.protocol.site.bench import battery, pv


@pytest.mark.parametrize("watts", [WATTS, TIMED_WATTS])
@pytest.mark.parametrize(
    ("refused", "fallback", "words", "enabled"),
    [
        (lambda values: values.get("WSet", 0) < 0, "zero", "now at zero", 1),
        (lambda values: values.get("WSet", 0) < 0, "release", "has been released", 0),
        (lambda values: "WSet" in values, "zero", "has been released", 0),
    ],
)
async def test_a_refusal_leaves_no_older_setpoint_running(
    rig, watts, refused, fallback, words, enabled
):
    mock = await start(rig, Battery(watts), battery(fallback=fallback))
    await rig.set("battery", 4)
    mock.gate = refusing(3, refused)
    rig.pool.write(Setpoint("battery", -2))
    await rig.error("battery", words)
    assert "illegal value" in rig.pool.errors()["battery"]
    assert (mock.tick(), mock.get(704, "WSetEna")) == (0, enabled)
    assert (await rig.fresh("battery")).refused
    mock.gate = refusing(3, lambda values: False)
    await rig.set("battery", 1)
    assert (mock.tick(), (await rig.fresh("battery")).refused) == (1000, False)
    assert rig.pool.errors() == {}


async def test_it_says_so_when_nothing_can_stop_the_device(rig):
    mock = await start(rig, Battery(WATTS), battery())
    await rig.set("battery", 4)
    mock.gate = refusing(2, lambda values: True)
    rig.pool.write(Setpoint("battery", 1))
    await rig.error("battery", "try write_function = 6; an older setpoint may still be in force")
    mock.gate = refusing(2, lambda values: False)
    await rig.until(lambda: mock.tick() == 1000)


async def test_a_setpoint_that_is_never_answered_counts_as_refused(rig):
    def gate(names, values):
        if values and values.get("WSet", 0) < 0:
            raise SilenceError

    mock = await start(rig, Battery(WATTS), battery(), timeout_s=0.3)
    await rig.insist("battery", 4)
    mock.gate = gate
    await rig.until(lambda: not mock.tick() or rig.pool.write(Setpoint("battery", -2)))
    assert Setpoint("battery", -2) not in rig.written


@pytest.mark.parametrize("refusals", [2, 7])
async def test_busy_means_wait_and_go_on_from_there(rig, monkeypatch, refusals):
    monkeypatch.setattr(bus, "BUSY_WAITS_S", (0.001,) * 3)
    mock, left = Battery(), [0]

    def gate(names, values):
        if values is not None:
            left[0] = left[0] - 1 if left[0] else refusals
            if left[0]:
                raise RefusalError(6)

    mock.gate = gate
    await start(rig, mock, battery())
    await rig.set("battery", 2)
    assert (mock.tick(), rig.pool.errors()) == (2000, {})
    assert len(mock.written) == len(set(map(tuple, mock.written))) > 1


@pytest.mark.parametrize("watts", [WATTS, TIMED_WATTS])
async def test_a_stale_setpoint_is_never_switched_on(rig, watts):
    mock = await start(rig, Battery(watts | {"WSet": 5000}), battery())
    await rig.set("battery", -1)
    assert mock.written[-1] == ["WSetEna"]
    assert set(mock.states) == {0, -1000}


async def test_a_device_that_takes_a_setpoint_only_once_enabled(rig):
    mock = Pv(LIMIT)
    mock.gate = refusing(
        4, lambda values: "WMaxLimPct" in values and not mock.get(123, "WMaxLim_Ena")
    )
    await start(rig, mock, pv())
    await rig.set("pv", 2)
    assert (mock.tick(), rig.pool.errors()) == (2000, {})


@pytest.mark.parametrize("lapse", [{"WSetEna": 0}, {"WSet": 0}])
async def test_control_that_lapses_is_taken_again(rig, lapse):
    mock = await start(rig, Battery(WATTS), battery())
    await rig.set("battery", 2)
    for _ in range(2):
        mock.put(704, **lapse)
        await rig.until(lambda: mock.tick() == 2000)
        await rig.fresh("battery")


async def test_a_lapse_that_only_the_output_shows(rig, monkeypatch):
    monkeypatch.setattr(sender, "ASTRAY_S", 0.0)
    mock = await start(rig, Battery(WATTS), battery(settle_s=0))
    await rig.set("battery", 2)
    mock.written.clear()
    mock.tick = lambda: mock.put(701, W=0)
    await rig.until(lambda: mock.written)
    assert "WSetEna" in mock.written[0]


async def test_only_the_site_rewinds_a_timer(rig):
    mock = await start(rig, Battery(), battery())
    await rig.set("battery", 2)
    mock.written.clear()
    mock.put(704, WSetEna=0)
    await rig.fresh("battery")
    await rig.fresh("battery")
    assert mock.written == []
    await rig.set("battery", 2)
    assert mock.tick() == 2000


@pytest.mark.parametrize("function", [6, 16])
async def test_a_change_of_direction_passes_through_no_more_than_either_end(rig, function):
    mock = await start(rig, Hybrid(0), battery(write_function=function))
    last_kw = 0
    for power_kw in (1, -4, 2, -1, 5, None):
        mock.states.clear()
        await rig.set("battery", power_kw)
        low_kw, high_kw = sorted((last_kw, power_kw or 0))
        assert low_kw <= min(mock.states) / 1000 <= max(mock.states) / 1000 <= high_kw
        last_kw = power_kw or 0
        assert mock.tick() == approx(1000 * last_kw)


async def test_flash_is_rationed_across_restarts_and_zero_always_gets_through(rig, monkeypatch):
    quirks = Quirks(stored=["704.WSet"], daily_writes=3)
    monkeypatch.setattr(unit, "quirks_for", lambda *_: quirks)
    monkeypatch.setattr(sender.time, "time", lambda: 1e9)
    mock = await start(rig, Battery(WATTS), battery(), disk={})
    for power_kw in (1, 1, 2, 2, 3):
        await rig.set("battery", power_kw)
    await rig.restart()
    rig.pool.write(Setpoint("battery", 4))
    await rig.error("battery", "today's 3 writes")
    assert mock.tick() == 0
    monkeypatch.setattr(sender.time, "time", lambda: 1e9 + 86_400)
    await rig.set("battery", 4)
    assert mock.tick() == 4000


async def test_what_to_undo_is_on_disk_before_the_first_write(rig):
    disk, seen = {}, []
    mock = Pv(LIMIT | {"WMaxLimPct": 60, "WMaxLim_Ena": 1})
    mock.gate = lambda names, values: values and seen.extend(disk.values())
    await start(rig, mock, pv(), disk=disk)
    await rig.set("pv", 2)
    record = Record.model_validate_json(seen[0])
    assert (record.held, record.originals["123.WMaxLimPct"]) == (True, 60)


async def test_a_paused_pool_is_silent_and_still_knows_what_to_undo(rig):
    mock = await start(rig, Pv(LIMIT), pv())
    await rig.set("pv", 2)
    await rig.pool.pause()
    await rig.until(lambda: not rig.server.clients)
    rig.requests.clear()
    await asyncio.sleep(0.06)
    assert (rig.requests, rig.pool.held()) == ([], ["pv"])
    rig.pool.resume()
    await rig.set("pv", None)
    assert (mock.tick(), rig.pool.held()) == (9000, [])
