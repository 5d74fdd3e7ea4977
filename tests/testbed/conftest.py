import pytest

from dcn.cli import main

DEVICES = """node,device,kind,rated_kw
a,a-pv,pv,60
b,b-battery,battery,20
c,c-pv,pv,40
"""
LINKS = "from,to\na,b\nb,c\n"
SCENARIO = """duration_s = 12
[[events]]
at_s = 0
command_kw = 50
[[events]]
at_s = 6
command_kw = 150
"""


@pytest.fixture
def scenario_file(tmp_path):
    """Writes a small fleet and its scenario, any part of which a test may replace."""

    def write(scenario=SCENARIO, extra="", devices=DEVICES, links=LINKS):
        (tmp_path / "devices.csv").write_text(devices)
        (tmp_path / "links.csv").write_text(links)
        (tmp_path / "fleet.toml").write_text(
            'devices = "devices.csv"\nlinks = "links.csv"\ncommand_nodes = ["a"]\n'
        )
        path = tmp_path / "scenario.toml"
        path.write_text(f'fleet = "fleet.toml"\n{scenario}\n{extra}')
        return path

    return write


@pytest.fixture
def simulate(capsys):
    def run(*words):
        code = main(["simulate", *map(str, words)])
        return code, *capsys.readouterr()

    return run
