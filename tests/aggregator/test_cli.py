"""`send`, `status` and `release` with no service."""

import json
import subprocess
import sys

import pytest

from aggregator.reach import access
from dcn import __version__
from dcn.provision.certificates import Authority
from tests.aggregator.support import PATIENCE_S, battery, end, read_line, wait_for


@pytest.fixture
def config(fleet, tmp_path):
    return ["--config", fleet.config(tmp_path)]


@pytest.mark.parametrize(
    ("words", "power_kw"),
    [(["250kW"], 250), (["-120kW"], -120), (["0.15 MW"], 150), (["-.2", "MW"], -200)],
)
def test_a_command_is_delivered(cli, config, words, power_kw):
    result = cli("send", *words, "--wait", "--json", *config).json
    assert result["command_kw"] == power_kw
    assert result["dispatched_kw"] == pytest.approx(power_kw, abs=0.01)
    assert result["shortfall_kw"] == pytest.approx(0, abs=0.01)
    assert result["delivered_kw"] == pytest.approx(power_kw, abs=1)
    assert result["nodes"] == 3


def test_a_shortfall_is_reported(cli, config):
    outcome = cli("send", "1MW", "--wait", "--json", "--black-start", *config)
    assert outcome.json["dispatched_kw"] == pytest.approx(400, abs=0.1)
    assert outcome.json["shortfall_kw"] == pytest.approx(600, abs=0.1)
    assert "Shortfall: the fleet cannot give the last 600 kW" in outcome.err


def test_a_retried_delta_counts_once(cli, config):
    assert "100 kW accepted" in cli("send", "100kW", *config).out
    retry = ["send", "-30kW", "--delta", "--request-id", "step-1", "--json", *config]
    assert cli(*retry).json["command_kw"] == 70
    again = cli(*retry).json
    assert (again["command_kw"], again["repeated"]) == (70, True)
    assert cli("send", "-30kW", "--delta", "--json", *config).json["command_kw"] == 40


def test_release_ends_the_command_and_a_delta_then_has_nothing_to_change(cli, config):
    cli("send", "50kW", "--hold", "15min", "--wait", *config)
    status = cli(*config, "status")
    assert "50 kW, settled, 15 min left" in status.out
    assert "-300 kW to 400 kW" in status.out
    assert "3 of 3" in status.out

    assert cli("release", "--wait", *config).code == 0
    assert cli("status", "--json", *config).json["command_kw"] is None
    refused = cli("send", "5kW", "--delta", *config)
    assert refused.code == 1
    assert "no live command" in refused.err


