import asyncio
import math
import socket
import sys
import time

import pytest

from dcn.node import loop
from dcn.node.pump import Pump
from tests.node.support import until

both_loops = pytest.mark.parametrize("run", [loop.run, asyncio.run])


def test_the_loop_is_uvloop_or_falls_back(monkeypatch):
    async def kind():
        return type(asyncio.get_running_loop()).__module__

    pytest.importorskip("uvloop")
    assert loop.run(kind()) == "uvloop"
    monkeypatch.setitem(sys.modules, "uvloop", None)
    assert loop.run(kind()).startswith("asyncio")


async def test_a_batch_of_events_is_one_poll():
    polls = []
    pump = Pump(lambda now: polls.append(now) or math.inf)
    for _ in range(100):
        pump.wake()
    for _ in range(5):
        await asyncio.sleep(0)
    assert len(polls) == 1


async def test_the_timer_is_moved_only_to_be_earlier(monkeypatch):
    running, delays = asyncio.get_running_loop(), []
    call_later = running.call_later
    monkeypatch.setattr(running, "call_later", lambda s, f: delays.append(s) or call_later(s, f))
    waits = iter([50] * 100 + [20])
    pump = Pump(lambda now: now + next(waits))
    for _ in range(101):
        pump.wake()
        await asyncio.sleep(0)
    pump.stop()
    assert [round(delay_s) for delay_s in delays] == [50, 20]


@both_loops
def test_a_late_loop_reads_its_sockets_before_it_polls(run):
    async def main():
        order = []
        ours, theirs = socket.socketpair()
        running = asyncio.get_running_loop()
        running.add_reader(ours, lambda: order.append(ours.recv(100)))

        def freeze():
            theirs.send(b"heartbeat")
            time.sleep(0.2)

        def step(now):
            order.append("poll")
            if len(order) > 1:
                return math.inf
            # The process stalls with a poll already next in line.
            running.call_soon(freeze)
            pump.wake()
            return now + 0.01

        pump = Pump(step)
        pump.wake()
        await until(lambda: len(order) >= 3)
        running.remove_reader(ours)
        ours.close()
        theirs.close()
        return order[:3]

    assert run(main()) == ["poll", b"heartbeat", "poll"]


@both_loops
def test_deadlines_are_met_without_events(run):
    async def main():
        deadline, polls = time.monotonic() + 0.05, []
        Pump(lambda now: polls.append(now) or (deadline if now < deadline else math.inf)).wake()
        await until(lambda: polls and polls[-1] >= deadline)
        return polls

    assert len(run(main())) < 10


async def test_a_poll_that_raises_stops_the_pump():
    pump = Pump(lambda now: 1 / 0)
    assert pump.keeping_up(5)
    pump.wake()
    assert isinstance(await pump.failure, ZeroDivisionError)
    assert not pump.keeping_up(5)


async def test_work_that_is_due_no_sooner_than_the_deadline_costs_no_step():
    polls = []
    pump = Pump(lambda now: polls.append(now) or polls[0] + 50)
    for due_in_s, steps in ((0, 1), (50, 1), (math.inf, 1), (20, 2), (-math.inf, 3)):
        pump.wake_by((polls[0] if polls else 0) + due_in_s)
        await asyncio.sleep(0)
        assert len(polls) == steps
    pump.stop()
