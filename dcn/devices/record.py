"""What a node remembers of one device across restarts: who it is, and what must be undone."""

import asyncio
from typing import Any, Protocol

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dcn.devices.faults import DeviceError
from dcn.devices.settings import DeviceSettings
from dcn.devices.words import Write

_DAY_S = 86_400


class Store(Protocol):
    """One small file. Neither method raises."""

    def load(self) -> dict[str, Any]: ...
    async def save(self, data: dict[str, Any], /) -> bool: ...


class Record(BaseModel):
    """The pool saves each change before the next request goes out."""

    model_config = ConfigDict(allow_inf_nan=False)

    place: str = ""
    """Where and how it was last reached."""
    serial: str | None = None
    held: bool = False
    """The node has written something that it has not yet undone."""
    originals: dict[str, float] = Field(default_factory=dict)
    """What was there before, under names that the driver chooses. Emptied by a release."""
    day: int = 0
    flash_writes: dict[int, int] = Field(default_factory=dict)
    """On that day, by register."""
    durable: bool = Field(default=False, exclude=True)
    """It outlives the process, so a device that it does not hold was not left set by the node."""

    @classmethod
    def load(cls, store: Store | None) -> "Record":
        try:
            return cls.model_validate(store.load() if store else {})
        except ValidationError:
            return cls()

    def check_budget(self, write: Write, unix_s: float) -> None:
        """Raises DeviceError if it would go to a register that has had the day's writes."""
        counts = self.flash_writes if self.day == unix_s // _DAY_S else {}
        for address in _addresses(write):
            if 0 < write.daily_budget <= counts.get(address, 0):
                raise DeviceError(
                    f"has had today's {write.daily_budget} writes to register {address}, which it "
                    "keeps in flash: raise deadband_kw or write_interval_s"
                )

    def count(self, write: Write, unix_s: float) -> None:
        if not write.daily_budget:
            return
        if self.day != (day := int(unix_s // _DAY_S)):
            self.day, self.flash_writes = day, {}
        for address in _addresses(write):
            self.flash_writes[address] = self.flash_writes.get(address, 0) + 1

    def let_go(self) -> None:
        self.held = False
        self.originals.clear()


def _addresses(write: Write) -> range:
    return range(write.address, write.address + len(write.words))


class Keeper:
    """Keeps one device's record on disk, and tied to the device that it is about."""

    def __init__(self, device: DeviceSettings, store: Store | None, *, read_only: bool) -> None:
        self.record = Record.load(store)
        self.record.durable = store is not None
        self._device, self._store = device, None if read_only else store
        self._saved: dict[str, Any] | None = None
        self._saving = asyncio.Lock()

    async def save(self) -> None:
        if self._store is None or self.record.model_dump() == self._saved:
            return
        async with self._saving:
            if (data := self.record.model_dump()) != self._saved:
                self.record.durable = await self._store.save(data)
                self._saved = data

    def accepts(self, serial: str | None) -> bool:
        if serial is None:
            return self._device.serial is None
        return not self.expected_serial or serial == self.expected_serial

    @property
    def expected_serial(self) -> str | None:
        """New settings for where or how to reach a device may well mean a new device."""
        return self._device.serial or (self.record.serial if self._is_in_place else None)

    def meet(self, serial: str | None) -> None:
        """Take this for the device. What was recorded of another is of no use for it."""
        record = self.record
        if serial and record.serial and serial != record.serial:
            record.let_go()
            record.flash_writes.clear()
        if serial is not None or not self._is_in_place:
            record.place, record.serial = self._place, serial

    @property
    def _place(self) -> str:
        device = self._device
        return f"{device.place} by {device.profile or device.register_map or 'SunSpec'}"

    @property
    def _is_in_place(self) -> bool:
        return self.record.place == self._place
