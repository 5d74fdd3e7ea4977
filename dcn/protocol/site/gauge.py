"""How much energy one battery can still give and take, at its terminals."""

from dcn.protocol.site.model import DeviceSpec, Reading
from dcn.protocol.site.storage import usable_pct

CHARGE, DISCHARGE = 0, 1
BEST_YIELDS = (1.0, 0.95)
"""Energy at the terminals for each kWh of stated capacity. Losses shorten a discharge, by this
much in a good inverter. They lengthen a charge, which is not counted on."""
WORST_YIELD = 0.5
"""Anything less is taken for a gauge that has been reset."""
LESSON_PCT = 10.0
LESSON_STEPS = 20
"""A yield is measured over this much charge, and over at least so many steps of the gauge."""


class Gauge:
    def __init__(self, spec: DeviceSpec, soc_pct: float, now: float) -> None:
        self._spec = spec
        self._soc_pct = self._run_pct = soc_pct
        self._run_kwh = 0.0
        """What it has given since it was at `_run_pct`, all in one direction."""
        self._output_kw, self._read_at = 0.0, now
        self._yields = list(BEST_YIELDS)
        self.usable_kwh = (0.0, 0.0)
        """Of the stated capacity: the room to charge, and what is stored above the floor."""

    def observe(self, reading: Reading, soc_pct: float, capacity_kwh: float, now: float) -> None:
        given_kwh = self._output_kw * (now - self._read_at) / 3600
        self._output_kw, self._read_at = reading.output_kw, now
        # Between the steps of a coarse gauge the power is counted, so that shares do not jump.
        counted_pct = self._soc_pct - 100 * given_kwh / capacity_kwh
        half_pct = reading.soc_step_pct / 2
        self._soc_pct = min(max(counted_pct, soc_pct - half_pct), soc_pct + half_pct)
        self._learn(given_kwh, capacity_kwh, reading.soc_step_pct)
        below_pct, above_pct = usable_pct(self._spec, reading, self._soc_pct)
        self.usable_kwh = (
            max(below_pct, 0.0) * capacity_kwh / 100,
            max(above_pct, 0.0) * capacity_kwh / 100,
        )

    def energy_kws(self, way: int, spared_kwh: float = 0.0) -> float:
        return max(self.usable_kwh[way] - spared_kwh, 0.0) * self._yields[way] * 3600

    def _learn(self, given_kwh: float, capacity_kwh: float, step_pct: float) -> None:
        """A worn or lossy battery gives less than it states, which shows as it is used."""
        moved_pct = self._run_pct - self._soc_pct
        if given_kwh * self._run_kwh >= 0:
            self._run_kwh += given_kwh
            if abs(moved_pct) < max(LESSON_PCT, LESSON_STEPS * step_pct):
                return
            measured = self._run_kwh / (moved_pct * capacity_kwh / 100)
            if measured >= WORST_YIELD:
                way = DISCHARGE if moved_pct > 0 else CHARGE
                self._yields[way] = min(measured, BEST_YIELDS[way])
        self._run_kwh, self._run_pct = 0.0, self._soc_pct
