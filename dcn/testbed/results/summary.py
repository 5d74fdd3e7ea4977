"""The figures of a run: how soon and how well each command was met."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from dcn.fleet.model import Scenario
from dcn.protocol.settings import Measure, Weights
from dcn.protocol.status import FleetStatus
from dcn.score import Score, UnscorableError, performance_score, sample_times
from dcn.testbed.results.reactive import ReactiveSummary, summarise_reactive
from dcn.testbed.results.result import RunResult, TraceRow
from dcn.testbed.results.trace import Steps, delivered_power

SETTLING_BAND = 0.05
"""The paper's: within 5% of the steady state."""
_LEAST_BAND = 0.001
"""Of the fleet's rated range, so that a command near 0 kW can settle too."""
_WATT_KW = 0.001


@dataclass(frozen=True, slots=True)
class CommandSummary:
    """Times count from the command, and are None if the next command or the end came first."""

    at_s: float
    command_kw: float | None
    """None is a release."""
    first_response_s: float | None
    """The first inverter has a new setpoint."""
    settling_s: float | None
    """The fleet has responded, and the total is within 5% of the command, or of the nearest that
    the fleet can give, and stays. It is never less than the first response."""
    termination_s: float | None
    """The aggregator hears that consensus has stopped."""
    delivered_kw: float
    """Like the error and the shortfall, just before the next command or at the end."""
    error_kw: float | None
    shortfall_kw: float | None
    confirmation_s: float | None = None
    """The aggregator hears that the measured power has reached the command, vars included."""
    endurance_s: float | None = None
    """How long the aggregator expected to hold the command, once it was settled."""


@dataclass(frozen=True, slots=True)
class Summary:
    weights: Weights
    live: bool
    seed: int
    duration_s: float
    nodes: int
    devices: int
    messages: int
    heartbeats: int
    worst_shortfall_kw: float
    """As the aggregator reported it; negative when the fleet could not absorb enough."""
    shortfall_s: float
    shortfall_kwh: float
    score: Score | None
    no_score: str | None
    """Why a scenario with a signal has no score."""
    commands: tuple[CommandSummary, ...]
    reactive: tuple[ReactiveSummary, ...] = ()
    meters: int = 0
    """They are not among the `devices`."""
    measure: Measure = "devices"
    batteries_left_out: int = 0
    """The most that the aggregator left out of its figures of energy."""


def summarise(scenario: Scenario, result: RunResult, total: Steps | None = None) -> Summary:
    """`total` saves a pass over the trace for a caller that has it already."""
    if total is None:
        total = delivered_power(result)
    devices = [device for device in scenario.fleet.devices if device.kind != "meter"]
    least_band_kw = max(_WATT_KW, _LEAST_BAND * sum(d.rated_kw - d.min_kw for d in devices))
    judge = _Judge(scenario, result, total, least_band_kw)
    ends_s = [at_s for at_s, _ in result.commands[1:]] + [math.inf]
    score, no_score = None, None
    if scenario.signal is not None:
        try:
            score = _score(scenario, result, total)
        except UnscorableError as error:
            no_score = str(error)
    shortfalls = [
        (status.shortfall_kw, max(0.0, end_s - t_s))
        for (t_s, status), (end_s, _) in pairwise([*result.statuses, (result.duration_s, None)])
        if status and status.shortfall_kw and abs(status.shortfall_kw) >= _WATT_KW
    ]
    return Summary(
        weights=result.weights,
        live=result.live,
        seed=result.seed,
        duration_s=result.duration_s,
        nodes=len(scenario.fleet.nodes),
        devices=len(devices),
        messages=result.messages,
        heartbeats=result.heartbeats,
        worst_shortfall_kw=max((kw for kw, _ in shortfalls), key=abs, default=0.0),
        shortfall_s=math.fsum(span_s for _, span_s in shortfalls),
        shortfall_kwh=math.fsum(abs(kw) * span_s for kw, span_s in shortfalls) / 3600,
        score=score,
        no_score=no_score,
        commands=tuple(
            judge.command(at_s, command_kw, end_s)
            for (at_s, command_kw), end_s in zip(result.commands, ends_s, strict=False)
        ),
        reactive=summarise_reactive(scenario, result),
        meters=len(scenario.fleet.devices) - len(devices),
        measure=scenario.fleet.protocol.measure,
        batteries_left_out=max((s.batteries_left_out for _, s in result.statuses), default=0),
    )


