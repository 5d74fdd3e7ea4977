"""Each refusal, against real nodes. Node `m` listens, and its neighbour `a` would dial it."""

import asyncio
import json
import ssl
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed, InvalidHandshake, InvalidStatus

from dcn.errors import InputError
from dcn.node import limits
from dcn.node.links import admission
from dcn.node.links.admission import HEADER
from dcn.node.links.manager import Credentials, Identity, Peer, Policy
from dcn.protocol.messages import Command, Hello, Report
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.wire import MAX_MESSAGE_BYTES, SUBPROTOCOL, encode
from dcn.settings.fields import split_address
from tests.node.support import client_context, credentials, dial, greeting, until

AGGREGATOR = {"id": "aggregator", "role": "aggregator"}
COMMAND = Command(1, 0, "test", 5.0, {"m": 5.0}, 60.0, 2)


async def refusal(node, **options):
    """Dial, be turned away, and return the node's reason."""
    opened, node.last_error = node.links.counters.opened, None
    with pytest.raises((InvalidHandshake, OSError)):
        await dial(node.settings.listen, **options)
    await until(lambda: node.last_error)
    assert node.links.counters.opened == opened
    return node.last_error.message


async def told(node, words):
    await until(lambda: node.last_error and words in node.last_error.message)


async def ends(reader):
    try:
        await asyncio.wait_for(reader.read(), 30)
    except ConnectionError:
        return True
    return reader.at_eof()


def sequence(node):
    return node.node.status(time.monotonic()).sequence


async def test_only_the_right_certificate_gets_in(bench, issue):
    node = await bench.node("m", "a", tls=issue("m"), command_node=True)
    old_tls = client_context(issue("a"))
    old_tls.maximum_version = ssl.TLSVersion.TLSv1_2
    for context, said, reason in [
        (None, {}, "does not speak TLS"),
        (old_tls, {}, "unsupported protocol"),
        (client_context(), {}, "has no certificate"),
        (client_context(issue("a", fleet="other")), {}, "not from this fleet's authority"),
        (client_context(issue("a", days=-1)), {}, "has expired: this machine's clock says"),
        (client_context(issue("b")), {"id": "b"}, "node 'b' is not a neighbour"),
        (client_context(issue("b")), {}, "is for node 'b', not for node 'a'"),
        (client_context(issue("a")), AGGREGATOR, "is for node 'a', not for aggregator"),
        (client_context(issue("a", "aggregator")), {}, "is for aggregator 'a', not for node 'a'"),
    ]:
        assert reason in await refusal(node, context=context, **said)
    async with dial(bench.address("m"), context=client_context(issue("a"))):
        assert list(node.links.open) == ["a"]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"origin": "http://localhost"}, "browsers are refused"),
        ({"origin": "null"}, "browsers are refused"),
        ({"id": "b"}, "'b' is not a neighbour"),
        ({"id": "@1"}, "'@1' is not a neighbour"),
        ({"role": "admin"}, "admin 'a' is not a neighbour"),
        ({"to": "n"}, "this is node 'm', not 'n'"),
        (AGGREGATOR, "node 'm' is not a command node"),
        ({"subprotocols": ["dcn.v2"]}, "expected one of dcn.v1"),
        ({"direction": "out"}, "must be both at node 'a', not out"),
    ],
)
async def test_a_wrong_handshake_is_refused_and_displaces_nobody(bench, options, reason):
    node = await bench.node("m", "az")
    async with dial(bench.address("m")):
        link = node.links.open["a"]
        assert reason in await refusal(node, **options)
        assert node.links.open == {"a": link}


@pytest.mark.parametrize(
    ("ours", "name", "value"),
    [
        ({}, "weights", "uniform"),
        ({}, "sharing", "proportional"),
        ({}, "sharing", "endurance"),
        ({}, "measure", "meters"),
        ({}, "lease_s", 20),
        ({"weights": "uniform"}, "diameter", 3),
        ({"weights": "uniform"}, "max_delay", 1),
        ({"weights": "uniform"}, "tolerance", 0.1),
    ],
)
async def test_both_ends_say_which_protocol_setting_differs(bench, ours, name, value):
    ours = ours | {"diameter": 1}
    m = await bench.node("m", "a", protocol=ours)
    a = await bench.node("a", "m", protocol=ours | {name: value})
    for node, peer in ((a, "m"), (m, "a")):
        await told(node, f"protocol.{name} differs")
        assert f"{value}" in node.links.problems[peer]
        assert not node.links.counters.opened


