"""How the paper's fleet rides out a silent death, in virtual time with delays of 5 to 25 ms."""

from dataclasses import dataclass

from benchmarks.figures import Figure, show
from dcn.fleet.examples import example_path
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Event, Fleet, Scenario
from dcn.testbed.chaos.truth import parts
from dcn.testbed.virtual.world import World

COMMAND_KW = 2000.0
STEP_S = 0.02


@dataclass(frozen=True)
class Recovery:
    commands_s: float
    """From the death until a command sent just after it has been dispatched at every live node."""
    right_s: float
    """From the dead node's inverters reverting until the total is right for good."""
    excursion_kw: float
    excursion_s: float
    lost_kw: float


def _die(fleet: Fleet, victim: str, seed: int) -> tuple[World, float]:
    world = World(Scenario(fleet, 1e6, irradiance=800.0), seed)
    world.request(Event(0.0, command_kw=COMMAND_KW))
    world.run_until(4 + 2 * world.rng.random())
    world.crash(victim)
    return world, world.network.now


def recover(fleet: Fleet, victim: str, seed: int) -> Recovery:
    world, died_at = _die(fleet, victim, seed)
    served = {
        n for part in parts(world, strong=True) if part & {*fleet.command_nodes} for n in part
    }
    lost = [world.plants[d.id] for n in fleet.nodes.keys() - served for d in fleet.nodes[n].devices]
    lost_kw = sum(abs(plant.output_kw) for plant in lost)
    excursion_kw, excursion_s, wrong_at, reverted_at = 0.0, 0.0, died_at, died_at
    while (now := world.network.now + STEP_S) < died_at + 15:
        world.run_until(now)
        error_kw = abs(sum(plant.output_kw for plant in world.plants.values()) - COMMAND_KW)
        excursion_kw = max(excursion_kw, error_kw)
        if error_kw > 0.5:
            wrong_at, excursion_s = now, excursion_s + STEP_S
        reverted_at = now if any(plant.output_kw for plant in lost) else reverted_at

    world, died_at = _die(fleet, victim, seed)
    before = {name: world.nodes[name].dispatch.level for name in served}
    world.request(Event(died_at, command_kw=COMMAND_KW - 500))
    while world.network.now < died_at + 20 and any(
        world.nodes[name].dispatch.mode != "serve" or world.nodes[name].dispatch.level == level
        for name, level in before.items()
    ):
        world.run_until(world.network.now + STEP_S)
    commands_s = world.network.now - died_at
    return Recovery(
        commands_s, max(0.0, wrong_at - reverted_at), excursion_kw, excursion_s, lost_kw
    )


def measure(quick: bool) -> list[Figure]:
    fleet = load_fleet(example_path("paper") / "fleet.toml", weights="tree")
    root, other = sorted(fleet.command_nodes)[:2]
    largest = max(fleet.nodes.values(), key=lambda node: sum(d.rated_kw for d in node.devices))
    seeds = range(2 if quick else 10)
    victims = {
        "the root": [root for _ in seeds],
        "the other command node": [other for _ in seeds],
        "the largest site": [largest.id for _ in seeds],
        "every tenth node in turn": sorted(fleet.nodes)[2 :: 100 if quick else 10],
    }
    figures = []
    for label, names in victims.items():
        runs = [recover(fleet, name, seed) for seed, name in enumerate(names)]
        commands_s, right_s = max(r.commands_s for r in runs), max(r.right_s for r in runs)
        worst = max(runs, key=lambda run: run.excursion_kw)
        name, of = f"Death of {label}", f"worst of {len(runs)}"
        figures += [
            Figure(
                f"{name}: commands reach all", f"{commands_s:.2f} s", of, "≤ 5 s", commands_s <= 5
            ),
            Figure(
                f"{name}: total right after reverting",
                f"{right_s:.2f} s",
                of,
                "≤ 2 s",
                right_s <= 2,
            ),
            Figure(
                f"{name}: excursion",
                f"{worst.excursion_kw:.1f} kW, {max(r.excursion_s for r in runs):.1f} s at most",
                f"output lost: {worst.lost_kw:.1f} kW",
            ),
        ]
    return figures


if __name__ == "__main__":
    show(measure(quick=False))
