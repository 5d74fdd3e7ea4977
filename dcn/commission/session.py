"""One run: look, test each device in turn, and hand every device back however it ends."""

import asyncio
import signal
from collections.abc import Callable
from dataclasses import dataclass, field

from dcn.commission.advice import Advice
from dcn.commission.bench import Bench
from dcn.commission.report import Result
from dcn.commission.trial import Record, Trial, low_power_kw
from dcn.commission.verdicts import METER_TOLERANCE, judge, metered_gain
from dcn.devices.profiles import layout_for
from dcn.devices.record import Store
from dcn.devices.settings import DeviceSettings
from dcn.settings.node import NodeSettings

_LONGEST_LEASE_S = 60.0
"""A longer one would prove no more, and would leave a device alone for longer."""
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)
"""Ctrl-Z among them: a stopped process would leave its setpoint running."""


@dataclass(slots=True)
class Outcome:
    results: list[Result] = field(default_factory=list)
    stopped_by: int | None = None
    """The signal."""
    unrestored: list[str] = field(default_factory=list)


class Session:
    """`say` tells the person at the terminal, so what it is given may name a device."""

    def __init__(
        self,
        settings: NodeSettings,
        say: Callable[[str], None],
        *,
        patience_s: float,
        power_kw: float | None = None,
        hold_s: float = 0.0,
        only: frozenset[str] = frozenset(),
    ) -> None:
        self._settings, self._say = settings, say
        self._patience_s, self._power_kw, self._hold_s = patience_s, power_kw, hold_s
        self._lease_s = min(settings.protocol.lease_s, _LONGEST_LEASE_S)
        self._numbers = {each.id: number for number, each in enumerate(settings.devices, 1)}
        # A device that is set to hold through a silence would hide whether its timer works.
        self._devices = [
            each.model_copy(update={"fallback": "zero"}) if each.fallback == "hold" else each
            for each in settings.devices
            if each.address is not None
        ]
        self._tested = [each for each in self._devices if not only or each.id in only]
        self._layouts = {each.id: layout_for(each, self._lease_s) for each in self._devices}

    async def look(self) -> bool:
        """Say what is there and what would be done, by reading. False if nothing answers."""
        bench = Bench(self._devices, self._lease_s, self._patience_s)
        try:
            await bench.start()
            errors = bench.pool.errors()
        finally:
            await bench.pool.close(flush=False)
        for device in self._tested:
            if (reading := bench.latest(device.id)) is None:
                plan = errors.get(device.id, "does not answer")
            else:
                plan = f"now at {reading.output_kw:.3g} kW; "
                plan += self._plan(device) if reading.controllable else "it will only be read"
            self._say(f"Device {self._numbers[device.id]} is {device.id} ({device.kind}): {plan}.")
        limit_kw = self._settings.site.export_limit_kw
        pv_kw = sum(each.rated_kw for each in self._devices if each.kind == "pv")
        if limit_kw is not None and pv_kw > limit_kw:
            self._say(
                f"PV is left to itself during the test and after it, and can then pass the site's "
                f"export limit of {limit_kw:g} kW."
            )
        return any(bench.latest(each.id) for each in self._tested)

    async def test(self, memory: Callable[[str], Store] | None) -> Outcome:
        outcome, loop = Outcome(), asyncio.get_running_loop()
        bench = Bench(self._devices, self._lease_s, self._patience_s, memory)
        records: list[Record] = []
        work = asyncio.create_task(self._test_each(bench, records))

        def stop(number: int) -> None:
            outcome.stopped_by = outcome.stopped_by or number
            self._say("Stopping: handing every device back first.")
            work.cancel()

        for number in _STOP_SIGNALS:
            loop.add_signal_handler(number, stop, number)
        try:
            await work
        except asyncio.CancelledError:
            if outcome.stopped_by is None:
                raise
        finally:
            try:
                outcome.unrestored = await bench.restore()
                for name in outcome.unrestored:
                    cause = bench.pool.errors().get(name, "it does not answer")
                    self._say(f"{name} COULD NOT BE HANDED BACK, and may still be set: {cause}")
                outcome.results = self._judge(bench, records)
            finally:
                await bench.pool.close()
                for number in _STOP_SIGNALS:
                    loop.remove_signal_handler(number)
        return outcome

    def _plan(self, device: DeviceSettings) -> str:
        if device.kind == "pv":
            return "it will be limited to a part of that"
        return f"it will be run at about {low_power_kw(device, self._power_kw):.3g} kW each way"

    async def _test_each(self, bench: Bench, records: list[Record]) -> None:
        await bench.start()
        if held := bench.pool.held():
            # A node that has stopped leaves its devices at their fallback.
            self._say(f"Handing back {', '.join(held)} first, to see what it does by itself.")
            await bench.restore()
            await asyncio.sleep(self._patience_s / 2)
        for device in self._tested:
            label, record = f"Device {self._numbers[device.id]}", Record(device)
            layout = self._layouts[device.id]

            def say(text: str, label: str = label) -> None:
                self._say(f"{label}: {text}")

            if bench.latest(device.id) is not None:
                await Trial(
                    bench,
                    record,
                    self._settings.site,
                    low_power_kw(device, self._power_kw),
                    max(self._lease_s, (layout.watchdog_s if layout else None) or 0.0),
                    self._hold_s,
                    say,
                ).run()
            for error in filter(None, (record.stuck, *record.refusals.values())):
                say(error)
            records.append(record)
            if await bench.restore():
                return  # One device out of hand is enough.

    def _judge(self, bench: Bench, records: list[Record]) -> list[Result]:
        has_meter = any(each.kind == "meter" for each in self._devices)
        gains = [metered_gain(each) for each in records]
        proven = any(gain is not None and abs(gain - 1) <= METER_TOLERANCE for gain in gains)
        results = []
        for record in records:
            device = record.device
            findings = judge(record, Advice(device, self._layouts[device.id]), has_meter, proven)
            product = " ".join(filter(None, bench.pool.driver(device.id).nameplate))
            product = "".join(letter for letter in product if letter.isprintable())
            results.append(Result(self._numbers[device.id], device, product, findings))
        return results
