"""`dcn check`, `generate` and `init`, and the examples they ship."""

import json
import re
from pathlib import Path

import pytest

from dcn.cli import main
from dcn.files.sections import Section
from dcn.files.series.profiles import IrradianceSettings
from dcn.files.series.signal import SignalSettings
from dcn.fleet.examples import example_names, example_path
from dcn.fleet.generate import generate_fleet
from dcn.fleet.load import load_fleet, load_scenario
from dcn.protocol.settings import ProtocolSettings
from dcn.settings.node import load_node
from dcn.testbed.virtual.world import run_virtual

EXAMPLES = [path for name in example_names() for path in sorted(example_path(name).glob("*.toml"))]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_example_is_valid_and_draws_no_warning(path, capsys):
    assert main(["check", str(path)]) == 0
    out, err = capsys.readouterr()
    assert ("is a valid" in out, err) == (True, "")


def test_the_hand_written_nodes_are_those_of_their_fleet():
    folder = example_path("three-nodes")
    fleet = load_fleet(folder / "fleet.toml")
    nodes = {node.id: node for node in map(load_node, folder.glob("node*.toml"))}
    assert nodes.keys() == fleet.nodes.keys()
    for name, node in nodes.items():
        assert (tuple(node.devices), node.site) == (
            fleet.nodes[name].devices,
            fleet.nodes[name].site,
        )
        assert node.command_node == (name in fleet.command_nodes)
        peers = {peer: nodes[peer].listen for peer in fleet.neighbours(name)}
        assert {each.id: each.address for each in node.neighbours} == peers


def test_the_papers_fleet_and_cases(capsys):
    folder = example_path("paper")
    assert main(["check", str(folder / "fleet.toml"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["nodes"], sum(facts["devices"].values()), facts["links"]) == (250, 284, 467)
    assert (facts["diameter"], facts["farthest_hops"]) == (19, 16)
    assert facts["max_kw"] == pytest.approx(2410 + 2864, abs=0.1)
    assert {"where": ["n009", "n019"], "cuts_off": 240} in facts["weak_points"]
    sharing = [load_scenario(folder / f"case-{n}.toml").fleet.protocol.sharing for n in (1, 2)]
    assert sharing == ["proportional", "renewables-first"]


def test_check_counts_site_limits(capsys):
    main(["check", str(example_path("three-nodes"))])
    assert "-17 kW to 48 kW in full sun" in capsys.readouterr().out


def test_check_of_a_bad_fleet_is_one_line_and_exit_2(tmp_path, capsys):
    main(["init", "three-nodes", str(tmp_path)])
    (tmp_path / "links.csv").write_text("from,to\nhouse,barm\n")
    capsys.readouterr()
    assert main(["check", str(tmp_path / "fleet.toml")]) == 2
    cause = "link to 'barm', which is not a node of the fleet (did you mean 'barn'?)"
    assert capsys.readouterr() == ("", f"dcn: {tmp_path / 'links.csv'}:2: {cause}\n")


def test_generate_writes_the_fleet_of_its_seed(tmp_path):
    assert main(["generate", "45", "--seed", "3", "--out", str(tmp_path)]) == 0
    scenario = load_scenario(tmp_path / "scenario.toml")
    assert scenario.fleet == generate_fleet(45, 3)
    most_kw = 0.8 * sum(device.rated_kw for device in scenario.fleet.devices)
    assert 0 < scenario.events[0].command_kw < most_kw
    assert main(["generate", "0", "--out", str(tmp_path / "none")]) == 2


@pytest.mark.parametrize("words", [["init", "paper"], ["generate", "5", "--out"]])
def test_nothing_is_overwritten(tmp_path, words, capsys):
    (tmp_path / "links.csv").write_text("mine")
    assert main([*words, str(tmp_path)]) == 2
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("links.csv", "mine")]
    assert "nothing was written" in capsys.readouterr().err


def test_init_names_the_examples(tmp_path, capsys):
    assert main(["init", "my-fleet", str(tmp_path)]) == 2
    assert "paper or three-nodes" in capsys.readouterr().err


def test_check_opens_register_maps(tmp_path, capsys):
    device = 'id = "d", kind = "pv", rated_kw = 5, address = "localhost", register_map = "map.toml"'
    (tmp_path / "node.toml").write_text(f'id = "a"\ndevices = [{{ {device} }}]')
    assert main(["check", str(tmp_path / "node.toml")]) == 2
    assert "map.toml" in capsys.readouterr().err


def test_the_small_example_and_a_generated_fleet_meet_their_commands(tmp_path):
    main(["generate", "30", "--out", str(tmp_path)])
    for folder, t_s in ((example_path("three-nodes"), 19), (tmp_path, 9)):
        scenario = load_scenario(folder / "scenario.toml")
        outputs = {
            row.device: row.output_kw for row in run_virtual(scenario).trace if row.t_s < t_s
        }
        assert sum(outputs.values()) == pytest.approx(scenario.events[0].command_kw, abs=0.01)


def test_the_manual_names_every_key():
    docs = Path(__file__).resolve().parents[2] / "docs"
    code = re.findall(r"`+([^`]+)`+", "".join(page.read_text() for page in docs.glob("*.md")))
    words = set(re.findall(r"\w+", " ".join(code)))
    # Provisioning's manifest is a Section too, but nobody writes one by hand.
    models = [m for m in Section.__subclasses__() if "provision" not in m.__module__]
    models += [ProtocolSettings]
    models += [SignalSettings, IrradianceSettings]
    assert {key for model in models for key in model.model_fields} - words == set()
