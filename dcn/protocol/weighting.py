"""The seam between a node and its weighting, which knows neither sockets nor devices."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Set
from dataclasses import dataclass, field
from typing import Protocol

from dcn import __version__
from dcn.protocol.effects import Dispatch, Offer
from dcn.protocol.membership.commands import Commands
from dcn.protocol.membership.mandate import Mandate
from dcn.protocol.membership.views import Membership
from dcn.protocol.messages import Hello, Message, Totals
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.status import Epoch
from dcn.protocol.sums.delivery import Delivery
from dcn.protocol.sums.health import About
from dcn.protocol.sums.reactive import Reactive
from dcn.protocol.sums.stores import Stores

_PLAIN = About(__version__)


class Capacity(Protocol):
    @property
    def offer(self) -> Offer: ...

    @property
    def output_kw(self) -> float: ...

    @property
    def delivery(self) -> Delivery: ...

    @property
    def reactive(self) -> Reactive: ...

    @property
    def stores(self) -> Stores: ...

    @property
    def rated_kw(self) -> tuple[float, float]: ...

    @property
    def condition(self) -> tuple[int, int, int]:
        """How many devices it has, has lost, and sees not following."""


@dataclass(slots=True)
class Context:
    """What a weighting may see and do."""

    id: str
    command_node: bool
    settings: ProtocolSettings
    site: Capacity
    membership: Membership
    commands: Commands
    mandate: Mandate
    on_epoch: Callable[[Epoch], None] | None
    outbox: list[tuple[str, Message]] = field(default_factory=list)
    changed: bool = True
    """Set to have the node look again at its dispatch, its announcements and its reports."""
    started_at: float = 0.0
    about: About = _PLAIN

    def send_command(self, peer: str, now: float) -> None:
        if (command := self.commands.copy(now)) is not None:
            self.outbox.append((peer, command))


class Weighting(ABC):
    """Finds the level at which a part of the fleet gives the shares of its command nodes."""

    uses_one_way_links: bool

    def __init__(self, context: Context) -> None:
        self.context = context
        self.deadline = math.inf
        self.dispatch: Dispatch | None = None
        """The answer in this view. With none, the node holds its output."""
        self.totals: Totals | None = None
        """At command nodes."""
        self.nodes_at_least = 0
        self.led = False
        self.parent: str | None = None
        self.epoch = 0
        self.settled = False
        self.spares: Set[str] = frozenset()
        """Links that it does not need for now, and that are pinged seldom."""
        self.beat_at = math.inf
        """Set to have the next heartbeat sent by then."""

    @property
    def pulse(self) -> int | None:
        """The number of the root's last heartbeat, at a node that has a place in a tree."""
        return None

    @property
    @abstractmethod
    def backlog(self) -> int:
        """How many messages or past states are being kept."""

    @abstractmethod
    def restart(self, now: float) -> None:
        """A new view has begun."""

    @abstractmethod
    def link_up(self, peer: str, now: float) -> None: ...

    @abstractmethod
    def survives_loss_of(self, peer: str) -> bool:
        """Whether the view can go on without this link."""

    @abstractmethod
    def arrange(self, now: float) -> None:
        """Membership may have changed. Called before the node's hellos go out."""

    @abstractmethod
    def greet(self, peer: str, hello: Hello) -> None:
        """Add this weighting's part to a hello."""

    @abstractmethod
    def new_command(self, source: str, carrier: Message, now: float) -> None:
        """Pass on a newer command, which came from `source` as or inside `carrier`."""

    @abstractmethod
    def receive(self, peer: str, message: Message, now: float) -> None: ...

    @abstractmethod
    def poll(self, now: float) -> None: ...

    # A weighting may leave the rest as they are.

    def lose(self, peer: str, heard_at: float, now: float) -> None:  # noqa: B027
        """A link is lost, and the view goes on."""

    def meet(self, peer: str, hello: Hello, now: float) -> None:  # noqa: B027
        """A hello has come, before whatever its sender sent next."""

    def hear_pulse(self, peer: str, pulse: int, now: float) -> None:  # noqa: B027
        """A neighbour's heartbeat has come."""

    def beat(self) -> None:  # noqa: B027
        """This node's heartbeat is about to go out."""
