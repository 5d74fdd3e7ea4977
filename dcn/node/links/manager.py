"""A member's links: one WebSocket for each, dialled, admitted, replaced and dropped.

There are no heartbeats here. The protocol object decides when a peer is dead.

    pump = Pump(step)          # step: effects = member.poll(now); links.apply(effects)
    links = Links(member, Policy(Identity(id, role), protocol, peers, credentials), pump.wake)
    await links.start()        # with a listening socket, for a node
"""

import asyncio
import contextlib
import itertools
import random
import socket
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from time import monotonic
from typing import Protocol
from urllib.parse import quote

import structlog
from websockets.client import ClientProtocol
from websockets.frames import CloseCode
from websockets.http11 import Request, Response
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol
from websockets.uri import WebSocketURI

from dcn.node import limits
from dcn.node.links import addresses
from dcn.node.links.admission import HEADER, Peer, Policy, Refusal, check_server
from dcn.node.links.connection import Connection
from dcn.node.links.tls import Credentials, Identity, Session
from dcn.node.logs import printable
from dcn.protocol.effects import Effects
from dcn.protocol.messages import Command, Message, Ping, Report
from dcn.protocol.wire import MAX_MESSAGE_BYTES, SUBPROTOCOL, encode
from dcn.settings.fields import split_address

__all__ = ["Counters", "Credentials", "Identity", "Links", "Member", "Peer", "Policy"]

_FIRST_REDIAL_S = 0.05
_LAST_REDIAL_S = 1.0
"""Well inside a lease, so that a link is back soon after its fault ends."""
_PATIENCE_S = 10.0
"""Nodes start in any order, so a neighbour that is not there yet is no news."""
_GOODBYE_S = 0.5
_SUBPROTOCOLS = (Subprotocol(SUBPROTOCOL),)


class Member(Protocol):
    """A node or an aggregator of dcn.protocol."""

    def link_up(self, peer: str, now: float, /) -> None: ...
    def link_down(self, peer: str, now: float, /) -> None: ...
    def receive(self, peer: str, message: Message, now: float, /) -> None: ...


@dataclass(slots=True)
class Counters:
    messages_sent: int = 0
    """Heartbeats aside."""
    heartbeats_sent: int = 0
    received: int = 0
    opened: int = 0
    refused: int = 0
    """Incoming connections that failed the handshake."""
    faults: int = 0
    """Links that ended over a bad message or a full queue."""
    throttled: int = 0


