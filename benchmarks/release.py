"""Release 0.1, unpacked from this clone, as the baseline of the same run."""

import contextlib
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

COMMIT = "91ad135"
ABSENT = f"not measured: commit {COMMIT} is not in this clone"


@contextlib.contextmanager
def released_source() -> Iterator[Path | None]:
    """None if the commit is not here. It runs on today's libraries."""
    call = ["git", "-C", str(Path(__file__).resolve().parents[1]), "archive", COMMIT]
    try:
        archive = subprocess.run(call, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def environment(source: Path | None) -> dict[str, str]:
    """For a `python -m dcn` that runs this source, or with None, today's."""
    return os.environ | {"PYTHONSAFEPATH": "1"} | ({"PYTHONPATH": str(source)} if source else {})
