"""Finding a device's SunSpec models, and what they say of it. Nothing here writes."""

from dataclasses import dataclass

from dcn.devices.bus import Bus
from dcn.devices.faults import NotSunSpecError, RefusedError, SilentError
from dcn.devices.sunspec.model import END_ID, MARKER, Model
from dcn.devices.sunspec.reader import load, read_nonzero

BASES = (40_000, 0, 50_000)
MOST_MODELS = 100

Source = tuple[tuple[int, str], ...]
"""The points that can give a quantity, the preferred one first."""

_INVERTERS = (101, 102, 103, 111, 112, 113)
POWER: Source = ((701, "W"), *((model, "W") for model in _INVERTERS))
STATE: Source = ((701, "InvSt"), *((model, "St") for model in _INVERTERS))
REACTIVE_POWER: Source = ((701, "Var"), *((model, "VAr") for model in _INVERTERS))
METER_POWER: Source = tuple((model, "W") for model in (201, 202, 203, 204, 211, 212, 213, 214))
AVAILABLE: Source = ((122, "WAval"),)
BATTERY_POWER: Source = ((802, "W"),)
SOC: Source = ((713, "SoC"), (802, "SoC"), (124, "ChaState"))
RESERVE: Source = ((802, "SoCRsvMin"), (124, "MinRsvPct"))
CEILING: Source = ((802, "SocRsvMax"),)
ENERGY: Source = ((713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg"))
RATING: Source = ((702, "WMaxRtg"), (120, "WRtg"), (702, "WMax"), (121, "WMax"))
MAXIMUM: Source = ((702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg"))
"""What percentages are of: the installer's setting, before the nameplate."""
CHARGE: Source = (
    (702, "WChaRteMax"),
    (702, "WChaRteMaxRtg"),
    (802, "WChaRteMax"),
    (124, "WChaMax"),
    (120, "MaxChaRte"),
)
DISCHARGE: Source = (
    (702, "WDisChaRteMax"),
    (702, "WDisChaRteMaxRtg"),
    (802, "WDisChaRteMax"),
    (120, "MaxDisChaRte"),
    (124, "WChaMax"),
)
APPARENT: Source = ((702, "VAMax"), (121, "VAMax"), (702, "VAMaxRtg"), (120, "VARtg"))
INJECTED: Source = ((702, "VarMaxInj"), (121, "VArMaxQ1"), (702, "VarMaxInjRtg"), (120, "VArRtgQ1"))
ABSORBED: Source = ((702, "VarMaxAbs"), (121, "VArMaxQ4"), (702, "VarMaxAbsRtg"), (120, "VArRtgQ4"))

STATES = ("off", "sleeping", "starting", "running", "throttled", "stopping", "fault", "standby")


@dataclass(slots=True)
class Scan:
    base: int
    chain: list[Model]
    end_marker: bool
    models: dict[int, Model]
    """The first of each id that this package knows."""

    def candidates(self, source: Source) -> list[tuple[Model, str]]:
        """The points in models that it has, whether or not they hold a value now."""
        return [(self.models[model], name) for model, name in source if model in self.models]

    def find(self, source: Source) -> tuple[Model, str] | None:
        for model_id, name in source:
            model = self.models.get(model_id)
            if model is not None and model.value(name) is not None:
                return model, name
        return None

    def value(self, source: Source) -> float | None:
        found = self.find(source)
        return found[0].value(found[1]) if found else None

    def rating(self, source: Source) -> float | None:
        """As `value`, but a rating of 0 is a point that nobody filled in."""
        return next(filter(None, (self.value((each,)) for each in source)), None)

    def state(self) -> str | None:
        if found := self.find(STATE):
            model, name = found
            # The legacy models count from 1.
            index = int(model.raw(name) or 0) - (model.id != 701)
            if 0 <= index < len(STATES):
                return STATES[index]
        return None


async def scan(bus: Bus, unit: int) -> Scan:
    """Walk the chain of models and read those that matter here."""
    base = await _find_base(bus, unit)
    found = Scan(base, [], False, {})
    address = base + len(MARKER)
    while len(found.chain) < MOST_MODELS and address < 0xFFFF:
        try:
            model_id, length = await _read_header(bus, unit, address)
        except RefusedError as error:
            if error.code not in (2, 3):
                raise  # Being busy is no sign of the end.
            break
        if model_id in (0, END_ID):
            found.end_marker = model_id == END_ID
            break
        model = Model(model_id, address, length)
        found.chain.append(model)
        if model.points and address + length + 2 <= 0x10000:
            found.models.setdefault(model_id, model)
        address += length + 2
    for model in found.models.values():
        await load(bus, unit, model)
    return found


async def _read_header(bus: Bus, unit: int, address: int) -> list[int]:
    try:
        return await read_nonzero(bus, unit, address, 2)
    except RefusedError:
        # Some devices have an end marker with no length after it.
        if await bus.read(unit, address, 1) == [END_ID]:
            return [END_ID, 0]
        raise


async def _find_base(bus: Bus, unit: int) -> int:
    silences: dict[int, SilentError] = {}
    answered = False
    bases = list(BASES)
    for base in bases:
        try:
            if await read_nonzero(bus, unit, base, len(MARKER)) == MARKER:
                return base
        except RefusedError as error:
            if error.code not in (1, 2, 3):
                raise
        except SilentError as error:
            # Some devices ignore a read of registers that they lack. On a shared bus, though,
            # every time-out holds up the other units.
            if bus.shared and not answered:
                raise
            silences.setdefault(base, error)
            continue
        silences.pop(base, None)
        if not answered:
            bases += silences  # It may only now have begun to listen.
        answered = True
    if not answered:
        raise silences[BASES[0]]
    cure = "switch SunSpec on in its settings, check the unit, or describe it in a register map"
    if silences:
        raise NotSunSpecError(
            f"did not answer at register {' or '.join(map(str, silences))}, so it is either slow "
            f"or not a SunSpec device: give it a longer time-out, {cure}"
        )
    raise NotSunSpecError(
        f"answers MODBUS but is not a SunSpec device (no marker at 40000, 0 or 50000): {cure}"
    )
