"""What a node promises whoever drives it."""

import math

import pytest

from dcn.fleet.model import Event
from dcn.protocol.node import Node
from tests.protocol.fleets import ring, start


@pytest.mark.parametrize("weights", ["tree", "uniform"])
def test_a_poll_before_due_at_would_do_nothing(weights, monkeypatch):
    receive, waits_s = Node.receive, []

    def receive_and_look(node, peer, message, now):
        receive(node, peer, message, now)
        if (due_at := node.due_at) > now:
            waits_s.append(due_at - now)
            effects = node.poll(now)
            assert (effects.messages, effects.drops, effects.setpoints) == ([], [], [])
            assert effects.deadline == due_at

    monkeypatch.setattr(Node, "receive", receive_and_look)
    events = [(0, 30), Event(10, crash="c"), (20, 10), Event(25, restart="c"), Event(35, crash="a")]
    start(ring(6, "ad", weights=weights), *events).run_until(50)
    assert len(waits_s) > 100
    assert max(waits_s) < math.inf
