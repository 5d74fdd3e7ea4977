"""One running node: the protocol, its links and its devices, on the caller's event loop."""

import asyncio
import socket
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from time import monotonic
from typing import Any

import structlog

from dcn import __version__
from dcn.devices.pool import DevicePool
from dcn.errors import InputError
from dcn.node.energy import Ledger
from dcn.node.links import addresses
from dcn.node.links.admission import Peer, Policy
from dcn.node.links.manager import Links
from dcn.node.links.tls import Credentials, Identity
from dcn.node.pump import Pump
from dcn.node.state import StateFolder
from dcn.protocol.effects import Setpoint
from dcn.protocol.node import About, Direction, Node
from dcn.protocol.site import Reading, Site
from dcn.protocol.status import Epoch
from dcn.settings.fields import split_address
from dcn.settings.node import NodeSettings

_LEAVE_S = 0.5
"""Time for the news that a node offers nothing to reach the others, before its links go."""
_RELOADABLE = ("neighbours", "tls", "allow_plaintext", "log_level")


@dataclass(frozen=True, slots=True)
class Fault:
    message: str
    at: float
    """On the monotonic clock."""


class NodeRuntime:
    """Many can share a loop. Every device must have an address.

    `sock` is a bound socket to use instead of `settings.listen`, and is closed on stopping.
    `simulated` names the devices whose address is a simulator's.
    """

    node: Node
    links: Links
    devices: DevicePool
    pump: Pump

    def __init__(
        self,
        settings: NodeSettings,
        *,
        sock: socket.socket | None = None,
        simulated: Collection[str] = (),
        on_epoch: Callable[[Epoch], None] | None = None,
        on_written: Callable[[Setpoint], None] | None = None,
    ) -> None:
        self.settings, self.simulated = settings, frozenset(simulated)
        self.energy = Ledger(settings, self.simulated)
        self.readings: dict[str, Reading | None] = {}
        self.setpoints: dict[str, Setpoint] = {}
        """Each device's newest."""
        self.last_error: Fault | None = None
        self.started_at = monotonic()
        self._sock, self._on_epoch, self._on_written = sock, on_epoch, on_written
        self._policy = make_policy(settings)
        self._meters = {each.id for each in settings.devices if each.kind == "meter"}
        self._log = structlog.get_logger(node=settings.id)
        folder = settings.state_folder
        self.state = None if folder is None else StateFolder(folder, self._complain_of_state)
        self._about: About | None = None
        self.running = False
        self._aborted = False

    @property
    def messages_sent(self) -> int:
        """Heartbeats aside."""
        return self.links.counters.messages_sent

    @property
    def heartbeats_sent(self) -> int:
        return self.links.counters.heartbeats_sent

    async def start(self) -> None:
        """Listen and dial. It waits for no neighbour and no device."""
        settings, now = self.settings, monotonic()
        self.node = Node(
            settings.id,
            settings.protocol,
            make_site(settings, now),
            self._directions(),
            command_node=settings.command_node,
            now=now,
            on_epoch=self._on_epoch,
        )
        self.pump = Pump(self._step)
        self.links = Links(self.node, self._policy, self._stir, self.note_error)
        self.devices = DevicePool(
            settings.devices,
            settings.protocol.lease_s,
            self._observe,
            on_written=self._on_written,
            memory=None if self.state is None else self.state.file,
        )
        await self.links.start(self._sock or addresses.listen(settings.listen, "listen"))
        self.running = True
        await self.devices.start()
        self.check_certificate()
        self.pump.wake()

    async def stop(self) -> None:
        """Put the devices at their fallback, tell the fleet, and close everything."""
        if self._aborted:
            await self.links.close()
        if not self.running:
            return
        self.running = False
        try:
            if not self.pump.failure.done():
                self.node.leave(monotonic())
                self.pump.wake()
                await asyncio.sleep(_LEAVE_S)
        finally:
            self.pump.stop()
            await asyncio.gather(self.links.close(), self.devices.close())

    async def abort(self) -> None:
        """Die as in a power cut: write nothing, and tell no peer.

        Each socket stays open until its peer gives up. A later `stop` closes what is left.
        """
        if self.running:
            self.running, self._aborted = False, True
            self.pump.stop()
            self.links.mute()
            await self.devices.close(flush=False)

    def reload(self, settings: NodeSettings) -> list[str]:
        """Take new neighbours and certificates, or raise InputError and change nothing.

        Returns the settings that differ but only take effect on a restart.
        """
        old = self.settings
        if settings.id != old.id:
            raise InputError(f"id changed from {old.id!r} to {settings.id!r}: that needs a restart")
        changes: dict[str, Any] = {name: getattr(settings, name) for name in _RELOADABLE}
        merged = old.model_copy(update=changes)
        policy = make_policy(merged)
        policy.require_safe(split_address(old.listen)[0], "listen, until a restart,")
        self.settings, self._policy = merged, policy
        self.links.update(policy)
        self.node.set_neighbours(self._directions(), monotonic())
        self.pump.wake()
        self.check_certificate()
        return [name for name, value in settings if getattr(merged, name) != value]

    def note_error(self, message: str) -> None:
        self.last_error = Fault(message, monotonic())

    def certificate_problem(self) -> str | None:
        credentials = self._policy.credentials
        if credentials is None:
            return None
        return credentials.date_problem(time.time()) or self.links.revocation_problem()

    def describe(self) -> None:
        """Tell the fleet what only the process knows. It changes with the date."""
        credentials = self._policy.credentials
        ending = credentials is not None and credentials.date_problem(time.time()) is not None
        about = About(__version__, ending, len(self.simulated))
        if about != self._about:
            self._about = about
            self.node.describe(about, monotonic())
            self.pump.wake()

    def check_certificate(self) -> None:
        self.describe()
        if problem := self.certificate_problem():
            self._log.warning("certificate", reason=problem)
            self.note_error(problem)

    def _complain_of_state(self, problem: str) -> None:
        self._log.warning("state folder", reason=problem)
        self.note_error(problem)

    def _stir(self) -> None:
        self.pump.wake_by(self.node.due_at)

    def _step(self, now: float) -> float:
        effects = self.node.poll(now)
        # Neighbours first: the rest of the fleet is waiting behind them.
        if effects.messages or effects.drops:
            self.links.apply(effects)
        for setpoint in effects.setpoints:
            self.devices.write(setpoint)
            self.setpoints[setpoint.device] = setpoint
        return effects.deadline

    def _observe(self, device: str, reading: Reading | None) -> None:
        now = monotonic()
        self.node.observe(device, reading, now)
        self._stir()
        self.readings[device] = reading
        if reading is not None:
            commanded = self._is_commanded(device, reading)
            self.energy.observe(device, reading.output_kw, commanded, now)

    def _is_commanded(self, device: str, reading: Reading) -> bool:
        """A fallback is a setpoint too, but no part of a command."""
        setpoint = self.setpoints.get(device)
        held = reading.controllable and setpoint is not None and setpoint.power_kw is not None
        return (held or device in self._meters) and self.node.dispatch.mode == "serve"

    def _directions(self) -> dict[str, Direction]:
        return {id: peer.direction for id, peer in self._policy.peers.items()}


def make_site(settings: NodeSettings, now: float) -> Site:
    return Site([each.spec() for each in settings.devices], settings.site, settings.protocol, now)


def make_policy(settings: NodeSettings) -> Policy:
    """Reads the certificate files, and raises InputError if they are not this node's."""
    tls = settings.tls
    return Policy(
        Identity(settings.id, "node"),
        settings.protocol,
        {each.id: Peer(each.address, each.direction) for each in settings.neighbours},
        Credentials(tls.ca, tls.certificate, tls.key) if tls else None,
        settings.allow_plaintext,
        settings.command_node,
    )
