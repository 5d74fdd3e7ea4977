"""The opening of a connection, from either end, and which of two that cross becomes the link."""

import asyncio
import itertools
import secrets
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus
from urllib.parse import quote

from websockets.client import ClientProtocol
from websockets.frames import CloseCode
from websockets.http11 import Request, Response
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol
from websockets.uri import WebSocketURI

from dcn.node import limits
from dcn.node.links.admission import (
    HEADER,
    Policy,
    Refusal,
    Standing,
    check_server,
    takes_no_dial,
)
from dcn.node.links.connection import Connection, Owner
from dcn.node.links.dialler import Failure
from dcn.node.links.revoked import Revoked
from dcn.node.links.tls import Session
from dcn.node.logs import printable
from dcn.protocol.wire import MAX_MESSAGE_BYTES, SUBPROTOCOL
from dcn.settings.fields import split_address

_SUBPROTOCOLS = (Subprotocol(SUBPROTOCOL),)
_CROSSED = Failure("both ends dialled at once", "crossed")
_RELEASED = Failure(
    "it runs dcn 0.1, which takes no dial from a higher id: it must dial this node, or be upgraded",
    lasting=True,
)


@dataclass(slots=True)
class _Dial:
    """One of our own, until it is a link or has failed."""

    connection: Connection
    outcome: asyncio.Future[Failure | None]
    asked: bool = False
    """Its request has been sent."""
    preferred: bool = False
    """A dial from the peer has been turned away for its sake."""


