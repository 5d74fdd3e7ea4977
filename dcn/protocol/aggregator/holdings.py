"""Who holds which share, and when a share that is out of reach may be handed to the others."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dcn.protocol.aggregator.shares import Part, divide, divide_reactive, find_parts
from dcn.protocol.messages import Command, Report, Totals
from dcn.protocol.settings import ProtocolSettings

_SAME = 1e-6
"""In kW or kvar, and as a share of a part's range: a move of less is a rounding error."""
_SAME_ROOM = 0.01
"""Of a part's room for reactive power, which moves with every change of active power."""


class Shares(NamedTuple):
    kw: dict[str, float]
    kvar: dict[str, float]


class _Held(NamedTuple):
    kw: float = 0.0
    kvar: float = 0.0
    ends_at: float = -math.inf


class Holdings:
    def __init__(
        self, command_nodes: Sequence[str], fleet_nodes: int, settings: ProtocolSettings, now: float
    ) -> None:
        self.command_nodes = frozenset(command_nodes)
        self.fleet_nodes = fleet_nodes
        self.reports: dict[str, Report] = {}
        self.parts: list[Part] = []
        self.totals: list[Totals] = []
        """Each part's, as last described in full."""
        self._settings = settings
        # An earlier run may have spoken to any command node until a moment ago.
        self._seen_at = dict.fromkeys(command_nodes, now)
        self._held: dict[str, _Held] = {}
        self._counted = (fleet_nodes, now)
        """The latest count of a whole fleet at rest, and since when it has stood."""

    @property
    def missing(self) -> frozenset[str]:
        return self.command_nodes.difference(*(part.command_nodes for part in self.parts))

    @property
    def described(self) -> bool:
        return bool(self.parts) and all(p.agreed and p.totals is not None for p in self.parts)

    @property
    def reclaim_at(self) -> float:
        # Missing command nodes may share a part, which any one of them could have kept serving.
        last_at = max([self._seen_at[node] for node in self.missing], default=math.inf)
        return last_at + self._settings.reclaim_s

    @property
    def needs_aggregator(self) -> bool:
        return self.described and any(
            2 * part.nodes_at_least <= self.fleet_nodes and part.command_nodes != self.command_nodes
            for part in self.parts
        )

    def reaches_half(self, command: Command | None) -> bool:
        """Then whatever is out of reach is at most half of the fleet, and stops serving."""
        fleet_nodes = max(self.fleet_nodes, 0 if command is None else command.fleet_nodes)
        return 2 * sum(p.nodes_at_least for p in self.parts if p.agreed) >= fleet_nodes

    def take(self, peer: str, report: Report, now: float) -> None:
        before = self.reports.get(peer)
        for node in self.command_nodes.intersection(before.present if before else ()):
            if node not in report.present:
                left_at = now - report.absent_s.get(node, 0.0)
                self._seen_at[node] = max(self._seen_at[node], left_at)
        self.reports[peer] = report
        self._regroup(now)
        if (command := report.command) is not None:
            for node in self.command_nodes:
                if node in report.present or node not in self._held:
                    kw, kvar = command.shares_kw.get(node, 0.0), command.shares_kvar.get(node, 0.0)
                    self._held[node] = _Held(kw, kvar, now + command.hold_s)

    def lose(self, peer: str, heard_at: float, now: float) -> None:
        if (report := self.reports.pop(peer, None)) is not None:
            for node in self.command_nodes.intersection(report.present):
                self._seen_at[node] = max(self._seen_at[node], heard_at)
            self._regroup(now)

    def reclaim(self, command: Command | None, now: float) -> None:
        """Give up on the command nodes out of reach, once they have surely stopped serving."""
        if now >= self.reclaim_at and self.reaches_half(command):
            self._held.update(dict.fromkeys(self.missing, _Held()))

    def reserved(self, now: float) -> Shares:
        """The shares of command nodes out of reach, for as long as they may be serving them."""
        held = {node: self._held.get(node, _Held()) for node in sorted(self.missing)}
        held = {node: each if now < each.ends_at else _Held() for node, each in held.items()}
        return Shares({n: e.kw for n, e in held.items()}, {n: e.kvar for n, e in held.items()})

    def shares(self, power_kw: float | None, kvar: float | None, now: float) -> Shares:
        if power_kw is None:
            return Shares(dict.fromkeys(sorted(self.command_nodes), 0.0), {})
        kept_kw, kept_kvar = self.reserved(now)
        shares_kw = kept_kw | divide(power_kw - sum(kept_kw.values()), self.parts)
        shares_kvar = {}
        if kvar is not None:
            shares_kvar = kept_kvar | divide_reactive(kvar - sum(kept_kvar.values()), self.parts)
        return Shares(dict(sorted(shares_kw.items())), dict(sorted(shares_kvar.items())))

    def better_shares(self, command: Command, now: float) -> Shares | None:
        parts = self.parts
        if not parts or (not self.described and (len(parts) > 1 or not parts[0].agreed)):
            return None
        shares = self.shares(command.power_kw, command.reactive_kvar, now)
        if command.fleet_nodes < self.fleet_nodes or shares.kw.keys() != command.shares_kw.keys():
            return shares
        for part in parts:
            band_kw = band_kvar = _SAME
            if len(parts) > 1 and part.totals is not None:
                sums = part.totals.sums
                band_kw += _SAME * sums.range.span_kw + part.totals.accuracy_kw / 4
                band_kvar += _SAME_ROOM * max(sums.reactive.inject_kvar, sums.reactive.absorb_kvar)
            if _moved(shares.kw, command.shares_kw, part) > band_kw:
                return shares
            if _moved(shares.kvar, command.shares_kvar, part) > band_kvar:
                return shares
        # A reclaimed share must reach zero even if no part in reach notices the difference.
        stale = any(shares.kw[node] != command.shares_kw[node] for node in self.missing)
        return shares if stale else None

    def _regroup(self, now: float) -> None:
        self.parts = find_parts(self.reports, self.command_nodes)
        if not self.reports:
            self.totals = []
        elif self.described:
            self.totals = [part.totals for part in self.parts if part.totals is not None]
        # A fleet may have grown since the settings were written. A node counted twice is put right
        # well within a lease, so only a count that outlasts one is believed.
        nodes = self.totals[0].sums.nodes if len(self.totals) == 1 else 0
        if nodes != self._counted[0]:
            self._counted = (nodes, now)
        elif now >= self._counted[1] + self._settings.lease_s and self.described:
            self.fleet_nodes = max(self.fleet_nodes, nodes)


def _moved(new: dict[str, float], old: dict[str, float], part: Part) -> float:
    return abs(sum(new.get(node, 0.0) - old.get(node, 0.0) for node in part.command_nodes))
