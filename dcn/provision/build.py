"""From a fleet to a folder of bundles. Everything is checked before anything is written."""

import os
import secrets
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from dcn.errors import InputError
from dcn.files.text import listing
from dcn.fleet.model import Fleet
from dcn.provision import bundles
from dcn.provision.ansible import ansible_files
from dcn.provision.certificates import (
    CA_FILE,
    CA_KEY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    Authority,
    Role,
    check_id,
    key_matches,
    write_file,
)
from dcn.provision.compose import COMPOSE_FILE, compose_file
from dcn.provision.folder import Folder
from dcn.provision.names import assign_names
from dcn.provision.prometheus import prometheus_files, scrape_address
from dcn.settings.aggregator import ServiceSettings

RENEW_WITHIN = timedelta(days=180)
# A fleet with real addresses gets a second set of bundles here for Compose, under an authority of
# its own, so that no container can reach a real inverter or command a real node.
SIMULATED_FOLDER = "simulated"


@dataclass
class Bundle:
    id: str
    role: Role
    path: Path
    files: dict[str, bytes]
    """All but the keys, certificates and tokens."""
    tokens: tuple[str, ...] = ()
    """The names of its token files."""
    new: bool = False
    changed: list[str] = field(default_factory=list)
    """The names of the files that this run wrote."""


@dataclass(frozen=True)
class Outcome:
    bundles: list[Bundle]
    removed: dict[str, Path | None]
    """Each site that has left the fleet, and where its bundle was moved to."""
    edited: list[Path]
    """Edited by hand, and left as they are."""
    saved: list[Path]
    """Edited by hand, and moved here to make way."""
    new_authority: Path | None
    first_expiry: datetime
    unscraped: list[str]
    """The nodes whose health port only their own machine can reach."""


class _BundleSet:
    """The bundles that one authority certifies."""

    def __init__(
        self, fleet: Fleet, names: dict[str, str], folder: Folder, top: Path, ca: Path
    ) -> None:
        self.ca = ca
        self.bundles = [
            Bundle(id, "node", top / "nodes" / names[id], bundles.node_files(fleet, id, names))
            for id in fleet.nodes
        ]
        files = bundles.aggregator_files(fleet, names)
        aggregator = Bundle("aggregator", "aggregator", top / "aggregator", files)
        name = "aggregator.toml"
        self.service = folder.service(_relative(aggregator, name, folder.path), files[name])
        aggregator.tokens = _token_names(self.service)
        self.bundles.append(aggregator)
        self.authority = Authority.load(ca) if Authority.exists(ca) else None
        self._expiries = {bundle.path: self._check(bundle) for bundle in self.bundles}

    def _check(self, bundle: Bundle) -> datetime | None:
        """When the bundle's certificate expires, or None if it needs one."""
        check_id(bundle.id)
        bundle.new = not bundle.path.exists()
        if self.authority is None:
            if any((bundle.path / name).exists() for name in (CA_FILE, CERTIFICATE_FILE)):
                raise InputError(
                    f"{self.ca}: the authority that certified {bundle.path} is not here; "
                    "put it back, or name its folder with --ca"
                )
            return None
        held = self.authority.inspect(bundle.id, bundle.role, bundle.path)
        whole = held is not None and key_matches(bundle.path) and (bundle.path / CA_FILE).exists()
        return held.expires if held and whole else None

    def certify(self) -> datetime:
        """Issue or renew what is due, pass on revocations, and return the first expiry."""
        authority = self.authority or Authority.create(self.ca)
        due = min(datetime.now(UTC) + RENEW_WITHIN, authority.expires)
        first = authority.expires
        for bundle in self.bundles:
            bundle.path.parent.mkdir(parents=True, exist_ok=True)
            expires = self._expiries[bundle.path]
            before = _credentials(bundle.path)
            if expires is None or expires < due:
                expires = authority.issue(bundle.id, bundle.role, bundle.path).expires
            authority.share(bundle.path)
            after = _credentials(bundle.path)
            bundle.changed += [name for name in after if after[name] != before.get(name)]
            first = min(first, expires)
            for name in bundle.tokens:
                if not (bundle.path / name).exists():
                    token = f"{secrets.token_urlsafe(32)}\n".encode()
                    write_file(bundle.path / name, token, private=True)
                    bundle.changed.append(name)
        return first


