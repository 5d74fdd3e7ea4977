import asyncio
import errno
import math
import os
import threading
from pathlib import Path

import pytest

from dcn.node.energy import Keeper, Ledger
from dcn.node.state import StateFile, StateFolder, default_folder
from dcn.settings.node import NodeSettings
from tests.node.support import Operator, until


def site(folder=None, id="barn", device="battery"):
    devices = [{"id": device, "kind": "battery", "rated_kw": 10}]
    return NodeSettings(id=id, devices=devices, state_folder=folder)


def run_for(ledger, start_s, end_s, power_kw, commanded=False, device="battery"):
    for now in range(start_s, end_s + 1):
        ledger.observe(device, power_kw, commanded, now)


class Life:
    """One run of a node, as far as its energy goes."""

    def __init__(self, folder, simulated=(), **names):
        settings, self.errors = site(folder, **names), []
        self.ledger = Ledger(settings, simulated)
        self.folder = StateFolder(folder, self.errors.append)
        self.keeper = Keeper(self.ledger, self.folder, settings.id)
        self._device, self._now = settings.devices[0].id, 0

    async def give(self, energy_kwh):
        start_s, self._now = self._now, self._now + 360 * energy_kwh
        run_for(self.ledger, start_s, self._now, 10, device=self._device)
        await self.keeper.save()
        return self

    @property
    def given_kwh(self):
        return round(self.ledger.of(self._device).given_kwh, 6)


def test_energy_is_split_by_direction_and_by_command():
    ledger = Ledger(site())
    for quarter, case in enumerate([(8, True), (-4, True), (2, False), (-10, False)]):
        run_for(ledger, 900 * quarter, 900 * (quarter + 1), *case)
    assert ledger.of("battery").model_dump() == pytest.approx(
        {"given_kwh": 2.5, "given_commanded_kwh": 2, "taken_kwh": 3.5, "taken_commanded_kwh": 1}
    )


def test_a_ramp_is_counted_exactly():
    ledger = Ledger(site())
    for now in range(0, 3601, 5):
        ledger.observe("battery", now / 360, False, now)
    assert ledger.of("battery").given_kwh == pytest.approx(5)


def test_a_lost_poll_is_bridged_and_a_silence_is_not_paid_for():
    ledger = Ledger(site())
    for now in (0, 1, 4, 3604, 3605):
        ledger.observe("battery", 3.6, False, now)
    assert ledger.of("battery").given_kwh == pytest.approx(0.005)


@pytest.mark.parametrize("glitch_kw", [math.nan, math.inf, -math.inf, 32_767])
def test_an_impossible_reading_does_not_spoil_the_count(glitch_kw):
    ledger = Ledger(site())
    for now, power_kw in enumerate([3.6, glitch_kw, 3.6]):
        ledger.observe("battery", power_kw, False, now)
    counted = ledger.of("battery")
    assert (counted.given_kwh, counted.taken_kwh) == pytest.approx((0.002, 0))


async def test_counts_go_on_after_a_restart_and_outlast_their_device(tmp_path):
    await Life(tmp_path / "new").give(2)
    assert (await Life(tmp_path / "new", device="other").give(5)).given_kwh == 5
    assert (await Life(tmp_path / "new").give(1)).given_kwh == 3


async def test_neither_a_simulation_nor_another_site_adds_to_a_real_count(tmp_path):
    await Life(tmp_path, simulated={"battery"}).give(2)
    await Life(tmp_path, id="../mill").give(4)
    assert Life(tmp_path).given_kwh == 0
    assert Life(tmp_path, simulated={"battery"}).given_kwh == 2
    assert len(list(tmp_path.glob("energy-*.json"))) == 2


@pytest.mark.parametrize(
    "content",
    [
        b"",
        bytes(4096),
        b'{"version": 1, "devices": {"batt',
        b"{}",
        b"[]",
        b'{"version": 2, "devices": {}, "simulated": {}}',
        b'{"version": 1, "devices": {"battery": {"given_kwh": NaN}}, "simulated": {}}',
    ],
    ids=["empty", "zeroed", "cut", "bare", "list", "newer", "nan"],
)
async def test_a_damaged_file_costs_one_save_and_is_kept(tmp_path, content):
    await (await Life(tmp_path).give(2)).give(1)
    (tmp_path / "energy-barn.json").write_bytes(content)
    life = Life(tmp_path)
    assert life.given_kwh == 2
    assert "going on from the save before it" in life.errors[0]
    await life.give(4)
    assert (tmp_path / "energy-barn.json.damaged-1").read_bytes() == content
    assert (Life(tmp_path).given_kwh, Life(tmp_path).errors) == (6, [])


