"""Tree weights: the same sums and max/min as Algorithm 1, along a tree of fastest paths.

A command node floods its name, and a node's parent is whoever brought it first. Mending is the same
as building, in one branch only: a node that loses its place gives up its children, who lose theirs,
and each joins the first neighbour that still has one. The rest of the fleet goes on.

| State | Has | Does |
|---|---|---|
| adrift | nothing | holds its output, and listens for a parent |
| building | a `Branch` | waits for its children's first sums |
| counted | a `Branch` that has told its sums | follows waves |
| leading | a `Root` too | starts waves |
"""

import math
from dataclasses import replace

from dcn.protocol.effects import Dispatch, Mode, Offer
from dcn.protocol.messages import NO_COMMAND, Ahead, Down, Hello, Message, Summary, Up
from dcn.protocol.tree.branch import Branch
from dcn.protocol.tree.cargo import Cargo
from dcn.protocol.tree.claims import Break, Claims
from dcn.protocol.tree.head_start import HeadStart
from dcn.protocol.tree.place import Place, Placement
from dcn.protocol.tree.root import Root
from dcn.protocol.tree.succession import Succession
from dcn.protocol.weighting import Context, Weighting


class Tree(Weighting):
    uses_one_way_links = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._cargo = Cargo(context)
        self._placement = Placement(context)
        self._claims = Claims(context, self._cargo)
        self._head_start = HeadStart(context, self._placement)
        self._succession = Succession(context)
        self._branch: Branch | None = None
        self._root: Root | None = None
        self._summary: Summary | None = None
        self._last_version = 0
        self._dispatched_key = NO_COMMAND
        self._arranged = -1
        self._joins_at = math.inf
        self._reviewed_at = -math.inf
        self._root_is_stale = False

    @property
    def backlog(self) -> int:
        return 0 if self._branch is None else len(self._branch.snapshots)

    @property
    def pulse(self) -> int | None:
        return None if self._branch is None else self._placement.pulse

    def restart(self, now: float) -> None:
        self._leave(None, self.context.membership.loss_at, now)
        self._placement.restart()
        self._claims.clear()
        if self.context.membership.mends:
            self._succession.forget()

    def link_up(self, peer: str, now: float) -> None:
        """Nothing changes until the neighbour says where it is."""

    def survives_loss_of(self, peer: str) -> bool:
        membership = self.context.membership
        if membership.mends or (hello := membership.hellos.get(peer)) is None:
            return True
        return self._placement.shares_tree(hello) and not hello.parent and peer != self.parent

    def lose(self, peer: str, heard_at: float, now: float) -> None:
        # A link outside the tree is seldom heard, which is no sign that the node died so early.
        self._claims.lose(peer, max(heard_at, now - self.context.settings.silence_s))
        self._placement.forget(peer)
        if (branch := self._branch) is None:
            return
        if peer == self.parent:
            self._leave(Break(branch.place.lineage, heard_at), heard_at, now)
        else:
            branch.lose(peer, heard_at, now)

    def meet(self, peer: str, hello: Hello, now: float) -> None:
        placement, branch = self._placement, self._branch
        placement.meet(peer, hello, now)
        if not self.context.membership.mends:
            return
        self._claims.see(peer, hello, now)
        recalled = self._claims.recall(hello, placement.own_tags, now)
        if branch is None:
            return
        if recalled:
            branch.pacer.by(now)
        if peer == self.parent and not placement.is_still_above(hello):
            lost_at = now - hello.left_s
            self._leave(Break(hello.left, lost_at) if hello.left else None, lost_at, now)
        elif peer in branch.children and hello.lineage[:1] != (branch.children[peer].tag,):
            branch.lose(peer, now, now)

    def hear_pulse(self, peer: str, pulse: int, now: float) -> None:
        if self._placement.hear_pulse(peer, pulse, now):
            self._arranged, self.context.changed = -1, True

    def beat(self) -> None:
        branch, self.beat_at = self._branch, math.inf
        if branch is not None and self.parent is None and (branch.children or branch.awaited):
            self._placement.beat()

    def arrange(self, now: float) -> None:
        context, membership, placement = self.context, self.context.membership, self._placement
        self._reviewed_at, self._root_is_stale = now, True
        if self._arranged == membership.updates:
            return
        if context.command_node and self._branch is None and not membership.mends:
            self._settle(placement.found(now), now)  # Released nodes expect the lowest id to lead.
        # After a restart, a neighbour that it has yet to meet may still count it as a child.
        waits = membership.mends and membership.absent and now < self._claims.unsure_until
        self._joins_at = self._claims.unsure_until if waits else math.inf
        if not waits and (parent := placement.take_offers(now)) is not None:
            if (place := placement.place) is not None:
                self._leave(Break(place.lineage, now), now, now)
            self._settle(placement.join(parent, now), now)
        elif context.command_node and self._branch is None:
            self._settle(placement.found(now), now)
        hellos = membership.hellos.items()
        if self._branch is not None:
            declared = frozenset(peer for peer, hello in hellos if placement.is_child(hello))
            self._branch.await_children(declared, now)
        self._head_start.arrange()
        self._arranged = membership.updates
        self.spares = (
            placement.spares(hellos) - self._head_start.links if membership.mends else set()
        )

    def greet(self, peer: str, hello: Hello) -> None:
        if (place := self._placement.place) is not None:
            hello.root, hello.parent, hello.depth = place.root, peer == place.parent, place.depth
            hello.lineage, hello.generation = place.lineage, place.generation
            hello.pulse = self._placement.pulse
        self._head_start.greet(peer, hello)
        self._claims.greet(peer, hello, self._reviewed_at)

    def new_command(self, source: str, carrier: Message, now: float) -> None:
        context, branch = self.context, self._branch
        if branch is None or self.parent is None or isinstance(carrier, Down):
            return
        # The aggregator may not reach the root, so a command climbs from the other command nodes.
        above_one = branch.told is None or branch.told.command_nodes
        if source != self.parent and (above_one or not isinstance(carrier, Ahead)):
            context.send_command(self.parent, now)
        if context.command_node and (ahead := self._head_start.begin(self._summary, now)):
            self._run_ahead(ahead)

    def receive(self, peer: str, message: Message, now: float) -> None:
        branch = self._branch
        if branch is None or not isinstance(message, Up | Down | Summary | Ahead):
            return
        if message.view != self.context.membership.view:
            return
        if isinstance(message, Ahead):
            self._run_ahead(message)
        elif message.root != branch.place.root:
            return
        elif isinstance(message, Up):
            self._from_child(branch, peer, message, now)
        elif peer != self.parent:
            return
        elif isinstance(message, Down):
            self._descend(branch, message, now)
        elif branch.told is not None:
            self._share(branch, message, now)

    def poll(self, now: float) -> None:
        branch = self._branch
        self.deadline = self._joins_at
        if now >= self._joins_at:
            self._arranged, self.context.changed = -1, True
            return
        if branch is None or (branch.told is None and not self._is_built(branch, now)):
            if branch is not None and now < (patient_until := self._patient_until(branch.place)):
                self.deadline = min(self.deadline, patient_until)
            return
        if urgency := self._cargo.look():
            branch.pacer.own_news(urgency, now)
        if self.parent is None:
            self._lead(branch, now)
        elif now >= branch.pacer.send_at or branch.told is None:
            self._tell_parent(branch, self.parent, now)
        self.deadline = min(self.deadline, branch.pacer.send_at)

    def _settle(self, place: Place, now: float) -> None:
        self._branch = Branch(self.context, self._cargo, place, self._last_version)
        self.parent, membership = place.parent, self.context.membership
        membership.must_announce = True
        if membership.mends and not self.context.command_node:
            membership.count({place.root: False}, {}, now)

    def _leave(self, broke: Break | None, lost_at: float | None, now: float) -> None:
        """Give up this place. The output is held, as the entry that is kept for it expects."""
        context, branch = self.context, self._branch
        if branch is None:
            return
        if branch.wave.epoch:
            self._claims.hand_over(branch.place.tree)
        if broke is not None and branch.told is not None and context.membership.mends:
            offer = branch.latest.offer if self.dispatch is None else self.dispatch.offer
            self._claims.make(broke, offer, branch.latest.children)
        if context.command_node and self._summary is not None and lost_at is not None:
            self._succession.inherit(branch.place.tree, self._summary, lost_at, now)
        if context.membership.mends:
            context.membership.lose_part(now if lost_at is None else lost_at, now)
        self._placement.leave()
        self._last_version = branch.version
        self._branch = self._root = self._summary = None
        self.dispatch = self.totals = self.parent = None
        self.led = self.settled = False
        self.epoch = self.nodes_at_least = 0
        self._dispatched_key, self._arranged = NO_COMMAND, -1
        context.membership.must_announce = context.changed = True

    def _patient_until(self, place: Place) -> float:
        mends = self.context.membership.mends
        return place.since + self.context.settings.silence_s if mends else math.inf

    def _is_built(self, branch: Branch, now: float) -> bool:
        """The first sums wait for every child, and a while for neighbours that may become one."""
        membership, place = self.context.membership, branch.place
        if branch.awaited or self._arranged != membership.updates:
            return False
        if now >= self._patient_until(place):
            return True
        if membership.mends and membership.absent and place.parent is None and not place.generation:
            return False  # It has just started, and would take a whole share upon itself.
        hellos = membership.hellos
        return all(p in hellos and self._placement.shares_tree(hellos[p]) for p in membership.links)

    def _from_child(self, branch: Branch, peer: str, up: Up, now: float) -> None:
        child, hello = branch.children.get(peer), self.context.membership.hellos.get(peer)
        had_command_nodes = child is not None and child.up.command_nodes
        if child is not None:
            branch.hear(child, up, now)
        elif hello is None or peer == self.parent or not self._placement.is_child(hello):
            return
        elif hello.lineage[:1] == (up.tag,) or not self.context.membership.mends:
            branch.adopt(peer, up, now)
        else:
            return
        if up.command_nodes and not had_command_nodes and self._summary is not None:
            self.context.outbox.append((peer, self._summary))

    def _gather(self, branch: Branch, now: float) -> Up:
        return branch.gather(self._claims.dated(branch.place.tree, now), now)

    def _tell_parent(self, branch: Branch, parent: str, now: float) -> None:
        context = self.context
        if branch.told is None and context.membership.hellos[parent].key < context.commands.key:
            context.send_command(parent, now)
        up = self._gather(branch, now)
        self.settled = up.epoch == self.epoch
        context.outbox.append((parent, up))

    def _run_ahead(self, ahead: Ahead) -> None:
        context, branch = self.context, self._branch
        fresh = self._dispatched_key < ahead.command.key == context.commands.key
        if fresh and branch is not None and branch.told is not None:
            self._dispatched_key = ahead.command.key
            trim = 0.0 if self.dispatch is None else self.dispatch.trim
            self._serve(ahead.level, branch.latest.offer, trim, ahead.reactive)
            self._head_start.pass_on(ahead)

    def _descend(self, branch: Branch, down: Down, now: float) -> None:
        """Dispatch the offer that the levels were worked out for, and pass them on."""
        if down.epoch == self.epoch:
            branch.pass_on(down, now)
            if self.dispatch is not None and self.dispatch.trim != down.trim:
                self.dispatch, self.context.changed = replace(self.dispatch, trim=down.trim), True
        elif (offer := branch.descend(down, now)) is not None:
            self.epoch, self.settled = down.epoch, False
            self._claims.follow()
            if down.key == self.context.commands.key:
                self._dispatched_key = down.key
                self.led = down.level is not None and self.parent is not None
                self._serve(down.level, offer, down.trim, down.reactive)

    def _serve(
        self, level: float | None, offer: Offer, trim: float, reactive: float | None
    ) -> None:
        mode: Mode = "fallback" if level is None else "serve"
        self.dispatch = Dispatch(mode, level or 0.0, offer, trim, reactive)
        self.context.changed = True

    def _lead(self, branch: Branch, now: float) -> None:
        context, root = self.context, self._root
        if root is None:
            up = self._gather(branch, now)
            root = self._root = Root(context, branch, self._succession.inherited, up, now)
        elif now >= branch.pacer.send_at or root.key != context.commands.key:
            known = {entry.tag for entry in branch.told.losses.entries} if branch.told else set()
            root.hear(up := self._gather(branch, now), now)
            if any(entry.tag not in known for entry in up.losses.entries):
                self.beat_at = now  # An orphan may need a later pulse before it can trust anyone.
        elif now < root.deadline and not self._root_is_stale:
            self.deadline = min(self.deadline, root.deadline)
            return
        self._root_is_stale = False
        if (down := root.next_wave(now)) is not None:
            self._descend(branch, down, now)
        summary = root.summary(now)
        self.settled = summary.totals.settled
        if summary != self._summary:
            self._share(branch, summary, now)
        self.deadline = min(self.deadline, root.deadline)
        sums = root.account.sums
        if not context.membership.mends and sums.health.nodes == sums.nodes and self.settled:
            context.membership.start_mending(now)  # The last released node has gone.

    def _share(self, branch: Branch, summary: Summary, now: float) -> None:
        context = self.context
        if not summary.present:
            summary = replace(summary, present=tuple(sorted(context.membership.present)))
        self._summary = summary
        branch.share(summary)
        if context.command_node and (context.id in summary.present or not context.membership.mends):
            self.totals, self.nodes_at_least = summary.totals, summary.totals.sums.nodes
            if self.parent is not None and context.membership.mends:
                lost_at = {node: now - s for node, s in summary.absent_s.items()}
                context.membership.count(dict.fromkeys(summary.present, False), lost_at, now)
            context.changed = True
