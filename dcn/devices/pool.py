"""Polling and writing a node's devices, so that none of them can hold up anything else."""

import asyncio
import contextlib
import hashlib
from collections.abc import Callable, Sequence

from dcn.devices.bus import Bus
from dcn.devices.channel import Channel, OnReading
from dcn.devices.driver import Driver
from dcn.devices.maps.driver import MappedDriver
from dcn.devices.maps.tables import RegisterMap
from dcn.devices.profiles import layout_for
from dcn.devices.record import Keeper, Record, Store
from dcn.devices.sender import OnWritten, Wiring
from dcn.devices.settings import DeviceSettings, group_by_endpoint
from dcn.devices.sunspec.driver import SunSpecDriver
from dcn.devices.sunspec.meter import MeterDriver
from dcn.protocol.effects import Setpoint

FLUSH_S = 2.0
_CANCEL_AGAIN_S = 0.05
"""Python 3.11 loses a cancellation that comes together with a device's answer."""


class DevicePool:
    """Raises InputError for a bad register map, or devices that disagree about their bus.

    `on_reading(device, reading)` is called after every poll, with None if there was no answer.
    `on_written(setpoint)` is called once the device has acknowledged all of a setpoint.
    `memory(name)` gives a file that outlives the process. With `dry_run` each write is logged and
    not sent, and nothing is saved.
    """

    def __init__(
        self,
        devices: Sequence[DeviceSettings],
        lease_s: float,
        on_reading: OnReading,
        *,
        dry_run: bool = False,
        on_written: OnWritten | None = None,
        memory: Callable[[str], Store] | None = None,
    ) -> None:
        self._buses: list[Bus] = []
        self._channels: dict[str, Channel] = {}
        self._tasks: list[asyncio.Task[None]] = []
        for endpoint, members in group_by_endpoint(devices).items():
            layouts = [layout_for(device, lease_s) for device in members]
            first = members[0]
            bus = Bus(
                endpoint,
                max(device.timeout_s for device in members),
                first.baud,
                first.parity,
                first.stop_bits,
                shared=len({device.unit for device in members}) > 1,
                connect_delay_s=max(each.connect_delay_s if each else 0.0 for each in layouts),
            )
            self._buses.append(bus)
            for device, layout in zip(members, layouts, strict=True):
                store = memory(_file_name(device)) if memory else None
                keeper = Keeper(device, store, read_only=dry_run)
                driver = _driver(device, layout, bus, lease_s, keeper.record)
                self._channels[device.id] = Channel(
                    Wiring(device, bus, driver, keeper), lease_s, on_reading, on_written, dry_run
                )
        self._pair_hybrids()

    async def start(self) -> None:
        self.resume()

    def write(self, setpoint: Setpoint) -> None:
        """Returns at once. A setpoint that has not gone out yet is replaced."""
        channel = self._channels[setpoint.device]
        if channel.device.kind != "meter":
            channel.sender.submit(setpoint)

    def errors(self) -> dict[str, str]:
        """What is wrong now, by device."""
        return {name: each.error for name, each in self._channels.items() if each.error}

    def driver(self, device: str) -> Driver:
        return self._channels[device].driver

    def held(self) -> list[str]:
        """The devices that are not as they were found."""
        return [name for name, each in self._channels.items() if each.keeper.record.held]

    async def pause(self) -> None:
        """Stop all traffic and disconnect, as a node that died would."""
        tasks, self._tasks = self._tasks, []
        try:
            while tasks := [task for task in tasks if task.cancel()]:
                await asyncio.wait(tasks, timeout=_CANCEL_AGAIN_S)
        finally:
            for bus in self._buses:
                bus.close()
            for channel in self._channels.values():
                channel.sender.drop()
                channel.sender.idle.set()
                channel.driver.doubt()

    def resume(self) -> None:
        if self._tasks:
            return
        for name, channel in self._channels.items():
            self._tasks.append(asyncio.create_task(channel.poll_forever(), name=f"poll {name}"))
            writer = channel.sender.write_forever()
            self._tasks.append(asyncio.create_task(writer, name=f"write {name}"))

    async def close(self, *, flush: bool = True) -> None:
        """Finish pending writes, for at most FLUSH_S, and disconnect."""
        senders = [channel.sender for channel in self._channels.values()]
        try:
            if flush and self._tasks:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(FLUSH_S):
                        # One half of a hybrid can give the other more to write.
                        while busy := [each for each in senders if not each.idle.is_set()]:
                            await busy[0].idle.wait()
        finally:
            await self.pause()

    def _pair_hybrids(self) -> None:
        units = {(each.device.place, each.device.kind): each for each in self._channels.values()}
        for (place, kind), pv in units.items():
            if kind == "pv" and (battery := units.get((place, "battery"))):
                pv.driver.partner, battery.driver.partner = battery.driver, pv.driver
                pv.sender.follower, battery.sender.follower = battery.sender, pv.sender


def _driver(
    device: DeviceSettings, layout: RegisterMap | None, bus: Bus, lease_s: float, record: Record
) -> Driver:
    if layout is not None:
        return MappedDriver(device, layout, bus, lease_s, record)
    if device.kind == "meter":
        return MeterDriver(device, bus)
    return SunSpecDriver(device, bus, lease_s, record)


def _file_name(device: DeviceSettings) -> str:
    """An id is a user's text, and may hold anything that a file's name cannot."""
    digest = hashlib.sha256(device.id.encode(errors="backslashreplace")).hexdigest()
    return f"device-{digest[:16]}.json"