class _Judge:
    def __init__(
        self, scenario: Scenario, result: RunResult, total: Steps, least_band_kw: float
    ) -> None:
        self._total = total
        self._least_band_kw = least_band_kw
        self._writes_s = _setpoint_changes(result.trace)
        self._statuses = [status for _, status in result.statuses]
        self._statuses_s = [t_s for t_s, _ in result.statuses]
        self._upsets_s = [event.at_s for event in scenario.events if not event.is_order]

    def command(self, at_s: float, command_kw: float | None, end_s: float) -> CommandSummary:
        termination_s = confirmation_s = endurance_s = None
        for after_s, status in self._settled(at_s, command_kw, end_s):
            termination_s = after_s if termination_s is None else termination_s
            endurance_s = status.endurance_s if endurance_s is None else endurance_s
            if status.delivered and command_kw is not None:
                confirmation_s = after_s
                break
        settling_s = None if command_kw is None else self._settling(at_s, command_kw, end_s)
        # Where the total was right already, a move after termination answers something else.
        until_s = at_s + termination_s if settling_s == 0 and termination_s is not None else end_s
        write = bisect_left(self._writes_s, at_s)
        response_s = None
        if write < len(self._writes_s) and self._writes_s[write] < until_s:
            response_s = self._writes_s[write] - at_s
            settling_s = None if settling_s is None else max(settling_s, response_s)
        delivered_kw = self._total.before(end_s)
        return CommandSummary(
            at_s=at_s,
            command_kw=command_kw,
            first_response_s=response_s,
            settling_s=settling_s,
            termination_s=termination_s,
            delivered_kw=delivered_kw,
            error_kw=None if command_kw is None else delivered_kw - command_kw,
            shortfall_kw=None if command_kw is None else self._shortfall(command_kw, end_s),
            confirmation_s=confirmation_s,
            endurance_s=endurance_s,
        )

    def _settling(self, at_s: float, command_kw: float, end_s: float) -> float | None:
        # A cloud or a crash after the total has settled is a new story, not a slow response.
        upsets_s = self._upsets_s[
            bisect_right(self._upsets_s, at_s) : bisect_left(self._upsets_s, end_s)
        ]
        times_s, values = self._total.times_s, self._total.values
        for until_s in [*upsets_s, end_s]:
            target_kw = command_kw - (self._shortfall(command_kw, until_s) or 0.0)
            band_kw = max(SETTLING_BAND * abs(target_kw), self._least_band_kw)
            if abs(self._total.before(until_s) - target_kw) > band_kw:
                continue
            first = bisect_right(times_s, at_s)
            for index in range(bisect_left(times_s, until_s) - 1, first - 1, -1):
                if abs((values[index - 1] if index else 0.0) - target_kw) > band_kw:
                    return times_s[index] - at_s
            return 0.0
        return None

    def _settled(
        self, at_s: float, command_kw: float | None, end_s: float
    ) -> Iterator[tuple[float, FleetStatus]]:
        """Each status that calls this command settled, and how long after it that came."""
        first = bisect_left(self._statuses_s, at_s)
        # The same power may be commanded twice. Only the sequence number tells the two apart.
        earlier = self._statuses[first - 1].sequence if first else None
        for index in range(first, bisect_left(self._statuses_s, end_s)):
            status = self._statuses[index]
            done = status.accepted and status.settled and status.sequence != earlier
            if done and _is_about(status, command_kw):
                yield self._statuses_s[index] - at_s, status

    def _shortfall(self, command_kw: float, before_s: float) -> float | None:
        index = bisect_left(self._statuses_s, before_s)
        if index and _is_about(self._statuses[index - 1], command_kw):
            return self._statuses[index - 1].shortfall_kw
        return None


def _is_about(status: FleetStatus, command_kw: float | None) -> bool:
    if status.command_kw is None or command_kw is None:
        return status.command_kw == command_kw
    return abs(status.command_kw - command_kw) < _WATT_KW


def _setpoint_changes(trace: list[TraceRow]) -> list[float]:
    times_s = []
    setpoints_kw: dict[str, float | None] = {}
    for t_s, device, setpoint_kw, *_ in trace:
        if setpoint_kw != setpoints_kw.get(device):
            setpoints_kw[device] = setpoint_kw
            times_s.append(t_s)
    return times_s


def _score(scenario: Scenario, result: RunResult, total: Steps) -> Score:
    """Judge against the signal itself: a command that was never sent is a command not met."""
    assert scenario.signal is not None
    commands = scenario.signal.commands()
    signal = Steps([t_s for t_s, _ in commands], [kw for _, kw in commands])
    end_s = min(signal.times_s[-1], result.duration_s)
    times_s = sample_times(signal.times_s[0], end_s, signal.times_s, signal.values)
    base_kw = scenario.signal.base_kw
    return performance_score(
        [signal.at(t_s) - base_kw for t_s in times_s],
        [total.at(t_s) - base_kw for t_s in times_s],
        signal.times_s[0],
    )
