"""The list of revoked certificates, which stands in `ca.pem` ahead of the authority's own.

It goes wherever that file goes, so it cannot be left behind, and a file that was cut short has no
authority. It names holders, not serial numbers: each renewal has a new number for the same key.
It has no dates, so no clock can end it.
"""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

from dcn.errors import InputError

_PREFIX = "dcn-revoked"
_ENTRY = re.compile(rf"{_PREFIX} (node|aggregator) (\S+) ([0-9]{{1,9}})")


@dataclass(frozen=True, slots=True)
class Revoked:
    times: Mapping[tuple[str, str], int] = field(default_factory=dict)
    """How often each role and id has been revoked. Its certificates since then carry that number,
    their generation, and those of a lower one are void."""

    @classmethod
    def read(cls, path: Path) -> "Revoked":
        try:
            text = path.read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        lines = [line.strip() for line in text.splitlines() if _PREFIX in line]
        entries = filter(None, map(_ENTRY.fullmatch, lines))
        found = cls({(entry[1], unquote(entry[2])): int(entry[3]) for entry in entries})
        if lines != found.text.splitlines():
            raise InputError(
                f"{path}: its list of revoked certificates is damaged; put back a good copy"
            )
        return found

    @property
    def text(self) -> str:
        """The lines for `ca.pem`, with a checksum. Readers of PEM pass over them."""
        entries = "".join(
            f"{_PREFIX} {role} {quote(id)} {times}\n"
            for (role, id), times in sorted(self.times.items())
        )
        checksum = hashlib.sha256(entries.encode()).hexdigest()
        return f"{entries}{_PREFIX}-sha256 {checksum}\n" if entries else ""

    @property
    def count(self) -> int:
        """Every revocation adds one, so of one authority's lists the newer has the higher."""
        return sum(self.times.values())

    def generation(self, role: str, id: str) -> int:
        """The first that is valid."""
        return self.times.get((role, id), 0)

    def __or__(self, other: "Revoked") -> "Revoked":
        holders = {*self.times, *other.times}
        return Revoked({h: max(self.generation(*h), other.generation(*h)) for h in holders})
