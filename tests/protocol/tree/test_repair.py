"""A fault stays in its own branch, and the total stays within what that branch could give."""

from dataclasses import replace
from itertools import pairwise

import pytest

from dcn.fleet.generate import generate_fleet
from dcn.fleet.model import Event, Link
from dcn.protocol.messages import Ping
from dcn.protocol.settings import needed_lease_s
from tests.protocol.fleets import fleet_status, make_fleet, ring, start, total_kw, totals_between

HOP_S = 0.025
EVEN = (25, 25)


def generators(names, links, command_nodes="a", **protocol):
    sites = dict.fromkeys(names, ("flexible", 10))
    return make_fleet(sites, links.split(), command_nodes, sharing="proportional", **protocol)


def outputs(world, names):
    return [world.plants[name].output_kw for name in names]


def modes_between(world, names, start_s, end_s):
    seen = set()
    for step in range(10 * start_s, 10 * end_s):
        world.run_until(step / 10)
        seen |= {world.nodes[name].dispatch.mode for name in names}
    return seen


@pytest.mark.parametrize("at_s", [20.1, 22.0, 22.45, 22.6, 25, 28.4, 30.3, 30.6])
@pytest.mark.parametrize(("command_nodes", "hops"), [("a", 5), ("ae", 3)])
def test_an_intact_path_carries_a_command_at_full_speed(at_s, command_nodes, hops):
    fleet = generators("abcdevwxy", "ab bc cd de av vw wx xy wb", command_nodes)
    faults = [Event(20, crash="v"), Event(30, restart="v")]
    world = start(fleet, (0, 18), *faults, (at_s, 63), delays_ms=EVEN)
    world.run_until(at_s + 1.25 * hops * HOP_S)
    assert min(outputs(world, "abcde")) > 6
    assert {node.status(at_s).view for node in world.nodes.values()} == {0}


def test_orphans_follow_again_while_the_dead_node_is_still_counted_as_fixed():
    fleet = generators("abcdef", "ab bc cd ae ef fd")
    world = start(fleet, (0, 30), Event(20, crash="b"), (24, 45), delays_ms=EVEN)
    world.run_until(25)
    assert outputs(world, "abcdef") == pytest.approx([8, 5, 8, 8, 8, 8])
    assert not fleet_status(world).settled


@pytest.mark.parametrize("cloud_s", [-0.3, -0.1, 0, 0.5, 2, 3])
def test_a_cloud_during_a_death_is_not_booked_as_a_lost_node(cloud_s):
    sites = dict.fromkeys("acdef", ("pv", 200)) | {"b": ("battery", 7), "g": ("battery", 900)}
    fleet = make_fleet(sites, ["ab", "bc", "cd", "ae", "ef", "fd", "ag"], "a")
    events = sorted(
        [Event(20, crash="b"), Event(20 + cloud_s, irradiance=300)], key=lambda e: e.at_s
    )
    world = start(fleet, (0, 600), *events)
    assert max(abs(kw - 600) for kw in totals_between(world, 25, 35)) <= 14


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("victim", "bcd")
def test_a_quick_restart_is_never_counted_twice(victim, seed):
    events = [Event(20, crash=victim), Event(20.2 + seed / 4, restart=victim)]
    world = start(ring(6), (0, 30), *events, seed=seed)
    assert totals_between(world, 19, 45) == pytest.approx([30] * 260)
    assert max(status.nodes for _, status in world.result.statuses) == 6
    assert fleet_status(world).expected_nodes == 6


@pytest.mark.parametrize("seed", range(4))
def test_a_restarted_node_that_nobody_in_reach_remembers_waits_to_be_missed(seed):
    world = start(generators("abcde", "ab bc ad de ec"), (0, 25), delays_ms=EVEN, seed=seed)
    world.run_until(20)
    assert world.nodes["c"].status(20).parent == "b"
    world.network.cut("b", "c")
    world.restart("e")
    world.restart("c")
    world.run_until(35)
    assert max(status.nodes for _, status in world.result.statuses) == 5
    assert world.nodes["c"].status(35).parent == "e"
    assert total_kw(world) == pytest.approx(25)


def test_a_root_that_is_left_alone_does_not_go_on_timing_its_waves():
    world = start(generators("ab", "ab"), (10, 12), delays_ms=EVEN)
    world.run_until(10.1)
    world.network.pause(root := world.network.hosts["a"])
    world.run_until(10.5)
    world.crash("b", silent=False)
    world.run_until(13.5)
    world.network.resume(root)
    world.run_until(30)
    assert world.nodes["a"].status(30).epoch < 20
    assert total_kw(world) == pytest.approx(10)


def test_a_node_that_moves_before_its_parent_misses_it_is_counted_once():
    world = start(generators("abcd", "ab bc ad dc"), (0, 20), delays_ms=EVEN)
    world.run_until(20)
    parent = world.nodes["c"].status(20).parent
    world.network.cut("c", parent)
    world.nodes["c"].link_down(parent, 20)
    world.network.poll(world.network.hosts["c"])
    assert totals_between(world, 20, 35) == pytest.approx([20] * 150)
    assert max(status.nodes for _, status in world.result.statuses) == 4