def provision(
    fleet: Fleet, out: Path, *, ca: Path | None = None, overwrite: bool = False
) -> Outcome:
    """`ca` is an authority that exists; without it, `out/ca` is used or created."""
    folder = Folder(out)
    if ca is not None:
        Authority.load(ca)
    earlier = folder.manifest.nodes
    names = assign_names(fleet.nodes, earlier)
    real = _BundleSet(fleet, names, folder, out, ca or out / "ca")
    for bundle in real.bundles:
        bundle.files |= bundles.installer_files(bundle.role)
    sets, composed = [real], ""
    if bundles.has_addresses(fleet):
        top, composed = out / SIMULATED_FOLDER, f"{SIMULATED_FOLDER}/"
        sets.append(_BundleSet(bundles.simulated(fleet), names, folder, top, top / "ca"))

    files = {COMPOSE_FILE: compose_file(names.values(), composed, _user())}
    files |= ansible_files(fleet, names) | prometheus_files(fleet, names, real.service)
    for bundle in (bundle for each in sets for bundle in each.bundles):
        files |= {_relative(bundle, name, out): content for name, content in bundle.files.items()}
    changes = folder.compare(files, names)
    if changes.conflicts and not overwrite:
        raise InputError(
            f"{out}: edited by hand, and now to be rewritten: {listing(changes.conflicts)}. "
            "Nothing was written. Move the edits into the fleet's files, or add --overwrite, "
            "which keeps each edited file as NAME.edited"
        )

    out.mkdir(parents=True, exist_ok=True)
    _keep_from_git(out / ".gitignore")
    expiries = [each.certify() for each in sets]
    removed = {}
    for id, name in earlier.items():
        if id not in names:
            removed[id] = folder.retire(out / "nodes" / name)
            folder.retire(out / SIMULATED_FOLDER / "nodes" / name)
    saved = folder.apply(changes)
    for bundle in real.bundles:
        bundle.changed += [n for n in bundle.files if _relative(bundle, n, out) in changes.write]
    return Outcome(
        real.bundles,
        removed,
        [out / name for name in changes.edited],
        saved,
        real.ca if real.authority is None else None,
        expiries[0],
        [id for id in fleet.nodes if scrape_address(fleet, id, names) is None],
    )


def _credentials(bundle: Path) -> dict[str, bytes]:
    paths = (bundle / name for name in (CERTIFICATE_FILE, CA_FILE, KEY_FILE))
    return {path.name: path.read_bytes() for path in paths if path.exists()}


def _token_names(service: ServiceSettings) -> tuple[str, ...]:
    """Those that the installer takes for tokens: in the bundle itself, and named NAME-token."""
    files = (each.file for each in service.tokens)
    own = (f.name for f in files if len(f.parts) == 1 and f.name.endswith(bundles.TOKEN_FILE))
    return bundles.TOKEN_FILE, *own


def _keep_from_git(path: Path) -> None:
    present = path.read_bytes().splitlines() if path.exists() else []
    private = (name.encode() for name in (CA_KEY_FILE, KEY_FILE, f"*{bundles.TOKEN_FILE}"))
    if absent := [line for line in private if line not in present]:
        write_file(path, b"".join(line + b"\n" for line in present + absent))


def _relative(bundle: Bundle, name: str, out: Path) -> str:
    return (bundle.path / name).relative_to(out).as_posix()


def _user() -> str:
    """Keys are mode 0600, so a container must run as their owner."""
    return f"{os.geteuid()}:{os.getegid()}" if hasattr(os, "geteuid") else "0:0"