@pytest.mark.parametrize("renames", [0, 1])
async def test_a_power_cut_within_a_save_leaves_the_one_before(tmp_path, monkeypatch, renames):
    life = await (await Life(tmp_path).give(1)).give(1)
    left = iter([os.replace] * renames)

    def replace(*paths):
        if (step := next(left, None)) is None:
            raise OSError(errno.EIO, "Input/output error")
        step(*paths)

    monkeypatch.setattr(os, "replace", replace)
    await life.give(1)
    assert (Life(tmp_path).given_kwh, Life(tmp_path).errors) == (2, [])


async def test_a_folder_that_cannot_be_written_is_told_once_and_loses_nothing(tmp_path):
    (folder := tmp_path / "state").write_text("in the way")
    life = await (await Life(folder).give(1)).give(1)
    assert life.errors == [life.folder.problem]
    assert f"nothing can be saved in {folder}" in life.folder.problem
    folder.unlink()
    await life.keeper.save()
    assert (life.folder.problem, Life(folder).given_kwh) == (None, 2)


async def test_a_stalled_card_is_given_up_on(tmp_path, monkeypatch):
    life, unstuck = Life(tmp_path), threading.Event()
    with monkeypatch.context() as patch:
        patch.setattr("dcn.node.state.SAVE_S", 0.01)
        patch.setattr(os, "fsync", lambda _: unstuck.wait(60))
        await life.give(1)
        assert "the disk is too slow" in life.folder.problem
    unstuck.set()
    await life.keeper.save()
    assert (life.folder.problem, Life(tmp_path).given_kwh) == (None, 1)


async def test_a_day_takes_under_300_writes_and_an_idle_one_none(tmp_path, monkeypatch):
    async def writes_in_a_day(power_kw):
        life, writes, now = Life(tmp_path), [], 0

        async def sleep(wait_s):
            nonlocal now
            run_for(life.ledger, now, now + 1, power_kw)
            now += int(wait_s)
            if now > 86_400:
                raise asyncio.CancelledError

        with monkeypatch.context() as patch, pytest.raises(asyncio.CancelledError):
            patch.setattr(StateFile, "_write", lambda *_: writes.append(now))
            patch.setattr(asyncio, "sleep", sleep)
            await life.keeper.keep()
        return writes

    await Life(tmp_path).give(1)
    busy = await writes_in_a_day(5)
    assert busy[:7] == [10, 30, 70, 150, 310, 610, 910]
    assert len(busy) < 300
    assert await writes_in_a_day(0) == []


@pytest.mark.skipif(os.geteuid() != 0, reason="giving files to a user needs root")
async def test_what_root_saves_goes_to_the_folder_s_owner(tmp_path):
    os.chown(tmp_path, 1234, 1234)
    await Life(tmp_path).give(1)
    assert (tmp_path / "energy-barn.json").stat().st_uid == 1234


def test_the_folder_is_systemd_s_or_beside_the_settings(tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    assert default_folder(tmp_path / "barn.toml") == tmp_path / "barn.state"
    assert default_folder(Path("/etc/dcn/node/node.toml")) == Path("/var/lib/dcn-node")
    monkeypatch.setenv("STATE_DIRECTORY", f"{tmp_path}/first:{tmp_path}/second")
    assert default_folder(tmp_path / "barn.toml") == tmp_path / "first"


async def test_a_running_node_counts_a_command_but_not_a_held_fallback(bench):
    battery = (await bench.battery("battery")).model_copy(update={"fallback": "hold"})
    protocol = {"lease_s": 4}
    root = await bench.node("a", "m", command_node=True, protocol=protocol)
    node = await bench.node("m", "a", devices=[battery], protocol=protocol)
    async with Operator({"a": root.settings.listen}, 2, root.settings.protocol) as operator:
        await operator.send(-6)
        await until(lambda: node.energy.of("battery").taken_commanded_kwh > 0)
        await root.stop()

    def uncommanded_kwh():
        counted = node.energy.of("battery")
        return counted.taken_kwh - counted.taken_commanded_kwh

    await until(lambda: uncommanded_kwh() > 5e-4)
    assert node.setpoints["battery"].power_kw == pytest.approx(-6)
    assert node.energy.of("battery").given_kwh == 0
