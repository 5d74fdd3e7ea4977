"""A controller's short cut for a repeated request gives what working it out afresh gives."""

import random

import pytest

from dcn.devices.sunspec.control import LIMIT_123, LIMIT_704, PERCENT_704, WATTS_704, Controller
from dcn.devices.sunspec.model import Model


@pytest.mark.parametrize("control", [LIMIT_123, LIMIT_704, PERCENT_704, WATTS_704])
def test_whatever_else_changes_in_the_device(control):
    rng = random.Random(0)
    model = Model.blank(control.model, 40_100)
    model.words[2:] = [0] * model.length
    controller = Controller(control, model, 16)
    revert_to, lease_s, short_cuts = 0.0, 10, 0
    for _ in range(2000):
        if rng.random() < 0.3:
            model.words[rng.randrange(2, len(model.words))] = rng.choice([0, 1, 2])
        if rng.random() < 0.1:
            revert_to, lease_s = rng.choice([None, 0.0, 40.0]), rng.choice([5, 10])
        value = rng.uniform(0, 100)
        afresh = Controller(control, model, 16).take(value, revert_to, lease_s, False)
        writes = controller.take(value, revert_to, lease_s, False)
        assert [(w.address, w.words) for w in writes] == [(w.address, w.words) for w in afresh]
        short_cuts += writes[0].what != afresh[0].what
        if rng.random() < 0.9:
            for write in writes:
                controller.acknowledge(write)
    assert short_cuts > 500
