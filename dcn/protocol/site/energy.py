"""A site's batteries by time to go: the steps of their offers, and the stores that it reports.

A time to go is energy over the power on offer, which a site's limits may make less than the rating.
"""

import math
from collections.abc import Iterable, Mapping

from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import KW_DIGITS, Range, cut, step_of, whole_watts
from dcn.protocol.site.device import TINY_KW, Device
from dcn.protocol.site.gauge import CHARGE, DISCHARGE, Gauge
from dcn.protocol.site.storage import stopping_s
from dcn.protocol.sums.stores import Histogram, Stores, bin_of
from dcn.units import MAX_KW

DRIFT = 0.08
"""A battery is offered anew when it has moved by this much of a step, which is also the most of its
rating by which that moves its setpoint."""
BIN_HYSTERESIS = 0.3
"""A time is never overstated, so it falls a bin at once. It rises only this far into the next."""
STORED_NEWS = 0.01
"""Of the capacity: a smaller change of stored energy is told only along with a new bin."""

_WAYS = (CHARGE, DISCHARGE)
_NO_STORES = Stores()


class _Battery:
    __slots__ = ("bins", "cut_kws", "device", "gauge", "offered_kw", "stores")

    def __init__(self, device: Device) -> None:
        self.device = device
        self.gauge: Gauge | None = None
        """None while it does not answer, or states no capacity or no charge."""
        self.offered_kw = (0.0, 0.0)
        self.cut_kws: tuple[float, float] | None = None
        """The energy each way by which its offer is cut into steps."""
        self.bins = (0, 0)
        self.stores = _NO_STORES

    @property
    def capacity_kwh(self) -> float:
        reading = self.device.reading
        stated_kwh = self.device.spec.energy_kwh or (reading and reading.energy_kwh) or 0.0
        return stated_kwh if 0 < stated_kwh <= MAX_KW else 0.0

    def read(self, now: float) -> None:
        reading, capacity_kwh = self.device.reading, self.capacity_kwh
        answers = self.device.state not in ("silent", "lost")
        if reading is None or reading.soc_pct is None or not (answers and capacity_kwh):
            self.gauge = None
            return
        soc_pct = min(max(reading.soc_pct, 0.0), 100.0)
        self.gauge = self.gauge or Gauge(self.device.spec, soc_pct, now)
        self.gauge.observe(reading, soc_pct, capacity_kwh, now)

    def drift(self) -> bool:
        """Take up the energy as it is now, if it has moved far enough across the steps."""
        gauge, before = self.gauge, self.cut_kws
        if gauge is None:
            self.cut_kws = None
            return before is not None
        energies = (gauge.energy_kws(CHARGE), gauge.energy_kws(DISCHARGE))
        moved = before is None or any(
            kw and abs(step_of(now_kws / kw) - step_of(then_kws / kw)) >= DRIFT
            for kw, now_kws, then_kws in zip(self.offered_kw, energies, before, strict=True)
        )
        if moved:
            self.cut_kws = energies
        return moved

    def restock(self, offer_changed: bool) -> bool:
        """Bring `stores` up to date if that is worth telling, and say whether they changed."""
        before, gauge, state = self.stores, self.gauge, self.device.state
        if state not in ("ok", "asleep"):
            self.stores = _NO_STORES
        elif gauge is None:
            self.stores = Stores(0.0, 0.0, 1, *(_histogram(0, kw) for kw in self.offered_kw))
        else:
            room_kwh, stored_kwh = gauge.usable_kwh
            bins = (self._bin(gauge, CHARGE), self._bin(gauge, DISCHARGE))
            moved_kwh = max(abs(stored_kwh - before.stored_kwh), abs(room_kwh - before.room_kwh))
            small = moved_kwh < STORED_NEWS * self.capacity_kwh
            if small and bins == self.bins and not offer_changed:
                return False
            self.bins = bins
            self.stores = Stores(
                round(stored_kwh, KW_DIGITS),
                round(room_kwh, KW_DIGITS),
                0,
                *map(_histogram, bins, self.offered_kw),
            )
        return self.stores != before

    def _bin(self, gauge: Gauge, way: int) -> int:
        device, power_kw = self.device, self.offered_kw[way]
        if not power_kw or device.reading is None:
            return 0
        # As in `Storage`, the last step of the gauge and the time to stop are not on offer.
        spared_kwh = device.reading.soc_step_pct * self.capacity_kwh / 100
        spared_s = stopping_s(device.spec) + device.follower.delay_s
        place = bin_of(gauge.energy_kws(way, spared_kwh) / power_kw - spared_s)
        told = self.bins[way]
        return told if told <= place < told + 1 + BIN_HYSTERESIS else int(place)


