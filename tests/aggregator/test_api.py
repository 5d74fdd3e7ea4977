"""One running service, through HTTP and the command line."""

import csv
import io
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.aggregator.support import (
    HOST,
    PATIENCE_S,
    TOKEN,
    Service,
    free_address,
    wait_for,
    with_token,
)


@pytest.fixture(scope="module")
def service(fleet, tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    config = fleet.config(
        folder,
        token_file=with_token(folder),
        modbus_listen=free_address(),
        allowed_hosts=["Fleet.example"],
    )
    service = Service(config, token=TOKEN)
    try:
        yield service.start()
    finally:
        service.close()


def test_a_command_is_delivered_and_journalled(service):
    receipt = service.send(120, hold_s=600, black_start=True)
    assert receipt["accepted"]
    assert receipt["journalled"]
    service.wait_delivered(120)
    entry = service.get("commands")[0]
    assert (entry["sequence"], entry["source"]) == (receipt["sequence"], "http")
    assert (entry["command_kw"], entry["hold_s"], entry["black_start"]) == (120, 600, True)
    wait_for(lambda: any(s["command_kw"] == 120 for s in service.get("history")["samples"]))

    assert service.http.post("api/v1/release", json={}).json()["command_kw"] is None
    refused = service.http.post("api/v1/command", json={"power_kw": 1, "delta": True})
    assert refused.status_code == 409
    assert "no live command" in refused.json()["detail"]


def test_a_request_id_counts_once_however_late_or_often_it_comes(service):
    service.send(0, request_id="start")
    with ThreadPoolExecutor(6) as pool:
        receipts = list(pool.map(lambda _: service.send(7, delta=True, request_id="x"), range(6)))
    assert sum(not receipt["repeated"] for receipt in receipts) == 1
    # More than the fleet itself remembers.
    for index in range(10):
        service.send(1, delta=True, request_id=f"later-{index}")
    assert service.send(7, delta=True, request_id="x")["repeated"]
    assert service.send(0, request_id="start")["repeated"]
    assert service.fleet()["command_kw"] == 17

    reused = service.http.post("api/v1/command", json={"power_kw": 8, "request_id": "x"})
    assert reused.status_code == 409


def test_a_command_abandoned_during_a_stall_is_not_issued_late(service):
    sequence = service.send(5)["sequence"]
    service.process.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: os.waitpid(service.process.pid, os.WUNTRACED | os.WNOHANG)[0])
        with pytest.raises(httpx.ReadTimeout):
            brief = httpx.Timeout(PATIENCE_S, read=0.1)
            service.http.post("api/v1/command", json={"power_kw": 99}, timeout=brief)
    finally:
        service.process.send_signal(signal.SIGCONT)
    assert service.send(1, delta=True)["command_kw"] == 6
    assert service.get("commands")[1]["sequence"] == sequence


JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("headers", "body", "status"),
    [
        ({"Authorization": ""}, None, 401),
        ({"Authorization": f"Bearer {TOKEN}x"}, None, 401),
        ({"Authorization": b"Bearer \xff"}, None, 401),
        ({"Origin": "http://other.example"}, None, 403),
        ({"Origin": f"http://{HOST}:1"}, None, 403),
        ({"Origin": "null"}, None, 403),
        ({"Sec-Fetch-Site": "same-site"}, None, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, None, 421),
        ({"Host": "localhost.rebound.example"}, None, 421),
        ({"Content-Type": "text/plain"}, None, 415),
        ({"Content-Type": "text/plain; application/json"}, None, 415),
        ({"Content-Type": ""}, None, 415),
        ({}, b'{"power_kw": 1}' + b" " * 5000, 413),
        ({}, [b'{"power_kw": 1}'], 411),
        ({}, b'{"power_kw": NaN}', 422),
        ({}, b'{"power_kw": 1e300}', 422),
        ({}, b'{"power_kw": true}', 422),
        ({}, b'{"power_kw": "5"}', 422),
        ({}, b'{"power_kw": 1, "detla": true}', 422),
        ({}, b'{"power_kw": 1, "\\ud800": true}', 422),
        ({}, b'{"power_kw": 1, "hold_s": 0}', 422),
        ({}, b'{"power_kw": 1, "request_id": "a\\n"}', 422),
        ({}, b"{", 422),
    ],
    ids=lambda value: str(value).replace(HOST, "own")[:40],
)
def test_a_refused_request_changes_nothing(service, headers, body, status):
    before = service.fleet()["sequence"]
    content = iter(body) if isinstance(body, list) else body or b'{"power_kw": 1}'
    response = service.http.post("api/v1/command", content=content, headers=JSON | headers)
    assert response.status_code == status
    assert isinstance(response.json()["detail"], str)
    assert service.fleet()["sequence"] == before


