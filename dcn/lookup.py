"""Reaching a host by name, so that a slow name server or a dead address delays nothing else.

The event loops' own look-ups share a few threads, which a few slow names can fill, and they wait
for each address in turn.
"""

import asyncio
import contextlib
import ipaddress
import os
import socket
import threading
from typing import Any

_STAGGER_S = 0.25
"""How long an address has to itself before the next is tried beside it, as in RFC 8305."""
_FRESH_WITHIN_S = 0.25
"""How long the last answer waits for a newer one. A name server that works is quicker."""

Address = tuple[socket.AddressFamily, tuple[Any, ...]]


class Destination:
    """One host and port, for one caller, who keeps it from one attempt to the next.

    With `remember`, the last answer stands in while the name server is slow or failing. That is
    only for a peer that proves who it is, since its old address may now be another's.
    """

    def __init__(self, host: str, port: int, *, remember: bool = False) -> None:
        self.host, self.port = host, port
        self._remember = remember
        self._known: list[Address] = []
        self._asking: asyncio.Future[list[Address] | OSError] | None = None
        self._reached: Address | None = None
        self._passed_over: list[Address] = []

    async def connect(self, timeout_s: float) -> socket.socket:
        """A connected socket that does not block, to whichever address answers first.

        The time is for connecting: the look-up takes as long as the system lets it. If this call
        is cancelled the look-up goes on, and the next call takes its answer. Raises OSError:
        `socket.gaierror` for the name, and `TimeoutError` if no address answers.
        """
        found = await self._addresses()
        untried = [each for each in found if each not in self._passed_over]
        if not untried:
            self._passed_over.clear()
        self._reached, sock = await _race(untried or found, timeout_s)
        return sock

    def pass_over(self) -> None:
        """What answered was not the peer, so the name's other addresses get their turn."""
        if self._reached is not None:
            self._passed_over.append(self._reached)
            self._reached = None

    async def _addresses(self) -> list[Address]:
        if literal := _literal(self.host, self.port):
            return [literal]
        if self._asking is None:
            self._asking = _ask(self.host, self.port)
        asking = self._asking
        await asyncio.wait([asking], timeout=_FRESH_WITHIN_S if self._known else None)
        if asking.done():
            self._asking, answer = None, asking.result()
            if isinstance(answer, list):
                self._known = answer if self._remember else []
                return answer
            if not self._known:
                raise answer
        return self._known


def _literal(host: str, port: int) -> Address | None:
    try:
        version = ipaddress.ip_address(host).version
    except ValueError:
        return None
    if "%" in host:
        return None  # Only the system knows the number of that interface.
    return (socket.AF_INET if version == 4 else socket.AF_INET6), (host, port)


def _ask(host: str, port: int) -> asyncio.Future[list[Address] | OSError]:
    """Look a name up on a thread of its own, which does not hold up the process's exit."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[list[Address] | OSError] = loop.create_future()

    def look_up() -> None:
        answer: list[Address] | OSError
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            answer = list(dict.fromkeys((family, where) for family, *_, where in found))
        except OSError as error:
            answer = error
        except ValueError:
            answer = socket.gaierror(socket.EAI_NONAME, "Not a host name")
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(future.set_result, answer)

    try:
        threading.Thread(target=look_up, name="lookup", daemon=True).start()
    except RuntimeError:
        future.set_result(OSError("no thread is free to look the name up"))
    return future


async def _race(addresses: list[Address], timeout_s: float) -> tuple[Address, socket.socket]:
    """Start on each address in turn, sooner if the last has failed, and keep the first through."""
    waiting, errors = addresses[::-1], list[OSError]()
    attempts: dict[asyncio.Future[None], tuple[Address, socket.socket]] = {}
    loop = asyncio.get_running_loop()
    # However many there are, the last still has half of the time.
    stagger_s = min(_STAGGER_S, timeout_s / 2 / len(addresses))
    try:
        async with asyncio.timeout(timeout_s):
            while waiting or attempts:
                if waiting:
                    address = waiting.pop()
                    try:
                        sock = _start(address)
                    except OSError as error:
                        errors.append(error)
                        continue
                    ended = loop.create_future()
                    attempts[ended] = (address, sock)
                    loop.add_writer(sock.fileno(), _end, ended)
                done, _ = await asyncio.wait(
                    attempts,
                    timeout=stagger_s if waiting else None,
                    return_when=asyncio.FIRST_COMPLETED,
                )
                for ended in done:
                    address, sock = attempts.pop(ended)
                    loop.remove_writer(sock.fileno())
                    number = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
                    if not number:
                        return address, sock
                    sock.close()
                    errors.append(OSError(number, os.strerror(number)))
    finally:
        for _, sock in attempts.values():
            loop.remove_writer(sock.fileno())
            sock.close()
    # A host that refuses says more than an address for which this machine has no route.
    raise min(errors, key=lambda error: not isinstance(error, ConnectionRefusedError))


def _start(address: Address) -> socket.socket:
    """Begin to connect. The loop's `sock_connect` would send the address to its threads again."""
    family, where = address
    sock = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        sock.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            sock.connect(where)
    except OSError:
        sock.close()
        raise
    return sock


def _end(attempt: asyncio.Future[None]) -> None:
    if not attempt.done():
        attempt.set_result(None)
