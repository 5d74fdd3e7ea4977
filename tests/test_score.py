import json
import math
import random
from statistics import correlation, fmean

import pytest

from aggregator.cli import main
from dcn.score import UnscorableError, performance_score


def noise(samples=390, seed=1):
    """It resembles itself at no other shift, so the best one is known."""
    draw = random.Random(seed)
    return [draw.uniform(-100, 100) for _ in range(samples)]


def parts(score):
    return score.correlation, score.delay, score.precision


def test_a_perfect_response_scores_one_over_twelve_blocks_of_65_minutes():
    score = performance_score(noise(), noise())
    assert score.score == pytest.approx(1)
    assert score.passed
    assert [block.start_s for block in score.blocks] == list(range(0, 3600, 300))


@pytest.mark.parametrize("gain, precision", [(0.5, 0.5), (1.2, 0.8), (0.1, 0.1), (3, 0)])
def test_a_wrong_gain_costs_only_precision(gain, precision):
    score = performance_score(noise(), [gain * x for x in noise()])
    assert parts(score) == pytest.approx((1, 1, precision))
    assert score.score == pytest.approx((2 + precision) / 3)


@pytest.mark.parametrize("late_s", [10, 60, 150, 300])
def test_a_late_response_correlates_fully_and_loses_delay(late_s):
    score = performance_score(noise(), ([0.0] * (late_s // 10) + noise())[:390])
    assert parts(score)[:2] == pytest.approx((1, abs(late_s - 300) / 300))
    assert {block.shift_s for block in score.blocks} == {late_s}


def test_an_offset_costs_its_share_of_the_mean_signal():
    signal = [math.copysign(100, x) for x in noise()]
    assert parts(performance_score(signal, [x + 20 for x in signal])) == pytest.approx((1, 1, 0.8))


def test_correlation_is_pearsons():
    signal = noise(60)
    response = [x + 0.4 * y for x, y in zip(signal, noise(60, seed=2), strict=True)]
    expected = correlation(signal[:30], response[:30])
    assert performance_score(signal, response).correlation == pytest.approx(expected)


def test_a_fleet_that_does_nothing_scores_nothing():
    assert parts(performance_score(noise(), [0.0] * 390)) == pytest.approx((0, 0, 0))


def test_a_fleet_that_does_the_opposite_fails():
    assert performance_score(noise(), [-x for x in noise()]).score < 0.5


def test_the_pass_mark_passes_and_a_hair_less_is_not_rounded_up_to_it():
    assert performance_score(noise(), [0.25 * x for x in noise()]).verdict() == "0.750, passes"
    assert performance_score(noise(), [0.2499 * x for x in noise()]).verdict() == "0.749, fails"


def test_a_ramp_matches_every_shift_and_the_earliest_counts():
    ramp = [0.1 * k for k in range(120)]
    assert performance_score(ramp, ramp).delay == 1


def test_a_flat_block_counts_for_precision_alone():
    signal = noise(30) + [100.0] * 60
    score = performance_score(signal, noise(30) + [50.0] * 60)
    assert score.flat_blocks == 1
    assert parts(score) == pytest.approx((1, 1, 0.75))


def test_straying_from_the_base_inside_a_dead_band_costs_precision():
    signal = noise(30) + [0.0] * 60
    stray_kw = 0.5 * fmean(map(abs, signal))
    assert performance_score(signal, signal).score == pytest.approx(1)
    assert performance_score(signal, noise(30) + [stray_kw] * 60).precision == pytest.approx(0.75)


@pytest.mark.parametrize(
    "signal, cause",
    [
        (noise(59), "needs 10 minutes"),
        ([0.0] * 90, "never leaves the base"),
        ([70.0] * 90, "flat in every block"),
        ([None, *noise(59)], "missing sample"),
    ],
)
def test_some_records_have_no_score(signal, cause):
    with pytest.raises(UnscorableError, match=cause):
        performance_score(signal, signal)


def record(path, gain=1.0, seconds=1200, blank=range(0)):
    signal = noise(seconds // 2 + 1)
    rows = [
        f"{2 * k},{2000 + x},{'' if 2 * k in blank else 2000 + gain * x}"
        for k, x in enumerate(signal)
    ]
    path.write_text("\n".join(["t_s,command_kw,delivered_kw", *rows]))
    return str(path)


def test_the_command_measures_from_the_base(tmp_path, capsys):
    assert main(["score", record(tmp_path / "r.csv", gain=0.1), "--base", "2MW", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["score"], found["passed"], len(found["blocks"])) == (pytest.approx(0.7), False, 3)


@pytest.mark.parametrize("blank, skipped", [(range(100, 104), 0), (range(100, 160), 1)])
def test_the_command_reports_gaps_and_leaves_long_ones_out(tmp_path, capsys, blank, skipped):
    assert main(["score", record(tmp_path / "r.csv", blank=blank), "--base", "2MW", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["skipped_blocks"] == skipped
    assert "missing" in err


@pytest.mark.parametrize("late_s, shift_s", [(1, 0), (3, 10)])
def test_a_signal_with_ten_second_steps_leaves_2_s_to_respond(tmp_path, capsys, late_s, shift_s):
    signal = noise(61)
    rows = [f"{t},{signal[t // 10]},{signal[max(t - late_s, 0) // 10]}" for t in range(601)]
    (tmp_path / "r.csv").write_text("\n".join(["t_s,command_kw,delivered_kw", *rows]))
    assert main(["score", str(tmp_path / "r.csv"), "--base", "0kW", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["blocks"][0]["shift_s"] == shift_s


def test_the_command_refuses_a_short_record(tmp_path, capsys):
    assert main(["score", record(tmp_path / "r.csv", seconds=300), "--base", "-2MW"]) == 2
    assert "r.csv: a score needs 10 minutes" in capsys.readouterr().err