class Energy:
    def __init__(self, devices: Iterable[Device], settings: ProtocolSettings) -> None:
        devices = list(devices)
        # Uniform weights agree on the tiers alone, and carry no stores.
        tree = settings.weights == "tree"
        self._stepped = tree and settings.sharing == "endurance"
        self._batteries = {
            d.spec.id: _Battery(d) for d in devices if tree and d.spec.kind == "battery"
        }
        self._endless = [d.spec.id for d in devices if d.spec.kind == "flexible"]
        self.stores = _NO_STORES
        """The same object until it has changed enough to tell."""

    def observe(self, device: Device, now: float) -> bool:
        """Follow a reading or a miss, and say whether the offer has drifted."""
        battery = self._batteries.get(device.spec.id)
        if battery is None:
            return False
        battery.read(now)
        if battery.restock(offer_changed=False):
            self._add_up()
        return self._stepped and battery.drift()

    def arrange(self, ranges: dict[str, Range]) -> dict[str, Range]:
        """Take note of the ranges on offer, and with endurance, cut them into steps."""
        if self._stepped:
            ranges = ranges | self._by_energy(ranges)
            for name in self._endless:
                ranges[name] = cut(ranges[name], math.inf, math.inf)
        changed = False
        for name, battery in self._batteries.items():
            whole, offered_kw = ranges[name], (0.0, 0.0)
            if battery.device.state == "ok":
                offered_kw = (max(-whole.min_kw, 0.0), max(whole.max_kw, 0.0))
            if offered_kw != battery.offered_kw:
                battery.offered_kw = offered_kw
                changed |= battery.restock(offer_changed=True)
            if self._stepped and battery.cut_kws is not None and whole.span_kw:
                times = (
                    e / max(kw, TINY_KW) for e, kw in zip(battery.cut_kws, offered_kw, strict=True)
                )
                ranges[name] = cut(whole, *times)
        if changed:
            self._add_up()
        return ranges

    def _add_up(self) -> None:
        self.stores = sum((battery.stores for battery in self._batteries.values()), _NO_STORES)

    def _by_energy(self, ranges: Mapping[str, Range]) -> dict[str, Range]:
        """Give what a site's limit leaves to its batteries to those with the energy to use it."""
        free = {
            name: (battery.cut_kws, battery.device.range.tiers_kw[1:])
            for name, battery in self._batteries.items()
            if battery.cut_kws is not None
            and battery.device.reading is not None
            and battery.device.reading.shared_kw is None
            and abs(ranges[name].power_at(2)) <= TINY_KW
            and ranges[name].span_kw
        }
        if len(free) < 2 or all(ranges[name].tiers_kw[1:] == free[name][1] for name in free):
            return {}
        charge, discharge = (
            _empty_together(
                sum(ranges[name].tiers_kw[1 + way] for name in free),
                {name: (energies[way], most[way]) for name, (energies, most) in free.items()},
            )
            for way in _WAYS
        )
        return {name: Range(-charge[name], (0.0, charge[name], discharge[name])) for name in free}


def _empty_together(total_kw: float, stocks: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """Divide a power by energy among (energy, most power) pairs, with none past its most."""
    shares: dict[str, float] = {}
    # An empty battery still takes what the others cannot, or the site's total would change.
    weights = {name: max(energy, TINY_KW) for name, (energy, _) in stocks.items()}
    for name in sorted(stocks, key=lambda name: stocks[name][1] / weights[name]):
        share = weights[name] / sum(weights.values())
        shares[name] = min(total_kw * share, stocks[name][1])
        total_kw -= shares[name]
        del weights[name]
    return shares


def _histogram(number: int, power_kw: float) -> Histogram:
    return ((number, watts),) if (watts := whole_watts(power_kw)) else ()
