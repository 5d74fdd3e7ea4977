"""The paper's statements, one by one, on Algorithm 1 alone under an adversary's schedule."""

import random
from collections import deque
from dataclasses import dataclass
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcn.protocol.uniform.ratio import (
    EPSILON_KW,
    RatioConsensus,
    State,
    converged,
    epoch_length,
    ratios,
)

NO_CHANGE = (0.0,) * 8
TOLERANCE = 0.01


@dataclass
class Problem:
    edges: list
    r: list
    s: list
    max_delay: int
    seed: int

    @property
    def answer(self):
        return sum(self.r) / (sum(self.s) + EPSILON_KW * len(self.s))


@st.composite
def problems(draw):
    """A strongly connected directed graph, with capacities and a feasible command."""
    size = draw(st.integers(2, 6))
    node = st.integers(0, size - 1)
    extra = draw(st.sets(st.tuples(node, node).filter(lambda edge: edge[0] != edge[1]), max_size=6))
    edges = sorted(extra | {(i, (i + 1) % size) for i in range(size)})
    s = draw(st.lists(st.floats(0.1, 400), min_size=size, max_size=size))
    r = [draw(st.floats(0.05, 0.95)) * sum(s)] + [0.0] * (size - 1)
    return Problem(edges, r, s, draw(st.integers(0, 4)), draw(st.integers(0, 2**32)))


class Run:
    """Delivers messages and steps nodes in random order, as far apart as the algorithm allows."""

    def __init__(self, problem):
        size = len(problem.s)
        self.rng = random.Random(problem.seed)
        self.links = {edge: deque() for edge in problem.edges}
        self.nodes = [
            RatioConsensus(
                State(problem.r[i], problem.s[i], 0, 0, 1, float(i == 0), 0, 0),
                [str(a) for a, b in problem.edges if b == i],
                sum(a == i for a, _ in problem.edges),
                size - 1,
                problem.max_delay,
            )
            for i in range(size)
        ]
        self.epochs = [[] for _ in self.nodes]
        self.starts = [[] for _ in self.nodes]
        self.stopped = set()
        for i in range(size):
            self.begin(i)

    def begin(self, i):
        self.nodes[i].begin_epoch(NO_CHANGE, counting=False)
        self.starts[i].append((self.nodes[i].z[0], self.nodes[i].w[0]))
        self.emit(i)

    def emit(self, i):
        mass = self.nodes[i].emit(0)
        for (a, _), queue in self.links.items():
            if a == i:
                queue.append(mass)

    def step(self):
        moves = [edge for edge, queue in self.links.items() if queue]
        moves += [i for i, n in enumerate(self.nodes) if i not in self.stopped and n.may_update()]
        if not moves:
            return False
        move = self.rng.choice(moves)
        if isinstance(move, tuple):
            self.nodes[move[1]].receive(str(move[0]), self.links[move].popleft())
        elif not (node := self.nodes[move]).update():
            self.emit(move)
        else:
            self.epochs[move].append((node.z[0], node.w[0]))
            if converged(node.z, node.w, TOLERANCE):
                self.stopped.add(move)
            else:
                self.begin(move)
        return True

    def finish(self):
        for _ in range(500_000):
            if not self.step():
                return self
        pytest.fail("it does not terminate")

    def mass(self, component):
        queues = [*self.links.values(), *(q for node in self.nodes for q in node.inbox.values())]
        in_flight = sum(mass.x[component] for queue in queues for mass in queue)
        return in_flight + sum(node.x[component] for node in self.nodes)


quick = settings(max_examples=40)


def test_an_epoch_is_the_papers_t():
    assert epoch_length(19, 0) == 19
    assert epoch_length(19, 2) == 59


def test_weights_are_one_over_out_degree_plus_one():
    node = RatioConsensus(State(12, 8, 0, 0, 1, 0, 0, 0), [], 3, 1, 0)
    node.begin_epoch(NO_CHANGE, counting=False)
    assert node.emit(0).x[:2] == node.x[:2] == (3, 2)


@quick
@given(problems())
def test_mass_is_conserved_at_every_step(problem):
    run = Run(problem)
    for _ in range(300):
        run.step()
        assert run.mass(0) == pytest.approx(sum(problem.r))
        assert run.mass(1) == pytest.approx(sum(problem.s))


@quick
@given(problems())
def test_no_delay_exceeds_the_bound(problem):
    run = Run(problem)
    for _ in range(300):
        run.step()
        for a, b in problem.edges:
            assert run.nodes[b].k - run.nodes[a].k <= problem.max_delay + 1


@quick
@given(problems())
def test_every_node_learns_the_global_max_and_min_within_an_epoch(problem):
    run = Run(problem).finish()
    for epoch, starts in enumerate(zip(*run.starts, strict=True)):
        truth = (max(z for z, _ in starts), min(w for _, w in starts))
        assert {epochs[epoch] for epochs in run.epochs} == {truth}


@quick
@given(problems())
def test_the_max_falls_and_the_min_rises_around_the_answer(problem):
    epochs = Run(problem).finish().epochs[0]
    for (z, w), (next_z, next_w) in pairwise(epochs):
        assert next_z < z
        assert next_w > w
    for z, w in epochs:
        assert w - 1e-12 <= problem.answer <= z + 1e-12


@quick
@given(problems())
def test_all_nodes_stop_in_the_same_epoch(problem):
    run = Run(problem).finish()
    assert len(run.stopped) == len(run.nodes)
    assert len({node.k for node in run.nodes}) == 1


@quick
@given(problems())
def test_the_final_ratios_give_the_command_within_the_tolerance(problem):
    run = Run(problem).finish()
    final = [ratios(node.x)[0] for node in run.nodes]
    assert final == pytest.approx([problem.answer] * len(final), abs=TOLERANCE)
    total = sum(ratio * s for ratio, s in zip(final, problem.s, strict=True))
    assert total == pytest.approx(sum(problem.r), abs=TOLERANCE * sum(problem.s) + 0.01)


@pytest.mark.parametrize("seed", range(20))
def test_mass_in_flight_cannot_cause_an_early_stop(seed):
    run = Run(Problem([(0, 1), (1, 0)], [88, 0], [100, 10], 8, seed)).finish()
    assert 100 * ratios(run.nodes[0].x)[0] + 10 * ratios(run.nodes[1].x)[0] == pytest.approx(
        88, abs=1.1
    )
