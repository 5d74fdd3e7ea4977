"""Mutual TLS 1.3. A peer is known by the id and role in its certificate, not by a host name."""

import contextlib
import ssl
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from dcn.errors import InputError
from dcn.node.links.revoked import Revoked

_RECORD_BYTES = 16_384
# OpenSSL's values, which the ssl module does not name.
_NO_CHECK_TIME = 0x200000
_NOT_YET_VALID, _EXPIRED = 9, 10
_UNKNOWN_ISSUER = (2, 7, 18, 19, 20, 21)
_RENEW_WITHIN_S = 30 * 86_400


@dataclass(frozen=True, slots=True)
class Identity:
    id: str
    role: str
    """`node` or `aggregator`."""
    generation: int = field(default=0, compare=False)
    """Of a certificate: how often its holder had been revoked when it was issued."""

    def is_in(self, revoked: Revoked) -> bool:
        return self.generation < revoked.generation(self.role, self.id)

    def __str__(self) -> str:
        return f"{self.role} {self.id!r}"


class Session:
    """TLS without I/O.

    asyncio's own layer hides a failed handshake from a server, never tells the peer why, and
    takes 256 KiB for each connection.
    """

    def __init__(self, context: ssl.SSLContext, *, server: bool) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._ssl = context.wrap_bio(self._incoming, self._outgoing, server_side=server)
        self.certificate: dict[str, Any] | None = None
        """The peer's, once the handshake has verified it."""

    def decrypt(self, data: bytes) -> bytes:
        """Take bytes from the network. Raises ssl.SSLError."""
        self._incoming.write(data)
        plain = b""
        try:
            if self.certificate is None:
                self._ssl.do_handshake()
                self.certificate = self._ssl.getpeercert() or {}
            while self._incoming.pending:
                record = self._ssl.read(_RECORD_BYTES)
                if not record:
                    raise ssl.SSLZeroReturnError("the peer ended the TLS session")
                plain += record
        except ssl.SSLWantReadError:
            pass
        return plain

    def encrypt(self, data: bytes = b"") -> bytes:
        """The bytes for the network, with any that the handshake has left to send."""
        if data:
            self._ssl.write(data)
        return self._outgoing.read()

    @property
    def peer(self) -> Identity:
        subject = [pair for part in (self.certificate or {}).get("subject", ()) for pair in part]
        ids = [value for name, value in subject if name == "commonName"]
        roles = [value for name, value in subject if name == "organizationalUnitName"]
        if len(ids) != 1 or len(roles) != 1:
            return Identity("", "unknown")
        generation = dict(subject).get("generationQualifier", "")
        return Identity(ids[0], roles[0], int(generation) if generation.isdecimal() else 0)


