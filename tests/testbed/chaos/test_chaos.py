"""The fault simulation passes on the real protocol, and fails on a broken one."""

import math
from dataclasses import replace

import pytest

from dcn.cli import main
from dcn.protocol.aggregator import aggregator
from dcn.protocol.effects import Setpoint
from dcn.protocol.membership import commands, mandate, probation
from dcn.protocol.membership import views as membership
from dcn.protocol.site import site
from dcn.protocol.sums import losses
from dcn.protocol.tree import branch, claims, ledger, root
from dcn.protocol.uniform import ratio
from dcn.testbed.chaos.storm import run_seed


def test_a_quick_batch_is_clean(capsys):
    assert main(["chaos", "--seeds", "100"]) == 0
    assert capsys.readouterr().out == "seeds: 100 passed, 0 failed\n"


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
        return found if found.power_kw is None else found._replace(power_kw=command.power_kw)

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
    def gather(real, self, *args):
        for _ in range(500):
            self.snapshots[math.inf, len(self.snapshots)] = None
        return real(self, *args)

    wrap(patch, branch.Branch, "gather", gather)
    patch.setattr(branch.Branch, "descend", lambda *_: None)


def never_miss_a_child(patch):
    patch.setattr(branch.Branch, "lose", lambda *_: None)


def stop_the_fleet_for_a_new_view(patch):
    def start(real, self, *args, **options):
        real(self, *args, **options)
        self.mends = False

    wrap(patch, membership.Membership, "__init__", start)
    patch.setattr(membership.Membership, "start_mending", lambda *_: None)


def infer_the_lost_from_totals(patch):
    def settle(real, self, up, heard_at, epoch, now):
        account = real(self, up, heard_at, epoch, now)
        levels = [entry.level for entry in up.losses.entries if entry.level is not None]
        if not account.nodes:
            self.before = up.sums.range if not up.losses.entries else self.__dict__.get("before")
        elif levels and self.__dict__.get("before"):
            account.power_kw = self.before.power_at(levels[0]) - up.sums.range.power_at(levels[0])
        return account

    wrap(patch, ledger.Ledger, "settle", settle)


def let_a_restarted_node_claim_nothing(patch):
    patch.setattr(claims.Claims, "recall", lambda *_: False)
    patch.setattr(ledger.Ledger, "_undouble", lambda *_: None)


def take_any_return_for_the_lost(patch):
    def settle(real, self, up, heard_at, epoch, now):
        last, self.nodes = self.__dict__.get("nodes", 0), up.sums.nodes
        ended = self.__dict__.setdefault("ended", set())
        if up.sums.nodes > last:
            ended.update(entry.tag for entry in up.losses.entries)
        entries = tuple(
            replace(entry, nodes=0) if entry.tag in ended else entry for entry in up.losses.entries
        )
        left = replace(up, losses=losses.Losses(entries, up.losses.claims))
        return real(self, left, heard_at, epoch, now)

    wrap(patch, ledger.Ledger, "settle", settle)


def keep_no_link_out(patch):
    patch.setattr(probation.Probation, "link_up", lambda *_: None)


def leak_mass(patch):
    def emit(real, self, view):
        mass = real(self, view)
        self.x = (0.99 * self.x[0], *self.x[1:])
        return mass

    wrap(patch, ratio.RatioConsensus, "emit", emit)


BREAKS = [
    (never_lapse, "tree", "is cut off, and still at", 27),
    (serve_the_whole_command, "tree", "both serve the whole command", 5),
    (take_any_command, "tree", "with the older", 0),
    (hold_for_ever, "tree", "serves a command that has ended", 20),
    (forget_request_ids, "tree", "the delta", 2),
    (overshoot, "tree", "was told", 1),
    (keep_every_snapshot, "tree", "queues grow", 0),
    (never_miss_a_child, "tree", "after it has gone", 0),
    (leak_mass, "uniform", "total", 4),
    (keep_no_link_out, "uniform", "the total is out of bounds", 54),
    (stop_the_fleet_for_a_new_view, "tree", "falls back for another's fault", 174),
    (infer_the_lost_from_totals, "tree", "the total is out of bounds", 161),
    (let_a_restarted_node_claim_nothing, "tree", "counted twice", 45),
    (take_any_return_for_the_lost, "tree", "reported as settled", 53),
]
"""Each with the seed at which its search starts, which only saves time."""


@pytest.mark.parametrize(("sabotage", "weights", "finding", "first"), BREAKS)
def test_a_broken_protocol_is_caught(sabotage, weights, finding, first):
    with pytest.MonkeyPatch.context() as patch:
        sabotage(patch)
        seeds = range(first, first + 600)
        found = next((s for s in seeds if finding in (run_seed(s, weights).failure or "")), None)
    assert found is not None
    assert run_seed(found, weights).failure is None


@pytest.mark.parametrize(
    "seed",
    [162, 195, 313, 434, 1030, 1145, 1246, 1595, 1865, 3460, 3707, 4444, 4618, 5680, 8977],
)
def test_seeds_with_rare_races_hold(seed):
    assert run_seed(seed, "tree").failure is None
