"""Tree weights: the same sums and max/min as Algorithm 1, along a tree of fastest paths.

In each view the command node with the lowest id floods its name, and a node's parent is whoever
brought it first. The tree then stays as it is until the next view, so no node is counted twice.

An epoch is one wave. `Down` carries the ratio and nodes dispatch as it passes. `Up` brings back
each subtree's sums and the max and min of what was dispatched.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dcn.protocol.bounds import MAX_COUNT
from dcn.protocol.effects import Dispatch, Offer
from dcn.protocol.messages import NO_COMMAND, Ahead, Down, Hello, Key, Message, Summary, Sums, Up
from dcn.protocol.sharing import add_ranges
from dcn.protocol.tree.head_start import HeadStart
from dcn.protocol.tree.root import Root
from dcn.protocol.weighting import Context, Weighting

_KEPT_VERSIONS = 64
_SHORTCUT_HOPS = 2
"""A new link that saves more hops than this is worth a new tree."""
_SLACK = 1.2
"""Waits are this much longer than the delays that they cover, for jitter."""
_BATCH_S = 0.001
_CONFIRM_S = 0.05
"""A leaf confirms this much later, so that where nodes share a CPU the setpoints go out first."""


class Snapshot(NamedTuple):
    """What one version of this subtree's sums was made of."""

    offer: Offer
    children: dict[str, int]


@dataclass(slots=True)
class Child:
    up: Up
    told: Key = NO_COMMAND
    delay_s: float = 0.0
    """One way, to its farthest descendant: half the time that its last wave took."""


