"""The aggregator's decisions: sequence numbers, shares, and what the fleet's totals mean."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from dcn.protocol.aggregator.holdings import Holdings, Shares
from dcn.protocol.aggregator.picture import Picture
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
)
from dcn.protocol.settings import MAX_HOLD_S, ProtocolSettings
from dcn.protocol.status import FleetStatus

_MEASURED_MOMENTS = 4
"""Under uniform weights a site waits three moments before it tells that it is off its share."""


class CommandError(ValueError):
    """A command cannot be issued, for the reason given."""


class Aggregator:
    """Driven like a `Node`. It needs no memory: the fleet tells it the last command."""

    due_at = -math.inf
    """It has few events, and is polled after each."""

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
        self._holdings = Holdings(command_nodes, fleet_nodes, settings, now)
        self._settings = settings
        self._issuer = issuer
        self._passive = passive
        self._liveness = Liveness(settings, now)
        self._commands = Commands()
        self._sent_sequence = 0
        self._reports = self._holdings.reports
        self._picture = Picture([], settings)
        self._first_report_at = self._measured_at = math.inf
        self._move_at = -math.inf
        self._outbox: list[tuple[str, Message]] = []

    def link_up(self, peer: str, now: float) -> None:
        self.link_down(peer, now)
        if peer in self._holdings.command_nodes:
            self._liveness.link_up(peer, now)

    def link_down(self, peer: str, now: float) -> None:
        heard_at = self._liveness.heard.pop(peer, None)
        self._outbox = [each for each in self._outbox if each[0] != peer]
        if heard_at is not None:
            self._holdings.lose(peer, heard_at, now)
            self._take_totals(now)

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
            not self._holdings.missing or now >= self._first_report_at + self._settings.moment_s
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
        if reactive_kvar is not None:
            self._require_reactive(reactive_kvar)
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
        if not self._passive:
            self._holdings.reclaim(self._commands.newest, now)
            if now >= self._move_at:
                self._move_shares(now)
        times = [
            self._move_at,
            self._holdings.reclaim_at,
            self._commands.ends_at,
            self._measured_at,
        ]
        times.append(self._first_report_at + self._settings.moment_s)
        deadline = min([self._liveness.deadline, *(at for at in times if at > now)])
        effects = Effects(self._outbox, silent, [], deadline)
        self._outbox = []
        return effects

    def status(self, now: float) -> FleetStatus:
        command, key = self._commands.live(now), self._commands.key
        holdings, picture = self._holdings, self._picture
        totals, fleet = picture.totals, picture.sums.range
        reserved_kw = sum(holdings.reserved(now).kw.values()) if command is not None else 0.0
        moving = reserved_kw != 0 and holdings.reaches_half(command)
        current = self._is_current
        command_kw = None if command is None else command.power_kw
        dispatched_kw = sum(each.dispatched_kw for each in totals) if command is not None else 0.0
        shortfall_kw = 0.0
        if command_kw is not None:
            # Until a command is dispatched, only what lies beyond the range is a shortfall.
            reachable_kw = min(max(command_kw, fleet.min_kw), fleet.max_kw)
            shortfall_kw = round(command_kw - (dispatched_kw if current else reachable_kw), 6) + 0.0
        keys = [report.command.key for report in self._reports.values() if report.command]
        settled = current and not moving and (self._passive or self._better_shares(now) is None)
        measured = settled and now >= self._measured_at
        return FleetStatus(
            sequence=key[0] or None,
            command_kw=command_kw,
            hold_left_s=self._commands.hold_left_s(now),
            accepted=any(each[0] >= key[0] for each in keys),
            settled=settled,
            dispatched_kw=dispatched_kw if totals else None,
            shortfall_kw=shortfall_kw if totals else None,
            delivered_kw=picture.sums.output_kw if totals else None,
            min_kw=fleet.min_kw if totals else None,
            max_kw=fleet.max_kw if totals else None,
            accuracy_kw=picture.accuracy_kw,
            nodes=picture.sums.nodes,
            expected_nodes=holdings.fleet_nodes,
            parts=len(totals),
            links={node: node in self._reports for node in sorted(holdings.command_nodes)},
            reserved_kw=reserved_kw,
            moving=moving and not self._passive,
            needs_aggregator=holdings.needs_aggregator,
            delivered=measured and command is not None and picture.gives(command),
            reactive_kvar=None if command is None else command.reactive_kvar,
            **picture.particulars(command, reserved_kw, holdings.fleet_nodes, holdings.missing),
        )

    @property
    def _is_current(self) -> bool:
        """Every part has dispatched the newest command, and has nothing more on its way."""
        key, holdings = self._commands.key, self._holdings
        return holdings.described and all(t.key == key and t.settled for t in holdings.totals)

    def _require_reactive(self, kvar: float) -> None:
        if not abs(kvar) <= MAX_POWER_KW:
            raise CommandError(f"reactive power must be a number within ±{MAX_POWER_KW:.0e} kvar")
        if self._settings.weights == "uniform":
            raise CommandError('uniform weights cannot share reactive power: use weights = "tree"')
        if count := self._picture.unreported:
            raise CommandError(
                "nodes of release 0.1 cannot share reactive power, and "
                f"{count} of this fleet's run it or lie behind one that does: upgrade them first"
            )

    def _require_ready(self, now: float) -> None:
        if self._passive or not self.ready(now):
            raise CommandError("no command node is reachable")

    def _take_report(self, peer: str, report: Report, now: float) -> None:
        self._holdings.take(peer, report, now)
        self._first_report_at = min(self._first_report_at, now)
        self._take_totals(now)
        if (command := report.command) is None:
            return
        mine = self._commands.copy(now)
        outranked = mine is not None and self._sent_sequence == mine.sequence < command.sequence
        if mine is not None and outranked and command.age_s > mine.age_s:
            # An older command, from a part that was out of reach and a clock that was ahead.
            self._sent_sequence = min(command.sequence + 1, MAX_COUNT)
            self._publish(replace(mine, sequence=self._sent_sequence, revision=0), now)
        elif self._commands.offer(command, now):
            self._send_to([other for other in self._reports if other != peer], now)

    def _take_totals(self, now: float) -> None:
        settings, totals = self._settings, self._holdings.totals
        if not self._reports:
            self._first_report_at = math.inf
        if totals != self._picture.totals:
            self._picture = Picture(totals, settings, self._picture)
        wait_s = _MEASURED_MOMENTS * settings.moment_s if settings.weights == "uniform" else 0.0
        self._measured_at = min(self._measured_at, now + wait_s) if self._is_current else math.inf

    def _better_shares(self, now: float) -> Shares | None:
        command = self._commands.live(now)
        if command is None or not self.ready(now):
            return None
        return self._holdings.better_shares(command, now)

    def _move_shares(self, now: float) -> None:
        shares, command = self._better_shares(now), self._commands.copy(now)
        if shares is None or command is None:
            return
        self._move_at = now + self._settings.moment_s / 4
        moved = replace(
            command,
            revision=min(command.revision + 1, MAX_COUNT),
            issuer=self._issuer,
            shares_kw=shares.kw,
            shares_kvar=shares.kvar,
            fleet_nodes=max(command.fleet_nodes, self._holdings.fleet_nodes),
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
        self._holdings.reclaim(last, now)
        shares = self._holdings.shares(power_kw, reactive_kvar, now)
        command = Command(
            self._sent_sequence,
            0,
            self._issuer,
            power_kw,
            shares.kw,
            hold_s,
            self._holdings.fleet_nodes,
            black_start,
            requests[-REMEMBERED_REQUESTS:],
            reactive_kvar=reactive_kvar,
            shares_kvar=shares.kvar,
        )
        self._publish(command, now)
        return command

    def _publish(self, command: Command, now: float) -> None:
        self._commands.offer(command, now)
        self._measured_at = math.inf
        self._send_to(self._reports, now)

    def _send_to(self, peers: Iterable[str], now: float) -> None:
        if not self._passive and (command := self._commands.copy(now)) is not None:
            self._outbox.extend((peer, command) for peer in peers)
