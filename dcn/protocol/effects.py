"""The values that cross the protocol's seams: to the devices, and to whatever drives it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from dcn.protocol.messages import Message
from dcn.protocol.sharing import Range

Mode = Literal["undecided", "serve", "fallback", "released"]


@dataclass(frozen=True, slots=True)
class Offer:
    """What a site can give now. Only `total` leaves the node."""

    total: Range = field(default_factory=Range)
    devices: Mapping[str, Range] = field(default_factory=dict)
    revision: int = 0
    """A new offer with the same revision has only drifted between the steps of its tiers."""


@dataclass(frozen=True, slots=True)
class Dispatch:
    """What the fleet wants of a site.

    A level applies to the offer it was worked out for, which may be older than the site's newest.
    The fleet's sum therefore stays exact while a change of capacity is still on its way.
    While a node that has just started is `undecided`, nothing is written.
    """

    mode: Mode = "undecided"
    level: float = 0.0
    offer: Offer = field(default_factory=Offer)
    trim: float = 0.0
    """The share of its quick room, up or down, that the site adds for slower devices."""
    reactive: float | None = None
    """The share of its room for reactive power that each device gives. None leaves that alone."""


@dataclass(frozen=True, slots=True)
class Setpoint:
    """One write: set the power and rewind the reversion timer, or with None, release."""

    device: str
    power_kw: float | None
    reactive_kvar: float | None = None
    """None leaves reactive power to the device, and hands it back if an earlier write took it."""


@dataclass(slots=True)
class Effects:
    """What the driver must do now."""

    messages: list[tuple[str, Message]]
    """To send, in order, by peer. Discard those whose link is down."""
    drops: list[str]
    """Peers that went silent. Close their connections, discard what is queued, and redial."""
    setpoints: list[Setpoint]
    deadline: float
    """Call `poll` again no later than this."""
