"""Step a feeder through a run: with no fleet, with the fleet undispatched, and as dispatched."""

# The first import says which extra is missing, so it must come before numpy's.
from dcn.testbed.feeder.circuit import Circuit  # isort: skip

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from dcn.files.text import warn
from dcn.fleet.model import Scenario
from dcn.testbed.feeder.placement import place_devices
from dcn.testbed.feeder.result import RANGE_A_PU, FeederCase, FeederResult, Shift, Violation
from dcn.testbed.results.reactive import total_reactive
from dcn.testbed.results.result import RunResult
from dcn.testbed.results.trace import Steps, total_power

MAX_SOLVES = 1800
_SOLVER_PU = 1e-4
"""OpenDSS's tolerance. A source set to 1.05 pu is not over the limit."""

Values = NDArray[np.float64]
Powers = NDArray[np.complex128]
"""Of each generator: kW + j kvar."""


class FeederStudy:
    """Loads the feeder and places the devices at once, so that a mistake shows before the run."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.feeder is not None
        self._scenario = scenario
        self._settings = scenario.feeder
        self._bare = Circuit(self._settings.file)
        for script, line, what in self._bare.spelling.notes:
            warn(script, line, what)
        self._placement = place_devices(scenario.fleet, self._bare, self._settings.seed)
        # Devices on one connection share a generator, so a large fleet solves as fast as a small.
        self._connections = list(dict.fromkeys(self._placement.values()))
        index_of = {connection: index for index, connection in enumerate(self._connections)}
        self._generator_of = {device: index_of[at] for device, at in self._placement.items()}

    def run(
        self, result: RunResult, total: Steps, progress: Callable[[float], None] | None = None
    ) -> FeederResult:
        file, profile = self._settings.file, self._settings.load_profile
        bare, released, dispatched = Circuit(file), self._with_fleet(), self._with_fleet()
        # The feeder has loads of its own, so it sees the devices even where meters are commanded.
        totals = [total if result.measured is None else total_power(result.trace)]
        active = None
        if result.reactive and any((reactive := total_reactive(result.trace)).values):
            totals.append(reactive)
            active = self._with_fleet()
        times_s = solve_times(result.duration_s, *totals)
        found = FeederResult(
            file=file.name,
            buses=len(bare.buses),
            loads=len(bare.loads()),
            placement={device: at.bus for device, at in self._placement.items()},
            times_s=times_s,
            without_vars=FeederCase() if active else None,
        )
        for t_s, released_kva, dispatched_kva in zip(
            times_s, self._released(times_s), self._dispatched(result, times_s), strict=True
        ):
            load = profile.at(t_s) if profile else 1.0
            bare.solve(load, np.zeros(0, np.complex128), f"at {t_s:g} s with no fleet")
            released.solve(load, released_kva, f"at {t_s:g} s without dispatch")
            dispatched.solve(load, dispatched_kva, f"at {t_s:g} s with dispatch")
            earlier_pu = _excess(bare.voltages_pu())
            _record(found.no_fleet, bare, earlier_pu, t_s)
            _record(found.without_dispatch, released, earlier_pu, t_s)
            _record(found.with_dispatch, dispatched, earlier_pu, t_s)
            if active and found.without_vars:
                active.solve(
                    load,
                    dispatched_kva.real.astype(np.complex128),
                    f"at {t_s:g} s without its vars",
                )
                _record(found.without_vars, active, earlier_pu, t_s)
                _record_shift(found, dispatched, active, t_s)
            if progress:
                progress(t_s)
        return found

    def _with_fleet(self) -> Circuit:
        circuit = Circuit(self._settings.file)
        circuit.add_generators(self._connections)
        return circuit

    def _dispatched(self, result: RunResult, times_s: list[float]) -> Iterator[Powers]:
        slot_of = {device: slot for slot, device in enumerate(self._generator_of)}
        generators = np.array(list(self._generator_of.values()), dtype=np.intp)
        outputs_kw, outputs_kvar = np.zeros((2, len(slot_of)))
        first = 0
        for t_s in times_s:
            last = bisect_right(result.trace, t_s, first, key=lambda row: row.t_s)
            for row in result.trace[first:last]:
                outputs_kw[slot_of[row.device]] = row.output_kw
                outputs_kvar[slot_of[row.device]] = row.output_kvar
            first = last
            yield self._by_generator(generators, outputs_kw + 1j * outputs_kvar)

    def _released(self, times_s: list[float]) -> Iterator[Powers]:
        scenario = self._scenario
        panels = [
            (node.id, device)
            for node in scenario.fleet.nodes.values()
            for device in node.devices
            if device.kind == "pv"
        ]
        generators = np.array([self._generator_of[pv.id] for _, pv in panels], dtype=np.intp)
        rated_kw = np.array([pv.rated_kw for _, pv in panels])
        changes = [event for event in scenario.events if event.irradiance is not None]
        for t_s in times_s:
            if past := bisect_right(changes, t_s, key=lambda event: event.at_s):
                sun = np.array(changes[past - 1].irradiance)
            elif scenario.irradiance_shift_s:
                sun = np.array([scenario.irradiance_at(node, t_s) for node, _ in panels])
            else:
                sun = np.array(scenario.irradiance_at("", t_s))
            yield self._by_generator(generators, rated_kw * np.clip(sun / 1000, 0, 1) + 0j)

    def _by_generator(self, generators: NDArray[np.intp], powers_kva: Powers) -> Powers:
        sums_kva = np.zeros(len(self._connections), np.complex128)
        np.add.at(sums_kva, generators, powers_kva)
        return sums_kva


def solve_times(duration_s: float, *totals: Steps) -> list[float]:
    """Every second, or fewer in a long run, and the instants of the fleet's least and most."""
    step_s = math.ceil(duration_s / MAX_SOLVES)
    times_s = {float(t_s) for t_s in range(step_s, math.ceil(duration_s), step_s)} | {duration_s}
    for total in totals:
        if later := range(bisect_left(total.times_s, step_s), len(total.times_s)):
            extremes = (pick(later, key=total.values.__getitem__) for pick in (min, max))
            times_s |= {total.times_s[index] for index in extremes}
    return sorted(times_s)


