"""Small random fleets, since faults interact most where every node matters."""

import random
from itertools import combinations

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Fleet, FleetNode, Link
from dcn.protocol.settings import ProtocolSettings, Weights


def draw_fleet(rng: random.Random, weights: Weights) -> Fleet:
    most = 20 if weights == "tree" and rng.random() < 0.2 else 8
    names = [f"n{number:02}" for number in rng.sample(range(100), rng.randint(2, most))]
    one_way = weights == "uniform" and len(names) > 2 and rng.random() < 0.35
    if one_way or (len(names) > 2 and rng.random() < 0.3):
        pairs = list(zip(names, [*names[1:], names[0]], strict=True))
    else:
        pairs = [(rng.choice(names[max(0, i - 3) : i]), names[i]) for i in range(1, len(names))]
    spare = [(a, b) for a, b in combinations(names, 2) if {(a, b), (b, a)}.isdisjoint(pairs)]
    pairs += rng.sample(spare, min(len(spare), rng.randint(0, len(names) // 2)))
    protocol = ProtocolSettings(
        weights=weights,
        sharing=rng.choice(["renewables-first", "proportional"]),
        # D is often too small, as it is after a cut.
        diameter=rng.randint(1, len(names)),
        max_delay=rng.choice([0, 0, 0, 1, 2]),
        hold_s=rng.choice([3600, 3600, 3600, 12]),
    )
    return Fleet(
        {name: FleetNode(name, _draw_devices(rng, name)) for name in names},
        tuple(Link(a, b, one_way and rng.random() < 0.8) for a, b in pairs),
        tuple(rng.sample(names, min(len(names), rng.choice([1, 2, 2, 2, 3])))),
        protocol,
    )


def _draw_devices(rng: random.Random, node: str) -> tuple[DeviceSettings, ...]:
    devices = []
    for number in range(rng.choice([0, 1, 1, 1, 1, 2])):
        kind = rng.choice(["pv", "pv", "battery", "flexible"])
        rated_kw = rng.choice([3, 5, 10, 50, 375])
        least_kw = -rng.choice([0, 4, 20]) if kind == "flexible" else None
        fields = {"id": f"{node}-{number}", "kind": kind, "rated_kw": rated_kw, "min_kw": least_kw}
        devices.append(DeviceSettings.model_validate(fields))
    return tuple(devices)