class Tree(Weighting):
    uses_one_way_links = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._as_root = Root(context) if context.command_node else None
        self._arranged = 0
        self._forget()

    def _forget(self) -> None:
        self.dispatch = self.totals = self.parent = None
        self.led = self.settled = False
        self.epoch = self.nodes_at_least = 0
        self._root: str | None = None
        self._depth = 0
        self._head_start = HeadStart(self.context)
        self._children: dict[str, Child] = {}
        self._new_links: dict[str, float] = {}
        self._complete = False
        self._snapshots: dict[int, Snapshot] = {}
        self._version = 0
        self._offer = self.context.site.offer
        self._output_kw = self.context.site.output_kw
        self._level = 0.0
        self._told = (
            self.context.site.delivery,
            self.context.site.reactive,
            self.context.site.stores,
        )
        self._dispatched_key = NO_COMMAND
        self._command_nodes = 0
        self._wave: dict[str, int] = {}
        self._wave_at = self._sent_at = -math.inf
        self._confirmed = 0
        self._send_at = math.inf
        self._summary: Summary | None = None

    @property
    def backlog(self) -> int:
        return len(self._snapshots)

    def restart(self, now: float) -> None:
        self._forget()
        if self._as_root is not None:
            self._as_root.restart()

    def link_up(self, peer: str, now: float) -> None:
        if self._root is not None:
            # Wait, so that a flapping link does not rebuild the tree at every flap.
            self._new_links[peer] = now + self.context.settings.silence_s

    def survives_loss_of(self, peer: str) -> bool:
        self._new_links.pop(peer, None)
        hello = self.context.membership.hellos.get(peer)
        return hello is None or (
            hello.root == self._root and not hello.parent and peer != self.parent
        )

    def arrange(self, now: float) -> None:
        if self._arranged == self.context.membership.updates:
            return
        self._arranged = self.context.membership.updates
        root = min(self.context.membership.present, default=None)
        if root != self._root:
            self._join(root, now)
        self._head_start.arrange(self._depth)

    def _join(self, root: str | None, now: float) -> None:
        context, membership = self.context, self.context.membership
        routes = [(h.depth, peer) for peer, h in membership.hellos.items() if h.root == root]
        if root != context.id and not routes:
            return
        self.restart(now)
        self._root = root
        if root != context.id:
            depth, self.parent = min(routes)
            self._depth = min(depth + 1, MAX_COUNT)
        membership.must_announce = True

    def greet(self, peer: str, hello: Hello) -> None:
        hello.root, hello.parent, hello.depth = self._root, peer == self.parent, self._depth
        self._head_start.greet(peer, hello)

    def new_command(self, source: str, carrier: Message, now: float) -> None:
        context = self.context
        if self.parent is None or isinstance(carrier, Down):
            return
        # The aggregator may not reach the root, so a command climbs from the other command nodes.
        if source != self.parent and (self._command_nodes or not isinstance(carrier, Ahead)):
            context.send_command(self.parent, now)
        if context.command_node and (ahead := self._head_start.begin(self.totals, now)):
            self._run_ahead(ahead)

    def _run_ahead(self, ahead: Ahead) -> None:
        context = self.context
        fresh = self._dispatched_key < ahead.command.key == context.commands.key
        if fresh and ahead.view == context.membership.view and self._snapshots:
            self._dispatched_key = ahead.command.key
            self.dispatch = Dispatch("serve", ahead.level, self._snapshots[self._version].offer)
            context.changed = True
            self._head_start.pass_on(ahead)

    def receive(self, peer: str, message: Message, now: float) -> None:
        if isinstance(message, Ahead):
            self._run_ahead(message)
        if not isinstance(message, Up | Down | Summary):
            return
        if message.view != self.context.membership.view or message.root != self._root:
            return
        if isinstance(message, Up):
            if peer != self.parent:
                self._from_child(peer, message, now)
        elif peer != self.parent:
            return
        elif isinstance(message, Summary):
            self._share(message)
        elif message.epoch > self.epoch and self._snapshots:
            self._descend(message, now)

    def poll(self, now: float) -> None:
        self.deadline = math.inf
        if self._new_links:
            self._look_for_shortcuts(now)
            self.deadline = min(self._new_links.values(), default=math.inf)
        if not self._complete and not self._completes(now):
            return
        self._watch_site(now)
        if self.parent is not None:
            if now >= self._send_at:
                self.context.outbox.append((self.parent, self._gather(now)))
        elif self._as_root is not None:
            self._lead(self._as_root, now)
        self.deadline = min(self.deadline, self._send_at)

    def _completes(self, now: float) -> bool:
        """The first `Up` waits until every neighbour has a parent, and every child has spoken."""
        context, hellos = self.context, self.context.membership.hellos
        if self._root is None:
            return False
        for peer in context.membership.links:
            hello = hellos.get(peer)
            if hello is None or hello.root != self._root:
                return False
            if hello.parent and peer not in self._children:
                return False
        if self.parent is not None and hellos[self.parent].key < context.commands.key:
            context.send_command(self.parent, now)
        self._complete, self._send_at = True, now
        return True

    def _look_for_shortcuts(self, now: float) -> None:
        membership = self.context.membership
        for peer in [peer for peer, at in self._new_links.items() if at <= now]:
            del self._new_links[peer]
            hello = membership.hellos.get(peer)
            if hello is not None and abs(hello.depth - self._depth) > 1 + _SHORTCUT_HOPS:
                membership.renew(now)
                return

    @property
    def _height_s(self) -> float:
        return max([child.delay_s for child in self._children.values()], default=0.0)

    def _send_with_the_rest(self, now: float, child: Child | None = None) -> None:
        """Hold news until the same news could have come from the farthest descendant.

        When a cloud covers every panel at once, each node then speaks once, and the root hears of
        it hardly later than it would have heard from the farthest node.
        """
        age_s = 0.0 if child is None else child.delay_s + (_SLACK - 1) * child.up.height_s
        self._send_at = min(self._send_at, now + max(0.0, _SLACK * self._height_s - age_s))

    def _send_output(self, now: float, travelled_s: float, pause_s: float) -> None:
        """No dispatch waits for a measured output, so it waits until every device has been read."""
        behind_s = self._height_s - travelled_s
        at = max(now + 2.3 * behind_s, self._sent_at + pause_s + 0.3 * behind_s)
        self._send_at = min(self._send_at, at + _BATCH_S)

    def _watch_site(self, now: float) -> None:
        site = self.context.site
        if site.delivery.is_news(self._told[0]) or site.reactive.is_news(self._told[1]):
            self._send_with_the_rest(now)
        elif self._told != (site.delivery, site.reactive, site.stores):
            self._send_output(now, 0.0, 1.4 * self.context.settings.moment_s)
        self._told = (site.delivery, site.reactive, site.stores)
        if site.offer is not self._offer:
            self._offer = site.offer
            self._send_with_the_rest(now)
        elif site.output_kw != self._output_kw:
            band_kw = 1e-4 * self._offer.total.span_kw + 1e-4
            if abs(site.output_kw - self._output_kw) > band_kw:
                self._output_kw = site.output_kw
                self._send_output(now, 0.0, 1.4 * self.context.settings.moment_s)

    def _from_child(self, peer: str, up: Up, now: float) -> None:
        child = self._children.get(peer)
        if child is None:
            hello = self.context.membership.hellos.get(peer)
            if hello is not None and hello.parent:
                self._children[peer] = Child(up)
                self._send_with_the_rest(now)
                self._share(self._summary)
            return
        before, child.up = child.up, up
        if up.epoch > before.epoch:
            if up.epoch == self.epoch:
                both_ways_s = max(now - self._wave_at - _CONFIRM_S, 0.0)
                child.delay_s = min(both_ways_s / 2, self.context.settings.refresh_s)
            if self._subtree_epoch() > self._confirmed:
                self._send_at = now
        news = up.sums.delivery.is_news(before.sums.delivery) or up.sums.reactive.is_news(
            before.sums.reactive
        )
        if up.version != before.version or news:
            self._send_with_the_rest(now, child)
        elif up.epoch == before.epoch:
            self._send_output(now, child.delay_s, self.context.settings.moment_s / 4)
        if up.command_nodes and not before.command_nodes:
            self._share(self._summary)

    def _subtree_epoch(self) -> int:
        return min([self.epoch] + [self._children[peer].up.epoch for peer in self._wave])

    def _gather(self, now: float) -> Up:
        context = self.context
        self._offer, self._output_kw = context.site.offer, context.site.output_kw
        snapshot = Snapshot(self._offer, {p: c.up.version for p, c in self._children.items()})
        if snapshot != self._snapshots.get(self._version):
            self._version += 1
            self._snapshots[self._version] = snapshot
            self._snapshots.pop(self._version - _KEPT_VERSIONS, None)
        nodes, min_kw, output_kw = 1, self._offer.total.min_kw, self._output_kw
        s0, s1, s2 = self._offer.total.tiers_kw
        z = w = self._level
        command_nodes = int(context.command_node)
        for peer, child in self._children.items():
            up, sums = child.up, child.up.sums
            nodes, min_kw = nodes + sums.nodes, min_kw + sums.min_kw
            s0, s1, s2 = s0 + sums.tiers_kw[0], s1 + sums.tiers_kw[1], s2 + sums.tiers_kw[2]
            output_kw += sums.output_kw
            command_nodes += up.command_nodes
            if peer in self._wave:
                z, w = max(z, up.z), min(w, up.w)
        self._confirmed = max(self._confirmed, self._subtree_epoch())
        self.settled = self._confirmed == self.epoch
        self._sent_at, self._send_at = now, math.inf
        self._command_nodes = min(command_nodes, MAX_COUNT)
        below, site = [child.up.sums for child in self._children.values()], context.site
        sums = Sums(
            nodes,
            min_kw,
            (s0, s1, s2),
            output_kw,
            add_ranges([self._offer.total, *(each.range for each in below)]).steps_kw,
            sum((each.delivery for each in below), site.delivery),
            sum((each.reactive for each in below), site.reactive),
            sum((each.stores for each in below), site.stores),
        )
        view, root = context.membership.view, self._root or ""
        return Up(
            view,
            root,
            self._version,
            sums,
            self._confirmed,
            z,
            w,
            self._command_nodes,
            self._height_s,
        )

    def _descend(self, down: Down, now: float) -> None:
        """Dispatch the offer that the ratio was worked out for, and pass the ratio on."""
        context, commands = self.context, self.context.commands
        snapshot = self._snapshots.get(down.version) or self._snapshots[self._version]
        for version in [version for version in self._snapshots if version < down.version]:
            if version != self._version:
                del self._snapshots[version]
        self.epoch, self._wave, self._wave_at = down.epoch, snapshot.children, now
        self.settled = False
        if down.key == commands.key:
            self._level, self._dispatched_key = down.level or 0.0, down.key
            self.led = down.level is not None and self.parent is not None
            serve = down.level is not None
            self.dispatch = Dispatch(
                "serve" if serve else "fallback",
                self._level,
                snapshot.offer,
                down.trim,
                down.reactive,
            )
            context.changed = True
        command = None
        for peer, version in snapshot.children.items():
            child = self._children[peer]
            news = child.told < commands.key
            if news:
                child.told, command = commands.key, command or commands.copy(now)
            onward = Down(
                down.view, down.root, down.epoch, version, down.level, down.key,
                command if news else None, down.trim, down.reactive,
            )  # fmt: skip
            context.outbox.append((peer, onward))
        if not snapshot.children:
            self._send_at = min(self._send_at, now + _CONFIRM_S) if self.parent else now

    def _lead(self, root: Root, now: float) -> None:
        if now >= self._send_at or root.has_new_command:
            root.hear(self._gather(now), now)
        down = root.next_wave(now, self._height_s)
        self.nodes_at_least = root.nodes
        if down is not None:
            self._descend(down, now)
            if not self._wave:
                root.hear(self._gather(now), now)
        summary = root.summary(now)
        if summary != self._summary:
            self._share(summary)
        self.deadline = min(self.deadline, root.deadline)

    def _share(self, summary: Summary | None) -> None:
        """Totals go to the other command nodes only, which may have to report them or take over."""
        if summary is None:
            return
        self._summary = summary
        for peer, child in self._children.items():
            if child.up.command_nodes:
                self.context.outbox.append((peer, summary))
        if self._as_root is not None:
            self.totals, self.nodes_at_least = summary.totals, summary.totals.sums.nodes
            if self.parent is not None:
                self._as_root.follow(summary)
            self.context.changed = True
