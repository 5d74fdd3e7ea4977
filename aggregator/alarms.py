"""What is wrong with a fleet, in the words that every front end shows."""

import math
from collections.abc import Iterator

from aggregator.orders import Alarm
from dcn.files.text import count
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.status import FleetStatus
from dcn.units import format_power, format_reactive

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
    "devices_lost",
    "devices_not_following",
    "devices_simulated",
    "node_certificates",
    "lease_short",
    "reactive_shortfall",
    "not_restored",
    "schedule",
    "clock",
)
"""In the order of their SCADA bits, so a new one goes last."""
SERVICE_CODES = frozenset({"journal", "certificate", "schedule", "clock"})
"""Those that can be known while the fleet is out of contact."""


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
    if fleet.shortfall_kvar and abs(fleet.shortfall_kvar) > _noise(fleet.min_kvar, fleet.max_kvar):
        verb = "inject" if fleet.shortfall_kvar > 0 else "absorb"
        amount = format_reactive(abs(fleet.shortfall_kvar))
        message = f"Reactive shortfall: the fleet cannot {verb} the last {amount} of the command."
        alarms.append(Alarm("reactive_shortfall", "critical", message))
    if down := [node for node, up in fleet.links.items() if not up]:
        message = f"No link to command node{'s' * (len(down) > 1)} {', '.join(down)}."
        alarms.append(Alarm("command_node_down", "warning", message))
    if fleet.max_kw is not None and fleet.nodes < fleet.expected_nodes:
        message = f"Nodes missing: {fleet.expected_nodes - fleet.nodes} of {fleet.expected_nodes}."
        if fleet.missing:
            behind = f", and {fleet.missing_behind:,} more behind" if fleet.missing_behind else ""
            message += f" Out of reach: {', '.join(fleet.missing)}{behind}."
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
    return (*alarms, *_upkeep_alarms(fleet))


def _upkeep_alarms(fleet: FleetStatus) -> Iterator[Alarm]:
    """What someone must go and see to."""
    if fleet.devices_lost:
        message = f"Devices lost: {fleet.devices_lost:,}{_at(fleet.nodes_with_lost_devices)}."
        yield Alarm("devices_lost", "warning", message)
    if number := fleet.devices_not_following:
        where = _at(fleet.nodes_not_following)
        message = f"Devices not following their setpoints: {number:,}{where}."
        yield Alarm("devices_not_following", "warning", message)
    if fleet.devices_simulated and fleet.devices_real:
        message = (
            f"Simulated devices among real ones: {fleet.devices_simulated:,}. A device with no "
            "address is simulated, and its power counts as delivered."
        )
        yield Alarm("devices_simulated", "warning", message)
    if number := fleet.certificates_ending:
        where = _at(fleet.nodes_with_ending_certificates)
        message = f"Node certificates near their end: {number:,}{where}."
        yield Alarm("node_certificates", "warning", message)
    if fleet.lease_needed_s is not None:
        message = (
            "The lease is too short for the time that a message takes to cross this fleet: "
            f"set lease_s to {math.ceil(fleet.lease_needed_s)} or more, everywhere."
        )
        yield Alarm("lease_short", "warning", message)


def _at(nodes: tuple[str, ...]) -> str:
    return f", at {', '.join(nodes)}" if nodes else ""


def fleet_notes(fleet: FleetStatus, protocol: ProtocolSettings) -> tuple[str, ...]:
    """Why some figures are absent. These are facts of the fleet, and not faults."""
    notes = []
    if protocol.weights == "uniform":
        notes.append(
            "Uniform weights give no stored energy, endurance or reactive power, and fast devices "
            'do not cover for slow ones: those need weights = "tree".'
        )
        if protocol.sharing == "endurance":
            notes.append('Under uniform weights, sharing = "endurance" acts as renewables-first.')
    elif fleet.nodes_unreported:
        notes.append(
            f"Release 0.1 runs on, or stands in front of, {count(fleet.nodes_unreported, 'node')}. "
            "Until it is upgraded, their devices are not counted, and the fleet gives no stored "
            "energy, endurance or reactive power."
        )
    if fleet.batteries_left_out:
        batteries = count(fleet.batteries_left_out, "battery", "batteries")
        notes.append(f"Left out of the energy, for stating no capacity or charge: {batteries}.")
    return tuple(notes)


def _noise(least: float | None, most: float | None) -> float:
    """A shortfall below this is rounding: a ten-thousandth of the range, or one watt or var."""
    return max(1e-4 * ((most or 0.0) - (least or 0.0)), 1e-3)


def _falls_short(fleet: FleetStatus) -> bool:
    if fleet.shortfall_kw is None:
        return False
    # A reserved share has its own alarm, and is not a lack of capacity.
    noise_kw = max(fleet.accuracy_kw, _noise(fleet.min_kw, fleet.max_kw))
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