@pytest.mark.parametrize("weights", ["tree", "uniform"])
@pytest.mark.parametrize("back_s", [30.5, 33])
def test_a_return_does_not_hide_a_death(weights, back_s):
    sites = {"a": ("flexible", 100), "b": ("flexible", 100), "c": ("flexible", 10)}
    fleet = make_fleet(sites, ["ab", "ac"], "a", weights=weights, sharing="proportional")
    events = [Event(10, crash="c"), Event(30, crash="b"), Event(back_s, restart="c")]
    world = start(fleet, (0, 40), *events)
    assert totals_between(world, 25, 37.4) == pytest.approx([40] * 124, abs=2.5)
    world.run_until(45)
    assert total_kw(world) == pytest.approx(40, abs=1.5)


def test_slow_links_make_nobody_fall_back_for_another():
    names = "abcdefghijklmnop"
    fleet = generators(names, " ".join(a + b for a, b in pairwise(names)))
    world = start(fleet, (0, 80), Event(60, crash="p"), delays_ms=(400, 400))
    assert modes_between(world, names[:-1], 55, 100) == {"serve"}
    assert total_kw(world) == pytest.approx(80)


def test_with_the_lease_that_it_needs_a_slow_fleet_rides_out_its_roots_death():
    lease_s = needed_lease_s(10 * 0.4)
    fleet = ring(12, "ag", lease_s=lease_s)
    world = start(fleet, (0, 60), Event(80, crash="a"), delays_ms=(400, 400))
    assert modes_between(world, "bcdefghijkl", 75, 150) == {"serve"}
    assert total_kw(world) == pytest.approx(60)


@pytest.mark.parametrize(("delay_ms", "needed_s"), [(25, None), (400, 24)])
def test_a_running_fleet_names_the_lease_that_it_needs(delay_ms, needed_s):
    world = start(ring(12), (0, 60), delays_ms=(delay_ms, delay_ms))
    world.run_until(40)
    status = fleet_status(world)
    assert status.crossing_s == pytest.approx(6 * delay_ms / 1000, abs=0.03)
    assert status.lease_needed_s == needed_s


def test_a_command_node_that_returns_joins_the_tree_that_stands():
    world = start(ring(8, "ae"), (0, 40), Event(20, crash="a"), Event(50, restart="a"))
    world.run_until(70)
    assert [name for name, node in world.nodes.items() if not node.status(70).parent] == ["e"]
    assert total_kw(world) == pytest.approx(40)


@pytest.mark.parametrize(("delay_ms", "parent"), [(25, "a"), (700, "k")])
def test_a_link_that_returns_is_taken_only_if_it_is_faster(delay_ms, parent):
    names = "abcdefghijkl"
    links = [*pairwise(names), Link("l", "a", delay_ms=delay_ms)]
    fleet = make_fleet(dict.fromkeys(names, ("flexible", 10)), links, "a")
    events = [Event(15, cut=("l", "a")), Event(40, heal=("l", "a"))]
    world = start(fleet, (0, 60), *events, delays_ms=EVEN)
    assert totals_between(world, 14, 80) == pytest.approx([60] * 660)
    assert world.nodes["l"].status(80).parent == parent


def test_links_outside_the_tree_are_pinged_seldom_and_stay_up():
    names = "abcdef"
    fleet = generators(names, "ab " + " ".join(a + b for a in names[1:] for b in names if a < b))
    world = start(fleet, (0, 30), delays_ms=EVEN)
    world.run_until(20)
    pings = []
    world.network.tap = lambda path, message: pings.append(
        (type(message), path.source.name + path.target.name)
    )
    world.run_until(104)
    assert (pings.count((Ping, "bc")), pings.count((Ping, "cd"))) == (70, 10)
    assert sum(node.status(104).peers_lost for node in world.nodes.values()) == 0


def test_a_command_node_that_is_cut_off_from_a_young_tree_does_not_take_it_over():
    fleet = generators("abcde", "ab bc ad de ec", "ac")
    world = start(fleet, (0, 25), delays_ms=EVEN)
    world.run_until(3)
    world.crash("b", silent=False)
    for step in range(300, 500):
        world.run_until(step / 100)
        assert [world.nodes[name].status(5).parent for name in "ade"] == [None, "a", "d"]
    assert world.nodes["c"].status(5).parent == "e"


@pytest.mark.parametrize("leaf_dies_s", [17, 20])
def test_a_street_that_reboots_together_is_counted_once(leaf_dies_s):
    deaths = [Event(leaf_dies_s, crash="d"), Event(20, crash="b"), Event(20, crash="c")]
    returns = [Event(21 + index / 2, restart=name) for index, name in enumerate("bcd")]
    world = start(generators("abcd", "ab bc cd"), (0, 20), *deaths, *returns)
    assert totals_between(world, 16, 35) == pytest.approx([20] * 190)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_fleet_holds_its_total_until_a_dead_roots_inverters_stop(seed):
    fleet = generate_fleet(80, seed)
    fleet = replace(fleet, protocol=fleet.protocol.model_copy(update={"sharing": "proportional"}))
    world = start(fleet, (0, 300), Event(12, crash=min(fleet.command_nodes)), seed=seed)
    assert totals_between(world, 11, 19.5) == pytest.approx([300] * 85)


def test_a_branch_that_missed_a_release_hears_of_it_as_it_returns():
    events = [Event(20, cut=("a", "b")), Event(23, release=True), Event(24, heal=("a", "b"))]
    world = start(generators("abcdef", "ab bc cd de ef"), (0, 30), *events)
    world.run_until(26)
    assert [plant.setpoint_kw for plant in world.plants.values()] == [None] * 6
