"""The live page, in a real browser."""

import shutil
import signal
import threading
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from zoneinfo import ZoneInfo

import pytest

from tests.aggregator.support import HOST, PATIENCE_S, TOKEN, Service, battery, wait_for, with_token

playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=PATIENCE_S * 1000)


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if path is None:
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        # No name resolves but the one that stands for another site, rebound to the service.
        rules = f"MAP rebound.example {HOST}, MAP * ~NOTFOUND, EXCLUDE {HOST}"
        flags = ["--disable-quic", "--no-proxy-server", f"--host-resolver-rules={rules}"]
        browser = driver.chromium.launch(executable_path=path, args=flags)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    page = browser.new_page()
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    page.close()
    assert errors == []


@pytest.fixture(scope="module")
def service(fleet, tmp_path_factory):
    service = Service(fleet.config(tmp_path_factory.mktemp("page")))
    try:
        yield service.start()
    finally:
        service.close()


def order(page, button, answer="Confirm"):
    page.get_by_role("button", name=button, exact=True).click()
    page.get_by_role("button", name=answer).click()


def test_an_operator_watches_sends_and_releases(page, service):
    urls, complaints = [], []
    page.on("request", lambda request: urls.append(request.url))
    page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
    page.goto(service.url)
    expect(page.locator("#nodes")).to_have_text("3 of 3")

    page.fill("#power", "0.45")
    page.select_option("#unit", label="MW")
    order(page, "Send")
    expect(page.locator("#command")).to_have_text("450 kW")
    expect(page.locator("#delivered")).to_have_text("400 kW")
    expect(page.locator("#shortfall")).to_have_text("50 kW")
    expect(page.locator("#alarms")).to_contain_text("cannot give the last 50 kW")

    page.get_by_label("Change by").check()
    page.fill("#power", "-0.3")
    order(page, "Send", "Cancel")
    order(page, "Send")
    expect(page.locator("#delivered")).to_have_text("150 kW")
    expect(page.locator("#room-up")).to_have_text("250 kW")
    expect(page.locator("#room-down")).to_have_text("450 kW")
    expect(page.locator("#freshness")).to_have_text("Live, no alarms")
    expect(page.locator("#commands tr").first).to_contain_text("150 kW (−300 kW)")
    expect(page.locator("#chart .u-legend")).to_contain_text("Command150 kW")

    order(page, "Release")
    expect(page.locator("#command")).to_have_text("Released")
    assert service.fleet()["command_kw"] is None
    assert all(url.startswith(service.url) for url in urls)
    assert complaints == []


def test_a_block_is_booked_drawn_and_cancelled(browser, service):
    with browser.new_page(timezone_id="Europe/Berlin") as page:
        page.goto(service.url)
        page.fill("#power", "77")
        page.select_option("#hold", label="1 hour")
        page.fill("#start", "2030-10-27T02:30")
        page.get_by_role("button", name="Send", exact=True).click()
        expect(page.locator("#result")).to_contain_text("comes twice")

        start = datetime.now(ZoneInfo("Europe/Berlin")) + timedelta(days=1)
        start = start.replace(hour=12, minute=0, second=0, microsecond=0)
        page.fill("#start", f"{start:%Y-%m-%dT%H:%M}")
        order(page, "Send")
        expect(page.locator("#blocks")).to_contain_text("77 kWwaiting")
        [block] = service.get("schedule")["blocks"]
        assert (block["start_s"], block["end_s"]) == (start.timestamp(), start.timestamp() + 3600)

        page.get_by_label("Plan", exact=True).check()

        def plan_is_under_the_cursor():
            area = page.locator("#chart .u-over")
            area.hover(position={"x": area.bounding_box()["width"] - 3, "y": 20})
            return "Plan77" in page.locator("#chart .u-legend").text_content()

        wait_for(plan_is_under_the_cursor)
        order(page, f"Cancel block {block['id']}")
        expect(page.locator("#plan")).to_be_hidden()
        assert service.get("schedule")["blocks"][0]["state"] == "cancelled"


