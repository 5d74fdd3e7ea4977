"""Prometheus metrics, read from the desk at each scrape."""

from collections.abc import Iterable, Iterator

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from aggregator.alarms import CODES
from aggregator.service.desk import Desk
from aggregator.service.scheduler import Scheduler
from aggregator.service.watch import Watch


class Metrics(Collector):
    def __init__(self, desk: Desk, watch: Watch, scheduler: Scheduler) -> None:
        self._desk, self._watch, self._scheduler = desk, watch, scheduler
        self._process = ProcessCollector(registry=None)

    def collect(self) -> Iterator[Metric]:
        snapshot = self._watch.snapshot()
        fleet = snapshot.fleet
        for name, meaning, value in (
            ("command_kw", "The live command", fleet.command_kw),
            ("dispatched_kw", "The sum of the setpoints", fleet.dispatched_kw),
            ("delivered_kw", "Power measured at the devices", fleet.delivered_kw),
            ("shortfall_kw", "Command minus dispatched", fleet.shortfall_kw),
            ("min_kw", "The least that the fleet can give", fleet.min_kw),
            ("max_kw", "The most that the fleet can give", fleet.max_kw),
            ("reserved_kw", "Shares left with command nodes out of reach", fleet.reserved_kw),
            ("hold_left_seconds", "Until the command ends", fleet.hold_left_s),
            ("settled", "1 once the command is dispatched in full", fleet.settled),
            ("nodes", "Nodes present", fleet.nodes),
            ("expected_nodes", "Nodes in the whole fleet", fleet.expected_nodes),
            ("parts", "Connected parts in reach", fleet.parts),
            ("delivered", "1 once measured power has reached the command", fleet.delivered),
            ("stored_kwh", "What the batteries can still give", fleet.stored_kwh),
            ("room_kwh", "What the batteries can still take", fleet.room_kwh),
            ("endurance_seconds", "How long the command can be held", fleet.endurance_s),
            ("batteries_left_out", "They state no capacity or charge", fleet.batteries_left_out),
            ("command_kvar", "The live command's reactive power", fleet.reactive_kvar),
            ("dispatched_kvar", "The sum of the reactive setpoints", fleet.dispatched_kvar),
            ("delivered_kvar", "Reactive power measured at the devices", fleet.delivered_kvar),
            ("shortfall_kvar", "Reactive command minus dispatched", fleet.shortfall_kvar),
            ("min_kvar", "The least reactive power that the fleet can give", fleet.min_kvar),
            ("max_kvar", "The most reactive power that the fleet can give", fleet.max_kvar),
            ("devices_lost", "Devices that do not answer their nodes", fleet.devices_lost),
            ("devices_not_following", "Devices off their setpoints", fleet.devices_not_following),
            ("devices_simulated", "Devices with no address", fleet.devices_simulated),
            ("devices_real", "Devices with an address", fleet.devices_real),
            ("certificates_ending", "Node certificates near their end", fleet.certificates_ending),
            ("nodes_unreported", "Nodes of release 0.1, or behind one", fleet.nodes_unreported),
            ("crossing_seconds", "The time for a message to cross the fleet", fleet.crossing_s),
            ("lease_needed_seconds", "Present while lease_s is too short", fleet.lease_needed_s),
        ):
            # What is not known is absent, since a zero would look like a measurement.
            if value is not None:
                yield GaugeMetricFamily(f"dcn_fleet_{name}", meaning, float(value))

        for side, word in (("max", "most"), ("min", "least")):
            held = ((f"{each.duration_s:g}", getattr(each, f"{side}_kw")) for each in fleet.lasting)
            meaning = f"The {word} that can be held for so long"
            yield _by("seconds", f"dcn_fleet_lasting_{side}_kw", meaning, held)
        missing = ((node, 1) for node in fleet.missing)
        yield _by("node", "dcn_fleet_node_missing", "1 for a node known to be lost", missing)
        yield _by("version", "dcn_fleet_version_nodes", "Nodes that run it", fleet.versions)

        links = fleet.links.items()
        yield _by("node", "dcn_aggregator_link_up", "1 while the command node is heard", links)
        raised = {alarm.code: alarm.severity for alarm in snapshot.alarms}
        alarms = ((code, code in raised) for code in CODES)
        yield _by("code", "dcn_aggregator_alarm", "1 while raised", alarms)
        severities: list[str] = list(raised.values())
        counts = ((severity, severities.count(severity)) for severity in ("critical", "warning"))
        yield _by("severity", "dcn_aggregator_alarms", "How many are raised", counts)
        yield GaugeMetricFamily(
            "dcn_aggregator_scheduled_blocks", "Blocks yet to start", self._scheduler.waiting
        )

        orders = CounterMetricFamily(
            "dcn_aggregator_commands", "Commands since the start", labels=["source", "outcome"]
        )
        for labels, count in self._desk.counts.items():
            orders.add_metric(labels, count)
        yield orders
        yield from self._process.collect()


def _by(label: str, name: str, meaning: str, values: Iterable[tuple[str, float]]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values:
        family.add_metric([key], float(value))
    return family
