"""Writing a run's files without losing anything of the user's."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from dcn.errors import InputError


def check_output(path: Path, kind: str, opening: str) -> None:
    """Refuse, before a long run, a path that cannot be written or that holds something else.

    An earlier file of the same kind is known by its `opening`, and may be replaced.
    """
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give the {kind} a file name")
    if _is_stream(path):
        return
    folder = path.resolve().parent
    if not folder.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent} to write the {kind} in")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"{path}: no permission to write the {kind} there")
    if path.exists():
        with path.open("rb") as file:
            found = file.read(len(opening))
        if found and found != opening.encode():
            raise InputError(f"{path}: exists and is not a {kind}; remove it or give another name")


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Open a file that takes the place of `path` only once it is whole."""
    if _is_stream(path):
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
        return
    target = path.resolve()
    draft = target.with_name(f".dcn-{os.getpid()}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    # /dev/stdout leads to a plain file when the shell redirects it, and that must not be swapped.
    return path.exists() and (not path.is_file() or path.parent in (Path("/dev"), Path("/dev/fd")))
