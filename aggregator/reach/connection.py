"""The protocol's aggregator, driven over real links to the command nodes."""

import asyncio
import secrets
import time
from collections.abc import Callable
from time import monotonic
from typing import Self

from aggregator.clocks import uptime_s
from aggregator.orders import Order, OvertakenError, RefusedError, Release, UnreachableError, intent
from aggregator.reach.memory import AWAY_S, Memory, release_after
from dcn.errors import DcnError
from dcn.node.links.manager import Credentials, Identity, Links, Peer, Policy
from dcn.node.pump import Pump
from dcn.protocol.aggregator import Aggregator, CommandError
from dcn.protocol.effects import Effects
from dcn.protocol.messages import Command, Message
from dcn.protocol.status import FleetStatus
from dcn.settings.aggregator import AggregatorSettings

CONFIRM_S = 5.0
"""A command node answers within one round trip, so this is for a link that has just broken."""
_LOOK_AGAIN_S = 0.1
"""Some of the status changes with time alone."""
_LEAST_STALL_S = 2.0
"""With a short lease, a busy machine alone would pass for one that had been stopped."""
_MAX_ISSUER = 64
_MEMBERSHIP = ("command_nodes", "nodes", "protocol")


class Connection:
    """Use it as an async context. `on_step` is called whenever the status may have changed.

    `name` goes out with each command, so that a service can journal who gave it.
    """

    def __init__(
        self,
        settings: AggregatorSettings,
        *,
        passive: bool = False,
        name: str = "",
        on_step: Callable[[], None] = lambda: None,
    ) -> None:
        self.settings = settings
        self.issuer = f"{secrets.token_hex(8)} {name}"[:_MAX_ISSUER].rstrip()
        self.memory: Memory | None = None
        """A command from before an absence, until the fleet shows it or a later one."""
        self._passive, self._on_step = passive, on_step
        self._stepped = asyncio.Event()
        self._stepped_at = self._in_contact_at = uptime_s()
        self.pump = Pump(self._step)
        self._core = self._new_core()
        self._links = Links(self, _policy(settings), self.pump.wake)

    def _new_core(self) -> Aggregator:
        return Aggregator(
            [node.id for node in self.settings.command_nodes],
            self.settings.nodes,
            self.settings.protocol,
            issuer=self.issuer,
            now=monotonic(),
            passive=self._passive,
        )

    def link_up(self, peer: str, now: float) -> None:
        self._core.link_up(peer, now)

    def link_down(self, peer: str, now: float) -> None:
        self._core.link_down(peer, now)

    def receive(self, peer: str, message: Message, now: float) -> None:
        self._core.receive(peer, message, now)

    async def __aenter__(self) -> Self:
        await self._links.start()
        self.pump.wake()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.pump.stop()
        await self._links.close()

    async def reload(self, settings: AggregatorSettings) -> None:
        """Take new settings. If they cannot be used, this raises and the old ones stay."""
        policy, old = _policy(settings), self.settings
        self.settings = settings
        if all(getattr(old, key) == getattr(settings, key) for key in _MEMBERSHIP):
            self._links.update(policy)
            return
        await self._links.close()
        self._start_afresh()
        if not any(node in old.command_nodes for node in settings.command_nodes):
            # It may be another fleet altogether.
            self.memory = None
        self._links = Links(self, policy, self.pump.wake)
        await self.__aenter__()

    def _start_afresh(self) -> None:
        """Stop speaking for the command in hand, and learn from the fleet what holds."""
        if command := self.command():
            self.memory = Memory(command, uptime_s())
        self._core = self._new_core()
        self._links.apply(Effects([], list(self._links.open), [], monotonic()))

    def _catch_up(self, now: float) -> None:
        """While this process was stopped or cut off, someone else may have ended its command."""
        uptime = uptime_s()
        stalled = uptime - self._stepped_at > max(self.settings.protocol.silence_s, _LEAST_STALL_S)
        self._stepped_at = uptime
        if (stalled or uptime - self._in_contact_at > AWAY_S) and self._core.command(now):
            self._start_afresh()
        if not self._core.ready(now):
            return
        self._in_contact_at = uptime
        known = self._core.command(now)
        if self.memory is None or known is None:
            return
        if correction := self.memory.correction(known, uptime):
            self._core.restore(correction, now)
        if self.memory.is_outlived_by(correction or known, uptime):
            self.memory = None

    def _step(self, now: float) -> float:
        self._catch_up(now)
        effects = self._core.poll(now)
        self._links.apply(effects)
        self._on_step()
        self._stepped.set()
        self._stepped.clear()
        return effects.deadline

    def status(self) -> FleetStatus:
        return self._core.status(monotonic())

    def command(self) -> Command | None:
        return self._core.command(monotonic())

    def ready(self) -> bool:
        return self._core.ready(monotonic())

    def dialled(self) -> bool:
        """Each link is up, or is known to have failed."""
        return all(up or node in self._links.problems for node, up in self.status().links.items())

    def certificate_problem(self) -> str | None:
        credentials = self._links.policy.credentials
        problem = credentials.date_problem(time.time()) if credentials else None
        return problem or self._links.revocation_problem()

    async def changed(self, within_s: float = _LOOK_AGAIN_S) -> None:
        """Return when the status may have changed, or the time is up."""
        if self.pump.failure.done():
            raise DcnError(f"the aggregator stopped on a fault: {self.pump.failure.result()!r}")
        try:
            async with asyncio.timeout(min(within_s, _LOOK_AGAIN_S)):
                await self._stepped.wait()
        except TimeoutError:
            pass

    async def until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        deadline = monotonic() + timeout_s
        while not condition():
            if monotonic() >= deadline:
                return False
            await self.changed()
        return True

    async def await_ready(self, timeout_s: float) -> bool:
        self._catch_up(monotonic())
        return await self.until(self.ready, timeout_s)

    async def reach(self, timeout_s: float) -> None:
        """Wait until an order can be issued. Raises UnreachableError, with each node's reason."""
        if await self.await_ready(timeout_s):
            return
        nodes = self.settings.command_nodes
        reasons = [
            f"{node.id} at {node.address}: {self._links.problems.get(node.id, 'no answer')}"
            for node in nodes[:4]
        ]
        more = f"; and {len(nodes) - 4} more" if len(nodes) > 4 else ""
        raise UnreachableError(f"no command node is reachable ({'; '.join(reasons)}{more})")

    def issue(self, order: Order) -> tuple[Command, bool]:
        """Start an order on its way: the command now in force, and whether this was a retry."""
        now, stamp = monotonic(), _stamp()
        self._catch_up(now)
        before = self._core.command(now)
        if before is not None and order.request_id in before.requests:
            if intent(order).action != "delta":
                raise RefusedError(f"request id {order.request_id!r} was used for another command")
            return before, True
        sequence = before.sequence if before else 0
        if order.if_sequence not in (None, sequence) and self._core.ready(now):
            raise OvertakenError
        try:
            if isinstance(order, Release):
                command = self._core.release(now, stamp=stamp)
            else:
                command = self._core.send(
                    order.power_kw,
                    now,
                    stamp=stamp,
                    delta=order.delta,
                    black_start=order.black_start,
                    request_id=order.request_id or "",
                    hold_s=order.hold_s,
                    reactive_kvar=order.reactive_kvar,
                )
        except CommandError as error:
            failure = RefusedError if self._core.ready(now) else UnreachableError
            raise failure(str(error)) from None
        self.memory = None
        self.pump.wake()
        return command, False

    def withdraw(self) -> Command | None:
        """With no node in reach: a release for the first that answers, if a command may be live."""
        last = self.command() or (self.memory.recall(uptime_s()) if self.memory else None)
        if last is None or not last.hold_s:
            return None
        release = release_after(last, self.issuer, _stamp())
        self._core.restore(release, monotonic())
        self.memory = None
        return release

    async def confirm(self, sequence: int) -> bool:
        """Wait until a command node holds this command, or a newer one."""

        def held() -> bool:
            status = self.status()
            return status.accepted and (status.sequence or 0) >= sequence

        return await self.until(held, CONFIRM_S)


def _stamp() -> int:
    return time.time_ns() // 1_000_000


def _policy(settings: AggregatorSettings) -> Policy:
    credentials = None
    if tls := settings.tls:
        credentials = Credentials(tls.ca, tls.certificate, tls.key)
        credentials.require("aggregator")
    return Policy(
        credentials.identity if credentials else Identity("aggregator", "aggregator"),
        settings.protocol,
        {node.id: Peer(node.address) for node in settings.command_nodes},
        credentials,
        settings.allow_plaintext,
    )