async def test_a_fleet_with_tree_weights_may_grow_its_diameter(bench):
    m = await bench.node("m", "a", protocol={"diameter": 1})
    await bench.node("a", "m", protocol={"diameter": 2})
    assert await until(lambda: m.links.open)


async def test_an_aggregator_must_share_the_lease(bench):
    node = await bench.node("m", command_node=True)
    assert "protocol.lease_s differs" in await refusal(node, **AGGREGATOR, lease_s="5.0")


@pytest.mark.parametrize(
    ("server", "reason"),
    [
        ({"id": "x"}, "expected node 'm' at that address, but found node 'x'"),
        ({"id": "m", "role": "aggregator"}, "certificate purpose"),
        ({"id": "m", "fleet": "other"}, "not from this fleet's authority"),
        ({"id": "m", "days": -1}, "has expired"),
    ],
)
async def test_the_dialler_checks_the_certificate_before_it_speaks(bench, issue, server, reason):
    folder, requests = issue(**server), []
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    node = await bench.node("a", "m", tls=issue("a"))
    async with serve(
        lambda peer: peer.wait_closed(),
        sock=bench.sockets.pop("m"),
        ssl=context,
        process_request=lambda _, request: requests.append(request),
    ):
        await told(node, reason)
        await node.links.close()
    assert not requests


@pytest.mark.parametrize("said", [{"id": "x"}, {"id": "m", "role": "aggregator"}])
async def test_the_dialler_checks_the_answer(bench, said):
    def answer(_peer, _request, response):
        response.headers[HEADER] = greeting(to="a", **said)

    node = await bench.node("a", "m")
    async with serve(
        lambda peer: peer.wait_closed(),
        sock=bench.sockets.pop("m"),
        subprotocols=[SUBPROTOCOL],
        process_response=answer,
    ):
        await told(node, "expected node 'm' at that address")
        await node.links.close()
    assert not node.links.counters.opened


@pytest.mark.parametrize("secure", "am")
async def test_tls_at_one_end_only_is_named(bench, issue, secure):
    m = await bench.node("m", "a", tls=issue("m") if secure == "m" else None)
    a = await bench.node("a", "m", tls=issue("a") if secure == "a" else None)
    for node in (a, m):
        await told(node, "both ends need a [tls] table")


async def test_an_expired_node_starts_and_is_told_so(bench, issue):
    await bench.node("m", "a", tls=issue("m"))
    a = await bench.node("a", "m", tls=issue("a", days=-1))
    assert "cert.pem expired on" in a.last_error.message
    await told(a, "the peer says our certificate has expired")


def test_a_wrong_clock_is_named(issue):
    keys, day_s = credentials(issue("a", days=100)), 86_400
    assert keys.date_problem(0) is None, "a Pi that boots in 1970 must still link"
    assert keys.date_problem(time.time()) is None
    assert "expires on" in keys.date_problem(time.time() + 80 * day_s)
    assert "clock says 2096-" in keys.date_problem(4e9)


async def test_a_certificate_from_the_future_blames_the_clock(bench, issue, tmp_path):
    folder = issue("a")
    old = x509.load_pem_x509_certificate((folder / "cert.pem").read_bytes())
    key = serialization.load_pem_private_key((tmp_path / "ca-ours/ca-key.pem").read_bytes(), None)
    end = old.not_valid_after_utc.replace(tzinfo=None)
    start = end.replace(hour=0, minute=0, second=0)
    new = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), 1, start, end, list(old.extensions)
    ).sign(key, hashes.SHA256())
    (folder / "cert.pem").write_bytes(new.public_bytes(serialization.Encoding.PEM))
    m = await bench.node("m", "a", tls=issue("m"))
    a = await bench.node("a", "m", tls=folder)
    assert "links come up by themselves once the clock is set" in a.last_error.message
    await told(m, "not valid yet: this machine's clock says")
    await told(a, "check the peer's clock")


