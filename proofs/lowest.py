"""Test on the lowest version that pyproject.toml allows of every direct dependency.

The linters and podman-compose, which only `dev` has, are left out: no test runs on them.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from dcn.cli import exit_code
from dcn.errors import DcnError
from proofs.workshop import TOP, cached, pyproject, run, say

SMOKE = {
    "tests/node/test_process.py::test_a_node_from_start_to_sigterm": (
        "uvloop structlog prometheus-client pytest pytest-asyncio pytest-timeout pytest-xdist"
    ),
    "tests/node/links/test_links.py": "websockets",
    "tests/settings": "pydantic hypothesis",
    "tests/devices/test_connection.py": "pymodbus pyserial",
    "tests/devices/sunspec/test_sunspec.py": "pysunspec2",
    "tests/fleet/test_fleet.py": "openpyxl networkx",
    "tests/files/test_weather.py": "pvlib scipy",
    "tests/provision/test_certificates.py": "cryptography",
    "tests/provision/test_ansible.py": "pyyaml ansible-core",
    "tests/provision/test_compose.py::test_the_schema_check_can_fail": "check-jsonschema",
    "tests/deploy/test_package.py": "hatchling",
    "tests/deploy/test_lowest.py": "packaging",
    "tests/aggregator/test_api.py": "fastapi uvicorn httpx",
    "tests/aggregator/test_access.py::test_schemathesis_finds_nothing": "schemathesis",
    "tests/aggregator/test_dnp3.py": "py1815 yadnp3",
    "tests/protocol/site/test_opender.py": "opender",
    "tests/testbed/report/test_page.py": "plotly jinja2 numpy playwright",
    "tests/testbed/feeder/test_feeder.py": "opendssdirect-py",
}
"""Tests, and the dependencies that they are there to work."""


def direct_dependencies() -> list[Requirement]:
    project = pyproject()
    extras = project["project"]["optional-dependencies"]
    lines = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    lines += [line for name, extra in extras.items() if name != "dev" for line in extra]
    return [each for each in map(Requirement, lines) if each.name != "dcn"]


def lowest_pins(requirements: Iterable[Requirement]) -> list[str]:
    """Two different bounds on one library give two pins, which pip then refuses."""
    pins = set()
    for each in requirements:
        bounds = [bound.version for bound in each.specifier if bound.operator == ">="]
        if not bounds:
            raise DcnError(f"pyproject.toml: {each} has no lower bound")
        marker = f"; {each.marker}" if each.marker else ""
        pins.add(f"{canonicalize_name(each.name)}=={bounds[0]}{marker}")
    return sorted(pins)


def _environment() -> Path:
    pins = lowest_pins(direct_dependencies())

    def make(folder: Path) -> None:
        run(sys.executable, "-m", "venv", folder)
        run(folder / "bin/pip", "install", "--quiet", "--prefer-binary", "editables", *pins)

    scripts = cached("lowest", (sys.version, pins), make) / "bin"
    # With no isolation, it is the lowest hatchling that builds.
    options = ("--quiet", "--no-deps", "--no-build-isolation", "--editable")
    run(scripts / "pip", "install", *options, TOP)
    say(" ".join(pin.partition(";")[0] for pin in pins))
    return scripts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="every test, not a few for each library")
    args = parser.parse_args()
    scripts = _environment()
    return subprocess.call(
        [scripts / "python", "-m", "pytest", "-q", *([] if args.all else SMOKE)],
        cwd=TOP,
        env=os.environ | {"PATH": f"{scripts}:{os.environ['PATH']}"},
    )


if __name__ == "__main__":
    sys.exit(exit_code("lowest", main))
