"""What every proof needs: tools to run, a cache for slow downloads, and a way to wait."""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from dcn.errors import DcnError

TOP = Path(__file__).resolve().parents[1]
PIP = (sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet")
_LOOK_S = 0.5
_TAIL = 3000
"""Characters of a failed command's output, which ends with the cause."""
_STARTED = time.monotonic()

Found = TypeVar("Found")


def say(text: str) -> None:
    print(f"{time.monotonic() - _STARTED:6.1f} s  {text}", flush=True)


def pyproject() -> dict[str, Any]:
    return tomllib.loads((TOP / "pyproject.toml").read_text())


def require(packages: Mapping[str, str]) -> None:
    """`packages` gives the Debian package of each program. Every proof that asks needs root."""
    if missing := sorted({name for tool, name in packages.items() if not shutil.which(tool)}):
        raise DcnError(f"first run: apt-get install {' '.join(missing)}")
    if os.geteuid() != 0:
        raise DcnError("run this as root: debootstrap needs it")


def run(*command: str | Path, timeout_s: float = 1800, **options: Any) -> str:
    """The command's output. Raises DcnError, with the end of what it said, if it fails."""
    shown = shlex.join(map(str, command))
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout_s,
            check=False,
            **options,
        )
    except subprocess.TimeoutExpired:
        raise DcnError(f"{shown}: still running after {timeout_s:g} s") from None
    if done.returncode:
        said = done.stdout[-_TAIL:] + done.stderr[-_TAIL:]
        raise DcnError(f"{shown}: exit code {done.returncode}\n{said}")
    return str(done.stdout)


def eventually(attempt: Callable[[], Found], within_s: float) -> Found:
    """Try until `attempt` raises no DcnError. The last one is the failure."""
    deadline = time.monotonic() + within_s
    while True:
        try:
            return attempt()
        except DcnError as error:
            if time.monotonic() > deadline:
                raise DcnError(f"after {within_s:g} s: {error}") from None
        time.sleep(_LOOK_S)


def cached(name: str, recipe: object, make: Callable[[Path], None]) -> Path:
    """A folder that `make` fills once for each recipe. One left half made is made again."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dcn"
    folder = cache / f"{name}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:8]}"
    whole = folder.with_name(f"{folder.name}.whole")
    if not (whole.exists() and folder.is_dir()):
        say(f"making {folder}")
        whole.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        make(folder)
        whole.touch()
    return folder
