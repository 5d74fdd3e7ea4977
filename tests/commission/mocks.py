"""Devices behind a register map that run on the clock, each with the faults that it is given."""

import random
import time
from dataclasses import dataclass, field

from dcn.devices import words
from dcn.plant.modbus import RefusalError, RegisterBank

POWER, SOC, SETPOINT, SWITCH, TIMER, SERIAL = 0, 1, 10, 11, 12, 20
SERIAL_NUMBER = "SN4711XY"
UNTIMED = """
manufacturer = "Acme"
serial = { address = 20, registers = 4 }
power = { address = 0, type = "int16" }
soc = { address = 1, scale = 0.1 }
setpoint = { address = 10, type = "int16" }
enable = [{ address = 11, value = 1 }]
release = [{ address = 11, value = 0 }]
"""
TIMED = UNTIMED + 'keep_alive = [{ address = 12, value = "lease_s" }]\n'
METER = 'power = { address = 0, type = "int16" }\n'


@dataclass
class Mock(RegisterBank):
    """A battery, or with `sun_w` a PV inverter. It is rated 5 kW."""

    gain: float = 1.0
    """True power for each watt asked."""
    shown: float = 1.0
    """Its reading for each true watt."""
    noise_w: float = 0.0
    sun_w: float | None = None
    own_w: float = 0.0
    delay_s: float = 0.0
    timer: bool = True
    charges: bool = True
    soc_pct: float = 60.0
    pct_per_kws: float = 0.0
    peak_w: float = 0.0
    log: list = field(default_factory=list)

    def __post_init__(self):
        super().__init__(dict.fromkeys((POWER, SOC, SETPOINT, SWITCH, TIMER), 0))
        self._random = random.Random(1)
        serial = SERIAL_NUMBER.encode()
        self.holding |= {SERIAL + n: int.from_bytes(serial[2 * n : 2 * n + 2]) for n in range(4)}
        self._orders, self._ends_at, self._counted_at = [(0.0, None)], None, time.monotonic()

    def watts(self):
        now = time.monotonic()
        if self._ends_at is not None and now > self._ends_at:
            self.holding[SWITCH], self._ends_at = 0, None
            self._orders.append((0.0, None))
        asked_w = [order for at, order in self._orders if at <= now][-1]
        if self.sun_w is not None:
            power_w = self.sun_w if asked_w is None else min(self.sun_w, self.gain * asked_w)
        else:
            power_w = self.own_w if asked_w is None else max(-5000, min(self.gain * asked_w, 5000))
        self.soc_pct -= power_w / 1000 * self.pct_per_kws * (now - self._counted_at)
        self._counted_at, self.peak_w = now, max(self.peak_w, abs(power_w))
        return power_w

    def read(self, function, address, count):
        if self._ends_at is not None and time.monotonic() < self._ends_at:
            self._ends_at = time.monotonic() + self.holding[TIMER]  # Any request rewinds it.
        noise_w = self._random.uniform(-self.noise_w, self.noise_w)
        self.holding[POWER] = words.encode(self.watts() * self.shown + noise_w, "int16")[0]
        self.holding[SOC] = round(10 * self.soc_pct)
        return super().read(function, address, count)

    def write(self, address, values):
        self.watts()
        if address == SETPOINT and values[0] > 0x7FFF and not self.charges:
            raise RefusalError(3)
        self.log.append((address, *values))
        self.holding.update(enumerate(values, address))
        if address == TIMER and self.timer:
            self._ends_at = time.monotonic() + values[0]
        order = words.decode([self.holding[SETPOINT]], "int16") if self.holding[SWITCH] else None
        self._orders.append((time.monotonic() + self.delay_s, order))


class Meter(RegisterBank):
    def __init__(self, *devices, sign=1):
        super().__init__({POWER: 0})
        self._devices, self._sign = devices, sign

    def read(self, function, address, count):
        export_w = sum(each.watts() for each in self._devices) - 800
        return words.encode(self._sign * export_w, "int16")
