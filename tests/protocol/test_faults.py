"""Faults, told as stories. `tests/testbed/chaos/test_chaos.py` draws them at random."""

import pytest

from dcn.fleet.model import Event
from dcn.protocol.aggregator import CommandError
from dcn.testbed.virtual.world import AGGREGATOR
from tests.protocol.fleets import fleet_status, ring, start, total_kw, totals_between

both = pytest.mark.parametrize("weights", ["tree", "uniform"])


def cuts(at_s, *pairs):
    return [Event(at_s, cut=tuple(pair)) for pair in pairs]


@both
@pytest.mark.parametrize("victim", "aec")
def test_a_death_moves_the_total_by_no_more_than_the_dead_nodes_output(weights, victim):
    world = start(ring(8, "ae", weights=weights), (0, 40), Event(10, crash=victim))
    before_reverting = totals_between(world, 10, 17.5)
    assert before_reverting == pytest.approx([40] * len(before_reverting), abs=0.8)
    if weights == "tree":
        assert max(abs(kw - 40) for kw in totals_between(world, 17.5, 21)) <= 5 + 1e-6
    world.run_until(22)
    assert total_kw(world) == pytest.approx(40, abs=0.7)
    assert world.plants[victim].output_kw == 0
    assert fleet_status(world).nodes == 7


def test_a_quick_restart_does_not_disturb_the_total():
    world = start(ring(8, "ae"), (0, 40), Event(10, crash="c"), Event(11, restart="c"))
    found = totals_between(world, 9, 30)
    assert found == pytest.approx([40] * len(found))


@both
def test_an_island_falls_back_within_the_lease_and_returns(weights):
    heal = Event(30, heal=("b", "c"))
    world = start(ring(8, weights=weights), (0, 40), *cuts(10, "bc", "ef"), heal)
    world.run_until(20)
    assert total_kw(world, "cde") == 0
    assert total_kw(world) == pytest.approx(40, abs=0.5)
    world.run_until(40)
    assert total_kw(world, "cde") == pytest.approx(15, abs=0.8)


@both
def test_a_running_aggregator_shares_between_parts_by_their_range(weights):
    world = start(ring(8, "ae", weights=weights), (0, 64), *cuts(10, "bc", "ha"))
    assert max(totals_between(world, 10, 30)) < 66
    assert total_kw(world, "ab") == pytest.approx(16, abs=0.5)
    assert total_kw(world) == pytest.approx(64, abs=0.8)
    assert fleet_status(world).parts == 2


@both
def test_with_no_aggregator_only_a_majority_serves_and_only_its_own_share(weights):
    down = Event(5, aggregator="down")
    world = start(ring(8, "ae", weights=weights), (0, 40), down, *cuts(10, "bc", "ha"))
    world.run_until(20)
    assert total_kw(world, "ab") == 0
    assert total_kw(world) == pytest.approx(20, abs=0.6)


@both
def test_a_share_that_may_still_be_served_is_not_handed_out(weights):
    lost = [*cuts(10, "bc", "ha"), Event(10, cut=(AGGREGATOR, "e"))]
    world = start(ring(8, "ae", weights=weights), (0, 30), *lost)
    world.run_until(60)
    assert fleet_status(world).reserved_kw == 15
    assert total_kw(world, "ab") == pytest.approx(15, abs=0.2)
    assert total_kw(world) == pytest.approx(30, abs=0.8)


@both
def test_a_share_in_a_lost_minority_is_handed_out(weights):
    lost = [*cuts(10, "bc", "ha"), Event(10, cut=(AGGREGATOR, "a"))]
    world = start(ring(8, "ae", weights=weights), (0, 30), *lost)
    world.run_until(25)
    assert total_kw(world, "ab") == 0
    assert total_kw(world) == pytest.approx(30, abs=0.6)


@both
def test_a_new_aggregator_with_a_slow_clock_is_obeyed_and_knows_a_retry(weights):
    world = start(ring(4, weights=weights))
    world.wall_clock_offset_s = 1e6
    world.request(Event(0, command_kw=10))
    world.request(Event(0, delta_kw=5), "first")
    world.run_until(5)
    world.wall_clock_offset_s = 0
    world.restart(AGGREGATOR)
    world.request(Event(5, delta_kw=5), "first")
    world.request(Event(5, delta_kw=2), "second")
    world.run_until(10)
    assert total_kw(world) == pytest.approx(17, abs=0.4)


@both
def test_a_stale_copy_does_not_revive_an_ended_command(weights):
    world = start(ring(4, weights=weights, hold_s=10), (0, 10))
    world.run_until(1)
    stale = world.aggregator.command(1)
    world.run_until(15)
    world.network.inject("a", "b", stale)
    world.run_until(16)
    assert [plant.setpoint_kw for plant in world.plants.values()] == [None] * 4


@both
def test_nodes_that_all_stall_together_do_not_blame_each_other(weights):
    world = start(ring(6, weights=weights), (0, 30))
    world.run_until(10)
    for host in world.network.hosts.values():
        world.network.pause(host)
    world.run_until(14)
    for host in world.network.hosts.values():
        world.network.resume(host)
    world.run_until(30)
    assert [node.status(30).peers_lost for node in world.nodes.values()] == [0] * 6


@both
def test_a_node_that_leaves_hands_over_at_once(weights):
    world = start(ring(6, weights=weights), (0, 30))
    world.run_until(10)
    world.nodes["d"].leave(10)
    world.network.poll(world.network.hosts["d"])
    world.run_until(10.5)
    world.crash("d", silent=False)
    world.run_until(12 if weights == "tree" else 20)
    assert total_kw(world) == pytest.approx(30, abs=0.5)
    assert world.plants["d"].output_kw == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"power_kw": 5, "delta": True}, "no live command"),
        ({"power_kw": float("nan")}, "must be a number"),
        ({"power_kw": 1e12}, "must be a number"),
        ({"power_kw": 5, "hold_s": 0}, "hold time"),
        ({"power_kw": 5, "request_id": "x" * 65}, "request id"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause(arguments, cause):
    world = start(ring(3))
    world.run_until(1)
    with pytest.raises(CommandError, match=cause):
        world.aggregator.send(now=1, stamp=0, **arguments)
    assert world.aggregator.command(1) is None


@pytest.mark.parametrize("seed", range(5))
def test_a_merge_is_not_settled_or_dispatched_before_both_parts_are_counted(seed):
    heal = Event(30, heal=("b", "c"))
    world = start(ring(8, "ac"), (0, 64), *cuts(10, "bc", "ha"), heal, seed=seed)
    world.run_until(29)
    rows, statuses = len(world.result.trace), len(world.result.statuses)
    world.run_until(35)
    settled = [status for _, status in world.result.statuses[statuses:] if status.settled]
    assert {(status.nodes, round(status.dispatched_kw)) for status in settled} == {(8, 64)}
    assert all(row.output_kw == pytest.approx(8) for row in world.result.trace[rows:])
    assert fleet_status(world).parts == 1
