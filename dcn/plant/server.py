"""Simulated inverters and meters on a real MODBUS port."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping

from dcn.plant.inverter import Inverter, Quirks
from dcn.plant.meter_unit import MeterUnit
from dcn.plant.modbus import Framing, ModbusServer, Unit
from dcn.plant.physics import Plant
from dcn.plant.premises import Meter


class InverterServer(ModbusServer):
    """Serves each plant or meter as a SunSpec unit, and keeps the plants advancing on `clock`."""

    def __init__(
        self,
        plants: Mapping[int, Plant | Meter],
        host: str = "127.0.0.1",
        port: int = 0,
        clock: Callable[[], float] = time.monotonic,
        *,
        framing: Framing = "tcp",
        quirks: Quirks | None = None,
    ) -> None:
        self.inverters: dict[int, Inverter] = {}
        units: dict[int, Unit] = {}
        for unit, plant in plants.items():
            if isinstance(plant, Meter):
                units[unit] = MeterUnit(plant, clock)
            else:
                units[unit] = self.inverters[unit] = Inverter(plant, clock, quirks or Quirks())
        super().__init__(units, host, port, framing=framing)
        self._plants = [inverter.plant for inverter in self.inverters.values()]
        self._clock = clock
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    async def start(self) -> None:
        await super().start()
        for plant in self._plants:
            plant.on_deadline = self._watch_deadlines
        self._watch_deadlines()

    async def close(self) -> None:
        for plant in self._plants:
            plant.on_deadline = None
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
