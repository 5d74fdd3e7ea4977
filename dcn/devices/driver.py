"""What the pool needs of a driver. A driver reads and plans; the pool decides and writes."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from dcn.devices.words import Write
from dcn.protocol.effects import Setpoint
from dcn.protocol.site.model import Reading


class Nameplate(NamedTuple):
    manufacturer: str | None = None
    model: str | None = None
    firmware: str | None = None


class Driver(ABC):
    problem = ""
    """Why a device that answers cannot take part."""
    notice = ""
    """What holds the device back without being a fault, such as a standing limit."""
    nameplate = Nameplate()
    reverts_to_fallback = False
    """Otherwise its timer, if it has one, ends in the device's own control."""
    lapsed = False
    """The last reading shows that the device no longer holds what it was last sent."""
    leftover = False
    """An earlier run seems to have left it set, so it is released though its record is blank."""
    partner: "Driver | None" = None
    """The other half of a hybrid."""
    follows_partner = False
    """Its writes depend on its partner's setpoint, and are planned again when that changes."""
    setpoint_kw: float | None = None
    """What the pool last wrote, or is about to if that is less. None when released."""

    @abstractmethod
    async def read(self) -> Reading:
        """Raises DeviceError. The pool calls it again at once if the result is implausible."""

    @abstractmethod
    def plan(self, setpoint: Setpoint) -> list[Write]:
        """The requests, in order, given those acknowledged so far. Any may be the last to land."""

    @abstractmethod
    def acknowledge(self, write: Write) -> None:
        """The device has taken this request."""

    @abstractmethod
    def forget(self) -> None:
        """It has been silent, and may have restarted."""

    @abstractmethod
    def doubt(self) -> None:
        """Control may have lapsed, so the next plan must switch it on again."""

    async def read_serial(self) -> str | None:
        """Ask the device now. Empty if it has no serial number, and None if there is no telling."""
        return None

    def work_around(self, write: Write) -> bool:
        """The device refused this request. Whether a new plan would do without it."""
        return False
