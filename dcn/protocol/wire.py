"""Messages as JSON. Unknown keys and types are ignored, so that versions can mix in a fleet."""

from typing import Annotated

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from dcn.protocol.messages import Message

SUBPROTOCOL = "dcn.v1"
"""The wire protocol's version, agreed in the WebSocket handshake."""

MAX_MESSAGE_BYTES = 32_768
"""Room for every bounded list at once. Most messages are under 400 bytes."""

_ADAPTER: TypeAdapter[Message] = TypeAdapter(
    Annotated[Message, Field(discriminator="t")],
    config=ConfigDict(allow_inf_nan=False, extra="ignore", strict=True),
)
_SERIALIZERS = {kind: TypeAdapter(kind).serializer for kind in Message.__args__}


class WireError(ValueError):
    """The bytes are not a message."""


def encode(message: Message) -> bytes:
    fields = _SERIALIZERS[type(message)].to_json(message, exclude_defaults=True)
    return b'{"t":"%b"%b%b' % (message.t.encode(), b"," * (fields != b"{}"), fields[1:])


def decode(data: bytes | str) -> Message | None:
    """The message, or None for a type that only a later version knows."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise WireError(f"a message of {len(data)} bytes is over the limit of {MAX_MESSAGE_BYTES}")
    try:
        return _ADAPTER.validate_json(data)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        if first["type"] == "union_tag_invalid":
            return None
        where = ".".join(str(part) for part in first["loc"])[:80]
        raise WireError(f"malformed message: {where or 'top level'}: {first['msg']}") from None
