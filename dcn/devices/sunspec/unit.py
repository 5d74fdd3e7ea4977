"""What the drivers of SunSpec inverters and meters share: discovery, quirks and identity."""

from abc import abstractmethod

from dcn.devices.bus import Bus
from dcn.devices.driver import Driver, Nameplate
from dcn.devices.faults import RefusedError
from dcn.devices.profiles import quirks_for
from dcn.devices.settings import DeviceSettings
from dcn.devices.sunspec.model import Model
from dcn.devices.sunspec.quirks import Quirks
from dcn.devices.sunspec.reader import Watch, refresh
from dcn.devices.sunspec.scan import Scan, scan


class UnitDriver(Driver):
    def __init__(self, device: DeviceSettings, bus: Bus) -> None:
        self._device, self._bus = device, bus
        self._scan: Scan | None = None
        self._quirks = Quirks()
        self._watch = Watch(bus, device.unit)

    def forget(self) -> None:
        self._scan = None

    async def read_serial(self) -> str:
        if self._scan is None:
            common = (await self._discover()).models.get(1)
        elif (common := self._scan.models.get(1)) is not None:
            await self._read_again(common)
        return (common.text("SN") if common else None) or ""

    async def _read_again(self, common: Model) -> None:
        bus, unit = self._bus, self._device.unit
        offset, size, _, _ = common.points["SN"]
        if offset + size > common.extent or common.is_refused("SN"):
            return
        try:
            common.words[offset : offset + size] = await bus.read(
                unit, common.address + offset, size
            )
        except RefusedError:  # Some show a model only as a whole.
            await refresh(bus, unit, [(common, common.extent)])

    async def _discover(self) -> Scan:
        """The last scan stays in use meanwhile, so that a write need not wait."""
        found = await scan(self._bus, self._device.unit)
        if common := found.models.get(1):
            self.nameplate = Nameplate(common.text("Mn"), common.text("Md"), common.text("Vr"))
        self._quirks = quirks_for(self.nameplate.manufacturer, self._device.profile)
        self._set_up(found)
        self._scan = found
        return found

    @abstractmethod
    def _set_up(self, found: Scan) -> None:
        """Choose the points to watch and to write. Raises DeviceError if it is of no use."""
