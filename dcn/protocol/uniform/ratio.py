"""Algorithm 1 of Patel, Lundstrom, Saraswat and Salapaka, at one node.

Ratio consensus with weights 1/(out-degree + 1), max/min consensus, and termination by epochs.
The names are the paper's. Three things differ, each to close a gap:

- The delay bound τ̄ is enforced: iteration k waits for iteration k − τ̄ of every in-neighbour.
- z and w start from the last τ̄ + 1 ratios, as M(k) is defined, so they cover mass in flight.
- A brown start adds the change of ρ_d or of a capacity to the running r and s, between epochs. No
  mass is ever rounded to a setpoint, so no error is carried from one command to the next.
"""

from collections import deque
from collections.abc import Iterable
from operator import add
from typing import NamedTuple

from dcn.protocol.bounds import MAX_COUNT
from dcn.protocol.messages import UNKNOWN, Mass
from dcn.protocol.uniform.census import Census

Vector = tuple[float, ...]

EARLY_DISPATCH_AFTER = 3
EPSILON_KW = 1e-3
"""Each node adds this to s, so that r/s exists where nothing has any range."""


class State(NamedTuple):
    """The paper's r and s, with s in tiers, and what rides along for the fleet's totals."""

    r: float
    s0: float
    s1: float
    s2: float
    nodes: float
    unit: float
    """1/l at command nodes. Nothing is added to it later, so it shows how far mixing has come."""
    min_kw: float
    deviation_kw: float
    """Measured minus dispatched power."""


def epoch_length(diameter: int, max_delay: int) -> int:
    """T = D(1 + τ̄) + τ̄."""
    return diameter * (1 + max_delay) + max_delay


def ratios(x: Vector) -> Vector | None:
    """What z and w bound: r/s, the two edges between tiers, and three ratios for the totals.

    A seventh place follows these, for the census.
    """
    r, s0, s1, s2, nodes, unit, min_kw, deviation_kw = x
    s = s0 + s1 + s2 + EPSILON_KW * nodes
    if s <= 1e-12 * nodes or nodes <= 0:
        return None  # A fall in capacity has not yet mixed in.
    found = (r / s, s0 / s, (s0 + s1) / s, unit / nodes, s / nodes, (min_kw + deviation_kw) / s)
    return found if max(map(abs, found)) < UNKNOWN else None


def mixed(z: Vector, w: Vector) -> bool:
    """Whether the mass of a black start has spread, however the command has moved meanwhile."""
    return z[3] < 1.1 * w[3] and z[6] == w[6]


def converged(z: Vector, w: Vector, tolerance: float) -> bool:
    """The paper's z − w < ρ, which bounds the error of the sum by ρ times the fleet's range."""

    def spread(i: int) -> float:
        # Far beyond the fleet's range only the sign matters, so there the test is relative.
        return (z[i] - w[i]) / max(1.0, abs(z[i]), abs(w[i]))

    # The range decides the shortfall. With none to report, a rough figure will do.
    range_tolerance = 10 * tolerance if w[0] > 0 and z[0] < 1 else tolerance
    return (
        spread(0) + max(spread(1), spread(2)) < tolerance
        and z[4] - w[4] < range_tolerance * w[4]
        and spread(5) < tolerance
        and z[6] == w[6]
    )


class RatioConsensus:
    def __init__(
        self, x: State, in_neighbours: Iterable[str], out_degree: int, diameter: int, max_delay: int
    ) -> None:
        self.x: Vector = x
        self.k = 0
        self.z: Vector = ()
        self.w: Vector = ()
        self.inbox: dict[str, deque[Mass]] = {peer: deque() for peer in in_neighbours}
        self.heard = dict.fromkeys(self.inbox, -1)
        """The last iteration heard from each in-neighbour."""
        self.epoch_length = epoch_length(diameter, max_delay)
        self.census = Census(max_delay)
        self._weight = 1 / (out_degree + 1)
        self._max_delay = max_delay
        self._window: deque[Vector] = deque(maxlen=max_delay)
        self._epoch_start = 0

    def begin_epoch(self, change: Vector, *, counting: bool) -> None:
        """Add any change of input, and start z and w again."""
        self.x = tuple(map(add, self.x, change))
        self._epoch_start = self.k
        window = [ratios(x) for x in (self.x, *self._window)]
        known = [each for each in window if each is not None]
        if len(known) < len(window):
            self.z, self.w = (UNKNOWN,) * 6, (-UNKNOWN,) * 6
        else:
            self.z = tuple(map(max, zip(*known, strict=True)))
            self.w = tuple(map(min, zip(*known, strict=True)))
        self.z += (float(self.census.counted),)
        self.w += (0.0 if counting else self.z[6],)

    def emit(self, view: int) -> Mass:
        """Keep one share of the state. Every out-neighbour must be sent the one returned."""
        self._window.append(self.x)
        weight = self._weight
        self.x = tuple([weight * each for each in self.x])
        return Mass(view, self.k, self.x, self.z, self.w)

    def receive(self, peer: str, mass: Mass) -> None:
        self.heard[peer] = mass.k
        self.inbox[peer].append(mass)

    def drop(self, peer: str) -> None:
        """This in-neighbour will send nothing."""
        del self.inbox[peer], self.heard[peer]

    def may_update(self) -> bool:
        return not self.heard or min(self.heard.values()) >= self.k - self._max_delay

    def update(self) -> bool:
        """Finish iteration k: equations 7 and 8, then max and min. True at the end of an epoch."""
        xs, zs, ws = [self.x], [self.z], [self.w]
        for queue in self.inbox.values():
            while queue and queue[0].k <= self.k:
                mass = queue.popleft()
                xs.append(mass.x)
                if mass.tokens:
                    self.census.take(mass.tokens)
                if mass.k >= self._epoch_start:
                    zs.append(mass.z)
                    ws.append(mass.w)
        self.x = tuple(map(sum, zip(*xs, strict=True)))
        if zs.count(self.z) < len(zs):
            self.z = tuple(map(max, *zs))
            self.census.counted = max(self.census.counted, min(int(self.z[6]), MAX_COUNT))
        if ws.count(self.w) < len(ws):
            self.w = tuple(map(min, *ws))
        self.k += 1
        return self.k % self.epoch_length == 0
