"""Frames that cannot be believed, and another device at the address."""

import pytest
from pytest import approx

from dcn.devices import channel
from dcn.protocol.effects import Setpoint
from tests.devices.mocks import LIMIT, Battery, Pv
from tests.devices.sunspec.test_owner import start
from tests.protocol.site.bench import battery, pv


def spoil_once(mock, model_id, spoil):
    """The next read of a model gives what `spoil(model)` makes of it."""
    read, model, done = mock.read, mock.models[model_id], []

    def spoiled(function, address, count):
        words = read(function, address, count)
        if address <= model.address < address + count - 2 and not done:
            done.append(good := model.words.copy())
            spoil(model)
            words[model.address - address :] = (
                model.words + words[model.address - address + len(good) :]
            )[: address + count - model.address]
            model.words = good
        return words

    mock.read = spoiled
    return done


def null_frame(model):
    model.words[2:] = [0] * model.length
    if model.id == 103:
        model.set("St", 7)


@pytest.mark.parametrize(
    ("model", "spoil"),
    [
        (103, null_frame),
        (121, null_frame),
        (123, null_frame),
        (103, lambda model: model.set("W", 30_000)),
        (103, lambda model: model.set("W", None)),
        (103, lambda model: model.set("W_SF", 2)),
        (123, lambda model: model.set("WMaxLimPct", 5)),
        (123, lambda model: model.set("WMaxLimPct_SF", 0)),
    ],
)
async def test_one_implausible_frame_changes_nothing(rig, model, spoil):
    mock = await start(rig, Pv(), pv())
    await rig.set("pv", 3)
    steady = await rig.fresh("pv")
    rig.readings["pv"].clear()
    done = spoil_once(mock, model, spoil)
    await rig.until(lambda: done)
    await rig.set("pv", 3)
    await rig.fresh("pv")
    assert set(rig.readings["pv"]) == {steady}
    await rig.set("pv", None)
    assert (mock.tick(), set(mock.states)) == (9000, {3000, 9000})


@pytest.mark.parametrize("model", [1, 103, 121, 123])
async def test_nor_does_one_during_discovery(rig, model):
    mock = Pv(maker="KACO")
    spoil_once(mock, model, null_frame)
    await start(rig, mock, pv(kw=20))
    await rig.set("pv", 0)
    assert (rig.readings["pv"][0].output_kw, mock.tick()) == (9, 100)


async def test_a_jump_in_charge_is_believed_only_if_it_lasts(rig):
    mock = await start(rig, Battery(), battery())
    done = spoil_once(mock, 713, lambda model: model.set("SoC", 0))
    await rig.until(lambda: done)
    await rig.fresh("battery")
    assert {reading.soc_pct for reading in rig.readings["battery"]} == {50}
    mock.put(713, SoC=0)
    assert (await rig.fresh("battery")).soc_pct == 0


@pytest.mark.parametrize("serial", ["B2", ""])
async def test_a_write_is_not_sent_down_a_new_connection_to_another_device(rig, serial):
    await start(rig, Pv(), pv(), poll_s=60)
    rig.server.units[1] = stranger = Pv(serial=serial)
    for client in list(rig.server.clients):
        client.abort()
    await rig.until(lambda: rig.pool._buses[0].connection is None)
    rig.pool.write(Setpoint("pv", 3))
    await rig.error("pv", "is another device")
    assert stranger.written == []


async def test_a_swap_with_no_new_connection_is_noticed_and_so_is_the_return(rig, monkeypatch):
    monkeypatch.setattr(channel, "IDENTIFY_S", 0.05)
    mock = await start(rig, Pv(), pv())
    rig.server.units[1] = stranger = Pv(serial="B2")
    await rig.error("pv", "with serial number B2 and not A1")
    rig.pool.write(Setpoint("pv", 3))
    assert await rig.fresh("pv") is None
    rig.server.units[1] = mock
    await rig.until(lambda: mock.tick() == 3000)
    assert stranger.written == []


async def test_a_swap_across_a_restart_waits_for_the_new_serial_number(rig):
    await start(rig, Pv(LIMIT | {"WMaxLimPct": 60, "WMaxLim_Ena": 1}), pv(), disk={})
    await rig.set("pv", 3)
    await rig.pool.close()
    rig.server.units[1] = new = Pv(LIMIT, serial="B2")
    await rig.restart(wait=False)
    await rig.error("pv", "set `serial` if it has been replaced")
    await rig.restart(serial="B2")
    await rig.set("pv", None)
    assert new.written == [], "what was to be undone was the old device's"
    assert (await rig.fresh("pv")).max_kw == approx(10)


async def test_a_serial_number_in_the_settings_needs_no_record(rig):
    await start(rig, Pv(), pv(serial="Z9"), wait=False)
    await rig.error("pv", "with serial number A1 and not Z9")
