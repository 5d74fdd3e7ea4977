"""What is really connected, from the simulated network and not from any node's beliefs."""

from dcn.testbed.virtual.world import World


def parts(world: World, *, strong: bool) -> list[frozenset[str]]:
    """The groups of running nodes that can still talk.

    With `strong`, data must flow from each to each. Without, any sign of life joins two nodes.
    """
    hosts, fleet = world.network.hosts, world.scenario.fleet
    running = {name for name in world.nodes if not hosts[name].paused}
    onward: dict[str, set[str]] = {name: set() for name in running}
    for name in running:
        for peer, direction in fleet.neighbours(name).items():
            cuts = world.network.cuts(name, peer)
            joins = (cuts == 0 and direction != "in") if strong else cuts < 2
            if joins and peer in running:
                onward[name].add(peer)
    reach = {name: _reach(name, onward) for name in running}
    groups = {frozenset(peer for peer in reach[name] if name in reach[peer]) for name in running}
    return sorted(groups, key=min)


def _reach(start: str, onward: dict[str, set[str]]) -> set[str]:
    seen, frontier = {start}, [start]
    while frontier:
        fresh = onward[frontier.pop()] - seen
        seen |= fresh
        frontier.extend(fresh)
    return seen
