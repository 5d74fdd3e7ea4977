import json
import shutil
import stat
import subprocess

import pytest
import yaml

from dcn.settings.node import load_node

needs_promtool = pytest.mark.skipif(
    not shutil.which("promtool"), reason="promtool is not installed"
)

ODD = 'o"dd {{ id }}'
SITES = """node,address,health
barn,192.0.2.1,0.0.0.0:9100
mill,[2001:db8::2]:9000,[::]:8761
shop,shop.example,198.51.100.3:8761
quiet,192.0.2.4,
local,127.0.0.1:8001,
"o""dd {{ id }}",,0.0.0.0:8761
"""


@pytest.fixture
def watched(project):
    project.chain("barn", "mill", "shop", "quiet", "local", ODD)
    project.sites(SITES)
    project.provision()
    return project


def aggregator_job(project):
    settings = yaml.safe_load((project.out / "prometheus/prometheus.yml").read_text())
    return settings["scrape_configs"][0]


def test_each_health_port_listens_where_the_table_says_and_is_a_target(watched):
    groups = json.loads((watched.out / "prometheus/targets.json").read_text())
    assert {each["labels"]["node"]: each["targets"] for each in groups} == {
        "barn": ["192.0.2.1:9100"],
        "mill": ["[2001:db8::2]:8761"],
        "shop": ["198.51.100.3:8761"],
        "local": ["127.0.0.1:18001"],
        ODD: ["o-dd-id:8761"],
    }
    assert "no Prometheus target: 'quiet'" in watched.notes
    assert load_node(watched.out / "nodes/barn/node.toml").health == "0.0.0.0:9100"
    # Containers keep the port that their health check asks.
    assert load_node(watched.out / "simulated/nodes/barn/node.toml").health == "127.0.0.1:8761"


@pytest.mark.parametrize("health", ["0.0.0.0:8760", "0.0.0.0:0"])
def test_a_health_port_that_could_not_be_asked_is_refused(project, health):
    project.chain("barn")
    project.sites(f"node,health\nbarn,{health}\n")
    assert f"node 'barn': health is {health}" in project.provision(code=2)
    assert not project.out.exists()


def test_the_job_follows_the_operators_service_table_and_prefers_a_reader_s_token(watched):
    assert aggregator_job(watched)["authorization"] == {"credentials_file": "../aggregator/token"}
    settings = watched.out / "aggregator/aggregator.toml"
    reader = '[[service.tokens]]\nname = "prometheus"\nfile = "prometheus-token"\naccess = "read"\n'
    settings.write_text(settings.read_text().replace("127.0.0.1:8780", "0.0.0.0:9000") + reader)
    assert "aggregator: prometheus-token" in watched.provision()
    job = aggregator_job(watched)
    assert job["static_configs"] == [{"targets": ["127.0.0.1:9000"]}]
    token = watched.out / "prometheus" / job["authorization"]["credentials_file"]
    assert stat.S_IMODE(token.stat().st_mode) == 0o600
    assert token.read_text() != (watched.out / "aggregator/token").read_text()
    assert "*token" in (watched.out / ".gitignore").read_text().split()


@needs_promtool
def test_prometheus_accepts_the_settings_with_their_targets_and_rules(watched):
    check = ["promtool", "check", "config", watched.out / "prometheus/prometheus.yml"]
    result = subprocess.run(check, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "WARNING" not in result.stdout + result.stderr
    assert "rules found" in result.stdout
