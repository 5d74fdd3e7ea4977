"""A name for each node that is safe as a folder, a host name and a Compose service.

An id may be any text. It appears as itself only inside settings and certificates.
"""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Mapping

_LABEL = r"[A-Za-z0-9]([A-Za-z0-9-]*[A-Za-z0-9])?"
_HOST_NAME = re.compile(rf"{_LABEL}(\.{_LABEL})*")
_MAX_LENGTH = 63
# Resolvers read "7", "10.1" and "0x7f" as IP addresses.
_NUMERIC = re.compile(r"(.*\.)?([0-9]+|0x[0-9a-f]*)")
# Taken by the aggregator and by every machine, or not allowed as a folder on Windows.
_RESERVED = re.compile(r"aggregator|(.*\.)?localhost|(con|prn|aux|nul|com[0-9]|lpt[0-9])(\..*)?")


def is_safe(name: str) -> bool:
    return (
        len(name) <= _MAX_LENGTH
        and _HOST_NAME.fullmatch(name) is not None
        and not _NUMERIC.fullmatch(name.lower())
        and not _RESERVED.fullmatch(name.lower())
    )


def assign_names(ids: Iterable[str], earlier: Mapping[str, str]) -> dict[str, str]:
    """Each id's name: the id itself where it can be. A name once given does not change."""
    ids = list(ids)
    names = {id: earlier[id] for id in ids if id in earlier}
    # Host names ignore case, as do some file systems. A removed site's folder is still in the way.
    taken = {name.lower() for name in earlier.values()}
    for id in sorted(ids, key=lambda id: (not is_safe(id), id)):
        if id in names:
            continue
        name = id if is_safe(id) else slug(id)
        if name.lower() in taken:
            name = f"{slug(id)}-{hashlib.sha256(id.encode()).hexdigest()[:10]}"
        names[id] = name
        taken.add(name.lower())
    return names


def slug(id: str) -> str:
    letters = unicodedata.normalize("NFKD", id.casefold()).encode("ascii", "ignore").decode()
    words = re.sub(r"[^a-z0-9]+", "-", letters).strip("-")[:40].rstrip("-")
    return words if is_safe(words) else f"node-{words}".rstrip("-")