class Handshakes:
    """`links` are those that are open, by peer."""

    def __init__(self, owner: Owner, policy: Policy, links: Mapping[str, Connection]) -> None:
        self.policy = policy
        self.revoked = policy.revoked
        """Those in force: a reload adds to them, and never takes one back."""
        self._owner, self._links = owner, links
        self._dials: dict[str, _Dial] = {}
        self._run, self._turns = secrets.token_hex(4), itertools.count(1)
        self._aggregator_numbers = itertools.count(1)

    def update(self, policy: Policy) -> None:
        kept = self.revoked if policy.trust == self.policy.trust else Revoked()
        self.policy, self.revoked = policy, kept | policy.revoked
        for peer in list(self._dials):
            self.abandon(peer)

    def is_revoked(self, connection: Connection) -> bool:
        return connection.session is not None and connection.session.peer.is_in(self.revoked)

    def is_dial(self, connection: Connection) -> bool:
        """Whether it is our own, and still wanted."""
        dial = self._dials.get(connection.peer)
        return dial is not None and dial.connection is connection

    def incoming(self) -> Connection:
        credentials = self.policy.credentials
        websocket = ServerProtocol(subprotocols=_SUBPROTOCOLS, max_size=MAX_MESSAGE_BYTES)
        session = Session(credentials.server, server=True) if credentials else None
        return Connection(self._owner, websocket, session)

    async def dial(self, peer: str, address: str, sock: socket.socket) -> Failure | None:
        """Take a new connection through its handshake."""
        if peer in self._links:
            sock.close()
            return _CROSSED
        loop, credentials = asyncio.get_running_loop(), self.policy.credentials
        host, port = split_address(address)
        uri = WebSocketURI(credentials is not None, quote(host, safe=":"), port, "/", "")
        websocket = ClientProtocol(uri, subprotocols=_SUBPROTOCOLS, max_size=MAX_MESSAGE_BYTES)
        session = Session(credentials.client, server=False) if credentials else None
        connection = Connection(self._owner, websocket, session)
        connection.peer = peer
        dial = self._dials[peer] = _Dial(connection, loop.create_future())
        try:
            await loop.create_connection(lambda: connection, sock=sock)
        except BaseException:
            # uvloop closes a connection that it has just made, and tells nobody.
            connection.connection_lost(None)
            sock.close()
            raise
        return await dial.outcome

    def conclude(self, connection: Connection, failure: Failure | None) -> None:
        """Tell its dialler what came of a connection, if that has not been told already."""
        if self.is_dial(connection):
            outcome = self._dials.pop(connection.peer).outcome
            if not outcome.done():
                outcome.set_result(failure)

    def abandon(self, peer: str) -> None:
        if (dial := self._dials.get(peer)) is not None:
            self.conclude(dial.connection, _CROSSED)
            dial.connection.abort()

    def ask(self, connection: Connection) -> None:
        """Send our request, once the server has shown who it is."""
        websocket = connection.websocket
        assert isinstance(websocket, ClientProtocol)
        try:
            if connection.session is not None:
                check_server(connection.session.peer, connection.peer)
            self._refuse_revoked(connection)
        except Refusal as refusal:
            connection.close(str(refusal))
            return
        request = websocket.connect()
        request.headers[HEADER] = self._greeting(connection.peer)
        websocket.send_request(request)
        self._dials[connection.peer].asked = True

    def answer(self, connection: Connection, request: Request) -> str | None:
        """Answer a dialler, and return its name if it is let in. Raises Refusal, having said so."""
        websocket, session = connection.websocket, connection.session
        assert isinstance(websocket, ServerProtocol)
        try:
            self._refuse_revoked(connection)
            caller, standing = self.policy.admit(request.headers, session.peer if session else None)
            peer = caller.id if caller.role == "node" else self._name_aggregator()
        except Refusal as refusal:
            websocket.send_response(websocket.reject(refusal.status, f"{refusal}\n"))
            raise
        if self._has_crossed(peer, standing):
            websocket.send_response(websocket.reject(HTTPStatus.LOCKED, f"{_CROSSED.reason}\n"))
            connection.close(_CROSSED.reason, fault=False)
            return None
        response = websocket.accept(request)
        if response.status_code == HTTPStatus.SWITCHING_PROTOCOLS:
            response.headers[HEADER] = self._greeting(peer)
        websocket.send_response(response)
        if websocket.state is not State.OPEN:
            raise Refusal(printable(str(websocket.handshake_exc)))
        connection.standing = standing
        connection.flush()
        self.abandon(peer)
        return peer

    def accepted(self, connection: Connection, response: Response) -> bool:
        """Whether the answer to our request makes a link. If not, the connection is closed."""
        if response.status_code != HTTPStatus.SWITCHING_PROTOCOLS:
            said = bytes(response.body).decode(errors="replace").strip()
            if response.status_code == HTTPStatus.LOCKED:
                self.conclude(connection, _CROSSED)
            elif takes_no_dial(said):
                self.conclude(connection, _RELEASED)
            connection.close(f"refused: {printable(said) or f'HTTP {response.status_code}'}")
        elif connection.websocket.handshake_exc is not None:
            connection.close(printable(str(connection.websocket.handshake_exc)))
        else:
            try:
                connection.standing = self.policy.check_answer(response.headers, connection.peer)
            except Refusal as refusal:
                # A neighbour that missed the difference has had a link, and now loses it.
                self.conclude(connection, Failure(str(refusal), "fault", bool(refusal.peer)))
                connection.close(str(refusal), CloseCode.POLICY_VIOLATION)
            else:
                self.conclude(connection, None)
                return True
        return False

    def _has_crossed(self, peer: str, standing: Standing) -> bool:
        """Whether a request must give way to our own dial, so that both ends keep the same one."""
        if (link := self._links.get(peer)) is not None:
            # Sent before the peer answered our dial. A later one means that it has lost the link.
            return standing.precedes(link.standing)
        dial = self._dials.get(peer)
        if dial is None or not dial.asked or dial.preferred or not self.policy.leads(peer):
            return False
        # Once only: if the peer has to ask again, our request is not reaching it.
        dial.preferred = True
        return True

    def _refuse_revoked(self, connection: Connection) -> None:
        if connection.session is not None and self.is_revoked(connection):
            holder = connection.session.peer
            neighbour = holder.id if holder.role == "node" else ""
            raise Refusal(f"the certificate of {holder} has been revoked", peer=neighbour)

    def _greeting(self, peer: str) -> str:
        standing = Standing(self._run, next(self._turns), self.policy.revoked.count)
        return self.policy.greeting(peer, standing)

    def _name_aggregator(self) -> str:
        if sum(c.from_aggregator for c in self._links.values()) >= limits.AGGREGATOR_CONNECTIONS:
            raise Refusal(
                f"{self.policy.own} has {limits.AGGREGATOR_CONNECTIONS} aggregators already",
                HTTPStatus.SERVICE_UNAVAILABLE,
            )
        return f"@{next(self._aggregator_numbers)}"
