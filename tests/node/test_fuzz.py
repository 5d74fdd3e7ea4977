"""Whatever bytes arrive, decoding raises only WireError, and a node survives what decodes."""

import contextlib
import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcn.devices.settings import DeviceSettings
from dcn.plant.physics import Plant
from dcn.protocol.aggregator import Aggregator, CommandError
from dcn.protocol.node import Node
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site import Site, SiteLimits
from dcn.protocol.wire import WireError, decode, encode

NEIGHBOURS = {"a": ("b",), "b": ("a", "c"), "c": ("b",)}
NUMBERS = [0, 1, 2, 3, -1, 0.5, 5e-324, 1e-300, 1e15, -1e15, 1e30, -1e30, 2**53, 2**53 - 1, 2678400]
ODDITIES = [None, True, "", "a", "b", "c", "@1", "x" * 64, [], {}, 1e999, 10**400, ["c"], {"x": 1}]


def mutate(value, rng):
    """Change one place in a JSON document, most often to something that still decodes."""
    if isinstance(value, dict | list) and value and rng.random() < 0.95:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = mutate(value[key], rng)
        return value
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float) and rng.random() < 0.9:
        return rng.choice([*NUMBERS, value + 1, value - 1, -value])
    return json.loads(json.dumps(rng.choice(ODDITIES + NUMBERS[:3])))


def run_with_a_liar(weights, seed, lies=0.1):
    """Three nodes and an aggregator, with messages altered on the way. Returns those delivered."""
    rng, now = random.Random(seed), 0.0
    settings = ProtocolSettings(weights=weights, diameter=2, max_delay=seed % 2)
    members, plants = {"@1": Aggregator(["a"], 3, settings, issuer="test", now=now)}, {}
    for id, peers in NEIGHBOURS.items():
        device = DeviceSettings(id=id, kind="battery", rated_kw=10)
        site = Site([device.spec()], SiteLimits(), settings, now)
        plants[id] = Plant(device, now, 1000)
        members[id] = Node(
            id, settings, site, dict.fromkeys(peers, "both"), command_node=id == "a", now=now
        )
    down, delivered = [("a", "b"), ("b", "c"), ("a", "@1")], []
    for step in range(150):
        now += rng.choice([0.001, 0.01, 0.3])
        for one, other in down:
            members[one].link_up(other, now)
            members[other].link_up(one, now)
        down = []
        if step % 40 == 10 and members["@1"].ready(now):
            # A lie may have used up the sequence numbers, which the aggregator then says.
            with contextlib.suppress(CommandError):
                members["@1"].send(rng.uniform(-40, 40), now, stamp=step)
        for id, member in members.items():
            if id in plants:
                member.observe(id, plants[id].read(now), now)
            effects = member.poll(now)
            member.status(now)
            down += [(id, peer) for peer in effects.drops]
            for setpoint in effects.setpoints:
                assert setpoint.power_kw is None or -10 <= setpoint.power_kw <= 10
                plants[id].write(setpoint.power_kw, settings.lease_s, now)
            for peer, message in effects.messages:
                data = encode(message)
                if rng.random() < lies:
                    document = json.loads(rng.choice([data, data, *delivered[-20:]]))
                    for _ in range(rng.randint(1, 3)):
                        document = mutate(document, rng)
                    data = json.dumps(document).encode()
                try:
                    decoded = decode(data)
                except WireError:
                    down.append((id, peer))
                    continue
                if decoded is not None:
                    members[peer].receive(id, decoded, now)
                    delivered.append(data)
    return delivered


@pytest.mark.parametrize("weights", ["tree", "uniform"])
def test_nodes_survive_lies_and_keep_their_limits(weights):
    kinds = set()
    for seed in range(40):
        kinds |= {json.loads(data)["t"] for data in run_with_a_liar(weights, seed)}
    own = {"up", "down"} if weights == "tree" else {"mass", "stop"}
    assert kinds >= own | {"command", "hello", "ping", "report"}


def test_damaged_messages_decode_or_are_refused():
    rng, outcomes = random.Random(1), set()
    samples = run_with_a_liar("tree", 0, lies=0) + run_with_a_liar("uniform", 0, lies=0)
    for _ in range(20_000):
        data = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data) + 1)
            pieces = [rng.randbytes(1), b"", b"9" * 400, b"-", b"e99", b"\\ud800", b"NaN", b"["]
            data[at : at + rng.randint(0, 2)] = rng.choice(pieces)
        try:
            message = decode(bytes(data))
        except WireError:
            outcomes.add("refused")
        else:
            outcomes.add("ignored" if message is None else "decoded")
            assert message is None or decode(encode(message)) == message
    assert outcomes == {"refused", "ignored", "decoded"}


documents = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["t", "key", "view"]), inner),
    max_leaves=8,
)


@given(st.binary() | st.text() | documents.map(json.dumps))
def test_anything_else_is_refused_or_round_trips(data):
    with contextlib.suppress(WireError):
        message = decode(data)
        assert message is None or decode(encode(message)) == message
