"""Hosts and TCP-like connections in seeded virtual time.

A connection keeps order and loses nothing while it lasts. A cut holds its messages back, as TCP's
retransmissions would, until the link heals or an end gives up.
"""

import gc
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from typing import Any, Literal, Protocol

from dcn.protocol.effects import Effects, Setpoint
from dcn.protocol.messages import Message, Ping

REDIAL_S = 0.5
_MOST_POLLS_AT_ONCE = 10_000
_HORIZON_S = 0.25
"""A host's deadline joins the queue only when it is this near. Most are moved before then, by the
next heartbeat."""

Packet = Message | Literal["open", "close"]


class Actor(Protocol):
    @property
    def due_at(self) -> float: ...
    def link_up(self, peer: str, now: float) -> None: ...
    def link_down(self, peer: str, now: float) -> None: ...
    def receive(self, peer: str, message: Message, now: float) -> None: ...
    def poll(self, now: float) -> Effects: ...


class LivelockError(RuntimeError):
    """A host keeps asking to be polled at the same instant."""


@dataclass(eq=False, slots=True)
class Host:
    name: str
    actor: Actor | None = None
    after_poll: Callable[[], None] | None = None
    on_setpoints: Callable[[list[Setpoint]], None] | None = None
    clock_offset_s: float = 0.0
    clock_rate: float = 1.0
    paused: bool = False
    ends: dict[str, "End"] = field(default_factory=dict)
    wires: list["Wire"] = field(default_factory=list)
    wake_at: float = math.inf
    due_at: float = math.inf
    polls_at_once: int = 0

    def clock(self, t_s: float) -> float:
        return self.clock_offset_s + self.clock_rate * t_s


@dataclass(eq=False, slots=True)
class Path:
    """One direction of a wire."""

    source: Host
    target: Host
    least_s: float
    jitter_s: float
    cut: bool = False


@dataclass(eq=False, slots=True)
class Wire:
    paths: tuple[Path, Path]
    between_nodes: bool
    ends: tuple["End", ...] = ()
    dialling: bool = False


@dataclass(eq=False, slots=True)
class End:
    """The receiving end of one direction of a connection."""

    wire: Wire
    path: Path
    far: "End" = field(init=False)
    closed: bool = False
    last_at: float = 0.0
    held: list[Packet] = field(default_factory=list)


