import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from dcn.cli import main
from dcn.fleet.examples import example_path
from dcn.settings.node import load_node


def can_make_namespaces():
    tools = ("ip", "unshare", "nsenter", "setpriv", "curl")
    probe = ["unshare", "--mount", "--net", "--pid", "--fork", "--mount-proc", "true"]
    return (
        os.geteuid() == 0
        and all(map(shutil.which, tools))
        and subprocess.run(probe, capture_output=True).returncode == 0
    )


needs_namespaces = pytest.mark.skipif(
    not can_make_namespaces(), reason="network namespaces need root, `ip`, util-linux and curl"
)


def check_schema(path):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "compose-spec", path]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_papers_compose_file_fits_the_schema_and_its_bundles(tmp_path):
    fleet = example_path("paper") / "fleet.toml"
    assert main(["provision", str(fleet), "--out", str(tmp_path)]) == 0
    result = check_schema(tmp_path / "compose.yaml")
    assert result.returncode == 0, result.stdout + result.stderr

    services = yaml.safe_load((tmp_path / "compose.yaml").read_text())["services"]
    del services["aggregator"]
    assert len(services) == 250
    devices = 0
    for service in services.values():
        volume, state = service["volumes"]
        assert state == f"state-{service['hostname']}:{service['environment']['STATE_DIRECTORY']}"
        node = load_node(tmp_path / volume.split(":")[0] / "node.toml")
        assert node.id == service["hostname"]
        assert node.tls.key.is_file()
        assert node.health in service["healthcheck"]["test"][-1]
        assert {each.address.split(":")[0] for each in node.neighbours} <= services.keys()
        devices += len(node.devices)
    assert devices == 284


def test_the_schema_check_can_fail(project):
    project.chain("barn")
    project.provision()
    compose = project.out / "compose.yaml"
    compose.write_text(compose.read_text().replace("healthcheck:", "health_check:"))
    assert "health_check" in check_schema(compose).stdout


def run_without_docker(repository, project, user):
    script = repository / "deploy/run_without_docker.py"
    return subprocess.run(
        [sys.executable, script, project.out / "compose.yaml", "--power=120kW", "--timeout-s=150"],
        env=os.environ | {"DCN_USER": user},
        capture_output=True,
        text=True,
    )


@needs_namespaces
def test_a_small_fleet_meets_a_command_in_namespaces_and_leaves_nothing(repository, project):
    project.chain("Barn", "7", "St. Mary's $HOME")
    project.provision()
    # As if an ordinary user had provisioned it.
    for path in project.out.rglob("*"):
        os.chown(path, 1234, 1234)
    before = project.files()
    result = run_without_docker(repository, project, "1234:1234")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "3 nodes deliver" in result.stdout
    assert project.files() == before
    assert "st-mary" not in subprocess.check_output(["ip", "netns", "list"], text=True)


@needs_namespaces
def test_a_container_of_another_user_cannot_read_the_keys(repository, project):
    project.chain("barn")
    project.provision()
    result = run_without_docker(repository, project, "1234:1234")
    assert result.returncode == 1
    assert "Permission denied" in result.stderr


def processes_in(namespace):
    count = 0
    for link in Path("/proc").glob("[0-9]*/ns/pid"):
        with contextlib.suppress(OSError):
            zombie = "State:\tZ" in (link.parents[1] / "status").read_text()
            count += os.readlink(link) == namespace and not zombie
    return count


@needs_namespaces
def test_ending_the_script_midway_ends_every_service(repository, project):
    project.chain("barn")
    project.provision()
    script = repository / "deploy/run_without_docker.py"
    # Out of the fleet's range, so that the script would go on waiting.
    command = [sys.executable, script, project.out / "compose.yaml", "--power=9MW"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
        try:
            assert any("health checks" in line for line in run.stdout)
            unshare = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().strip()
            namespace = os.readlink(f"/proc/{unshare}/ns/pid_for_children")
            assert processes_in(namespace) >= 3
        finally:
            run.terminate()
    deadline = time.monotonic() + 60
    while processes_in(namespace) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert processes_in(namespace) == 0


def compose_up(repository, folder, programs, *words):
    """Runs the script with stand-ins for an engine's programs, and returns their calls."""
    for tool in ("dirname", "id", "mkdir", "cat", "wc", "grep", "date", "sleep"):
        (folder / tool).symlink_to(shutil.which(tool))
    for name, script in programs.items():
        record = f"printf '%s|' {name} \"$@\" >>'{folder}/calls'; echo >>'{folder}/calls'"
        (folder / name).write_text(f"#!/bin/sh\n{record}\n{script}")
        (folder / name).chmod(0o755)
    command = [repository / "deploy/compose-up.sh", *words]
    result = subprocess.run(command, env={"PATH": str(folder)}, capture_output=True, text=True)
    calls = (folder / "calls").read_text().splitlines() if (folder / "calls").exists() else []
    return result, [line.split("|")[:-1] for line in calls]


def test_the_one_command_builds_provisions_and_starts_in_order(repository, tmp_path):
    out = tmp_path / "my fleet"
    result, (build, run, up) = compose_up(repository, tmp_path, {"docker": "", "podman": ""}, out)
    assert result.returncode == 0
    assert build[:4] == ["docker", "build", "--tag", "dcn:local"]
    assert {"dcn:local", f"{out}:/out", f"{os.geteuid()}:{os.getegid()}"} <= set(run)
    assert up[:5] == ["docker", "compose", "--file", f"{out}/compose.yaml", "up"]
    fleet = run[run.index("provision") + 1]
    examples, _, example = fleet.partition("/paper/")
    assert f"COPY configs {examples}\n" in (repository / "deploy/Dockerfile").read_text()
    assert (repository / "configs/paper" / example).is_file()


@pytest.mark.parametrize(("made", "code"), [("one two", 0), ("one", 1)])
def test_under_podman_it_checks_every_container_itself(repository, project, tmp_path, made, code):
    project.chain("barn")
    project.provision()
    programs = {"podman": "", "podman-compose": f"echo {made}"}
    result, calls = compose_up(repository, tmp_path, programs, project.out, "three-nodes")
    assert result.returncode == code, result.stderr
    checked = [call[-1] for call in calls if call[:2] == ["podman", "healthcheck"]]
    assert checked == ([] if code else ["one", "two"])


def test_with_no_engine_it_says_so(repository, tmp_path):
    result, _ = compose_up(repository, tmp_path, {}, tmp_path / "out")
    assert (result.returncode, (tmp_path / "out").exists()) == (1, False)
    assert "neither Docker nor Podman" in result.stderr
