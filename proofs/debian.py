"""Small Debian systems with Python, from the mirror that this machine's apt uses."""

import os
import shutil
import tempfile
from pathlib import Path

from dcn.errors import DcnError
from proofs.workshop import cached, run

SUITE = "bookworm"
"""What Raspberry Pi OS and the Dockerfile's base image are built on."""
PYTHON = "3.11"


def native_system() -> Path:
    """A tar file of a system with all that the Dockerfile expects of its base image."""
    packages = "python3,python3-venv,python-is-python3,curl"

    def make(folder: Path) -> None:
        root = folder / "root"
        # In a mount namespace, so that nothing stays mounted if this is interrupted.
        run("unshare", "--mount", *_debootstrap(packages, root))
        shutil.rmtree(root / "var/cache/apt/archives")
        # With no sources, the Dockerfile's apt-get finds curl installed and fetches nothing.
        (root / "etc/apt/sources.list").write_text("")
        run("tar", "--create", "--file", folder / "system.tar", "--directory", root, ".")
        shutil.rmtree(root)

    return cached("debian", (SUITE, packages), make) / "system.tar"


def foreign_system(architecture: str) -> Path:
    """Packages unpacked and never set up, so that the kernel need not run foreign programs."""

    def make(folder: Path) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            options = (f"--arch={architecture}", "--download-only")
            run(*_debootstrap("python3", Path(scratch), *options))
            for package in Path(scratch).glob("var/cache/apt/archives/*.deb"):
                run("dpkg-deb", "--extract", package, folder)

    return cached(f"debian-{architecture}", SUITE, make)


def _debootstrap(packages: str, root: Path, *options: str) -> list[str | Path]:
    variant = ("--variant=minbase", f"--include={packages}")
    return ["debootstrap", *variant, *options, SUITE, root, _mirror()]


def _mirror() -> str:
    found = os.environ.get("DEBIAN_MIRROR", "").split()
    found = found or run("apt-get", "indextargets", "--format=$(REPO_URI)", "Label: Debian").split()
    if not found:
        raise DcnError("apt knows no Debian mirror: run apt-get update, or set DEBIAN_MIRROR")
    return found[0]