def test_energy_and_reactive_power_and_a_read_only_token(page, new_fleet, new_service, tmp_path):
    device = battery("b", 100) | {"rated_kva": 125, "energy_kwh": 100}
    fleet = new_fleet({"a": [device]}, sharing="endurance").start()
    (tmp_path / "wall").write_text("the-token-of-the-wall")
    tokens = [{"name": "wall", "file": "wall"}]
    config = fleet.config(tmp_path, token_file=with_token(tmp_path), tokens=tokens)
    service = new_service(config, token=TOKEN).start()

    def log_in(token):
        page.goto(service.url)
        page.fill("#token", token)
        page.keyboard.press("Enter")

    log_in(TOKEN)
    page.fill("#power", "60")
    page.fill("#reactive", "-20")
    order(page, "Send")
    expect(page.locator("#vars-facts")).to_contain_text("Delivered−20 kvar")
    expect(page.locator("#delivered-note")).to_have_text("As commanded")
    expect(page.locator("#energy-facts")).to_contain_text("Endurance")
    expect(page.locator("#curve .u-legend")).to_contain_text("Command60 kW")

    page.evaluate("() => sessionStorage.clear()")
    log_in("the-token-of-the-wall")
    expect(page.locator("#caller")).to_have_text("wall, read-only")
    expect(page.locator("#release")).to_be_disabled()


def test_a_change_whose_answer_was_lost_counts_once(page, service):
    service.send(10)

    def lose_the_answer(route):
        service.send(**route.request.post_data_json)
        route.abort()

    page.route("**/api/v1/command", lose_the_answer, times=1)
    page.goto(service.url)
    page.get_by_label("Change by").check()
    page.fill("#power", "5")
    order(page, "Send")
    expect(page.locator("#result")).to_contain_text("No answer")
    order(page, "Send")
    expect(page.locator("#result")).to_have_text("Sent 15 kW.")
    assert service.fleet()["command_kw"] == 15


def test_on_a_phone_with_a_token_it_says_when_it_is_stale(page, new_fleet, new_service, tmp_path):
    markup = "<img src=x>"
    fleet = new_fleet({"a": [], markup: []}, ("a", markup)).start("a")
    config = fleet.config(tmp_path, token_file=with_token(tmp_path))
    service = new_service(config, token=TOKEN).start()
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(service.url)
    page.fill("#token", "wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#login-result")).to_contain_text("does not accept")
    page.fill("#token", TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("#alarms")).to_contain_text(f"No link to command node {markup}.")
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 360
    with page.expect_download() as download:
        page.get_by_role("button", name="Totals CSV").click()
    assert download.value.path().read_text().startswith("time,t_s,command_kw,delivered_kw")

    service.process.send_signal(signal.SIGSTOP)
    expect(page.locator("#stale")).to_contain_text("Stale data. The service does not answer.")
    expect(page.locator("#send")).to_be_disabled()
    service.process.send_signal(signal.SIGCONT)
    expect(page.locator("#stale")).to_be_hidden()
    fleet.kill()
    expect(page.locator("#stale")).to_contain_text("The service hears no command node.")


class OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<!doctype html><title>Another site</title><body></body>")

    def log_message(self, *_):
        pass


TRY_EVERY_WAY = """async (url) => {
  const body = JSON.stringify({ power_kw: 13 });
  const json = { "Content-Type": "application/json" };
  await Promise.allSettled([
    fetch(url + "api/v1/command", { method: "POST", body, headers: json }),
    fetch(url + "api/v1/command", { method: "POST", body, mode: "no-cors" }),
    fetch(url + "api/v1/command", { method: "POST", body: new Blob([body]), mode: "no-cors" }),
    fetch(url + "api/v1/release", { method: "POST", body: "{}", mode: "no-cors" }),
  ]);
  const inner = Object.assign(document.createElement("iframe"), { src: url });
  await new Promise((loaded) => { inner.onload = loaded; document.body.append(inner); });
}"""


def test_another_page_cannot_command_the_fleet(page, service):
    sequence = service.send(10)["sequence"]
    with ThreadingHTTPServer((HOST, 0), OtherSite) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        try:
            page.goto(f"http://{HOST}:{site.server_port}/")
            page.evaluate(TRY_EVERY_WAY, service.url)
        finally:
            site.shutdown()
    assert not page.frames[1].url.startswith(service.url)
    assert page.goto(service.url.replace(HOST, "rebound.example")).status == 421
    assert service.fleet()["sequence"] == sequence
