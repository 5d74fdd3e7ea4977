"""The moves that one device is put through, and the record of what it did."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field

from dcn.commission.bench import Bench, Move, StuckError, WriteRefusedError
from dcn.devices.settings import DeviceSettings
from dcn.protocol.site.model import Reading, SiteLimits

TOLERANCE = 0.15
"""Of a test's power. It covers a battery's losses, and its regulation at so low a power."""
_SHARE, _MOST_SHARE, _LEAST_KW = 0.1, 0.2, 0.3
"""The test's power is a tenth of the rating. Small devices get more, to clear their own noise."""
_CREEPS = (0.02, 0.2)
"""Of the test's power, tried first. A scale 100 or 10 times too large then gives twice that."""
_RUNAWAY = 2.5
"""Times the test's power. Output beyond it ends a move at once."""
_LEAST_SUN = 0.1
"""Of the rating. Under it, limits are too close together to tell apart."""
_LIMITS = (0.5, 0.25)
_DEEP_LIMIT = 0.05
"""Of the sun. Tried if the others did nothing, as they would under a scale ten times too large."""
_SOC_MARGIN_PCT = 2.0
_TIMER_MARGIN_S = 2.0
"""Timers count whole seconds, and start when the device gets round to it."""


@dataclass(slots=True)
class Record:
    """What a device did. A test that was not reached has left its fields as None."""

    device: DeviceSettings
    reading: Reading | None = None
    """Before anything was written."""
    own_kw: float = 0.0
    """Its output under its own control."""
    noise_kw: float = 0.0
    rest_kw: float = 0.0
    """The setpoint nearest to 0 that it has."""
    rest: Move | None = None
    tests: list[Move] = field(default_factory=list)
    """The moves that show its sign and scale."""
    moves: list[Move] = field(default_factory=list)
    """Every move."""
    held_kw: float | None = None
    silence_s: float = 0.0
    abandoned_kw: float | None = None
    """Its output that long after it was left at `held_kw`."""
    release: Move | None = None
    refusals: dict[float, str] = field(default_factory=dict)
    """By setpoint."""
    untested: list[str] = field(default_factory=list)
    """Why a part was left out."""
    stuck: str = ""

    def gain(self, move: Move) -> float:
        """Output for each unit asked."""
        assert move.asked_kw is not None
        if self.rest is None:
            return move.after_kw / move.asked_kw
        return (move.after_kw - self.rest.after_kw) / (move.asked_kw - self.rest_kw)

    @property
    def followed(self) -> list[Move]:
        """The tests at which it did something."""
        if self.rest is None:
            margin_kw = max(TOLERANCE * self.own_kw, 2 * self.noise_kw)
            return [each for each in self.tests if each.after_kw < self.own_kw - margin_kw]
        floor_kw, base_kw = 2 * self.rest.spread_kw, self.rest.after_kw
        return [e for e in self.tests if abs(e.after_kw - base_kw) > floor_kw + 2 * e.spread_kw]


def low_power_kw(device: DeviceSettings, chosen_kw: float | None = None) -> float:
    scale_kw = max(device.rated_kw, -device.min_kw)
    if chosen_kw is not None:
        return min(chosen_kw, scale_kw)
    return min(max(_SHARE * scale_kw, _LEAST_KW), _MOST_SHARE * scale_kw)


