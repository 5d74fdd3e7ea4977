"""The wheel, unpacked away from the checkout."""

import os
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from dcn import __version__


@pytest.fixture(scope="module")
def unpacked(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={folder}"]
    subprocess.run(build, cwd=repository, check=True, capture_output=True)
    [wheel] = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


def run(unpacked, folder, *words):
    # With -S the checkout's editable install is out of sight, and only its libraries are found.
    path = os.pathsep.join([str(unpacked), sysconfig.get_path("purelib")])
    result = subprocess.run(
        [sys.executable, "-S", "-m", *words],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    ("source", "inside", "landmark"),
    [
        ("configs", "dcn/examples", "*/fleet.toml"),
        ("deploy", "dcn/deploy", "*.service"),
        ("dcn", "dcn", "testbed/report/**/*.html*"),
        ("aggregator", "aggregator", "service/page/*.js"),
    ],
)
def test_the_wheel_holds_examples_units_templates_and_page_assets(
    repository, unpacked, source, inside, landmark
):
    def listing(folder):
        paths = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
        return {path.relative_to(folder) for path in paths if path.is_file()}

    assert listing(repository / source) - listing(unpacked / inside) == set()
    assert list((unpacked / inside).glob(landmark))


@pytest.mark.parametrize("program", ["dcn", "aggregator"])
def test_both_commands_give_their_version_and_examples(unpacked, tmp_path, program):
    assert __version__ in run(unpacked, tmp_path, program, "--version")
    assert "examples:" in run(unpacked, tmp_path, program, "--help")


def test_an_example_is_copied_out_and_provisioned(repository, unpacked, tmp_path):
    run(unpacked, tmp_path, "dcn", "init", "three-nodes", "mine")
    run(unpacked, tmp_path, "dcn", "provision", "mine/fleet.toml", "--out", "out")
    units = [path.read_text() for path in tmp_path.glob("out/nodes/*/dcn-node.service")]
    assert units == [(repository / "deploy/dcn-node.service").read_text()] * 3
