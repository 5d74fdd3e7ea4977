"""Questions about a fleet's links: who reaches whom, how far, and through what alone."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dcn.fleet.model import Fleet

QUICK_EFFORT = 2_000_000
"""Links to visit in search of the diameter: enough to try every node of a fleet of 600."""
_LEAST_SEARCHES = 4
"""Out to the rim, across, and from the middle: on most graphs these find the answer."""

Adjacency = list[list[int]]
Search = Callable[[int], tuple[Sequence[float], Sequence[float]]]
"""The distances from a node and to it, negative where there is no way."""


class Bounds(NamedTuple):
    at_most: float
    at_least: float
    searches: int


class Diameter(NamedTuple):
    hops: int
    """An upper bound, which is all that the protocol needs."""
    at_least: int

    @property
    def exact(self) -> bool:
        return self.hops == self.at_least


class WeakPoint(NamedTuple):
    """A node, or the two ends of a link, and how many other nodes its loss cuts off."""

    where: tuple[str, ...]
    cuts_off: int


@dataclass(frozen=True)
class Graph:
    names: list[str]
    forward: Adjacency
    backward: Adjacency
    """The same object as `forward` when every link is two-way."""
    command: list[int]

    @classmethod
    def of(cls, fleet: Fleet, *, one_way_links: bool = True) -> "Graph":
        index = {name: number for number, name in enumerate(fleet.nodes)}
        forward: Adjacency = []
        backward: Adjacency = []
        for name in fleet.nodes:
            peers = fleet.neighbours(name).items()
            for lists, way in ((forward, "out"), (backward, "in")):
                ways = ("both", way) if one_way_links else ("both",)
                lists.append([index[peer] for peer, direction in peers if direction in ways])
        command = [index[name] for name in fleet.command_nodes]
        return cls(list(index), forward, forward if forward == backward else backward, command)

    @property
    def directed(self) -> bool:
        return self.backward is not self.forward

    def unreached(self, adjacency: Adjacency) -> list[str]:
        """The nodes that these links do not lead to from the first command node."""
        hops = distances(adjacency, self.command[:1])
        return [name for name, hop in zip(self.names, hops, strict=True) if hop < 0]

    def diameter(self, effort: int = QUICK_EFFORT) -> Diameter:
        """Of a strongly connected graph."""
        cost = (len(self.names) + sum(map(len, self.forward))) * (2 if self.directed else 1)

        def search(node: int) -> tuple[list[int], list[int]]:
            outward = distances(self.forward, [node])
            return outward, distances(self.backward, [node]) if self.directed else outward

        found = longest_way(search, self.command[0], effort // cost)
        return Diameter(min(int(found.at_most), len(self.names) - 1), int(found.at_least))

    def weak_points(self) -> list[WeakPoint]:
        """Each node and link whose loss parts others from every command node, the worst first."""
        size = len(self.names)
        # Each link becomes a vertex of its own, and one more stands for the aggregator.
        places: list[tuple[str, ...]] = [(name,) for name in self.names]
        vertices: dict[tuple[int, int], int] = {}
        arcs = []
        for node, peers in enumerate(self.forward):
            for peer in peers:
                pair = (min(node, peer), max(node, peer))
                if pair not in vertices:
                    vertices[pair] = len(places)
                    places.append((self.names[node], self.names[peer]))
                arcs += [(node, vertices[pair]), (vertices[pair], peer)]
        root = len(places)
        worst = [0] * root
        for flipped in (False, True)[: 1 + self.directed]:
            after: Adjacency = [[] for _ in range(root)] + [self.command]
            for a, b in arcs:
                after[b if flipped else a].append(a if flipped else b)
            behind = [0] * (root + 1)
            for vertex, dominator in reversed(_dominators(after, root)):
                behind[dominator] += behind[vertex] + (vertex < size)
            worst = list(map(max, worst, behind))
        found = [WeakPoint(place, lost) for place, lost in zip(places, worst, strict=True) if lost]
        return sorted(found, key=lambda point: -point.cuts_off)


def longest_way(search: Search, start: int, searches: int, enough: float = 0.0) -> Bounds:
    """The longest of the shortest ways between nodes that `start` both reaches and is reached by.

    A search from w bounds every node's eccentricity by its distance to w plus w's own, so few
    searches are needed: alternately from a central node and from one that may be outermost.
    They stop early once the answer is known to be at most `enough`.
    """
    outward, inward = search(start)
    part = [n for n, ways in enumerate(zip(outward, inward, strict=True)) if min(ways) >= 0]
    upper, lower = [math.inf] * len(part), [0.0] * len(part)
    longest, place, untried = 0.0, part.index(start), set(range(len(part)))
    searches = max(searches, _LEAST_SEARCHES)
    for turn in range(searches):
        untried.discard(place)
        if turn:
            outward, inward = search(part[place])
        if len(outward) > len(part):
            outward, inward = [outward[n] for n in part], [inward[n] for n in part]
        reach = max(outward)
        longest = max(longest, reach, max(inward))
        upper = list(map(min, upper, [way + reach for way in inward]))
        lower = list(map(max, lower, inward, [reach - way for way in outward]))
        if max(upper) <= max(longest, enough) or not untried:
            return Bounds(max(upper), longest, turn + 1)
        if turn % 2:
            place = min(untried, key=lower.__getitem__)
        else:
            place = max(untried, key=upper.__getitem__)
    return Bounds(max(upper), longest, searches)


def hops_from(fleet: Fleet, sources: Iterable[str]) -> dict[str, int]:
    """From the nearest source, along the links' directions."""
    graph = Graph.of(fleet)
    hops = distances(graph.forward, map(graph.names.index, sources))
    return dict(zip(graph.names, hops, strict=True))


