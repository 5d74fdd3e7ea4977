"""A node's Prometheus metrics. They are worked out when scraped, and cost nothing in between."""

from collections.abc import Iterable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dcn.node.snapshot import Snapshot
from dcn.protocol.effects import Mode
from dcn.protocol.site.model import DeviceState

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Name, key in the snapshot, factor to Prometheus's base units, help.
_NODE_GAUGES = (
    ("output_watts", "output_kw", 1e3, "Measured output of this site."),
    ("output_vars", "output_kvar", 1e3, "Measured reactive power of this site's devices."),
    ("min_watts", "min_kw", 1e3, "The least that this site offers."),
    ("max_watts", "max_kw", 1e3, "The most that this site offers."),
    ("command_watts", "command_kw", 1e3, "The whole fleet's command, while there is one."),
    ("hold_left_seconds", "hold_left_s", 1, "Until the command expires."),
    ("level", "level", 1, "The agreed ratio, from 0 to 3."),
    ("epoch", "epoch", 1, "The epoch of the round."),
    ("settled", "settled", 1, "1 when the round has ended."),
    ("aggregators", "aggregators", 1, "Open aggregator connections."),
    ("certificate_expiry_timestamp_seconds", "certificate_expires_at", 1, "When it expires."),
)
_DEVICE_GAUGES = (
    ("setpoint_watts", "setpoint_kw", 1e3, "The device's setpoint, unless it is released."),
    ("output_watts", "output_kw", 1e3, "Measured output of the device."),
    ("setpoint_vars", "setpoint_kvar", 1e3, "Its reactive setpoint, while it has one."),
    ("output_vars", "output_kvar", 1e3, "Measured reactive power of the device."),
    ("min_watts", "min_kw", 1e3, "The least that the device offers."),
    ("max_watts", "max_kw", 1e3, "The most that the device offers."),
    ("charge_ratio", "soc_pct", 0.01, "State of charge, from 0 to 1."),
)
# Apart from the devices', so that a sum over those counts no power twice.
_METER_GAUGES = (
    ("export_watts", "output_kw", 1e3, "The site's net export, while the meter answers."),
    ("export_vars", "output_kvar", 1e3, "The site's net export of reactive power."),
)
_COUNTERS = (
    ("messages_sent", "messages_sent", "Messages sent, heartbeats aside."),
    ("heartbeats_sent", "heartbeats_sent", "Heartbeats sent."),
    ("messages_received", "received", "Messages received, heartbeats included."),
    ("links_opened", "opened", "Connections that passed the handshake."),
    ("connections_refused", "refused", "Incoming connections that failed the handshake."),
    ("link_faults", "faults", "Links ended over a bad message or a full send queue."),
    ("reads_throttled", "throttled", "Pauses in reading from a peer over the message rate."),
    ("peers_lost", "peers_lost", "Neighbours declared dead for their silence."),
)


def render(snapshot: Snapshot) -> bytes:
    registry = CollectorRegistry()
    registry.register(_NodeCollector(snapshot))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _NodeCollector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        yield from self._node()
        yield from self._devices()
        yield _energy(self._snapshot["devices"])
        counts = self._snapshot["counters"] | {"peers_lost": self._snapshot["peers_lost"]}
        for name, key, text in _COUNTERS:
            yield CounterMetricFamily(f"dcn_node_{name}", text, counts[key])

    def _node(self) -> Iterator[Metric]:
        node = self._snapshot
        info = GaugeMetricFamily("dcn_node_info", "Always 1.", labels=["id", "version", "weights"])
        info.add_metric([node["id"], node["version"], node["weights"]], 1)
        yield info
        yield _one_of("health", node["health"], ("ok", "degraded", "failing"))
        yield _one_of("mode", node["mode"], get_args(Mode))
        reach = len(node["command_nodes"])
        yield GaugeMetricFamily("dcn_node_command_nodes", "Command nodes in reach.", reach)
        unsaved = node["state_problem"] is not None
        yield GaugeMetricFamily("dcn_node_state_unsaved", "1 while saving state fails.", unsaved)
        for name, key, factor, text in _NODE_GAUGES:
            if node[key] is not None:
                yield GaugeMetricFamily(f"dcn_node_{name}", text, node[key] * factor)
        links = GaugeMetricFamily("dcn_link_up", "1 while the neighbour is alive.", labels=["peer"])
        for link in node["links"]:
            links.add_metric([link["peer"]], link["up"])
        yield links

    def _devices(self) -> Iterator[Metric]:
        devices = self._snapshot["devices"]
        states = GaugeMetricFamily(
            "dcn_device_state", "1 for the device's state.", labels=["device", "state"]
        )
        for device in devices:
            for state in get_args(DeviceState):
                states.add_metric([device["id"], state], state == device["state"])
        yield states
        info = GaugeMetricFamily(
            "dcn_device_info", "Always 1.", labels=["device", "kind", "simulated"]
        )
        faults = GaugeMetricFamily(
            "dcn_device_fault", "1 while it needs a look.", labels=["device"]
        )
        for device in devices:
            info.add_metric([device["id"], device["kind"], str(device["simulated"]).lower()], 1)
            faults.add_metric([device["id"]], device["error"] is not None)
        yield from (info, faults)
        yield from _gauges("device", _DEVICE_GAUGES, [d for d in devices if d["kind"] != "meter"])
        meters = [each for each in devices if each["kind"] == "meter" and each["state"] == "ok"]
        yield from _gauges("meter", _METER_GAUGES, meters)


def _gauges(
    prefix: str, gauges: Iterable[tuple[str, str, float, str]], devices: list[Snapshot]
) -> Iterator[Metric]:
    for name, key, factor, text in gauges:
        family = GaugeMetricFamily(f"dcn_{prefix}_{name}", text, labels=["device"])
        for device in devices:
            if device[key] is not None:
                family.add_metric([device["id"]], device[key] * factor)
        yield family


def _energy(devices: list[Snapshot]) -> Metric:
    # Not a counter: a power cut takes it back to the last save, which Prometheus would read as a
    # reset, and so count the device's whole life again.
    family = GaugeMetricFamily(
        "dcn_device_energy_kwh",
        "Energy counted so far, across restarts.",
        labels=["device", "direction", "commanded"],
    )
    for device in devices:
        for direction in ("given", "taken"):
            total_kwh = device["energy"][f"{direction}_kwh"]
            commanded_kwh = device["energy"][f"{direction}_commanded_kwh"]
            family.add_metric([device["id"], direction, "true"], commanded_kwh)
            family.add_metric([device["id"], direction, "false"], total_kwh - commanded_kwh)
    return family


def _one_of(label: str, current: str, choices: tuple[str, ...]) -> Metric:
    family = GaugeMetricFamily(f"dcn_node_{label}", f"1 for the node's {label}.", labels=[label])
    for choice in choices:
        family.add_metric([choice], choice == current)
    return family
