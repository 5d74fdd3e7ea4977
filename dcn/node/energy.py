"""The energy that each device gave and took, under command and not, and keeping it on the card."""

import asyncio
import math
from collections.abc import Collection
from typing import Literal, NamedTuple
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict, Field

from dcn.node.state import StateFolder
from dcn.settings.node import NodeSettings

FIRST_SAVE_S = 10.0
SAVE_EVERY_S = 300.0
"""The wait between saves doubles up to this, so a node that keeps losing power still counts."""
_LONGEST_GAP_S = 10.0
_LONGEST_GAP_POLLS = 3
"""Readings further apart than both of these say nothing of the time between them."""
_BELIEVABLE_RATINGS = 10
"""`rated_kw` may be set below the nameplate, but a reading of this many times it is a glitch."""
_HOUR_S = 3600


class Energy(BaseModel):
    """The commanded figures are parts of the totals. A meter gives what its site exports."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    given_kwh: float = Field(default=0.0, ge=0)
    taken_kwh: float = Field(default=0.0, ge=0)
    given_commanded_kwh: float = Field(default=0.0, ge=0)
    taken_commanded_kwh: float = Field(default=0.0, ge=0)

    def add(self, energy_kwh: float, commanded: bool) -> None:
        given_kwh, taken_kwh = max(energy_kwh, 0.0), max(-energy_kwh, 0.0)
        self.given_kwh += given_kwh
        self.taken_kwh += taken_kwh
        if commanded:
            self.given_commanded_kwh += given_kwh
            self.taken_commanded_kwh += taken_kwh


class Counts(BaseModel):
    """The file. A device that has left the settings stays in it."""

    model_config = ConfigDict(extra="forbid")

    version: Literal[1]
    devices: dict[str, Energy]
    simulated: dict[str, Energy]
    """Apart, so that a device which is given an address does not start with invented energy."""


class _Sample(NamedTuple):
    at: float
    output_kw: float
    commanded: bool


class Ledger:
    """Adds up measured power. Each reading stands for half the time to the ones beside it."""

    def __init__(self, settings: NodeSettings, simulated: Collection[str] = ()) -> None:
        self._devices = {each.id: each for each in settings.devices}
        self._simulated = simulated
        self._last: dict[str, _Sample] = {}
        self.counts = Counts(version=1, devices={}, simulated={})

    def of(self, device: str) -> Energy:
        return self._book(device).get(device) or Energy()

    def observe(self, device: str, output_kw: float, commanded: bool, now: float) -> None:
        settings = self._devices[device]
        rating_kw = max(settings.rated_kw, -settings.min_kw) or math.inf
        if not abs(output_kw) < _BELIEVABLE_RATINGS * rating_kw:
            return
        last, sample = self._last.get(device), _Sample(now, output_kw, commanded)
        self._last[device] = sample
        longest_s = max(_LONGEST_GAP_S, _LONGEST_GAP_POLLS * settings.poll_s)
        if last is None or now - last.at > longest_s:
            return
        energy = self._book(device)[device] = self.of(device)
        for each in (last, sample):
            energy.add(each.output_kw * (now - last.at) / 2 / _HOUR_S, each.commanded)

    def _book(self, device: str) -> dict[str, Energy]:
        return self.counts.simulated if device in self._simulated else self.counts.devices


class Keeper:
    """Loads a ledger's counts, and saves them when they have changed."""

    def __init__(self, ledger: Ledger, folder: StateFolder, node: str) -> None:
        self._ledger = ledger
        # Named for the node, so that a Pi which moves to another site starts from nothing.
        self._file = folder.file(f"energy-{quote(node, safe='')}.json", Counts.model_validate)
        if found := self._file.load():
            ledger.counts = Counts.model_validate(found)
        self._saved = ledger.counts.model_dump()

    async def keep(self) -> None:
        wait_s = FIRST_SAVE_S
        while True:
            await asyncio.sleep(wait_s)
            await self.save()
            wait_s = min(2 * wait_s, SAVE_EVERY_S)

    async def save(self) -> None:
        counts = self._ledger.counts.model_dump()
        if counts != self._saved and await self._file.save(counts):
            self._saved = counts
