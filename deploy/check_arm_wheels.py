#!/usr/bin/env python3
"""Check that a node installs on a Raspberry Pi from wheels alone, with no compiler.

pip resolves the node's dependencies for each Pi. It reads environment markers from the machine it
runs on, so the project's own markers are applied here first, for the Pi.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
# Raspberry Pi OS Bookworm.
PYTHON = "3.11"
GLIBC_MINOR = 36
MACHINES = ("aarch64", "armv7l")


def requirements(machine: str) -> list[str]:
    environment = {"platform_machine": machine, "sys_platform": "linux", "python_version": PYTHON}
    wanted = []
    for line in tomllib.loads(PYPROJECT.read_text())["project"]["dependencies"]:
        requirement = Requirement(line)
        if requirement.marker is None or requirement.marker.evaluate(environment):
            requirement.marker = None
            wanted.append(str(requirement))
    return wanted


def platform_options(machine: str) -> list[str]:
    """What makes pip choose wheels as it would on that Pi."""
    platforms = [f"manylinux_2_{minor}_{machine}" for minor in range(GLIBC_MINOR, 16, -1)]
    platforms.append(f"manylinux2014_{machine}")
    options = ["--only-binary=:all:", f"--python-version={PYTHON}"]
    return options + [f"--platform={platform}" for platform in platforms]


def resolve(wanted: list[str], machine: str) -> list[str] | None:
    """The wheels that pip picks, or None when some requirement has none."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.json"
        command = [sys.executable, "-m", "pip", "install", "--quiet", "--dry-run"]
        command += ["--disable-pip-version-check", "--ignore-installed"]
        command += [f"--target={folder}", f"--report={report}", *platform_options(machine)]
        result = subprocess.run(command + wanted, capture_output=True, text=True, check=False)
        if result.returncode:
            print(result.stderr, file=sys.stderr)
            return None
        installs = json.loads(report.read_text())["install"]
    return sorted(item["download_info"]["url"].rpartition("/")[2] for item in installs)


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    failed = False
    for machine in MACHINES:
        wheels = resolve(requirements(machine), machine)
        failed |= wheels is None
        print(f"{machine}: {'FAILED' if wheels is None else f'{len(wheels)} wheels'}")
        for wheel in wheels or []:
            print(f"  {wheel}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
