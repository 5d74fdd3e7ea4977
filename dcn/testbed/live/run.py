"""A scenario in real time: real nodes, WebSockets and MODBUS on loopback.

Every link passes through a proxy, which gives it the scenario's delay and makes its faults silent.
"""

import asyncio
import contextlib
import tempfile
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from dataclasses import replace
from operator import attrgetter, itemgetter
from pathlib import Path
from time import monotonic
from typing import Any, TypeVar

from dcn.errors import DcnError, InputError
from dcn.fleet.model import Event, Scenario
from dcn.node import loop
from dcn.node.logs import configure_logging
from dcn.protocol.status import FleetStatus
from dcn.testbed.live.aggregator import AggregatorPipe, RefusedError
from dcn.testbed.live.fleet import NodeFleet, Say, quietly
from dcn.testbed.live.progress import status_line
from dcn.testbed.live.rig import AGGREGATOR, Network
from dcn.testbed.live.system import together
from dcn.testbed.live.worker_nodes import Nodes, Tally
from dcn.testbed.results.result import RunResult, TraceRow

T = TypeVar("T")

_WATCH_S = 0.25


def run_live(
    scenario: Scenario, *, seed: int = 0, progress: Callable[[float], None] | None = None
) -> RunResult:
    """Time starts once the fleet is ready. `progress` gets the seconds reached."""

    async def run() -> RunResult:
        async with contextlib.AsyncExitStack() as stack:
            with status_line(after_s=3.0) as say:
                live = await stack.enter_async_context(starting(scenario, seed, say))
            await live.play(progress)
            return await live.result()

    configure_logging("error")
    return loop.run(run())


@contextlib.asynccontextmanager
async def starting(scenario: Scenario, seed: int, say: Say = quietly) -> AsyncIterator["LiveRun"]:
    """The scenario's fleet and aggregator, ready to `play`."""
    network = Network(scenario.link_delay_ms, seed)
    async with NodeFleet(scenario.fleet, Nodes, network=network, say=say) as local:
        with tempfile.TemporaryDirectory(prefix="dcn-") as folder:
            live = LiveRun(scenario, seed, local, Path(folder, "aggregator.toml"))
            try:
                await live.start()
                yield live
            finally:
                live.stop_aggregator()


