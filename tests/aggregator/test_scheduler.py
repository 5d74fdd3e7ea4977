"""The scheduler against clocks that the test sets."""

import math
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from aggregator.clocks import Clocks
from aggregator.journal.recorder import Saved
from aggregator.orders import Receipt, RefusedError, Release
from aggregator.schedule.blocks import Booking, NewBlock
from aggregator.service import scheduler
from aggregator.service.desk import Sender
from aggregator.service.scheduler import HANDOVER_S, LATE_S, SETTLE_S, Scheduler
from dcn.protocol.settings import ProtocolSettings
from dcn.settings.aggregator import ServiceSettings

NOON_S = 1.9e9
DAY_S = 86_400


async def present():
    return False


OPERATOR = Sender("http", "ann", "127.0.0.1", math.inf, present, 0)


class Bench:
    """A machine, its journal and a desk that takes every order."""

    def __init__(self, monkeypatch):
        self.clocks = Clocks(NOON_S, "first", 50.0)
        self.date_is_set = self.reachable = True
        self.stored, self.orders, self.ordered_at, self.error = {}, [], 0, None
        self.recorder = self.connection = self
        self.settings = SimpleNamespace(protocol=ProtocolSettings(), service=ServiceSettings())
        monkeypatch.setattr(scheduler, "read_clocks", lambda: self.clocks)
        monkeypatch.setattr(scheduler, "uptime_s", lambda: self.clocks.uptime_s)
        monkeypatch.setattr(scheduler, "date_is_set", lambda: self.date_is_set)
        self.restart()

    def restart(self):
        self.on_open = []
        self.scheduler = Scheduler(self)
        self.on_open[0](Saved(None, list(self.stored.values())))

    def add(self, block):
        self.stored[block.id] = block

    async def written(self):
        return True

    def ready(self):
        return self.reachable

    def status(self):
        return SimpleNamespace(sequence=len(self.orders))

    def lost_command(self):
        return None

    async def submit(self, order, sender):
        if await sender.gone():
            raise RefusedError("gone")
        self.orders.append(order)
        self.ordered_at = self.clocks.uptime_s
        return Receipt(len(self.orders), None, True, False)

    async def book(self, *blocks):
        def at(offset_s):
            return datetime.fromtimestamp(NOON_S + offset_s, UTC)

        new = [NewBlock(start=at(start), end=at(end), power_kw=kw) for start, end, kw in blocks]
        await self.scheduler.book(Booking(blocks=new), OPERATOR)

    def skip(self, seconds=0, date_s=0):
        time_s, boot, uptime_s = self.clocks
        self.clocks = Clocks(time_s + seconds + date_s, boot, uptime_s + seconds)

    async def run(self, seconds):
        for _ in range(int(seconds)):
            self.skip(1)
            while await self.scheduler._step() <= self.clocks.time_s:
                pass

    @property
    def states(self):
        return [block.state for block in self.stored.values()]

    @property
    def alarms(self):
        return [alarm.code for alarm in self.scheduler.alarms()]


@pytest.fixture
def bench(monkeypatch):
    return Bench(monkeypatch)


async def test_each_block_is_held_to_its_end_and_hands_over_without_a_gap(bench):
    await bench.book((10, 20, 1), (20, 30, 2), (40, 45, 3))
    await bench.run(9)
    assert bench.orders == []
    await bench.run(40)
    held = [(order.power_kw, order.hold_s) for order in bench.orders]
    assert held == [(1, 10 + HANDOVER_S), (2, 10), (3, 5)]
    assert (bench.states, bench.alarms) == (["done"] * 3, [])


@pytest.mark.parametrize("at_s", [10, 15])
async def test_an_order_overrides_the_present_block_only(bench, at_s):
    await bench.book((10, 20, 1), (20, 30, 2))
    await bench.run(at_s - 1)
    # At 10, it comes after the block is due and before the block has been issued.
    bench.skip(1.5)
    await bench.submit(Release(), OPERATOR)
    await bench.run(2)
    bench.restart()
    await bench.run(20)
    assert bench.states == ["overridden", "done"]
    assert [getattr(order, "power_kw", None) for order in bench.orders[-2:]] == [None, 2]


async def test_a_block_is_never_run_late(bench):
    await bench.book((10, 100, 1), (100, 200, 2), (200, 300, 3))
    bench.skip(11)
    bench.restart()
    await bench.run(80)
    bench.reachable = False
    await bench.run(10 + LATE_S)
    bench.reachable = True
    await bench.run(100)
    assert bench.states == ["missed", "missed", "running"]
    assert [order.power_kw for order in bench.orders] == [3]
    assert bench.alarms == ["schedule"]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("jump_s", [99, 40 * DAY_S, -DAY_S])
async def test_a_date_that_is_wrong_for_a_moment_neither_runs_nor_misses(bench, jump_s, restarts):
    await bench.book((100, 200, 1))
    bench.skip(date_s=jump_s)
    if restarts:
        bench.restart()
    await bench.run(10)
    assert (bench.orders, bench.states, bench.alarms) == ([], ["waiting"], ["clock"])
    bench.skip(date_s=-jump_s)
    await bench.run(91)
    assert (bench.states, bench.alarms) == (["running"], [])


async def test_a_date_that_stands_is_believed(bench):
    await bench.book((100, 200, 1), (1100, 1200, 2))
    bench.skip(date_s=1000)
    await bench.run(SETTLE_S + 45)
    assert bench.states == ["missed", "running"]


async def test_after_a_blackout_nothing_runs_by_the_saved_date(bench):
    await bench.book((100, 200, 1), (36_400, 36_500, 2))
    bench.clocks, bench.date_is_set = Clocks(NOON_S, "second", 20), False
    bench.restart()
    await bench.run(150)
    assert (bench.orders, bench.alarms) == ([], ["clock"])
    bench.skip(date_s=36_000)
    bench.date_is_set = True
    await bench.run(260)
    assert bench.states == ["missed", "running"]


async def test_cancelling_releases_only_a_block_that_holds_the_fleet(bench):
    await bench.book((10, 20, 1), (20, 30, 2), (30, 40, 3))
    await bench.run(12)
    await bench.scheduler.cancel(3, OPERATOR)
    assert len(bench.orders) == 1
    await bench.scheduler.cancel(None, OPERATOR)
    bench.restart()
    await bench.run(40)
    assert bench.orders[1:] == [Release()]
    assert bench.states == ["cancelled"] * 3
    assert bench.stored[1].note == "by ann from 127.0.0.1"
