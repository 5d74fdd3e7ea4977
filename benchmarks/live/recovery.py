"""Silent deaths on real sockets, each beside the same in virtual time."""

from benchmarks.figures import Figure
from benchmarks.virtual.recovery import Death, figures_of, paper_fleet
from dcn.fleet.graph import Graph
from dcn.fleet.model import Fleet
from dcn.testbed.live.run import run_live
from dcn.testbed.virtual.world import run_virtual


def _victims(fleet: Fleet) -> dict[str, str]:
    """The root, and the largest other node whose loss cuts nobody off."""
    spared = {point.where[0] for point in Graph.of(fleet).weak_points() if len(point.where) == 1}
    others = [n for n in fleet.nodes.values() if n.id not in {*spared, *fleet.command_nodes}]
    largest = max(others, key=lambda node: sum(device.rated_kw for device in node.devices))
    return {"the root": min(fleet.command_nodes), "a large node": largest.id}


def measure(quick: bool) -> list[Figure]:
    fleet, figures = paper_fleet(), []
    for role, victim in list(_victims(fleet).items())[: 1 if quick else 2]:
        death = Death(fleet, victim)
        live, virtual = death.play(run_live), death.play(run_virtual)
        baseline = f"virtual time: {virtual.reach_s:.2f} s and {virtual.right_s:.2f} s"
        figures += figures_of(f"Live, {role} ({victim}) dies", [live], baseline)
    return figures
