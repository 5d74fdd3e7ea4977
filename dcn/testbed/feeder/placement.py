"""Where on the feeder each device is."""

import difflib
import random
from collections import defaultdict
from itertools import accumulate

from dcn.devices.settings import DeviceSettings
from dcn.errors import InputError
from dcn.fleet.model import Fleet
from dcn.testbed.feeder.circuit import Circuit, Connection

SERVICE_KW = 25.0
"""What any customer's service is taken to carry: that of a small pole transformer."""
_PRIMARY_KV = 1.0


def place_devices(fleet: Fleet, circuit: Circuit, seed: int) -> dict[str, Connection]:
    """Put each device on its named bus, and the rest of each site at one load drawn by seed."""
    loads = [
        (connection, load_kw)
        for connection, load_kw in circuit.loads()
        if load_kw > 0 and circuit.buses[connection.bus].phases
    ]
    odds = list(accumulate(load_kw for _, load_kw in loads))
    upstream = circuit.upstream()
    hosted_kw: dict[Connection, float] = defaultdict(float)
    placement: dict[str, Connection] = {}
    for node in fleet.nodes.values():
        devices = [each for each in node.devices if each.kind != "meter"]
        placement |= {each.id: _named(each, circuit) for each in devices if each.bus}
        unplaced = [each for each in devices if not each.bus]
        if not unplaced:
            continue
        if not loads:
            raise InputError(
                f"{circuit.file}: has no load to place device {unplaced[0].id} at; give it a `bus`"
            )
        # Seeded by site, so that adding a site does not draw the others anew.
        connection, load_kw = random.Random(f"{seed} {node.id}").choices(loads, cum_weights=odds)[0]
        size_kw = max(sum(d.rated_kw for d in unplaced), -sum(d.min_kw for d in unplaced))
        if hosted_kw[connection] + size_kw > max(SERVICE_KW, load_kw):
            connection = _primary(connection, circuit, upstream)
        else:
            hosted_kw[connection] += size_kw
        placement |= {each.id: connection for each in unplaced}
    return placement


def _named(device: DeviceSettings, circuit: Circuit) -> Connection:
    """The name is only looked up. What reaches OpenDSS is the feeder's own spelling of it."""
    name, *phases = str(device.bus).strip().lower().split(".")
    problem = f"{circuit.file}: device {device.id} is on bus {device.bus!r}"
    if name not in circuit.buses:
        near = difflib.get_close_matches(name, circuit.buses, n=1)
        hint = f"; the nearest name is {near[0]!r}" if near else ""
        raise InputError(f"{problem}, which the feeder does not have{hint}")
    live = [str(phase) for phase in circuit.buses[name].phases]
    if not live:
        raise InputError(f"{problem}, which has no voltage")
    if not set(phases) <= set(live) or len(set(phases)) < len(phases):
        raise InputError(f"{problem}; name each phase once, from {name}.{'.'.join(live)}")
    return circuit.connection(name, [int(phase) for phase in phases or live])


def _primary(load: Connection, circuit: Circuit, upstream: dict[str, str]) -> Connection:
    """A site too large for a service has its own, from the nearest three-phase primary."""
    path = [load.bus]
    while path[-1] in upstream:
        path.append(upstream[path[-1]])
    # The source's own bus is above the substation, so it is no part of the feeder.
    three_phase = [bus for bus in path[:-1] if len(circuit.buses[bus].phases) == 3]
    primary = [bus for bus in three_phase if circuit.buses[bus].line_to_neutral_kv > _PRIMARY_KV]
    if not three_phase:
        return load
    return circuit.connection((primary or three_phase)[0], (1, 2, 3))
