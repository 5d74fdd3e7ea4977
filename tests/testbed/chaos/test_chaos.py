"""The fault simulation passes on the real protocol, and fails on a broken one."""

import math

import pytest

from dcn.cli import main
from dcn.protocol.aggregator import aggregator
from dcn.protocol.effects import Setpoint
from dcn.protocol.membership import commands, mandate
from dcn.protocol.membership import views as membership
from dcn.protocol.site import site
from dcn.protocol.tree import root
from dcn.protocol.tree import weights as tree
from dcn.protocol.uniform import ratio
from dcn.testbed.chaos.storm import run_seed


def test_a_quick_batch_is_clean(capsys):
    assert main(["chaos", "--seeds", "300"]) == 0
    assert capsys.readouterr().out == "seeds: 300 passed, 0 failed\n"


def test_a_seed_replays_its_story(capsys):
    assert run_seed(7) == run_seed(7) != run_seed(8)
    assert main(["chaos", "--replay", "7"]) == 0
    assert "command nodes" in capsys.readouterr().out


def wrap(patch, owner, name, change):
    real = getattr(owner, name)
    patch.setattr(owner, name, lambda *args, **options: change(real, *args, **options))


def never_lapse(patch):
    patch.setattr(mandate.Mandate, "holds", lambda *_, **__: True)


def serve_the_whole_command(patch):
    def goal(real, self, now):
        found, command = real(self, now), self._context.commands.newest
        return found if found.power_kw is None else root.Goal(found.key, command.power_kw)

    wrap(patch, root.Root, "_goal", goal)


def take_any_command(patch):
    def offer(real, self, command, now):
        if command.key < self.key:
            self.key = (0, 0, "")
        return real(self, command, now)

    wrap(patch, commands.Commands, "offer", offer)


def hold_for_ever(patch):
    def offer(real, self, command, now):
        taken = real(self, command, now)
        if self.newest.power_kw is not None:
            self.ends_at = now + 3600
        return taken

    wrap(patch, commands.Commands, "offer", offer)


def forget_request_ids(patch):
    def send(real, *args, **options):
        return real(*args, **options | {"request_id": ""})

    wrap(patch, aggregator.Aggregator, "send", send)


def overshoot(patch):
    def poll(real, self, now):
        return [Setpoint(s.device, s.power_kw and 1.5 * s.power_kw) for s in real(self, now)]

    wrap(patch, site.Site, "poll", poll)


def keep_every_snapshot(patch):
    def gather(real, self, now):
        for _ in range(50):
            self._snapshots[math.inf, len(self._snapshots)] = None
        return real(self, now)

    wrap(patch, tree.Tree, "_gather", gather)
    patch.setattr(tree.Tree, "_descend", lambda *_: None)


def never_rebuild(patch):
    patch.setattr(membership.Membership, "renew", lambda *_: None)


def leak_mass(patch):
    def emit(real, self, view):
        mass = real(self, view)
        self.x = (0.99 * self.x[0], *self.x[1:])
        return mass

    wrap(patch, ratio.RatioConsensus, "emit", emit)


@pytest.mark.parametrize(
    ("sabotage", "weights", "finding"),
    [
        (never_lapse, "tree", "is cut off, and still at"),
        (serve_the_whole_command, "tree", "both serve the whole command"),
        (take_any_command, "tree", "with the older"),
        (hold_for_ever, "tree", "serves a command that has ended"),
        (forget_request_ids, "tree", "counted twice"),
        (overshoot, "tree", "was told"),
        (keep_every_snapshot, "tree", "queues grow"),
        (never_rebuild, "tree", "nodes, not"),
        (leak_mass, "uniform", "total"),
    ],
)
def test_a_broken_protocol_is_caught(monkeypatch, sabotage, weights, finding):
    sabotage(monkeypatch)
    assert any(finding in (run_seed(seed, weights).failure or "") for seed in range(600))
