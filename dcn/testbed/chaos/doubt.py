"""Whom each fault excuses, and until when. Every other node must carry on as if nothing happened.

All of it comes from the simulated network, but for who is below whom, which is each node's
`parent` as `dcn status` shows it.
"""

import math
from collections import Counter

from dcn.fleet.crossing import fastest
from dcn.testbed.chaos.truth import Pair, pair, parts, reach, running
from dcn.testbed.virtual.network import REDIAL_S
from dcn.testbed.virtual.world import AGGREGATOR, World

NEWS_CROSSINGS = 4
"""From a change to the end of its effect: the news, a new parent, the sums and the answer."""
_START_CROSSINGS = 2 * NEWS_CROSSINGS
_LATE_NOTICE_LEASES = 0.8
"""A node that has run late waits this long for its peers, for the next `_LATE_LEASES`."""
_LATE_LEASES = 2.0
_UNNOTICED_LEASES = 1.5
"""A link outside the tree is missed within this, so an orphan may try it in vain until then."""
_KEPT_OUT_LEASES = 2.5
"""A link that keeps failing is kept out for a doubling time, which no storm takes past this."""
_SHARES_MOVE_LEASES = 2.0
"""One for the loss of a command node to be certain, and one for its share to move."""

Culprit = str | Pair


