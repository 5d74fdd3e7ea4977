"""Views: which command nodes this node is connected to, with no table of the fleet.

A node that sees the graph change starts a view with a higher number, and the highest number
floods. Every node forgets what it knew on entering a view, and command nodes announce themselves
afresh, so news of a dead one cannot circulate.

That is how uniform weights and nodes of release 0.1 deal with every loss. In a view that `mends`,
the tree deals with losses itself, and says which command nodes it has.
"""

from collections.abc import Callable, Mapping
from typing import Literal

from dcn.protocol.bounds import MAX_COUNT
from dcn.protocol.messages import Hello
from dcn.protocol.settings import MAX_COMMAND_NODES, ProtocolSettings

Direction = Literal["both", "in", "out"]


class Membership:
    def __init__(
        self,
        node_id: str,
        settings: ProtocolSettings,
        *,
        command_node: bool,
        now: float,
        on_view: Callable[[float], None],
    ) -> None:
        self.view = 0
        self.links: dict[str, Direction] = {}
        """The live links that this weighting uses."""
        self.hellos: dict[str, Hello] = {}
        """Each neighbour's latest, in this view."""
        self.present: frozenset[str] = frozenset()
        """The command nodes in this node's part of the fleet."""
        self.left_at: dict[str, float] = {}
        self.entered_at = now
        self.grace_end = now + settings.grace_s
        """When nodes lost in this view give up their output."""
        self.must_announce = False
        self.updates = 0
        """Counts changes to `links` and `hellos`."""
        self.absent: frozenset[str] = frozenset()
        """The neighbours that it would use, if their links were up."""
        self.mends = settings.weights == "tree"
        self.command_node = command_node
        self.loss_at: float | None = None
        """When the loss behind this view happened, if one did."""
        self.vouches = False
        """This command node hears an aggregator."""
        self._released: set[str] = set()
        self._serial = 0
        self._id = node_id
        self._settings = settings
        self._on_view = on_view
        self._directed = settings.weights == "uniform"
        self._sources: dict[str, int] = {}
        self.routes: dict[str, str] = {}
        """With uniform weights, the next hop toward each command node that this node reaches."""
        self._forget()

    @property
    def vouched(self) -> bool:
        """Some command node in this part hears an aggregator."""
        return self.vouches or any(self._sources[n] % 2 for n in self.present if n != self._id)

    @property
    def found_by(self) -> float:
        """However late the news of a loss, a view has until then to find a command node."""
        return self.entered_at + self._settings.silence_s

    def renew(self, now: float, loss_at: float | None = None) -> None:
        self._enter(min(self.view + 1, MAX_COUNT), now, loss_at)

    def start_mending(self, now: float) -> None:
        self.mends = True
        self.renew(now)

    def lose(self, peer: str, heard_at: float, now: float, *, survived: bool) -> None:
        self._released.discard(peer)
        if not survived:
            self.renew(now, heard_at)
        elif self.hellos.pop(peer, None) is None and not self.mends:
            self.backdate(heard_at, now)  # It was lost before this view began.

    def count(self, sources: Mapping[str, bool], lost_at: Mapping[str, float], now: float) -> None:
        """Take the tree's word for its command nodes, and for when any others were lost."""
        gone = dict.fromkeys(self.present, now) | dict(lost_at)
        self._sources = {node: int(vouches) for node, vouches in sources.items()}
        if self._sources.keys() != self.present:
            self.present = frozenset(sources)
        left_at = [(n, at) for n, at in (self.left_at | gone).items() if n not in self.present]
        self.left_at = dict(left_at[-MAX_COMMAND_NODES:])

    def lose_part(self, at: float, now: float) -> None:
        """This node has lost its place in the tree, and with it everybody else."""
        own = {self._id: self.vouches} if self.command_node else {}
        self.count(own, dict.fromkeys(self.present, at), now)
        self.note_loss(at)

    def note_loss(self, at: float) -> None:
        self.grace_end = at + self._settings.grace_s

    def backdate(self, loss_at: float, now: float) -> None:
        """Leases run from the earliest loss behind this view, which may be known only later."""
        if self.loss_at is None or loss_at < self.loss_at - self._settings.heartbeat_s / 2:
            self._set_loss(loss_at, now)
            self.must_announce = True

    def receive(self, peer: str, hello: Hello, now: float) -> bool:
        """Say whether the hello is now that neighbour's latest in this view."""
        if hello.mends is None:
            self._released.add(peer)
        # An old loss is a returning node's own history, and says nothing about this part.
        recent = hello.age_s is not None and hello.age_s < self._settings.grace_s
        loss_at = now - (hello.age_s or 0.0) if recent else None
        if hello.view > self.view:
            self.mends = bool(hello.mends) and not self._directed
            self._enter(hello.view, now, loss_at)
        if self.mends and (self._released or (hello.view == self.view and not hello.mends)):
            self.mends = False
            self.renew(now, loss_at)
        last = self.hellos.get(peer)
        if hello.view < self.view or (last is not None and hello.serial < last.serial):
            return False
        if bool(hello.mends) != self.mends:
            return False  # Two views were begun with one number. Its sender will begin another.
        self.hellos[peer] = hello
        self.updates += 1
        if not self.mends:
            if loss_at is not None:
                self.backdate(loss_at, now)
            self._merge(peer, hello)
        return True

    def vouch(self, hears_aggregator: bool, *, matters: bool) -> None:
        """Tell the part whether this command node hears an aggregator, when it needs to know."""
        self.vouches = hears_aggregator
        if matters and not self.mends and self._sources[self._id] % 2 != hears_aggregator:
            self._sources[self._id] += 1
            self.must_announce = True

    def hello(self, now: float) -> Hello:
        age_s = None
        if self.loss_at is not None and now - self.loss_at < self._settings.grace_s:
            age_s = max(0.0, now - self.loss_at)
        self._serial += 1
        sources = {} if self.mends else dict(self._sources)
        return Hello(
            self.view, age_s, sources, tuple(self.routes), mends=self.mends, serial=self._serial
        )

    def shares_part_with(self, peer: str) -> bool:
        """Both ends of a one-way link reach one command node, and are reached by it."""
        hello = self.hellos.get(peer)
        return hello is not None and any(
            node in hello.sources and node in hello.sinks for node in self.present
        )

    def _enter(self, view: int, now: float, loss_at: float | None) -> None:
        unresolved = self.loss_at if not self.present and now < self.grace_end else None
        if unresolved is not None:
            loss_at = unresolved if loss_at is None else min(loss_at, unresolved)
        elif loss_at is None and self._directed and now < self.grace_end:
            loss_at = self.loss_at  # Those nodes are still running, whoever has come since.
        self.view, self.entered_at = view, now
        self._set_loss(loss_at, now)
        for node in self.present:
            if len(self.left_at) < MAX_COMMAND_NODES:
                self.left_at[node] = now if loss_at is None else loss_at
        self._forget()
        self._on_view(now)

    def _set_loss(self, loss_at: float | None, now: float) -> None:
        self.loss_at = loss_at
        self.grace_end = (now if loss_at is None else loss_at) + self._settings.grace_s
        if self.links:
            self.grace_end = max(self.grace_end, self.found_by)

    def _forget(self) -> None:
        self.hellos = {}
        self.updates += 1
        self._sources = {self._id: int(self.vouches)} if self.command_node else {}
        self.routes = dict.fromkeys(self._sources, self._id) if self._directed else {}
        self._recount()

    def _merge(self, peer: str, hello: Hello) -> None:
        direction = self.links[peer]
        grew = direction != "out" and self._merge_sources(hello.sources)
        if direction != "in" and self._directed:
            for node in hello.sinks:
                if node not in self.routes and len(self.routes) < MAX_COMMAND_NODES:
                    self.routes[node] = peer
                    grew = True
        if grew:
            self._recount()

    def _merge_sources(self, sources: Mapping[str, int]) -> bool:
        grew = False
        for node, count in sources.items():
            room = node in self._sources or len(self._sources) < MAX_COMMAND_NODES
            if room and node != self._id and count > self._sources.get(node, -1):
                self._sources[node] = count
                grew = True
        return grew

    def _recount(self) -> None:
        reach = self._sources.keys() & self.routes if self._directed else self._sources.keys()
        self.present = frozenset(reach)
        for node in self.present:
            self.left_at.pop(node, None)
        self.must_announce = True
