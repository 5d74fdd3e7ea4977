"""The plot of the communication graph."""

from collections.abc import Iterable, Mapping

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from dcn.fleet.model import Fleet, Link
from dcn.testbed.report.lines import AMBER, GREY, RED, Json, plain

_PIVOTS = 40
_MAX_RELAXED = 800
"""Nodes. Relaxing costs the square of their number."""
_MAX_LABELLED = 30
_MAX_ARROWS = 1000

Points = NDArray[np.float64]


def communication(fleet: Fleet, hops: Mapping[str, int]) -> Json:
    ids = list(fleet.nodes)
    at = dict(zip(ids, layout(fleet).round(3).tolist(), strict=True))
    size = float(np.clip(130 / len(ids) ** 0.5, 3, 16))
    labels = [
        f"{plain(node)}<br>hops: {hops[node]}<br>devices: {len(fleet.nodes[node].devices)}"
        for node in ids
    ]
    nodes: Json = _markers("Node", ids, at) | {
        "hovertext": labels,
        "hoverinfo": "text",
        "showlegend": False,
        "marker": {
            "size": size,
            "color": [hops[node] for node in ids],
            "colorscale": [[0, "#0b2f6b"], [0.5, "#2f8fd8"], [1, "#8fd6b4"]],
            "cmin": 0,
            "cmax": max(1, *hops.values()),
            "colorbar": {"title": {"text": "Hops"}, "thickness": 12, "outlinewidth": 0},
        },
    }
    if max(hops.values()) < 8:
        nodes["marker"]["colorbar"]["dtick"] = 1
    if len(ids) <= _MAX_LABELLED:
        nodes |= {"mode": "markers+text", "textposition": "top center", "cliponaxis": False}
        nodes["text"] = [plain(node) + "<br> " for node in ids]
    commanders = _markers("Command node", fleet.command_nodes, at) | {
        "marker": {"size": size + 9, "color": RED, "symbol": "circle-open", "line": {"width": 2.5}},
        "hoverinfo": "skip",
    }
    data = [_edges("Link", [link for link in fleet.links if not link.one_way], at, GREY)]
    if one_way := [link for link in fleet.links if link.one_way]:
        data.append(_edges("One-way link", one_way, at, AMBER))
        if len(one_way) <= _MAX_ARROWS:
            arrow = {"symbol": "arrow", "angleref": "previous", "standoff": size / 2}
            data[-1] |= {
                "mode": "lines+markers",
                "marker": arrow | {"size": [0, 11, 0] * len(one_way)},
            }
    return {
        "data": [*data, nodes, commanders],
        "layout": {
            "height": 320 if len(ids) <= 8 else 520,
            "hovermode": "closest",
            "margin": {"l": 10, "b": 10},
            "xaxis": {"visible": False},
            "yaxis": {"visible": False, "scaleanchor": "x"},
        },
    }


def layout(fleet: Fleet) -> Points:
    """Positions whose distances follow the hop counts, in linear time for a large fleet.

    Brandes and Pich's pivot scaling, then stress majorisation. networkx's own layouts need
    SciPy beyond 500 nodes, and minutes at 10,000.
    """
    index_of = {node: index for index, node in enumerate(fleet.nodes)}
    count = len(index_of)
    if count < 3:
        return np.array([[float(index), 0.0] for index in range(count)])
    graph: nx.Graph[int] = nx.Graph()
    graph.add_edges_from((index_of[link.source], index_of[link.target]) for link in fleet.links)

    def distances(source: int) -> Points:
        found = nx.single_source_shortest_path_length(graph, source)
        return np.array([found[index] for index in range(count)], dtype=np.float64)

    rows = [distances(0)]
    while len(rows) < min(count, _PIVOTS):
        rows.append(distances(int(np.min(rows, axis=0).argmax())))
    squares = np.array(rows).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    axes, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    points = axes[:, :2] * np.sqrt(lengths[:2])
    points *= np.max(rows) / np.ptp(points[:, 0])
    # Nodes with the same distances to every pivot would hide each other.
    points += np.random.default_rng(0).normal(scale=0.25, size=points.shape)
    if count <= _MAX_RELAXED:
        return _relaxed(points, np.array([distances(index) for index in range(count)]))
    return np.asarray(points, dtype=np.float64)


def _relaxed(points: Points, hops: Points) -> Points:
    np.fill_diagonal(hops, np.inf)
    weights = hops**-2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(100):
        x, y = points.T
        pull = 1 / (hops * np.maximum(np.hypot(x[:, None] - x, y[:, None] - y), 1e-9))
        points = inverse @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
    return points


def _markers(name: str, ids: Iterable[str], at: Mapping[str, list[float]]) -> Json:
    x, y = zip(*(at[node] for node in ids), strict=True)
    return {"name": name, "x": x, "y": y, "mode": "markers"}


def _edges(name: str, links: list[Link], at: Mapping[str, list[float]], colour: str) -> Json:
    x, y = (
        [each for link in links for each in (at[link.source][axis], at[link.target][axis], None)]
        for axis in (0, 1)
    )
    style = {"color": colour, "width": 1 if len(at) <= _MAX_RELAXED else 0.4}
    return {"name": name, "x": x, "y": y, "mode": "lines", "line": style, "hoverinfo": "skip"}
