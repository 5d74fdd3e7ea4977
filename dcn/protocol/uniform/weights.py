"""Uniform weights: runs Algorithm 1 on a live graph, and turns its ratios into a dispatch."""

import math
from dataclasses import replace
from operator import sub

from dcn.protocol.effects import Dispatch
from dcn.protocol.messages import Hello, Mass, Message, Roll, Stop, Totals
from dcn.protocol.sharing import Range
from dcn.protocol.status import Epoch
from dcn.protocol.uniform.ratio import (
    EARLY_DISPATCH_AFTER,
    RatioConsensus,
    State,
    Vector,
    converged,
    mixed,
    ratios,
)
from dcn.protocol.uniform.roll_call import RollCall
from dcn.protocol.uniform.survey import Survey, is_worth_taking, take_survey
from dcn.protocol.weighting import Context, Weighting

_DEFAULT_DIAMETER = 20
"""For hand-written settings with no D. A wrong D costs time, never accuracy: see `_compare`."""
_MAX_BACKLOG = 100_000
_ITERATIONS_PER_POLL = 64


def _level(ratio: Vector) -> float:
    r, first, second = ratio[:3]
    first = min(max(first, 0.0), 1.0)
    second = min(max(second, first), 1.0)
    return Range(0.0, (first, second - first, 1.0 - second)).level_for(r)


