"""The fleet's certificate authority.

A certificate names its holder by id (the subject's CN) and role (its OU). It names no host, so a
site can change its address and keep its certificate. Once a holder has been revoked, its new
certificates also carry a generation: see `dcn.node.links.revoked`.
"""

import fcntl
import os
import secrets
import tempfile
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal, Self

from dcn.errors import DcnError, InputError, MissingExtraError
from dcn.node.links.revoked import Revoked

try:
    from cryptography import x509
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

    from dcn.provision import pem
except ImportError as error:
    raise MissingExtraError("Making certificates", "tools") from error

Role = Literal["node", "aggregator"]
ROLES: tuple[Role, ...] = ("node", "aggregator")

CA_FILE = "ca.pem"
CA_KEY_FILE = "ca-key.pem"
CERTIFICATE_FILE = "cert.pem"
KEY_FILE = "key.pem"

VALID_DAYS = 730
# As long as the inverters last: a new authority means a visit to every site.
AUTHORITY_DAYS = 30 * 365
# X.509's bound on a common name.
MAX_ID_BYTES = 64
_EARLIEST_PLAUSIBLE = datetime(2025, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Identity:
    id: str
    role: Role
    expires: datetime
    revoked: bool = False


class Authority:
    """A folder that holds `ca.pem` and `ca-key.pem`. The key never leaves it."""

    def __init__(
        self, directory: Path, certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey
    ) -> None:
        self.directory = directory
        self._certificate = certificate
        self._key = key
        self._revoked = Revoked.read(directory / CA_FILE)

    @classmethod
    def create(cls, directory: Path | str) -> Self:
        directory = Path(directory)
        refusal = InputError(
            f"{directory}: there is a certificate authority here already, and a new one would "
            "lock out every certificate that it issued; choose another folder"
        )
        if cls.exists(directory):
            raise refusal
        key = pem.new_key()
        # The suffix keeps two fleets' authorities apart, in error messages too.
        common_name = f"dcn fleet CA {secrets.token_hex(4)}"
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])
        expires = _now() + timedelta(days=AUTHORITY_DAYS)
        certificate = pem.builder(name, name, key, expires, authority=True).sign(
            key, hashes.SHA256()
        )
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            # Exclusive, so that of two runs at once only one wins.
            descriptor = os.open(
                directory / CA_KEY_FILE, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600
            )
        except FileExistsError:
            raise refusal from None
        _fill(descriptor, pem.encode_key(key))
        write_file(directory / CA_FILE, pem.encode_certificate(certificate))
        return cls(directory, certificate, key)

    @staticmethod
    def exists(directory: Path) -> bool:
        return any(os.path.lexists(directory / name) for name in (CA_FILE, CA_KEY_FILE))

    @classmethod
    def load(cls, directory: Path | str) -> Self:
        directory = Path(directory)
        for name in (CA_KEY_FILE, CA_FILE):
            if not (directory / name).is_file():
                raise InputError(
                    f"{directory}: not a certificate authority, as it has no {name}; "
                    "`dcn ca create` makes one"
                )
        certificate = pem.read_certificate(directory / CA_FILE)
        key = pem.read_key(directory / CA_KEY_FILE)
        if key.public_key() != certificate.public_key():
            raise InputError(f"{directory / CA_KEY_FILE}: not the key of {directory / CA_FILE}")
        return cls(directory, certificate, key)

    @property
    def expires(self) -> datetime:
        return self._certificate.not_valid_after_utc

    def issue(
        self, id: str, role: Role, out_dir: Path | str, *, days: float = VALID_DAYS
    ) -> Identity:
        """Write `ca.pem`, `cert.pem` and `key.pem`. A key that is there is kept, if unrevoked."""
        out_dir = Path(out_dir)
        held = self.inspect(id, role, out_dir)
        now = _now()
        if self.expires <= now:
            raise InputError(f"{self.directory}: the authority expired on {self.expires:%Y-%m-%d}")
        expires = min(now + timedelta(days=min(days, AUTHORITY_DAYS)), self.expires)

        out_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Anyone can fetch a node's certificate, so a key that may be lost must never get another.
        may_be_lost = self._revoked.generation(role, id) and not (held and key_matches(out_dir))
        if (out_dir / KEY_FILE).exists() and not may_be_lost:
            key = pem.read_key(out_dir / KEY_FILE)
        else:
            key = pem.new_key()
            write_file(out_dir / KEY_FILE, pem.encode_key(key), private=True)
        certificate = self._sign(id, role, key, expires)
        self.share(out_dir)
        write_file(out_dir / CERTIFICATE_FILE, pem.encode_certificate(certificate))
        return Identity(id, role, certificate.not_valid_after_utc)

    def renew(self, out_dir: Path | str, *, days: float = VALID_DAYS) -> Identity:
        """Replace `cert.pem`, expired or not, with one for the same id, role and key."""
        held = self.identify(out_dir)
        return self.issue(held.id, held.role, out_dir, days=days)

    def revoke(self, id: str, role: Role) -> None:
        """Void every certificate that this holder has had so far. `share` passes the news on."""
        check_id(id)
        lock = os.open(self.directory / CA_KEY_FILE, os.O_RDONLY)
        try:
            # Of two runs at once, neither may undo the other.
            fcntl.flock(lock, fcntl.LOCK_EX)
            known = Revoked.read(self.directory / CA_FILE)
            self._revoked = known | Revoked({(role, id): known.generation(role, id) + 1})
            write_file(self.directory / CA_FILE, self._trust_file(), durable=True)
        finally:
            os.close(lock)

    def share(self, out_dir: Path) -> bool:
        """Bring a folder's `ca.pem` up to date with the revocations, and say if that changed it."""
        path = out_dir / CA_FILE
        if path.exists() and self._check_copy(path) == self._revoked:
            return False
        write_file(path, self._trust_file())
        return True

    def _trust_file(self) -> bytes:
        return self._revoked.text.encode() + pem.encode_certificate(self._certificate)

    def _check_copy(self, path: Path) -> Revoked:
        """The list in a copy of our `ca.pem`, which must hold nothing that ours does not."""
        if pem.read_certificate(path) != self._certificate:
            raise InputError(f"{path}: not the authority in {self.directory}")
        theirs = Revoked.read(path)
        if theirs | self._revoked != self._revoked:
            raise InputError(
                f"{path}: lists revocations that {self.directory / CA_FILE} lacks; "
                "if the authority is from a backup, copy this file over that one"
            )
        return theirs

    def inspect(self, id: str, role: Role, out_dir: Path) -> Identity | None:
        """Refuse a folder that is somebody else's, and return its certificate, unless revoked."""
        check_id(id)
        if role not in ROLES:
            raise InputError(f"role {role!r}: expected one of {', '.join(ROLES)}")
        if (out_dir / CA_KEY_FILE).exists():
            raise InputError(f"{out_dir}: holds an authority's key, which must go to no site")
        held = None
        if (out_dir / CERTIFICATE_FILE).exists():
            held = self.identify(out_dir)
            if (held.id, held.role) != (id, role):
                raise InputError(
                    f"{out_dir / CERTIFICATE_FILE}: belongs to {held.role} {held.id!r}, "
                    f"not to {role} {id!r}; choose another folder"
                )
        if (out_dir / CA_FILE).exists():
            self._check_copy(out_dir / CA_FILE)
        return None if held is None or held.revoked else held

    def identify(self, out_dir: Path | str) -> Identity:
        """Whose certificate a folder holds. One that this authority did not sign is refused."""
        path = Path(out_dir) / CERTIFICATE_FILE
        certificate = pem.read_certificate(path)
        try:
            certificate.verify_directly_issued_by(self._certificate)
        except (ValueError, TypeError, InvalidSignature):
            raise InputError(f"{path}: not issued by the authority in {self.directory}") from None
        ids = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        units = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
        marks = certificate.subject.get_attributes_for_oid(NameOID.GENERATION_QUALIFIER)
        generation = int(marks[0].value) if marks else 0
        for role in ROLES:
            if len(ids) == 1 and [unit.value for unit in units] == [role]:
                id = str(ids[0].value)
                revoked = generation < self._revoked.generation(role, id)
                return Identity(id, role, certificate.not_valid_after_utc, revoked)
        raise InputError(f"{path}: carries no id and role")

    def _sign(
        self, id: str, role: Role, key: ec.EllipticCurvePrivateKey, expires: datetime
    ) -> x509.Certificate:
        parts = {NameOID.ORGANIZATIONAL_UNIT_NAME: str(role), NameOID.COMMON_NAME: id}
        if generation := self._revoked.generation(role, id):
            parts[NameOID.GENERATION_QUALIFIER] = str(generation)
        subject = x509.Name([x509.NameAttribute(*part) for part in parts.items()])
        # An aggregator only dials, so TLS itself refuses one that poses as a node.
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if role == "node":
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            pem.builder(subject, self._certificate.subject, key, expires, authority=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(signer, critical=False)
            .sign(self._key, hashes.SHA256())
        )


