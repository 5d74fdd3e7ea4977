"""What the drivers of SunSpec inverters and meters share: discovery, quirks and identity."""

from abc import abstractmethod

from dcn.devices.bus import Bus
from dcn.devices.driver import Driver, Nameplate
from dcn.devices.faults import RefusedError
from dcn.devices.profiles import quirks_for
from dcn.devices.settings import DeviceSettings
from dcn.devices.sunspec.model import Model
from dcn.devices.sunspec.quirks import Quirks
from dcn.devices.sunspec.reader import Watch, load, read_nonzero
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
        return await self._read_serial() or ""

    async def _read_serial(self) -> str | None:
        known = self._scan
        common = (known or await self._discover()).models.get(1)
        if common is None or known is None:
            return common.text("SN") if common else None
        offset, size, _, _ = common.points["SN"]
        if offset + size > common.extent:
            return common.text("SN")
        fresh = Model.blank(1, common.address)
        try:
            words = await read_nonzero(self._bus, self._device.unit, common.address + offset, size)
        except RefusedError:
            if common.pieces is None:  # It shows a model only as a whole.
                await load(self._bus, self._device.unit, common)
            return common.text("SN")
        fresh.words[offset : offset + size] = words
        return fresh.text("SN")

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
