"""The demo: the paper's fleet steps from one power to another, live and then as published."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dcn.devices.pool import DevicePool
from dcn.devices.settings import DeviceSettings
from dcn.errors import DcnError
from dcn.fleet.model import Event, Scenario
from dcn.protocol.site import Reading
from dcn.protocol.status import FleetStatus
from dcn.testbed.live.fleet import Say
from dcn.testbed.live.run import starting
from dcn.testbed.results.result import RunResult
from dcn.testbed.results.summary import CommandSummary, summarise
from dcn.testbed.results.trace import Steps, delivered_power
from dcn.testbed.virtual.world import World
from dcn.units import format_power

_LIVE_PATIENCE_S = 120.0
_VIRTUAL_PATIENCE_S = 1200.0
_READ_PATIENCE_S = 60.0
_VIRTUAL_STEP_S = 0.25


@dataclass(frozen=True, slots=True)
class Outcome:
    """Of the second command."""

    figures: CommandSummary
    total: Steps
    messages: int
    read_back_kw: float | None = None


async def step_live(scenario: Scenario, from_kw: float, to_kw: float, say: Say) -> Outcome:
    scenario = replace(scenario, events=(), duration_s=2 * _LIVE_PATIENCE_S)
    async with starting(scenario, 0, say) as live:

        async def meet(power_kw: float) -> int:
            """Returns the messages that it took."""
            assert live.aggregator is not None
            say(f"commanding {format_power(power_kw)}")
            before = await live.local.tally()
            live.order(Event(live.t_s, command_kw=power_kw))
            await live.aggregator.until(lambda status: _has_met(status, power_kw))
            messages = (await live.local.tally()).messages - before.messages
            # The nodes report the new output after their next poll; the next step starts at rest.
            await asyncio.sleep(1.5 * max(device.poll_s for device in scenario.fleet.devices))
            return messages

        async def step() -> int:
            await meet(from_kw)
            return await meet(to_kw)

        messages = await live.play_while(step, _LIVE_PATIENCE_S)
        say("reading every inverter over MODBUS")
        rig = live.local.rig
        devices = [device for node_id in scenario.fleet.nodes for device in rig.devices(node_id)]
        read_back_kw = await read_back(devices)
        return replace(_outcome(scenario, await live.result(), messages), read_back_kw=read_back_kw)


def step_virtual(scenario: Scenario, from_kw: float, to_kw: float, say: Say) -> Outcome:
    scenario = replace(scenario, events=(), duration_s=2 * _VIRTUAL_PATIENCE_S)
    world = World(scenario)
    result, network = world.result, world.network
    for number, power_kw in enumerate((from_kw, to_kw), 1):
        began_s, before = network.now, result.messages
        world.request(Event(began_s, command_kw=power_kw))
        while not (result.statuses and _has_met(result.statuses[-1][1], power_kw)):
            if network.now > began_s + _VIRTUAL_PATIENCE_S:
                raise DcnError(f"no agreement within {_VIRTUAL_PATIENCE_S:g} s of virtual time")
            world.run_until(network.now + _VIRTUAL_STEP_S)
            say(
                f"command {number} of 2, {format_power(power_kw)}: {network.now - began_s:.0f} s "
                f"of virtual time, {result.messages - before:,} messages"
            )
        messages = result.messages - before
        # The farthest nodes stop a moment after the aggregator hears of it.
        world.run_until(network.now + 2.0)
    return _outcome(scenario, result, messages)


async def read_back(devices: Sequence[DeviceSettings]) -> float:
    """The devices' summed power, over MODBUS connections that no node uses."""
    outputs_kw: dict[str, float] = {}
    complete = asyncio.Event()

    def note(device: str, reading: Reading | None) -> None:
        if reading is not None:
            outputs_kw[device] = reading.output_kw
            if len(outputs_kw) == len(devices):
                complete.set()

    pool = DevicePool(devices, 0.0, note, dry_run=True)
    await pool.start()
    try:
        await asyncio.wait_for(complete.wait(), _READ_PATIENCE_S)
    except TimeoutError:
        raise DcnError(f"only {len(outputs_kw)} of {len(devices)} inverters answered") from None
    finally:
        await pool.close(flush=False)
    return sum(outputs_kw.values())


def _has_met(status: FleetStatus, power_kw: float) -> bool:
    return status.command_kw == power_kw and status.accepted and status.settled


def _outcome(scenario: Scenario, result: RunResult, messages: int) -> Outcome:
    total = delivered_power(result)
    return Outcome(summarise(scenario, result, total).commands[-1], total, messages)
