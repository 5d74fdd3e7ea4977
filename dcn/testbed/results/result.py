"""What a run leaves behind, whether it ran in virtual time or live."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from dcn.fleet.model import Scenario
from dcn.protocol.settings import Weights
from dcn.protocol.status import Epoch, FleetStatus


class TraceRow(NamedTuple):
    t_s: float
    device: str
    setpoint_kw: float | None
    output_kw: float
    output_kvar: float = 0.0


@dataclass(slots=True)
class RunResult:
    weights: Weights
    live: bool
    seed: int
    duration_s: float
    trace: list[TraceRow] = field(default_factory=list)
    """In time order: every inverter at 0 s, then each change as it sees it."""
    commands: list[tuple[float, float | None]] = field(default_factory=list)
    """When each absolute command was asked for; None is a release."""
    statuses: list[tuple[float, FleetStatus]] = field(default_factory=list)
    """What the aggregator knew, whenever it changed."""
    epochs: list[tuple[float, Epoch]] = field(default_factory=list)
    """As the root saw them, or under uniform weights, the first command node."""
    messages: int = 0
    """Between nodes, heartbeats aside."""
    heartbeats: int = 0
    meter_trace: list[TraceRow] = field(default_factory=list)
    """Likewise, the true net export at each meter. Kept apart, so that no sum counts it twice."""
    measured: frozenset[str] | None = None
    """The meters and devices whose sum the command is. None is every device in `trace`."""
    reactive: bool = False
    """Some device has a `rated_kva`."""

    @classmethod
    def of(cls, scenario: Scenario, *, live: bool, seed: int) -> Self:
        """Before anything has happened."""
        fleet = scenario.fleet
        return cls(
            fleet.protocol.weights,
            live,
            seed,
            scenario.duration_s,
            measured=fleet.measured if fleet.protocol.measure == "meters" else None,
            reactive=any(device.rated_kva is not None for device in fleet.devices),
        )
