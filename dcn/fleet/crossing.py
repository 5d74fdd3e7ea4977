"""How long a message takes to cross a fleet by the fastest path, which sets the lease it needs."""

from collections.abc import Sequence
from heapq import heappop, heappush
from typing import NamedTuple

from dcn.fleet.graph import QUICK_EFFORT, Search, longest_way
from dcn.fleet.model import Fleet

_EFFORT = QUICK_EFFORT // 2
"""For the whole fleet, and as much again for its losses. A search by delay costs twice one by
hops. It is enough to try the loss of every node of a fleet of about 200."""
_US_PER_S = 1_000_000
"""Delays are added as whole microseconds, so that equal paths compare equal."""

Delays = Sequence[Sequence[tuple[int, float]]]
"""For each node, the nodes that it sends to, and how long that takes."""


class Crossing(NamedTuple):
    whole_s: float
    """With every node running."""
    exact: bool
    """If not, `whole_s` is an upper bound."""
    worst_s: float
    """The longer of that, and the longest found after the loss of one node."""
    without: str | None
    """The node whose loss gives `worst_s`, if any does."""
    every_loss_tried: bool


def delays_ms(fleet: Fleet, usual_ms: float) -> dict[tuple[str, str], float]:
    """Each way of each link. `usual_ms` is for links that state no delay."""
    delays = {}
    for link in fleet.links:
        delay_ms = usual_ms if link.delay_ms is None else link.delay_ms
        delays[link.source, link.target] = delay_ms
        delays.setdefault((link.target, link.source), delay_ms)
    return delays


def find_crossing(fleet: Fleet, usual_ms: float) -> Crossing:
    """Over the links that the weights use. After a loss, only parts with a command node count."""
    names = list(fleet.nodes)
    index = {name: number for number, name in enumerate(names)}
    forward, backward = _adjacency(fleet, index, delays_ms(fleet, usual_ms))
    cost = (len(names) + sum(map(len, forward))) * (1 if backward is forward else 2)
    command = [index[name] for name in fleet.command_nodes]

    def without(lost: int) -> Search:
        def search(node: int) -> tuple[list[float], list[float]]:
            outward = fastest(forward, node, lost)
            return outward, outward if backward is forward else fastest(backward, node, lost)

        return search

    whole = longest_way(without(-1), command[0], _EFFORT // cost)
    worst, culprit, left = whole.at_most, None, _EFFORT // cost
    # The loss of a command node is what the lease is for. After those, the best connected.
    suspects = sorted(
        (
            n
            for n in index.values()
            if len(forward[n]) + len(backward[n]) > 2 or backward is not forward
        ),
        key=lambda n: (n in command, len(forward[n])),
    )
    while suspects and left > 0:
        lost = suspects.pop()
        for start in _one_in_each_part(command, lost, forward):
            found = longest_way(without(lost), start, left // (len(suspects) + 1), worst)
            left -= found.searches + 1
            if found.at_least > worst:
                worst, culprit = found.at_least, names[lost]
    exact = whole.at_most == whole.at_least
    return Crossing(whole.at_most / _US_PER_S, exact, worst / _US_PER_S, culprit, not suspects)


def fastest(delays: Delays, start: int, lost: int = -1) -> list[float]:
    """The time to each node, never by way of `lost`, and -1 where there is no way."""
    times, queue = [-1.0] * len(delays), [(0.0, start)]
    while queue:
        time, node = heappop(queue)
        if times[node] < 0:
            times[node] = time
            for peer, delay in delays[node]:
                if times[peer] < 0 and peer != lost:
                    heappush(queue, (time + delay, peer))
    return times


def _one_in_each_part(command: list[int], lost: int, forward: Delays) -> list[int]:
    starts, waiting = [], [node for node in command if node != lost]
    while waiting:
        starts.append(waiting.pop())
        if waiting:
            times = fastest(forward, starts[-1], lost)
            waiting = [node for node in waiting if times[node] < 0]
    return starts


def _adjacency(
    fleet: Fleet, index: dict[str, int], delays: dict[tuple[str, str], float]
) -> tuple[Delays, Delays]:
    """Forward and backward, as one object if they are the same."""
    used = ("both",) if fleet.protocol.weights == "tree" else ("both", "out")
    forward: list[list[tuple[int, float]]] = [[] for _ in index]
    backward: list[list[tuple[int, float]]] = [[] for _ in index]
    for name, node in index.items():
        for peer, direction in fleet.neighbours(name).items():
            if direction in used:
                delay = round(delays[name, peer] * _US_PER_S / 1000)
                forward[node].append((index[peer], delay))
                backward[index[peer]].append((node, delay))
    same = [sorted(each) for each in forward] == backward
    return forward, forward if same else backward
