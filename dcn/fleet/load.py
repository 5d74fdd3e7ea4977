"""Where the rest of the project loads a fleet or a scenario. Bad files raise InputError."""

from pathlib import Path

from dcn.fleet.fleet_file import read_fleet
from dcn.fleet.model import Fleet, Scenario
from dcn.fleet.scenario_file import read_scenario
from dcn.protocol.settings import Weights


def load_fleet(path: Path | str, *, weights: Weights | None = None) -> Fleet:
    """A fleet that can run with its weights, or with these instead. Its diameter is filled in."""
    return read_fleet(path, {"weights": weights} if weights else {})


def load_scenario(path: Path | str, *, weights: Weights | None = None) -> Scenario:
    return read_scenario(path, weights)
