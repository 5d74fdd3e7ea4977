"""The physical side of a run, virtual or live: every site's devices and load, and the weather."""

from collections.abc import Callable

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Change, Event, Scenario
from dcn.plant.physics import OnChange, Plant
from dcn.plant.premises import Meter, Premises
from dcn.testbed.results.result import RunResult, TraceRow


class Grounds:
    """`as_simulated` may strip a device of what only a real one has."""

    def __init__(
        self,
        scenario: Scenario,
        now: float,
        on_change: OnChange | None = None,
        *,
        seed: int = 0,
        as_simulated: Callable[[DeviceSettings], DeviceSettings] = lambda device: device,
    ) -> None:
        self.sites: dict[str, Premises] = {}
        self.plants: dict[str, Plant] = {}
        self.meters: dict[str, Meter] = {}
        self._nodes = scenario.fleet.nodes
        self._off_profile: set[str] = set()
        for name, node in self._nodes.items():
            site = self.sites[name] = Premises(
                map(as_simulated, node.devices),
                now,
                scenario.first_irradiance(name),
                on_change,
                load_kw=scenario.first_load_kw(name),
                seed=seed,
            )
            self.plants |= site.plants
            self.meters |= site.meters

    def apply(self, event: Event, now: float) -> bool:
        """Say whether the event was a physical one."""
        if event.irradiance is not None:
            self.change(Change(event.at_s, "irradiance", list(self.sites), event.irradiance), now)
        elif event.load is not None:
            self._off_profile.add(event.load[0])
            self.sites[event.load[0]].set_load(event.load[1], now)
        elif event.meter is not None:
            for meter in self.sites[event.meter[0]].meters.values():
                meter.set_state(event.meter[1], now)
        else:
            return False
        return True

    def change(self, change: Change, now: float) -> None:
        for name in change.nodes:
            if change.what == "irradiance":
                for plant in self.sites[name].plants.values():
                    plant.set_irradiance(change.value, now)
            elif name not in self._off_profile:
                self.sites[name].set_load(self._nodes[name].load_kw * change.value, now)

    def record(self, result: RunResult, t_s: float, device: str) -> None:
        """Add a row for how this device or meter stands now."""
        if (plant := self.plants.get(device)) is not None:
            row = TraceRow(t_s, device, plant.setpoint_kw, plant.output_kw, plant.output_kvar)
            result.trace.append(row)
        else:
            meter = self.meters[device]
            row = TraceRow(t_s, device, None, meter.output_kw, meter.output_kvar)
            result.meter_trace.append(row)

    def record_start(self, result: RunResult) -> None:
        for device in (*self.plants, *self.meters):
            self.record(result, 0.0, device)
