"""Seeing one order through."""

from time import monotonic
from typing import Protocol

from aggregator.alarms import in_contact, width_kw
from aggregator.orders import Order, Receipt, Send, Snapshot
from aggregator.reach.access import Access
from aggregator.results import Outcome, Status, UnsettledError, outcome_of, status_of
from dcn.errors import DcnError
from dcn.protocol.status import FleetStatus
from dcn.units import format_duration

_RESPONSE_S = 3.0
"""What `--wait` gives inverters to respond and be read. The news then takes 0.2 of a lease."""
_GLANCE_S = 1.0
"""Tree weights settle within this, which fills in the totals even with no wait."""


class Listener(Protocol):
    def tell(self, text: str) -> None:
        """Something that has happened."""

    def show(self, text: str) -> None:
        """How far things have got. The next replaces it."""


async def see_through(
    access: Access, order: Order, listener: Listener, wait: bool, timeout_s: float
) -> Outcome:
    receipt = await access.submit(order, access.opened_at)
    if not receipt.accepted:
        raise DcnError(_unconfirmed(order, access.through_service))
    if receipt.repeated:
        listener.tell("this request was applied before, so nothing changed")
    waiter = _Waiter(access, receipt, listener, access.settings.protocol.lease_s)
    snapshot = await (waiter.until_settled if wait else waiter.until_safe_to_leave)(timeout_s)
    status = status_of(snapshot, access.through_service)
    outcome = outcome_of(receipt, status, _warnings(receipt, status, wait))
    if wait and not outcome.settled:
        raise UnsettledError(_unsettled(status, not outcome.replaced, timeout_s), outcome)
    return outcome


def _warnings(receipt: Receipt, status: Status, waited: bool) -> list[str]:
    warnings = []
    for alarm in status.alarms:
        alone = alarm.code == "needs_aggregator" and not status.service
        warnings.append(alarm.message + " Start `aggregator serve` to keep it serving." * alone)
    if receipt.command_kw is None or not receipt.current_in(status):
        return warnings
    if waited and status.settled and not _near(status):
        warnings.append("the inverters have not yet reached their setpoints")
    # With no endurance at all, the command is beyond the range, which has its own alarm.
    if status.endurance_s and status.endurance_s < status.hold_left_s:
        warnings.append(
            f"the command holds for {format_duration(status.hold_left_s)}, and under the present "
            f"sun the fleet can keep it up for only about {format_duration(status.endurance_s)}"
        )
    return warnings


class _Waiter:
    def __init__(
        self, access: Access, receipt: Receipt, progress: Listener, lease_s: float
    ) -> None:
        self._access, self._receipt, self._progress = access, receipt, progress
        self._lease_s = lease_s
        self._began = self._heard = monotonic()

    def _over(self, fleet: FleetStatus) -> bool:
        """Nothing is left to wait for: the command was replaced, or the fleet is gone."""
        if in_contact(fleet):
            self._heard = monotonic()
        if self._receipt.repeated and not self._receipt.current_in(fleet):
            return True
        return self._receipt.replaced_in(fleet) or monotonic() - self._heard > self._lease_s

    def _settled(self, snapshot: Snapshot) -> bool:
        fleet = snapshot.fleet
        return self._over(fleet) or (fleet.settled and self._receipt.current_in(fleet))

    async def until_safe_to_leave(self, timeout_s: float) -> Snapshot:
        access = self._access
        snapshot = await access.snapshot()
        if snapshot.fleet.reserved_kw and not access.through_service:
            # Just after a loss, the rest have yet to agree whether they are enough to take over.
            snapshot = await access.until(
                lambda now: now.fleet.moving or self._settled(now), _GLANCE_S
            )
        if snapshot.fleet.moving and not access.through_service:
            self._progress.tell(
                "a command node is out of reach and may still serve its share of the last command; "
                f"staying up to {format_duration(self._lease_s)} to move that share to the others"
            )
            snapshot = await access.until(
                lambda now: self._over(now.fleet) or not now.fleet.moving,
                min(timeout_s, 3 * self._lease_s),
            )
        # The glance also covers a move: `moving` ends when that is decided, before it is heard.
        return await access.until(self._settled, _GLANCE_S)

    async def until_settled(self, timeout_s: float) -> Snapshot:
        def settled(snapshot: Snapshot) -> bool:
            fleet = snapshot.fleet
            what = "a lost command node's share" if fleet.moving else "the fleet to agree"
            self._progress.show(
                f"waiting for {what}: {monotonic() - self._began:.0f} s, "
                f"{fleet.nodes} of {fleet.expected_nodes} nodes"
            )
            return self._settled(snapshot)

        snapshot = await self._access.until(settled, timeout_s)
        if not snapshot.fleet.settled:
            return snapshot

        def delivered(now: Snapshot) -> bool:
            nonlocal snapshot
            if self._over(now.fleet):
                return True
            # Passing clouds start new rounds; the last settled one stands as the answer.
            snapshot = now if now.fleet.settled else snapshot
            return _near(snapshot.fleet)

        await self._access.until(delivered, _RESPONSE_S + 0.2 * self._lease_s)
        return snapshot


def _near(fleet: FleetStatus) -> bool:
    if fleet.command_kw is None or fleet.dispatched_kw is None or fleet.delivered_kw is None:
        return True
    margin_kw = _margin(fleet.dispatched_kw, width_kw(fleet)) + fleet.accuracy_kw
    if abs(fleet.delivered_kw - fleet.dispatched_kw) > margin_kw:
        return False
    if fleet.reactive_kvar is None or fleet.dispatched_kvar is None or fleet.delivered_kvar is None:
        return True
    margin_kvar = _margin(fleet.dispatched_kvar, (fleet.max_kvar or 0.0) - (fleet.min_kvar or 0.0))
    return abs(fleet.delivered_kvar - fleet.dispatched_kvar) <= margin_kvar


def _margin(dispatched: float, width: float) -> float:
    """Tighter than the status's `delivered`, so that the figure printed is the one it ends at."""
    return max(0.002 * abs(dispatched), 0.0005 * width, 0.01)


def _unconfirmed(order: Order, through_service: bool) -> str:
    text = "no command node confirmed the command"
    if through_service:
        return f"{text} yet; the service keeps trying"
    if isinstance(order, Send) and order.delta:
        retry = f"retry with --request-id {order.request_id}"
        return f"{text}, so it may or may not apply; {retry}, and it counts once"
    return f"{text}, so it may or may not apply; send it again"


def _unsettled(fleet: FleetStatus, current: bool, timeout_s: float) -> str:
    if not in_contact(fleet):
        return "lost contact with the fleet before it settled; the command was accepted"
    if not current:
        return "a newer command replaced this one before it was seen to settle"
    return f"not settled after {timeout_s:g} s; the command stands, and the fleet carries on"