def distances(adjacency: Adjacency, sources: Iterable[int]) -> list[int]:
    """Hops from the nearest source, and -1 where there is no way."""
    hops = [-1] * len(adjacency)
    queue = list(sources)
    for source in queue:
        hops[source] = 0
    for node in queue:
        further = hops[node] + 1
        for peer in adjacency[node]:
            if hops[peer] < 0:
                hops[peer] = further
                queue.append(peer)
    return hops


def _dominators(after: Adjacency, root: int) -> list[tuple[int, int]]:
    """Each vertex with the last one that every path to it passes, that one first.

    This is Lengauer and Tarjan's algorithm, on depth-first numbers and without recursion.
    """
    number: dict[int, int] = {}
    parent: list[int] = []
    stack = [(root, 0)]
    while stack:
        vertex, above = stack.pop()
        if vertex not in number:
            number[vertex] = len(parent)
            parent.append(above)
            stack += [(peer, number[vertex]) for peer in after[vertex] if peer not in number]
    order, size = list(number), len(number)
    before: Adjacency = [[] for _ in range(size)]
    for vertex in order:
        for peer in after[vertex]:
            before[number[peer]].append(number[vertex])
    semi, label, ancestor = list(range(size)), list(range(size)), [-1] * size
    dominator = [0] * size
    waiting: Adjacency = [[] for _ in range(size)]

    def lowest(start: int) -> int:
        trail, v = [], start
        while ancestor[v] >= 0 and ancestor[ancestor[v]] >= 0:
            trail.append(v)
            v = ancestor[v]
        for v in reversed(trail):
            if semi[label[ancestor[v]]] < semi[label[v]]:
                label[v] = label[ancestor[v]]
            ancestor[v] = ancestor[ancestor[v]]
        return label[start]

    for w in range(size - 1, 0, -1):
        semi[w] = min(semi[lowest(v)] for v in before[w])
        waiting[semi[w]].append(w)
        ancestor[w] = parent[w]
        for v in waiting[parent[w]]:
            u = lowest(v)
            dominator[v] = u if semi[u] < semi[v] else parent[w]
        waiting[parent[w]].clear()
    for w in range(1, size):
        if dominator[w] != semi[w]:
            dominator[w] = dominator[dominator[w]]
    return [(order[w], order[dominator[w]]) for w in range(1, size)]