def test_bad_credentials_are_bad_input(issue, tmp_path):
    ours, other, foreign = issue("a"), issue("b"), issue("a", fleet="other")
    (junk := tmp_path / "junk.pem").write_text("junk")
    key = serialization.load_pem_private_key((ours / "key.pem").read_bytes(), None)
    (locked := tmp_path / "locked.pem").write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"test"),
        )
    )
    files = {"ca": ours / "ca.pem", "certificate": ours / "cert.pem", "key": ours / "key.pem"}
    for change, reason in [
        ({"key": tmp_path / "none.pem"}, "none.pem: No such file"),
        ({"ca": junk}, "junk.pem: not a PEM certificate"),
        ({"certificate": junk}, "not a PEM certificate and its key"),
        ({"key": other / "key.pem"}, "not the key of"),
        ({"key": locked}, "has a password"),
        ({"ca": foreign / "ca.pem"}, "not issued by the authority in"),
    ]:
        with pytest.raises(InputError, match=reason):
            Credentials(**files | change)
    for own in (Identity("b", "node"), Identity("a", "aggregator")):
        with pytest.raises(InputError, match="belongs to node 'a', not to"):
            Policy(own, ProtocolSettings(), credentials=Credentials(**files))


def test_plain_links_off_loopback_need_the_setting():
    """A policy opens no socket, so the address is never contacted."""
    parts = Identity("a", "node"), ProtocolSettings(), {"m": Peer("192.0.2.1:8760")}
    with pytest.raises(InputError, match="allow_plaintext"):
        Policy(*parts)
    assert Policy(*parts, allow_plaintext=True).is_safe("192.0.2.1")


async def test_a_plain_connection_is_judged_by_its_real_address(bench, monkeypatch):
    node = await bench.node("m", "a")
    monkeypatch.setattr(admission, "is_loopback", lambda host: False)
    assert "plain ws:// is refused off loopback" in await refusal(node)


async def test_a_command_is_taken_from_the_aggregator_role(bench, issue):
    node = await bench.node("m", tls=issue("m"), command_node=True)
    context = client_context(issue("operator", "aggregator"))
    async with dial(bench.address("m"), context=context, **AGGREGATOR) as client:
        await client.send(encode(COMMAND))
        assert await until(lambda: sequence(node)) == 1


@pytest.mark.parametrize("subprotocol", [SUBPROTOCOL, "other"])
async def test_a_command_sent_behind_a_refused_request_is_not_read(bench, subprotocol):
    node = await bench.node("m", command_node=True)
    said = greeting(id="b") if subprotocol == SUBPROTOCOL else greeting(**AGGREGATOR)
    request = (
        "GET / HTTP/1.1\r\nHost: m\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        f"Sec-WebSocket-Key: {'A' * 22}==\r\nSec-WebSocket-Version: 13\r\n"
        f"Sec-WebSocket-Protocol: {subprotocol}\r\n{HEADER}: {said}\r\n\r\n"
    )
    data = encode(COMMAND)
    reader, writer = await asyncio.open_connection(*split_address(bench.address("m")))
    writer.write(request.encode() + b"\x81\xfe" + len(data).to_bytes(2) + bytes(4) + data)
    assert (await reader.read()).startswith(b"HTTP/1.1 40")
    writer.close()
    assert node.links.counters.received == 0


@pytest.mark.parametrize(
    ("said", "data", "code"),
    [
        ({}, b"not json", 1007),
        ({}, b"\xff\xfe", 1007),
        ({}, b"[" * 20_000, 1007),
        ({}, encode(COMMAND).replace(b"5.0", b"NaN"), 1007),
        ({}, json.dumps({"t": "up"}), 1007),
        ({}, b" " * (MAX_MESSAGE_BYTES + 1), 1009),
        ({}, [b" " * 1_000] * 40, 1009),
        ({}, encode(Report(None, ())), 1008),
        (AGGREGATOR, encode(Hello(1, None, {})), 1008),
    ],
    ids=["text", "bytes", "deep", "nan", "partial", "large", "fragments", "report", "hello"],
)
async def test_a_bad_message_costs_its_connection_only(bench, said, data, code):
    node = await bench.node("m", "ab", command_node=True)
    async with dial(bench.address("m"), id="b") as bystander:
        async with dial(bench.address("m"), **said) as client:
            with pytest.raises(ConnectionClosed) as closed:
                await client.send(data)
                while True:
                    await client.recv()
        assert closed.value.rcvd.code == code
        assert list(node.links.open) == ["b"]
        await bystander.send(encode(COMMAND))
        assert await until(lambda: sequence(node)) == 1


