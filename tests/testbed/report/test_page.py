import base64
import shutil
from dataclasses import replace

import numpy as np
import pytest

from dcn.devices.settings import DeviceSettings
from dcn.fleet.examples import example_path
from dcn.fleet.generate import generate_fleet
from dcn.fleet.model import Event, Fleet, FleetNode, Link, Scenario
from dcn.testbed.report import graph, lines, setpoints
from dcn.testbed.report.page import write_report
from dcn.testbed.results.result import RunResult, TraceRow
from dcn.testbed.results.summary import summarise
from dcn.testbed.results.trace import total_power
from dcn.testbed.virtual.world import run_virtual

MARKUP = "</script><b id=markup>bold</b>&amp;"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        yield browser
        browser.close()


@pytest.fixture
def show(browser):
    """Opens a report with no network, and fails on any error or request of the page's."""
    context, faults = browser.new_context(offline=True), []
    context.set_default_timeout(90_000)

    def open_page(path):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda each: each.type == "error" and faults.append(each.text))
        page.on(
            "request",
            lambda each: each.url.startswith((path.as_uri(), "blob:")) or faults.append(each.url),
        )
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-drawn]")
        return page

    yield open_page
    context.close()
    assert faults == []


def write(path, scenario, title="run"):
    result = run_virtual(scenario)
    total = total_power(result.trace)
    write_report(path, title, scenario, result, total, summarise(scenario, result))
    return path


def plotted(page, plot):
    return {each["name"]: each["y"] for each in page.evaluate(f"window['{plot}'].data")}


def test_the_page_draws_the_run_offline_and_zooms(show, scenario_file, simulate, tmp_path):
    feeder = f"[feeder]\nfile = '{example_path('paper') / 'feeder.dss'}'"
    assert simulate(scenario_file(extra=feeder), "--report", tmp_path / "r.html")[0] == 0
    page = show(tmp_path / "r.html")
    for plot in ("power", "shares", "error", "substation", "voltages", "epochs", "spread", "graph"):
        assert page.locator(f"#{plot} .scatterlayer path.js-line").count(), plot
    assert page.locator("#setpoints .heatmaplayer image").count() == 1
    power, shares = plotted(page, "power"), plotted(page, "shares")
    assert [power[name][-1] for name in ("Command", "Delivered", "Fleet's range")] == [
        150,
        120,
        120,
    ]
    assert (shares["PV"][-1], shares["Batteries"][-1]) == (100, 20)
    assert "30.00 kW" in page.inner_text(".tiles")

    page.fill("#device-id", "b-battery")
    page.wait_for_selector("text=battery, 20 kW, at node b")
    assert plotted(page, "device")["Setpoint"][-1] == 20

    page.locator("#power").scroll_into_view_if_needed()
    box = page.locator("#power .nsewdrag").bounding_box()
    middle = box["y"] + box["height"] / 2
    page.mouse.move(box["x"] + box["width"] * 0.75, middle)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.95, middle, steps=5)
    page.mouse.up()
    page.wait_for_function("() => setpoints.data[0].x[0] > 8")
    assert page.evaluate("shares.layout.xaxis.range") == pytest.approx([9, 11.4], abs=0.1)
    assert {kw for row in page.evaluate("setpoints.data[0].z") for kw in row} == {100}
    page.mouse.dblclick(box["x"] + box["width"] / 2, middle)
    page.wait_for_function("() => setpoints.data[0].x[0] < 1")
    assert page.evaluate("shares.layout.xaxis.range") == [0, 12]

    page.locator("#setpoints .nsewdrag").click(force=True)
    page.wait_for_selector("text=pv, 40 kW, at node c")


EVERYTHING = """duration_s = 12
events = [{ at_s = 0, command_kw = 100 }, { at_s = 4, reactive_kvar = 30 }]
[protocol]
sharing = "endurance"
measure = "meters"
"""
METERED = """node,device,kind,rated_kw,rated_kva,energy_kwh,soc_pct
a,a-pv,pv,60,66,,
a,a-meter,meter,,,,
b,b-battery,battery,20,25,20,50
c,c-pv,pv,30,,,
"""


