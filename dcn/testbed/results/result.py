"""What a run leaves behind, whether it ran in virtual time or live."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dcn.protocol.settings import Weights
from dcn.protocol.status import Epoch, FleetStatus


class TraceRow(NamedTuple):
    t_s: float
    device: str
    setpoint_kw: float | None
    output_kw: float


@dataclass(slots=True)
class RunResult:
    weights: Weights
    live: bool
    seed: int
    duration_s: float
    trace: list[TraceRow] = field(default_factory=list)
    """In time order: every device at 0 s, then each change as the simulated inverter sees it."""
    commands: list[tuple[float, float | None]] = field(default_factory=list)
    """When each absolute command was asked for; None is a release."""
    statuses: list[tuple[float, FleetStatus]] = field(default_factory=list)
    """What the aggregator knew, whenever it changed."""
    epochs: list[tuple[float, Epoch]] = field(default_factory=list)
    """As the first command node saw them."""
    messages: int = 0
    """Between nodes, heartbeats aside."""
    heartbeats: int = 0
