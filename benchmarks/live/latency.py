"""The paper's fleet, live on loopback with no added delay: latency, throughput, false deaths.

Sharing is proportional, so that each command changes every inverter's setpoint.
"""

import asyncio
import contextlib
import math
import signal
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from time import monotonic

from benchmarks.figures import Figure, spread
from benchmarks.live.relay import baselines as relay
from benchmarks.live.relay.hosts import FRACTIONS, TimedNodes
from dcn.fleet.examples import example_path
from dcn.fleet.generate import generate_fleet
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Fleet
from dcn.node import loop
from dcn.node.logs import configure_logging
from dcn.protocol.settings import Weights
from dcn.testbed.live.aggregator import AggregatorPipe
from dcn.testbed.live.fleet import NodeFleet
from dcn.testbed.live.progress import status_line
from dcn.testbed.live.system import cores, together

_QUICK_NODES = 40
_WARM_UP = 2
_BLOCK = 8
"""Commands in one turn: about two seconds."""
_CATCH_UP_S = 1.5
_TARGETS = {"median": 1.6, "p99": 2.0}
_ROUND_S = 900.0


@dataclass(frozen=True, slots=True)
class _Bench:
    local: NodeFleet[TimedNodes]
    aggregator: AggregatorPipe
    stopwatch: relay.Stopwatch

    def power_kw(self, number: int) -> float:
        return FRACTIONS[number % 2] * sum(d.rated_kw for d in self.local.fleet.devices)

    async def acknowledged(self) -> list[float]:
        return await together(w.call(TimedNodes.acknowledged_at) for w in self.local.workers)

    async def work(self) -> list[tuple[int, float]]:
        return await together(w.call(TimedNodes.work) for w in self.local.workers)

    async def time(self, number: int) -> float:
        power_kw = self.power_kw(number)
        took_s = await self.stopwatch.time(
            lambda: self.aggregator.send(power_kw), self.acknowledged
        )
        await self.settled(power_kw)
        return took_s

    @contextlib.asynccontextmanager
    async def stopped(self) -> AsyncIterator[None]:
        """For less than a lease, so that its heartbeats and polls do not slow the baselines."""
        children = [worker.child for worker in self.local.workers] + [self.aggregator.child]
        for child in children:
            child.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            for child in children:
                child.process.send_signal(signal.SIGCONT)
        await asyncio.sleep(_CATCH_UP_S)

    async def settled(self, power_kw: float) -> None:
        async with asyncio.timeout(_ROUND_S):
            await self.aggregator.until(lambda s: s.settled and s.command_kw == power_kw)


@contextlib.asynccontextmanager
async def _running(fleet: Fleet, weights: Weights) -> AsyncIterator[_Bench]:
    protocol = fleet.protocol.model_copy(update={"weights": weights, "sharing": "proportional"})
    stopwatch = relay.Stopwatch(fleet)
    async with NodeFleet(replace(fleet, protocol=protocol), TimedNodes) as local:
        with tempfile.TemporaryDirectory() as folder:
            await local.rig.start(on_change=stopwatch.on_change)
            config = Path(folder, "aggregator.toml")
            config.write_text(local.aggregator_toml())
            aggregator = await AggregatorPipe.start(config)
            try:
                await local.start_nodes()
                await local.ready(aggregator)
                yield _Bench(local, aggregator, stopwatch)
            finally:
                aggregator.kill()


@contextlib.contextmanager
def busy_cores(duration_s: float) -> Iterator[None]:
    """A spinning process for each core. Each ends by itself, should this process not."""
    spin = f"import time\nend = time.time() + {duration_s + 10}\nwhile time.time() < end: pass"
    spinners = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(cores())]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


@dataclass(slots=True)
class _Side:
    """One of the things that are timed."""

    timer: relay.Timer
    blocks_s: list[list[float]] = field(default_factory=list)
    _number: int = 0

    @property
    def all_s(self) -> list[float]:
        return [took_s for block in self.blocks_s for took_s in block]

    async def take_turn(self) -> None:
        self.blocks_s.append(await self.run(_BLOCK))

    async def run(self, count: int) -> list[float]:
        first, self._number = self._number, self._number + count
        return [await self.timer(number) for number in range(first, self._number)]


