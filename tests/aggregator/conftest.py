import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
import structlog

from aggregator.cli import main
from aggregator.reach.connection import Connection
from dcn.node.logs import flush_logs
from dcn.settings.aggregator import load_aggregator
from tests.aggregator.support import PATIENCE_S, Fleet, Service, battery


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Three nodes with a range of -300 to 400 kW. Tests leave it running, with any command."""
    folder = tmp_path_factory.mktemp("fleet")
    devices = {
        "a": [{"id": "roof", "kind": "pv", "rated_kw": 100, "poll_s": 0.05}],
        "b": [battery("big", 200)],
        "c": [battery("small", 100)],
    }
    fleet = Fleet(folder, devices, ["a", "c"])

    async def whole():
        async with Connection(load_aggregator(fleet.config(folder)), passive=True) as connection:
            assert await connection.until(lambda: connection.status().max_kw == 400, PATIENCE_S)

    try:
        fleet.start()
        # In a thread, because a browser's driver keeps a loop running in this one.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, whole()).result()
        yield fleet
    finally:
        fleet.kill()


@pytest.fixture
def new_fleet(tmp_path):
    """Makes a fleet that a test may break. It is not started."""
    fleets = []

    def make(devices=None, command_nodes=("a",), **more):
        folder = tmp_path / f"fleet-{len(fleets)}"
        folder.mkdir()
        fleets.append(Fleet(folder, devices or {"a": [battery("b", 1000)]}, command_nodes, **more))
        return fleets[-1]

    yield make
    for fleet in fleets:
        fleet.kill()


@pytest.fixture
def new_service():
    services = []

    def make(config, **more):
        services.append(Service(config, **more))
        return services[-1]

    yield make
    for service in services:
        service.close()


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""

    def run(*words):
        try:
            code = main([str(word) for word in words])
        except SystemExit as exit:
            code = exit.code
        flush_logs()
        structlog.reset_defaults()
        return Outcome(code, *capsys.readouterr())

    return run
