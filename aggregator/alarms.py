"""What is wrong with a fleet, in the words that every front end shows."""

from aggregator.orders import Alarm
from dcn.protocol.status import FleetStatus
from dcn.units import format_power

CODES = (
    "no_contact",
    "command_node_down",
    "nodes_missing",
    "split",
    "shortfall",
    "reserved",
    "needs_aggregator",
    "not_delivering",
    "journal",
    "certificate",
)
"""In the order of their MODBUS bits, so a new one goes last."""


def in_contact(fleet: FleetStatus) -> bool:
    return any(fleet.links.values())


def width_kw(fleet: FleetStatus) -> float:
    return (fleet.max_kw or 0.0) - (fleet.min_kw or 0.0)


def fleet_alarms(fleet: FleetStatus) -> tuple[Alarm, ...]:
    """The alarms that one look at the totals can raise."""
    if not in_contact(fleet):
        return (Alarm("no_contact", "critical", "No command node answers."),)
    alarms = []
    if _falls_short(fleet):
        assert fleet.shortfall_kw is not None
        verb = "give" if fleet.shortfall_kw > 0 else "absorb"
        amount = format_power(abs(fleet.shortfall_kw))
        message = f"Shortfall: the fleet cannot {verb} the last {amount} of the command."
        alarms.append(Alarm("shortfall", "critical", message))
    if down := [node for node, up in fleet.links.items() if not up]:
        message = f"No link to command node{'s' * (len(down) > 1)} {', '.join(down)}."
        alarms.append(Alarm("command_node_down", "warning", message))
    if fleet.max_kw is not None and fleet.nodes < fleet.expected_nodes:
        message = f"Nodes missing: {fleet.expected_nodes - fleet.nodes} of {fleet.expected_nodes}."
        alarms.append(Alarm("nodes_missing", "warning", message))
    if fleet.parts > 1:
        alarms.append(Alarm("split", "warning", f"The fleet is split into {fleet.parts} parts."))
    if fleet.reserved_kw:
        message = (
            f"{format_power(fleet.reserved_kw)} of the command is left with command nodes out of "
            "reach, which may still be serving it."
        )
        alarms.append(Alarm("reserved", "warning", message))
    if fleet.needs_aggregator:
        message = "Part of the fleet is so small that it serves only while an aggregator runs."
        alarms.append(Alarm("needs_aggregator", "warning", message))
    return tuple(alarms)


def _falls_short(fleet: FleetStatus) -> bool:
    if fleet.shortfall_kw is None:
        return False
    # A reserved share has its own alarm, and is not a lack of capacity.
    noise_kw = max(fleet.accuracy_kw, 1e-4 * width_kw(fleet), 1e-3)
    return abs(fleet.shortfall_kw) > noise_kw + abs(fleet.reserved_kw)


class DeliveryWatch:
    """Raises an alarm when measured power stays away from what was dispatched."""

    PATIENCE_S = 30.0
    """Longer than inverters take to respond."""

    def __init__(self) -> None:
        self._since: float | None = None
        self.alarm: Alarm | None = None

    def observe(self, fleet: FleetStatus, now: float) -> None:
        self.alarm = None
        if fleet.command_kw is None or fleet.delivered_kw is None or fleet.dispatched_kw is None:
            self._since = None
            return
        margin_kw = 0.02 * width_kw(fleet) + fleet.accuracy_kw + 0.01
        if abs(fleet.delivered_kw - fleet.dispatched_kw) <= margin_kw:
            self._since = None
        elif self._since is None:
            self._since = now
        elif now - self._since >= self.PATIENCE_S:
            message = "The inverters are not delivering the power that was dispatched."
            self.alarm = Alarm("not_delivering", "critical", message)
