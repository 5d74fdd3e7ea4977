"""A node's devices with no fleet behind them: set one, and watch what it does."""

import asyncio
import contextlib
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

from dcn.devices.pool import DevicePool
from dcn.devices.record import Store
from dcn.devices.settings import DeviceSettings
from dcn.errors import DcnError
from dcn.protocol.effects import Setpoint
from dcn.protocol.site.model import Reading

STEADY_READINGS = 3
"""So many in a row make a level."""
_REWRITES_PER_LEASE = 5
_ARRIVED = 0.1
"""Response time is the time to come within this share of the whole change, and stay there."""
_RELEASE_AGAIN_S = 1.0
_METER_POLLS = 3
"""A meter is given this many of its polls, after a device has settled, to show the change."""


class StuckError(DcnError):
    """The device cannot be tested further. The message may name its address."""


class WriteRefusedError(StuckError):
    """It answers, but did not take the setpoint."""


class Sample(NamedTuple):
    at: float
    reading: Reading


@dataclass(frozen=True, slots=True)
class Move:
    """What one setpoint did."""

    asked_kw: float | None
    before_kw: float
    after_kw: float
    spread_kw: float
    """Of the readings that `after_kw` is the middle of."""
    response_s: float
    metered_kw: float | None
    """The change at the site's meter, less that of the other devices."""
    soc_change_pct: float
    """From the time that it had arrived."""

    @property
    def change_kw(self) -> float:
        return self.after_kw - self.before_kw