def _excess(voltages_pu: Values) -> Values:
    """How far each voltage is outside Range A: negative below it, and 0 inside."""
    excess_pu = voltages_pu - np.clip(voltages_pu, *RANGE_A_PU)
    return np.where(abs(excess_pu) > _SOLVER_PU, excess_pu, 0.0)


def _record_shift(found: FeederResult, dispatched: Circuit, active: Circuit, t_s: float) -> None:
    shifts_pu = dispatched.voltages_pu() - active.voltages_pu()
    most = int(abs(shifts_pu).argmax())
    if found.var_shift is None or abs(shifts_pu[most]) > abs(found.var_shift.shift_pu):
        found.var_shift = Shift(dispatched.watched_buses[most], float(shifts_pu[most]), t_s)


def _record(case: FeederCase, circuit: Circuit, earlier_pu: Values, t_s: float) -> None:
    voltages_pu = circuit.voltages_pu()
    case.substation_kw.append(circuit.substation_kw())
    case.lowest_pu.append(float(voltages_pu.min()))
    case.highest_pu.append(float(voltages_pu.max()))
    excess_pu = _excess(voltages_pu)
    # A bus that was too low and is now too high has a new violation.
    earlier = excess_pu * earlier_pu > 0
    new_pu = np.where(earlier, 0.0, abs(excess_pu))
    buses = circuit.watched_buses
    case.earlier_buses.update(buses[index] for index in np.flatnonzero(earlier))
    case.new_buses.update(buses[index] for index in np.flatnonzero(new_pu))
    worst = int(new_pu.argmax())
    known_pu = abs(_excess(np.array(case.worst_new.voltage_pu))) if case.worst_new else 0.0
    if new_pu[worst] > known_pu:
        case.worst_new = Violation(buses[worst], float(voltages_pu[worst]), t_s)