@pytest.mark.parametrize("origin", ["https://fleet.example", "http://localhost:9"])
def test_known_names_are_served(service, origin):
    headers = {"Host": origin.split("//")[1], "Origin": origin, "Sec-Fetch-Site": "same-origin"}
    assert service.http.post("api/v1/release", json={}, headers=headers).status_code == 200


def test_only_the_page_the_schema_and_health_need_no_token(service):
    def status(path):
        return service.http.get(path, headers={"Authorization": ""}).status_code

    schema = service.get("openapi.json")
    assert {"/api/v1/command", "/api/v1/release", "/api/v1/status"} <= schema["paths"].keys()
    for path in schema["paths"].keys() - {"/health"}:
        assert status(path.replace("{table}", "totals")) == 401
    assert {status(path) for path in ("", "page/main.js", "health", "api/v1/openapi.json")} == {200}
    assert {service.http.get(path).status_code for path in ("docs", "redoc")} == {404}


def test_no_answer_lets_another_page_read_or_frame_it(service):
    asking = {"Origin": "http://other.example", "Access-Control-Request-Method": "POST"}
    for response in (service.http.get(""), service.http.options("api/v1/command", headers=asking)):
        assert "access-control-allow-origin" not in response.headers
        assert "frame-ancestors 'none'" in response.headers["content-security-policy"]


def test_metrics(service):
    service.send(500)
    wait_for(lambda: service.alarms() == ["shortfall"] and service.fleet()["settled"])
    families = text_string_to_metric_families(service.http.get("metrics").text)
    values = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert values["dcn_fleet_command_kw",] == 500
    assert values["dcn_fleet_shortfall_kw",] == pytest.approx(100, abs=0.1)
    assert values["dcn_fleet_nodes",] == 3
    assert values["dcn_aggregator_link_up", "a"] == 1
    assert values["dcn_aggregator_alarm", "shortfall"] == 1
    assert values["dcn_aggregator_alarm", "journal"] == 0
    assert values["dcn_aggregator_commands_total", "issued", "http"] >= 1


def test_the_command_line_goes_through_the_service(cli, service):
    config = ["--config", service.config]
    result = cli("send", "-80kW", "--wait", "--json", "--request-id", "=1+1", *config).json
    assert result["journalled"]
    assert result["delivered_kw"] == pytest.approx(-80, abs=1)
    assert cli("status", "--json", *config).json["service"]
    assert cli("health", *config).out == "healthy\n"
    assert not cli("send", "11kW", "--direct", "--json", *config).json["journalled"]
    wait_for(lambda: service.fleet()["command_kw"] == 11)
    assert cli("release", "--json", *config).json["journalled"]

    exported = cli("export", "commands", "--since", "1h", *config).out
    assert exported == service.http.get("api/v1/export/commands.csv").text
    rows = list(csv.DictReader(io.StringIO(exported)))[-3:]
    assert [(row["source"], row["action"], row["command_kw"]) for row in rows] == [
        ("http", "set", "-80.0"),
        ("fleet", "set", "11.0"),
        ("http", "release", ""),
    ]
    assert rows[0]["request_id"] == "'=1+1"


def test_another_fleets_service_on_the_port_gets_no_command(cli, service, new_fleet, tmp_path):
    before = service.fleet()["sequence"]
    config = new_fleet().start().config(tmp_path, listen=service.url.split("/")[2])
    outcome = cli("send", "777kW", "--json", "--config", config)
    assert outcome.json["command_kw"] == 777
    assert "has another fleet" in outcome.err
    assert service.fleet()["sequence"] == before
    assert cli("health", "--config", config).code == 1


def test_a_wrong_token_is_named(cli, fleet, service, tmp_path):
    (tmp_path / "token").write_text("not-the-token-of-the-service")
    config = fleet.config(tmp_path, listen=service.url.split("/")[2], token_file="token")
    outcome = cli("release", "--config", config)
    assert outcome.code == 1
    assert "does not accept the token" in outcome.err
