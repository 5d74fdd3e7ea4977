"""The outcome of a feeder study, and its table."""

from dataclasses import asdict, dataclass, field
from typing import Any

from dcn.testbed.results.summary_text import Table, aligned, counted, kilowatts

RANGE_A_PU = (0.95, 1.05)
"""ANSI C84.1's service voltage."""


@dataclass(frozen=True, slots=True)
class Violation:
    bus: str
    voltage_pu: float
    t_s: float


@dataclass(frozen=True, slots=True)
class Shift:
    bus: str
    shift_pu: float
    t_s: float


@dataclass(slots=True)
class FeederCase:
    """The feeder under one behaviour of the fleet. The lists have a value for each solve."""

    substation_kw: list[float] = field(default_factory=list)
    lowest_pu: list[float] = field(default_factory=list)
    highest_pu: list[float] = field(default_factory=list)
    earlier_buses: set[str] = field(default_factory=set)
    """Outside Range A at a time when they would be with no fleet too."""
    new_buses: set[str] = field(default_factory=set)
    worst_new: Violation | None = None

    def voltage_range(self) -> str:
        return f"{min(self.lowest_pu):.3f} to {max(self.highest_pu):.3f} pu"

    def figures(self) -> dict[str, Any]:
        return {
            "substation_end_kw": self.substation_kw[-1],
            "substation_min_kw": min(self.substation_kw),
            "substation_max_kw": max(self.substation_kw),
            "lowest_pu": min(self.lowest_pu),
            "highest_pu": max(self.highest_pu),
            "earlier_violations": sorted(self.earlier_buses),
            "new_violations": sorted(self.new_buses),
            "worst_new": asdict(self.worst_new) if self.worst_new else None,
        }


@dataclass(slots=True)
class FeederResult:
    file: str
    buses: int
    loads: int
    placement: dict[str, str]
    """Each device's bus."""
    times_s: list[float]
    no_fleet: FeederCase = field(default_factory=FeederCase)
    without_dispatch: FeederCase = field(default_factory=FeederCase)
    """The devices left to their own control: PV gives all it can and the rest idle."""
    with_dispatch: FeederCase = field(default_factory=FeederCase)
    without_vars: FeederCase | None = None
    """The dispatched active power alone, for a run in which the fleet gave reactive power."""
    var_shift: Shift | None = None
    """The most by which that reactive power moved a voltage."""

    def cases(self) -> dict[str, FeederCase]:
        cases = {"No fleet": self.no_fleet, "Without dispatch": self.without_dispatch}
        if self.without_vars:
            cases["Dispatch without vars"] = self.without_vars
        return cases | {"With dispatch": self.with_dispatch}

    def figures(self) -> dict[str, Any]:
        return {
            "file": self.file,
            "buses": self.buses,
            "loads": self.loads,
            "no_fleet": self.no_fleet.figures(),
            "without_dispatch": self.without_dispatch.figures(),
            "with_dispatch": self.with_dispatch.figures(),
            "without_vars": self.without_vars.figures() if self.without_vars else None,
            "var_shift": asdict(self.var_shift) if self.var_shift else None,
            "placement": self.placement,
        }

    def headline(self) -> str:
        return f"Feeder {self.file}: {self.buses:,} buses, {counted(self.loads, 'load')}"

    def table(self) -> Table:
        heading = "|Substation, at the end|Least|Most|Voltage|Buses out before|Newly out"
        return [heading.split("|")] + [
            [
                name,
                kilowatts(case.substation_kw[-1]),
                kilowatts(min(case.substation_kw)),
                kilowatts(max(case.substation_kw)),
                case.voltage_range(),
                f"{len(case.earlier_buses):,}",
                f"{len(case.new_buses):,}",
            ]
            for name, case in self.cases().items()
        ]

    def verdict(self) -> str:
        limits = "ANSI C84.1 Range A ({} to {} pu)".format(*RANGE_A_PU)
        worst = self.with_dispatch.worst_new
        if worst is None:
            return f"The dispatched fleet takes no bus out of {limits}"
        return (
            f"The dispatched fleet takes buses out of {limits}; the worst is {worst.bus}, "
            f"with {worst.voltage_pu:.4f} pu at {worst.t_s:,.1f} s"
        )

    def var_verdict(self) -> str | None:
        if (shift := self.var_shift) is None:
            return None
        return (
            f"Its reactive power moves the voltage most at bus {shift.bus}: "
            f"by {shift.shift_pu:+.4f} pu at {shift.t_s:,.1f} s"
        )

    def lines(self) -> list[str]:
        verdicts = filter(None, (self.verdict(), self.var_verdict()))
        return [self.headline(), *aligned(self.table(), names=1), *verdicts]