class Links:
    """Feeds `member` with link events and messages, and calls `wake` after each."""

    def __init__(
        self,
        member: Member,
        policy: Policy,
        wake: Callable[[], None],
        on_error: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.policy = policy
        self.counters = Counters()
        self.problems: dict[str, str] = {}
        """Why each peer that is down is down, as far as is known."""
        self.open: dict[str, Connection] = {}
        """By peer. An aggregator's connection is named `@` and a number."""
        self._member, self._wake, self._on_error = member, wake, on_error
        self._log = structlog.get_logger(**({"node": policy.own.id} if policy.is_node else {}))
        self._server: asyncio.AbstractServer | None = None
        self._diallers: dict[str, asyncio.Task[None]] = {}
        self._dialled: dict[Connection, asyncio.Future[tuple[str, bool]]] = {}
        self._sockets: set[Connection] = set()
        self._strangers: dict[Connection, None] = {}
        """Incoming connections that are not links, oldest first."""
        self._arrivals = limits.Bucket(limits.CONNECTIONS_PER_S, 2 * limits.CONNECTIONS_PER_S)
        self._aggregator_numbers = itertools.count(1)
        self._all_gone = asyncio.Event()
        self._closing = False

    async def start(self, sock: socket.socket | None = None) -> None:
        """Dial, and with a bound socket, listen too. The socket is closed with the links."""
        if sock is not None:
            self.policy.require_safe(sock.getsockname()[0], "listen")
            loop = asyncio.get_running_loop()
            self._server = await loop.create_server(self._incoming, sock=sock)
        self._start_diallers()

    def update(self, policy: Policy) -> None:
        """Keep the links that the new policy would make again, and end the rest."""
        old, self.policy = self.policy, policy
        changed = {id for id, peer in old.peers.items() if policy.peers.get(id) != peer}
        trust_changed = _trust(old) != _trust(policy)
        for connection in list(self._sockets):
            if trust_changed or connection.peer in changed:
                connection.close("settings reloaded", CloseCode.GOING_AWAY, fault=False)
        # `connected` turns away those that are still on their way.
        self._dialled = {
            c: outcome for c, outcome in self._dialled.items() if c.peer not in changed
        }
        for id in changed:
            self.problems.pop(id, None)
            if id in self._diallers:
                self._diallers.pop(id).cancel()
        self._start_diallers()

    def apply(self, effects: Effects) -> None:
        """Carry out a poll's drops and messages."""
        for peer in effects.drops:
            if peer in self.open:
                self.open[peer].abort("the peer went silent")
        counters = self.counters
        batches: dict[Connection, list[bytes]] = {}
        last: Message | None = None
        data = b""
        for peer, message in effects.messages:
            connection = self.open.get(peer)
            if connection is None:
                continue
            if message is not last:
                last, data = message, encode(message)
            batches.setdefault(connection, []).append(data)
            if type(message) is Ping:
                counters.heartbeats_sent += 1
            else:
                counters.messages_sent += 1
        for connection, payloads in batches.items():
            connection.send(payloads)

    async def close(self) -> None:
        """Say goodbye to every peer, and wait briefly for it to be heard."""
        self._stop_connecting()
        for connection in list(self._sockets):
            if connection.is_open and not connection.is_ended:
                connection.close("stopping", CloseCode.GOING_AWAY, fault=False)
            else:
                connection.abort()
        if self._sockets:
            self._all_gone.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._all_gone.wait(), _GOODBYE_S)
        for connection in list(self._sockets):
            connection.abort()
        await asyncio.gather(*self._diallers.values(), return_exceptions=True)

    def mute(self) -> None:
        """Fall silent with the sockets left open, as a power cut does. `close` tidies up."""
        self._stop_connecting()
        for connection in list(self._sockets):
            connection.mute()

    # What follows, down to `gone`, is called by connections.

    def connected(self, connection: Connection) -> None:
        self._sockets.add(connection)
        incoming = connection.is_incoming
        if self._closing or not (incoming or connection in self._dialled):
            connection.abort()
        elif not self.policy.is_safe(connection.host):
            connection.abort("plain ws:// is refused off loopback", fault=True)
        elif incoming and not self._arrivals.allows(monotonic()):
            connection.abort("too many new connections", fault=True)
        elif incoming:
            self._hold(connection)

    def secured(self, connection: Connection) -> None:
        websocket = connection.websocket
        if not isinstance(websocket, ClientProtocol):
            return
        try:
            if connection.session is not None:
                check_server(connection.session.peer, connection.peer)
        except Refusal as refusal:
            connection.close(str(refusal))
            return
        request = websocket.connect()
        request.headers[HEADER] = self.policy.greeting(connection.peer)
        websocket.send_request(request)

    def requested(self, connection: Connection, request: Request) -> None:
        websocket, session = connection.websocket, connection.session
        assert isinstance(websocket, ServerProtocol)
        try:
            caller = self.policy.admit(request.headers, session.peer if session else None)
            peer = caller.id if caller.role == "node" else self._name_aggregator()
        except Refusal as refusal:
            websocket.send_response(websocket.reject(refusal.status, f"{refusal}\n"))
            if refusal.peer in self.policy.peers:
                self.problems[refusal.peer] = str(refusal)
            connection.close(str(refusal))
            return
        response = websocket.accept(request)
        if response.status_code == HTTPStatus.SWITCHING_PROTOCOLS:
            response.headers[HEADER] = self.policy.greeting(peer)
        websocket.send_response(response)
        if websocket.state is State.OPEN:
            connection.flush()
            self._strangers.pop(connection, None)
            self._link(connection, peer)
        else:
            connection.close(printable(str(websocket.handshake_exc)))

    def answered(self, connection: Connection, response: Response) -> None:
        if response.status_code != HTTPStatus.SWITCHING_PROTOCOLS:
            said = bytes(response.body).decode(errors="replace").strip()
            connection.close(f"refused: {printable(said) or f'HTTP {response.status_code}'}")
        elif connection.websocket.handshake_exc is not None:
            connection.close(printable(str(connection.websocket.handshake_exc)))
        else:
            try:
                self.policy.check_answer(response.headers, connection.peer)
            except Refusal as refusal:
                connection.close(str(refusal), CloseCode.POLICY_VIOLATION)
            else:
                self._link(connection, connection.peer)

    def received(self, connection: Connection, message: Message, now: float) -> None:
        peer, kind = connection.peer, type(message)
        if connection.from_aggregator:
            allowed = kind is Command or kind is Ping
        else:
            allowed = kind is not Report or not self.policy.is_node
        if not allowed:
            reason = f"a {message.t} message is not for this link"
            connection.close(reason, CloseCode.POLICY_VIOLATION)
            return
        self.counters.received += 1
        self._member.receive(peer, message, now)
        self._wake()

    def throttled(self, connection: Connection) -> None:
        self.counters.throttled += 1

    def ended(self, connection: Connection, reason: str, fault: bool) -> None:
        peer = connection.peer
        outcome = self._dialled.pop(connection, None)
        if outcome is not None and not outcome.done():
            outcome.set_result((reason, fault))
        if self.open.get(peer) is connection:
            del self.open[peer]
            if not self._closing:
                self._unlink(connection, reason, fault)
        elif fault and outcome is None:
            self.counters.refused += 1
            self._log.warning("connection refused", host=connection.host, reason=reason)
            self._on_error(f"refused {connection.host}: {reason}")

    def gone(self, connection: Connection) -> None:
        self._sockets.discard(connection)
        self._strangers.pop(connection, None)
        if not self._sockets:
            self._all_gone.set()

    def _link(self, connection: Connection, peer: str) -> None:
        if peer in self.open:
            # The peer would not have dialled again if the old one still worked.
            self.open[peer].abort("replaced by a new connection")
        connection.open(peer)
        connection.from_aggregator = self.policy.is_node and peer not in self.policy.peers
        self.open[peer] = connection
        self.problems.pop(peer, None)
        self.counters.opened += 1
        self._log.info("link up", peer=_label(connection))
        self._member.link_up(peer, monotonic())
        self._wake()

    def _unlink(self, connection: Connection, reason: str, fault: bool) -> None:
        peer = connection.peer
        self.counters.faults += fault
        if peer in self.policy.peers:
            self.problems[peer] = reason
        if fault or peer in self.policy.peers:
            self._log.warning("link down", peer=_label(connection), reason=reason)
            self._on_error(f"link to {_label(connection)}: {reason}")
        else:
            self._log.info("link down", peer=_label(connection), reason=reason)
        self._member.link_down(peer, monotonic())
        self._wake()

    def _incoming(self) -> Connection:
        credentials = self.policy.credentials
        websocket = ServerProtocol(subprotocols=_SUBPROTOCOLS, max_size=MAX_MESSAGE_BYTES)
        session = Session(credentials.server, server=True) if credentials else None
        return Connection(self, websocket, session)

    def _hold(self, connection: Connection) -> None:
        """Make room at the cost of whichever host holds most, so that none can lock others out."""
        self._strangers[connection] = None
        if len(self._strangers) > limits.PENDING_HANDSHAKES:
            [(host, _)] = Counter(other.host for other in self._strangers).most_common(1)
            oldest = next(other for other in self._strangers if other.host == host)
            del self._strangers[oldest]
            oldest.abort("too many pending handshakes", fault=True)

    def _name_aggregator(self) -> str:
        if sum(c.from_aggregator for c in self.open.values()) >= limits.AGGREGATOR_CONNECTIONS:
            raise Refusal(
                f"{self.policy.own} has {limits.AGGREGATOR_CONNECTIONS} aggregators already",
                HTTPStatus.SERVICE_UNAVAILABLE,
            )
        return f"@{next(self._aggregator_numbers)}"

    def _start_diallers(self) -> None:
        for id, peer in self.policy.peers.items():
            if peer.address is None or self._closing:
                continue
            if self.policy.dials(id) and id not in self._diallers:
                self._diallers[id] = asyncio.create_task(self._keep_dialling(id, peer.address))

    def _stop_connecting(self) -> None:
        self._closing = True
        if self._server is not None:
            self._server.close()
        for task in self._diallers.values():
            task.cancel()

    async def _keep_dialling(self, peer: str, address: str) -> None:
        delay_s, told, down_at = _FIRST_REDIAL_S, "", monotonic()
        while True:
            began = monotonic()
            linked, reason, fault = await self._dial(peer, address)
            if linked:
                told, down_at = "", monotonic()
                if down_at - began > _LAST_REDIAL_S:
                    delay_s = _FIRST_REDIAL_S
            else:
                self.problems[peer] = reason
                if reason != told and (fault or monotonic() - down_at > _PATIENCE_S):
                    told = reason
                    self._log.warning("cannot link", peer=peer, address=address, reason=reason)
                    self._on_error(f"link to {peer}: {reason}")
            await asyncio.sleep(delay_s * random.uniform(0.5, 1))
            delay_s = min(2 * delay_s, _LAST_REDIAL_S)

    async def _dial(self, peer: str, address: str) -> tuple[bool, str, bool]:
        """Hold one connection to its end: whether it opened, why it ended, and if by a fault."""
        loop, credentials = asyncio.get_running_loop(), self.policy.credentials
        host, port = split_address(address)
        uri = WebSocketURI(credentials is not None, quote(host, safe=":"), port, "/", "")
        websocket = ClientProtocol(uri, subprotocols=_SUBPROTOCOLS, max_size=MAX_MESSAGE_BYTES)
        session = Session(credentials.client, server=False) if credentials else None
        connection = Connection(self, websocket, session)
        connection.peer = peer
        outcome = self._dialled[connection] = loop.create_future()
        try:
            async with asyncio.timeout(limits.HANDSHAKE_S):
                try:
                    await loop.create_connection(lambda: connection, host, port)
                except asyncio.CancelledError:
                    # uvloop closes a connection that it has just made, and tells nobody.
                    if connection in self._sockets:
                        connection.connection_lost(None)
                    raise
            if _trust(self.policy)[0] != (credentials and credentials.authorities):
                connection.abort("settings reloaded")
        except (OSError, ValueError) as error:
            return False, addresses.describe(error), False
        else:
            reason, fault = await outcome
            return connection.is_open, reason, fault
        finally:
            self._dialled.pop(connection, None)


def _trust(policy: Policy) -> tuple[frozenset[bytes] | None, bool]:
    credentials = policy.credentials
    return (credentials.authorities, False) if credentials else (None, policy.allow_plaintext)


def _label(connection: Connection) -> str:
    return "aggregator" if connection.from_aggregator else connection.peer
