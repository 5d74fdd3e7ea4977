"""Small files that outlast restarts and power cuts. No fault of the card stops the node."""

import asyncio
import contextlib
import itertools
import json
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from dcn.settings.node import INSTALLED_SETTINGS, INSTALLED_STATE

State = dict[str, Any]

SAVE_S = 3.0
"""A setpoint may be waiting for a save, so a stalled card is given up on well within a lease."""
_MAX_BYTES = 4_000_000
"""Far beyond any site's state, and small enough that a damaged file cannot fill the memory."""
_DAMAGED = "it is damaged, or from a newer dcn"


def default_folder(settings_file: Path) -> Path:
    """What systemd or Compose has set aside, or else a folder beside the settings."""
    if given := os.environ.get("STATE_DIRECTORY", "").split(":")[0]:
        return Path(given)
    # An installed node that is run by hand goes on from where its service stopped.
    if settings_file.resolve() == INSTALLED_SETTINGS:
        return INSTALLED_STATE
    return settings_file.absolute().with_suffix(".state")


class StateFolder:
    """It is made by the first save."""

    def __init__(self, path: Path, complain: Callable[[str], None]) -> None:
        self.path, self.complain = path, complain
        self.problem: str | None = None
        """Why the last save failed."""
        # A card can stall for seconds. One thread also keeps the saves in order.
        self.thread = ThreadPoolExecutor(1, "state")

    def file(self, name: str, check: Callable[[State], object] = dict) -> "StateFile":
        """`check` raises ValueError for content that cannot be used."""
        return StateFile(self, self.path / name, check)


class StateFile:
    """Each save keeps the one before it, and a file that cannot be read is never overwritten."""

    def __init__(self, folder: StateFolder, path: Path, check: Callable[[State], object]) -> None:
        self._folder, self._path, self._check = folder, path, check
        self._previous = path.with_name(f"{path.name}.previous")
        self._unreadable: dict[Path, str] = {}

    def load(self) -> State:
        """The newest copy that is whole, or nothing. It writes nothing."""
        state = self._read(self._path)
        if state is None:
            state = self._read(self._previous)
        start = "nothing" if state is None else "the save before it"
        for path, cause in self._unreadable.items():
            self._folder.complain(f"{path} cannot be read ({cause}): going on from {start}")
        return state or {}

    async def save(self, state: State) -> bool:
        """Whether the card now has it."""
        folder, content = self._folder, json.dumps(state, indent=1).encode() + b"\n"
        try:
            async with asyncio.timeout(SAVE_S):
                await asyncio.wrap_future(folder.thread.submit(self._write, content))
        except OSError as error:
            cause = (error.strerror or "the disk is too slow").lower()
            problem = f"nothing can be saved in {folder.path} ({cause})"
            if problem != folder.problem:
                folder.complain(problem)
            folder.problem = problem
            return False
        folder.problem = None
        return True

    def _read(self, path: Path) -> State | None:
        try:
            with path.open("rb") as file:
                state = json.loads(file.read(_MAX_BYTES))
            if isinstance(state, dict):
                self._check(state)
                return state
            self._unreadable[path] = _DAMAGED
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self._unreadable[path] = str(error.strerror).lower()
        except (ValueError, RecursionError):
            self._unreadable[path] = _DAMAGED
        return None

    def _write(self, content: bytes) -> None:
        self._folder.path.mkdir(parents=True, exist_ok=True)
        fresh = self._path.with_name(f"{self._path.name}.new")
        fresh.unlink(missing_ok=True)
        with fresh.open("xb") as file:
            # What root saves by hand, the service's own user must be able to read.
            with contextlib.suppress(PermissionError):
                owner = self._folder.path.stat()
                os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for path in list(self._unreadable):
            _set_aside(path)
            del self._unreadable[path]
        if self._path.exists():
            self._path.replace(self._previous)
        fresh.replace(self._path)
        _sync_names(self._folder.path)


def _set_aside(path: Path) -> None:
    if os.path.lexists(path):
        names = (path.with_name(f"{path.name}.damaged-{n}") for n in itertools.count(1))
        path.rename(next(name for name in names if not os.path.lexists(name)))


def _sync_names(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
