"""Sites that hold a steady command until they fail, with a root that only does the sums."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

from dcn.devices.settings import DeviceSettings
from dcn.plant.physics import Plant
from dcn.protocol.effects import Dispatch
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import DRIFT_S, add_ranges
from dcn.protocol.site import Site, SiteLimits
from dcn.protocol.sums.endurance import Outlook
from dcn.protocol.sums.stores import Stores


def battery(name, kw, kwh, soc_pct=50, efficiency=1, **more):
    simulation = {"efficiency": efficiency}
    return DeviceSettings(
        id=name, kind="battery", rated_kw=kw, energy_kwh=kwh, soc_pct=soc_pct, **more,
        simulation=simulation,
    )  # fmt: skip


def longest_s(stocks, power_kw):
    """The largest T with Σ min(Eᵢ, Pᵢ·T) ≥ p·T for (kW, kWh) pairs, by bisection."""
    low_h, high_h = 0.0, 1e4
    for _ in range(60):
        hours = (low_h + high_h) / 2
        enough = sum(min(kwh, kw * hours) for kw, kwh in stocks) >= power_kw * hours
        low_h, high_h = (hours, high_h) if enough else (low_h, hours)
    return 3600 * low_h


@dataclass
class Held:
    seconds: float = 0.0
    outputs: list[dict[str, float]] = field(default_factory=list)

    def largest_jump_kw(self, name, spare_s=30):
        """From one second to the next, up to shortly before the end."""
        powers = [each[name] for each in self.outputs[:-spare_s]]
        return max(abs(a - b) for a, b in pairwise(powers))


class Rig:
    """Each argument is one site's devices. `limits` apply to the first site."""

    def __init__(self, *sites, sharing="endurance", limits=None, distort=lambda reading: reading):
        self.sharing, self.now, self._distort = sharing, 0.0, distort
        settings = ProtocolSettings(sharing=sharing)
        self.plants = {d.id: Plant(d, 0.0, 1000) for devices in sites for d in devices}
        self.sites = {}
        for number, devices in enumerate(sites):
            own = SiteLimits(**(limits if limits and not number else {}))
            site = Site([d.spec() for d in devices], own, settings, 0.0)
            self.sites[site] = [d.id for d in devices]
        self._wave = (-math.inf, None)
        self._read()

    @property
    def range(self):
        return add_ranges(site.offer.total for site in self.sites)

    @property
    def stores(self):
        return sum((site.stores for site in self.sites), Stores())

    @property
    def outlook(self):
        return Outlook(self.range, self.stores, self.sharing)

    def step(self, command_kw):
        """One second. A change of steps alone waits as it does at the root."""
        shape = [(s.offer.total.min_kw, s.offer.total.tiers_kw) for s in self.sites], command_kw
        if shape != self._wave[1] or self.now >= self._wave[0] + DRIFT_S:
            self._wave, level = (self.now, shape), self.range.level_for(command_kw)
            for site in self.sites:
                site.apply(Dispatch("serve", level, site.offer), self.now)
        for site in self.sites:
            for setpoint in site.poll(self.now):
                self.plants[setpoint.device].write(setpoint.power_kw, 0, self.now)
        self.now += 1
        self._read()
        return {name: plant.output_kw for name, plant in self.plants.items()}

    def hold(self, command_kw, most_s=20_000):
        held = Held()
        while held.seconds < most_s:
            outputs = self.step(command_kw)
            if abs(sum(outputs.values()) - command_kw) > 1e-3 * abs(command_kw):
                break
            held.seconds += 1
            held.outputs.append(outputs)
        return held

    def _read(self):
        for site, names in self.sites.items():
            for name in names:
                site.observe(name, self._distort(self.plants[name].read(self.now)), self.now)