async def _in_turns(fleet: Fleet, blocks: int, busy_s: float) -> tuple[_Side, _Side, _Side, int]:
    """Nodes, the relay and one central process; and the neighbours declared dead when busy.

    All three are up at once and take short turns, so the machine's drift is shared.
    """
    async with (
        relay.bare_relay(fleet) as bare,
        relay.central(fleet) as central,
        _running(fleet, "tree") as bench,
    ):
        sides = _Side(bench.time), _Side(bare), _Side(central)
        for side in sides:
            await side.run(_WARM_UP)
        for _ in range(blocks):
            await sides[0].take_turn()
            async with bench.stopped():
                await sides[1].take_turn()
                await sides[2].take_turn()
        lost_before = (await bench.local.tally()).peers_lost
        with busy_cores(busy_s):
            end = monotonic() + busy_s
            while monotonic() < end:
                await sides[0].run(1)
        return *sides, (await bench.local.tally()).peers_lost - lost_before


async def _uniform(fleet: Fleet) -> tuple[float, float, int]:
    """A brown start's time, its messages per CPU-second, and the neighbours declared dead."""
    async with _running(fleet, "uniform") as bench:
        await bench.aggregator.send(bench.power_kw(0))
        await bench.settled(bench.power_kw(0))
        await asyncio.sleep(1)
        before, began = await bench.work(), monotonic()
        await bench.aggregator.send(bench.power_kw(1))
        await bench.settled(bench.power_kw(1))
        rate = relay.per_cpu_s(before, await bench.work())
        await asyncio.sleep(1)
        took_s = max(await bench.acknowledged()) - began
        return took_s, rate, (await bench.local.tally()).peers_lost


def _p99(values: list[float]) -> float:
    return sorted(values)[math.ceil(0.99 * len(values)) - 1]


def _ms(span_s: float) -> str:
    return f"{1000 * span_s:,.1f} ms"


async def _measure(quick: bool) -> list[Figure]:
    paper = example_path("paper") / "fleet.toml"
    fleet = generate_fleet(_QUICK_NODES, 0) if quick else load_fleet(paper)
    blocks, busy_s, bare_s = (3, 3.0, 2.0) if quick else (25, 30.0, 5.0)
    with status_line() as say:
        say("tree weights, a bare relay and one central process, in turns")
        tree, bare, central, tree_lost = await _in_turns(fleet, blocks, busy_s)
        say("uniform weights")
        uniform_s, rate, uniform_lost = await _uniform(fleet)
        say("bare websockets")
        usual_rate = await relay.bare_messages_per_cpu_s(fleet, "asyncio", bare_s)
        fastest_rate = await relay.bare_messages_per_cpu_s(fleet, "protocol", bare_s)

    tree_s, relay_s, central_s = tree.all_s, bare.all_s, central.all_s
    size, typical_s = f"Live, {len(fleet.nodes)} nodes", median(tree_s)
    figures = []
    for name, of in (("median", median), ("p99", _p99)):
        ratio = of(tree_s) / of(relay_s)
        turns = [of(a) / of(b) for a, b in zip(tree.blocks_s, bare.blocks_s, strict=True)]
        figures.append(
            Figure(
                f"{size}: command to last write acknowledged, {name} of {len(tree_s)}",
                f"{_ms(of(tree_s))}, {ratio:.2f}× ({spread(turns)})",
                f"bare relay: {_ms(of(relay_s))}",
                f"≤ {_TARGETS[name]:g}×",
                ratio <= _TARGETS[name],
            )
        )
    messages = f"{size}: uniform weights, messages per CPU-second"
    return [
        *figures,
        Figure(
            f"{size}: the median against uniform weights",
            f"{uniform_s / typical_s:,.0f}× sooner",
            f"uniform: {uniform_s:.1f} s",
            "" if quick else "≥ 50×",
            None if quick else uniform_s >= 50 * typical_s,
        ),
        Figure(
            f"{size}: the median against one central process",
            f"{typical_s / median(central_s):.2f}× as long",
            f"central: {_ms(median(central_s))}, p99 {_ms(_p99(central_s))}",
        ),
        Figure(
            messages,
            f"{rate:,.0f} ({rate / usual_rate:.0%})",
            f"bare websockets: {usual_rate:,.0f}",
            "≥ 50%",
            rate >= usual_rate / 2,
        ),
        Figure(
            f"{messages}, against the library's core alone",
            f"{rate:,.0f} ({rate / fastest_rate:.0%})",
            f"bare websockets without its asyncio layer: {fastest_rate:,.0f}",
        ),
        Figure(
            f"{size}: neighbours declared dead on {cores()} busy cores",
            f"tree: {tree_lost}, uniform: {uniform_lost}",
            f"tree: {busy_s:g} s of commands beside a spinning process a core; uniform: flat out",
            "0",
            tree_lost == uniform_lost == 0,
        ),
    ]


def measure(quick: bool) -> list[Figure]:
    configure_logging("error")
    return loop.run(_measure(quick))
