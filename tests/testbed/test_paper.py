import re

from dcn.fleet.examples import example_path
from dcn.testbed import paper


def test_the_plan_has_both_cases_weightings_and_starts():
    plans = paper.plans(example_path("paper"), ["tree", "uniform"])
    assert len({plan.report_name(0) for plan in plans}) == 6
    for plan in plans:
        assert len(plan.scenario.fleet.nodes) == 250
        assert any(event.black_start for event in plan.scenario.events) == (plan.start == "black")


def test_results_stand_beside_the_papers(scenario_file, tmp_path):
    step = "duration_s = 20\n[[events]]\nat_s = 0\ncommand_kw = 20\n"
    step += "[[events]]\nat_s = 10\ncommand_kw = 70\n"
    scenario_file(step + "black_start = true").rename(tmp_path / "case-1.toml")
    scenario_file(step).rename(tmp_path / "case-2.toml")
    out, feeder = tmp_path / "out", example_path("paper") / "feeder.dss"
    text = paper.reproduce(paper.plans(tmp_path, ["uniform"]), [feeder], out)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    assert (out / "results.md").read_text() == text
    assert ["II", "paper", "", "< 5 s", "21 to 44 s", "-", "-"] in rows
    for start in ("black", "brown"):
        (row,) = (row for row in rows if row[:2] == ["uniform", start])
        assert re.fullmatch(r"\d\.\d{3} s", row[4])
    (row,) = (row for row in rows if row[:3] == ["I", "uniform", "`feeder.dss`"])
    assert -54 < float(row[3].removesuffix(" kW")) < -48
    assert "stand-ins" in text
    assert ["stand-ins" in each.read_text() for each in out.glob("*.html")] == [True] * 3
