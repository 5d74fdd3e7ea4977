"""What is valid in a fleet's settings, and may still not do what its owner expects."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dcn.devices.settings import DeviceSettings
from dcn.files.text import count, listing
from dcn.fleet.model import Fleet
from dcn.fleet.survey import Timing
from dcn.protocol.settings import ProtocolSettings


class Note(NamedTuple):
    code: str
    message: str
    names: Sequence[str | tuple[str, str]] = ()
    """Every device, node or link that it concerns. The message shows only the first few."""


def advise(fleet: Fleet, timing: Timing) -> list[Note]:
    notes = [*_on_lease(timing), *on_devices(fleet.devices, fleet.protocol), *_on_addresses(fleet)]
    if fleet.protocol.measure == "meters" and all(d.kind != "meter" for d in fleet.devices):
        message = 'measure = "meters", but no site has a meter, so the command is the devices\' sum'
        notes.append(Note("no_meter", message))
    return notes


def on_devices(devices: Sequence[DeviceSettings], protocol: ProtocolSettings) -> Iterator[Note]:
    """Of a fleet, or of one node."""
    if protocol.weights == "uniform":
        message = (
            "uniform weights have no covering of slow devices by quick ones, no endurance and no "
            'reactive power: those need weights = "tree"'
        )
        if protocol.sharing == "endurance":
            message += '. Here sharing = "endurance" acts as "renewables-first"'
        yield Note("uniform_weights", message)
    elif protocol.sharing == "endurance":
        unsized = [d.id for d in devices if d.kind == "battery" and d.energy_kwh is None]
        if unsized:
            message = (
                f"no energy_kwh for {listing(unsized)}: unless a battery reports its own capacity, "
                "its time to go is unknown, and it is left out of the fleet's endurance"
            )
            yield Note("no_capacity", message, unsized)
    simulated = [device.id for device in devices if device.address is None]
    if 0 < len(simulated) < len(devices):
        message = (
            f"no address for {listing(simulated)}: a simulated device among real ones takes a "
            "share of each command, and its power counts as delivered though none flows"
        )
        yield Note("simulated_among_real", message, simulated)


def _on_lease(timing: Timing) -> Iterator[Note]:
    if timing.lease_needed_s is not None and timing.lease_needed_s > timing.lease_s:
        message = (
            f"lease_s = {timing.lease_s:g} is too short for these links, so a fault may send "
            f"healthy nodes to their fallback: set lease_s = {timing.lease_needed_s:g} or more "
            "in [protocol], or add links that shorten the way"
        )
        yield Note("lease_too_short", message)


def _on_addresses(fleet: Fleet) -> Iterator[Note]:
    """A fleet with no address at all is simulated, or relies on host names throughout."""
    nameless = {id for id, node in fleet.nodes.items() if node.address is None}
    if len(nameless) == len(fleet.nodes):
        return
    ends = [(link.source, link.target) for link in fleet.links]
    if links := [pair for pair in ends if nameless.issuperset(pair)]:
        message = (
            f"neither end has an address on {count(len(links), 'link')}, "
            f"{listing(map(' - '.join, links))}: such a link comes up only if one end's id is its "
            "host name"
        )
        yield Note("link_without_address", message, links)
    if heads := [id for id in fleet.command_nodes if id in nameless]:
        message = (
            f"no address for command node {listing(heads)}: the aggregator reaches one only if "
            "its id is its host name"
        )
        yield Note("command_node_without_address", message, heads)