class Doubt:
    def __init__(self, world: World) -> None:
        fleet = world.scenario.fleet
        self._world, self._protocol = world, fleet.protocol
        self._lease_s = fleet.protocol.lease_s
        self._nodes, self._heads = frozenset(fleet.nodes), frozenset(fleet.command_nodes)
        self._hop_s = world.scenario.link_delay_ms[1] / 1000
        self.crossing_s = 0.0
        """The longest that a message has needed from the aggregator to a node, in this run."""
        self.outgrew_diameter = False
        """Under uniform weights: some way has been longer than D, so a node may stop too soon."""
        self.losses: list[tuple[float, float]] = []
        """When each node or link was lost, and by when its neighbours must have noticed."""
        self.steady_at = self.reported_at = 0.0
        """From when one part must serve the whole command, and the aggregator must know of it."""
        self._failures: Counter[Pair] = Counter()
        self._trusted_at: dict[Pair, float] = {}
        self._culprits: dict[Culprit, float] = {}
        self._late_until = -math.inf
        self._orderly = True
        self._main = self._linked = self._entitled = self._nodes
        self.measure()
        start_s = self._protocol.moment_s + _START_CROSSINGS * self.crossing_s
        self._moving_until = dict.fromkeys(self._nodes, start_s)
        self._may_stop_until = dict.fromkeys(self._nodes, start_s)

    @property
    def news_s(self) -> float:
        return NEWS_CROSSINGS * self.crossing_s

    def sure(self, now: float) -> frozenset[str]:
        """The nodes that must be serving their shares."""
        return frozenset(name for name in self._main if self._moving_until[name] <= now)

    def excused(self, now: float) -> frozenset[str]:
        """Those that are lost but may still give power, or are being attached."""
        moving = {name for name, until in self._moving_until.items() if until > now}
        return (self._linked - self._main) | moving

    def may_fall_back(self, name: str, now: float) -> bool:
        return name not in self._entitled or now < self._may_stop_until[name]

    def is_steady(self, now: float) -> bool:
        return self._orderly and now >= self.steady_at

    def lose(self, culprit: Culprit) -> None:
        """Call just before a node or a link fails, and `review` after."""
        now = self._world.network.now
        if self._concerns_aggregator(culprit):
            return
        links = self._links_of(culprit)
        self._failures.update(links)
        self._trusted_at.update(dict.fromkeys(links, math.inf))
        others = [
            at for each, at in self._culprits.items() if each != culprit or each in self._heads
        ]
        crowded = now < max(others, default=-math.inf) + _UNNOTICED_LEASES * self._lease_s
        self._culprits[culprit] = now
        late = now < self._late_until
        notice_s = _LATE_NOTICE_LEASES * self._lease_s if late else self._protocol.silence_s
        self.losses.append((now, now + notice_s))
        # Those on the move may be about to pick the culprit, or have just done so.
        below = self.below(culprit) | {n for n in self._main if self._moving_until[n] > now}
        self.review()
        until = now + (2 if crowded else 1) * (notice_s + self.news_s) + REDIAL_S
        _extend(self._moving_until, below, until)
        if crowded or late or notice_s + self.news_s > self._protocol.grace_s:
            # The lease is long enough for one fault at a time.
            _extend(self._may_stop_until, below, until + self._lease_s)
        if culprit in self._heads:
            self._unsettle(now)

    def mend(self, culprit: Culprit) -> None:
        """Call once a node or a link is back."""
        world, now = self._world, self._world.network.now
        if self._concerns_aggregator(culprit):
            return
        alive = running(world)
        for link in self._links_of(culprit):
            down = self._trusted_at.get(link) == math.inf
            if down and alive.issuperset(link) and not world.network.cuts(*link):
                kept_out_s = self._protocol.silence_s * 2 ** min(self._failures[link] - 1, 8)
                wait_s = min(kept_out_s, _KEPT_OUT_LEASES * self._lease_s)
                self._trusted_at[link] = now + REDIAL_S + self._hop_s + wait_s
                world.network.at(self._trusted_at[link], self.review)
        self._culprits[culprit] = now
        if culprit in self._heads:
            self._unsettle(now)
        self.review()

    def run_late(self) -> None:
        """Some node has been paused, or its clock has jumped."""
        self._late_until = self._world.network.now + _LATE_LEASES * self._lease_s

    def rebuild(self) -> None:
        """A black start."""
        until = self._world.network.now + _START_CROSSINGS * self.crossing_s
        # A node that has died unnoticed holds a new tree up until it is missed.
        unnoticed = max(self._culprits.values(), default=-math.inf)
        until = max(until, unnoticed + _UNNOTICED_LEASES * self._lease_s + self.news_s)
        _extend(self._moving_until, self._nodes, until)
        _extend(self._may_stop_until, self._nodes, until + self._lease_s)

    def review(self) -> None:
        """Take in what is connected now."""
        world, now = self._world, self._world.network.now
        trusted = parts(world, strong=True, usable=lambda k: self._trusted_at.get(k, 0.0) <= now)
        main = max(trusted, key=len, default=frozenset())
        linked = frozenset[str]().union(*parts(world, strong=False))
        self.measure()
        whole, most = main >= self._heads, 2 * len(main) > len(self._nodes)
        # A node that is cut off may take a lease to find that out, and another to be forgotten.
        stopped_at = now + (_UNNOTICED_LEASES + _LATE_NOTICE_LEASES) * self._lease_s + self.news_s
        _extend(self._moving_until, self._linked - linked, stopped_at)
        joined_at = now + self._protocol.silence_s + 2 * self.news_s
        _extend(self._moving_until, main - self._main, joined_at)
        counts = most and self._protocol.weights == "tree"
        entitled = main if whole or counts else frozenset()
        _extend(self._may_stop_until, entitled - self._entitled, joined_at + self._lease_s)
        orderly = whole or (most and main >= self._heads & linked and self._is_heard(main))
        if orderly != self._orderly or main & self._heads != self._main & self._heads:
            self._unsettle(now)
        self._main, self._linked, self._entitled, self._orderly = main, linked, entitled, orderly

    def measure(self) -> None:
        """Faults stretch the ways through the fleet, and a mended tree may not take the best."""
        world, fleet = self._world, self._world.scenario.fleet
        index = {name: number for number, name in enumerate(sorted(running(world)))}
        links: list[list[tuple[int, float]]] = [[] for _ in index]
        for name, number in index.items():
            for peer, direction in fleet.neighbours(name).items():
                if peer in index and direction != "in" and not world.network.cuts(name, peer):
                    links[number].append((index[peer], 1))
        hops = [max(fastest(links, index[name])) for name in self._heads if name in index]
        if self._protocol.weights == "uniform":
            longest = max((max(fastest(links, start)) for start in index.values()), default=0)
            self.outgrew_diameter |= longest > (self._protocol.diameter or 0)
        children = self._children()
        level, depth = self._nodes.difference(*children.values()), 0
        while level := frozenset[str]().union(*(children[name] for name in level)):
            depth += 1
        self.crossing_s = max(self.crossing_s, (1 + max([depth, *hops])) * self._hop_s)

    def _children(self) -> dict[str, set[str]]:
        network = self._world.network
        children: dict[str, set[str]] = {name: set() for name in self._nodes}
        for name, node in self._world.nodes.items():
            if (parent := node.status(network.hosts[name].clock(network.now)).parent) is not None:
                children[parent].add(name)
        return children

    def below(self, culprit: Culprit) -> set[str]:
        if self._protocol.weights == "uniform":
            return set(self._nodes)
        children = self._children()
        if isinstance(culprit, str):
            return reach([culprit], children)
        return reach([b for a, b in (culprit, culprit[::-1]) if b in children[a]], children)

    def _links_of(self, culprit: Culprit) -> list[Pair]:
        if isinstance(culprit, str):
            return [pair(culprit, peer) for peer in self._world.scenario.fleet.neighbours(culprit)]
        return [pair(*culprit)]

    def _concerns_aggregator(self, culprit: Culprit) -> bool:
        """If so, take note: its report is stale, and so are the shares of a fleet that is split."""
        if AGGREGATOR not in ((culprit,) if isinstance(culprit, str) else culprit):
            return False
        now = self._world.network.now
        self.reported_at = now + _SHARES_MOVE_LEASES * self._lease_s + self.news_s
        if not self._main >= self._heads:
            self._unsettle(now)
        return True

    def _is_heard(self, part: frozenset[str]) -> bool:
        network = self._world.network
        host = network.hosts[AGGREGATOR]
        cuts = [network.cuts(AGGREGATOR, name) for name in self._heads & part]
        return host.actor is not None and not host.paused and not any(cuts)

    def is_reported(self, now: float) -> bool:
        """The aggregator has been hearing every command node, and none of those is on the move."""
        settled = self.is_steady(now) and now >= self.reported_at and self._is_heard(self._main)
        return settled and self._heads.isdisjoint(self.excused(now))

    def _unsettle(self, now: float) -> None:
        until = now + _SHARES_MOVE_LEASES * self._lease_s + self.news_s
        self.steady_at = max(self.steady_at, until)


def _extend(times: dict[str, float], names: set[str] | frozenset[str], until: float) -> None:
    for name in names:
        times[name] = max(times[name], until)
