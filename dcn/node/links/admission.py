"""Who may hold a link: what each end says in the opening handshake, and the checks on it."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from http import HTTPStatus
from typing import Literal
from urllib.parse import parse_qsl, urlencode

from websockets.datastructures import Headers

from dcn.errors import InputError
from dcn.node.links.revoked import Revoked
from dcn.node.links.tls import Credentials, Identity
from dcn.node.logs import printable
from dcn.protocol.settings import ProtocolSettings
from dcn.settings.fields import is_loopback, split_address

HEADER = "Dcn-Link"
_OPPOSITE = {"both": "both", "in": "out", "out": "in"}
_UNSAID = {"measure": "devices"}
"""What release 0.1 does, where it says nothing. It does not check these either, so we must."""
_LOWER_ID_DIALS = "the lower id dials"
"""How release 0.1 ends its refusal of a dial from a higher id."""


@dataclass(frozen=True, slots=True)
class Peer:
    address: str | None
    """None if it cannot be dialled."""
    direction: Literal["both", "in", "out"] = "both"


class Refusal(Exception):
    def __init__(
        self, reason: str, status: HTTPStatus = HTTPStatus.FORBIDDEN, peer: str = ""
    ) -> None:
        super().__init__(reason)
        self.status = status
        self.peer = peer
        """The neighbour, if it is one and only its settings or its certificate are wrong."""


@dataclass(frozen=True, slots=True)
class Standing:
    """What a member says of itself in a handshake, beyond its settings. Release 0.1 says none."""

    run: str = ""
    """Differs each time the member starts."""
    turn: int = 0
    """Counts its requests and answers in that run."""
    revoked: int = 0
    """The count of its list of revoked certificates."""

    def precedes(self, other: "Standing") -> bool:
        return self.run == other.run and self.turn < other.turn


@dataclass(frozen=True, slots=True)
class Policy:
    """One member's side of its links. An aggregator's peers are the command nodes."""

    own: Identity
    protocol: ProtocolSettings
    peers: Mapping[str, Peer] = field(default_factory=dict)
    credentials: Credentials | None = None
    allow_plaintext: bool = False
    command_node: bool = False

    def __post_init__(self) -> None:
        if self.credentials is not None:
            self.credentials.require(self.own.role, self.own.id if self.is_node else None)
        for id, peer in self.peers.items():
            if peer.address is not None:
                self.require_safe(split_address(peer.address)[0], f"the address of {id}")

    @property
    def is_node(self) -> bool:
        return self.own.role == "node"

    @property
    def trust(self) -> tuple[frozenset[bytes] | None, bool]:
        """What every link rests on. If it changes, each must be made again."""
        credentials = self.credentials
        return (credentials.authorities, False) if credentials else (None, self.allow_plaintext)

    @property
    def revoked(self) -> Revoked:
        return self.credentials.revoked if self.credentials else Revoked()

    def leads(self, peer: str) -> bool:
        """Either end may dial. If both do at once, the dial of the end that leads is kept."""
        return not self.is_node or self.own.id < peer

    def is_safe(self, host: str) -> bool:
        return self.credentials is not None or self.allow_plaintext or is_loopback(host)

    def require_safe(self, host: str, what: str) -> None:
        if not self.is_safe(host):
            raise InputError(
                f"{what} is {host}, off loopback, where anyone could send commands: "
                "add a [tls] table, or on a network that you trust, allow_plaintext = true"
            )

    def greeting(self, to: str, standing: Standing) -> str:
        """The value of our handshake header."""
        direction = self.peers[to].direction if to in self.peers else "both"
        fields = {"id": self.own.id, "role": self.own.role, "to": to, "direction": direction}
        return urlencode(fields | self._shared() | asdict(standing))

    def admit(self, headers: Headers, certified: Identity | None) -> tuple[Identity, Standing]:
        """Check a dialler's request. `certified` is from its certificate, if the link has TLS."""
        if "Origin" in headers:
            raise Refusal("browsers are refused")
        said = _read(headers)
        caller = Identity(said.get("id", ""), said.get("role", ""))
        if certified is not None:
            if caller.role == certified.role == "aggregator":
                caller = certified
            elif caller != certified:
                raise Refusal(f"the certificate is for {certified}, not for {_show(caller)}")
        if said.get("to") != self.own.id:
            wanted = printable(said.get("to", ""), 64)
            raise Refusal(f"this is node {self.own.id!r}, not {wanted!r}: check the address")
        if caller.role == "aggregator":
            if not self.command_node:
                raise Refusal(f"{self.own} is not a command node")
        elif caller.role != "node" or caller.id not in self.peers:
            raise Refusal(f"{_show(caller)} is not a neighbour of {self.own}")
        self._compare(caller, said)
        return caller, _standing(said)

    def check_answer(self, headers: Headers, peer: str) -> Standing:
        """Check the response of the node that we dialled."""
        said = _read(headers)
        server = Identity(said.get("id", ""), said.get("role", ""))
        check_server(server, peer)
        self._compare(server, said)
        return _standing(said)

    def _shared(self) -> dict[str, str]:
        protocol = self.protocol
        names = ["weights", "sharing", "measure", "lease_s"]
        if protocol.weights == "uniform":
            # Every node must end its epochs at the same iteration, and stop in the same one.
            names += ["diameter", "max_delay", "tolerance"]
        return {name: str(getattr(protocol, name)) for name in names}

    def _compare(self, other: Identity, said: Mapping[str, str]) -> None:
        between_nodes = self.is_node and other.role == "node"
        for name, ours in self._shared().items():
            theirs = printable(said.get(name, _UNSAID.get(name, "missing")), 32)
            # An aggregator takes no part in consensus, but it times shares by the lease.
            if theirs != ours and (between_nodes or name == "lease_s"):
                raise Refusal(
                    f"protocol.{name} differs: {ours} at {self.own}, {theirs} at {_show(other)}",
                    HTTPStatus.CONFLICT,
                    other.id if between_nodes else "",
                )
        if between_nodes:
            ours, theirs = self.peers[other.id].direction, said.get("direction", "missing")
            if theirs != _OPPOSITE[ours]:
                raise Refusal(
                    f"the link's direction is {ours} at {self.own}, so it must be "
                    f"{_OPPOSITE[ours]} at {other}, not {printable(theirs, 32)}",
                    HTTPStatus.CONFLICT,
                    other.id if between_nodes else "",
                )


def check_server(found: Identity, peer: str) -> None:
    if found != Identity(peer, "node"):
        raise Refusal(f"expected node {peer!r} at that address, but found {_show(found)}")


def takes_no_dial(refusal: str) -> bool:
    return refusal.endswith(_LOWER_ID_DIALS)


def _standing(said: Mapping[str, str]) -> Standing:
    def number(name: str) -> int:
        text = said.get(name, "")
        return int(text) if re.fullmatch(r"[0-9]{1,18}", text) else 0

    return Standing(said.get("run", ""), number("turn"), number("revoked"))


def _read(headers: Headers) -> dict[str, str]:
    values = headers.get_all(HEADER)
    if len(values) != 1:
        raise Refusal(
            f"not a member of a fleet: expected one {HEADER} header", HTTPStatus.BAD_REQUEST
        )
    return dict(parse_qsl(values[0]))


def _show(identity: Identity) -> str:
    return printable(str(identity), 100)
