"""The crossing time against networkx, which tries every pair after every loss."""

import random
from itertools import pairwise

import networkx as nx
import pytest

from dcn.fleet import crossing
from dcn.fleet.crossing import delays_ms, find_crossing
from dcn.fleet.model import Fleet, FleetNode, Link
from dcn.protocol.settings import ProtocolSettings

USUAL_MS = 40


def draw(seed, size=None):
    rng = random.Random(seed)
    names, one_way = [f"n{n}" for n in range(size or rng.randint(2, 14))], seed % 3 == 0
    pairs = [*pairwise(names)]
    if len(names) > 2 and (one_way or seed % 2):
        pairs.append((names[-1], names[0]))
    spare = sorted(map(sorted, nx.non_edges(nx.Graph(pairs))))
    pairs += rng.sample(spare, len(names) // 2 - 1)
    links = tuple(
        Link(
            a, b, one_way and len(names) > 2 and rng.random() < 0.7, rng.choice([None, 0, 7.5, 400])
        )
        for a, b in pairs
    )
    protocol = ProtocolSettings(weights="uniform" if one_way else "tree")
    heads = tuple(rng.sample(names, rng.randint(1, 2)))
    return Fleet({name: FleetNode(name) for name in names}, links, heads, protocol)


def longest_s(fleet, lost=None):
    graph = nx.DiGraph()
    for (a, b), delay_ms in delays_ms(fleet, USUAL_MS).items():
        if fleet.neighbours(a)[b] != "in":
            graph.add_edge(a, b, weight=delay_ms / 1000)
    graph.remove_nodes_from([lost])
    parts = [p for p in nx.strongly_connected_components(graph) if p & {*fleet.command_nodes}]
    ways = (nx.all_pairs_dijkstra_path_length(graph.subgraph(part).copy()) for part in parts)
    return max((max(times.values()) for each in ways for _, times in each), default=0)


@pytest.mark.parametrize("seed", range(30))
def test_it_is_the_longest_fastest_path_after_the_worst_loss(seed):
    fleet = draw(seed)
    found = find_crossing(fleet, USUAL_MS)
    assert found.exact and found.every_loss_tried
    assert found.whole_s == pytest.approx(longest_s(fleet))
    assert found.worst_s == pytest.approx(max(longest_s(fleet, n) for n in [None, *fleet.nodes]))
    assert found.worst_s == pytest.approx(longest_s(fleet, found.without))


def test_with_little_effort_it_errs_on_the_long_side_and_says_so(monkeypatch):
    monkeypatch.setattr(crossing, "_EFFORT", 1000)
    fleet = draw(1, size=120)
    found = find_crossing(fleet, USUAL_MS)
    assert not found.every_loss_tried
    assert longest_s(fleet) <= found.whole_s + 1e-9 <= 2 * longest_s(fleet)
