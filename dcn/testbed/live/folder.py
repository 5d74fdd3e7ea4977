"""The folder of `dcn up`. It replaces only what an earlier run wrote."""

import contextlib
import csv
import fcntl
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from dcn.errors import InputError
from dcn.testbed.results.outputs import replacing
from dcn.units import csv_text

CONFIG = "aggregator.toml"
LOG = "up.log"
INVERTERS = "inverters.csv"
PROCESSES = "processes.csv"

_MARK = "# Written by `dcn up`, and replaced on each run.\n"
_HEADERS = {INVERTERS: "device,host,port,unit\n", PROCESSES: "node,pid\n"}


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make the folder, keep other runs out of it, and clear away an earlier run's ports."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--dir {folder}: is a file; give a folder")
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"--dir {folder}: another `dcn up` is using it; stop that, or give another folder"
            ) from None
        used_before = _opens_with(folder / CONFIG, _MARK)
        for name, opening in {CONFIG: _MARK, **_HEADERS}.items():
            path = folder / name
            if os.path.lexists(path) and not (used_before and _opens_with(path, opening)):
                raise InputError(
                    f"{path}: exists, and `dcn up` did not write it; move it, or give another --dir"
                )
        for name in (*_HEADERS, CONFIG):
            (folder / name).unlink(missing_ok=True)
        yield
    finally:
        os.close(descriptor)


def write_config(folder: Path, text: str) -> None:
    with replacing(folder / CONFIG) as file:
        file.write(_MARK + text)


def write_table(folder: Path, name: str, rows: Iterable[tuple[str | int, ...]]) -> None:
    with replacing(folder / name) as file:
        file.write(_HEADERS[name])
        csv.writer(file, lineterminator="\n").writerows(
            [csv_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )


def _opens_with(path: Path, opening: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(opening)) == opening.encode()
