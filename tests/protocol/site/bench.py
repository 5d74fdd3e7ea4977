"""Sites and plants on a stepped clock, with the closed-form answer in place of the consensus."""

from dataclasses import replace

from dcn.devices.settings import DeviceSettings
from dcn.plant.physics import Plant
from dcn.protocol.effects import Dispatch
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import add_ranges
from dcn.protocol.site import Site, SiteLimits
from dcn.protocol.sums.delivery import Delivery

TICKS_PER_S = 4


def pv(name="pv", kw=10, **more):
    return DeviceSettings(id=name, kind="pv", rated_kw=kw, **more)


def battery(name="battery", kw=5, **more):
    return DeviceSettings(id=name, kind="battery", rated_kw=kw, **more)


def hidden_pv(name="pv", kw=10, response_s=1, **more):
    return pv(name, kw, simulation={"hide_available": True, "response_s": response_s}, **more)


class Bench:
    """Each argument is one site's devices. `limits` apply to the first site."""

    def __init__(self, *sites, limits=None, sun=1000, inverter=None, **protocol):
        self.settings = ProtocolSettings(**protocol)
        self.now, self.mode, self.command_kw = 0.0, "undecided", 0.0
        self.plants = {d.id: Plant(d, 0.0, sun) for devices in sites for d in devices}
        self.sites, self.site_of = [], {}
        for devices in sites:
            own = SiteLimits(**(limits if limits and not self.sites else {}))
            specs = [replace(d.spec(), inverter=inverter) for d in devices]
            self.sites.append(Site(specs, own, self.settings, 0.0))
            self.site_of |= {d.id: self.sites[-1] for d in devices}
        self.silent, self.distort = set(), {}
        self.writes, self.offers = [], 0
        self._applied, self._trim = None, 0.0
        self.run(0.25)

    def serve(self, command_kw, seconds=5):
        self.mode, self.command_kw = "serve", command_kw
        return self.run(seconds)

    def enter(self, mode, seconds=5):
        self.mode = mode
        return self.run(seconds)

    def shine(self, w_m2):
        for plant in self.plants.values():
            plant.set_irradiance(w_m2, self.now)

    def run(self, seconds):
        """The outputs after each tick."""
        history = []
        for _ in range(round(seconds * TICKS_PER_S)):
            if self.now % 1 == 0:
                for name, plant in self.plants.items():
                    reading = None if name in self.silent else plant.read(self.now)
                    if reading and name in self.distort:
                        reading = self.distort[name](reading)
                    self.site_of[name].observe(name, reading, self.now)
            self._dispatch()
            for site in self.sites:
                for setpoint in site.poll(self.now):
                    self.writes.append((self.now, setpoint.device, setpoint.power_kw))
                    plant = self.plants[setpoint.device]
                    plant.write(setpoint.power_kw, self.settings.lease_s, self.now)
            history.append({name: p.read(self.now).output_kw for name, p in self.plants.items()})
            self.now += 1 / TICKS_PER_S
        return history

    def output(self, name):
        return self.plants[name].read(self.now).output_kw

    def total(self):
        return sum(map(self.output, self.plants))

    def status(self, name):
        return next(each for each in self.site_of[name].status(self.now) if each.id == name)

    def written(self, name, since=0.0):
        return [(t, kw) for t, device, kw in self.writes if device == name and t >= since]

    def _dispatch(self):
        trim = sum((site.delivery for site in self.sites), Delivery()).trim
        state = (self.mode, self.command_kw, [site.offer for site in self.sites])
        if state != self._applied or trim != self._trim:
            self.offers += self._applied is not None and state[2] != self._applied[2]
            self._applied, self._trim = state, trim
            level = add_ranges(site.offer.total for site in self.sites).level_for(self.command_kw)
            for site in self.sites:
                site.apply(Dispatch(self.mode, level, site.offer, trim), self.now)


def totals(history):
    return [sum(outputs.values()) for outputs in history]
