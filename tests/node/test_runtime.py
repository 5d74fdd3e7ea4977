"""Whole nodes in one loop: WebSockets between them, and MODBUS to their inverters."""

import asyncio
import json
import time

import pytest

from dcn import __version__
from dcn.errors import InputError
from dcn.node.runtime import NodeRuntime
from dcn.protocol.messages import Command, Ping
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.wire import encode
from tests.node.support import Operator, dial, until

RATED_KW = {"a": 13, "b": 29, "c": 58}
LINE = {"a": "b", "b": "ac", "c": "b"}


async def line(bench, protocol, issue=None):
    """a - b - c, commanded at a and started from the far end."""
    nodes = {}
    for id in "cba":
        nodes[id] = await bench.node(
            id,
            LINE[id],
            devices=[await bench.battery(f"battery-{id}", RATED_KW[id])],
            command_node=id == "a",
            protocol=protocol,
            tls=issue and issue(id),
        )
    return nodes


def delivers(bench, power_kw, within_kw=0.1):
    return lambda: abs(sum(p.output_kw for p in bench.plants.values()) - power_kw) < within_kw


@pytest.mark.parametrize("weights", ["tree", "uniform"])
async def test_a_command_reaches_the_inverters_over_tls(bench, issue, weights):
    protocol = ProtocolSettings(weights=weights, diameter=2, tolerance=1e-4)
    nodes = await line(bench, protocol, issue)
    keys = issue("aggregator", "aggregator")
    async with Operator({"a": bench.address("a")}, 3, protocol, keys) as operator:
        for power_kw in (50, -20):
            await operator.send(power_kw)
            await until(delivers(bench, power_kw))
            await until(lambda: operator.status().settled and operator.status().nodes == 3)
    assert bench.plants["battery-c"].output_kw == pytest.approx(-20 * 0.58, abs=0.1)
    assert all(node.messages_sent for node in nodes.values())


@pytest.mark.parametrize("weights", ["tree", "uniform"])
async def test_the_aggregator_receives_nothing_but_totals(bench, weights):
    await line(bench, ProtocolSettings(weights=weights, diameter=2, tolerance=1e-6))
    command, frames = Command(1, 0, "test", 50.0, {"a": 50.0}, 60.0, 3), []
    async with dial(bench.address("a"), id="x", role="aggregator", to="a", lease_s=10.0) as client:
        await client.send(encode(command))
        async with asyncio.timeout(60):
            output_kw = 0
            while abs(output_kw - 50) > 0.1 or not any(f["t"] == "ping" for f in frames):
                frames.append(json.loads(await client.recv()))
                await client.send(encode(Ping(command.key)))
                if totals := frames[-1].get("totals"):
                    output_kw, last = totals["sums"].get("output_kw", 0), totals

    def leaves(value, path=""):
        if isinstance(value, dict):
            for key, item in value.items():
                yield from leaves(item, f"{path}.{key}")
        elif isinstance(value, list):
            for item in value:
                yield from leaves(item, path)
        elif value is not None:
            yield path, value

    assert {frame["t"] for frame in frames} == {"report", "ping"}
    seen = [leaf for frame in frames for leaf in leaves(frame)]
    # A new field on this link must be added here, by someone who has thought about privacy.
    assert {path for path, _ in seen if not path.startswith(".command.")} <= {
        *(".t", ".key", ".pulse", ".pulse_age_s", ".present", ".nodes_at_least"),
        *(f".totals.{name}" for name in ("dispatched_kw", "key", "settled", "accuracy_kw")),
        *(f".totals.sums.{name}" for name in ("nodes", "min_kw", "tiers_kw", "output_kw")),
        *(".totals.crossing_s", ".totals.sums.rated_kw"),
        *(f".totals.sums.stores.{name}" for name in ("left_out", "charge", "discharge")),
        *(f".totals.sums.delivery.{name}" for name in ("gaps_kw", "up_kw", "down_kw", "trimmed")),
        *(f".totals.sums.health.{name}" for name in ("versions", "devices")),
    }
    assert {value for _, value in seen if isinstance(value, str)} <= {
        *("report", "ping", "command", "test", "a", "", __version__)
    }
    assert all(f["command"]["shares_kw"] == {"a": 50} for f in frames if f.get("command"))
    assert last["sums"]["nodes"] == 3
    assert last["sums"]["min_kw"] == pytest.approx(-100, abs=0.01)


