"""The aggregator's decisions: sequence numbers, shares, and what the fleet's totals mean."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from dcn.protocol.aggregator.shares import Part, divide, find_parts
from dcn.protocol.bounds import MAX_COUNT
from dcn.protocol.effects import Effects
from dcn.protocol.membership.commands import Commands
from dcn.protocol.membership.liveness import Liveness
from dcn.protocol.messages import (
    MAX_POWER_KW,
    NO_COMMAND,
    REMEMBERED_REQUESTS,
    Command,
    Message,
    Ping,
    Report,
    Totals,
)
from dcn.protocol.settings import MAX_HOLD_S, ProtocolSettings
from dcn.protocol.sharing import add_ranges
from dcn.protocol.status import FleetStatus


class CommandError(ValueError):
    """A command cannot be issued, for the reason given."""


class Aggregator:
    """Driven like a `Node`. It needs no memory: the fleet tells it the last command."""

    def __init__(
        self,
        command_nodes: Sequence[str],
        fleet_nodes: int,
        settings: ProtocolSettings,
        *,
        issuer: str,
        now: float,
        passive: bool = False,
    ) -> None:
        self._command_nodes = frozenset(command_nodes)
        self._fleet_nodes = fleet_nodes
        self._settings = settings
        self._issuer = issuer
        self._passive = passive
        self._liveness = Liveness(settings, now)
        self._commands = Commands()
        self._sent_sequence = 0
        self._reports: dict[str, Report] = {}
        self._parts: list[Part] = []
        self._last_totals: list[Totals] = []
        self._first_report_at = math.inf
        # An earlier run may have spoken to any command node until a moment ago.
        self._seen_at = dict.fromkeys(command_nodes, now)
        self._held: dict[str, tuple[float, float]] = {}
        """The share that each command node was last known to hold, and when that ends."""
        self._move_at = -math.inf
        self._outbox: list[tuple[str, Message]] = []

    def link_up(self, peer: str, now: float) -> None:
        self.link_down(peer, now)
        if peer in self._command_nodes:
            self._liveness.heard[peer] = now

    def link_down(self, peer: str, now: float) -> None:
        heard_at = self._liveness.heard.pop(peer, None)
        self._outbox = [each for each in self._outbox if each[0] != peer]
        if heard_at is not None and (report := self._reports.pop(peer, None)) is not None:
            for node in self._command_nodes.intersection(report.present):
                self._seen_at[node] = max(self._seen_at[node], heard_at)
            self._regroup()

    def receive(self, peer: str, message: Message, now: float) -> None:
        if peer not in self._liveness.heard:
            return
        arrived_at = self._liveness.hear(peer, now)
        if isinstance(message, Report):
            first = peer not in self._reports
            self._take_report(peer, message, arrived_at)
            behind = (message.command.key if message.command else NO_COMMAND) < self._commands.key
            if first and behind:
                self._send_to([peer], now)
        elif isinstance(message, Ping) and message.key < self._commands.key:
            self._send_to([peer], now)

    def ready(self, now: float) -> bool:
        """Whether enough is known of the fleet's last command to follow it with another."""
        return bool(self._reports) and (
            not self._missing or now >= self._first_report_at + self._settings.moment_s
        )

    def command(self, now: float) -> Command | None:
        return self._commands.copy(now)

    def send(
        self,
        power_kw: float,
        now: float,
        *,
        stamp: int,
        delta: bool = False,
        black_start: bool = False,
        request_id: str = "",
        hold_s: float | None = None,
        reactive_kvar: float | None = None,
    ) -> Command:
        """Issue ρ_d or Δρ_d. The fleet only ever sees the absolute command, so nothing drifts.

        `reactive_kvar` is always absolute. Without it, a Δρ_d keeps the live command's.
        """
        self._require_ready(now)
        hold_s = self._settings.hold_s if hold_s is None else hold_s
        if not 0 < hold_s <= MAX_HOLD_S:
            raise CommandError(f"the hold time must be above 0 and at most {MAX_HOLD_S} s")
        if len(request_id) > 64:
            raise CommandError("a request id has at most 64 characters")
        last = self._commands.copy(now)
        if delta:
            if last is not None and request_id and request_id in last.requests:
                return last
            if last is None or last.power_kw is None or self._commands.live(now) is None:
                raise CommandError("there is no live command to add to; send an absolute power")
            power_kw += last.power_kw
            reactive_kvar = last.reactive_kvar if reactive_kvar is None else reactive_kvar
        if not abs(power_kw) <= MAX_POWER_KW:
            raise CommandError(f"a command must be a number within ±{MAX_POWER_KW:.0e} kW")
        return self._issue(
            power_kw, hold_s, now, stamp, black_start, request_id if delta else "", reactive_kvar
        )

    def release(self, now: float, *, stamp: int) -> Command:
        self._require_ready(now)
        return self._issue(None, 0.0, now, stamp, False, "")

    def restore(self, command: Command, now: float) -> None:
        if self._commands.offer(command, now):
            self._send_to(self._reports, now)

    def poll(self, now: float) -> Effects:
        silent, beat = self._liveness.poll(now)
        for peer in silent:
            self.link_down(peer, now)
        if beat:
            ping = Ping(NO_COMMAND if self._passive else self._commands.key)
            self._outbox.extend((peer, ping) for peer in self._liveness.heard)
        if not self._passive and now >= self._move_at:
            self._move_shares(now)
        times = [self._move_at, self._reclaim_at, self._commands.ends_at]
        times.append(self._first_report_at + self._settings.moment_s)
        deadline = min([self._liveness.deadline, *(at for at in times if at > now)])
        effects = Effects(self._outbox, silent, [], deadline)
        self._outbox = []
        return effects

    def status(self, now: float) -> FleetStatus:
        command, key = self._commands.live(now), self._commands.key
        totals = self._last_totals
        fleet = add_ranges(each.sums.range for each in totals)
        reserved_kw = sum(self._reserved(now).values()) if command is not None else 0.0
        moving = reserved_kw != 0 and self._reaches_half
        current = self._described and all(each.key == key and each.settled for each in totals)
        command_kw = None if command is None else command.power_kw
        dispatched_kw = sum(each.dispatched_kw for each in totals) if command is not None else 0.0
        shortfall_kw = 0.0
        if command_kw is not None:
            # Until a command is dispatched, only what lies beyond the range is a shortfall.
            reachable_kw = min(max(command_kw, fleet.min_kw), fleet.max_kw)
            shortfall_kw = round(command_kw - (dispatched_kw if current else reachable_kw), 6) + 0.0
        keys = [report.command.key for report in self._reports.values() if report.command]
        return FleetStatus(
            sequence=key[0] or None,
            command_kw=command_kw,
            hold_left_s=self._commands.hold_left_s(now),
            accepted=any(each[0] >= key[0] for each in keys),
            settled=current and not moving and (self._passive or self._better_shares(now) is None),
            dispatched_kw=dispatched_kw if totals else None,
            shortfall_kw=shortfall_kw if totals else None,
            delivered_kw=sum(each.sums.output_kw for each in totals) if totals else None,
            min_kw=fleet.min_kw if totals else None,
            max_kw=fleet.max_kw if totals else None,
            accuracy_kw=sum(each.accuracy_kw for each in totals),
            nodes=sum(each.sums.nodes for each in totals),
            expected_nodes=self._fleet_nodes,
            parts=len(totals),
            links={node: node in self._reports for node in sorted(self._command_nodes)},
            reserved_kw=reserved_kw,
            moving=moving and not self._passive,
            needs_aggregator=self._described and any(map(self._needs_aggregator, self._parts)),
        )

    @property
    def _missing(self) -> frozenset[str]:
        return self._command_nodes.difference(*(part.command_nodes for part in self._parts))

    @property
    def _described(self) -> bool:
        return bool(self._parts) and all(p.agreed and p.totals is not None for p in self._parts)

    @property
    def _reaches_half(self) -> bool:
        """Then whatever is out of reach is at most half of the fleet, and stops serving."""
        command = self._commands.newest
        fleet_nodes = max(self._fleet_nodes, 0 if command is None else command.fleet_nodes)
        return 2 * sum(p.nodes_at_least for p in self._parts if p.agreed) >= fleet_nodes

    @property
    def _reclaim_at(self) -> float:
        # Missing command nodes may share a part, which any one of them could have kept serving.
        last_at = max([self._seen_at[node] for node in self._missing], default=math.inf)
        return last_at + self._settings.reclaim_s

    def _needs_aggregator(self, part: Part) -> bool:
        small = 2 * part.nodes_at_least <= self._fleet_nodes
        return small and part.command_nodes != self._command_nodes

    def _require_ready(self, now: float) -> None:
        if self._passive or not self.ready(now):
            raise CommandError("no command node is reachable")

    def _take_report(self, peer: str, report: Report, now: float) -> None:
        before = self._reports.get(peer)
        for node in self._command_nodes.intersection(before.present if before else ()):
            if node not in report.present:
                left_at = now - report.absent_s.get(node, 0.0)
                self._seen_at[node] = max(self._seen_at[node], left_at)
        self._reports[peer] = report
        self._first_report_at = min(self._first_report_at, now)
        self._regroup()
        if (command := report.command) is None:
            return
        ends_at = now + command.hold_s
        for node in self._command_nodes:
            if node in report.present or node not in self._held:
                self._held[node] = (command.shares_kw.get(node, 0.0), ends_at)
        mine = self._commands.copy(now)
        outranked = mine is not None and self._sent_sequence == mine.sequence < command.sequence
        if mine is not None and outranked and command.age_s > mine.age_s:
            # An older command, from a part that was out of reach and a clock that was ahead.
            self._sent_sequence = min(command.sequence + 1, MAX_COUNT)
            self._publish(replace(mine, sequence=self._sent_sequence, revision=0), now)
        elif self._commands.offer(command, now):
            self._send_to([other for other in self._reports if other != peer], now)

    def _regroup(self) -> None:
        self._parts = find_parts(self._reports, self._command_nodes)
        if not self._reports:
            self._first_report_at, self._last_totals = math.inf, []
        elif self._described:
            self._last_totals = [part.totals for part in self._parts if part.totals is not None]
            if all(each.settled for each in self._last_totals) and len(self._parts) == 1:
                self._fleet_nodes = max(self._fleet_nodes, self._last_totals[0].sums.nodes)

    def _reserved(self, now: float) -> dict[str, float]:
        """The shares of command nodes out of reach, for as long as they may be serving them."""
        missing = self._missing
        if now >= self._reclaim_at and self._reaches_half and not self._passive:
            self._held.update(dict.fromkeys(missing, (0.0, now)))
        held = {node: self._held.get(node, (0.0, now)) for node in sorted(missing)}
        return {node: kw if now < ends_at else 0.0 for node, (kw, ends_at) in held.items()}

    def _shares(self, power_kw: float | None, now: float) -> dict[str, float]:
        if power_kw is None:
            return dict.fromkeys(sorted(self._command_nodes), 0.0)
        reserved = self._reserved(now)
        shares = reserved | divide(power_kw - sum(reserved.values()), self._parts)
        return dict(sorted(shares.items()))

    def _better_shares(self, now: float) -> dict[str, float] | None:
        command = self._commands.live(now)
        if command is None or not self._parts or not self.ready(now):
            return None
        if not self._described and (len(self._parts) > 1 or not self._parts[0].agreed):
            return None
        shares = self._shares(command.power_kw, now)
        if command.fleet_nodes < self._fleet_nodes or shares.keys() != command.shares_kw.keys():
            return shares
        for part in self._parts:
            change_kw = sum(shares[node] - command.shares_kw[node] for node in part.command_nodes)
            band_kw = 1e-6
            if len(self._parts) > 1 and part.totals is not None:
                band_kw += 1e-6 * part.totals.sums.range.span_kw + part.totals.accuracy_kw / 4
            if abs(change_kw) > band_kw:
                return shares
        # A reclaimed share must reach zero even if no part in reach notices the difference.
        stale = any(shares[node] != command.shares_kw[node] for node in self._missing)
        return shares if stale else None

    def _move_shares(self, now: float) -> None:
        shares, command = self._better_shares(now), self._commands.copy(now)
        if shares is None or command is None:
            return
        self._move_at = now + self._settings.moment_s / 4
        moved = replace(
            command,
            revision=min(command.revision + 1, MAX_COUNT),
            issuer=self._issuer,
            shares_kw=shares,
            fleet_nodes=max(command.fleet_nodes, self._fleet_nodes),
        )
        self._publish(moved, now)

    def _issue(
        self,
        power_kw: float | None,
        hold_s: float,
        now: float,
        stamp: int,
        black_start: bool,
        request_id: str,
        reactive_kvar: float | None = None,
    ) -> Command:
        last = self._commands.newest
        if max(self._commands.key[0], stamp) >= MAX_COUNT:
            raise CommandError("sequence numbers have run out: stop every node, then start them")
        requests = (*(last.requests if last else ()), *([request_id] if request_id else ()))
        # The wall clock only helps to outrank a command in a part that is out of reach.
        self._sent_sequence = max(self._commands.key[0] + 1, stamp)
        command = Command(
            self._sent_sequence,
            0,
            self._issuer,
            power_kw,
            self._shares(power_kw, now),
            hold_s,
            self._fleet_nodes,
            black_start,
            requests[-REMEMBERED_REQUESTS:],
            reactive_kvar=reactive_kvar,
        )
        self._publish(command, now)
        return command

    def _publish(self, command: Command, now: float) -> None:
        self._commands.offer(command, now)
        self._send_to(self._reports, now)

    def _send_to(self, peers: Iterable[str], now: float) -> None:
        if not self._passive and (command := self._commands.copy(now)) is not None:
            self._outbox.extend((peer, command) for peer in peers)
