"""One WebSocket: websockets' sans-I/O layer, under TLS or not, on an asyncio transport.

Everything happens in the transport's callbacks, so a message costs no task switch.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Protocol, cast

from websockets.client import ClientProtocol
from websockets.frames import CloseCode, Frame, Opcode
from websockets.http11 import Request, Response
from websockets.protocol import State
from websockets.server import ServerProtocol

from dcn.node import limits
from dcn.node.links import frames, tls
from dcn.node.links.admission import Standing
from dcn.node.logs import printable
from dcn.protocol.messages import Message
from dcn.protocol.wire import WireError, decode

_SLICE_BYTES = 16_384
"""The most that one connection may have parsed before the others get their turn."""
_FAREWELL_S = 1.0
_MUTE_S = 120.0
_TLS_HANDSHAKE = b"\x16\x03"
_MISMATCH = b"HTTP/1.1 400 Bad Request\r\nContent-Length: 28\r\n\r\nboth ends need a [tls] table"


class _Unconnected(asyncio.Transport):
    """Stands in until the loop has made the connection, which may be given up before then."""

    def is_closing(self) -> bool:
        return True

    def abort(self) -> None:
        pass


_UNCONNECTED = _Unconnected()


class Owner(Protocol):
    """Decides who is let in, and takes what they send."""

    def connected(self, connection: "Connection") -> None: ...
    def secured(self, connection: "Connection") -> None: ...
    def requested(self, connection: "Connection", request: Request) -> None: ...
    def answered(self, connection: "Connection", response: Response) -> None: ...
    def received(self, connection: "Connection", message: Message, now: float) -> None: ...
    def throttled(self, connection: "Connection") -> None: ...
    def ended(self, connection: "Connection", reason: str, fault: bool) -> None: ...
    def gone(self, connection: "Connection") -> None: ...


class Connection(asyncio.Protocol):
    """The owner hears `ended` once, when its use is over, and `gone` when its socket shuts."""

    def __init__(
        self, owner: Owner, websocket: ClientProtocol | ServerProtocol, session: tls.Session | None
    ) -> None:
        self.websocket = websocket
        self.session = session
        self.peer = ""
        self.host = ""
        self.standing = Standing()
        """The peer's, from the handshake."""
        self.is_incoming = isinstance(websocket, ServerProtocol)
        self.from_aggregator = False
        self.is_open = False
        self.is_ended = False
        self._owner = owner
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport = _UNCONNECTED
        self._timer: asyncio.TimerHandle | None = None
        self._rate = limits.Bucket(limits.MESSAGES_PER_S, limits.MESSAGES_PER_S)
        self._handshake_bytes = 0
        self._partial = b""
        self._fragments: bytes | None = None
        self._paused = False

    def open(self, peer: str) -> None:
        """The handshake has passed."""
        self.peer, self.is_open = peer, True
        self._cancel_timer()

    def send(self, payloads: Sequence[bytes]) -> None:
        """Write some messages, in one piece."""
        self._write(frames.pack(payloads, masked=not self.is_incoming))

    def flush(self) -> None:
        """Write what has been given to `websocket`."""
        self._write(b"".join(self.websocket.data_to_send()))

    def close(self, reason: str, code: int | None = None, *, fault: bool = True) -> None:
        """End it, and give the peer a moment to read why."""
        if self.is_ended:
            return
        if code is not None and self.websocket.state is State.OPEN:
            self.websocket.send_close(code, reason.encode()[:120].decode(errors="ignore"))
        self._end(reason, fault)
        with contextlib.suppress(ssl.SSLError):
            self.flush()
        if not self._transport.is_closing():
            # Closing with input unread would reset the connection, and lose our last words.
            with contextlib.suppress(OSError):
                self._transport.write_eof()
            self._after(_FAREWELL_S, self.abort)

    def abort(self, reason: str = "dropped", *, fault: bool = False) -> None:
        """End it now. What is queued is discarded, in the kernel too, so it cannot arrive late."""
        self._end(reason, fault)
        self._set_option(socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()

    def mute(self) -> None:
        """Say and hear nothing more, as after a power cut, until the peer gives up."""
        self._end("muted", False)
        self._after(_MUTE_S, self.abort)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.host = str((transport.get_extra_info("peername") or ("",))[0])
        self._transport.set_write_buffer_limits(high=limits.SEND_QUEUE_BYTES)
        self._set_option(socket.SO_SNDBUF, limits.SOCKET_BUFFER_BYTES)
        self._set_option(socket.TCP_NODELAY, 1, socket.IPPROTO_TCP)
        slow = f"no handshake within {limits.HANDSHAKE_S:g} s"
        self._after(limits.HANDSHAKE_S, lambda: self.abort(slow, fault=True))
        self._owner.connected(self)
        if self.is_ended:
            return
        if self.session is None:
            self._owner.secured(self)
        else:
            self.session.decrypt(b"")
        self.flush()

    def data_received(self, data: bytes) -> None:
        if self.is_ended:
            return
        data, rest = data[:_SLICE_BYTES], data[_SLICE_BYTES:]
        now = monotonic()
        try:
            if not self.is_open:
                count = self._read_handshake(data, now)
            else:
                count = self._parse(self.session.decrypt(data) if self.session else data, now)
        except ssl.SSLError as error:
            self.close(tls.explain(error))
            return
        except WireError as error:
            self.close(printable(str(error)), CloseCode.INVALID_DATA)
            return
        except Exception as error:
            self.abort(f"internal error: {printable(repr(error))}", fault=True)
            self._loop.call_exception_handler({"message": "message fault", "exception": error})
            return
        wait_s = self._rate.spend((count or 1) + len(data) / limits.BYTES_PER_MESSAGE, now)
        if (wait_s or rest) and not self.is_ended:
            if wait_s:
                self._owner.throttled(self)
            self._pause(True)
            self._loop.call_later(wait_s, self._go_on, rest)
        elif self._paused:
            self._pause(False)

    def pause_writing(self) -> None:
        self.abort("the peer is not reading: its send queue is full", fault=True)

    def connection_lost(self, error: Exception | None) -> None:
        cause = getattr(error, "strerror", None) or "connection closed"
        self._end(cause.lower() + ("" if self.is_open else " during the handshake"), False)
        self._cancel_timer()
        self._owner.gone(self)

    def _read_handshake(self, data: bytes, now: float) -> int:
        other_kind = _TLS_HANDSHAKE if self.session is None else b"GET "
        if not self._handshake_bytes and data.startswith(other_kind):
            # A plain dialler reads this, and a TLS one learns the same from failing to.
            self._transport.write(_MISMATCH)
            speaks = "speaks" if self.session is None else "does not speak"
            self.close(f"the peer {speaks} TLS: both ends need a [tls] table")
            return 0
        self._handshake_bytes += len(data)
        if self._handshake_bytes > limits.HANDSHAKE_BYTES:
            self.abort(f"a handshake of over {limits.HANDSHAKE_BYTES} bytes", fault=True)
            return 0
        if self.session is not None:
            verified = self.session.certificate is not None
            data = self.session.decrypt(data)
            if not verified and self.session.certificate is not None:
                self._owner.secured(self)
            self.flush()
        # A line at a time, so that what follows the headers starts at a frame's first byte.
        while data and not self.is_open and not self.is_ended:
            line, newline, data = data.partition(b"\n")
            self._feed(line + newline, now)
        return 0 if self.is_ended else self._parse(data, now)

    def _parse(self, data: bytes, now: float) -> int:
        whole, self._partial = frames.split(self._partial + data, masked=self.is_incoming)
        for raw, payload in whole:
            if self.is_ended:
                break
            if payload is None or self._fragments is not None:
                self._feed(raw, now)
            else:
                self._deliver(payload, now)
        return len(whole)

    def _feed(self, data: bytes, now: float) -> None:
        """The slow path: the handshake, fragments, control frames and faults."""
        self.websocket.receive_data(data)
        for event in self.websocket.events_received():
            if isinstance(event, Request):
                self._owner.requested(self, event)
            elif isinstance(event, Response):
                self._owner.answered(self, event)
            else:
                self._on_frame(event, now)
        error = self.websocket.parser_exc or self.websocket.handshake_exc
        if error is not None:
            self.close(printable(str(error)))

    def _deliver(self, data: bytes, now: float) -> None:
        message = decode(data)
        if message is not None:
            self._owner.received(self, message, now)

    def _on_frame(self, frame: Frame, now: float) -> None:
        if frame.opcode is Opcode.CLOSE:
            close = self.websocket.close_rcvd
            assert close is not None
            polite = close.code in (CloseCode.NORMAL_CLOSURE, CloseCode.GOING_AWAY)
            said = printable(close.reason) or f"code {close.code}"
            self.close(f"closed by the peer: {said}", fault=not polite)
        elif frame.opcode is Opcode.PING:
            self.flush()
        elif frame.opcode is not Opcode.PONG:
            # websockets holds the fragments' total to the limit on a message.
            so_far = (self._fragments or b"") + frame.data
            self._fragments = None if frame.fin else so_far
            if frame.fin:
                self._deliver(so_far, now)

    def _write(self, data: bytes) -> None:
        if self.session is not None:
            data = self.session.encrypt(data)
        if data and not self._transport.is_closing():
            self._transport.write(data)

    def _go_on(self, rest: bytes) -> None:
        if rest:
            self.data_received(rest)
        else:
            self._pause(False)

    def _pause(self, paused: bool) -> None:
        if paused != self._paused and not self._transport.is_closing():
            self._paused = paused
            if paused:
                self._transport.pause_reading()
            else:
                self._transport.resume_reading()

    def _end(self, reason: str, fault: bool) -> None:
        if not self.is_ended:
            self.is_ended = True
            self._pause(False)
            self._owner.ended(self, reason, fault)

    def _after(self, delay_s: float, action: Callable[[], None]) -> None:
        self._cancel_timer()
        self._timer = self._loop.call_later(delay_s, action)

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _set_option(self, option: int, value: int | bytes, level: int = socket.SOL_SOCKET) -> None:
        if not self._transport.is_closing():
            # ValueError: uvloop has closed the socket of a cancelled dial.
            with contextlib.suppress(OSError, ValueError):
                self._transport.get_extra_info("socket").setsockopt(level, option, value)
