"""The service's life: sockets, readiness, signals and the watchdog."""

import asyncio
import contextlib
import signal
import socket
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

import structlog

from aggregator.config import journal_path
from aggregator.journal.recorder import Recorder
from aggregator.service.desk import Desk
from aggregator.service.door import Door
from aggregator.service.http.api import create_app
from aggregator.service.http.guard import Guard, read_policy
from aggregator.service.http.server import GOODBYE_S, load_certificate, serving
from aggregator.service.scada.modbus import ModbusPort
from aggregator.service.scada.station import Station
from aggregator.service.scheduler import Scheduler
from aggregator.service.watch import Watch
from dcn.errors import DcnError, MissingExtraError
from dcn.node.links import addresses
from dcn.node.notify import Notifier
from dcn.settings.aggregator import ServiceSettings, load_aggregator
from dcn.settings.fields import is_loopback, join_address

_FIXED_AT_START = ("listen", "modbus_listen", "dnp3_listen", "journal")


class ScadaPort(Protocol):
    door: Door

    def configure(self, settings: ServiceSettings) -> None: ...
    async def listen(self, sock: socket.socket) -> asyncio.Server: ...


def _address(sock: socket.socket) -> str:
    return join_address(*sock.getsockname()[:2])


def _scada_port(name: str, station: Station, settings: ServiceSettings) -> ScadaPort:
    if name == "modbus":
        return ModbusPort(station, settings)
    from aggregator.service.scada.dnp3 import Dnp3Port

    return Dnp3Port(station, settings)


class Service:
    def __init__(self, config: Path, listen: str | None = None) -> None:
        self._config = config
        self._settings = load_aggregator(config)
        options = self._settings.service
        if options.dnp3_listen and not find_spec("py1815"):
            raise MissingExtraError("[service] dnp3_listen", "dnp3")
        self._listen = listen or options.listen
        self._policy = read_policy(options, config, self._listen)
        self._tls = None
        if options.tls_certificate and options.tls_key:
            self._tls = load_certificate(options.tls_certificate, options.tls_key)
        self._ports: list[ScadaPort] = []
        self._notifier = Notifier()
        self._log = structlog.get_logger()

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT. The fleet keeps its command afterwards."""
        loop = asyncio.get_running_loop()
        stop, reload = asyncio.Event(), asyncio.Event()
        loop.add_signal_handler(signal.SIGTERM, stop.set)
        loop.add_signal_handler(signal.SIGINT, stop.set)
        loop.add_signal_handler(signal.SIGHUP, reload.set)
        options = self._settings.service
        async with contextlib.AsyncExitStack() as stack:
            # The ports come first, so that a second copy stops before it touches the journal.
            http_socket = stack.enter_context(addresses.listen(self._listen, "listen"))
            scada_sockets = {
                name: stack.enter_context(addresses.listen(address, f"{name}_listen"))
                for name, address in (
                    ("modbus", options.modbus_listen),
                    ("dnp3", options.dnp3_listen),
                )
                if address
            }
            recorder = Recorder(journal_path(self._settings, self._config), options.retention_days)
            recorder.refuse_foreign()
            desk = Desk(self._settings, recorder)
            scheduler = Scheduler(desk)
            watch = Watch(desk, scheduler)
            recording = asyncio.create_task(recorder.run())
            stack.push_async_callback(asyncio.wait, [recording], timeout=GOODBYE_S)
            stack.callback(recorder.close)
            await recorder.written()
            await stack.enter_async_context(desk.connection)

            guard = Guard(create_app(desk, watch, scheduler), self._policy)
            banner = f"ready {'https' if self._tls else 'http'}://{_address(http_socket)}/"
            station = Station(desk, watch)
            for name, sock in scada_sockets.items():
                banner += f" {name} {_address(sock)}"
                await self._open_scada(name, sock, station, stack)
            http = await stack.enter_async_context(serving(guard, http_socket, self._tls))
            chores = [
                asyncio.create_task(chore)
                for chore in (
                    stop.wait(),
                    desk.stalls.run(),
                    watch.run(),
                    scheduler.run(),
                    self._reload_on(reload, desk, guard),
                )
            ]
            feeding = asyncio.create_task(self._notifier.feed_watchdog(desk.alive, watch.summary))
            for task in (*chores, feeding):
                stack.callback(task.cancel)
            self._notifier.ready()
            print(banner, flush=True)

            fault = desk.connection.pump.failure
            watched: list[asyncio.Future[Any]] = [*chores, recording, http, fault]
            done, _ = await asyncio.wait(watched, return_when=asyncio.FIRST_COMPLETED)
            self._notifier.stopping()
            if not stop.is_set():
                raise DcnError(f"the service stopped on a fault: {done.pop().result()!r}")

    async def _open_scada(
        self, name: str, sock: socket.socket, station: Station, stack: contextlib.AsyncExitStack
    ) -> None:
        options = self._settings.service
        if not is_loopback(sock.getsockname()[0]) and getattr(options, f"{name}_allow") is None:
            self._log.warning(
                f"{name.upper()} has no authentication: whoever reaches this port commands the "
                f"fleet; name the masters in [service] {name}_allow",
                address=_address(sock),
            )
        port = _scada_port(name, station, options)
        self._ports.append(port)
        stack.callback(port.door.close)
        stack.callback((await port.listen(sock)).close)

    async def _reload_on(self, asked: asyncio.Event, desk: Desk, guard: Guard) -> None:
        while True:
            await asked.wait()
            asked.clear()
            self._notifier.reloading()
            try:
                await self._reload(desk, guard)
            except (DcnError, OSError) as error:
                self._log.error("reload failed; the old settings stay", reason=str(error))
            self._notifier.ready()

    async def _reload(self, desk: Desk, guard: Guard) -> None:
        settings = load_aggregator(self._config)
        options = settings.service
        policy = read_policy(options, self._config, self._listen)
        certificate, key = options.tls_certificate, options.tls_key
        if certificate and key:
            # Tried on another context first: a failure would leave the live one with half a pair.
            load_certificate(certificate, key)
        await desk.reload(settings)
        if certificate and key and self._tls:
            load_certificate(certificate, key, self._tls)
        guard.policy = policy
        for port in self._ports:
            port.configure(options)
        self._log.info("settings reloaded")
        first = self._settings.service
        fixed = [each for each in _FIXED_AT_START if getattr(options, each) != getattr(first, each)]
        for name in fixed + ["tls_certificate"] * (bool(certificate) != bool(self._tls)):
            self._log.warning("this setting changes at the next start", key=name)
