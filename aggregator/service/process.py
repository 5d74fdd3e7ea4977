"""The service's life: sockets, readiness, signals and the watchdog."""

import asyncio
import contextlib
import signal
import socket
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any

import structlog
import uvicorn

from aggregator.config import MAKE_TOKEN, journal_path, read_token
from aggregator.journal.recorder import Recorder
from aggregator.service.desk import Desk
from aggregator.service.http.api import create_app
from aggregator.service.http.guard import Policy, host_name
from aggregator.service.scada.modbus import ScadaServer
from dcn.errors import DcnError, InputError
from dcn.node.links import addresses
from dcn.node.notify import Notifier
from dcn.settings.aggregator import AggregatorSettings, load_aggregator
from dcn.settings.fields import is_loopback, join_address, split_address

MAX_HTTP_CONNECTIONS = 256
_GOODBYE_S = 3
_FIXED_AT_START = ("listen", "modbus_listen", "journal")


class _HttpServer(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The signals are the whole service's."""
        yield


def _policy(settings: AggregatorSettings, config: Path, listen: str) -> Policy:
    names = settings.service.allowed_hosts
    try:
        hosts = frozenset(host_name(name) for name in (listen, *names))
    except ValueError as error:
        raise InputError(f"{config}: [service] allowed_hosts: {error}") from None
    token = read_token(settings)
    # A host name means a proxy or a tunnel, whose users arrive on loopback from anywhere.
    if token is None and (names or not is_loopback(split_address(listen)[0])):
        cause = "allowed_hosts is set" if names else f"{listen} is not on loopback"
        raise InputError(
            f"{config}: {cause}, so the service needs a token: "
            f"name a file in [service] token_file, and fill it with {MAKE_TOKEN}"
        )
    return Policy(token, hosts)


def _address(sock: socket.socket) -> str:
    return join_address(*sock.getsockname()[:2])


class Service:
    def __init__(self, config: Path, listen: str | None = None) -> None:
        self._config = config
        self._settings = load_aggregator(config)
        self._listen = listen or self._settings.service.listen
        self._policy = _policy(self._settings, config, self._listen)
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
            scada_socket = None
            if options.modbus_listen:
                scada_socket = stack.enter_context(
                    addresses.listen(options.modbus_listen, "modbus_listen")
                )
            recorder = Recorder(journal_path(self._settings, self._config), options.retention_days)
            desk = Desk(self._settings, recorder)
            recording = asyncio.create_task(recorder.run())
            stack.push_async_callback(asyncio.wait, [recording], timeout=_GOODBYE_S)
            stack.callback(recorder.close)
            await stack.enter_async_context(desk.connection)

            banner = f"ready http://{_address(http_socket)}/"
            if scada_socket:
                banner += f" modbus {_address(scada_socket)}"
                await stack.enter_async_context(self._scada(desk, scada_socket))
            serving = await stack.enter_async_context(self._http(desk, http_socket))
            chores = [
                asyncio.create_task(chore)
                for chore in (stop.wait(), desk.keep_watch(), self._reload_on(reload, desk))
            ]
            feeding = asyncio.create_task(
                self._notifier.feed_watchdog(desk.alive, lambda: _summary(desk))
            )
            for task in (*chores, feeding):
                stack.callback(task.cancel)
            self._notifier.ready()
            print(banner, flush=True)

            fault = desk.connection.pump.failure
            watched: list[asyncio.Future[Any]] = [*chores, recording, serving, fault]
            done, _ = await asyncio.wait(watched, return_when=asyncio.FIRST_COMPLETED)
            self._notifier.stopping()
            if not stop.is_set():
                raise DcnError(f"the service stopped on a fault: {done.pop().result()!r}")

    @contextlib.asynccontextmanager
    async def _scada(self, desk: Desk, sock: socket.socket) -> AsyncIterator[None]:
        if not is_loopback(sock.getsockname()[0]):
            self._log.warning(
                "MODBUS has no authentication: whoever reaches this port commands the fleet",
                address=_address(sock),
            )
        server = ScadaServer(desk)
        await server.start(sock)
        try:
            yield
        finally:
            server.close()

    @contextlib.asynccontextmanager
    async def _http(self, desk: Desk, sock: socket.socket) -> AsyncIterator[asyncio.Task[None]]:
        server = _HttpServer(
            uvicorn.Config(
                create_app(desk, self._policy),
                ws="none",
                lifespan="off",
                log_config=None,
                log_level="warning",
                access_log=False,
                proxy_headers=False,
                server_header=False,
                limit_concurrency=MAX_HTTP_CONNECTIONS,
                timeout_graceful_shutdown=_GOODBYE_S,
            )
        )
        serving = asyncio.create_task(server.serve([sock]))
        try:
            while not (server.started or serving.done()):
                await asyncio.sleep(0.01)
            yield serving
        finally:
            server.should_exit = True
            await serving

    async def _reload_on(self, asked: asyncio.Event, desk: Desk) -> None:
        while True:
            await asked.wait()
            asked.clear()
            self._notifier.reloading()
            try:
                settings = load_aggregator(self._config)
                policy = _policy(settings, self._config, self._listen)
                await desk.reload(settings)
            except (DcnError, OSError) as error:
                self._log.error("reload failed; the old settings stay", reason=str(error))
            else:
                self._policy.token, self._policy.hosts = policy.token, policy.hosts
                self._log.info("settings reloaded")
                for key in _FIXED_AT_START:
                    if getattr(settings.service, key) != getattr(self._settings.service, key):
                        self._log.warning("this setting changes at the next start", key=key)
            self._notifier.ready()


def _summary(desk: Desk) -> str:
    snapshot = desk.snapshot()
    nodes = f"{snapshot.fleet.nodes} of {snapshot.fleet.expected_nodes} nodes."
    return " ".join([nodes, *(alarm.message for alarm in snapshot.alarms)])
