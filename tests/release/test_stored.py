"""What the release stored opens whole. record.py says how the files were made."""

import csv
import io
import json
import shutil
from pathlib import Path

import pytest

from aggregator.cli import main as aggregator_main
from dcn.cli import main
from dcn.devices.maps.register_map import load_register_map
from dcn.settings.aggregator import load_aggregator
from dcn.settings.node import load_node
from tests.release.rig import STORED, TODAY, listening, one_node_fleet

READ_BY_THE_RELEASE = json.loads((STORED / "settings.json").read_text())
LOADERS = {"node.toml": load_node, "aggregator.toml": load_aggregator}
CONFIG = ("--config", "aggregator.toml")


def as_far_as(then, now):
    """`now` without the keys that have been added since `then`."""
    if isinstance(then, dict) and isinstance(now, dict):
        return {key: as_far_as(then[key], now[key]) for key in now if key in then}
    if isinstance(then, list) and isinstance(now, list):
        return [as_far_as(*pair) for pair in zip(then, now, strict=True)]
    return now


def rows(text, columns=None):
    """Without t_s, which counts from the first row. A wrong date here may put a new one first."""
    return [[row[0], *row[2:columns]] for row in csv.reader(io.StringIO(text))]


@pytest.mark.parametrize("name", READ_BY_THE_RELEASE)
def test_a_bundles_file_means_what_it_meant(name):
    loaded = LOADERS.get(Path(name).name, load_register_map)(STORED / name)
    text = json.dumps(loaded.model_dump(mode="json")).replace(json.dumps(f"{STORED}/")[1:-1], "")
    then = READ_BY_THE_RELEASE[name]
    assert as_far_as(then, json.loads(text)) == then


def test_provisioning_takes_over_the_releases_folder(tmp_path, capsys):
    """No key is stored, so the certificates are made anew."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.pem"))
    out = tmp_path / "out"
    assert main(["provision", str(tmp_path / "fleet/fleet.toml"), "--out", str(out)]) == 0
    assert "edited" not in capsys.readouterr().out
    then, now = (json.loads((top / "manifest.json").read_text()) for top in (STORED / "out", out))
    assert now["nodes"] == then["nodes"]
    assert now["files"].keys() >= then["files"].keys()
    for name in then["nodes"].values():
        before, after = (
            load_node(top / "nodes" / name / "node.toml") for top in (STORED / "out", out)
        )
        assert (after.neighbours, after.protocol) == (before.neighbours, before.protocol)


def test_nothing_secret_or_local_is_stored():
    for path in filter(Path.is_file, STORED.rglob("*")):
        content = path.read_bytes()
        assert path.name != "token"
        assert not any(word in content for word in (b"PRIVATE KEY", b"/tmp/", b"/home/")), path


async def test_the_journal_keeps_every_row_and_request_id(tmp_path, capsys):
    shutil.copy(STORED / "journal.sqlite", tmp_path)
    port = one_node_fleet(tmp_path, "retention_days = 36500")

    async def aggregator(*words):
        return await TODAY.run(tmp_path, "-m", "aggregator", *words, *CONFIG)

    def every_row_is_there():
        for table in ("commands", "totals"):
            then = rows((STORED / f"{table}.csv").read_text())
            assert (
                aggregator_main(["export", table, "--config", f"{tmp_path}/aggregator.toml"]) == 0
            )
            now = rows(capsys.readouterr().out, len(then[0]) + 1)
            assert len(then) > 2
            assert [row for row in then if row not in now] == []

    every_row_is_there()
    async with (
        TODAY.running(tmp_path, "-m", "dcn", "run", "node.toml"),
        TODAY.running(tmp_path, "-m", "aggregator", "serve", *CONFIG) as service,
    ):
        await listening(port)
        await aggregator("send", "7kW")
        await aggregator("send", "-2.5kW", "--delta", "--request-id", "first-delta")
        assert json.loads(await aggregator("status", "--json"))["command_kw"] == 7
        service.terminate()
        await service.wait()
    every_row_is_there()
