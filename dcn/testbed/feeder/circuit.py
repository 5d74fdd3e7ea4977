"""One copy of a feeder in OpenDSS. Every OpenDSS command is in this file."""

import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dcn.errors import DcnError, InputError, MissingExtraError
from dcn.testbed.feeder.spelling import Spelling

try:
    import numpy as np
    import opendssdirect
    from numpy.typing import NDArray
except ImportError as error:
    raise MissingExtraError("a [feeder]", "feeder") from error

_QUOTES = ('""', "''", "()", "[]", "{}")
_MAX_ITERATIONS = 100
_LIVE_PU = 0.2
"""Below this a conductor is a neutral or is switched off, and no limit applies."""
_WATT_KW = 0.001


@dataclass(frozen=True, slots=True)
class Connection:
    """Where a generator is wired."""

    bus: str
    conductors: tuple[int, ...]
    phases: int
    kv: float
    delta: bool

    def __str__(self) -> str:
        return ".".join([self.bus, *map(str, self.conductors)])


@dataclass(frozen=True, slots=True)
class Bus:
    phases: tuple[int, ...]
    """Those that are live."""
    line_to_neutral_kv: float


class Circuit:
    def __init__(self, file: Path) -> None:
        if not file.is_file():
            raise InputError(f"{file}: no such feeder file")
        self.file = file
        # A context of its own, so that copies of a feeder keep their own regulator taps.
        self._dss = dss = opendssdirect.NewContext()
        dss.Basic.AllowChangeDir(False)
        dss.Basic.AllowDOScmd(False)
        dss.Basic.AllowEditor(False)
        dss.Basic.AllowForms(False)
        self.spelling = Spelling(file)
        with (
            self.spelling.as_written() as master,
            self._errors(InputError, str(file)),
            tempfile.TemporaryDirectory() as scratch,
        ):
            # `compile` would move the working directory, and the output of any `show` or
            # `export` in the file, to the user's folder. `redirect` moves neither.
            dss.Basic.DataPath(scratch)
            dss.Text.Command(f"redirect {quoted(str(master))}")
            if not dss.Basic.NumCircuits():
                raise InputError(f"{file}: defines no circuit; name the feeder's master file")
            dss.Text.Command("set mode=snapshot")
            dss.Solution.MaxIterations(max(dss.Solution.MaxIterations(), _MAX_ITERATIONS))
            control_iterations = max(dss.Solution.MaxControlIterations(), _MAX_ITERATIONS)
            dss.Solution.MaxControlIterations(control_iterations)
        self._own_load: float = dss.Solution.LoadMult()
        self._load = 1.0
        self._generators: list[Connection] = []
        self._powers_kva: NDArray[np.complex128] = np.zeros(0, np.complex128)
        self._solved = False
        self._solve(InputError, f"{file}, before any device is added")
        with self._errors(InputError, str(file)):
            self._nodes: list[str] = dss.Circuit.AllNodeNames()
            self._branches: list[str] = dss.PDElements.AllNames()
        self._watched = np.flatnonzero(
            (np.array(dss.Circuit.AllBusMagPu()) > _LIVE_PU)
            & np.array([int(name.rpartition(".")[2]) <= 3 for name in self._nodes])
        )
        self.buses = self._read_buses()
        self.watched_buses = [self._nodes[index].rpartition(".")[0] for index in self._watched]
        """The bus of each of `voltages_pu`."""

    def loads(self) -> list[tuple[Connection, float]]:
        """Each load's connection and kW."""
        element = self._dss.CktElement
        return [
            (
                Connection(
                    _bus_of(element.BusNames()[0]),
                    tuple(element.NodeOrder()),
                    load.Phases(),
                    load.kV(),
                    load.IsDelta(),
                ),
                load.kW(),
            )
            for load in self._dss.Loads
        ]

    def upstream(self) -> dict[str, str]:
        """Each bus's neighbour on the way to the source, which has no entry."""
        element = self._dss.CktElement
        touching: dict[str, list[str]] = defaultdict(list)
        for name in self._branches:
            self._dss.Circuit.SetActiveElement(name)
            ends = [_bus_of(terminal) for terminal in element.BusNames()]
            is_open = any(element.IsOpen(end + 1, 0) for end in range(len(ends)))
            if element.Enabled() and not is_open:
                for bus in ends:
                    touching[bus] += ends
        self._dss.Vsources.First()
        source = _bus_of(element.BusNames()[0])
        parents, queue = {source: source}, [source]
        for bus in queue:
            for other in touching[bus]:
                if other not in parents:
                    parents[other] = bus
                    queue.append(other)
        del parents[source]
        return parents

    def connection(self, bus: str, phases: Sequence[int]) -> Connection:
        # OpenDSS rates one phase by the voltage across it, and more by the line voltage.
        kv = self.buses[bus].line_to_neutral_kv * (1 if len(phases) == 1 else math.sqrt(3))
        # Three phases go in delta, which works whether or not the bus has a ground.
        return Connection(bus, tuple(phases), len(phases), kv, delta=len(phases) == 3)

    def add_generators(self, connections: Sequence[Connection]) -> None:
        with self._errors(InputError, str(self.file)):
            for index, each in enumerate(connections):
                # `phases` goes before `kv`, which is read for the phases set so far. Outside
                # vminpu..vmaxpu a generator turns into an impedance. Either would silently
                # inject the wrong power.
                self._dss.Text.Command(
                    f"new generator.dcn_site_{index} phases={each.phases} bus1={quoted(str(each))} "
                    f"conn={'delta' if each.delta else 'wye'} kv={each.kv!r} kw=0 pf=1 model=1 "
                    "status=fixed vminpu=0.5 vmaxpu=1.5"
                )
        self._generators = list(connections)
        self._powers_kva = np.zeros(len(connections), np.complex128)
        self._solved = False

    def solve(self, load: float, powers_kva: NDArray[np.complex128], when: str) -> None:
        """Solve with every load multiplied by `load`, and each generator at its P + jQ."""
        changed = np.flatnonzero(abs(powers_kva - self._powers_kva) > _WATT_KW)
        if self._solved and load == self._load and not changed.size:
            return
        dss = self._dss
        self._load = load
        dss.Solution.LoadMult(self._own_load * load)
        self._powers_kva[changed] = powers_kva[changed]
        for index in changed:
            dss.Generators.Name(f"dcn_site_{index}")
            # Setting kW keeps the old power factor, so kvar must follow it.
            dss.Generators.kW(float(powers_kva[index].real))
            dss.Generators.kvar(float(powers_kva[index].imag))
        where = f"{self.file}, {when}"
        self._solve(DcnError, where)
        for index in np.flatnonzero(self._powers_kva):
            dss.Generators.Name(f"dcn_site_{index}")
            asked, given = self._powers_kva[index], -complex(*dss.CktElement.TotalPowers()[:2])
            if not abs(given - asked) <= 0.02 * abs(asked) + _WATT_KW:
                raise DcnError(
                    f"{where}: bus {self._generators[index]} takes {_shown(given)} in place of "
                    f"{_shown(asked)}, because its voltage is far from its rating; "
                    "give the devices there a stronger `bus`"
                )

    def substation_kw(self) -> float:
        """Positive when the feeder draws from the grid."""
        return -float(self._dss.Circuit.TotalPower()[0])

    def voltages_pu(self) -> NDArray[np.float64]:
        return np.array(self._dss.Circuit.AllBusMagPu(), dtype=np.float64)[self._watched]

    def _solve(self, failure: type[DcnError], where: str) -> None:
        self._solved = False
        with self._errors(failure, f"{where}: the power flow did not converge"):
            self._dss.Solution.Solve()
        # OpenDSS raises nothing here, and leaves its last iterate to be read as an answer.
        if not self._dss.Solution.Converged() or not math.isfinite(self.substation_kw()):
            raise failure(f"{where}: the power flow did not converge")
        self._solved = True

    def _read_buses(self) -> dict[str, Bus]:
        phases = defaultdict(list)
        for index in self._watched:
            name, _, phase = self._nodes[index].rpartition(".")
            phases[name].append(int(phase))
        buses = {}
        for number, name in enumerate(self._dss.Circuit.AllBusNames()):
            self._dss.Circuit.SetActiveBusi(number)
            buses[name] = Bus(tuple(sorted(phases[name])), self._dss.Bus.kVBase())
            if buses[name].phases and not buses[name].line_to_neutral_kv:
                raise InputError(
                    f"{self.file}: bus {name} has no base voltage; "
                    "end the file with `Set VoltageBases=[...]` and `CalcVoltageBases`"
                )
        if not self._watched.size:
            raise InputError(f"{self.file}: no bus is near its base voltage; check VoltageBases")
        return buses

    @staticmethod
    @contextmanager
    def _errors(failure: type[DcnError], where: str) -> Iterator[None]:
        try:
            yield
        except opendssdirect.DSSException as error:
            raise failure(f"{where}: {' '.join(str(error.args[-1]).split())}") from None
        except UnicodeError:
            raise failure(
                f"{where}: a name or a faulty line is not UTF-8; save it as UTF-8"
            ) from None


def quoted(text: str) -> str:
    """One argument of a command. OpenDSS has no escapes, but it has five kinds of quote."""
    if not re.search(r"[\x00-\x1f]", text):
        for opening, closing in map(tuple, _QUOTES):
            if closing not in text:
                return opening + text + closing
    raise InputError(f"{text!r} cannot be passed to OpenDSS; give it a plainer name")


def _shown(power_kva: complex) -> str:
    reactive = f" and {power_kva.imag:,.1f} kvar" if round(power_kva.imag, 1) else ""
    return f"{power_kva.real:,.1f} kW{reactive}"


def _bus_of(terminal: str) -> str:
    return terminal.partition(".")[0].lower()
