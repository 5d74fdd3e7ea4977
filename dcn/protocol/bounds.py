"""The kinds of value that cross a link. The bounds, far beyond real use, keep sums finite."""

import zlib
from typing import Annotated

from pydantic import Field

from dcn.protocol.settings import MAX_COMMAND_NODES, MAX_HOLD_S

MAX_COUNT = 2**53
"""The largest whole number that every JSON reader keeps exact."""

Name = Annotated[str, Field(max_length=64)]
Names = Annotated[tuple[Name, ...], Field(max_length=MAX_COMMAND_NODES)]
Count = Annotated[int, Field(ge=0, le=MAX_COUNT)]
Power = Annotated[float, Field(ge=-1e15, le=1e15)]
Width = Annotated[float, Field(ge=0, le=1e15)]
Level = Annotated[float, Field(ge=0, le=3)]
Fraction = Annotated[float, Field(ge=-1, le=1)]
Seconds = Annotated[float, Field(ge=0, le=MAX_HOLD_S)]


def tag_of(*parts: object) -> int:
    """A short number that stands for these, the same on every machine."""
    return zlib.crc32(ascii(parts).encode())


def link_tag(one: str, other: str) -> int:
    """The same at both ends."""
    return tag_of(*sorted((one, other)))
