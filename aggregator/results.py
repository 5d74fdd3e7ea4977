"""What a `Client` returns."""

from dataclasses import dataclass, fields

from aggregator.orders import Alarm, Receipt, Snapshot
from dcn.errors import DcnError
from dcn.protocol.status import FleetStatus


@dataclass(frozen=True, slots=True)
class Status(FleetStatus):
    """The fleet's totals, under the names that `aggregator status --json` prints."""

    alarms: tuple[Alarm, ...] = ()
    notes: tuple[str, ...] = ()
    """What this fleet cannot report or do, and why."""
    service: bool = False
    """The service answered, and not the command nodes."""


@dataclass(frozen=True, slots=True)
class Outcome(Status):
    """The totals after an order. The command, and what is said of it, are this order's."""

    repeated: bool = False
    """Its request id had been applied before, so nothing changed."""
    journalled: bool = False
    replaced: bool = False
    """A newer order had taken its place when the totals were read."""
    warnings: tuple[str, ...] = ()


class UnsettledError(DcnError):
    """The order was accepted, and was not seen to settle."""

    def __init__(self, message: str, outcome: Outcome) -> None:
        super().__init__(message)
        self.outcome = outcome


def status_of(snapshot: Snapshot, service: bool) -> Status:
    totals = {each.name: getattr(snapshot.fleet, each.name) for each in fields(FleetStatus)}
    return Status(**totals, alarms=snapshot.alarms, notes=snapshot.notes, service=service)


def outcome_of(receipt: Receipt, status: Status, warnings: list[str]) -> Outcome:
    values = {each.name: getattr(status, each.name) for each in fields(Status)}
    values |= {each.name: getattr(receipt, each.name) for each in fields(Receipt)}
    current = receipt.current_in(status)
    # None of these may be left to describe another command.
    if not (current and status.settled):
        values |= {"settled": False, "delivered": False}
        values |= dict.fromkeys(("dispatched_kw", "dispatched_kvar"))
    if not current:
        values |= dict.fromkeys(("shortfall_kw", "shortfall_kvar", "reactive_kvar", "endurance_s"))
    return Outcome(**values, replaced=not current, warnings=tuple(warnings))
