"""A controller's short cut for a repeated request gives what working it out afresh gives."""

import random

import pytest

from dcn.devices.record import Record
from dcn.devices.sunspec.block import Block
from dcn.devices.sunspec.control import LIMIT_123, LIMIT_704, PERCENT_704, VARS_704, WATTS_704
from dcn.devices.sunspec.controller import Controller, Terms
from dcn.devices.sunspec.model import Model
from dcn.devices.sunspec.quirks import Quirks


@pytest.mark.parametrize("control", [LIMIT_123, LIMIT_704, PERCENT_704, WATTS_704, VARS_704])
def test_whatever_else_changes_in_the_device(control):
    rng = random.Random(0)
    model = Model.blank(control.model, 40_100)
    model.words[2:] = [0] * model.length
    terms = Terms(Record(), 10)
    controller = Controller(control, Block(model, 16, Quirks()), terms)
    revert_to, short_cuts = 0.0, 0
    for _ in range(1000):
        if rng.random() < 0.3:
            model.words[rng.randrange(2, len(model.words))] = rng.choice([0, 1, 2])
        if rng.random() < 0.1:
            revert_to = rng.choice([None, 0.0, 40.0])
        value = rng.uniform(0, 100)
        afresh = Controller(control, Block(model, 16, Quirks()), terms).take(value, revert_to)
        writes = controller.take(value, revert_to)
        assert [(w.address, w.words) for w in writes] == [(w.address, w.words) for w in afresh]
        short_cuts += writes[0].what != afresh[0].what
        if rng.random() < 0.9:
            for write in writes:
                controller.acknowledge(write)
    assert short_cuts > 250
