"""Everything that crosses a link. Each message holds state, so a repeat does no harm.

The bounds are checked on decoding. They are far beyond real use, and keep every sum finite. A
field that has its default is left out, so a default never changes.
"""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field

from dcn.protocol.bounds import Count, Fraction, Level, Name, Names, Power, Seconds, Width
from dcn.protocol.settings import MAX_COMMAND_NODES
from dcn.protocol.sums.health import NO_HEALTH, Health
from dcn.protocol.sums.losses import NO_LOSSES, Lineage, Losses
from dcn.protocol.sums.total import Sums

MAX_POWER_KW = 1e9
UNKNOWN = 1e30
"""Stands in for the max or min of a ratio that has no positive denominator yet."""
REMEMBERED_REQUESTS = 8

Ratio = Annotated[float, Field(ge=-UNKNOWN, le=UNKNOWN)]
Ratios = Annotated[tuple[Ratio, ...], Field(min_length=7, max_length=7)]
Key = tuple[Count, Count, Name]
"""Orders commands: sequence, revision, issuer."""

NO_COMMAND: Key = (0, 0, "")


@dataclass(slots=True)
class Command:
    """The absolute ρ_d and each command node's share of it, or with no power, a release."""

    sequence: Count
    revision: Count
    """Counts moves of shares, which must never outrank a newer command."""
    issuer: Name
    power_kw: Power | None
    shares_kw: Annotated[dict[Name, Power], Field(max_length=MAX_COMMAND_NODES)]
    hold_s: Seconds
    """What is left of the hold time as this copy is sent."""
    fleet_nodes: Count
    black_start: bool = False
    requests: Annotated[tuple[Name, ...], Field(max_length=REMEMBERED_REQUESTS)] = ()
    """The ids of the latest Δρ_d, so that even a new aggregator knows a retry."""
    age_s: Annotated[float, Field(ge=0, le=1e12)] = 0.0
    """How long ago the operator gave it."""
    reactive_kvar: Power | None = None
    shares_kvar: Annotated[dict[Name, Power], Field(max_length=MAX_COMMAND_NODES)] = field(
        default_factory=dict
    )
    t: Literal["command"] = "command"

    @property
    def key(self) -> Key:
        return (self.sequence, self.revision, self.issuer)


@dataclass(slots=True)
class Ping:
    """The heartbeat: the newest command that the sender knows."""

    key: Key = NO_COMMAND
    pulse_age_s: Seconds | None = None
    """How long ago a heartbeat that has reached the sender left a command node."""
    pulse: Count | None = None
    """Its number, where the tree mends in place. There, most pings leave the key out."""
    present: Names = ()
    """The command nodes in the sender's tree, when they have changed."""
    kept_out: bool = False
    """The sender does not use this link yet, because it has kept failing."""
    stranded: bool = False
    """The sender has no other way to the fleet, and will fall back without this link."""
    t: Literal["ping"] = "ping"


@dataclass(slots=True)
class Hello:
    """The sender's place in the fleet, sent on a new link and whenever it changes."""

    view: Count
    age_s: Seconds | None
    """How long ago the loss that began this view happened, if a loss did."""
    sources: Annotated[dict[Name, Count], Field(max_length=MAX_COMMAND_NODES)]
    """Command nodes that reach the sender. An odd count says that one hears an aggregator."""
    sinks: Names = ()
    """Command nodes that the sender reaches. Only uniform weights need them."""
    root: Name | None = None
    parent: bool = False
    """The receiver is the sender's parent."""
    depth: Count = 0
    near: Count | None = None
    """Hops to a command node that is nearer than the root."""
    feeder: bool = False
    """The receiver is the first of those hops."""
    feeds: bool = True
    """The sender passes mass over this link in this view."""
    key: Key = NO_COMMAND
    mends: bool | None = None
    """In this view the tree mends in place. A node of release 0.1 does not say."""
    serial: Count = 0
    """Orders the sender's hellos."""
    newcomer: bool = False
    """Uniform weights: this view has a node that was not serving before it."""
    lineage: Lineage = ()
    generation: Count = 0
    pulse: Count = 0
    left: Lineage = ()
    left_s: Seconds = 0.0
    """What the receiver was counted under as the sender's child, and how long ago that broke."""
    yours: Lineage = ()
    yours_s: Seconds = 0.0
    """Where the receiver was when the sender lost it, and how long ago."""
    guessed: bool = False
    """The sender has restarted too, and `yours` is its own old place, which may have been above."""
    t: Literal["hello"] = "hello"