@dataclass(slots=True)
class Trial:
    bench: Bench
    record: Record
    site: SiteLimits
    power_kw: float
    timer_s: float
    """How long the device may keep a setpoint after the last write."""
    hold_s: float
    say: Callable[[str], None]

    async def run(self) -> None:
        record, bench = self.record, self.bench
        try:
            record.own_kw, record.noise_kw = await bench.level(record.device.id)
            record.reading = reading = bench.latest(record.device.id)
            if reading is None or record.device.kind == "meter" or not reading.controllable:
                return
            if reading.asleep:
                record.untested.append("It is asleep.")
                return
            is_pv = record.device.kind == "pv"
            await (self._limit(reading) if is_pv else self._drive(reading))
            if record.followed:
                await self._let_go(is_pv)
        except StuckError as error:
            record.stuck = str(error)

    async def _drive(self, reading: Reading) -> None:
        record, device = self.record, self.record.device
        record.rest_kw = rest_kw = min(max(0.0, device.min_kw), device.rated_kw)
        near_kw = TOLERANCE * self.power_kw + reading.step_kw
        record.rest = await self._move(rest_kw, _steady_at([rest_kw], near_kw))
        gain, creeps = 1.0, list(_CREEPS)
        for size_kw in self._sizes(reading, rest_kw):
            while creeps:
                creep_kw = math.copysign(max(creeps[0] * abs(size_kw), reading.step_kw), size_kw)
                move = await self._try(creep_kw, gain, patience=0.5)
                if move is None or self._is_far_too_large(move, size_kw):
                    break
                del creeps[0]
            else:
                move = await self._try(size_kw, gain, hold_s=self.hold_s)
            if move is not None:
                record.tests.append(move)
                gain = abs(record.gain(move)) if move in record.followed else gain
            await self._rest()
            if gain > _RUNAWAY:
                return

    def _is_far_too_large(self, creep: Move, size_kw: float) -> bool:
        """All that is believed of so small a move."""
        rest = self.record.rest
        assert rest is not None
        moved_kw = abs(creep.after_kw - rest.after_kw) - 2 * rest.spread_kw
        return moved_kw > (1 + TOLERANCE) * abs(size_kw)

    def _sizes(self, reading: Reading, rest_kw: float) -> list[float]:
        """The changes from rest, up and down, that the device, its owner and the site allow."""
        record, device, site = self.record, self.record.device, self.site
        most_kw = min(device.rated_kw, math.inf if reading.max_kw is None else reading.max_kw)
        least_kw = max(device.min_kw, -math.inf if reading.min_kw is None else reading.min_kw)
        floor_pct = max(device.soc_min_pct, device.reserve_pct, reading.reserve_pct)
        soc_pct, site_kw = reading.soc_pct, self.bench.site_kw()
        sizes = []
        for sign, word, rated_kw, allowed_kw, room_pct, limit_kw in (
            (1, "Giving", device.rated_kw, most_kw, -floor_pct, site.export_limit_kw),
            (-1, "Taking", device.min_kw, least_kw, device.soc_max_pct, site.import_limit_kw),
        ):
            if rated_kw == rest_kw:
                continue
            size_kw = min(self.power_kw, sign * (allowed_kw - rest_kw))
            if size_kw < self.power_kw / 2:
                record.untested.append(f"{word} power was not tried: its own limit is too low.")
            elif soc_pct is not None and room_pct + sign * soc_pct < _SOC_MARGIN_PCT:
                record.untested.append(f"{word} power was not tried: it is at {soc_pct:g}%.")
            elif limit_kw is not None and sign * site_kw + size_kw > limit_kw:
                record.untested.append(f"{word} power was not tried: the site is at its limit.")
            else:
                sizes.append(sign * size_kw)
        return sizes

    async def _try(self, size_kw: float, gain: float, **pace: float) -> Move | None:
        """Move from rest. It has arrived at the size expected, whichever the sign."""
        record = self.record
        assert record.rest is not None
        base_kw, expected_kw = record.rest.after_kw, gain * size_kw
        ends = [base_kw + expected_kw, base_kw - expected_kw]
        try:
            return await self._move(
                record.rest_kw + size_kw,
                _steady_at(ends, TOLERANCE * abs(expected_kw)),
                lambda output_kw: abs(output_kw - base_kw) > _RUNAWAY * self.power_kw,
                **pace,
            )
        except WriteRefusedError as error:
            record.refusals[record.rest_kw + size_kw] = str(error)
            return None

    async def _rest(self) -> None:
        rest = self.record.rest
        assert rest is not None
        far_kw = abs(self.record.moves[-1].after_kw - rest.after_kw)
        near_kw = TOLERANCE * min(far_kw, self.power_kw) + 2 * rest.spread_kw
        await self._move(self.record.rest_kw, _steady_at([rest.after_kw], near_kw))

    async def _limit(self, reading: Reading) -> None:
        record = self.record
        sun_kw = record.own_kw
        if sun_kw < _LEAST_SUN * record.device.rated_kw:
            record.untested.append(f"It gives only {sun_kw:.3g} kW: try again in more sun.")
            return
        gain = 1.0
        for share in (*_LIMITS, _DEEP_LIMIT):
            if share == _DEEP_LIMIT and record.followed:
                return
            limit_kw = share * sun_kw
            if reading.step_kw:
                limit_kw = max(round(limit_kw / reading.step_kw), 1) * reading.step_kw
            expected_kw = gain * limit_kw
            move = await self._move(limit_kw, _steady_at([expected_kw], TOLERANCE * expected_kw))
            record.tests.append(move)
            gain = record.gain(move) if move in record.followed else gain

    async def _let_go(self, is_pv: bool) -> None:
        """Leave it at a power that it would not choose itself: first by silence, then by a word."""
        record, name = self.record, self.record.device.id
        test = max(record.followed, key=lambda each: abs(each.after_kw - record.own_kw))
        base_kw = record.rest.after_kw if record.rest else 0.0
        size_kw = abs(test.after_kw - base_kw)
        if not is_pv and size_kw > _RUNAWAY * self.power_kw:
            record.untested.append("It was not left alone at so high a power.")
            return
        arrived = _steady_at([test.after_kw], TOLERANCE * size_kw + record.noise_kw)
        record.held_kw = (await self._move(test.asked_kw, arrived)).after_kw
        slowest_s = statistics.median_high(each.response_s for each in record.followed)
        record.silence_s = self.timer_s + 2 * slowest_s + _TIMER_MARGIN_S
        self.say(f"silent for {record.silence_s:.0f} s, as if the node had died")
        record.abandoned_kw = await self.bench.abandon(name, record.silence_s)
        held_kw = (await self._move(test.asked_kw, arrived)).after_kw
        # Many pass through 0 on the way back to what they did before, so that is waited for.
        own_kw = record.own_kw
        near_kw = max(abs(own_kw - held_kw) / 2, record.noise_kw)
        if not is_pv and abs(own_kw - base_kw) > size_kw / 2:
            near_kw = min(near_kw, abs(own_kw - base_kw) / 2)
        record.release = await self._move(
            None, lambda level_kw, _: abs(level_kw - own_kw) < near_kw
        )

    async def _move(
        self,
        power_kw: float | None,
        done: Callable[[float, float], bool],
        alarm: Callable[[float], bool] = lambda _: False,
        **pace: float,
    ) -> Move:
        move = await self.bench.move(self.record.device.id, power_kw, done, alarm=alarm, **pace)
        asked = "released" if power_kw is None else f"asked for {power_kw:.3g} kW"
        self.say(f"{asked}: {move.after_kw:.3g} kW")
        self.record.moves.append(move)
        return move


def _steady_at(ends: list[float], near_kw: float) -> Callable[[float, float], bool]:
    def done(level_kw: float, spread_kw: float) -> bool:
        return spread_kw <= near_kw / 2 and any(abs(level_kw - end) <= near_kw for end in ends)

    return done
