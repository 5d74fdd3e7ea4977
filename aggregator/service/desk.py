"""Where the service takes orders, from HTTP and MODBUS alike, and keeps its books.

An order goes to the fleet and to the journal at once, and is acknowledged after both. If the
process dies in between, whichever of the two has it passes it to the next run, with its request id.
"""

import asyncio
import time
from collections import Counter
from time import monotonic

import structlog

from aggregator.alarms import DeliveryWatch, fleet_alarms, in_contact
from aggregator.config import fleet_id
from aggregator.journal.database import Entry, Request, Sample
from aggregator.journal.recorder import Recorder
from aggregator.orders import Alarm, Order, Receipt, RefusedError, Snapshot, intent
from aggregator.reach.connection import Connection
from aggregator.service import checkpoint
from dcn.errors import DcnError
from dcn.protocol.messages import NO_COMMAND, Command
from dcn.settings.aggregator import AggregatorSettings

SAMPLE_S = 1.0
_STUCK_S = 5.0


class Desk:
    def __init__(self, settings: AggregatorSettings, recorder: Recorder) -> None:
        self.fleet_id = fleet_id(settings)
        self.recorder = recorder
        self.connection = Connection(settings, on_step=self._note_fleet)
        self.counts: Counter[tuple[str, str]] = Counter()
        """Orders, by source and outcome."""
        self._turn = asyncio.Lock()
        self._delivery = DeliveryWatch()
        self._raised: set[str] = set()
        self._log = structlog.get_logger()
        self._newest = NO_COMMAND
        self._newest_kw: float | None = None
        saved = recorder.open(self.fleet_id)
        if saved and (command := checkpoint.load(saved, checkpoint.read_clocks())):
            self._newest, self._newest_kw = command.key, command.power_kw
            self.connection.inherit(command)

    async def reload(self, settings: AggregatorSettings) -> None:
        await self.connection.reload(settings)
        self.fleet_id = fleet_id(settings)
        self.recorder.retention_days = settings.service.retention_days
        if command := self.connection.command():
            self._save(command)

    def alive(self) -> bool:
        return self.connection.pump.keeping_up(_STUCK_S)

    def healthy(self) -> bool:
        return self.alive() and self.connection.ready()

    def snapshot(self) -> Snapshot:
        fleet = self.connection.status()
        alarms = list(fleet_alarms(fleet))
        if self._delivery.alarm:
            alarms.append(self._delivery.alarm)
        if reason := self.recorder.error:
            message = f"The journal cannot be written; dispatch goes on. {reason}"
            alarms.append(Alarm("journal", "warning", message))
        if problem := self.connection.certificate_problem():
            alarms.append(Alarm("certificate", "warning", problem))
        alarms.sort(key=lambda alarm: alarm.severity)
        return Snapshot(time.time(), fleet, tuple(alarms))

    async def submit(self, order: Order, source: str) -> Receipt:
        try:
            await self.connection.reach(timeout_s=0)
            async with self._turn:
                sequence, command_kw, repeated = await self._issue_once(order, source)
        except DcnError as error:
            self.counts[source, "refused"] += 1
            self._log.warning("command refused", source=source, reason=str(error))
            raise
        self.counts[source, "repeated" if repeated else "issued"] += 1
        journalled, accepted = await asyncio.gather(
            self.recorder.written(), self.connection.confirm(sequence)
        )
        return Receipt(sequence, command_kw, accepted, repeated, journalled)

    async def _issue_once(self, order: Order, source: str) -> tuple[int, float | None, bool]:
        action, requested_kw = intent(order)
        if order.request_id and (earlier := await self.recorder.find(order.request_id)):
            if earlier.action and (earlier.action, earlier.requested_kw) != (action, requested_kw):
                raise RefusedError(f"request id {order.request_id!r} was used for another command")
            return earlier.sequence, earlier.command_kw, True
        self._note_fleet()
        command, repeated = self.connection.issue(order)
        if not repeated:
            now_s, sequence, command_kw = time.time(), command.sequence, command.power_kw
            if order.request_id:
                self.recorder.add_request(
                    Request(order.request_id, now_s, sequence, action, requested_kw, command_kw)
                )
            self._enter(command, source, order)
        return command.sequence, command.power_kw, repeated

    def _note_fleet(self) -> None:
        """Journal what this process did not order: another aggregator's command, a moved share."""
        command = self.connection.command()
        if command is None or command.key <= self._newest:
            return
        moved = (command.sequence, command.power_kw) == (self._newest[0], self._newest_kw)
        renumbered = command.issuer == self.connection.issuer and command.revision == 0
        if moved or renumbered:
            self._save(command)
            return
        for request_id in command.requests:
            self.recorder.add_request(
                Request(request_id, time.time(), command.sequence, None, None, command.power_kw)
            )
        self._enter(command, "fleet", None)

    def _enter(self, command: Command, source: str, order: Order | None) -> None:
        released = command.power_kw is None
        action, requested_kw = intent(order) if order else ("release" if released else "set", None)
        self.recorder.add_entry(
            Entry(
                time_s=time.time(),
                sequence=command.sequence,
                source=source,
                action=action,
                requested_kw=requested_kw,
                command_kw=command.power_kw,
                hold_s=None if released else command.hold_s,
                black_start=command.black_start,
                request_id=order.request_id if order else None,
            )
        )
        self._save(command)
        self._log.info("command", source=source, kw=command.power_kw, sequence=command.sequence)

    def _save(self, command: Command) -> None:
        self._newest, self._newest_kw = command.key, command.power_kw
        saved = checkpoint.save(self.fleet_id, command, checkpoint.read_clocks())
        self.recorder.set_checkpoint(saved)

    async def keep_watch(self) -> None:
        """Sample the totals, and log each alarm as it comes and goes."""
        while True:
            await asyncio.sleep(SAMPLE_S - monotonic() % SAMPLE_S + 0.002)
            snapshot = self.snapshot()
            fleet = snapshot.fleet
            self._delivery.observe(fleet, monotonic())
            if in_contact(fleet):
                self.recorder.add_sample(
                    Sample(
                        snapshot.time_s,
                        fleet.command_kw,
                        fleet.delivered_kw,
                        fleet.dispatched_kw,
                        fleet.shortfall_kw,
                        fleet.min_kw,
                        fleet.max_kw,
                        fleet.nodes,
                    )
                )
            raised = {alarm.code: alarm for alarm in snapshot.alarms}
            for code in raised.keys() - self._raised:
                self._log.warning("alarm", code=code, detail=raised[code].message)
            for code in self._raised - raised.keys():
                self._log.info("alarm cleared", code=code)
            self._raised = set(raised)
