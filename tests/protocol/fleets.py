"""Fleets for the protocol's tests, and the closed-form answer that they are judged against."""

from hypothesis import strategies as st

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.protocol.settings import ProtocolSettings
from dcn.testbed.virtual.world import World


def make_fleet(sites, links, command_nodes, **protocol):
    """`sites` maps a node to (kind, rated_kw) or (kind, rated_kw, min_kw), or to None."""
    nodes = {}
    for name, site in sites.items():
        fields = dict(zip(("kind", "rated_kw", "min_kw"), site or (), strict=False))
        nodes[name] = FleetNode(name, (DeviceSettings(id=name, **fields),) if site else ())
    links = tuple(link if isinstance(link, Link) else Link(*link) for link in links)
    return Fleet(nodes, links, tuple(command_nodes), ProtocolSettings(**protocol))


def ring(size, command_nodes="a", **protocol):
    """Nodes a, b, c and so on, each a 10 kW generator."""
    names = "abcdefghijklmnopqrstuvwxyz"[:size]
    links = zip(names, names[1:] + names[0], strict=True)
    sites = dict.fromkeys(names, ("flexible", 10))
    return make_fleet(sites, links, command_nodes, **({"diameter": size // 2} | protocol))


def start(fleet, *events, irradiance=1000.0, delays_ms=(5.0, 25.0), seed=0):
    events = tuple(e if isinstance(e, Event) else Event(e[0], command_kw=e[1]) for e in events)
    return World(Scenario(fleet, 1e6, delays_ms, events, irradiance), seed)


def total_kw(world, names=None):
    return sum(plant.output_kw for name, plant in world.plants.items() if name in (names or name))


def totals_between(world, start_s, end_s):
    found = []
    for step in range(round(10 * start_s), round(10 * end_s)):
        world.run_until(step / 10)
        found.append(total_kw(world))
    return found


def fleet_status(world):
    return world.aggregator.status(world.network.now)


def limits(device, irradiance):
    sun = min(1, irradiance / 1000) if device.kind == "pv" else 1
    return device.min_kw, device.rated_kw * sun


def closed_form(fleet, command_kw, irradiance):
    """Each device's power, worked out without any of the protocol's code."""
    bounds = {device.id: limits(device, irradiance) for device in fleet.devices}
    power = {name: low for name, (low, _) in bounds.items()}
    if fleet.protocol.sharing == "proportional":
        steps = [{name: high for name, (_, high) in bounds.items()}]
    else:
        others = [device.id for device in fleet.devices if device.kind != "pv"]
        steps = [
            {name: high for name, (_, high) in bounds.items() if name not in others},
            dict.fromkeys(others, 0.0),
            {name: bounds[name][1] for name in others},
        ]
    for tops in steps:
        room = sum(top - power[name] for name, top in tops.items())
        fraction = min(max((command_kw - sum(power.values())) / room, 0), 1) if room else 0
        for name, top in tops.items():
            power[name] += fraction * (top - power[name])
    return power


@st.composite
def fleets(draw, weights):
    """Connected graphs, directed under uniform weights, with random delays and capacities."""
    names = draw(st.permutations("abcdefg"))[: draw(st.integers(1, 7))]
    directed = weights == "uniform" and len(names) > 2 and draw(st.booleans())
    if directed:
        pairs = list(zip(names, names[1:] + names[:1], strict=True))
    else:
        pairs = [(draw(st.sampled_from(names[:i])), names[i]) for i in range(1, len(names))]
    for a, b in draw(st.lists(st.tuples(*[st.sampled_from(names)] * 2), max_size=4)):
        if a != b and (a, b) not in pairs and (b, a) not in pairs:
            pairs.append((a, b))
    delay_ms = st.none() | st.floats(1, 80)
    size_kw = st.sampled_from([0, 0.3, 5, 375]) | st.floats(1, 100)
    site = st.one_of(
        st.tuples(st.sampled_from(["pv", "battery"]), size_kw),
        st.tuples(st.just("flexible"), size_kw, st.sampled_from([0, -20])),
        st.none(),
    )
    return make_fleet(
        {name: draw(site) for name in names},
        [Link(a, b, directed, draw(delay_ms)) for a, b in pairs],
        names[: draw(st.integers(1, 3))],
        weights=weights,
        sharing=draw(st.sampled_from(["renewables-first", "proportional"])),
        diameter=max(1, len(names) - 1),
        max_delay=draw(st.integers(0, 3)),
    )
