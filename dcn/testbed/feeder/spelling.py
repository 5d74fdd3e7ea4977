"""Feeders written on Windows, which name their files in any letter case."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dcn.errors import DcnError
from dcn.files.text import fault, listing, quote

_COMMENT = re.compile(r"(?:!|//).*")
_NAMES_A_FILE = re.compile(
    r"""(?: ^\s*(?P<command>redir\w*|comp\w*|buscoords|latlongcoords)\s+(?:file\s*=\s*)?
          | \b(?:csv|sng|dbl|pqcsv)?file\s*=\s* )
        (?: "([^"]+)" | '([^']+)' | \(([^)]+)\) | \[([^]]+)] | \{([^}]+)} | ([^\s,)\]}"']+) )""",
    re.IGNORECASE | re.VERBOSE,
)
_MOST_FILES = 10_000


class Spelling:
    """Every file that a master file leads to, as it is written and as it is on the disk."""

    def __init__(self, master: Path) -> None:
        self._master = Path(os.path.abspath(master))
        self._files = {self._master: master.absolute()}
        self._as_given = master.absolute()
        self.notes: list[tuple[Path, int, str]] = []
        """A script, its line, and the file that was taken for a name there."""
        scripts = [self._master]
        for script in scripts:
            scripts += self._scan(script)

    @contextmanager
    def as_written(self) -> Iterator[Path]:
        """The master file, in a temporary folder of links if a name must be respelt."""
        if not self.notes:
            yield self._as_given
            return
        with tempfile.TemporaryDirectory() as folder:
            for written, found in self._files.items():
                link = Path(folder, *written.parts[1:])
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(found)
            try:
                yield Path(folder, *self._master.parts[1:])
            except DcnError as error:
                raise type(error)(str(error).replace(folder, "")) from None

    def _scan(self, script: Path) -> Iterator[Path]:
        """Note the files that one script names, and give those that are scripts too."""
        folder, real = script.parent, self._files[script]
        text = real.read_bytes().decode("utf-8-sig", errors="replace")
        for number, line in enumerate(text.splitlines(), 1):
            for match in _NAMES_A_FILE.finditer(_COMMENT.sub("", line)):
                name, command = match[match.lastindex or 0], (match["command"] or "").lower()
                written = Path(os.path.normpath(folder / name.replace("\\", "/")))
                if command.startswith("comp"):
                    folder = written.parent
                if written in self._files or len(self._files) >= _MOST_FILES:
                    continue
                found = _find(written)
                if len(found) > 1:
                    names = listing(sorted(each.name for each in found))
                    raise fault(real, number, f"{quote(name)} could be {names}; spell it as one")
                if found:
                    self._files[written] = found[0]
                    if found[0] != written:
                        self._note(real, number, name, found[0])
                    if command.startswith(("redir", "comp")):
                        yield written

    def _note(self, script: Path, number: int, name: str, found: Path) -> None:
        taken = Path(os.path.relpath(found, script.parent))
        if str(taken) != os.path.normpath(name.replace("\\", "/")):
            self.notes.append((script, number, f"{quote(name)} is read as {quote(taken)}"))


def _find(written: Path) -> list[Path]:
    """The file itself, or else those whose path differs from it only in letter case."""
    paths = [Path(written.anchor)]
    for part in written.parts[1:]:
        paths = [each for folder in paths for each in _entries(folder, part)]
    return [each for each in paths if os.path.isfile(each)]


def _entries(folder: Path, name: str) -> list[Path]:
    if os.path.exists(folder / name):
        return [folder / name]
    try:
        return [each for each in folder.iterdir() if each.name.casefold() == name.casefold()]
    except (OSError, ValueError):
        return []
