"""Who may connect to a port, and who makes room when it is full."""

import asyncio
import ipaddress
from collections import Counter
from collections.abc import Sequence

import structlog


def peer_host(transport: asyncio.BaseTransport) -> str:
    """An IPv4 peer of a socket that serves both families is given as IPv4."""
    peer = transport.get_extra_info("peername")
    return plain_host(peer[0]) if peer else ""


def plain_host(host: str) -> str:
    return host.removeprefix("::ffff:") if "." in host else host


class Door:
    """A newcomer is always let in, since peers that die leave their connections half open."""

    def __init__(self, name: str, places: int, allowed: Sequence[str] | None = None) -> None:
        self._name, self._places = name, places
        self._silent: dict[asyncio.Transport, str] = {}
        self._talking: dict[asyncio.Transport, str] = {}
        """Each connection's host, from the one heard longest ago."""
        self.allow(allowed)

    def allow(self, networks: Sequence[str] | None) -> None:
        """None allows every address. Those that are connected and no longer allowed must go."""
        self._allowed = None if networks is None else list(map(ipaddress.ip_network, networks))
        for transport, host in (self._silent | self._talking).items():
            if not self._is_allowed(host):
                self._turn_out(transport)

    def _is_allowed(self, host: str) -> bool:
        if self._allowed is None:
            return True
        return bool(host) and any(ipaddress.ip_address(host) in each for each in self._allowed)

    def admit(self, transport: asyncio.Transport) -> bool:
        host = peer_host(transport)
        if not self._is_allowed(host):
            structlog.get_logger().warning("connection refused", port=self._name, host=host)
            transport.abort()
            return False
        if len(self._silent) + len(self._talking) >= self._places:
            # One that has never spoken goes first, and of those, one from the host that has most.
            crowd = self._silent or self._talking
            [(most, _)] = Counter(crowd.values()).most_common(1)
            self._turn_out(next(other for other, at in crowd.items() if at == most))
        self._silent[transport] = host
        return True

    def heard(self, transport: asyncio.Transport) -> None:
        """It has sent a whole request."""
        if (host := self._silent.get(transport, self._talking.get(transport))) is not None:
            self.left(transport)
            self._talking[transport] = host

    def left(self, transport: asyncio.Transport) -> None:
        self._silent.pop(transport, None)
        self._talking.pop(transport, None)

    def close(self) -> None:
        for transport in [*self._silent, *self._talking]:
            self._turn_out(transport)

    def _turn_out(self, transport: asyncio.Transport) -> None:
        self.left(transport)
        transport.abort()
