"""What simulated inverters and meters share: a chain of SunSpec models that can be read."""

import math
from collections.abc import Iterable
from typing import Literal

from dcn import __version__
from dcn.devices.settings import DeviceSettings
from dcn.devices.sunspec.model import END_ID, MARKER, Model
from dcn.plant.modbus import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, RefusalError, WireFaults

ChainEnd = Literal["marker", "zero", "exception"]


class SunSpecUnit:
    """A unit of a ModbusServer, with the common model and then `ids`."""

    def __init__(
        self,
        device: DeviceSettings,
        ids: Iterable[int],
        base: int = 40_000,
        chain_end: ChainEnd = "marker",
    ) -> None:
        self.wire = WireFaults()
        self.models: dict[int, Model] = {}
        address = base + len(MARKER)
        for model_id in (1, *ids):
            self.models[model_id] = Model.blank(model_id, address)
            address += len(self.models[model_id].words)
        tail = {"marker": [END_ID, 0], "zero": [0] * 8, "exception": []}[chain_end]
        self._blocks = [(base, MARKER), *((m.address, m.words) for m in self.models.values())]
        self._blocks.append((address, tail))
        names = {"Mn": "dcn", "Md": f"Simulated {device.kind}", "Vr": __version__, "SN": device.id}
        for name, text in names.items():
            self.models[1].set(name, text)

    def measure(self) -> None:
        """Bring the registers up to date."""

    def read(self, function: int, address: int, count: int) -> list[int]:
        if function != 3:
            raise RefusalError(ILLEGAL_FUNCTION)
        self.measure()
        words: list[int] = []
        for start, block in self._blocks:
            if 0 <= (offset := address + len(words) - start) < len(block):
                words += block[offset : offset + count - len(words)]
        if len(words) < count:
            raise RefusalError(ILLEGAL_ADDRESS)
        return words

    def write(self, address: int, words: list[int]) -> None:
        raise RefusalError(ILLEGAL_ADDRESS)


def finest_exponent(value: float, most: int) -> int:
    return next((e for e in range(-3, 10) if value <= most * 10.0**e), 10)


def set_finely(model: Model, values: dict[str, float], *, round_up: bool = False) -> None:
    """Set points that share a scale factor, with the finest factor that holds them."""
    first = next(iter(values))
    point = model.points[first]
    most = 32_767 if point.type == "int16" else 65_534
    model.set(point.factor, finest_exponent(max(map(abs, values.values())), most))
    step = model.step(first)
    for name, value in values.items():
        model.set(name, math.ceil(value / step - 1e-6) * step if round_up else value)


def offsets_of(model: Model, names: Iterable[str]) -> frozenset[int]:
    points = [model.points[name] for name in names]
    return frozenset(point.offset + at for point in points for at in range(point.size))
