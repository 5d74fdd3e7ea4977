"""One node: its links, its command, its weighting and its site, behind one event-driven face."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from dcn.protocol.effects import Dispatch, Effects
from dcn.protocol.membership.commands import Commands
from dcn.protocol.membership.liveness import Liveness
from dcn.protocol.membership.mandate import Mandate
from dcn.protocol.membership.views import Direction, Membership
from dcn.protocol.messages import (
    NO_COMMAND,
    Ahead,
    Command,
    Down,
    Hello,
    Key,
    Message,
    Ping,
    Report,
)
from dcn.protocol.settings import MAX_HOLD_S, ProtocolSettings
from dcn.protocol.site import Reading, Site
from dcn.protocol.status import Epoch, NodeStatus
from dcn.protocol.tree.weights import Tree
from dcn.protocol.uniform.weights import Uniform
from dcn.protocol.weighting import Context, Weighting

__all__ = ["AGGREGATOR_PREFIX", "Direction", "Node"]

AGGREGATOR_PREFIX = "@"
"""Starts the name of a peer that is an aggregator's connection."""

_PASSES = 8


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
        self._neighbours = dict(neighbours)
        self._liveness = Liveness(settings, now, follows=not command_node)
        self._membership = Membership(
            node_id, settings, command_node=command_node, now=now, on_view=self._on_view
        )
        self._mandate = Mandate(self._membership, self.commands, settings)
        self._context = Context(
            node_id, command_node, settings, site, self._membership, self.commands, self._mandate,
            on_epoch,
        )  # fmt: skip
        self.weighting: Weighting = (Tree if settings.weights == "tree" else Uniform)(self._context)
        self._started_at = now
        self._review_at = now
        self._vouched_until = self._pulse_passed_on = -math.inf
        self._has_met_fleet = False
        self._ungreeted: list[str] = []
        self._reported: dict[str, object] = {}
        self._drops: list[str] = []

    def link_up(self, peer: str, now: float) -> None:
        self.link_down(peer, now)
        direction = self._neighbours.get(peer)
        if peer.startswith(AGGREGATOR_PREFIX) and self._context.command_node:
            self._reported[peer] = None
        elif direction is None:
            self._drops.append(peer)
            return
        elif direction == "both" or self.weighting.uses_one_way_links:
            if direction != "in":
                self._context.send_command(peer, now)
            self._membership.links[peer] = direction
            self._ungreeted.append(peer)
            self.weighting.link_up(peer, now)
        self._liveness.heard[peer] = now
        self._context.changed = True

    def link_down(self, peer: str, now: float) -> None:
        heard_at = self._liveness.heard.pop(peer, None)
        if heard_at is None:
            return
        context, membership = self._context, self._membership
        context.outbox[:] = [each for each in context.outbox if each[0] != peer]
        context.changed = True
        self._reported.pop(peer, None)
        if membership.links.pop(peer, None) is None:
            return
        if not self.weighting.survives_loss_of(peer):
            membership.renew(now, heard_at)
        elif membership.hellos.pop(peer, None) is None:
            membership.backdate(heard_at, now)  # It was lost before this view began.

    def receive(self, peer: str, message: Message, now: float) -> None:
        if peer not in self._liveness.heard:
            return
        arrived_at = self._liveness.hear(peer, now)
        direction = self._membership.links.get(peer)
        if direction is None:
            if peer in self._reported:
                self._from_aggregator(peer, message, arrived_at, now)
        elif isinstance(message, Ping):
            self._on_ping(peer, direction, message, arrived_at, now)
        elif isinstance(message, Hello):
            self._membership.receive(peer, message, now)
            self._context.changed = True
        elif direction == "out":
            return
        elif isinstance(message, Command):
            self._adopt(peer, message, arrived_at, now)
        else:
            if isinstance(message, Down | Ahead):
                self._adopt(peer, message, arrived_at, now)
            self.weighting.receive(peer, message, now)

    def observe(self, device: str, reading: Reading | None, now: float) -> None:
        self.site.observe(device, reading, now)

    def set_neighbours(self, neighbours: Mapping[str, Direction], now: float) -> None:
        for peer, direction in self._neighbours.items():
            if neighbours.get(peer) != direction and peer in self._liveness.heard:
                self.link_down(peer, now)
                self._drops.append(peer)
        self._neighbours = dict(neighbours)

    def leave(self, now: float) -> None:
        """Hand the site's share to the others. The node should relay a moment longer."""
        self.site.leave(now)

    def poll(self, now: float) -> Effects:
        context, site, weighting = self._context, self.site, self.weighting
        if now >= self._liveness.deadline:
            self._check_links(now)
        if now >= self._review_at:
            context.changed = True
        reviewed = False
        for _ in range(_PASSES):
            if context.changed:
                context.changed, reviewed = False, True
                self._review(now)
            weighting.poll(now)
            if not context.changed:
                break
        if reviewed and self._reported:
            # Last, so that a report never pairs new membership with totals from before it.
            self._report(now)
        deadline = min(self._liveness.deadline, self._review_at, weighting.deadline)
        setpoints = []
        if site.deadline <= now:
            before = (site.offer, site.delivery, site.reactive)
            setpoints = site.poll(now)
            context.changed |= before != (site.offer, site.delivery, site.reactive)
        deadline = now if context.changed else min(deadline, site.deadline)
        effects = Effects(context.outbox, self._drops, setpoints, deadline)
        context.outbox, self._drops = [], []
        return effects

    def status(self, now: float) -> NodeStatus:
        command, own = self.commands.live(now), self.site.offer.total
        return NodeStatus(
            mode=self.dispatch.mode,
            level=self.dispatch.level if self.dispatch.mode == "serve" else None,
            links={peer: peer in self._liveness.heard for peer in self._neighbours},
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

    def _on_view(self, now: float) -> None:
        self.weighting.restart(now)
        self._context.changed = True

    def _on_ping(
        self, peer: str, direction: Direction, ping: Ping, arrived_at: float, now: float
    ) -> None:
        heartbeat_s, mandate = self._settings.heartbeat_s, self._mandate
        # A newer command is normally still on its way. If it stays away, it was lost.
        overdue = now > self.commands.learned_at + heartbeat_s
        if overdue and ping.key < self.commands.key and direction != "in":
            self._context.send_command(peer, now)
        if ping.pulse_age_s is None or direction == "out" or self._context.command_node:
            return
        pulse_at = arrived_at - ping.pulse_age_s
        if mandate.pulse_at is None or pulse_at > mandate.pulse_at:
            mandate.pulse_at = pulse_at
            self._context.changed |= mandate.lapses_at < math.inf
            if pulse_at > self._pulse_passed_on + 0.75 * heartbeat_s:
                # Soon, to keep the pulse fresh. Not at once, or a whole fleet would beat together.
                self._liveness.beat_by(now + heartbeat_s / 50)

    def _pulse_age_s(self, now: float) -> float | None:
        pulse_at = now if self._context.command_node else self._mandate.pulse_at
        if pulse_at is None:
            return None
        self._pulse_passed_on = pulse_at
        return min(now - pulse_at, MAX_HOLD_S)

    def _check_links(self, now: float) -> None:
        silent, beat = self._liveness.poll(now)
        for peer in silent:
            self.link_down(peer, now)
            self._drops.append(peer)
        if beat:
            ping = Ping(self.commands.key, self._pulse_age_s(now))
            self._context.outbox.extend([(peer, ping) for peer in self._liveness.heard])
            if self._reported:
                # A report is state, so repeating it mends whatever the aggregator has got wrong.
                self._reported = dict.fromkeys(self._reported)
                self._context.changed = True

    def _from_aggregator(self, peer: str, message: Message, arrived_at: float, now: float) -> None:
        if isinstance(message, Command):
            self._adopt(peer, message, arrived_at, now)
        # Only an aggregator that stands behind this node's command keeps a small part serving.
        key: Key = message.key if isinstance(message, Command | Ping) else NO_COMMAND
        if key == self.commands.key != NO_COMMAND:
            self._vouched_until = arrived_at + self._settings.vouch_s
            self._context.changed = True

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
        if black and min(self._membership.present, default=None) == self._context.id:
            self._membership.renew(now)

    def _review(self, now: float) -> None:
        membership = self._membership
        if self._context.command_node:
            membership.vouch(now < self._vouched_until, matters=not self._mandate.part_is_whole)
        self.weighting.arrange(now)
        if membership.must_announce or self._ungreeted:
            self._announce(now)
        dispatch = self._choose_dispatch(now)
        if dispatch != self.dispatch:
            self.dispatch = dispatch
            self.site.apply(dispatch, now)
        times = [self.commands.ends_at, self._mandate.lapses_at, self._vouched_until]
        if self.commands.newest is None:
            times += [self._started_at + s for s in (self._settings.grace_s, self._settings.hold_s)]
        self._review_at = min([at for at in times if at > now], default=math.inf)

    def _announce(self, now: float) -> None:
        membership = self._membership
        common = membership.hello(now)
        common.key = self.commands.key
        for peer in membership.links:
            if membership.must_announce or peer in self._ungreeted:
                hello = replace(common)
                self.weighting.greet(peer, hello)
                self._context.outbox.append((peer, hello))
        membership.must_announce, self._ungreeted = False, []

    def _choose_dispatch(self, now: float) -> Dispatch:
        weighting = self.weighting
        may_serve = self._mandate.holds(now, weighting.nodes_at_least, led=weighting.led)
        if self.commands.newest is None:
            return self._without_command(now)
        if self.commands.live(now) is None:
            return Dispatch("released")
        if not may_serve:
            return Dispatch("fallback")
        return weighting.dispatch or self.dispatch

    def _without_command(self, now: float) -> Dispatch:
        """A node that has just started cannot tell an idle fleet from one that it cannot hear."""
        if self._membership.present and (self._liveness.heard or not self._neighbours):
            self._has_met_fleet = True
        if now < self._started_at + self._settings.grace_s:
            return self.dispatch
        idle = self._has_met_fleet or now >= self._started_at + self._settings.hold_s
        return Dispatch("released" if idle else "fallback")

    def _report(self, now: float) -> None:
        membership, weighting = self._membership, self.weighting
        news = (self.commands.key, membership.present, weighting.totals, weighting.nodes_at_least)
        for peer, told in self._reported.items():
            if told != news:
                self._reported[peer] = news
                absent_s = {
                    node: min(max(0.0, now - at), MAX_HOLD_S)
                    for node, at in membership.left_at.items()
                }
                report = Report(
                    self.commands.copy(now),
                    tuple(sorted(membership.present)),
                    absent_s,
                    weighting.totals,
                    weighting.nodes_at_least,
                )
                self._context.outbox.append((peer, report))
