"""A simulated grid meter behind SunSpec registers. Positive is export."""

from collections.abc import Callable

from dcn.plant.modbus import SilenceError
from dcn.plant.premises import Meter
from dcn.plant.sunspec_unit import SunSpecUnit, set_finely


class MeterUnit(SunSpecUnit):
    """Model 213, in floats, or as a legacy device 203, whose scale factor follows the power."""

    def __init__(self, meter: Meter, clock: Callable[[], float]) -> None:
        self._scaled = meter.device.simulation.models == "legacy"
        model_id = 203 if self._scaled else 213
        super().__init__(meter.device, [model_id])
        self._meter, self._clock, self._model = meter, clock, self.models[model_id]
        self._model.set("Evt", 0)

    def measure(self) -> None:
        if (reading := self._meter.read(self._clock())) is None:
            raise SilenceError
        if self._scaled:
            set_finely(self._model, {"W": reading.output_kw * 1000})
        else:
            self._model.set("W", reading.output_kw * 1000)
