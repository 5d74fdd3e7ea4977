"""Prometheus metrics, read from the desk at each scrape."""

from collections.abc import Iterator

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from aggregator.alarms import CODES
from aggregator.service.desk import Desk


class Metrics(Collector):
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._process = ProcessCollector(registry=None)

    def collect(self) -> Iterator[Metric]:
        snapshot = self._desk.snapshot()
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
        ):
            # What is not known is absent, since a zero would look like a measurement.
            if value is not None:
                yield GaugeMetricFamily(f"dcn_fleet_{name}", meaning, float(value))

        links = GaugeMetricFamily(
            "dcn_aggregator_link_up", "1 while the command node is heard", labels=["node"]
        )
        for node, up in fleet.links.items():
            links.add_metric([node], float(up))
        yield links

        alarms = GaugeMetricFamily("dcn_aggregator_alarm", "1 while raised", labels=["code"])
        raised = {alarm.code for alarm in snapshot.alarms}
        for code in CODES:
            alarms.add_metric([code], float(code in raised))
        yield alarms

        orders = CounterMetricFamily(
            "dcn_aggregator_commands", "Commands since the start", labels=["source", "outcome"]
        )
        for labels, count in self._desk.counts.items():
            orders.add_metric(labels, count)
        yield orders
        yield from self._process.collect()