class Bench:
    def __init__(
        self,
        devices: Sequence[DeviceSettings],
        lease_s: float,
        patience_s: float,
        memory: Callable[[str], Store] | None = None,
    ) -> None:
        self.lease_s, self._patience_s = lease_s, patience_s
        self._devices = {each.id: each for each in devices}
        self._samples: dict[str, list[Sample]] = {each.id: [] for each in devices}
        self._missed: set[str] = set()
        self._written: dict[str, Setpoint | None] = {}
        self._holding: Setpoint | None = None
        self._rewrite_at = math.inf
        self._news = asyncio.Event()
        self._paused = False
        self.pool = DevicePool(
            devices, lease_s, self._on_reading, on_written=self._on_written, memory=memory
        )

    def patience_s(self, name: str) -> float:
        """How long a device is given to move, and then to be read often enough to show it."""
        device = self._devices[name]
        return max(self._patience_s, 2 * device.settle_s) + STEADY_READINGS * device.poll_s

    def latest(self, name: str) -> Reading | None:
        """None unless it answered when it was last asked."""
        samples = self._samples[name]
        return samples[-1].reading if samples and name not in self._missed else None

    def site_kw(self) -> float:
        """Its net export, by its meter, or else by its devices."""
        readings = {name: each for name in self._devices if (each := self.latest(name))}
        meters = [name for name in readings if self._devices[name].kind == "meter"]
        return sum(readings[name].output_kw for name in meters[:1] or readings)

    async def start(self) -> None:
        """Returns when each device has answered, or has had its time to."""
        await self.pool.start()
        slowest_s = max(3 * (each.timeout_s + each.poll_s) for each in self._devices.values())
        await self._until(lambda: all(self._samples.values()), max(slowest_s, self._patience_s / 3))

    async def level(self, name: str) -> tuple[float, float]:
        """Its output over the next few readings, and their spread."""
        samples, start = self._samples[name], len(self._samples[name])
        if not await self._until(
            lambda: len(samples) >= start + STEADY_READINGS, self.patience_s(name)
        ):
            raise StuckError(self.pool.errors().get(name, "stopped answering"))
        return _level(samples)

    async def move(
        self,
        name: str,
        power_kw: float | None,
        done: Callable[[float, float], bool],
        *,
        alarm: Callable[[float], bool] = lambda _: False,
        patience: float = 1.0,
        hold_s: float = 0.0,
    ) -> Move:
        """Set a power, and watch until `done(level, spread)` or this share of patience is gone.

        One reading for which `alarm` is true ends it at once.
        """
        samples, meter = self._samples[name], self._meter()
        before_kw, others_before = _level(samples)[0], self._others_kw(name)
        began_at, start = monotonic(), len(samples)
        await self._set(Setpoint(name, power_kw))
        fresh = len(samples)

        def alarmed() -> bool:
            if len(samples) > start and samples[-1].reading.asleep:
                raise StuckError(self.pool.errors().get(name, "fell asleep"))
            return len(samples) > start and alarm(samples[-1].reading.output_kw)

        def settled() -> bool:
            return len(samples) >= fresh + STEADY_READINGS and done(*_level(samples))

        await self._until(lambda: alarmed() or settled(), patience * self.patience_s(name))
        if meter is not None:
            hold_s = max(hold_s, _METER_POLLS * meter.poll_s + meter.settle_s)
        if await self._until(alarmed, hold_s):
            after_kw = samples[-1].reading.output_kw
            return Move(power_kw, before_kw, after_kw, 0.0, monotonic() - began_at, None, 0.0)
        if len(samples) < fresh + STEADY_READINGS or name in self._missed:
            await self.level(name)
        after_kw, spread_kw = _level(samples)
        near_kw = _ARRIVED * abs(after_kw - before_kw) + spread_kw
        arrived = len(samples) - 1
        while arrived > start and abs(samples[arrived - 1].reading.output_kw - after_kw) <= near_kw:
            arrived -= 1
        others, metered_kw = self._others_kw(name), None
        if others is not None and others_before is not None:
            metered_kw = others - others_before
        first_pct, last_pct = samples[arrived].reading.soc_pct, samples[-1].reading.soc_pct
        soc_pct = 0.0 if first_pct is None or last_pct is None else last_pct - first_pct
        response_s = samples[arrived].at - began_at
        return Move(power_kw, before_kw, after_kw, spread_kw, response_s, metered_kw, soc_pct)

    async def abandon(self, name: str, seconds: float) -> float:
        """Fall silent as a dead node does, and return the device's output after that long.

        Reading stops too, because on some devices any request rewinds the timer.
        """
        self._holding, self._paused = None, True
        await self.pool.pause()
        await asyncio.sleep(seconds)
        answering = [self._samples[each] for each in self._devices if self.latest(each)]
        for samples in self._samples.values():
            samples.clear()
        self._resume()
        await self._until(lambda: all(answering), self.patience_s(name))
        await self.level(name)
        return self._samples[name][0].reading.output_kw

    async def restore(self) -> list[str]:
        """Hand back every device that has been written. Returns those that would not have it."""
        self._holding = None
        self._resume()
        ends_at = monotonic() + max(map(self.patience_s, self._devices))
        # One that is not held yet may have a setpoint on its way, which the release replaces.
        releasing = {*self.pool.held(), *self._written}
        self._written = dict.fromkeys(releasing)

        def outstanding() -> list[str]:
            return [name for name in sorted(releasing) if not self._is_back(name)]

        # A pending write is dropped when its device falls silent, so it is sent until it lands.
        while outstanding() and monotonic() < ends_at:
            for name in outstanding():
                self.pool.write(Setpoint(name, None))
            await self._until(lambda: not outstanding(), _RELEASE_AGAIN_S)
        self._written = dict.fromkeys(outstanding())
        return self.pool.held()

    def _is_back(self, name: str) -> bool:
        return self._written[name] == Setpoint(name, None) or (
            name in self._missed and name not in self.pool.held()
        )

    def _resume(self) -> None:
        if self._paused:
            self._paused = False
            self.pool.resume()

    async def _set(self, setpoint: Setpoint) -> None:
        name = setpoint.device
        samples, start = self._samples[name], len(self._samples[name])
        self._holding = self._written[name] = None
        self.pool.write(setpoint)

        def answered() -> bool:
            # The first readings may still tell of an earlier refusal.
            refused = len(samples) >= start + STEADY_READINGS and samples[-1].reading.refused
            return refused or self._written[name] == setpoint

        await self._until(answered, self.patience_s(name))
        if self._written[name] != setpoint:
            error = WriteRefusedError if self.latest(name) else StuckError
            raise error(self.pool.errors().get(name, "did not take the setpoint"))
        reading = self.latest(name)
        if setpoint.power_kw is not None and reading is not None and reading.has_timer:
            self._holding, self._rewrite_at = setpoint, self._next_rewrite()

    def _next_rewrite(self) -> float:
        return monotonic() + self.lease_s / _REWRITES_PER_LEASE

    async def _until(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Wait, keeping the timer of the device under test wound as a node would."""
        ends_at = monotonic() + seconds
        while not condition():
            if (now := monotonic()) >= ends_at:
                return False
            wake_at = ends_at
            if self._holding is not None:
                if now >= self._rewrite_at:
                    self.pool.write(self._holding)
                    self._rewrite_at = self._next_rewrite()
                wake_at = min(wake_at, self._rewrite_at)
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wake_at - now):
                    await self._news.wait()
        return True

    def _meter(self) -> DeviceSettings | None:
        return next((each for each in self._devices.values() if each.kind == "meter"), None)

    def _others_kw(self, name: str) -> float | None:
        """The meter's reading, less what the devices other than this one say that they give."""
        if (meter := self._meter()) is None or self.latest(meter.id) is None:
            return None
        others = [
            each.id
            for each in self._devices.values()
            if each.id != name and each.kind != "meter" and self.latest(each.id)
        ]
        given_kw = sum(_level(self._samples[other])[0] for other in others)
        return _level(self._samples[meter.id])[0] - given_kw

    def _on_reading(self, name: str, reading: Reading | None) -> None:
        if reading is None:
            self._missed.add(name)
        else:
            self._missed.discard(name)
            self._samples[name].append(Sample(monotonic(), reading))
        self._news.set()

    def _on_written(self, setpoint: Setpoint) -> None:
        self._written[setpoint.device] = setpoint
        self._news.set()


def _level(samples: list[Sample]) -> tuple[float, float]:
    powers = [each.reading.output_kw for each in samples[-STEADY_READINGS:]]
    return statistics.median(powers), max(powers) - min(powers)
