import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.support import needs_root, needs_systemd, stand_in_wheel

UNITS = ["dcn-node.service", "dcn-aggregator.service"]
CHECKS = [["verify", "--recursive-errors=no"], ["security", "--offline=true", "--threshold=30"]]


def analyse(check, unit):
    return subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)


@needs_systemd
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check[0])
def test_systemd_accepts_the_units(repository, unit, check):
    result = analyse(check, repository / "deploy" / unit)
    assert result.returncode == 0, result.stdout + result.stderr
    assert unit not in result.stderr


@needs_systemd
@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check[0])
def test_the_same_checks_refuse_a_careless_unit(tmp_path, check):
    unit = tmp_path / "careless.service"
    unit.write_text("[Service]\nExecStart=/usr/bin/env true\nWatchdogSecs=20\n")
    assert analyse(check, unit).returncode != 0


@pytest.mark.parametrize("unit", UNITS)
def test_the_units_are_supervised_and_unprivileged(repository, unit):
    lines = set((repository / "deploy" / unit).read_text().splitlines())
    user = unit.removesuffix(".service")
    assert {"Type=notify", "WatchdogSec=20", "Restart=always", f"User={user}"} <= lines
    assert ("SupplementaryGroups=dialout" in lines) == (user == "dcn-node")


def test_the_aggregator_waits_for_the_date_and_may_ask_whether_it_is_set(repository):
    lines = (repository / "deploy/dcn-aggregator.service").read_text().splitlines()
    assert {"After=time-sync.target", "Wants=time-sync.target", "CapabilityBoundingSet="} <= {
        *lines
    }
    assert "ProtectClock=yes" not in lines
    last_filter = [line for line in lines if line.startswith("SystemCallFilter=")][-1]
    assert last_filter.startswith("SystemCallFilter=adjtimex clock_adjtime")


@pytest.fixture
def machine(tmp_path):
    """A scratch root on which the software is there already, so that no test needs the network."""
    root = tmp_path / "a pi"
    (root / "opt/dcn").mkdir(parents=True)
    (root / "opt/dcn/bin").symlink_to(Path(sys.executable).parent)
    return root


def install(root, bundle, *source, code=0, **environment):
    result = subprocess.run(
        ["sh", bundle / "install.sh", bundle, *source],
        env=os.environ | {"DCN_ROOT": str(root)} | environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == code, result.stderr
    return result.stderr if code else result.stdout


def state(root):
    paths = (path for path in (root / "etc").rglob("*") if not path.is_dir())
    return {path: (path.lstat().st_ino, path.lstat().st_mtime_ns) for path in paths}


@needs_systemd
@needs_root
def test_installing_twice_changes_nothing_and_keeps_the_roles_keys_apart(project, machine):
    project.chain("barn", "mill")
    project.provision()
    bundles = project.out / "nodes/barn", project.out / "aggregator"
    for bundle in bundles:
        assert "systemctl restart" in install(machine, bundle)
    before = state(machine)
    for bundle in bundles:
        assert "systemctl start" in install(machine, bundle)
    assert state(machine) == before

    users = [line.split(":") for line in (machine / "etc/passwd").read_text().splitlines()]
    uids = {user[0]: int(user[2]) for user in users}
    assert len({0, uids["dcn-node"], uids["dcn-aggregator"]}) == 3
    for secret in ("node/key.pem", "aggregator/key.pem", "aggregator/token"):
        status = (machine / "etc/dcn" / secret).stat()
        owner = uids[f"dcn-{secret.split('/')[0]}"]
        assert (status.st_uid, stat.S_IMODE(status.st_mode)) == (owner, 0o600)
    assert sorted(os.listdir(machine / "etc/systemd/system/multi-user.target.wants")) == sorted(
        UNITS
    )


@needs_systemd
@needs_root
def test_a_key_that_the_operator_adds_to_a_bundle_is_installed_as_a_secret(project, machine):
    project.chain("barn")
    project.provision()
    (project.out / "aggregator/https.key").write_text("not a real key")
    install(machine, project.out / "aggregator")
    added, own = (machine / "etc/dcn/aggregator" / name for name in ("https.key", "key.pem"))
    assert added.read_text() == "not a real key"
    assert (added.stat().st_uid, stat.S_IMODE(added.stat().st_mode)) == (own.stat().st_uid, 0o600)


@needs_systemd
@needs_root
def test_a_new_neighbour_reloads_and_a_changed_device_restarts(project, machine):
    project.chain("barn", "mill")
    project.provision()
    bundles = project.out / "nodes/mill", project.out / "aggregator"
    for bundle in bundles:
        install(machine, bundle)
    project.chain("barn", "mill", "school")
    project.provision()
    for bundle in bundles:
        assert "systemctl reload-or-restart" in install(machine, bundle)
    project.chain("barn", "mill", "school", columns={"fallback": {"mill": "hold"}})
    project.provision()
    assert "systemctl restart" in install(machine, bundles[0])


@needs_systemd
@needs_root
def test_an_edit_made_on_the_pi_is_kept_as_a_backup(project, machine):
    project.chain("barn")
    project.provision()
    install(machine, project.out / "nodes/barn")
    settings = machine / "etc/dcn/node/node.toml"
    settings.write_text(edited := 'log_level = "debug"\n' + settings.read_text())
    assert "node.toml.~" in install(machine, project.out / "nodes/barn")
    assert settings.with_name("node.toml.~1~").read_text() == edited


@needs_systemd
@needs_root
def test_a_new_system_python_gets_a_new_environment_for_both_roles(project, tmp_path):
    project.chain("barn")
    project.provision()
    root, bundle = tmp_path / "pi", project.out / "nodes/barn"
    wheel = stand_in_wheel(tmp_path, "print('works')")
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path), "PIP_NO_COMPILE": "0"}
    install(root, bundle, wheel, **offline)
    (root / "etc/dcn/aggregator").mkdir()
    shutil.copy(project.out / "aggregator/aggregator.toml", root / "etc/dcn/aggregator")
    wheel.unlink()

    # To a new Python, the environment's libraries lie in a folder that it does not look in.
    [libraries] = (root / "opt/dcn/lib").iterdir()
    libraries.rename(libraries.with_name("python3.0"))
    assert subprocess.run([root / "opt/dcn/bin/dcn"], capture_output=True).returncode == 1
    assert "systemctl restart" in install(root, bundle, **offline)
    for program in ("dcn", "uvicorn"):
        assert subprocess.check_output([root / "opt/dcn/bin" / program]) == b"works\n"


@pytest.mark.parametrize(
    ("source", "complaint"), [([], "give a SOURCE"), (["not-a-path"], "not a folder, a wheel")]
)
def test_the_installer_refuses_before_it_touches_anything(project, tmp_path, source, complaint):
    project.chain("barn")
    project.provision()
    assert complaint in install(tmp_path / "pi", project.out / "nodes/barn", *source, code=2)
    assert not (tmp_path / "pi").exists()
