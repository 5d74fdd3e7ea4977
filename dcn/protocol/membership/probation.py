"""Keeps a link that fails again and again out of the fleet, for a growing time."""

from typing import NamedTuple

from dcn.protocol.settings import ProtocolSettings

_FREE_FAILURES = 1
"""A restart or a blink costs nothing. A second soon after it is a pattern."""
_MOST_DOUBLINGS = 5
"""The longest wait is 32 silences, about 8 leases."""
_FORGIVEN_LEASES = 12
"""A link with no failure for so long starts afresh. It is longer than the longest wait."""


class _Record(NamedTuple):
    failures: int
    at: float


class Probation:
    """A link is used while neither end keeps it out. Heartbeats cross it all the same."""

    def __init__(self, settings: ProtocolSettings) -> None:
        self._settings = settings
        self._records: dict[str, _Record] = {}
        self._until: dict[str, float] = {}
        self._kept_out_by: set[str] = set()
        self._waived: set[str] = set()

    def keeps_out(self, peer: str) -> bool:
        return peer in self._until

    def allows(self, peer: str) -> bool:
        return peer not in self._until and peer not in self._kept_out_by

    def link_up(self, peer: str, now: float) -> None:
        if (strikes := self._failures(peer, now) - _FREE_FAILURES) > 0:
            doublings = min(strikes - 1, _MOST_DOUBLINGS)
            self._until[peer] = now + self._settings.silence_s * 2**doublings

    def link_down(self, peer: str, now: float, *, was_used: bool) -> None:
        """Only a failure that follows a whole wait shows that the wait was too short."""
        counts = was_used and peer not in self._waived
        self._records[peer] = _Record(self._failures(peer, now) + counts, now)
        self._waived.discard(peer)
        self._until.pop(peer, None)
        self._kept_out_by.discard(peer)

    def hear(self, peer: str, now: float, *, kept_out: bool, waive: bool) -> None:
        """A wait ends only on a sign of life after it."""
        if kept_out:
            self._kept_out_by.add(peer)
        else:
            self._kept_out_by.discard(peer)
        waited = now >= self._until.get(peer, now)
        if waive and not waited:
            self._waived.add(peer)
        if waive or waited:
            self._until.pop(peer, None)

    def _failures(self, peer: str, now: float) -> int:
        record = self._records.get(peer)
        forgiven_s = _FORGIVEN_LEASES * self._settings.lease_s
        return record.failures if record is not None and now < record.at + forgiven_s else 0
