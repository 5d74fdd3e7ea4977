"""Diameter and single points of failure, against networkx and brute force."""

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcn.fleet.generate import generate_fleet
from dcn.fleet.graph import Graph
from dcn.fleet.model import Fleet, FleetNode, Link


@st.composite
def fleets(draw):
    """Strongly connected: each new run of nodes leaves from an old one and returns to one."""
    links, size = [], 1
    for length in draw(st.lists(st.integers(0, 3), max_size=8)):
        old, one_way = st.integers(0, size - 1), draw(st.booleans())
        path = [draw(old), *range(size, size + length)]
        path += [draw(old)] * (one_way or draw(st.booleans()))
        links += [Link(str(a), str(b), one_way) for a, b in nx.utils.pairwise(path) if a != b]
        size += length
    names = [str(number) for number in range(size)]
    command = draw(st.lists(st.sampled_from(names), min_size=1, max_size=2, unique=True))
    return Fleet({name: FleetNode(name) for name in names}, tuple(links), tuple(command))


def digraph(fleet):
    graph = nx.DiGraph((link.source, link.target) for link in fleet.links)
    graph.add_edges_from((link.target, link.source) for link in fleet.links if not link.one_way)
    graph.add_nodes_from(fleet.nodes)
    return graph


@given(fleets())
def test_diameter_is_exact_and_with_little_effort_is_bounded(fleet):
    true = nx.diameter(digraph(fleet))
    assert Graph.of(fleet).diameter() == (true, true)
    hasty = Graph.of(fleet).diameter(effort=1)
    assert hasty.at_least <= true <= hasty.hops


@given(fleets())
def test_weak_points_are_those_whose_loss_cuts_nodes_off(fleet):
    expected = {}
    places = {frozenset([name]) for name in fleet.nodes}
    for place in places | {frozenset([link.source, link.target]) for link in fleet.links}:
        graph, ends = digraph(fleet), list(place)
        graph.add_edges_from(edge for n in fleet.command_nodes for edge in (("@", n), (n, "@")))
        if len(ends) == 1:
            graph.remove_nodes_from(ends)
        else:
            graph.remove_edges_from([ends, ends[::-1]])
        reached = min(len(nx.descendants(graph, "@")), len(nx.ancestors(graph, "@")))
        if lost := len(graph) - 1 - reached:
            expected[place] = lost
    found = Graph.of(fleet).weak_points()
    assert {frozenset(point.where): point.cuts_off for point in found} == expected


def test_a_long_line_needs_no_recursion():
    names = [str(number) for number in range(5000)]
    links = tuple(Link(a, b) for a, b in nx.utils.pairwise(names))
    graph = Graph.of(Fleet({name: FleetNode(name) for name in names}, links, ("0",)))
    assert graph.diameter() == (4999, 4999)
    assert graph.weak_points()[0].cuts_off == 4999


@pytest.mark.parametrize("size", [1, 2, 3, 11, 250])
def test_generated_fleets(size):
    fleet = generate_fleet(size, seed=1)
    graph = digraph(fleet)
    assert len(fleet.nodes) == size
    assert fleet.protocol.diameter == max(nx.diameter(graph), 1)
    assert size == 1 or graph.has_edge(*fleet.command_nodes)
    assert fleet == generate_fleet(size, seed=1)


def test_generated_neighbourhoods_are_weakly_tied():
    fleet = generate_fleet(1000, seed=0)
    home = {name: index // 10 for index, name in enumerate(fleet.nodes)}
    ties = sum(home[link.source] != home[link.target] for link in fleet.links)
    assert 99 <= ties < 0.1 * len(fleet.links)
    assert fleet != generate_fleet(1000, seed=1)
