"""Every device's setpoints, packed for the page, which draws whatever part is zoomed in on."""

import base64
import math
from array import array
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from dcn.fleet.model import Fleet
from dcn.testbed.report.lines import Json
from dcn.testbed.results.result import RunResult

MAX_SETPOINTS = 1_000_000
"""In one page, where each takes 11 bytes."""
_KIND_ORDER = ("pv", "battery", "flexible")


def packed(fleet: Fleet, result: RunResult, hops: Mapping[str, int]) -> Json:
    """By kind, then by distance from a command node, so that a command shows as a wave."""
    devices = sorted(
        (
            (node.id, device)
            for node in fleet.nodes.values()
            for device in node.devices
            if device.kind in _KIND_ORDER
        ),
        key=lambda pair: (_KIND_ORDER.index(pair[1].kind), hops[pair[0]]),
    )
    changes = {device.id: array("f") for _, device in devices}
    last_kw: dict[str, float | None] = {}
    for t_s, device, setpoint_kw, *_ in result.trace:
        if setpoint_kw != last_kw.get(device):
            last_kw[device] = setpoint_kw
            changes[device].extend((t_s, math.nan if setpoint_kw is None else setpoint_kw))
    series = [np.array(each, dtype=np.float32).reshape(-1, 2) for each in changes.values()]
    slice_s = None
    if sum(map(len, series)) > MAX_SETPOINTS:
        slices = max(1, MAX_SETPOINTS // len(series))
        slice_s = result.duration_s / slices
        series = [each if len(each) <= slices else _last_in(slice_s, each) for each in series]
    return {
        "ids": [device.id for _, device in devices],
        "nodes": [node for node, _ in devices],
        "kinds": [device.kind for _, device in devices],
        "sizes_kw": [max(abs(device.rated_kw), abs(device.min_kw)) for _, device in devices],
        "counts": [len(each) for each in series],
        "pairs": base64.b64encode(b"".join(s.astype("<f4").tobytes() for s in series)).decode(),
        "slice_s": slice_s,
    }


def _last_in(slice_s: float, pairs: NDArray[np.float32]) -> NDArray[np.float32]:
    slices = pairs[:, 0] // slice_s
    keep = np.append(slices[1:] != slices[:-1], True)
    # Without its first setpoint a device would look released for longer than it was.
    keep[0] = True
    return pairs.compress(keep, axis=0)
