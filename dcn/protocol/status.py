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
class Lasting:
    """The fleet's highest and lowest total that can be held for so long, under the present sun."""

    duration_s: float
    max_kw: float
    min_kw: float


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

    delivered: bool = False
    """The command is settled, and the measured power is what it asks for."""

    stored_kwh: float | None = None
    room_kwh: float | None = None
    """What the batteries can still give and take. None under uniform weights."""
    batteries_left_out: int = 0
    """They state no capacity or no charge, and count in none of the figures of energy."""
    endurance_s: float | None = None
    """How long the live command can be held under the present sun. None if it is not known."""
    lasting: tuple[Lasting, ...] = ()
    """With `sharing = "endurance"`: for 15 minutes, 1 hour and 4 hours."""
    curve: tuple[Lasting, ...] = ()
    """The same for enough durations to draw."""

    reactive_kvar: float | None = None
    """None if the live command leaves reactive power to the inverters."""
    dispatched_kvar: float | None = None
    shortfall_kvar: float | None = None
    delivered_kvar: float | None = None
    min_kvar: float | None = None
    max_kvar: float | None = None

    missing: tuple[str, ...] = ()
    """Nodes that a neighbour has lost. Like every list of names here, it is bounded."""
    missing_behind: int = 0
    """How many more are out of reach, and not named."""
    devices_lost: int = 0
    devices_not_following: int = 0
    devices_simulated: int = 0
    devices_real: int = 0
    nodes_with_lost_devices: tuple[str, ...] = ()
    nodes_not_following: tuple[str, ...] = ()
    certificates_ending: int = 0
    nodes_with_ending_certificates: tuple[str, ...] = ()
    versions: tuple[tuple[str, int], ...] = ()
    """Each version of dcn, and how many nodes run it."""
    nodes_unreported: int = 0
    """Nodes of release 0.1, and those behind them, which give only their range and output."""
    crossing_s: float | None = None
    """How long a message takes to cross the fleet, as measured."""
    lease_needed_s: float | None = None
    """The `lease_s` that this calls for, if the present one is too short."""
