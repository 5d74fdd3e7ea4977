"""Release 0.1, unpacked from this clone, as the baseline of the same run."""

import contextlib
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.places import CHECKOUT

COMMIT = "91ad135"
ABSENT = f"not measured: commit {COMMIT} is not in this clone"


def unpack(folder: Path) -> bool:
    """False if git or the commit is not here. The source runs on today's libraries."""
    call = ["git", "-C", str(CHECKOUT), "archive", COMMIT]
    try:
        archive = subprocess.run(call, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return True


@contextlib.contextmanager
def released_source() -> Iterator[Path | None]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) if unpack(Path(folder)) else None


def environment(source: Path | None) -> dict[str, str]:
    """For a `python -m dcn` that runs this source, or with None, today's."""
    return os.environ | {"PYTHONSAFEPATH": "1"} | ({"PYTHONPATH": str(source)} if source else {})