def test_the_page_shows_endurance_vars_and_meters(show, scenario_file, simulate, tmp_path):
    feeder = f"[feeder]\nfile = '{example_path('paper') / 'feeder.dss'}'"
    scenario = scenario_file(EVERYTHING, feeder, METERED)
    assert simulate(scenario, "--report", tmp_path / "r.html")[0] == 0
    page = show(tmp_path / "r.html")
    highest_kw, lowest_kw = (each["y"] for each in page.evaluate("curve.data")[:2])
    assert (highest_kw[0], lowest_kw[0]) == (110, -20)
    assert highest_kw[-1] == pytest.approx(90 + 9.5 / 12, abs=0.05)
    assert plotted(page, "stored")["Stored"][0] == 10
    assert plotted(page, "reactive")["Delivered"][-1] == pytest.approx(30, abs=0.05)
    assert plotted(page, "shares")["Net export at the meters"][-1] == 60
    assert "Dispatch without vars" in plotted(page, "voltages")
    assert "reactive power moves the voltage most" in page.inner_text("#feeder")
    assert page.evaluate("setpoints.data[0].y") == ["a-pv", "c-pv", "b-battery"]


def test_a_users_text_stays_text(show, tmp_path):
    node = FleetNode("<b>n</b>", (DeviceSettings(id=MARKUP, kind="pv", rated_kw=5),))
    fleet = Fleet({node.id: node}, (), (node.id,))
    page = show(write(tmp_path / "r.html", Scenario(fleet, 3, events=(Event(0, 2),)), MARKUP))
    assert page.locator("#markup").count() == 0
    assert page.inner_text("h1") == page.input_value("#device-id") == MARKUP
    assert page.text_content("#setpoints .ytick text") == MARKUP
    assert node.id in page.text_content("#graph .textpoint")


def test_a_run_with_no_command_and_a_one_way_link_has_a_page(show, tmp_path):
    nodes = {name: FleetNode(name) for name in "abc"}
    links = (Link("a", "b"), Link("b", "c"), Link("c", "a", one_way=True))
    page = show(write(tmp_path / "r.html", Scenario(Fleet(nodes, links, ("a",)), 2)))
    assert "sends no command" in page.inner_text("main")
    assert "One-way link" in plotted(page, "graph")


def test_thinning_keeps_the_peaks_and_the_ends():
    values = [float(k % 2) for k in range(100_000)]
    values[31_337], values[77_001] = 9.0, -9.0
    drawn = lines.steps("total", range(100_000), values, 100_000, "black")
    assert len(drawn["x"]) <= lines.MAX_POINTS
    assert {(0, 0), (31_337, 9), (77_001, -9), (100_000, 1)} <= set(
        zip(drawn["x"], drawn["y"], strict=True)
    )


def test_a_command_is_drawn_up_to_its_release():
    drawn = lines.steps("command", [0, 5, 8], [10, None, 20], 9, "black")
    assert (drawn["x"], drawn["y"]) == ([0, 5, 5, 8, 9], [10, 10, None, 20, 20])


def test_beyond_the_limit_setpoints_are_thinned_and_the_last_is_kept(monkeypatch):
    monkeypatch.setattr(setpoints, "MAX_SETPOINTS", 100)
    node = FleetNode("a", (DeviceSettings(id="d", kind="pv", rated_kw=1000),))
    trace = [TraceRow(k, "d", k, k) for k in range(1000)]
    fleet, result = Fleet({"a": node}, (), ("a",)), RunResult("tree", False, 0, 1000, trace)
    packed = setpoints.packed(fleet, result, {"a": 0})
    assert (packed["counts"], packed["slice_s"]) == ([101], 10)
    assert np.frombuffer(base64.b64decode(packed["pairs"]), "<f4")[-2:].tolist() == [999, 999]
    assert setpoints.packed(fleet, replace(result, trace=trace[:100]), {"a": 0})["slice_s"] is None


@pytest.mark.parametrize("nodes", [60, 1200])
def test_the_layout_puts_neighbours_near_each_other(nodes):
    fleet = generate_fleet(nodes, 1)
    points = graph.layout(fleet)
    at = dict(zip(fleet.nodes, points, strict=True))
    link_length = np.mean([np.hypot(*(at[each.source] - at[each.target])) for each in fleet.links])
    assert link_length < 0.6 * np.hypot(*(points - points.mean(axis=0)).T).mean()
    assert len(np.unique(points.round(3), axis=0)) == nodes
