import random

import pytest
from pytest import approx

from tests.protocol.site.bench import Bench, battery, hidden_pv, totals


def spread(history, name):
    outputs = [each[name] for each in history]
    return max(outputs) - min(outputs)


@pytest.mark.parametrize("response_s", [0, 1, 3])
@pytest.mark.parametrize(("command_kw", "pv_kw"), [(-2, 3), (4, 6), (9, 6), (100, 6)])
@pytest.mark.parametrize("first_sun", [0, 1000])
def test_a_steady_sun_is_found_and_nothing_oscillates(first_sun, command_kw, pv_kw, response_s):
    slow = battery(simulation={"response_s": response_s})
    bench = Bench([hidden_pv(response_s=response_s)], [slow], sun=first_sun)
    bench.serve(command_kw, 10)
    bench.shine(600)
    bench.run(120)
    history = bench.run(150)
    assert spread(history, "pv") == spread(history, "battery") == 0
    assert (bench.output("pv"), bench.total()) == approx((pv_kw, min(command_kw, 11)))
    assert bench.status("pv").estimated


def test_a_node_that_starts_beside_a_curtailed_inverter_finds_the_sun():
    bench = Bench([hidden_pv()], [hidden_pv("other")], sun=700)
    bench.serve(0)
    bench.silent.add("pv")
    bench.run(15)
    bench.silent.clear()
    bench.serve(12, 60)
    assert bench.total() == approx(12, rel=0.01)


def test_an_inverter_that_regulates_under_its_limit_is_not_talked_down():
    noise = random.Random(1)
    bench = Bench([hidden_pv("low")], [hidden_pv("true")])
    bench.distort["low"] = lambda r: r._replace(output_kw=r.output_kw - noise.uniform(0.08, 0.18))
    bench.serve(10, 600)
    assert bench.output("low") - 0.13 == approx(5, abs=0.05)


def test_proportional_sharing_finds_a_brighter_sky_and_then_looks_rarely():
    slow = battery(kw=20, simulation={"response_s": 1})
    bench = Bench([hidden_pv()], [slow], sun=100, sharing="proportional")
    bench.serve(18, 10)
    bench.shine(600)
    history = bench.run(1800)
    assert max(abs(total - 18) for total in totals(history)) < 0.6
    assert bench.status("pv").max_kw == approx(6)
    assert spread(history[-2400:], "pv") == 0


def test_the_targets_hold_under_measured_clouds(shared_data):
    """The paper's fleet in two devices. The benchmark runs all 284."""
    path = shared_data / "irradiance" / "epri_StrwPlns1sec30min.csv"
    sky = [float(line) for line in path.read_text().split()]
    slow = battery(kw=1203, simulation={"response_s": 1})
    holding, greedy = (Bench([hidden_pv(kw=4071)], [slow]) for _ in range(2))
    errors, used = [], []
    for per_unit in sky:
        holding.shine(1000 * per_unit)
        greedy.shine(1000 * per_unit)
        errors += [abs(total - 1800) for total in totals(holding.serve(1800, 1))]
        used += [outputs["pv"] for outputs in greedy.serve(6000, 1)]
    assert sum(errors) / len(errors) < 0.02 * 1800
    assert sum(used) / len(used) >= 0.95 * 4071 * sum(sky) / len(sky)


@pytest.mark.parametrize("command_kw", [-2, 4])
def test_an_inverter_that_creeps_towards_its_limit_settles_too(command_kw):
    bench = Bench([hidden_pv(response_s=0)], [battery()], sun=100)
    lagged_kw = 1.0

    def lag(reading):
        nonlocal lagged_kw
        lagged_kw += 0.63 * (reading.output_kw - lagged_kw)
        return reading._replace(output_kw=lagged_kw)

    bench.distort["pv"] = lag
    bench.serve(command_kw, 10)
    bench.shine(600)
    bench.run(120)
    assert spread(bench.run(120), "pv") < 1e-6
    assert (bench.output("pv"), bench.total()) == approx((min(command_kw + 5, 6), command_kw))