def check_id(id: str) -> None:
    if not id or not id.isprintable() or len(id.encode()) > MAX_ID_BYTES:
        raise InputError(
            f"id {id!r}: a certificate holds an id of printable text, 1 to {MAX_ID_BYTES} bytes"
        )


def key_matches(out_dir: Path) -> bool:
    """Whether a folder holds the key of its certificate."""
    if not (out_dir / KEY_FILE).exists():
        return False
    certificate = pem.read_certificate(out_dir / CERTIFICATE_FILE)
    return pem.read_key(out_dir / KEY_FILE).public_key() == certificate.public_key()


def write_file(path: Path, content: bytes, *, private: bool = False, durable: bool = False) -> None:
    """Replace a file in one step. It is born with mode 0600, and a private one stays so."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        _fill(descriptor, content, durable=private or durable)
        if not private:
            os.chmod(temporary, 0o644)
        os.replace(temporary, path)
    except BaseException:
        Path(temporary).unlink(missing_ok=True)
        raise


def _fill(descriptor: int, content: bytes, *, durable: bool = True) -> None:
    with os.fdopen(descriptor, "wb") as file:
        file.write(content)
        if durable:
            file.flush()
            os.fsync(descriptor)


def _now() -> datetime:
    now = datetime.now(UTC)
    if now < _EARLIEST_PLAUSIBLE:
        raise DcnError(
            f"this machine's clock says {now:%Y-%m-%d}, so a certificate made now would expire "
            "early; set the date first"
        )
    return now
