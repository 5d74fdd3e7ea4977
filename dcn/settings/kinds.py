"""Telling the four settings files apart."""

from pathlib import Path
from typing import Literal

from dcn.files.text import fault
from dcn.files.toml_file import TomlFile

FileKind = Literal["fleet", "scenario", "node", "aggregator"]


def kinds_of(file: TomlFile) -> list[FileKind]:
    """Which of the settings files this could be, by the keys that only one kind has."""
    keys = file.data.keys()
    signs: dict[FileKind, object] = {
        "fleet": "links" in keys or {"devices", "command_nodes"} <= keys,
        "scenario": keys & {"duration_s", "fleet"},
        "node": keys & {"id", "neighbours"},
        "aggregator": type(file.data.get("nodes")) is int,
    }
    return [kind for kind, seen in signs.items() if seen]


def open_settings(path: Path | str, expected: FileKind) -> TomlFile:
    """Giving one kind of file for another is a commoner slip than any key in it."""
    file = TomlFile(path)
    kinds = kinds_of(file)
    if kinds and expected not in kinds:
        raise fault(
            file.path, None, f"this is {_article(kinds[0])} file, not {_article(expected)} file"
        )
    return file


def _article(kind: FileKind) -> str:
    return f"{'an' if kind == 'aggregator' else 'a'} {kind}"
