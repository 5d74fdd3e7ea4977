"""One node: its links, its command, its weighting and its site, behind one event-driven face."""

import math
from collections.abc import Callable, Mapping

from dcn.protocol.effects import Dispatch, Effects, Setpoint
from dcn.protocol.membership.commands import Commands
from dcn.protocol.membership.mandate import Mandate
from dcn.protocol.membership.neighbours import Neighbours
from dcn.protocol.membership.views import Direction, Membership
from dcn.protocol.messages import Ahead, Command, Down, Hello, Message, Ping
from dcn.protocol.reporting import Reporting
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site import Reading, Site
from dcn.protocol.status import Epoch, NodeStatus
from dcn.protocol.sums.health import About
from dcn.protocol.tree.weights import Tree
from dcn.protocol.uniform.weights import Uniform
from dcn.protocol.weighting import Context, Weighting

__all__ = ["AGGREGATOR_PREFIX", "About", "Direction", "Node"]

AGGREGATOR_PREFIX = "@"
"""Starts the name of a peer that is an aggregator's connection."""


class Node:
    """Feed it events, then call `poll` and do what it says. `now` is monotonic seconds."""

    def __init__(
        self,
        node_id: str,
        settings: ProtocolSettings,
        site: Site,
        neighbours: Mapping[str, Direction],
        *,
        command_node: bool,
        now: float,
        on_epoch: Callable[[Epoch], None] | None = None,
    ) -> None:
        self.site = site
        self.dispatch = Dispatch()
        self.commands = Commands()
        self._settings = settings
        self._membership = Membership(
            node_id, settings, command_node=command_node, now=now, on_view=self._on_view
        )
        self._mandate = Mandate(self._membership, self.commands, settings)
        self._context = Context(
            node_id, command_node, settings, site, self._membership, self.commands, self._mandate,
            on_epoch, started_at=now,
        )  # fmt: skip
        self.weighting: Weighting = (Tree if settings.weights == "tree" else Uniform)(self._context)
        self._neighbours = Neighbours(self._context, self.weighting, neighbours, now)
        self._liveness = self._neighbours.liveness
        self._reporting = Reporting(self._context, self.weighting)
        self._review_at = self._think_at = now
        self._site_revision = site.revision
        self._has_met_fleet = False
        self._drops: list[str] = []

    def link_up(self, peer: str, now: float) -> None:
        self.link_down(peer, now)
        if peer.startswith(AGGREGATOR_PREFIX) and self._context.command_node:
            self._reporting.told[peer] = None
        elif peer in self._neighbours.listed:
            self._neighbours.link_up(peer, now)
        else:
            self._drops.append(peer)
            return
        self._liveness.link_up(peer, now)
        self._context.changed = True

    def link_down(self, peer: str, now: float) -> None:
        heard_at = self._liveness.heard.pop(peer, None)
        if heard_at is None:
            return
        context = self._context
        context.outbox[:] = [each for each in context.outbox if each[0] != peer]
        context.changed = True
        self._reporting.told.pop(peer, None)
        self._neighbours.link_down(peer, heard_at, now)

    def receive(self, peer: str, message: Message, now: float) -> None:
        if peer not in self._liveness.heard:
            return
        arrived_at = self._liveness.hear(peer, now)
        if peer in self._reporting.told:
            if isinstance(message, Command):
                self._adopt(peer, message, arrived_at, now)
            self._reporting.hear(message, arrived_at)
        elif type(message) is Ping:
            self._neighbours.hear_ping(peer, message, arrived_at, now)
        elif isinstance(message, Hello):
            self._neighbours.hear_hello(peer, message, now)
        elif self._membership.links.get(peer, "out") != "out":
            if isinstance(message, Command | Down | Ahead):
                self._adopt(peer, message, arrived_at, now)
            if not isinstance(message, Command):
                self._pass_to_weighting(peer, message, arrived_at, now)

    def observe(self, device: str, reading: Reading | None, now: float) -> None:
        self.site.observe(device, reading, now)

    def describe(self, about: About, now: float) -> None:
        """Say what only the process knows, for the operator's view of the fleet."""
        self._context.about, self._think_at = about, now

    def set_neighbours(self, neighbours: Mapping[str, Direction], now: float) -> None:
        for peer, direction in self._neighbours.listed.items():
            if neighbours.get(peer) != direction and peer in self._liveness.heard:
                self.link_down(peer, now)
                self._drops.append(peer)
        self._neighbours.relist(neighbours)

    def leave(self, now: float) -> None:
        """Hand the site's share to the others. The node should relay a moment longer."""
        self.site.leave(now)
        self._think_at = now

    @property
    def due_at(self) -> float:
        """When `poll` next has work. Most heartbeats and readings give it none to do at once."""
        context, site = self._context, self.site
        if context.changed or context.outbox or self._drops or site.revision != self._site_revision:
            return -math.inf
        at = self._think_at if self._think_at < site.deadline else site.deadline
        return at if at < self._liveness.deadline else self._liveness.deadline

    def poll(self, now: float) -> Effects:
        context, site, liveness = self._context, self.site, self._liveness
        beats = now >= liveness.deadline and self._check_links(now)
        if context.changed or now >= self._think_at or site.revision != self._site_revision:
            self._think(now)
        if beats:
            # After the hellos, so that a pulse is never taken for one of an earlier tree.
            self._neighbours.beat(now)
            if self._reporting.told:
                self._reporting.repeat(now)
        setpoints = self._write(now) if site.deadline <= now else []
        deadline = self._think_at if self._think_at < site.deadline else site.deadline
        if liveness.deadline < deadline:
            deadline = liveness.deadline
        effects = Effects(context.outbox, self._drops, setpoints, deadline)
        context.outbox, self._drops = [], []
        return effects

    def status(self, now: float) -> NodeStatus:
        command, own = self.commands.live(now), self.site.offer.total
        return NodeStatus(
            mode=self.dispatch.mode,
            level=self.dispatch.level if self.dispatch.mode == "serve" else None,
            links={peer: peer in self._liveness.heard for peer in self._neighbours.listed},
            command_nodes=tuple(sorted(self._membership.present)),
            view=self._membership.view,
            parent=self.weighting.parent,
            epoch=self.weighting.epoch,
            settled=self.weighting.settled,
            sequence=self.commands.key[0] or None,
            command_kw=None if command is None else command.power_kw,
            hold_left_s=self.commands.hold_left_s(now),
            min_kw=own.min_kw,
            max_kw=own.max_kw,
            output_kw=self.site.output_kw,
            peers_lost=self._liveness.peers_lost,
        )

    def _think(self, now: float) -> None:
        context, weighting = self._context, self.weighting
        self._site_revision = self.site.revision
        reviews = context.changed or now >= self._review_at
        if reviews:
            self._review(now)
        weighting.poll(now)
        if weighting.beat_at <= now and self._membership.mends:
            self._liveness.beat_by(now)
        again = context.changed
        if again:
            self._review(now)
        if self._reporting.told and (reviews or again):
            # Last, so that a report never pairs new membership with totals from before it.
            self._reporting.report(now)
        self._think_at = now if again else max(min(self._review_at, weighting.deadline), now)

    def _write(self, now: float) -> list[Setpoint]:
        site = self.site
        before, delivery = (
            (site.offer, site.output_kw, site.reactive, site.condition),
            site.delivery,
        )
        setpoints = site.poll(now)
        # Room moves with every share. Until a trim rests on it, it can wait for the confirmation.
        after = site.delivery
        news = after is not delivery and (after.trimmed or after.gaps_kw != delivery.gaps_kw)
        if news or before != (site.offer, site.output_kw, site.reactive, site.condition):
            self._think_at = now
        return setpoints

    def _on_view(self, now: float) -> None:
        self.weighting.restart(now)
        self._context.changed = True

    def _check_links(self, now: float) -> bool:
        """Drop the silent, and say whether a heartbeat is due."""
        silent, beats = self._liveness.poll(now)
        for peer in silent:
            self.link_down(peer, now)
            self._drops.append(peer)
        return beats

    def _pass_to_weighting(self, peer: str, message: Message, at: float, now: float) -> None:
        weighting, self._think_at = self.weighting, now
        epoch = weighting.epoch
        weighting.receive(peer, message, now)
        if weighting.epoch > epoch and weighting.led and self._membership.mends:
            # A wave renews the lease as a pulse does, so a node that has just rejoined may follow.
            self._context.changed |= self._mandate.hear_pulse(at, now)

    def _adopt(
        self, peer: str, carrier: Command | Down | Ahead, arrived_at: float, now: float
    ) -> None:
        command = carrier if isinstance(carrier, Command) else carrier.command
        if command is None:
            return
        sequence = self.commands.key[0]
        self._context.changed = True
        if self.commands.live(now) is None:
            self.weighting.dispatch = None
        if not self.commands.offer(command, arrived_at):
            return
        self.weighting.new_command(peer, carrier, now)
        black = command.black_start and command.sequence > sequence and not command.revision
        if black and self._leads:
            self._membership.renew(now)

    @property
    def _leads(self) -> bool:
        if self._membership.mends:
            return self._context.command_node and self.weighting.parent is None
        return min(self._membership.present, default=None) == self._context.id

    def _review(self, now: float) -> None:
        context, weighting, mandate = self._context, self.weighting, self._mandate
        vouched_until = self._reporting.vouched_until
        if context.command_node:
            self._membership.vouch(now < vouched_until, matters=not mandate.part_is_whole)
        weighting.arrange(now)
        context.changed = False
        mandate.review(now, weighting.nodes_at_least, led=weighting.led, leads=self._leads)
        dispatch = self._choose_dispatch(now)
        if dispatch != self.dispatch:
            self.dispatch = dispatch
            self.site.apply(dispatch, now)
        adrift = self._membership.mends and weighting.pulse is None
        self._neighbours.stranded = adrift and dispatch.mode == "serve"
        self._neighbours.announce(now)
        times = [self.commands.ends_at, mandate.lapses_at, vouched_until]
        if self.commands.newest is None:
            waits_s = (self._settings.grace_s, self._settings.hold_s)
            times += [context.started_at + wait_s for wait_s in waits_s]
        self._review_at = min([at for at in times if at > now], default=math.inf)

    def _choose_dispatch(self, now: float) -> Dispatch:
        if self.commands.newest is None:
            return self._without_command(now)
        if self.commands.live(now) is None:
            return Dispatch("released")
        if not self._mandate.holds(now):
            return Dispatch("fallback")
        return self.weighting.dispatch or self.dispatch

    def _without_command(self, now: float) -> Dispatch:
        """A node that has just started cannot tell an idle fleet from one that it cannot hear."""
        if self._membership.present and (self._liveness.heard or not self._neighbours.listed):
            self._has_met_fleet = True
        started_at = self._context.started_at
        if now < started_at + self._settings.grace_s:
            return self.dispatch
        idle = self._has_met_fleet or now >= started_at + self._settings.hold_s
        return Dispatch("released" if idle else "fallback")
