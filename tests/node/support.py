"""Nodes, clients and certificates for the node's tests. Everything is on loopback."""

import asyncio
import socket
import ssl
import time
from urllib.parse import urlencode

from websockets.asyncio.client import connect

from dcn.node.links.admission import HEADER
from dcn.node.links.manager import Credentials, Identity, Links, Peer, Policy
from dcn.node.pump import Pump
from dcn.protocol.aggregator import Aggregator
from dcn.protocol.effects import Effects
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.wire import SUBPROTOCOL

PATIENT = ProtocolSettings(lease_s=300)
"""Test clients send no heartbeats, and a busy machine must not get them dropped for it."""


async def until(condition, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.005)
    return result


def reserve():
    """A port that is ours, and refuses connections until something listens on it."""
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(("127.0.0.1", 0))
    return sock


def address_of(sock):
    return f"127.0.0.1:{sock.getsockname()[1]}"


def tls_files(folder):
    return {"ca": folder / "ca.pem", "certificate": folder / "cert.pem", "key": folder / "key.pem"}


def credentials(folder):
    return Credentials(**tls_files(folder)) if folder else None


def client_context(folder=None):
    """Checks nothing itself, so that every refusal is the node's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    if folder:
        context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    return context


def greeting(id="a", role="node", to="m", **changes):
    fields = {"id": id, "role": role, "to": to, "direction": "both", "weights": "tree"}
    return urlencode(fields | {"sharing": "renewables-first", "lease_s": "300.0"} | changes)


def dial(address, *, context=None, origin=None, subprotocols=(SUBPROTOCOL,), **said):
    """websockets' own client, as a peer that we did not write."""
    return connect(
        f"{'wss' if context else 'ws'}://{address}/",
        ssl=context,
        origin=origin,
        subprotocols=subprotocols,
        additional_headers={HEADER: greeting(**said)},
        proxy=None,
        compression=None,
        close_timeout=0.2,
        open_timeout=30,
    )


class Recorder:
    """Links with no protocol behind them."""

    def __init__(self, policy):
        self.events, self.messages, self.errors = [], [], []
        self.links = Links(self, policy, lambda: None, self.errors.append)

    def link_up(self, peer, now):
        self.events.append(("up", peer))

    def link_down(self, peer, now):
        self.events.append(("down", peer))

    def receive(self, peer, message, now):
        self.messages.append(message)

    def send(self, peer, *messages):
        self.links.apply(Effects([(peer, message) for message in messages], [], [], 0))


class Operator:
    """The real aggregator protocol on real links."""

    def __init__(self, command_nodes, nodes, protocol, folder=None):
        self.core = Aggregator(
            list(command_nodes), nodes, protocol, issuer="test", now=time.monotonic()
        )
        peers = {id: Peer(address) for id, address in command_nodes.items()}
        policy = Policy(Identity("aggregator", "aggregator"), protocol, peers, credentials(folder))
        self.pump = Pump(self._step)
        self.links = Links(self.core, policy, self.pump.wake)

    def _step(self, now):
        effects = self.core.poll(now)
        self.links.apply(effects)
        return effects.deadline

    def status(self):
        return self.core.status(time.monotonic())

    async def send(self, power_kw, **more):
        await until(lambda: self.core.ready(time.monotonic()))
        self.core.send(power_kw, time.monotonic(), stamp=time.time_ns() // 10**6, **more)
        self.pump.wake()

    async def __aenter__(self):
        await self.links.start()
        return self

    async def __aexit__(self, *_):
        self.pump.stop()
        await self.links.close()
