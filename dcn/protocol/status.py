"""What a node and the aggregator tell their operators."""

from dataclasses import dataclass

from dcn.protocol.effects import Mode


@dataclass(frozen=True, slots=True)
class Epoch:
    """The end of one epoch, as a node saw it: the paper's M and m."""

    number: int
    highest: float
    lowest: float
    stopped: bool


@dataclass(frozen=True, slots=True)
class NodeStatus:
    mode: Mode
    level: float | None
    links: dict[str, bool]
    """Each neighbour, and whether it is alive."""
    command_nodes: tuple[str, ...]
    """Those in this node's part of the fleet."""
    view: int
    parent: str | None
    epoch: int
    settled: bool
    sequence: int | None
    command_kw: float | None
    hold_left_s: float
    min_kw: float
    max_kw: float
    output_kw: float
    peers_lost: int
    """How many times a neighbour has been declared dead for its silence."""


@dataclass(frozen=True, slots=True)
class FleetStatus:
    """Fleet totals. The powers are None until a command node has reported some."""

    sequence: int | None
    command_kw: float | None
    """None with no live command."""
    hold_left_s: float
    accepted: bool
    """A command node holds the newest command."""
    settled: bool
    """Every part in reach has finished dispatching it, and no share is waiting to be moved."""
    dispatched_kw: float | None
    shortfall_kw: float | None
    """Command minus dispatched: negative when the fleet cannot absorb enough."""
    delivered_kw: float | None
    """Measured at the devices."""
    min_kw: float | None
    max_kw: float | None
    accuracy_kw: float
    """How far the totals may be off: 0 with tree weights."""
    nodes: int
    expected_nodes: int
    parts: int
    links: dict[str, bool]
    """Each command node, and whether this aggregator hears it."""
    reserved_kw: float
    """Shares left with command nodes out of reach, which may still be serving them."""
    moving: bool
    """A reserved share will be moved within a lease, if this aggregator keeps running."""
    needs_aggregator: bool
    """Some part is so small that it serves only while an aggregator is connected."""
