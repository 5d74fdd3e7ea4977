"""The protocol's aggregator, driven over real links to the command nodes."""

import asyncio
import secrets
import time
from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import Self

from aggregator.orders import Order, RefusedError, Release, UnreachableError, intent
from dcn.errors import DcnError
from dcn.node.links.manager import Credentials, Identity, Links, Peer, Policy
from dcn.node.pump import Pump
from dcn.protocol.aggregator import Aggregator, CommandError
from dcn.protocol.messages import Command
from dcn.protocol.status import FleetStatus
from dcn.settings.aggregator import AggregatorSettings

CONFIRM_S = 5.0
"""A command node answers within one round trip, so this is for a link that has just broken."""
_LOOK_AGAIN_S = 0.1
"""Some of the status changes with time alone."""
_MEMBERSHIP = ("command_nodes", "nodes", "protocol")


class Connection:
    """Use it as an async context. `on_step` is called whenever the status may have changed."""

    def __init__(
        self,
        settings: AggregatorSettings,
        *,
        passive: bool = False,
        on_step: Callable[[], None] = lambda: None,
    ) -> None:
        self.settings = settings
        self.issuer = secrets.token_hex(8)
        self._passive, self._on_step = passive, on_step
        self._stepped = asyncio.Event()
        self._inherited: tuple[Command, float] | None = None
        self.pump = Pump(self._step)
        self._core, self._links = self._build(_policy(settings))

    def _build(self, policy: Policy) -> tuple[Aggregator, Links]:
        core = Aggregator(
            [node.id for node in self.settings.command_nodes],
            self.settings.nodes,
            self.settings.protocol,
            issuer=self.issuer,
            now=monotonic(),
            passive=self._passive,
        )
        return core, Links(core, policy, self.pump.wake)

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
        if command := self.command():
            self.inherit(command)
        links = self._links
        self._core, self._links = self._build(policy)
        await links.close()
        await self.__aenter__()

    def inherit(self, command: Command) -> None:
        """Carry on with an earlier run's command, if the fleet turns out to have lost it."""
        self._inherited = (command, monotonic())

    def _restore(self, now: float) -> None:
        # Not before the fleet has spoken: its count of the hold time is better than any of ours.
        if self._inherited is None or not self._core.ready(now):
            return
        (command, at), self._inherited = self._inherited, None
        known = self._core.command(now)
        if known is None or known.key < command.key:
            self._core.restore(aged(command, now - at), now)

    def _step(self, now: float) -> float:
        self._restore(now)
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
        return credentials.date_problem(time.time()) if credentials else None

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

    async def reach(self, timeout_s: float) -> None:
        """Wait until an order can be issued. Raises UnreachableError, with each node's reason."""
        if await self.until(self.ready, timeout_s):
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
        now, stamp = monotonic(), time.time_ns() // 1_000_000
        self._restore(now)
        before = self._core.command(now)
        if before is not None and order.request_id in before.requests:
            if intent(order)[0] != "delta":
                raise RefusedError(f"request id {order.request_id!r} was used for another command")
            return before, True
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
                )
        except CommandError as error:
            failure = RefusedError if self._core.ready(now) else UnreachableError
            raise failure(str(error)) from None
        self.pump.wake()
        return command, False

    async def confirm(self, sequence: int) -> bool:
        """Wait until a command node holds this command, or a newer one."""

        def held() -> bool:
            status = self.status()
            return status.accepted and (status.sequence or 0) >= sequence

        return await self.until(held, CONFIRM_S)


def aged(command: Command, passed_s: float) -> Command:
    hold_s = max(0.0, command.hold_s - passed_s)
    return replace(command, hold_s=hold_s, age_s=command.age_s + passed_s)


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
