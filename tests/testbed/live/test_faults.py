"""Faults on real `dcn run` processes. a and b are command nodes, and d hangs off c.

a - b
 \\ /
  c - d
"""

import signal
from time import monotonic

import pytest

from benchmarks.live.process_fleet import ProcessFleet
from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Fleet, FleetNode, Link
from dcn.protocol.settings import ProtocolSettings
from dcn.testbed.live.rig import Network

RATED_KW = {"a": 10, "b": 20, "c": 30, "d": 40}
LEASE_S = 2


@pytest.fixture(params=["tree", "uniform"])
async def fleet(request, tmp_path):
    model = Fleet(
        {
            node: FleetNode(node, (DeviceSettings(id=node, kind="pv", rated_kw=kw, poll_s=0.1),))
            for node, kw in RATED_KW.items()
        },
        (Link("a", "b"), Link("a", "c"), Link("b", "c"), Link("c", "d")),
        ("a", "b"),
        ProtocolSettings(weights=request.param, lease_s=LEASE_S, tolerance=0.001, diameter=2),
    )
    async with ProcessFleet(model, tmp_path, network=Network()) as running:
        yield running
    for log in tmp_path.glob("*.log"):
        assert "Traceback" not in log.read_text()


async def begin(fleet, nodes="abcd"):
    for node in nodes:
        fleet.start(node)
    await fleet.until(lambda: fleet.counts(len(nodes)))
    await command(fleet, 30, nodes)


async def command(fleet, power_kw, nodes):
    await fleet.aggregator.send(power_kw)
    await served(fleet, power_kw, nodes)


async def served(fleet, power_kw, nodes):
    """Wait until these nodes share the command by rating, and the others are at their fallback."""
    range_kw = sum(RATED_KW[node] for node in nodes)
    given_kw = min(power_kw, range_kw)

    def holds():
        status = fleet.aggregator.status
        if not fleet.counts(len(nodes)) or status.command_kw != power_kw:
            return False
        for node in fleet.processes:
            wanted_kw = given_kw * RATED_KW[node] / range_kw if node in nodes else 0
            if abs(fleet.rig.plants[node].read(monotonic()).output_kw - wanted_kw) > 0.1:
                return False
        return abs(status.shortfall_kw - (power_kw - given_kw)) < 0.2

    await fleet.until(holds)


def set_neighbours(fleet, node, peers):
    settings = fleet.settings(node)
    kept = [each for each in settings.neighbours if each.id in peers]
    fleet.write(settings.model_copy(update={"neighbours": kept}))


async def test_the_first_command_node_is_killed_and_restarts(fleet):
    await begin(fleet)
    reversions = fleet.rig.plants["a"].reversions

    fleet.processes["a"].kill()
    await served(fleet, 30, "bcd")
    assert fleet.rig.plants["a"].reversions > reversions
    await command(fleet, 95, "bcd")

    fleet.start("a")
    await served(fleet, 95, "abcd")


async def test_a_node_is_stopped_and_wakes_to_a_newer_command(fleet):
    await begin(fleet)

    # Its sockets stay open, so only the missing heartbeats tell. d is cut off behind it.
    fleet.processes["c"].send_signal(signal.SIGSTOP)
    await served(fleet, 30, "ab")
    assert sum([(await fleet.snapshot(node))["peers_lost"] for node in "abd"]) >= 1
    await command(fleet, 12, "ab")

    fleet.processes["c"].send_signal(signal.SIGCONT)
    await served(fleet, 12, "abcd")


async def test_links_stall_and_are_cut(fleet):
    await begin(fleet)
    leaf, side = fleet.rig.proxy("c", "d"), fleet.rig.proxy("a", "c")

    # The command is held on its shortest way to c, and has to find the other.
    side.stall()
    await command(fleet, 50, "abcd")
    leaf.stall()
    await served(fleet, 50, "abc")
    side.resume()
    leaf.resume()
    await served(fleet, 50, "abcd")

    # This one is lost with the connections that carry it.
    for proxy in fleet.rig.proxies.values():
        proxy.stall()
    await fleet.aggregator.send(70)
    for proxy in fleet.rig.proxies.values():
        proxy.cut()
        proxy.resume()
    await served(fleet, 70, "abcd")


async def test_a_node_joins_and_leaves_by_sighup(fleet):
    set_neighbours(fleet, "c", "ab")
    await begin(fleet, "abc")
    c = fleet.processes["c"]

    fleet.start("d")
    set_neighbours(fleet, "c", "abd")
    c.send_signal(signal.SIGHUP)
    await served(fleet, 30, "abcd")

    fleet.file("c").write_text("neighbours = oops")
    c.send_signal(signal.SIGHUP)
    await fleet.until(lambda: fleet.file("c").name in fleet.file("c", "log").read_text())
    await command(fleet, 40, "abcd")

    set_neighbours(fleet, "c", "ab")
    c.send_signal(signal.SIGHUP)
    await served(fleet, 40, "abc")

    fleet.processes["d"].terminate()
    await fleet.until(lambda: fleet.processes["d"].poll() is not None)
    assert [each.poll() for each in fleet.processes.values()] == [None, None, None, 0]
