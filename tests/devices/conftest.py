import asyncio
import json
import os
import time
import tty

import pytest

from dcn.devices.pool import DevicePool
from dcn.plant.inverter import Quirks
from dcn.plant.modbus import ModbusServer
from dcn.plant.physics import Plant
from dcn.plant.server import InverterServer
from dcn.protocol.effects import Setpoint


class File:
    """One of a node's state files, in a dict that stands for the disk."""

    def __init__(self, disk, name):
        self._disk, self._name = disk, name

    def load(self):
        return json.loads(self._disk.get(self._name, "{}"))

    async def save(self, data):
        self._disk[self._name] = json.dumps(data)
        return True


class Rig:
    """Servers on loopback and a pool that talks to them, all closed after the test."""

    def __init__(self):
        self.skipped_s = 0.0
        self.readings, self.written, self.requests = {}, [], []
        self._servers, self._pools, self._closers = [], [], []

    def clock(self):
        """The plants' clock, which moves only when a test adds to `skipped_s`."""
        return self.skipped_s

    async def simulate(self, *devices, sun=1000, framing="tcp", **quirks):
        self.plants = {d.id: Plant(d, self.clock(), sun) for d in devices}
        units = {d.unit: self.plants[d.id] for d in devices}
        server = InverterServer(units, clock=self.clock, framing=framing, quirks=Quirks(**quirks))
        self.inverters = {d.id: server.inverters[d.unit] for d in devices}
        return await self.start(server, framing)

    async def serve(self, units, framing="tcp"):
        return await self.start(ModbusServer(units, framing=framing), framing)

    async def connect(self, *devices, lease_s=10, wait=True, dry_run=False, disk=None, **changes):
        self._connected = (devices, {"lease_s": lease_s, "disk": disk} | changes)
        changes = {"address": self.address, "poll_s": 0.02, "timeout_s": 5} | changes
        self.readings = {device.id: [] for device in devices}
        self.pool = DevicePool(
            [device.model_copy(update=changes) for device in devices],
            lease_s,
            lambda name, reading: self.readings[name].append(reading),
            dry_run=dry_run,
            on_written=self.written.append,
            memory=None if disk is None else lambda name: File(disk, name),
        )
        self._pools.append(self.pool)
        await self.pool.start()
        if wait:
            await self.until(lambda: all(any(each) for each in self.readings.values()))

    async def restart(self, **changes):
        """The node is killed, and started again."""
        await self.pool.close(flush=False)
        devices, options = self._connected
        await self.connect(*devices, **options | changes)

    async def run(self, *devices, **quirks):
        await self.simulate(*devices, **quirks)
        await self.connect(*devices)

    async def set(self, name, power_kw, kvar=None):
        count, setpoint = len(self.written), Setpoint(name, power_kw, kvar)
        self.pool.write(setpoint)
        await self.until(lambda: setpoint in self.written[count:])

    async def insist(self, name, power_kw):
        """As `set`, for time-outs so short that a busy machine may make the pool drop a write."""
        setpoint = Setpoint(name, power_kw)
        await self.until(lambda: setpoint in self.written or self.pool.write(setpoint))

    async def fresh(self, name):
        """A reading that was begun after this call."""
        count = len(self.readings[name])
        await self.until(lambda: len(self.readings[name]) >= count + 2)
        return self.readings[name][-1]

    async def error(self, name, words):
        await self.until(lambda: words in self.pool.errors().get(name, ""))

    async def until(self, condition):
        give_up_at = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < give_up_at, [pool.errors() for pool in self._pools]
            await asyncio.sleep(0.003)

    def writes(self):
        """(function, address) of each write that has reached a server."""
        return [(r[0], int.from_bytes(r[1:3])) for r in self.requests if r[0] in (6, 16)]

    async def as_serial_port(self, echo=False):
        """Put a pseudo-terminal in front of the RTU server, and use it from now on."""
        master, slave = os.openpty()
        tty.setraw(slave)
        reader, writer = await asyncio.open_connection("127.0.0.1", self.server.port)
        loop = asyncio.get_running_loop()

        def pass_on():
            request = os.read(master, 1024)
            if echo:  # In two parts, as a USB adapter may hand it over.
                os.write(master, request[:3])
                loop.call_later(0.002, finish_echo, request)
            else:
                writer.write(request)

        def finish_echo(request):
            if not writer.is_closing():
                os.write(master, request[3:])
                writer.write(request)

        loop.add_reader(master, pass_on)

        async def copy_back():
            while data := await reader.read(1024):
                os.write(master, data)

        self._closers += [asyncio.create_task(copy_back()).cancel, writer.close]
        self._closers += [lambda: (loop.remove_reader(master), os.close(master), os.close(slave))]
        self.address = os.ttyname(slave)

    async def close(self):
        for pool in self._pools:
            await pool.close(flush=False)
        for close in self._closers:
            close()
        for server in self._servers:
            await server.close()

    async def start(self, server, framing="tcp"):
        answer = server.answer
        server.answer = lambda unit, request: self.requests.append(request) or answer(unit, request)
        await server.start()
        self._servers.append(server)
        self.server = server
        self.address = f"{'rtu://' if framing == 'rtu' else ''}127.0.0.1:{server.port}"
        return server


@pytest.fixture
async def rig():
    rig = Rig()
    yield rig
    await rig.close()
