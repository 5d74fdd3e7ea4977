"""The one kind of WebSocket frame that is on the hot path: a whole message, in a single frame.

websockets takes ten times as long over it. Every other frame, and every fault, is still its job.
"""

import os
import struct
from collections.abc import Sequence

from websockets.frames import apply_mask  # type: ignore[attr-defined]

from dcn.protocol.wire import MAX_MESSAGE_BYTES

_TEXT, _BINARY = 0x81, 0x82
"""A first byte with FIN set and no reserved bit."""
_MASKED = 0x80
_SHORT, _MEDIUM, _LONG = struct.Struct("!BB"), struct.Struct("!BBH"), struct.Struct("!BBQ")

Frame = tuple[bytes, bytes | None]
"""The bytes as they came, and if they are a whole message, its payload."""


def pack(payloads: Sequence[bytes], *, masked: bool) -> bytes:
    """One text frame for each. A client masks its frames, and a server does not."""
    flag = _MASKED if masked else 0
    packed = []
    for payload in payloads:
        size = len(payload)
        if size < 126:
            packed.append(_SHORT.pack(_TEXT, flag | size))
        elif size < 65_536:
            packed.append(_MEDIUM.pack(_TEXT, flag | 126, size))
        else:
            packed.append(_LONG.pack(_TEXT, flag | 127, size))
        if masked:
            key = os.urandom(4)
            packed += (key, apply_mask(payload, key))
        else:
            packed.append(payload)
    return b"".join(packed)


def split(data: bytes, *, masked: bool) -> tuple[list[Frame], bytes]:
    """The complete frames, and what is left. One that is too large is given by its header."""
    frames: list[Frame] = []
    at, size_of_data = 0, len(data)
    while at + 2 <= size_of_data:
        first, second = data[at], data[at + 1]
        size, start = second & 0x7F, at + 2
        if size >= 126:
            start += 2 if size == 126 else 8
            size = int.from_bytes(data[at + 2 : start])
        has_mask = second >= _MASKED
        if has_mask:
            start += 4
        end = start + size
        if start <= size_of_data and size > MAX_MESSAGE_BYTES:
            return [*frames, (data[at:start], None)], b""
        if end > size_of_data:
            break
        if has_mask != masked or (first != _TEXT and first != _BINARY):
            payload = None
        elif masked:
            payload = apply_mask(data[start:end], data[start - 4 : start])
        else:
            payload = data[start:end]
        frames.append((data[at:end], payload))
        at = end
    return frames, data[at:]
