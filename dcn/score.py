"""The performance score, as the GMLC battery_interface project reads PJM's rules.

The market's present rules may differ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

SAMPLE_S = 10
BLOCK = 30
"""Samples in a block of 5 minutes."""
MAX_SHIFT = 30
"""Samples by which the response may lag."""
PASS_MARK = 0.75

_PJM_STEP_S = 2.0
_FLAT = 1e-3
"""A block whose signal varies by less than this part of the record's peak has no shape to match."""
_STILL_KW = 1e-6
_TIE = 1e-9


class UnscorableError(ValueError):
    """The record has no score. The message says why."""


@dataclass(frozen=True, slots=True)
class Block:
    start_s: float
    correlation: float | None
    """None, like the delay and the shift, where the signal is flat."""
    delay: float | None
    shift_s: float | None
    precision: float


@dataclass(frozen=True, slots=True)
class Score:
    score: float
    passed: bool
    correlation: float
    delay: float
    precision: float
    flat_blocks: int
    """Judged on precision alone."""
    skipped_blocks: int
    """Left out, because samples are missing."""
    blocks: tuple[Block, ...]

    def verdict(self) -> str:
        # Rounded down, so that a failing score is never shown as the pass mark.
        shown = math.floor(self.score * 1000 + _TIE) / 1000
        return f"{shown:.3f}, {'passes' if self.passed else 'fails'}"

    def lines(self) -> list[str]:
        minutes = len(self.blocks) * BLOCK * SAMPLE_S // 60
        lines = [
            f"Score {self.verdict()} ({PASS_MARK} is needed): correlation {self.correlation:.3f}, "
            f"delay {self.delay:.3f}, precision {self.precision:.3f}",
            f"{minutes} minutes scored; the last 5 of a record serve only to find the delay",
        ]
        if self.flat_blocks:
            lines.append(f"Blocks with a flat signal, judged on precision only: {self.flat_blocks}")
        if self.skipped_blocks:
            lines.append(f"Blocks left out for missing samples: {self.skipped_blocks}")
        return lines


def sample_times(
    start_s: float, end_s: float, signal_s: Sequence[float], signal: Sequence[float]
) -> list[float]:
    """Every 10 s from the start, or 2 s after that for a signal that steps more slowly than PJM's.

    A signal with 10 s steps would otherwise be sampled just as each command leaves, and the
    quickest fleet would look 10 s late.
    """
    changes_s = [signal_s[k] for k in range(1, len(signal)) if signal[k] != signal[k - 1]]
    steps_s = [later - earlier for earlier, later in pairwise(changes_s)]
    lag_s = _PJM_STEP_S if steps_s and median(steps_s) > 1.25 * _PJM_STEP_S else 0.0
    count = math.floor((end_s - start_s) / SAMPLE_S + _TIE) + 1
    return [start_s + lag_s + SAMPLE_S * k for k in range(count)]


def performance_score(
    signal_kw: Sequence[float | None], response_kw: Sequence[float | None], start_s: float = 0.0
) -> Score:
    """Score samples taken every 10 s and measured from the base. None is a missing sample."""
    count = (min(len(signal_kw), len(response_kw)) - MAX_SHIFT) // BLOCK
    if count < 1:
        raise UnscorableError(
            "a score needs 10 minutes of signal: a block of 5, and 5 more to find the delay in"
        )
    sizes_kw = [abs(value) for value in signal_kw if value is not None]
    if max(sizes_kw, default=0.0) < _STILL_KW:
        raise UnscorableError("the signal never leaves the base")
    flat_kw, usual_kw = _FLAT * max(sizes_kw), fmean(sizes_kw)
    blocks = []
    for first in range(0, count * BLOCK, BLOCK):
        signal = [x for x in signal_kw[first : first + BLOCK] if x is not None]
        response = [y for y in response_kw[first : first + BLOCK + MAX_SHIFT] if y is not None]
        if len(signal) == BLOCK and len(response) == BLOCK + MAX_SHIFT:
            blocks.append(_block(start_s + first * SAMPLE_S, signal, response, flat_kw, usual_kw))
    if not blocks:
        raise UnscorableError("no block has 10 minutes without a missing sample")
    correlations = [block.correlation for block in blocks if block.correlation is not None]
    if not correlations:
        raise UnscorableError("the signal is flat in every block, so nothing correlates with it")
    parts = (
        fmean(correlations),
        fmean(block.delay for block in blocks if block.delay is not None),
        fmean(block.precision for block in blocks),
    )
    score = fmean(parts)
    return Score(
        score,
        score >= PASS_MARK - _TIE,
        *parts,
        flat_blocks=len(blocks) - len(correlations),
        skipped_blocks=count - len(blocks),
        blocks=tuple(blocks),
    )


def _block(
    start_s: float, signal: list[float], response: list[float], flat_kw: float, usual_kw: float
) -> Block:
    error_kw = fmean(abs(y - x) for x, y in zip(signal, response, strict=False))
    size_kw = fmean(map(abs, signal))
    # Inside a dead band the formula would divide by zero. Straying from the base must still cost.
    precision = max(0.0, 1 - error_kw / (size_kw if size_kw >= _STILL_KW else usual_kw))
    shape = _shape(signal, flat_kw)
    if shape is None:
        return Block(start_s, None, None, None, precision)
    shifted = [_shape(response[k : k + BLOCK], _STILL_KW) for k in range(MAX_SHIFT + 1)]
    pearson = [
        sum(x * y for x, y in zip(shape, each, strict=True)) if each else 0.0 for each in shifted
    ]
    best = max(pearson)
    # A ramp matches every shift equally, and the earliest counts. A response that never moves
    # matches none, and earns nothing for its delay.
    shift = next(k for k, r in enumerate(pearson) if r >= best - _TIE)
    if shifted[shift] is None:
        shift = MAX_SHIFT
    delay = (MAX_SHIFT - shift) / MAX_SHIFT
    return Block(start_s, min(best, 1.0), delay, shift * SAMPLE_S, precision)


def _shape(values: list[float], flat_kw: float) -> list[float] | None:
    """Centred and of unit length, so that Pearson's r is a dot product. None if flat."""
    mean = fmean(values)
    centred = [value - mean for value in values]
    length = math.hypot(*centred)
    if length / math.sqrt(len(values)) < flat_kw:
        return None
    return [value / length for value in centred]
