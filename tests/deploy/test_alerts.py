"""Each alert rule, under promtool: silent when all is well and while it waits, and then firing."""

import json
import subprocess

import pytest
import yaml

from tests.provision.test_prometheus import needs_promtool

DAY_S = 86_400
NODE = 'job="dcn-node",node="barn"'
# The alert, its series, that series when well and when not, and the minute by which it fires.
CASES = [
    ("DcnAggregatorDown", 'up{job="dcn-aggregator"}', 1, 0, 2),
    ("DcnFleetCritical", 'dcn_aggregator_alarm{code="shortfall"}', 0, 1, 1),
    ("DcnFleetWarning", 'dcn_aggregator_alarm{code="devices_lost"}', 0, 1, 10),
    ("DcnNodeMissing", 'dcn_fleet_node_missing{node="barn"}', "_", 1, 10),
    ("DcnUpgradeUnfinished", 'dcn_fleet_version_nodes{version="new"}', "_", 7, 1440),
    ("DcnNodeDown", f"up{{{NODE}}}", 1, 0, 10),
    ("DcnNodeCutOff", f'dcn_node_health{{{NODE},health="failing"}}', 0, 1, 5),
    ("DcnNodeRestarting", f"process_start_time_seconds{{{NODE}}}", 0, "60+60", 3),
    ("DcnLinkDown", f'dcn_link_up{{{NODE},peer="mill"}}', 1, 0, 30),
    ("DcnDeviceFault", f'dcn_device_fault{{{NODE},device="pv"}}', 0, 1, 10),
    (
        "DcnCertificateEnding",
        f"dcn_node_certificate_expiry_timestamp_seconds{{{NODE}}}",
        31 * DAY_S,
        29 * DAY_S,
        0,
    ),
    ("DcnStateUnsaved", f"dcn_node_state_unsaved{{{NODE}}}", 0, 1, 10),
]
WELL_MIN = 60


@pytest.fixture(scope="module")
def rules(repository):
    groups = yaml.safe_load((repository / "deploy/alerts.yml").read_text())["groups"]
    return {rule["alert"]: rule for group in groups for rule in group["rules"]}


def story(alert, series, well, ill, fires_min):
    def firing(minute, *alerts):
        samples = [{"labels": f'{{alertname="{each}"}}', "value": 1} for each in alerts]
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {"expr": query, "eval_time": f"{minute}m", "exp_samples": samples}

    length = WELL_MIN + fires_min
    return {
        "name": alert,
        "interval": "1m",
        "input_series": [
            {"series": series, "values": " ".join([str(well)] * WELL_MIN) + f" {ill}x{length}"},
            {"series": 'dcn_fleet_version_nodes{version="old"}', "values": f"243x{length}"},
        ],
        "promql_expr_test": [firing(length - 1), firing(length, alert)],
    }


@needs_promtool
def test_each_rule_fires_on_time_and_alone(repository, rules, tmp_path):
    assert [case[0] for case in CASES] == list(rules)
    tests = [story(*case) for case in CASES]
    document = {"rule_files": [str(repository / "deploy/alerts.yml")], "tests": tests}
    (tmp_path / "test.yml").write_text(json.dumps(document))
    command = ["promtool", "test", "rules", tmp_path / "test.yml"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
