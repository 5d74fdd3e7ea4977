"""Simulated inverters on a real MODBUS port."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping

from dcn.plant.inverter import Inverter, Quirks
from dcn.plant.modbus import Framing, ModbusServer
from dcn.plant.physics import Plant


class InverterServer(ModbusServer):
    """Serves each plant as a SunSpec unit, and keeps it advancing on `clock` between requests."""

    def __init__(
        self,
        plants: Mapping[int, Plant],
        host: str = "127.0.0.1",
        port: int = 0,
        clock: Callable[[], float] = time.monotonic,
        *,
        framing: Framing = "tcp",
        quirks: Quirks | None = None,
    ) -> None:
        self.inverters = {
            unit: Inverter(plant, clock, quirks or Quirks(), self._watch_deadlines)
            for unit, plant in plants.items()
        }
        super().__init__(self.inverters, host, port, framing=framing)
        self._plants = list(plants.values())
        self._clock = clock
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    async def start(self) -> None:
        await super().start()
        self._watch_deadlines()

    async def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._timer_at = None, math.inf
        await super().close()

    def _watch_deadlines(self) -> None:
        # A rewound lease only moves a deadline later, so the timer can stay as it is.
        deadline = min((plant.deadline for plant in self._plants), default=math.inf)
        if deadline < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = deadline
            wait_s = min(max(deadline - self._clock(), 0.001), 3600.0)
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._advance)

    def _advance(self) -> None:
        self._timer, self._timer_at = None, math.inf
        now = self._clock()
        for plant in self._plants:
            plant.advance(now)
        self._watch_deadlines()
