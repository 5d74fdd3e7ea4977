"""The `[protocol]` table, which every member of a fleet shares, and the times derived from it."""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Weights = Literal["tree", "uniform"]
Sharing = Literal["renewables-first", "proportional", "endurance"]
Measure = Literal["devices", "meters"]

MAX_HOLD_S = 31 * 86_400
MAX_COMMAND_NODES = 32

_CROSSINGS_PER_LEASE = 10
"""A dead root is missed after 0.24 of a lease, and must be replaced by 0.89. That takes four
crossings: the news, the new tree, its sums and its answer. The rest is room for jitter."""


def needed_lease_s(crossing_s: float) -> float:
    """The shortest `lease_s`, in whole seconds, for a fleet that a message crosses in this time."""
    return float(max(1, math.ceil(round(_CROSSINGS_PER_LEASE * crossing_s, 6))))


class ProtocolSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    weights: Weights = "tree"
    sharing: Sharing = "renewables-first"
    measure: Measure = "devices"
    """What the command is the sum of."""
    tolerance: float = Field(default=0.01, ge=1e-9, lt=1)
    lease_s: float = Field(default=10.0, ge=1, le=3600)
    hold_s: float = Field(default=3600.0, gt=0, le=MAX_HOLD_S)
    diameter: int | None = Field(default=None, ge=1, le=100_000)
    """The paper's D. Loading a fleet fills it in from the graph."""
    max_delay: int = Field(default=0, ge=0, le=64)
    """The paper's τ̄, in iterations. It is enforced, so 0 is safe, and it sends the least."""
    iteration_s: float = Field(default=0.0, ge=0, le=1)
    """The least time between two iterations of uniform weights."""

    @property
    def heartbeat_s(self) -> float:
        return 0.08 * self.lease_s

    @property
    def pulse_s(self) -> float:
        """The heartbeat of a tree that mends in place, where a false alarm stops only a branch."""
        return 0.12 * self.lease_s

    @property
    def moment_s(self) -> float:
        """The unit of waits that guard no lease: a heartbeat, but not longer with a long lease."""
        return min(self.heartbeat_s, 0.8)

    @property
    def silence_s(self) -> float:
        """A peer is dead after three missed heartbeats, which leaves most of a lease to heal in."""
        return 3 * self.heartbeat_s

    @property
    def refresh_s(self) -> float:
        """How often reversion timers are rewound: they then end 0.8 to 1 lease after a death."""
        return 0.2 * self.lease_s

    @property
    def grace_s(self) -> float:
        """How long lost nodes keep their output, and how long the others count on it.

        Inside the span in which their timers end, with room for the news to cross the fleet. It
        runs from the last heartbeat, which a tree's slower pulse may put that much earlier.
        """
        return (0.89 if self.weights == "tree" else 0.85) * self.lease_s

    @property
    def memory_s(self) -> float:
        """How long a loss is remembered: past the longest that lost nodes can be counted on."""
        return 2 * self.lease_s

    @property
    def vouch_s(self) -> float:
        """How long a command node speaks for an aggregator that has gone silent."""
        return 0.45 * self.lease_s

    @property
    def reclaim_s(self) -> float:
        """When a lost share may be moved: after `silence_s + vouch_s`, and before `grace_s`."""
        return 0.7 * self.lease_s