@pytest.mark.parametrize(
    "frame",
    [
        b"\x81\x02{}",
        b"\xc1\x80" + bytes(4),
        b"\x83\x80" + bytes(4),
        b"\x80\x80" + bytes(4),
        b"\x01\x80" + bytes(4) + b"\x81\x8c" + bytes(4) + b'{"t":"ping"}',
        b"\x81\xff" + b"\x7f" * 8 + bytes(4),
    ],
    ids=["unmasked", "reserved", "opcode", "continuation", "interleaved", "endless"],
)
async def test_a_bad_frame_costs_its_connection(bench, frame):
    node = await bench.node("m", "a")
    async with dial(bench.address("m")) as client:
        client.transport.write(frame)
        await client.wait_closed()
    assert client.close_code in (1002, 1009)
    assert (node.links.counters.faults, node.links.counters.received) == (1, 0)


async def test_aggregator_connections_are_limited(bench):
    node = await bench.node("m", command_node=True)
    address = bench.address("m")
    clients = [await dial(address, **AGGREGATOR) for _ in range(limits.AGGREGATOR_CONNECTIONS)]
    with pytest.raises(InvalidStatus, match="503"):
        await dial(address, **AGGREGATOR)
    await clients.pop().close()
    clients.append(await dial(address, **AGGREGATOR))
    assert len(node.links.open) == limits.AGGREGATOR_CONNECTIONS
    await asyncio.gather(*(client.close() for client in clients))


async def test_pending_handshakes_are_limited_and_lock_nobody_out(bench, monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKE_S", 100)
    node = await bench.node("m", "a")
    where = split_address(bench.address("m"))
    patient = await asyncio.open_connection(*where, local_addr=("127.0.0.2", 0))
    idle = [await asyncio.open_connection(*where) for _ in range(limits.PENDING_HANDSHAKES + 4)]
    assert all([await ends(reader) for reader, _ in idle[:5]])
    assert node.links.counters.refused == 5
    async with dial(bench.address("m")):
        assert "a" in node.links.open
    assert not patient[0].at_eof() and not patient[0].exception()
    for _, writer in [patient, *idle]:
        writer.close()


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"GET / HT", "no handshake within"),
        (b"GET / HTTP/1.1\r\n" + (b"X: " + b"x" * 4_000 + b"\r\n") * 10, "a handshake of over"),
        (b"\x00\x01garbage\r\n\r\n", "valid HTTP request"),
        (b"GET / HTTP/1.1\r\nHost: m\r\n\r\n", "not a member of a fleet"),
    ],
    ids=["slow", "large", "garbage", "http"],
)
async def test_a_handshake_is_bounded(bench, monkeypatch, data, reason):
    monkeypatch.setattr(limits, "HANDSHAKE_S", 0.2 if "within" in reason else 100)
    node = await bench.node("m", "a")
    reader, writer = await asyncio.open_connection(*split_address(bench.address("m")))
    writer.write(data)
    assert await ends(reader)
    writer.close()
    assert reason in node.last_error.message


async def test_new_connections_are_limited_in_rate(bench, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS_PER_S", 0.01)
    node = await bench.node("m", "a")
    assert "too many new connections" in await refusal(node)


def test_a_bucket_refills_and_refusals_cost_nothing():
    bucket = limits.Bucket(per_s=2, burst=3)
    assert [bucket.allows(10) for _ in range(100)].count(True) == 3
    assert [bucket.allows(11) for _ in range(100)].count(True) == 2
    assert bucket.spend(7, 1_000) == 2
