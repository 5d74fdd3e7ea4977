import csv
import itertools
import json
from pathlib import Path

import pytest

from dcn.cli import main


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).resolve().parents[2]


class Project:
    """A user's folder: a fleet's tables, and `out` for the bundles."""

    def __init__(self, folder, capsys):
        self.folder, self.out, self._capsys = folder, folder / "out", capsys

    def chain(self, *ids, protocol="", columns=None):
        """Sites in a line, each with a 100 kW battery. `columns` maps a heading to its cells."""
        columns = columns or {}
        devices = [["node", "device", "kind", "rated_kw", *columns]]
        for id in ids:
            extra = [cells.get(id, "") for cells in columns.values()]
            devices.append([id, f"battery of {id}", "battery", 100, *extra])
        links = [["from", "to"], *itertools.pairwise(ids)]
        for name, rows in (("devices.csv", devices), ("links.csv", links)):
            with (self.folder / name).open("w", newline="") as file:
                csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)
        (self.folder / "fleet.toml").write_text(
            'devices = "devices.csv"\nlinks = "links.csv"\n'
            f"command_nodes = [{json.dumps(ids[0])}]\n[protocol]\n{protocol}\n"
        )

    def sites(self, table):
        """Adds nodes.csv to the fleet that `chain` wrote."""
        (self.folder / "nodes.csv").write_text(table)
        fleet = self.folder / "fleet.toml"
        fleet.write_text('nodes = "nodes.csv"\n' + fleet.read_text())

    def provision(self, *options, code=0):
        """What it printed: the results, or with another exit code, the complaint."""
        fleet = str(self.folder / "fleet.toml")
        returned = main(["provision", fleet, "--out", str(self.out), *map(str, options)])
        printed = self._capsys.readouterr()
        self.notes = printed.err
        assert returned == code, printed.err
        return printed.err if code else printed.out

    def files(self):
        paths = (path for path in self.out.rglob("*") if path.is_file())
        return {path.relative_to(self.out).as_posix(): path.read_bytes() for path in paths}


@pytest.fixture
def project(tmp_path, capsys):
    return Project(tmp_path, capsys)