async def test_the_aggregator_learns_what_only_a_process_knows(bench, issue):
    devices, protocol = [await bench.battery("battery")], ProtocolSettings()
    await bench.node("a", "b", command_node=True, protocol=protocol, tls=issue("a"))
    ending = bench.settings("b", "a", devices=devices, protocol=protocol, tls=issue("b", days=9))
    node = await bench.start(ending, simulated=["battery"])
    keys = issue("aggregator", "aggregator")
    async with Operator({"a": bench.address("a")}, 2, protocol, keys) as operator:
        await until(lambda: operator.status().nodes_with_ending_certificates == ("b",))
        status = operator.status()
        assert (status.versions, status.devices_simulated) == (((__version__, 2),), 1)
        node.reload(bench.settings("b", "a", devices=devices, protocol=protocol, tls=issue("b")))
        await until(lambda: operator.status().certificates_ending == 0)


async def test_a_stopped_node_falls_back_and_the_rest_cover_for_it(bench):
    nodes = await line(bench, protocol := ProtocolSettings())
    async with Operator({"a": bench.address("a")}, 3, protocol) as operator:
        await operator.send(30)
        await until(lambda: bench.plants["battery-c"].output_kw == pytest.approx(17.4, abs=0.1))
        await nodes["c"].stop()
        assert bench.plants["battery-c"].setpoint_kw == 0
        await until(delivers(bench, 30))
    await until(lambda: nodes["b"].links.problems.get("c"))


async def test_a_silent_death_is_noticed_and_a_restart_rejoins(bench):
    nodes = await line(bench, protocol := ProtocolSettings(lease_s=2))
    async with Operator({"a": bench.address("a")}, 3, protocol) as operator:
        await operator.send(30)
        plant = bench.plants["battery-c"]
        await until(lambda: plant.output_kw == pytest.approx(17.4, abs=0.1))
        await nodes["c"].abort()
        assert plant.setpoint_kw > 0
        await until(lambda: nodes["b"].node.status(time.monotonic()).peers_lost)
        await bench.start(nodes["c"].settings)
        await until(lambda: "c" in nodes["b"].links.open)
        await operator.send(-50)
        await until(lambda: plant.output_kw == pytest.approx(-29, abs=0.1))


async def test_reloading_adds_and_removes_neighbours_and_keeps_the_rest(bench):
    m = await bench.node("m", "an")
    others = {id: await bench.node(id, "m") for id in "abnz"}
    await until(lambda: set(m.links.open) == {"a", "n"})
    kept = m.links.open["a"]
    assert m.reload(bench.settings("m", "abz", command_node=True)) == ["command_node"]
    await until(lambda: set(m.links.open) == {"a", "b", "z"} and not others["n"].links.open)
    assert m.links.open["a"] is kept
    assert m.node.status(time.monotonic()).links == dict.fromkeys("abz", True)
    assert not m.settings.command_node


async def test_reloading_takes_a_renewed_certificate(bench, issue):
    m = await bench.node("m", "a", tls=issue("m", days=-1))
    a = await bench.node("a", "m", tls=issue("a"))
    await until(lambda: "has expired" in a.links.problems.get("m", ""))
    m.reload(bench.settings("m", "a", tls=issue("m")))
    link = await until(lambda: m.links.open.get("a"))
    m.reload(bench.settings("m", "a", tls=issue("m")))
    assert m.links.open["a"] is link


async def test_a_new_authority_ends_the_links_of_the_old(bench, issue):
    m = await bench.node("m", "a", tls=issue("m"))
    a = await bench.node("a", "m", tls=issue("a"))
    await until(lambda: m.links.open)
    m.reload(bench.settings("m", "a", tls=issue("m", fleet="new")))
    assert not m.links.open
    await until(lambda: "authority" in a.links.problems.get("m", ""))


async def test_a_refused_reload_changes_nothing(bench, issue):
    m = await bench.node("m", "a", tls=issue("m"))
    await bench.node("a", "m", tls=issue("a"))
    link, before = await until(lambda: m.links.open.get("a")), m.settings
    for settings in (bench.settings("x", tls=issue("x")), bench.settings("m", tls=issue("x"))):
        with pytest.raises(InputError):
            m.reload(settings)
    assert (m.settings, m.links.open) == (before, {"a": link})


async def test_a_port_in_use_is_bad_input(bench):
    first = await bench.node("m")
    with pytest.raises(InputError, match=f'listen = "{first.settings.listen}": the port is in use'):
        await NodeRuntime(first.settings).start()
