"""A simulated site: its devices, its other load, and the meter that sees their sum."""

import random
from collections import deque
from collections.abc import Callable, Iterable
from typing import Literal

from dcn.devices.settings import DeviceSettings
from dcn.plant.physics import OnChange, Plant
from dcn.protocol.site.model import Reading

MeterState = Literal["ok", "frozen", "silent"]


class Meter:
    """`output_kw` is the true net export. What `read` gives is late, and perhaps worse."""

    def __init__(
        self, device: DeviceSettings, catch_up: Callable[[float], None], seed: int = 0
    ) -> None:
        self.device = device
        self.output_kw = self.output_kvar = 0.0
        self._catch_up = catch_up
        self._rng = random.Random(f"{seed} {device.id}")
        self._past: deque[tuple[float, Reading]] = deque()
        self._state: MeterState = "ok"
        self._last: Reading | None = None

    def set_state(self, state: MeterState, now: float) -> None:
        """Frozen, it repeats one reading. Silent, it does not answer."""
        self._last = self._measure(now)
        self._state = state

    def read(self, now: float) -> Reading | None:
        if self._state == "ok":
            return self._measure(now)
        return self._last if self._state == "frozen" else None

    def carry(self, power_kw: float, kvar: float, now: float) -> None:
        self.output_kw, self.output_kvar = power_kw, kvar
        self._past.append((now, Reading(power_kw)))
        self._forget(now)

    def _measure(self, now: float) -> Reading:
        self._catch_up(now)
        self._forget(now)
        reading = self._past[0][1]
        if noise_kw := self.device.simulation.noise_kw:
            return Reading(self._rng.gauss(reading.output_kw, noise_kw))
        return reading

    def _forget(self, now: float) -> None:
        past, shown_at = self._past, now - self.device.simulation.response_s
        while len(past) > 1 and past[1][0] <= shown_at:
            past.popleft()


class Premises:
    """`on_change` is as for a Plant. It also hears of the meters, with no setpoint."""

    def __init__(
        self,
        devices: Iterable[DeviceSettings],
        now: float,
        irradiance: float,
        on_change: OnChange | None = None,
        *,
        load_kw: float = 0.0,
        seed: int = 0,
    ) -> None:
        devices = list(devices)
        self.load_kw = load_kw
        self.plants: dict[str, Plant] = {}
        self.meters: dict[str, Meter] = {}
        self._on_change = on_change
        self._told: tuple[float, float] | None = None
        meters = [device for device in devices if device.kind == "meter"]
        for device in devices:
            if device.kind != "meter":
                watcher = self._plant_changed if meters else on_change
                self.plants[device.id] = Plant(device, now, irradiance, watcher)
        self.meters = {device.id: Meter(device, self.advance, seed) for device in meters}
        self._add_up(now)

    def set_load(self, load_kw: float, now: float) -> None:
        self.advance(now)
        self.load_kw = load_kw
        self._add_up(now)

    def advance(self, now: float) -> None:
        """Take the plants' changes in the order of their times, as the meter saw them."""
        while self.plants:
            plant = min(self.plants.values(), key=lambda each: each.deadline)
            if plant.deadline > now:
                return
            plant.advance(plant.deadline)

    def _plant_changed(self, now: float, device: str, setpoint_kw: float | None, kw: float) -> None:
        if self._on_change is not None:
            self._on_change(now, device, setpoint_kw, kw)
        self._add_up(now)

    def _add_up(self, now: float) -> None:
        if not self.meters:
            return
        power_kw = sum(plant.output_kw for plant in self.plants.values()) - self.load_kw
        kvar = sum(plant.output_kvar for plant in self.plants.values())
        if (power_kw, kvar) != self._told:
            self._told = (power_kw, kvar)
            for name, meter in self.meters.items():
                meter.carry(power_kw, kvar, now)
                if self._on_change is not None:
                    self._on_change(now, name, None, power_kw)