class Uniform(Weighting):
    uses_one_way_links = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._patience_s = context.settings.silence_s
        self._last_count = 0
        self._is_counted_on = False
        self._serving = False
        self._sequence = 0
        self._dispatched_kw = 0.0
        self._deviation_kw = 0.0
        self._steady_at = -math.inf
        self._reset()

    def _reset(self) -> None:
        self.dispatch = self.totals = None
        self.nodes_at_least = self.epoch = 0
        self.settled = False
        self._newcomer = not self._is_counted_on
        self._consensus: RatioConsensus | None = None
        self._early: dict[str, list[Mass]] = {}
        self._pruned: set[str] = set()
        self._targets: list[str] = []
        self._homeward = ""
        self._stops: dict[str, Stop] = {}
        self._survey: Survey | None = None
        self._roll_call = RollCall(self.context)
        self._woken = False
        self._round_start = self._least_epoch = 0
        self._next_at = -math.inf
        self._answer: Dispatch | None = None
        self._answer_at = -math.inf
        self._inputs = self._read_inputs()

    @property
    def backlog(self) -> int:
        queues = self._early if self._consensus is None else self._consensus.inbox
        return sum(map(len, queues.values()))

    def restart(self, now: float) -> None:
        self._is_counted_on = self._last_count > 0 and self.context.mandate.holds(now)
        self._reset()

    def link_up(self, peer: str, now: float) -> None:
        if self._consensus is not None or self._pruned:
            self.context.membership.renew(now)

    def survives_loss_of(self, peer: str) -> bool:
        return False

    def greet(self, peer: str, hello: Hello) -> None:
        hello.feeds, hello.newcomer = peer not in self._pruned, self._newcomer

    def meet(self, peer: str, hello: Hello, now: float) -> None:
        if hello.newcomer and not self._newcomer:
            self._newcomer = self.context.membership.must_announce = True

    def new_command(self, source: str, carrier: Message, now: float) -> None:
        for peer, direction in self.context.membership.links.items():
            if direction != "in" and peer != source:
                self.context.send_command(peer, now)

    def arrange(self, now: float) -> None:
        """Start once no mass can leak down a one-way link into a part that cannot return it."""
        membership = self.context.membership
        if any(membership.shares_part_with(peer) for peer in self._pruned):
            self._patience_s = min(2 * self._patience_s, 8 * self.context.settings.lease_s)
            membership.renew(now)
        if membership.present:
            self._homeward = membership.routes[min(membership.present)]
        if self._consensus is None:
            doubtful = self._doubtful()
            if doubtful and now >= membership.entered_at + self._patience_s:
                self._pruned.update(doubtful)
                membership.must_announce = True
                doubtful = []
            if membership.present and not doubtful:
                self._start(now)
        if self._consensus is not None:
            for peer, hello in membership.hellos.items():
                if not hello.feeds and peer in self._consensus.inbox:
                    self._consensus.drop(peer)

    def receive(self, peer: str, message: Message, now: float) -> None:
        membership, consensus = self.context.membership, self._consensus
        if not isinstance(message, Mass | Stop | Roll) or message.view != membership.view:
            return
        if isinstance(message, Roll):
            self._roll_call.receive(peer, message)
            return
        if consensus is None:
            if isinstance(message, Mass) and len(self._early.get(peer, ())) < _MAX_BACKLOG:
                self._early.setdefault(peer, []).append(message)
            return
        heard = consensus.heard.get(peer)
        if heard is None:
            return
        if isinstance(message, Stop):
            self._stops[peer] = message
        elif message.k > heard + 1 or message.k > consensus.k + _MAX_BACKLOG:
            membership.renew(now)  # Mass was lost.
        elif message.k > heard:
            consensus.receive(peer, message)
            self._woken = self._woken or message.k >= consensus.k

    def poll(self, now: float) -> None:
        self._iterate(now)
        roll_call, totals = self._roll_call, self.totals
        roll_call.poll(self._homeward, now)
        self.deadline = min(self.deadline, roll_call.deadline)
        if totals is not None and totals.sums.health is not roll_call.health:
            self.totals = replace(totals, sums=replace(totals.sums, health=roll_call.health))
            self.context.changed = True

    def _iterate(self, now: float) -> None:
        consensus = self._consensus
        self.deadline = math.inf
        if consensus is None:
            if self._doubtful():
                self.deadline = self.context.membership.entered_at + self._patience_s
                self.context.changed |= now >= self.deadline
            return
        if self._serving != (now < self.context.commands.ends_at):
            self._toggle_serving()
        if not consensus.heard and (self._targets or self._homeward != self.context.id):
            return  # Its in-neighbours have stopped feeding it, and will soon start a new view.
        if self.settled:
            self._rest(consensus, now)
        for _ in range(_ITERATIONS_PER_POLL):
            if self.settled or not consensus.may_update():
                break
            if now < self._next_at:
                self.deadline = self._next_at
                break
            if consensus.update():
                self._end_epoch(consensus, now)
            else:
                self._emit(consensus, now)
        else:
            self.deadline = now
        if self._answer is not None:
            if now >= self._answer_at:
                self._publish(self._answer, now)
            else:
                self.deadline = min(self.deadline, self._answer_at)
        if self.settled and now < self._steady_at:
            self.deadline = min(self.deadline, self._steady_at)

    def _doubtful(self) -> list[str]:
        membership = self.context.membership
        return [
            peer
            for peer, direction in membership.links.items()
            if direction == "out"
            and peer not in self._pruned
            and not membership.shares_part_with(peer)
        ]

    def _start(self, now: float) -> None:
        """A black start: equations 5 and 6."""
        links, settings = self.context.membership.links, self.context.settings
        self._targets = [p for p, way in links.items() if way != "in" and p not in self._pruned]
        self._inputs = self._read_inputs()
        self._consensus = RatioConsensus(
            self._inputs,
            [peer for peer, way in links.items() if way != "out"],
            len(self._targets),
            settings.diameter or _DEFAULT_DIAMETER,
            settings.max_delay,
        )
        early, self._early = self._early, {}
        for peer, queue in early.items():
            for mass in queue:
                self.receive(peer, mass, now)
        # The first epoch begins in `_rest`, after the hellos that announce this view.
        self.settled = self._woken = self._consensus is not None

    def _read_inputs(self) -> State:
        context = self.context
        self._offer, self._key = context.site.offer, context.commands.key
        return self._wanted_inputs()

    def _wanted_inputs(self) -> State:
        context, own = self.context, self.context.site.offer.total
        share_kw = unit = 0.0
        if context.command_node:
            unit = 1 / len(context.membership.present)
            if self._serving and context.commands.newest is not None:
                share_kw = context.commands.newest.shares_kw.get(context.id, 0.0)
        return State(
            share_kw - own.min_kw, *own.tiers_kw, 1.0, unit, own.min_kw, self._deviation_kw
        )

    def _toggle_serving(self) -> None:
        self._serving = not self._serving
        self.dispatch = self._answer = None
        self._dispatched_kw = 0.0
        self._sequence = 0
        if self._serving:
            # The ratio knows nothing of this command until every share has had an epoch to mix.
            self._round_start, self._least_epoch = self.epoch, self.epoch + 2
            self._deviation_kw = 0.0

    def _has_news(self, now: float) -> bool:
        site = self.context.site
        # A device needs time to follow its setpoint, and that is no deviation.
        if now >= self._steady_at and (self.dispatch is not None or not self._serving):
            deviation_kw = site.output_kw - self._dispatched_kw
            band_kw = self.context.settings.tolerance * site.offer.total.span_kw + 1e-3
            if abs(deviation_kw - self._deviation_kw) > band_kw:
                self._deviation_kw = deviation_kw
        return self.epoch < self._least_epoch or self._wanted_inputs() != self._inputs

    def _rest(self, consensus: RatioConsensus, now: float) -> None:
        """Stopped: wake for a neighbour's next iteration or for a change of input."""
        disagree = self._compare(consensus)
        if self._has_news(now) or self._woken or disagree or self._is_counting(consensus):
            if self.epoch >= self._least_epoch:
                self._round_start = self.epoch
            self.settled = False
            self._begin_epoch(consensus, now)
            self._report(settled=False)
        elif self._key != self.context.commands.key:
            self._key = self.context.commands.key
            self._report(settled=True)

    def _compare(self, consensus: RatioConsensus) -> bool:
        """Finish max/min consensus after a stop, in case a cut has stretched the graph past D.

        True if some node's ratio turns out to be too far from another's.
        """
        if not self._stops:
            return False
        stops = [stop for stop in self._stops.values() if stop.k == consensus.k]
        self._stops = {p: stop for p, stop in self._stops.items() if stop.k > consensus.k}
        if not stops:
            return False
        z = tuple(map(max, consensus.z, *(stop.z for stop in stops)))
        w = tuple(map(min, consensus.w, *(stop.w for stop in stops)))
        if (z, w) == (consensus.z, consensus.w):
            return False
        consensus.z, consensus.w = z, w
        if not converged(z, w, self.context.settings.tolerance):
            return True
        self._announce_stop(consensus)
        return False

    def _announce_stop(self, consensus: RatioConsensus) -> None:
        stop = Stop(self.context.membership.view, consensus.k, consensus.z, consensus.w)
        self.context.outbox.extend((peer, stop) for peer in self._targets)

    def _begin_epoch(self, consensus: RatioConsensus, now: float) -> None:
        before, self._inputs = self._inputs, self._read_inputs()
        change = tuple(map(sub, self._inputs, before))
        consensus.begin_epoch(change, counting=self._is_counting(consensus))
        self._emit(consensus, now)

    def _is_counting(self, consensus: RatioConsensus) -> bool:
        return consensus.census.in_motion(consensus.k, home=self._homeward == self.context.id)

    def _emit(self, consensus: RatioConsensus, now: float) -> None:
        mass = consensus.emit(self.context.membership.view)
        batch = [(peer, mass) for peer in self._targets]
        if self._homeward in self._targets and (tokens := consensus.census.pass_on(consensus.k)):
            batch[self._targets.index(self._homeward)] = (
                self._homeward,
                replace(mass, tokens=tokens),
            )
        self.context.outbox.extend(batch)
        self._next_at = now + self.context.settings.iteration_s

    def _end_epoch(self, consensus: RatioConsensus, now: float) -> None:
        context = self.context
        self.epoch += 1
        done = converged(consensus.z, consensus.w, context.settings.tolerance)
        close = done or mixed(consensus.z, consensus.w)
        self.nodes_at_least = consensus.census.counted
        if self._serving and self.epoch >= self._least_epoch:
            early = self.epoch - self._round_start > EARLY_DISPATCH_AFTER
            if done or (early and (close or not self._holds_output())):
                self._decide(consensus, done)
        if done and now >= self._answer_at:
            self._last_count = self.nodes_at_least
        if context.on_epoch is not None:
            context.on_epoch(Epoch(self.epoch, consensus.z[0], consensus.w[0], done))
        self._woken = any(heard >= consensus.k for heard in consensus.heard.values())
        if self._answer is not None and now >= self._answer_at:
            self._publish(self._answer, now)
        self.settled = not self._has_news(now) and done and not self._woken
        if context.command_node and (done or is_worth_taking(consensus, self._survey, self.epoch)):
            self._survey = take_survey(consensus, context.settings.tolerance, self.epoch)
        self._report(settled=self.settled)
        context.changed = True
        if self.settled:
            self._announce_stop(consensus)
            self._rest(consensus, now)
        else:
            self._begin_epoch(consensus, now)

    def _holds_output(self) -> bool:
        """A black start that nobody asked for must not disturb a command being served."""
        command = self.context.commands.newest
        asked = command is not None and command.black_start and command.sequence != self._sequence
        return self.dispatch is None and self._sequence != 0 and not asked

    def _decide(self, consensus: RatioConsensus, done: bool) -> None:
        own = ratios(consensus.x)
        if own is None:
            return
        level = _level(own)
        if done:
            # All nodes settle in one tier, or near an edge one battery would charge another.
            middle = tuple((z + w) / 2 for z, w in zip(consensus.z, consensus.w, strict=True))
            tier = min(math.floor(_level(middle)), 2)
            level = min(max(level, tier), tier + 1.0)
        self._answer = Dispatch("serve", level, self._offer)
        # The count cannot show a loss if another node has come in its place.
        membership = self.context.membership
        hidden = self._newcomer and membership.loss_at is not None
        if self.dispatch is None and (hidden or self.nodes_at_least < self._last_count):
            # The nodes that were lost keep their output until then, so this part keeps its own.
            self._answer_at = membership.grace_end

    def _publish(self, answer: Dispatch, now: float) -> None:
        self.dispatch, self._answer = answer, None
        self._sequence = self._key[0]
        self._dispatched_kw = answer.offer.total.power_at(answer.level)
        self._steady_at = now + 3 * self.context.settings.moment_s
        if self.settled:
            self._last_count = self.nodes_at_least
            self._report(settled=True)
        self.context.changed = True

    def _report(self, *, settled: bool) -> None:
        context, survey = self.context, self._survey
        if survey is None:
            return
        known = survey.sums
        fleet, power_kw = known.range, 0.0
        if self._serving and (command := context.commands.newest) is not None:
            present = context.membership.present
            power_kw = sum(kw for node, kw in command.shares_kw.items() if node in present)
            if survey.saturated or not settled:
                power_kw = min(max(power_kw, fleet.min_kw), fleet.max_kw)
        waiting = self.epoch - self._round_start <= EARLY_DISPATCH_AFTER
        if waiting and not settled and self.totals is not None:
            power_kw = self.totals.dispatched_kw  # Nothing of this round is dispatched yet.
        self.totals = Totals(
            replace(known, output_kw=power_kw + known.output_kw, health=self._roll_call.health),
            power_kw,
            self._key,
            settled and self._answer is None,
            survey.accuracy_kw,
        )
        context.changed = True
