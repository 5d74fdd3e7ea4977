"""What the aggregator says of a fleet, against what the simulated fleet really is."""

from dataclasses import replace
from itertools import pairwise

import pytest

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Event, FleetNode
from dcn.protocol.aggregator import CommandError
from dcn.protocol.node import About
from dcn.protocol.sums.health import MOST_NAMES, NO_HEALTH
from dcn.protocol.tree.cargo import Cargo
from tests.protocol.fleets import fleet_status, make_fleet, ring, start, total_kw


def with_devices(fleet, **settings):
    nodes = {
        name: FleetNode(name, (DeviceSettings(id=name, kind="battery", rated_kw=10, **settings),))
        for name in fleet.nodes
    }
    return replace(fleet, nodes=nodes)


both = pytest.mark.parametrize("weights", ["tree", "uniform"])


def line(names, weights):
    return make_fleet(dict.fromkeys(names, ("flexible", 10)), pairwise(names), "a", weights=weights)


@both
def test_a_lost_node_is_named_with_how_many_lie_behind_it_until_it_returns(weights):
    world = start(line("abcdef", weights), (0, 10), Event(10, crash="d"), Event(100, restart="d"))
    for t_s, expected in ((9, ((), 0)), (20, (("d",), 2)), (99, (("d",), 2)), (115, ((), 0))):
        world.run_until(t_s)
        assert (fleet_status(world).missing, fleet_status(world).missing_behind) == expected


def test_a_cut_link_names_nobody():
    fleet = make_fleet(
        dict.fromkeys("abcdx", ("flexible", 10)), ["ab", "bc", "cd", "da", "ax"], "a"
    )
    world = start(fleet, (0, 10), Event(10, cut=("a", "b")), Event(10, crash="x"))
    world.run_until(30)
    assert (fleet_status(world).missing, fleet_status(world).missing_behind) == (("x",), 0)


def test_faulty_nodes_are_all_counted_and_a_few_named():
    world = start(ring(20), (0, 10))
    world.run_until(5)
    for index, (name, node) in enumerate(world.nodes.items()):
        node.describe(About(f"1.{index}", certificate_ending=index > 4, simulated_devices=1), 5)
        world.network.poll(world.network.hosts[name])
    world.run_until(10)
    status = fleet_status(world)
    assert (status.certificates_ending, status.devices_simulated) == (15, 20)
    assert status.nodes_with_ending_certificates == tuple("fghijklm")
    assert len(status.versions) == MOST_NAMES
    assert sum(count for _, count in status.versions) == 20


@both
def test_a_lost_device_names_its_node(weights):
    world = start(ring(5, "bd", weights=weights), (0, 10))
    world.run_until(5)
    world.plants["c"].read = lambda now: None
    world.run_until(25)
    status = fleet_status(world)
    assert (status.devices_lost, status.nodes_with_lost_devices) == (1, ("c",))
    assert (status.devices_real, status.nodes_unreported) == (5, 0)


@both
def test_delivered_waits_for_the_power_and_is_false_in_a_shortfall(weights):
    fleet = with_devices(ring(4, weights=weights), simulation={"response_s": 4})
    world = start(fleet, (0, 0), (20, 30), (70, 90))
    for step in range(200, 700):
        world.run_until(step / 10 - 0.01)
        status = fleet_status(world)
        assert not status.delivered or abs(total_kw(world) - status.command_kw) < 1
    assert status.delivered
    world.run_until(110)
    assert fleet_status(world).settled
    assert not fleet_status(world).delivered


def test_settled_is_false_while_a_large_change_is_on_its_way_down():
    sites = dict.fromkeys("abcdefgh", ("pv", 10))
    fleet = make_fleet(sites, pairwise(sites), "a", lease_s=30)
    world = start(fleet, (0, 20), Event(20, irradiance=400), delays_ms=(200, 200))
    world.run_until(19)
    assert fleet_status(world).settled
    for step in range(2000, 3000):
        world.run_until(step / 100)
        status = fleet_status(world)
        if status.settled and status.max_kw == pytest.approx(32):
            assert total_kw(world) == pytest.approx(20)
    assert status.settled


def test_a_split_does_not_double_reactive_power():
    fleet = with_devices(ring(8, "ae"), rated_kva=12)
    cuts = [Event(20, cut=tuple(pair)) for pair in ("bc", "ha")]
    world = start(fleet, Event(0, command_kw=16, reactive_kvar=24), *cuts)
    for step in range(150, 450):
        world.run_until(step / 10)
        assert sum(plant.output_kvar for plant in world.plants.values()) < 24 * 1.3
    assert fleet_status(world).parts == 2
    assert [p.output_kvar for p in world.plants.values()] == pytest.approx([3] * 8, abs=0.15)


def test_uniform_weights_refuse_reactive_power():
    world = start(ring(3, weights="uniform"))
    world.run_until(5)
    with pytest.raises(CommandError, match="uniform weights cannot share reactive power"):
        world.aggregator.send(5, 5, stamp=0, reactive_kvar=1)


def test_a_fleet_with_nodes_that_tell_only_their_range_refuses_reactive_power(monkeypatch):
    take = Cargo.take
    monkeypatch.setattr(Cargo, "take", lambda self: replace(take(self), health=NO_HEALTH))
    world = start(ring(3), (0, 5))
    world.run_until(5)
    assert (fleet_status(world).nodes_unreported, fleet_status(world).endurance_s) == (3, None)
    with pytest.raises(CommandError, match="upgrade them first"):
        world.aggregator.send(5, 5, stamp=0, reactive_kvar=1)
