"""Writing a new fleet's files without touching any that are there."""

import os
from collections.abc import Mapping
from pathlib import Path

from dcn.files.text import fault, listing


def write_new(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write all of the files, or none."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise fault(folder, None, "this is a file: name a folder")
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        cause = f"already has {listing(taken, 3)}, so nothing was written: name a new folder"
        raise fault(folder, None, cause)
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    try:
        for name, data in files.items():
            with (folder / name).open("xb") as file:
                written.append(folder / name)
                file.write(data)
    except BaseException:
        for path in written:
            path.unlink()
        raise