class LiveRun:
    def __init__(
        self, scenario: Scenario, seed: int, local: NodeFleet[Nodes], config: Path
    ) -> None:
        self.scenario, self.local = scenario, local
        self.aggregator: AggregatorPipe | None = None
        self._config = config
        self._result = RunResult.of(scenario, live=True, seed=seed)
        self._began: float | None = None
        self._counted = Tally()
        self._down: set[str] = set()
        self._cuts: set[frozenset[str]] = set()
        self._orders: deque[Event] = deque()
        """Commands that wait for an aggregator that reaches the fleet."""
        self._reactive_kvar: float | None = None
        self._may_order = asyncio.Event()

    @property
    def t_s(self) -> float:
        return 0.0 if self._began is None else monotonic() - self._began

    async def start(self) -> None:
        scenario, local = self.scenario, self.local
        await local.rig.start(scenario, self._record)
        self._config.write_text(local.aggregator_toml(), encoding="utf-8")
        self.aggregator = await AggregatorPipe.start(self._config, self._note_status)
        await local.start_nodes(watched=scenario.fleet.epoch_watchers)
        await local.ready(self.aggregator)

    async def play(self, progress: Callable[[float], None] | None = None) -> None:
        await self._play(self._sleep_until(self.scenario.duration_s), progress)

    async def play_while(self, script: Callable[[], Awaitable[T]], patience_s: float) -> T:
        """Run for as long as `script` does, which may `order` commands as it goes."""

        async def bounded() -> T:
            try:
                return await asyncio.wait_for(script(), patience_s)
            except TimeoutError:
                raise DcnError(f"the fleet did not meet its command in {patience_s:g} s") from None

        return await self._play(bounded(), None)

    def order(self, event: Event) -> None:
        self._orders.append(event)
        self._may_order.set()

    async def result(self) -> RunResult:
        assert self._began is not None
        result, local, end_s = self._result, self.local, self._result.duration_s
        for site in local.rig.grounds.sites.values():
            site.advance(monotonic())
        tally = await local.tally()
        epochs = []
        for worker in dict.fromkeys(local.worker_of[name] for name in local.fleet.epoch_watchers):
            epochs += [
                (at - self._began, each) for at, each in await worker.call(Nodes.take_epochs)
            ]
        epochs.sort(key=itemgetter(0))
        return replace(
            result,
            trace=_in_order(result.trace, end_s),
            meter_trace=_in_order(result.meter_trace, end_s),
            statuses=[each for each in result.statuses if each[0] <= end_s],
            epochs=[each for each in epochs if 0 <= each[0] <= end_s],
            messages=tally.messages - self._counted.messages,
            heartbeats=tally.heartbeats - self._counted.heartbeats,
        )

    def stop_aggregator(self) -> None:
        aggregator, self.aggregator = self.aggregator, None
        if aggregator is not None:
            aggregator.kill()

    async def _play(
        self, script: Coroutine[Any, Any, T], progress: Callable[[float], None] | None
    ) -> T:
        self._counted = await self.local.tally()
        self._began = monotonic()
        self.local.rig.grounds.record_start(self._result)
        if self.aggregator is not None and self.aggregator.status is not None:
            self._note_status(self._began, self.aggregator.status)
        chores = [
            self._run_events(),
            self._play_series(),
            self._issue_orders(),
            self._watch(progress),
        ]
        tasks = (asyncio.create_task(script), asyncio.create_task(together(chores)))
        try:
            # The chores end only by failing.
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if tasks[1].done():
                tasks[1].result()
            return tasks[0].result()
        finally:
            self._result.duration_s = min(self.t_s, self.scenario.duration_s)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _watch(self, progress: Callable[[float], None] | None) -> None:
        while True:
            await asyncio.sleep(_WATCH_S)
            if self.aggregator is not None:
                self.aggregator.check()
            await self.local.check()
            if progress is not None:
                progress(min(self.t_s, self.scenario.duration_s))

    async def _sleep_until(self, t_s: float) -> None:
        while (wait_s := t_s - self.t_s) > 0:
            await asyncio.sleep(max(wait_s, 0.001))

    async def _run_events(self) -> None:
        for event in self.scenario.events:
            await self._sleep_until(event.at_s)
            await self.apply(event)

    async def apply(self, event: Event) -> None:
        if self.local.rig.grounds.apply(event, monotonic()):
            return
        if event.is_order:
            self.order(event)
        elif event.crash is not None:
            self._silence(event.crash)
            await self.local.worker_of[event.crash].call(Nodes.crash, event.crash)
        elif event.restart is not None:
            self._silence(event.restart)
            await self.local.worker_of[event.restart].call(Nodes.restart, event.restart)
            self._revive(event.restart)
        elif event.cut is not None:
            self._cuts.add(frozenset(event.cut))
            self._set_links()
        elif event.heal is not None:
            self._cuts.discard(frozenset(event.heal))
            self._set_links()
        elif event.aggregator == "down":
            self._silence(AGGREGATOR)
            self.stop_aggregator()
        elif event.aggregator == "up" and self.aggregator is None:
            self._revive(AGGREGATOR)
            self.aggregator = await AggregatorPipe.start(self._config, self._note_status)

    def _silence(self, member: str) -> None:
        self._down.add(member)
        self._set_links()

    def _revive(self, member: str) -> None:
        """A machine that has rebooted resets whatever is left of its old connections."""
        self._down.discard(member)
        for ends, proxy in self.local.rig.proxies.items():
            if member in ends and frozenset(ends) not in self._cuts:
                proxy.cut()
        self._set_links()

    def _set_links(self) -> None:
        for ends, proxy in self.local.rig.proxies.items():
            if frozenset(ends) in self._cuts or not self._down.isdisjoint(ends):
                proxy.stall()
            elif proxy.stalled:
                proxy.resume()

    async def _issue_orders(self) -> None:
        while True:
            aggregator = self.aggregator
            if not (self._orders and aggregator and aggregator.reaches_fleet):
                self._may_order.clear()
                await self._may_order.wait()
                continue
            event = self._orders[0]
            delta = event.command_kw is None and not event.release
            kvar = self._reactive_kvar if event.reactive_kvar is None else event.reactive_kvar
            try:
                _, power_kw = await aggregator.send(
                    (event.delta_kw or 0.0) if delta else event.command_kw,
                    delta=delta,
                    black_start=event.black_start,
                    reactive_kvar=kvar,
                )
            except RefusedError as error:
                if aggregator.reaches_fleet:
                    cause = f"the command at {event.at_s:g} s cannot be issued: {error}"
                    raise InputError(cause) from None
            except DcnError:
                # If the scenario took the aggregator down, the next one gets the command.
                if aggregator is self.aggregator:
                    raise
            else:
                self._orders.popleft()
                self._reactive_kvar = None if event.release else kvar
                if event.reactive_kvar is None:
                    self._result.commands.append((event.at_s, power_kw))

    async def _play_series(self) -> None:
        for change in self.scenario.surroundings():
            await self._sleep_until(change.at_s)
            self.local.rig.grounds.change(change, monotonic())

    def _record(self, now: float, device: str, *_: float | None) -> None:
        if self._began is not None:
            self.local.rig.grounds.record(self._result, max(now - self._began, 0.0), device)

    def _note_status(self, now: float, status: FleetStatus) -> None:
        self._may_order.set()
        if self._began is not None:
            self._result.statuses.append((max(now - self._began, 0.0), status))


def _in_order(rows: list[TraceRow], end_s: float) -> list[TraceRow]:
    return sorted((row for row in rows if row.t_s <= end_s), key=attrgetter("t_s"))
