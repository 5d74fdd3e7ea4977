"""A command node's estimate of its part's totals, from the mass that rides on uniform weights."""

from typing import NamedTuple

from dcn.protocol.sums.total import Sums
from dcn.protocol.uniform.ratio import RatioConsensus, State, mixed

_MOST_KW = 1e14
"""Whatever a neighbour sends, a report must stay within what the aggregator can decode."""
_STALE_EPOCHS = 50


class Survey(NamedTuple):
    sums: Sums
    """With the deviation from the dispatch in place of the output."""
    accuracy_kw: float
    saturated: bool
    epoch: int


def is_worth_taking(consensus: RatioConsensus, last: Survey | None, epoch: int) -> bool:
    """Before a stop. While a change of capacity mixes in, the last estimate is the better one.

    Under moving clouds the mixing never ends, so in time a rough estimate will do.
    """
    stale = last is None or epoch - last.epoch > _STALE_EPOCHS
    z, w = consensus.z, consensus.w
    return mixed(z, w) and z[4] < (2 if stale else 1.1) * w[4]


def take_survey(consensus: RatioConsensus, tolerance: float, epoch: int) -> Survey:
    x, z, w, nodes = State(*consensus.x), consensus.z, consensus.w, consensus.census.counted

    def total(mass: float, least: float = -_MOST_KW) -> float:
        return min(max(nodes * mass / max(x.nodes, 1e-300), least), _MOST_KW)

    tiers_kw = (total(x.s0, 0.0), total(x.s1, 0.0), total(x.s2, 0.0))
    sums = Sums(nodes, total(x.min_kw), tiers_kw, total(x.deviation_kw))
    accuracy_kw = min(max(tolerance * sum(tiers_kw), nodes * (z[4] - w[4])), _MOST_KW)
    return Survey(sums, accuracy_kw, w[0] <= 0 or z[0] >= 1, epoch)
