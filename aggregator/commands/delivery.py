"""Seeing one order through, for `send` and `release`."""

import argparse
import json
from time import monotonic

from aggregator.alarms import in_contact, width_kw
from aggregator.commands.common import (
    Progress,
    add_fleet_options,
    as_json,
    load_settings,
    parse_duration,
)
from aggregator.orders import Order, Receipt, Send, Snapshot
from aggregator.reach.access import Access
from dcn.errors import DcnError
from dcn.node import loop
from dcn.protocol.status import FleetStatus
from dcn.settings.aggregator import AggregatorSettings
from dcn.units import format_duration, format_power

_RESPONSE_S = 3.0
"""What `--wait` gives inverters to respond and be read. The news then takes 0.2 of a lease."""
_GLANCE_S = 1.0
"""Tree weights settle within this, which fills in the JSON even without `--wait`."""


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--wait", action="store_true", help="return once the fleet has settled")
    parser.add_argument(
        "--timeout",
        default="10min",
        metavar="TIME",
        help="stop waiting after this long, and exit with 1 (default: %(default)s)",
    )
    add_fleet_options(parser)


def deliver(order: Order, args: argparse.Namespace) -> int:
    timeout_s = parse_duration(args.timeout, "--timeout")
    settings = load_settings(args)
    progress = Progress()
    try:
        return loop.run(_deliver(order, settings, args, timeout_s, progress))
    finally:
        progress.clear()


async def _deliver(
    order: Order,
    settings: AggregatorSettings,
    args: argparse.Namespace,
    timeout_s: float,
    progress: Progress,
) -> int:
    async with Access(settings, progress.tell, direct=args.direct) as access:
        receipt = await access.submit(order)
        if not receipt.accepted:
            raise DcnError(_unconfirmed(order, access.through_service))
        if receipt.repeated:
            progress.tell("this request was applied before, so nothing changed")
        waiter = _Waiter(access, receipt, progress, settings.protocol.lease_s)
        if args.wait:
            snapshot = await waiter.until_settled(timeout_s)
        else:
            snapshot = await waiter.until_safe_to_leave(timeout_s, glance=args.json)
        through_service = access.through_service

    progress.clear()
    fleet = snapshot.fleet
    current = receipt.current_in(fleet)
    settled = current and fleet.settled
    if args.json:
        print(json.dumps(_json(receipt, snapshot, settled)))
    else:
        print(_sentence(receipt, fleet, settled=settled and args.wait, current=current))
    for alarm in snapshot.alarms:
        if alarm.code == "needs_aggregator" and not through_service:
            progress.tell(f"warning: {alarm.message} Start `aggregator serve` to keep it serving.")
        else:
            progress.tell(f"warning: {alarm.message}")
    if args.wait and not settled:
        raise DcnError(_unsettled(fleet, current, timeout_s))
    return 0


class _Waiter:
    def __init__(
        self, access: Access, receipt: Receipt, progress: Progress, lease_s: float
    ) -> None:
        self._access, self._receipt, self._progress = access, receipt, progress
        self._lease_s = lease_s
        self._began = self._heard = monotonic()

    def _over(self, fleet: FleetStatus) -> bool:
        """Nothing is left to wait for: the command was replaced, or the fleet is gone."""
        if in_contact(fleet):
            self._heard = monotonic()
        return self._receipt.replaced_in(fleet) or monotonic() - self._heard > self._lease_s

    def _settled(self, snapshot: Snapshot) -> bool:
        fleet = snapshot.fleet
        return self._over(fleet) or (fleet.settled and self._receipt.current_in(fleet))

    async def until_safe_to_leave(self, timeout_s: float, *, glance: bool) -> Snapshot:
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
            # `moving` ends when the move is decided, which is before it has been heard.
            glance = True
        return await access.until(self._settled, _GLANCE_S) if glance else snapshot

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
        if not _near(snapshot.fleet) and self._receipt.current_in(snapshot.fleet):
            self._progress.tell("warning: the inverters have not yet reached their setpoints")
        return snapshot


def _near(fleet: FleetStatus) -> bool:
    if fleet.command_kw is None or fleet.dispatched_kw is None or fleet.delivered_kw is None:
        return True
    margin_kw = max(0.002 * abs(fleet.dispatched_kw), 0.0005 * width_kw(fleet), 0.01)
    return abs(fleet.delivered_kw - fleet.dispatched_kw) <= margin_kw + fleet.accuracy_kw


def _json(receipt: Receipt, snapshot: Snapshot, settled: bool) -> dict[str, object]:
    result = as_json(snapshot) | {
        "sequence": receipt.sequence,
        "command_kw": receipt.command_kw,
        "accepted": receipt.accepted,
        "settled": settled,
        "repeated": receipt.repeated,
        "journalled": receipt.journalled,
    }
    # Neither may be left to describe another command.
    if not settled:
        result["dispatched_kw"] = None
    if not receipt.current_in(snapshot.fleet):
        result["shortfall_kw"] = None
    return result


def _sentence(receipt: Receipt, fleet: FleetStatus, *, settled: bool, current: bool) -> str:
    if receipt.command_kw is None:
        return "Released: the inverters return to their own control."
    text = f"Command {format_power(receipt.command_kw)}"
    if not current:
        return f"{text} was accepted, and a newer one has replaced it."
    hold = f"It holds for {format_duration(fleet.hold_left_s)}."
    if not settled or fleet.dispatched_kw is None or fleet.delivered_kw is None:
        return f"{text} accepted. {hold}"
    return (
        f"{text}: {format_power(fleet.dispatched_kw)} dispatched and "
        f"{format_power(fleet.delivered_kw)} delivered, by {fleet.nodes} of "
        f"{fleet.expected_nodes} nodes. {hold}"
    )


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
