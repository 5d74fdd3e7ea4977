"""What a peer may cost a node. docs/security.md states these figures."""

from dataclasses import dataclass

MESSAGES_PER_S = 5_000
"""Per connection, and the burst too. Past it the node reads more slowly, and loses nothing."""
BYTES_PER_MESSAGE = 1_024
"""Each this many bytes count as one more message, so that large ones are no way round the rate."""
SEND_QUEUE_BYTES = 262_144
"""Hundreds of messages. A peer that far behind is better served by a new connection."""
SOCKET_BUFFER_BYTES = 65_536
"""The kernel's part of the send queue, which would otherwise grow to megabytes of old news."""
HANDSHAKE_S = 5.0
HANDSHAKE_BYTES = 32_768
PENDING_HANDSHAKES = 64
CONNECTIONS_PER_S = 100
"""New ones, with a burst of twice that. A TLS handshake costs CPU before it proves anything."""
AGGREGATOR_CONNECTIONS = 8
"""A service, its standby, and room for operators' one-off commands."""
HEALTH_CONNECTIONS = 16
HEALTH_REQUEST_BYTES = 8_192
HEALTH_REQUESTS_PER_S = 20
"""With a burst of five times that. A scrape shares the loop with the protocol."""


@dataclass(slots=True)
class Bucket:
    """A token bucket that starts full."""

    per_s: float
    burst: float
    _used: float = 0.0
    _at: float = 0.0

    def spend(self, tokens: float, now: float) -> float:
        """Take the tokens, on credit if need be. Returns the seconds until the debt is paid."""
        used = self._used - (now - self._at) * self.per_s
        self._used = used = used + tokens if used > 0 else tokens
        self._at = now
        return (used - self.burst) / self.per_s if used > self.burst else 0.0

    def allows(self, now: float) -> bool:
        """Take one token if there is one."""
        if self.spend(1, now) > 0:
            self._used -= 1
            return False
        return True