class Credentials:
    """The fleet's authority with one member's certificate and key, checked against each other."""

    def __init__(self, ca: Path | str, certificate: Path | str, key: Path | str) -> None:
        self._files = ca, certificate, key = Path(ca), Path(certificate), Path(key)
        for path in self._files:
            try:
                path.open("rb").close()
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
        self.client = self._context(ssl.PROTOCOL_TLS_CLIENT)
        self.server = self._context(ssl.PROTOCOL_TLS_SERVER)
        self.authorities = frozenset(self.client.get_ca_certs(binary_form=True))
        session = self._meet_self()
        assert session.certificate is not None
        self.identity = session.peer
        self.revoked = Revoked.read(ca)
        if self.identity.is_in(self.revoked):
            raise InputError(
                f"{certificate}: revoked, by the list in {ca}; `dcn ca issue` or `dcn provision` "
                "makes a new key and certificate"
            )
        self.starts_at = ssl.cert_time_to_seconds(session.certificate["notBefore"])
        self.expires_at = ssl.cert_time_to_seconds(session.certificate["notAfter"])

    def require(self, role: str, id: str | None = None) -> None:
        wanted = Identity(self.identity.id if id is None else id, role)
        if self.identity != wanted:
            needed = f"the {role} role" if id is None else str(wanted)
            raise InputError(f"{self._files[1]}: belongs to {self.identity}, not to {needed}")

    def date_problem(self, wall_s: float) -> str | None:
        """What the calendar has against this certificate, by this machine's clock."""
        path, clock = self._files[1], f"this machine's clock says {_date(wall_s)}"
        if wall_s < self.starts_at:
            return (
                f"{path} is valid from {_date(self.starts_at)} but {clock}; "
                "links come up by themselves once the clock is set"
            )
        if wall_s > self.expires_at:
            return (
                f"{path} expired on {_date(self.expires_at)} and {clock}; "
                "set the clock if that is wrong, or else renew the certificate and reload"
            )
        if wall_s > self.expires_at - _RENEW_WITHIN_S:
            return f"{path} expires on {_date(self.expires_at)}; renew it and reload"
        return None

    def _context(self, protocol: int) -> ssl.SSLContext:
        ca, certificate, key = self._files

        def no_password() -> NoReturn:
            raise InputError(f"{key}: the key has a password, and nobody is there to type it")

        context = ssl.SSLContext(protocol)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        if protocol == ssl.PROTOCOL_TLS_SERVER:
            # Without resumption, every connection has its certificate checked afresh.
            context.num_tickets = 0
        try:
            context.load_verify_locations(ca)
        except ssl.SSLError:
            raise InputError(f"{ca}: not a PEM certificate") from None
        try:
            context.load_cert_chain(certificate, key, password=no_password)
        except ssl.SSLError as error:
            if error.reason == "KEY_VALUES_MISMATCH":
                raise InputError(f"{key}: not the key of {certificate}") from None
            raise InputError(f"{certificate}, {key}: not a PEM certificate and its key") from None
        return context

    def _meet_self(self) -> Session:
        """Read our certificate as a peer would, which spares a node an X.509 library."""
        showing = self._context(ssl.PROTOCOL_TLS_CLIENT)
        showing.verify_mode = ssl.CERT_NONE
        checking = self._context(ssl.PROTOCOL_TLS_SERVER)
        # A wrong clock must not stop a node from starting: it may be set a minute later.
        checking.verify_flags |= _NO_CHECK_TIME
        client, server = Session(showing, server=False), Session(checking, server=True)
        try:
            for _ in range(3):
                client.decrypt(server.encrypt())
                server.decrypt(client.encrypt())
        except ssl.SSLError as error:
            ca, certificate, _key = self._files
            cause = getattr(error, "verify_message", error.reason)
            raise InputError(
                f"{certificate}: not issued by the authority in {ca} ({cause})"
            ) from None
        return server


def explain(error: ssl.SSLError) -> str:
    """A TLS failure in words that say what to do."""
    clock = f"this machine's clock says {_date(time.time())}"
    if isinstance(error, ssl.SSLZeroReturnError):
        return "the peer ended the TLS session"
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code == _NOT_YET_VALID:
            return f"the peer's certificate is not valid yet: {clock}; set it if that is wrong"
        if error.verify_code == _EXPIRED:
            return (
                f"the peer's certificate has expired: {clock}; "
                "set the clock if that is wrong, or else renew the peer's certificate"
            )
        if error.verify_code in _UNKNOWN_ISSUER:
            return "the peer's certificate is not from this fleet's authority"
        return f"the peer's certificate is refused: {error.verify_message}"
    reason = str(getattr(error, "reason", None) or "failure")
    if reason.endswith("CERTIFICATE_EXPIRED"):
        return "the peer says our certificate has expired: renew it, or set the peer's clock"
    if reason.endswith("BAD_CERTIFICATE"):
        return "the peer refuses our certificate, perhaps as not valid yet: check the peer's clock"
    if reason.endswith(("UNKNOWN_CA", "DECRYPT_ERROR")):
        return "the peer does not know the authority that issued our certificate"
    if reason == "PEER_DID_NOT_RETURN_A_CERTIFICATE":
        return "the peer has no certificate"
    if reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return "the peer does not speak TLS: both ends need a [tls] table"
    return f"TLS: {reason.lower().replace('_', ' ')}"


def _date(wall_s: float) -> str:
    with contextlib.suppress(OverflowError, OSError):
        return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(wall_s))
    return "an impossible date"
