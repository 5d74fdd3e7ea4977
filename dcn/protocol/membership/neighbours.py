"""A node's links: which are alive, which the weighting may use, and what crosses them unasked."""

import math
from collections.abc import Mapping
from dataclasses import replace

from dcn.protocol.membership.heartbeat import Heartbeat
from dcn.protocol.membership.liveness import FOLLOWER_BEATS, Liveness
from dcn.protocol.membership.probation import Probation
from dcn.protocol.membership.views import Direction
from dcn.protocol.messages import NO_COMMAND, Hello, Ping
from dcn.protocol.weighting import Context, Weighting

_PASS_ON_MOMENTS = 0.02
"""A pulse is passed on soon, to keep it fresh. Not at once, or all would beat together;
but within the 40 ms that TCP waits, so that the answer also carries the acknowledgement."""
_NEW_PULSE_BEATS = 0.75
"""Under views pulses have no numbers and come by every path. One so much later is the next."""


class Neighbours:
    def __init__(
        self, context: Context, weighting: Weighting, listed: Mapping[str, Direction], now: float
    ) -> None:
        self.listed: dict[str, Direction] = {}
        self.liveness = Liveness(context.settings, now)
        self._context, self._weighting = context, weighting
        self._membership = context.membership
        self._probation = Probation(context.settings)
        self._heartbeat = Heartbeat(context, weighting, self._probation)
        self._heartbeat_s = context.settings.heartbeat_s
        self._pass_on_s = _PASS_ON_MOMENTS * context.settings.moment_s
        self._ungreeted: list[str] = []
        self._asking: list[str] = []
        """Neighbours that have lost their place, and need to know at once who is alive."""
        self._pulse_passed_on = -math.inf
        self.stranded = False
        """It holds its output with no way to the fleet, so it keeps no link out."""
        self.relist(listed)

    def relist(self, listed: Mapping[str, Direction]) -> None:
        self.listed = dict(listed)
        self._note_absent()

    def link_up(self, peer: str, now: float) -> None:
        if self._is_usable(peer):
            self._probation.link_up(peer, now)
            if self._probation.allows(peer):
                self._admit(peer, now)
            else:
                self._ping(peer, now)

    def link_down(self, peer: str, heard_at: float, now: float) -> None:
        was_used = peer in self._membership.links
        if peer in self.listed:
            self._probation.link_down(peer, now, was_used=was_used)
        self._heartbeat.forget(peer)
        if was_used:
            self._remove(peer, heard_at, now)

    def hear_ping(self, peer: str, ping: Ping, arrived_at: float, now: float) -> None:
        direction = self._membership.links.get(peer)
        bare = ping.pulse is None and ping.key == NO_COMMAND and not ping.kept_out
        if bare and direction is not None and self._membership.mends:
            return  # A child is alive: half of all that an idle fleet says.
        context, weighting = self._context, self._weighting
        if direction is None or ping.kept_out:
            self._try(peer, now, kept_out=ping.kept_out, waive=ping.stranded or self.stranded)
            return
        mends, commands = self._membership.mends, context.commands
        behind = ping.key < commands.key and self._tells_key(peer, ping)
        # A newer command is normally still on its way. If it stays away, it was lost.
        if behind and direction != "in" and now > commands.learned_at + self._heartbeat_s:
            context.send_command(peer, now)
        if not mends:
            if ping.pulse_age_s is not None and direction != "out" and not context.command_node:
                self._hear_any_pulse(arrived_at - ping.pulse_age_s, now)
        elif ping.pulse is not None:
            if peer == weighting.parent:
                self._hear_parent(ping, arrived_at, now)
            weighting.hear_pulse(peer, ping.pulse, now)

    def hear_hello(self, peer: str, hello: Hello, now: float) -> None:
        membership = self._membership
        if peer not in membership.links and hello.mends is None:
            # A released node cannot be told that it is kept out, and would wait for this one.
            self._try(peer, now, kept_out=False, waive=True)
        if peer not in membership.links:
            return
        known = peer in membership.hellos
        if membership.receive(peer, hello, now):
            self._weighting.meet(peer, hello, now)
            if known and membership.mends and (hello.root is None or hello.generation):
                self._asking.append(peer)
        self._context.changed = True

    def announce(self, now: float) -> None:
        """Tell the neighbours what they do not know yet, and then wake the links now needed."""
        context, membership, weighting = self._context, self._membership, self._weighting
        if membership.must_announce or self._ungreeted:
            common = membership.hello(now)
            common.key = context.commands.key
            for peer in membership.links:
                if membership.must_announce or peer in self._ungreeted:
                    hello = replace(common)
                    weighting.greet(peer, hello)
                    context.outbox.append((peer, hello))
                    self._heartbeat.forget(peer)
            membership.must_announce, self._ungreeted = False, []
        leads = context.command_node and not (membership.mends and weighting.parent is not None)
        period_s = context.settings.pulse_s if membership.mends else self._heartbeat_s
        self.liveness.period_s = period_s if leads else FOLLOWER_BEATS * period_s
        needed = self.liveness.set_spares(weighting.spares, now)
        if needed or self._asking:
            asking = self._asking if weighting.pulse is not None else []
            for peer in dict.fromkeys(needed + asking):
                if peer in membership.links:
                    self._ping(peer, now)
            self._asking = []

    def beat(self, now: float) -> None:
        self._heartbeat.beat(self.liveness.heard, now, stranded=self.stranded)
        self._pulse_passed_on = self._context.mandate.pulse_at or -math.inf

    def _tells_key(self, peer: str, ping: Ping) -> bool:
        """A short ping leaves the key out, and a child's leaves the pulse out too."""
        if ping.key != NO_COMMAND or not self._membership.mends:
            return True
        if ping.pulse is None or peer == self._weighting.parent:
            return False
        hello = self._membership.hellos.get(peer)
        return hello is not None and hello.parent

    def _hear_parent(self, ping: Ping, arrived_at: float, now: float) -> None:
        context = self._context
        if ping.pulse_age_s is not None:
            context.changed |= context.mandate.hear_pulse(arrived_at - ping.pulse_age_s, now)
        if ping.present and not context.command_node:
            self._membership.count(dict.fromkeys(ping.present, False), {}, now)
            context.changed = True
        if ping.pulse != self._weighting.pulse:
            is_leaf = len(self._membership.links) <= len(self._weighting.spares) + 1
            self.liveness.beat_by(now if is_leaf else now + self._pass_on_s)

    def _hear_any_pulse(self, pulse_at: float, now: float) -> None:
        self._context.changed |= self._context.mandate.hear_pulse(pulse_at, now)
        if pulse_at > self._pulse_passed_on + _NEW_PULSE_BEATS * self._heartbeat_s:
            self.liveness.beat_by(now + self._pass_on_s)

    def _try(self, peer: str, now: float, *, kept_out: bool, waive: bool) -> None:
        if not self._is_usable(peer):
            return
        probation, used = self._probation, peer in self._membership.links
        was_kept_out = probation.keeps_out(peer)
        probation.hear(peer, now, kept_out=kept_out, waive=waive)
        if was_kept_out and not probation.keeps_out(peer):
            self._ping(peer, now)
        if probation.allows(peer) and not used:
            self._admit(peer, now)
        elif used and not probation.allows(peer):
            self._remove(peer, now, now)

    def _is_usable(self, peer: str) -> bool:
        direction = self.listed.get(peer)
        return direction == "both" or (direction is not None and self._weighting.uses_one_way_links)

    def _ping(self, peer: str, now: float) -> None:
        self._context.outbox.append((peer, self._heartbeat.ping(peer, now, stranded=self.stranded)))

    def _admit(self, peer: str, now: float) -> None:
        direction = self._membership.links[peer] = self.listed[peer]
        if direction != "in":
            self._context.send_command(peer, now)
        self._ungreeted.append(peer)
        self._note_absent()
        self._weighting.link_up(peer, now)

    def _remove(self, peer: str, heard_at: float, now: float) -> None:
        membership, weighting = self._membership, self._weighting
        del membership.links[peer]
        self._note_absent()
        survives = weighting.survives_loss_of(peer)
        if survives:
            weighting.lose(peer, heard_at, now)
        membership.lose(peer, heard_at, now, survived=survives)

    def _note_absent(self) -> None:
        usable = frozenset(filter(self._is_usable, self.listed))
        self._membership.absent = usable.difference(self._membership.links)
        self._membership.updates += 1
        self._context.changed = True
