"""One seed's run: a storm of commands and faults, then calm in which the fleet must recover."""

import random
from collections.abc import Callable
from dataclasses import dataclass

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Scenario
from dcn.protocol.settings import Weights
from dcn.testbed.chaos.checks import CheckedWorld
from dcn.testbed.chaos.faults import Faults
from dcn.testbed.chaos.fleets import draw_fleet, slowness_s
from dcn.testbed.chaos.truth import ViolationError
from dcn.testbed.virtual.network import LivelockError

_STORM_LEASES = 2.5
_CALM_LEASES = 3.5
"""Time for a link that kept failing to be trusted again, and for shares to move."""
_UNIFORM_HOPS = 500
"""Uniform weights may then need this many iterations, on eight nodes of very unequal size."""


@dataclass(frozen=True, slots=True)
class Outcome:
    seed: int
    weights: Weights
    failure: str | None
    story: tuple[str, ...]


def run_seed(seed: int, weights: Weights | None = None) -> Outcome:
    """With no weights given, a third of the seeds use uniform ones, which cost the most to run."""
    weights = weights or ("uniform" if seed % 3 == 0 else "tree")
    storm = Storm(seed, weights)
    failure = None
    try:
        storm.run()
    except (ViolationError, LivelockError) as error:
        failure = str(error)
    except Exception as error:  # A crash in the protocol is a finding too, and needs its seed.
        failure = f"at {storm.world.network.now:.2f} s: {error!r}"
    return Outcome(seed, weights, failure, tuple(storm.story))


class Storm:
    """A quarter of the seeds have one fault alone, since the promises are strictest for that."""

    def __init__(self, seed: int, weights: Weights) -> None:
        rng = self._rng = random.Random(f"storm {seed}")
        fleet, delays_ms, self._span_s = draw_fleet(rng, weights)
        self._ends_s = _STORM_LEASES * self._span_s
        duration_s = self._ends_s + _CALM_LEASES * self._span_s
        if weights == "uniform":
            duration_s += _UNIFORM_HOPS * delays_ms[1] / 1000
        self.world = CheckedWorld(Scenario(fleet, duration_s, delays_ms, irradiance=800.0), seed)
        self._local = len(fleet.nodes) > len(fleet.command_nodes) and rng.random() < 0.55
        self._faults = Faults(self.world, rng, self._span_s, self._ends_s, local=self._local)
        links = " ".join(f"{k.source}{'>' if k.one_way else '-'}{k.target}" for k in fleet.links)
        self.story = self._faults.story
        self.story += [f"links {links}", f"command nodes {' '.join(fleet.command_nodes)}"]
        self.story.append(f"{fleet.protocol}, delays of {delays_ms} ms")
        self.story.append("devices " + ", ".join(map(_describe, fleet.devices)))

    def run(self) -> None:
        world, network, faults, rng = self.world, self.world.network, self._faults, self._rng
        short_lease = world.scenario.fleet.protocol.lease_s < self._span_s
        network.at(faults.within(0.1), faults.command)
        if short_lease:
            network.at(self._span_s + faults.within(1), faults.crash_a_leaf)
        elif rng.random() < (0.4 if self._local else 0.1):
            network.at(self._span_s / 2 + faults.within(0.3), rng.choice(self._field_faults))
        else:
            self._draw_faults()
        for _ in range(rng.randint(0, 3)):
            network.at(faults.within(_STORM_LEASES), faults.change)
        world.run_until(self._ends_s)
        faults.calm(mend_all=rng.random() < 0.5 and not short_lease)
        if faults.looping is not None:
            network.at(network.now + self._span_s, faults.command)
        world.run_until(world.scenario.duration_s + world.totals.slow_s)
        if faults.looping is None:
            world.check_recovery()
        elif world.doubt.is_steady(network.now):
            world.totals.check_bound()

    @property
    def _field_faults(self) -> list[Callable[[], None]]:
        """Those whose timing must be just so, which chance alone would seldom draw."""
        f = self._faults
        return [f.crash_under_cloud, f.crash_before_command, f.quick_restart, f.relay, f.crash_loop]

    def _draw_faults(self) -> None:
        rng, network, f = self._rng, self.world.network, self._faults
        kinds = [f.crash, f.crash, f.pause, f.cut, f.cut, f.half_open, f.flap, f.reconnect]
        kinds += self._field_faults
        if not self._local:
            kinds += [f.split, f.lose_aggregator, f.change_clock]
        kinds = rng.sample(kinds, rng.randint(1, len(kinds)))
        if f.reconnect in kinds:
            network.tap = f.remember
        first_s = self._span_s / 2 if self._local else 0.0
        # A fault may bring on something within a third of a lease, which must be in the storm too.
        last_s = self._ends_s - self._span_s / 3
        for _ in range(rng.randint(1, 3 if self._local else 8)):
            at_s = rng.uniform(first_s, last_s)
            network.at(at_s, rng.choice(kinds))
            if rng.random() < 0.4:  # Just before, so that the fault lands inside a round.
                network.at(max(0.0, at_s - f.within(0.03)), f.change)
            if rng.random() < 0.4:  # While it is being missed, or mended.
                network.at(at_s + f.within(1 / 3), f.change)


def _describe(device: DeviceSettings) -> str:
    slow = f" slow by {slowness_s(device):.1f} s" if slowness_s(device) else ""
    return f"{device.id} {device.kind} {device.min_kw:g} to {device.rated_kw:g} kW{slow}"
