"""Have the release write what is in stored/: `python -m tests.release.record`.

From stored/fleet it makes bundles, and settings.json, which is what it read from them. It runs a
service for journal.sqlite, and exports the two CSV files. Keys, tokens, the installer and Compose's
files are left out, and the machine's boot id is blanked. The addresses are never contacted.
"""

import asyncio
import contextlib
import shutil
import sqlite3
import tempfile
from pathlib import Path

from tests.release.rig import STORED, listening, one_node_fleet, unpack_release

LEFT_OUT = ("*key.pem", "token", ".gitignore", "install.sh", "*.service", "simulated", "compose.*")
ORDERS = (
    ["send", "20kW", "--wait"],
    ["send", "-2.5kW", "--delta", "--request-id", "first-delta", "--wait"],
    ["send", "45kW", "--black-start", "--hold", "10m"],
    ["release"],
    ["send", "-12kW", "--request-id", "=last", "--wait"],
)
DUMP = """
import json, pathlib
from dcn.devices.register_map import load_register_map
from dcn.fleet.settings import load_aggregator, load_node
loaders = {"node.toml": load_node, "aggregator.toml": load_aggregator}
files = sorted(pathlib.Path("out").rglob("*.toml"))
load = lambda file: loaders.get(file.name, load_register_map)(file)
read = {str(file): load(file).model_dump(mode="json") for file in files}
print(json.dumps(read, indent=1).replace(f"{pathlib.Path.cwd()}/", ""))
"""


async def record_bundles(release, folder):
    shutil.copytree(STORED / "fleet", folder / "fleet")
    await release.run(folder, "-m", "dcn", "provision", "fleet/fleet.toml", "--out", "out")
    shutil.rmtree(STORED / "out", ignore_errors=True)
    shutil.copytree(folder / "out", STORED / "out", ignore=shutil.ignore_patterns(*LEFT_OUT))
    (STORED / "settings.json").write_text(await release.run(STORED, "-c", DUMP))


async def record_journal(release, folder):
    port, config = one_node_fleet(folder), ("--config", "aggregator.toml")
    async with (
        release.running(folder, "-m", "dcn", "run", "node.toml"),
        release.running(folder, "-m", "aggregator", "serve", *config) as service,
    ):
        await listening(port)
        for order in ORDERS:
            await release.run(folder, "-m", "aggregator", *order, *config)
        service.terminate()
        await service.wait()
    for table in ("commands", "totals"):
        text = await release.run(folder, "-m", "aggregator", "export", table, *config)
        (STORED / f"{table}.csv").write_text(text)
    with contextlib.closing(sqlite3.connect(folder / "journal.sqlite")) as db:
        with db:
            db.execute("UPDATE checkpoint SET boot = '00000000-0000-0000-0000-000000000000'")
        db.execute("VACUUM")
    shutil.copy(folder / "journal.sqlite", STORED)


async def main():
    with tempfile.TemporaryDirectory() as name:
        release = unpack_release(Path(name, "source"))
        await record_bundles(release, Path(name))
        await record_journal(release, Path(name))


if __name__ == "__main__":
    asyncio.run(main())
