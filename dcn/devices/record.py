"""What a node remembers of one device across restarts: who it is, and what must be undone."""

from typing import Any, Protocol

from pydantic import BaseModel, ConfigDict, Field, ValidationError

_DAY_S = 86_400


class Store(Protocol):
    """One small file. Neither method raises."""

    def load(self) -> dict[str, Any]: ...
    async def save(self, data: dict[str, Any], /) -> bool: ...


class Record(BaseModel):
    """The pool saves each change before the next request goes out."""

    model_config = ConfigDict(allow_inf_nan=False)

    place: str = ""
    """The address and unit at which it was last seen."""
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

    def flash_writes_today(self, address: int, unix_s: float) -> int:
        return self.flash_writes.get(address, 0) if self.day == unix_s // _DAY_S else 0

    def count_flash_write(self, address: int, unix_s: float) -> None:
        if self.day != (day := int(unix_s // _DAY_S)):
            self.day, self.flash_writes = day, {}
        self.flash_writes[address] = self.flash_writes.get(address, 0) + 1

    def let_go(self) -> None:
        self.held = False
        self.originals.clear()