class Network:
    def __init__(self, rng: random.Random) -> None:
        self.now = 0.0
        self.hosts: dict[str, Host] = {}
        self.messages = self.heartbeats = 0
        """Between nodes. The aggregator's are not counted."""
        self.tap: Callable[[Path, Message], None] | None = None
        """Sees each message as it is sent."""
        self._rng = rng
        self._wires: dict[tuple[str, str], Wire] = {}
        self._queue: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._horizon = 0.0
        self.at(0.0, self._look_ahead)

    def at(self, t_s: float, action: Callable[..., None], *args: Any) -> None:
        heappush(self._queue, (t_s, next(self._order), action, args))

    def run_until(self, t_s: float) -> None:
        queue = self._queue
        # Messages hold no cycles, so the collector's passes over a large fleet would find nothing.
        collecting = gc.isenabled()
        gc.disable()
        try:
            while queue and queue[0][0] <= t_s:
                self.now, _, action, args = heappop(queue)
                action(*args)
        finally:
            if collecting:
                gc.enable()
        self.now = t_s

    def add_wire(
        self, a: Host, b: Host, there_s: tuple[float, float], back_s: tuple[float, float]
    ) -> None:
        """Join two hosts, with the least and most delay each way."""
        there = Path(a, b, there_s[0], there_s[1] - there_s[0])
        wire = Wire(
            (there, Path(b, a, back_s[0], back_s[1] - back_s[0])), "@" not in (a.name[0], b.name[0])
        )
        self._wires[a.name, b.name] = self._wires[b.name, a.name] = wire
        a.wires.append(wire)
        b.wires.append(wire)

    def connect_all(self) -> None:
        """Begin with every link up, so that a run measures the protocol and not the dialling."""
        for wire in dict.fromkeys(self._wires.values()):
            for end in self._new_connection(wire):
                host = end.path.target
                if host.actor is not None:
                    host.ends[end.path.source.name] = end
                    host.actor.link_up(end.path.source.name, host.clock(self.now))
        for host in self.hosts.values():
            self.poll(host)

    def start(self, host: Host, actor: Actor) -> None:
        host.actor, host.paused = actor, False
        for wire in host.wires:
            self._redial(wire)

    def crash(self, host: Host, *, silent: bool = True) -> None:
        """A power cut is silent. After a killed process, the kernel resets its connections."""
        host.actor, host.wake_at, host.due_at = None, math.inf, math.inf
        host.ends.clear()
        for wire in host.wires:
            for end in wire.ends:
                if end.path.target is host and not end.closed:
                    end.closed = True
                    if not silent:
                        self._transmit(end.far, "close")

    def pause(self, host: Host) -> None:
        host.paused = True

    def resume(self, host: Host) -> None:
        host.paused = False
        for end in [end for wire in host.wires for end in wire.ends if end.path.target is host]:
            self._release(end)
        self.poll(host)

    def cut(self, a: str, b: str, *, both_ways: bool = True) -> None:
        for path in self._wires[a, b].paths:
            path.cut |= both_ways or path.source.name == a

    def cuts(self, a: str, b: str) -> int:
        """How many of the link's two directions are cut."""
        return sum(path.cut for path in self._wires[a, b].paths)

    def heal(self, a: str, b: str) -> None:
        wire = self._wires[a, b]
        for path in wire.paths:
            path.cut = False
        for end in wire.ends:
            self._release(end)

    def reset(self, a: str, b: str) -> None:
        """Break the connection at once, losing whatever is in flight."""
        for end in self._wires[a, b].ends:
            end.held.clear()
            self._deliver(end, "close")

    def inject(self, source: str, target: str, message: Message) -> None:
        """Deliver a message that the source's protocol did not just send, such as a repeat."""
        if (end := self.hosts[source].ends.get(target)) is not None:
            self._transmit(end.far, message)

    def poll(self, host: Host) -> None:
        actor, now = host.actor, self.now
        if actor is None or host.paused:
            return
        effects = actor.poll(host.clock_offset_s + host.clock_rate * now)
        if effects.drops or effects.messages:
            self._send(host, effects)
        self._await(host, effects.deadline)
        if effects.setpoints and host.on_setpoints is not None:
            host.on_setpoints(effects.setpoints)
        if host.after_poll is not None:
            host.after_poll()

    def _await(self, host: Host, due: float) -> None:
        """`due` is on the host's own clock."""
        if host.clock_offset_s or host.clock_rate != 1:
            # Rounding must not wake a host just short of its own deadline.
            due = (due - host.clock_offset_s) / host.clock_rate + 1e-7
        host.due_at = due
        if due < self._horizon and due < host.wake_at:
            self._arm(host)

    def _look_ahead(self) -> None:
        horizon = self._horizon = self.now + _HORIZON_S
        self.at(horizon, self._look_ahead)
        for host in [host for host in self.hosts.values() if host.due_at < horizon]:
            if host.due_at < host.wake_at and not host.paused:
                self._arm(host)

    def _arm(self, host: Host) -> None:
        due, now = host.due_at, self.now
        host.wake_at = due if due > now else now
        host.polls_at_once = host.polls_at_once + 1 if due <= now + 1e-6 else 0
        if host.polls_at_once > _MOST_POLLS_AT_ONCE:
            raise LivelockError(f"{host.name} does not let time pass at {now:.3f} s")
        heappush(self._queue, (host.wake_at, next(self._order), self._wake, (host,)))

    def _send(self, host: Host, effects: Effects) -> None:
        for peer in effects.drops:
            if (end := host.ends.pop(peer, None)) is not None:
                end.far.held.clear()
                self._close(end)
                self._transmit(end.far, "close")
        for peer, message in effects.messages:
            if (end := host.ends.get(peer)) is not None:
                if end.wire.between_nodes:
                    if type(message) is Ping:
                        self.heartbeats += 1
                    else:
                        self.messages += 1
                if self.tap is not None:
                    self.tap(end.far.path, message)
                self._transmit(end.far, message)

    def _wake(self, host: Host) -> None:
        if host.wake_at > self.now:
            return
        host.wake_at = math.inf
        if host.due_at <= self.now:
            self.poll(host)
        elif host.due_at < self._horizon:
            self._arm(host)

    def _transmit(self, end: End, packet: Packet) -> None:
        path = end.path
        at = self.now + path.least_s + path.jitter_s * self._rng.random()
        if at < end.last_at:
            at = end.last_at
        end.last_at = at
        heappush(self._queue, (at, next(self._order), self._deliver, (end, packet)))

    def _release(self, end: End) -> None:
        held, end.held = end.held, []
        for packet in held:
            self._deliver(end, packet)

    def _deliver(self, end: End, packet: Packet) -> None:
        path = end.path
        host, peer = path.target, path.source.name
        actor = host.actor
        if end.closed or actor is None:
            return
        if path.cut or host.paused:
            end.held.append(packet)
            return
        now = host.clock_offset_s + host.clock_rate * self.now
        if not isinstance(packet, str):
            actor.receive(peer, packet, now)
            if (due := actor.due_at) > now:
                if due != host.due_at:
                    self._await(host, due)
                return
        elif packet == "open":
            if (old := host.ends.get(peer)) is not None:
                old.closed = True
                actor.link_down(peer, now)
            host.ends[peer] = end
            actor.link_up(peer, now)
        else:
            self._close(end)
            if host.ends.get(peer) is end:
                del host.ends[peer]
                actor.link_down(peer, now)
        self.poll(host)

    def _close(self, end: End) -> None:
        end.closed = True
        self._redial(end.wire)

    def _redial(self, wire: Wire) -> None:
        if not wire.dialling:
            wire.dialling = True
            self.at(self.now + REDIAL_S * self._rng.uniform(0.2, 1), self._dial, wire)

    def _dial(self, wire: Wire) -> None:
        wire.dialling = False
        if any(path.target.actor is None for path in wire.paths):
            return  # Starting that host dials again.
        if any(path.cut or path.target.paused for path in wire.paths):
            self._redial(wire)
            return
        for end in wire.ends:
            if end.path.target.ends.get(end.path.source.name) is not end:
                end.closed = True  # A handshake that never finished.
        for end in self._new_connection(wire):
            self._transmit(end, "open")

    def _new_connection(self, wire: Wire) -> tuple[End, ...]:
        a, b = (End(wire, path) for path in wire.paths)
        a.far, b.far = b, a
        wire.ends = (a, b)
        return wire.ends
