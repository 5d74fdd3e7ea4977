"""The folder that `dcn provision` writes. Its manifest tells written files from edited ones."""

import hashlib
import itertools
import json
import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationError

from dcn.errors import InputError
from dcn.files.sections import Section
from dcn.files.toml_file import explain
from dcn.provision.bundles import MAPS_FOLDER
from dcn.provision.certificates import write_file
from dcn.provision.names import is_safe
from dcn.settings.aggregator import ServiceSettings
from dcn.settings.fields import FORMAT_VERSION, Version

MANIFEST_FILE = "manifest.json"
REMOVED_FOLDER = "removed"
# From this header on, the aggregator's settings are the operator's: the fleet has no say in them.
_OPERATORS_PART = re.compile(rb"^\[service\]", re.MULTILINE)


def _safe(name: str) -> str:
    if not is_safe(name):
        raise ValueError(f"{name!r} is not a name that dcn provision gives")
    return name


class Manifest(Section):
    version: Version = FORMAT_VERSION
    nodes: dict[str, Annotated[str, AfterValidator(_safe)]] = Field(default_factory=dict)
    """Each id's folder under nodes/."""
    files: dict[str, str] = Field(default_factory=dict)
    """The SHA-256 of each file as it was written."""


@dataclass(frozen=True)
class Changes:
    """Paths are relative to the folder."""

    write: dict[str, bytes]
    edited: list[str]
    """Changed by hand, and still right for the fleet."""
    conflicts: list[str]
    """Changed by hand, and among those to write."""
    manifest: Manifest


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: not a folder")
        self.manifest = _read_manifest(path / MANIFEST_FILE)

    def compare(self, files: dict[str, bytes], nodes: dict[str, str]) -> Changes:
        """What it takes to hold these files. Nothing is written."""
        write, edited, conflicts, digests = {}, [], [], {}
        for name, content in files.items():
            ours, theirs = _split(name, content)
            digests[name] = _digest(ours)
            if not (self.path / name).exists():
                write[name] = content
                continue
            present, present_theirs = _split(name, (self.path / name).read_bytes())
            recorded = self.manifest.files.get(name)
            if present == ours:
                continue
            if digests[name] == recorded:
                edited.append(name)
                continue
            write[name] = ours + (present_theirs or theirs)
            if _digest(present) != recorded:
                conflicts.append(name)
        return Changes(write, edited, conflicts, Manifest(nodes=nodes, files=digests))

    def service(self, name: str, written: bytes) -> ServiceSettings:
        """The operator's part of an aggregator.toml: as they have left it, or else as `written`."""
        path = self.path / name
        theirs = _split(name, path.read_bytes())[1] if path.exists() else b""
        text = (theirs or _split(name, written)[1]).decode(errors="replace")
        try:
            return ServiceSettings.model_validate(tomllib.loads(text)["service"])
        except ValidationError as error:
            cause = explain(error, ServiceSettings)[1]
        except ValueError as error:
            cause = str(error)
        raise InputError(f"{path}: in the part from [service] on: {cause}")

    def apply(self, changes: Changes) -> list[Path]:
        """Returns where the edited files that were in the way have gone."""
        saved = []
        for name, content in changes.write.items():
            path = self.path / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if name in changes.conflicts:
                saved.append(path.rename(_unused(path.with_name(f"{path.name}.edited"))))
            write_file(path, content)
        if changes.manifest != self.manifest:
            self._drop_old_maps(changes.manifest.files)
            text = json.dumps(changes.manifest.model_dump(), indent=1, sort_keys=True) + "\n"
            write_file(self.path / MANIFEST_FILE, text.encode())
            self.manifest = changes.manifest
        return saved

    def retire(self, bundle: Path) -> Path | None:
        """Move a bundle out of the way. A site dropped by mistake has lost nothing."""
        if not bundle.exists():
            return None
        removed = bundle.parent.with_name(REMOVED_FOLDER)
        removed.mkdir(exist_ok=True)
        return bundle.rename(_unused(removed / bundle.name))

    def _drop_old_maps(self, wanted: dict[str, str]) -> None:
        for path in self.path.glob(f"nodes/*/{MAPS_FOLDER}/*.toml"):
            name = path.relative_to(self.path).as_posix()
            if name not in wanted and self.manifest.files.get(name) == _digest(path.read_bytes()):
                path.unlink()


def _read_manifest(path: Path) -> Manifest:
    if not path.exists():
        return Manifest()
    try:
        return Manifest.model_validate_json(path.read_bytes())
    except ValidationError as error:
        cause = explain(error, Manifest)[1]
        raise InputError(f"{path}: not a manifest that this dcn can read: {cause}") from None


def _split(name: str, content: bytes) -> tuple[bytes, bytes]:
    match = _OPERATORS_PART.search(content) if name.endswith("/aggregator.toml") else None
    return (content[: match.start()], content[match.start() :]) if match else (content, b"")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _unused(path: Path) -> Path:
    numbered = (path.with_name(f"{path.name}.{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))
