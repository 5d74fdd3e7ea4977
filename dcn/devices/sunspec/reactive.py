"""Reactive power: the device's own mode is set aside for a var setpoint, and then put back."""

from collections.abc import Callable

from dcn.devices.sunspec import scan as points
from dcn.devices.sunspec.block import Block
from dcn.devices.sunspec.control import Control
from dcn.devices.sunspec.controller import Controller, Terms
from dcn.devices.sunspec.scan import Scan
from dcn.devices.words import Write

OWN_MODES = {
    704: ((704, "PFWInjEna"), (704, "PFWAbsEna"), (705, "Ena")),
    123: ((123, "OutPFSet_Ena"), (126, "ModEna")),
}
"""The switches of fixed power factor and volt-var, by the model of the var control."""


class VarController(Controller):
    """`timed` says whether the active setpoint is rewritten often enough for a timer."""

    def __init__(
        self,
        control: Control,
        found: Scan,
        block_of: Callable[[int], Block],
        terms: Terms,
        timed: Callable[[], bool],
    ) -> None:
        super().__init__(control, block_of(control.model), terms)
        self._scan, self._timed = found, timed
        self._own_modes = [
            (block_of(model.id), name) for model, name in found.candidates(OWN_MODES[control.model])
        ]
        self._switches: list[tuple[Write, Block, str]] = []
        """The last plan's writes to them."""
        self._stuck: set[tuple[str, bool]] = set()
        """Those that the device would not switch, with whether to on."""

    @property
    def has_timer(self) -> bool:
        return super().has_timer and self._timed()

    def range_kvar(self) -> tuple[float, float]:
        """What both its ratings and its register allow."""
        largest = self.block.model.largest(self.control.value)
        largest = min(largest, 100.0) if self.control.percent_of else largest
        absorbed, injected = (
            min(largest * self._kvar_per_unit(source), (self._rating(source) or 1e12) / 1000)
            for source in (points.ABSORBED, points.INJECTED)
        )
        return -absorbed, injected

    def plan(self, kvar: float | None) -> list[Write]:
        """With None, the writes that hand reactive power back, if there are any."""
        self._switches = []
        if kvar is None:
            return self.release() + self._switch_own_modes(on=True)
        least, most = self.range_kvar()
        per_unit = self._kvar_per_unit(points.INJECTED if kvar > 0 else points.ABSORBED)
        value = min(max(kvar, least), most) / per_unit if per_unit else 0.0
        return self._switch_own_modes(on=False) + self.take(value, None)

    def acknowledge(self, write: Write) -> None:
        super().acknowledge(write)
        for each, block, name in self._switches:
            if each is write:
                block.acknowledge(write)
                if any(write.words):
                    self._originals.pop(f"{block.model.id}.{name}", None)

    def work_around(self, write: Write) -> bool:
        for each, block, name in self._switches:
            if each is write:
                self._stuck.add((f"{block.model.id}.{name}", any(write.words)))
                return True
        return super().work_around(write)

    def _switch_own_modes(self, on: bool) -> list[Write]:
        for block, name in self._own_modes:
            key = f"{block.model.id}.{name}"
            if on:
                state = self._originals.get(key)
            elif shown := block.shown(name):
                self._originals[key], state = shown, 0.0
            else:
                continue
            if state is not None and (key, on) not in self._stuck:
                ((write,),) = block.requests([{name: state}])
                self._switches.append((write, block, name))
        return [write for write, _, _ in self._switches]

    def _forces_power(self) -> bool:
        return False  # Grid codes do ask for fixed vars.

    def _rating(self, source: points.Source) -> float:
        """Devices differ on the sign of the rating for absorbing, and some give only one."""
        return abs(self._scan.rating(source) or self._scan.rating(points.INJECTED) or 0.0)

    def _kvar_per_unit(self, source: points.Source) -> float:
        if self.control.percent_of is None:
            return 0.001
        if self.control.percent_of == "VarMax":
            return self._rating(source) / 1000 / 100
        return (self._scan.rating(points.MAXIMUM) or 0.0) / 1000 / 100
