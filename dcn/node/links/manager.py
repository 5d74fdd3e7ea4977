"""A member's links: one WebSocket for each, dialled, admitted, replaced and dropped.

There are no heartbeats here. The protocol object decides when a peer is dead.

    pump = Pump(step)          # step: effects = member.poll(now); links.apply(effects)
    links = Links(member, Policy(Identity(id, role), protocol, peers, credentials), pump.wake)
    await links.start()        # with a listening socket, for a node
"""

import asyncio
import contextlib
import math
import socket
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Protocol

import structlog
from websockets.frames import CloseCode
from websockets.http11 import Request, Response

from dcn.node import limits
from dcn.node.links.admission import Peer, Policy, Refusal
from dcn.node.links.connection import Connection
from dcn.node.links.dialler import PATIENCE_S, Dialler, Failure
from dcn.node.links.handshake import Handshakes
from dcn.node.links.tls import Credentials, Identity
from dcn.protocol.effects import Effects
from dcn.protocol.messages import Command, Message, Ping, Report
from dcn.protocol.wire import encode

__all__ = ["Counters", "Credentials", "Identity", "Links", "Member", "Peer", "Policy"]

_GOODBYE_S = 0.5
_NOT_DIALLED = "it has no address here, and has not dialled"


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
        self.counters = Counters()
        self.problems: dict[str, str] = {}
        """Why each peer that is down is down, as far as is known."""
        self.open: dict[str, Connection] = {}
        """By peer. An aggregator's connection is named `@` and a number."""
        self._member, self._wake, self._on_error = member, wake, on_error
        self._log = structlog.get_logger(**({"node": policy.own.id} if policy.is_node else {}))
        self._server: asyncio.AbstractServer | None = None
        self._handshakes = Handshakes(self, policy, self.open)
        self._diallers: dict[str, Dialler] = {}
        self._refused_at: dict[str, float] = {}
        self._sockets: set[Connection] = set()
        self._strangers: dict[Connection, None] = {}
        """Incoming connections that are not links, oldest first."""
        self._arrivals = limits.Bucket(limits.CONNECTIONS_PER_S, 2 * limits.CONNECTIONS_PER_S)
        self._all_gone = asyncio.Event()
        self._closing = False

    @property
    def policy(self) -> Policy:
        return self._handshakes.policy

    def revocation_problem(self) -> str | None:
        """Why `ca.pem` is known to lack a revocation, if it is."""
        ours, advice = self.policy.revoked.count, "copy the authority's ca.pem here, and reload"
        if self._handshakes.revoked.count > ours:
            return f"ca.pem has lost revocations, which hold only until a restart: {advice}"
        for connection in self.open.values():
            if connection.session is not None and connection.standing.revoked > ours:
                return f"ca.pem lacks revocations that {_label(connection)} has: {advice}"
        return None

    async def start(self, sock: socket.socket | None = None) -> None:
        """Dial, and with a bound socket, listen too. The socket is closed with the links."""
        if sock is not None:
            self.policy.require_safe(sock.getsockname()[0], "listen")
            loop = asyncio.get_running_loop()
            self._server = await loop.create_server(self._handshakes.incoming, sock=sock)
        self._start_diallers()

    def update(self, policy: Policy) -> None:
        """Keep the links that the new policy would make again, and end the rest."""
        old = self.policy
        self._handshakes.update(policy)
        changed = {id for id, peer in old.peers.items() if policy.peers.get(id) != peer}
        for connection in list(self._sockets):
            if old.trust != policy.trust or connection.peer in changed:
                connection.close("settings reloaded", CloseCode.GOING_AWAY, fault=False)
            elif self._handshakes.is_revoked(connection):
                connection.close("the certificate has been revoked", CloseCode.POLICY_VIOLATION)
        for id in changed:
            self.problems.pop(id, None)
            if id in self._diallers:
                self._diallers.pop(id).task.cancel()
        for dialler in self._diallers.values():
            dialler.hurry()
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
        await asyncio.gather(
            *(each.task for each in self._diallers.values()), return_exceptions=True
        )

    def mute(self) -> None:
        """Fall silent with the sockets left open, as a power cut does. `close` tidies up."""
        self._stop_connecting()
        for connection in list(self._sockets):
            connection.mute()

    # What follows, down to `gone`, is called by connections.

    def connected(self, connection: Connection) -> None:
        self._sockets.add(connection)
        incoming = connection.is_incoming
        if self._closing or not (incoming or self._handshakes.is_dial(connection)):
            connection.abort()
        elif not self.policy.is_safe(connection.host):
            connection.abort("plain ws:// is refused off loopback", fault=True)
        elif incoming and not self._arrivals.allows(monotonic()):
            connection.abort("too many new connections", fault=True)
        elif incoming:
            self._hold(connection)

    def secured(self, connection: Connection) -> None:
        if not connection.is_incoming:
            self._handshakes.ask(connection)

    def requested(self, connection: Connection, request: Request) -> None:
        try:
            peer = self._handshakes.answer(connection, request)
        except Refusal as refusal:
            if refusal.peer in self.policy.peers and refusal.peer not in self.open:
                self.problems[refusal.peer] = str(refusal)
                self._refused_at[refusal.peer] = monotonic()
            connection.close(str(refusal))
            return
        if peer is not None:
            self._strangers.pop(connection, None)
            self._link(connection, peer)

    def answered(self, connection: Connection, response: Response) -> None:
        if self._handshakes.accepted(connection, response):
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
        self._handshakes.conclude(connection, Failure(reason, "fault" if fault else "absent"))
        if self.open.get(peer) is connection:
            del self.open[peer]
            if not self._closing:
                self._unlink(connection, reason, fault)
        elif fault and connection.is_incoming:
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
        self._refused_at.pop(peer, None)
        if peer in self._diallers:
            self._diallers[peer].link_up()
        self.counters.opened += 1
        self._log.info("link up", peer=_label(connection))
        self._member.link_up(peer, monotonic())
        self._wake()

    def _unlink(self, connection: Connection, reason: str, fault: bool) -> None:
        peer = connection.peer
        self.counters.faults += fault
        if peer in self._diallers:
            self._diallers[peer].link_down(was_ours=not connection.is_incoming)
        if peer in self.policy.peers:
            self.problems[peer] = reason
        if fault or peer in self.policy.peers:
            self._log.warning("link down", peer=_label(connection), reason=reason)
            self._on_error(f"link to {_label(connection)}: {reason}")
        else:
            self._log.info("link down", peer=_label(connection), reason=reason)
        self._member.link_down(peer, monotonic())
        self._wake()

    def _hold(self, connection: Connection) -> None:
        """Make room at the cost of whichever host holds most, so that none can lock others out."""
        self._strangers[connection] = None
        if len(self._strangers) > limits.PENDING_HANDSHAKES:
            [(host, _)] = Counter(other.host for other in self._strangers).most_common(1)
            oldest = next(other for other in self._strangers if other.host == host)
            del self._strangers[oldest]
            oldest.abort("too many pending handshakes", fault=True)

    def _start_diallers(self) -> None:
        for id, peer in self.policy.peers.items():
            if peer.address is None:
                if id not in self.open:
                    self.problems.setdefault(id, _NOT_DIALLED)
            elif id not in self._diallers and not self._closing:
                self._diallers[id] = Dialler(
                    peer.address,
                    partial(self._handshakes.dial, id, peer.address),
                    partial(self._dial_failed, id, peer.address),
                    leads=self.policy.leads(id),
                )

    def _dial_failed(self, peer: str, address: str, failure: Failure, is_news: bool) -> None:
        # Why we refuse the peer's dials says more than that ours do not reach it.
        refusing = monotonic() - self._refused_at.get(peer, -math.inf) < PATIENCE_S
        if failure.kind == "fault" or not refusing:
            self.problems[peer] = failure.reason
        if is_news:
            self._log.warning("cannot link", peer=peer, address=address, reason=failure.reason)
            self._on_error(f"link to {peer}: {failure.reason}")

    def _stop_connecting(self) -> None:
        self._closing = True
        if self._server is not None:
            self._server.close()
        for dialler in self._diallers.values():
            dialler.task.cancel()


def _label(connection: Connection) -> str:
    return "aggregator" if connection.from_aggregator else connection.peer
