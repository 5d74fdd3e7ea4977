"""The parts that the plots share. A figure is plotly's JSON, drawn in the browser."""

import html
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

Json = dict[str, Any]

INK = "#1c2733"
GREY = "#8593a3"
BLUE = "#1769c2"
AMBER = "#e39400"
GREEN = "#13876b"
RED = "#c93a32"
VIOLET = "#7d55c7"
BAND = "rgba(133, 147, 163, 0.15)"

MAX_POINTS = 12_000


def plain(text: str) -> str:
    """plotly reads links and styles in its labels, and a user's text must be neither."""
    return html.escape(text, quote=False)


def figure(data: list[Json], y_title: str, **layout: Any) -> Json:
    return {"data": data, "layout": {"yaxis": {"title": {"text": y_title}}, **layout}}


def timed(data: list[Json], y_title: str, **layout: Any) -> Json:
    """A figure on the run's clock. All of these zoom together."""
    return figure(data, y_title, **layout) | {"timed": True}


def line(
    name: str, x: Sequence[float], y: Sequence[float | None], colour: str, **style: Any
) -> Json:
    keep = thinned(x, y)
    return {
        "name": name,
        "x": [round(x[index], 4) for index in keep],
        "y": [_number(y[index]) for index in keep],
        "mode": "lines",
        "line": {"color": colour, "width": 1.6, **style},
    }


def steps(
    name: str,
    times_s: Sequence[float],
    values: Sequence[float | None],
    end_s: float,
    colour: str,
    **style: Any,
) -> Json:
    """A value that holds until its next change, with a gap wherever it is None."""
    x: list[float] = []
    y: list[float | None] = []
    for t_s, value in zip(times_s, values, strict=True):
        if y and value == y[-1]:
            continue
        if y and value is None:
            x.append(t_s)
            y.append(y[-1])
        x.append(t_s)
        y.append(value)
    if x and x[-1] < end_s:
        x.append(end_s)
        y.append(y[-1])
    return line(name, x, y, colour, shape="hv", **style)


def thinned(x: Sequence[float], y: Sequence[float | None]) -> Sequence[int]:
    """The indices to draw: all, or each slice of x's first, lowest, highest and last."""
    if len(x) <= MAX_POINTS:
        return range(len(x))
    values = np.array(y, dtype=np.float64)
    cuts = np.searchsorted(x, np.linspace(x[0], x[-1], MAX_POINTS // 4, endpoint=False))
    keep = set()
    for first, end in pairwise([*cuts.tolist(), len(x)]):
        if end > first:
            part = values[first:end]
            keep |= {first, first + int(part.argmin()), first + int(part.argmax()), end - 1}
    return sorted(keep)


def level(y: float, label: str) -> Json:
    """A limit, as a labelled line across a plot."""
    return {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "y0": y,
        "y1": y,
        "line": {"color": RED, "width": 1, "dash": "dash"},
        "name": label,
        "showlegend": True,
    }


def _number(value: float | None) -> float | None:
    return float(f"{value:.7g}") if value is not None and math.isfinite(value) else None
