"""Nodes that have left the tree, but whose inverters run on until their lease ends.

Until then the root counts them as fixed, and goes on serving the shares of any command nodes among
them. So a death or a split does not move the total before their outputs really fall.
"""

import math
from typing import NamedTuple

from dcn.protocol.messages import Sums

_MOST = 64


class Ghost(NamedTuple):
    nodes: int
    power_kw: float
    command_nodes: frozenset[str]
    until: float


class Ghosts:
    def __init__(self) -> None:
        self.level: float | None = None
        """The last level that every node confirmed, so the one at which lost nodes sit."""
        self._ghosts: list[Ghost] = []
        self._sums: Sums | None = None
        self._present: frozenset[str] = frozenset()
        self._until: float | None = None

    def __bool__(self) -> bool:
        return bool(self._ghosts)

    @property
    def power_kw(self) -> float:
        return sum(ghost.power_kw for ghost in self._ghosts)

    @property
    def command_nodes(self) -> frozenset[str]:
        return frozenset(node for ghost in self._ghosts for node in ghost.command_nodes)

    def suspect(self, until: float) -> None:
        """The tree is being rebuilt. Whoever is missing from the next count stops at `until`."""
        self._until = until if self._until is None else min(self._until, until)

    def follow(self, sums: Sums, present: frozenset[str], level: float | None) -> None:
        """Another node is the root."""
        self._ghosts.clear()
        self._sums, self._present, self.level, self._until = sums, present, level, None

    def count(self, sums: Sums, present: frozenset[str]) -> None:
        before, lost = self._sums, self._present - present
        until = self._until
        self._sums, self._present, self._until = sums, present, None
        if before is None or self.level is None or before.nodes == sums.nodes:
            return
        nodes = before.nodes - sums.nodes
        if nodes + sum(ghost.nodes for ghost in self._ghosts) <= 0:
            self._ghosts.clear()  # They are back.
            return
        if nodes < 0:
            until = self._ghosts[-1].until
        if until is not None and len(self._ghosts) < _MOST:
            power_kw = before.range.power_at(self.level) - sums.range.power_at(self.level)
            self._ghosts.append(Ghost(nodes, power_kw, lost, until))

    def expire(self, now: float) -> float:
        """Forget those whose time is up, and return when the next one's is."""
        if self._ghosts:
            self._ghosts = [ghost for ghost in self._ghosts if ghost.until > now]
        return min([ghost.until for ghost in self._ghosts], default=math.inf)