@dataclass(slots=True)
class Up:
    """Tree weights, toward the root: the subtree's sums, and max/min of the levels it applied."""

    view: Count
    root: Name
    version: Count
    """Changes whenever the range in `sums` does."""
    sums: Sums
    epoch: Count
    """The newest that the whole subtree has dispatched."""
    z: Level
    w: Level
    command_nodes: Count = 0
    """How many of them are in the subtree."""
    height_s: Seconds = 0.0
    """How long a message takes from the sender's farthest descendant."""
    revision: Count = 0
    """Changes as `version` does, but not for batteries that only drift between steps."""
    sources: Annotated[dict[Name, bool], Field(max_length=MAX_COMMAND_NODES)] = field(
        default_factory=dict
    )
    """The command nodes in the subtree, and whether each hears an aggregator."""
    joining: bool = False
    """Some node in the subtree has a new child, whose sums are still to come."""
    losses: Losses = NO_LOSSES
    tag: Count = 0
    """In the first from a place, that place: an older one must not be taken for it."""
    t: Literal["up"] = "up"


@dataclass(slots=True)
class Down:
    """Tree weights, away from the root: the levels, and which version of the sums they are for.

    One that repeats an epoch changes only the trim, and is not confirmed.
    """

    view: Count
    root: Name
    epoch: Count
    version: Count
    level: Level | None
    key: Key
    command: Command | None = None
    trim: Fraction = 0.0
    reactive: Fraction | None = None
    t: Literal["down"] = "down"


@dataclass(slots=True)
class Ahead:
    """Tree weights: a new command and its ratio, from a command node nearer than the root."""

    view: Count
    command: Command
    level: Level
    reactive: Fraction | None = None
    t: Literal["ahead"] = "ahead"


@dataclass(slots=True)
class Totals:
    """One part of the fleet, as its command nodes know it."""

    sums: Sums
    dispatched_kw: Power
    key: Key
    """The command that was last dispatched in full."""
    settled: bool
    accuracy_kw: Width = 0.0
    crossing_s: Seconds | None = None
    """How long a wave takes from the root to the farthest node."""


@dataclass(slots=True)
class Summary:
    """Tree weights, from the root to the other command nodes only."""

    view: Count
    root: Name
    totals: Totals
    level: Level | None
    """The last that every node confirmed."""
    reactive: Fraction | None = None
    present: Names = ()
    held_kw: Power | None = None
    """What lost nodes still give. None unless the root serves every share of the command."""
    absent_s: Annotated[dict[Name, Seconds], Field(max_length=MAX_COMMAND_NODES)] = field(
        default_factory=dict, compare=False
    )
    """As in a report."""
    t: Literal["summary"] = "summary"


@dataclass(slots=True)
class Mass:
    """Uniform weights: one iteration's share of r and s, with the running max z and min w."""

    view: Count
    k: Count
    x: Annotated[tuple[Power, ...], Field(min_length=8, max_length=8)]
    z: Ratios
    w: Ratios
    tokens: Count = 0
    t: Literal["mass"] = "mass"


@dataclass(slots=True)
class Stop:
    """Uniform weights: the max and min on which the sender stopped at iteration k."""

    view: Count
    k: Count
    z: Ratios
    w: Ratios
    t: Literal["stop"] = "stop"


@dataclass(slots=True)
class Roll:
    """Uniform weights: the health of the sender, and of all whose way home leads through it."""

    view: Count
    health: Health = NO_HEALTH
    t: Literal["roll"] = "roll"


@dataclass(slots=True)
class Report:
    """All that an aggregator learns: the command, the command nodes in a part, and its totals."""

    command: Command | None
    present: Names
    absent_s: Annotated[dict[Name, Seconds], Field(max_length=MAX_COMMAND_NODES)] = field(
        default_factory=dict
    )
    """How long ago each command node that has left this part was last in it."""
    totals: Totals | None = None
    nodes_at_least: Count = 0
    """Uniform weights know this long before they know the totals."""
    t: Literal["report"] = "report"


Message = Command | Ping | Hello | Up | Down | Ahead | Summary | Mass | Stop | Roll | Report
