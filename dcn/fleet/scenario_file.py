"""scenario.toml: a fleet, its weather, and what happens to it."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from dcn.devices.settings import DeviceSettings, SimulationSettings
from dcn.files.sections import KeyedError, PowerKw, Section
from dcn.files.series.profiles import (
    MAX_IRRADIANCE,
    IrradianceSettings,
    ProfileSettings,
    load_irradiance,
    load_profile,
)
from dcn.files.series.reader import Series
from dcn.files.series.signal import SignalSettings, load_signal
from dcn.files.text import hint, quote, warn
from dcn.files.toml_file import TomlFile
from dcn.fleet.fleet_file import read_fleet
from dcn.fleet.links import MAX_DELAY_MS
from dcn.fleet.model import Event, FeederSettings, Fleet, Scenario
from dcn.plant.premises import MeterState
from dcn.protocol.messages import MAX_POWER_KW
from dcn.protocol.settings import ProtocolSettings, Weights
from dcn.settings.fields import FORMAT_VERSION, NodeId, Version
from dcn.settings.kinds import open_settings

MAX_DURATION_S = 366 * 86_400

Irradiance = Annotated[float, Field(ge=0, le=MAX_IRRADIANCE)]
Delay = Annotated[float, Field(ge=0, le=MAX_DELAY_MS)]


class LoadEvent(Section):
    node: NodeId
    kw: PowerKw


class MeterEvent(Section):
    node: NodeId
    state: MeterState


class LoadProfileSettings(ProfileSettings):
    shift_s: float = Field(default=0.0, ge=0, le=86_400)
    """How much further into the record each node is than the one before it."""


class EventSettings(Section):
    at_s: float = Field(ge=0)
    command_kw: PowerKw | None = None
    black_start: bool = False
    delta_kw: PowerKw | None = None
    release: bool = False
    irradiance: Irradiance | None = None
    crash: NodeId | None = None
    restart: NodeId | None = None
    cut: tuple[NodeId, NodeId] | None = None
    heal: tuple[NodeId, NodeId] | None = None
    aggregator: Literal["down", "up"] | None = None
    reactive_kvar: float | None = Field(default=None, ge=-MAX_POWER_KW, le=MAX_POWER_KW)
    load: LoadEvent | None = None
    meter: MeterEvent | None = None

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        actions = {name: value for name, value in self if name not in ("at_s", "black_start")}
        given = [
            name for name, value in actions.items() if value is not None and value is not False
        ]
        if not given:
            raise KeyedError(f"an event needs one of {', '.join(actions)}")
        if len(given) > 1:
            cause = f"an event does one thing: give {given[0]} and {given[1]} an [[events]] each"
            raise KeyedError(cause, given[1])
        if self.black_start and self.command_kw is None:
            raise KeyedError("black_start goes with command_kw", "black_start")
        return self

    def event(self) -> Event:
        fields = dict(self)
        fields["load"] = self.load and (self.load.node, self.load.kw)
        fields["meter"] = self.meter and (self.meter.node, self.meter.state)
        return Event(**fields)


class FeederTable(Section):
    file: Path
    load_profile: ProfileSettings | None = None
    seed: int = Field(default=0, ge=0)


class _ScenarioFile(Section):
    version: Version = FORMAT_VERSION
    fleet: Path
    duration_s: float = Field(gt=0, le=MAX_DURATION_S)
    link_delay_ms: tuple[Delay, Delay] = (5.0, 25.0)
    protocol: ProtocolSettings = ProtocolSettings()
    inverters: SimulationSettings = SimulationSettings()
    signal: SignalSettings | None = None
    feeder: FeederTable | None = None
    load_profile: LoadProfileSettings | None = None
    events: list[EventSettings] = Field(default_factory=list)

    @field_validator("link_delay_ms", mode="before")
    @classmethod
    def _one_delay_for_all(cls, given: object) -> object:
        return (given, given) if type(given) in (int, float) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.link_delay_ms
        if low > high:
            cause = f"link_delay_ms is [min, max], and {low:g} is above {high:g}"
            raise KeyedError(cause, "link_delay_ms")
        return self


# Two models instead of a union, whose faults would be told once for each alternative.
class SteadyScenarioFile(_ScenarioFile):
    irradiance: Irradiance = 1000.0


class MeasuredScenarioFile(_ScenarioFile):
    irradiance: IrradianceSettings


def read_scenario(path: Path | str, weights: Weights | None) -> Scenario:
    file = open_settings(path, "scenario")
    settings: SteadyScenarioFile | MeasuredScenarioFile
    if isinstance(file.data.get("irradiance"), dict | str):
        settings = file.validate(MeasuredScenarioFile)
    else:
        settings = file.validate(SteadyScenarioFile)
    duration_s = settings.duration_s
    file.require(settings.fleet, "fleet")
    overrides = settings.protocol.model_dump(exclude_unset=True)
    fleet = read_fleet(settings.fleet, overrides | ({"weights": weights} if weights else {}))
    fleet = _with_inverters(fleet, settings.inverters)
    events = _events(file, settings, fleet)

    signal = None
    if settings.signal is not None:
        file.require(settings.signal.file, "signal", "file")
        signal = load_signal(settings.signal)
        _warn_if_short(settings.signal.file, signal.series, duration_s)
        events = [Event(t_s, command_kw=kw) for t_s, kw in signal.commands(duration_s)] + events
    events.sort(key=lambda event: event.at_s)

    irradiance: float | Series
    shifts = {}
    if isinstance(sun := settings.irradiance, IrradianceSettings):
        file.require(sun.file, "irradiance", "file")
        irradiance = load_irradiance(sun)
        shifts = _shifts_s(fleet, sun.shift_s)
        _warn_if_short(sun.file, irradiance, duration_s + max(shifts.values(), default=0))
    else:
        irradiance = sun
    profile, load_shifts = _site_loads(file, settings.load_profile, fleet, duration_s)
    return Scenario(
        fleet=fleet,
        duration_s=duration_s,
        link_delay_ms=settings.link_delay_ms,
        events=tuple(events),
        irradiance=irradiance,
        irradiance_shift_s=shifts,
        signal=signal,
        feeder=_feeder(file, settings.feeder, duration_s),
        load_profile=profile,
        load_shift_s=load_shifts,
    )


def _shifts_s(fleet: Fleet, shift_s: float) -> dict[str, float]:
    return {name: index * shift_s for index, name in enumerate(fleet.nodes)} if shift_s else {}


def _site_loads(
    file: TomlFile, table: LoadProfileSettings | None, fleet: Fleet, duration_s: float
) -> tuple[Series | None, dict[str, float]]:
    if table is None:
        return None, {}
    file.require(table.file, "load_profile", "file")
    if not any(node.load_kw for node in fleet.nodes.values()):
        cause = "load_profile multiplies each node's load_kw, and no node has one"
        raise file.fault(("load_profile",), cause)
    profile, shifts_s = load_profile(table), _shifts_s(fleet, table.shift_s)
    _warn_if_short(table.file, profile, duration_s + max(shifts_s.values(), default=0))
    return profile, shifts_s


def _with_inverters(fleet: Fleet, inverters: SimulationSettings) -> Fleet:
    """What a device's own row says comes before the scenario's `[inverters]`."""
    if not inverters.model_fields_set:
        return fleet

    def simulated(device: DeviceSettings) -> DeviceSettings:
        if device.kind == "meter":
            return device
        own = device.simulation.model_dump(exclude_unset=True)
        simulation = inverters.model_copy(update=own) if own else inverters
        return device.model_copy(update={"simulation": simulation})

    nodes = {
        name: replace(node, devices=tuple(map(simulated, node.devices)))
        for name, node in fleet.nodes.items()
    }
    return replace(fleet, nodes=nodes)


def _events(file: TomlFile, settings: _ScenarioFile, fleet: Fleet) -> list[Event]:
    events = []
    for index, event in enumerate(settings.events):
        for key in ("crash", "restart", "cut", "heal", "load", "meter"):
            given = getattr(event, key)
            given = given.node if isinstance(given, LoadEvent | MeterEvent) else given
            names = [given] if isinstance(given, str) else list(given or ())
            for name in names:
                if name not in fleet.nodes:
                    cause = f"{quote(name)} is not a node of the fleet{hint(name, fleet.nodes)}"
                    raise file.fault(("events", index, key), f"{key}: {cause}")
            if len(names) == 2 and names[1] not in fleet.neighbours(names[0]):
                cause = f"{key}: there is no link between {quote(names[0])} and {quote(names[1])}"
                raise file.fault(("events", index, key), cause)
        if event.meter and all(d.kind != "meter" for d in fleet.nodes[event.meter.node].devices):
            cause = f"meter: node {quote(event.meter.node)} has no meter"
            raise file.fault(("events", index, "meter"), cause)
        if event.irradiance is not None and isinstance(settings, MeasuredScenarioFile):
            cause = "irradiance comes from a file, so no event can set it"
            raise file.fault(("events", index, "irradiance"), cause)
        if event.at_s <= settings.duration_s:
            events.append(event.event())
    if len(events) < len(settings.events):
        late = next(
            n for n, event in enumerate(settings.events) if event.at_s > settings.duration_s
        )
        what = f"the run ends at {settings.duration_s:g} s, so later events do not happen"
        warn(file.path, file.line_of(("events", late, "at_s")), what)
    return events


def _feeder(file: TomlFile, table: FeederTable | None, duration_s: float) -> FeederSettings | None:
    if table is None:
        return None
    file.require(table.file, "feeder", "file")
    profile = None
    if table.load_profile is not None:
        file.require(table.load_profile.file, "feeder", "load_profile")
        profile = load_profile(table.load_profile)
        _warn_if_short(table.load_profile.file, profile, duration_s)
    return FeederSettings(table.file, profile, table.seed)


def _warn_if_short(path: Path, series: Series, needed_s: float) -> None:
    if series.duration_s + series.step_s < needed_s:
        warn(
            path,
            None,
            f"the record ends at {series.duration_s:,.10g} s and the run needs {needed_s:,.10g} s: "
            "its last value holds",
        )