def test_a_command_ends_with_its_hold_time(cli, config):
    assert cli("send", "50kW", "--hold", "0.5s", "--json", *config).json["command_kw"] == 50
    wait_for(lambda: cli("status", "--json", *config).json["command_kw"] is None)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["send", "500"], "has no unit"),
        (["send", "-500"], "has no unit"),
        (["send", "nankW"], "not a power"),
        (["send", "5kW", "--hold", "-3s"], "--hold '-3s'"),
        (["send", "5kW", "--hold", "99d"], "up to 31 days"),
        (["send", "5kW", "--timeout", "soon"], "--timeout 'soon'"),
        (["send", "5kW", "--request-id", "a b"], "--request-id"),
        (["status"], "no aggregator.toml here"),
        (["status", "--config", "missing.toml"], "missing.toml"),
        (["export", "totals", "--since", "yesterday"], "--since 'yesterday'"),
        (["serve", "--listen", "nowhere"], "--listen"),
    ],
)
def test_bad_input_gets_one_line(cli, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    outcome = cli(*words)
    assert (outcome.code, outcome.out) == (2, "")
    assert cause in outcome.err
    assert outcome.err.count("\n") == 1


@pytest.mark.parametrize("words", [["send", "5kW"], ["status"], ["release"]])
def test_no_node_reachable(cli, new_fleet, tmp_path, monkeypatch, words):
    monkeypatch.setattr(access, "REACH_S", 0.3)
    stopped = new_fleet()
    outcome = cli(*words, "--config", stopped.config(tmp_path))
    assert (outcome.code, outcome.out) == (1, "")
    assert f"no command node is reachable (a at {stopped.addresses['a']}: " in outcome.err
    assert outcome.err.count("\n") == 1


def test_version_and_help(cli):
    assert cli("--version").out == f"aggregator {__version__}\n"
    others = ("follow", "score", "serve", "export", "health")
    for command in ("send", "status", "release", "schedule", *others):
        assert command in cli("--help").out
        assert f"aggregator {command}" in cli(command, "--help").out.split("examples:")[1]


def test_the_base_install_is_enough_for_all_but_serve(config, tmp_path):
    (tmp_path / "signal.csv").write_text("t_s,value\n0,1\n0.1,0\n")
    script = """
import sys
extras = "fastapi starlette uvicorn numpy networkx cryptography openpyxl yaml py1815 plotly jinja2"
sys.modules.update(dict.fromkeys(extras.split()))
from aggregator.cli import main
for words in ("send 5kW", "status", "follow signal.csv --band 5kW", "release"):
    assert main(words.split()) == 0
sys.exit(main(["serve"]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "Released" in done.stdout
    assert done.returncode == 1
    assert "needs the 'service' extra" in done.stderr
    assert "Traceback" not in done.stderr


def test_send_stays_to_move_a_lost_share_over_tls(cli, new_fleet, tmp_path):
    authority = Authority.create(tmp_path / "ca")

    def tls(id, role):
        folder = tmp_path / f"tls-{id}"
        authority.issue(id, role, folder)
        names = {"ca": "ca.pem", "certificate": "cert.pem", "key": "key.pem"}
        return {key: folder / name for key, name in names.items()}

    devices = {id: [battery(id, 100)] for id in "abc"}
    fleet = new_fleet(devices, ("a", "c"), tls=tls, lease_s=4).start()
    config = ["--config", fleet.config(tmp_path)]
    wait_for(lambda: cli("send", "90kW", "--wait", "--json", *config).json["max_kw"] == 300)
    fleet.kill("c")

    outcome = cli("send", "120kW", "--json", *config)
    assert "staying up to 4 s to move that share" in outcome.err
    assert "No link to command node c" in outcome.err
    assert outcome.json["reserved_kw"] == 0

    def served():
        status = cli("status", "--json", *config).json
        return status["nodes"] == 2 and abs(status["delivered_kw"] - 120) < 1

    wait_for(served)


def test_wait_gives_up_at_its_time_out(cli, new_fleet, tmp_path):
    devices = {"a": [battery("a", 100)], "b": [battery("b", 10)]}
    slow = new_fleet(devices, weights="uniform", iteration_s=1, diameter=50).start()
    outcome = cli(
        "send", "50kW", "--wait", "--timeout", "1.3s", "--json", "--config", slow.config(tmp_path)
    )
    assert outcome.code == 1
    assert "waiting for the fleet to agree" in outcome.err
    assert "not settled after 1.3 s; the command stands" in outcome.err
    result = json.loads(outcome.out)
    assert (result["command_kw"], result["dispatched_kw"]) == (50, None)


def test_the_pipe_answers_each_order_in_turn(config):
    pipe = subprocess.Popen(
        [sys.executable, "-m", "aggregator.pipe", config[1]],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        bufsize=0,
    )
    try:
        pipe.stdin.write(b'{"release": true}\n{"power_kw": 1, "delta": true}\nnonsense\n')
        pipe.stdin.write(b'{"power_kw": 60}\n{"power_kw": 15, "delta": true}\n')
        answers, status = [], {}
        while not (len(answers) == 5 and status["settled"] and status["command_kw"] == 75):
            line = json.loads(read_line(pipe.stdout))
            if "status" in line:
                status = line["status"]
            else:
                answers.append(line.get("sent", "error"))
        assert answers == [None, "error", "error", 60, 75]
        assert status["dispatched_kw"] == pytest.approx(75, abs=0.01)
        pipe.communicate(timeout=PATIENCE_S)
        assert pipe.returncode == 0
    finally:
        if pipe.returncode is None:
            end(pipe)
