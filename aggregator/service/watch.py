"""The service's view of the fleet: its totals and every alarm, sampled into the journal."""

import asyncio
import time
from time import monotonic

import structlog

from aggregator.alarms import DeliveryWatch, fleet_alarms, fleet_notes, in_contact
from aggregator.journal.rows import COLUMNS, Sample
from aggregator.orders import Alarm, Snapshot
from aggregator.service.desk import Desk
from aggregator.service.scheduler import Scheduler
from dcn.protocol.status import FleetStatus
from dcn.units import format_power

SAMPLE_S = 1.0


class Watch:
    def __init__(self, desk: Desk, scheduler: Scheduler) -> None:
        self._desk, self._scheduler = desk, scheduler
        self._delivery = DeliveryWatch()
        self._widest_kw = 0.0
        self._log = structlog.get_logger()

    def snapshot(self) -> Snapshot:
        connection = self._desk.connection
        fleet = connection.status()
        alarms = [*fleet_alarms(fleet), *self._scheduler.alarms()]
        alarms += filter(None, (self._delivery.alarm, self._desk.recorder.alarm()))
        if problem := connection.certificate_problem():
            alarms.append(Alarm("certificate", "warning", problem))
        if (lost := self._desk.lost_command()) and lost.power_kw is not None:
            message = (
                f"The fleet no longer holds the command of {format_power(lost.power_kw)}. It was "
                "not restored, since it may have ended while the service was stopped or out of "
                "contact. Send it again if it is still wanted, or release."
            )
            alarms.append(Alarm("not_restored", "warning", message))
        alarms.sort(key=lambda alarm: alarm.severity)
        notes = fleet_notes(fleet, connection.settings.protocol)
        return Snapshot(time.time(), fleet, tuple(alarms), notes)

    def widest_kw(self, fleet: FleetStatus) -> float:
        """The furthest end of any range that the fleet has had in this run, or has now."""
        ends = (fleet.min_kw, fleet.max_kw, fleet.min_kvar, fleet.max_kvar)
        return max(self._widest_kw, *(abs(end or 0.0) for end in ends))

    def summary(self) -> str:
        snapshot = self.snapshot()
        nodes = f"{snapshot.fleet.nodes} of {snapshot.fleet.expected_nodes} nodes."
        return " ".join([nodes, *(alarm.message for alarm in snapshot.alarms)])

    async def run(self) -> None:
        """Sample the totals, and log each alarm as it comes and goes."""
        before: set[str] = set()
        while True:
            await asyncio.sleep(SAMPLE_S - monotonic() % SAMPLE_S + 0.002)
            snapshot = self.snapshot()
            fleet = snapshot.fleet
            self._delivery.observe(fleet, monotonic())
            self._widest_kw = self.widest_kw(fleet)
            if in_contact(fleet):
                totals = (getattr(fleet, name) for name in COLUMNS["totals"][1:])
                self._desk.recorder.add(Sample(snapshot.time_s, *totals))
            raised = {alarm.code: alarm for alarm in snapshot.alarms}
            for code in raised.keys() - before:
                self._log.warning("alarm", code=code, detail=raised[code].message)
            for code in before - raised.keys():
                self._log.info("alarm cleared", code=code)
            before = set(raised)
