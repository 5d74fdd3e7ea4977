import json
import os
import re
import subprocess
import sys
from pathlib import Path

import networkx
import pytest
import yaml

from dcn.fleet.examples import example_path
from dcn.fleet.load import load_fleet
from dcn.provision.ansible import install_steps
from tests.provision.test_provision import ODD_IDS


def ansible(project, program, *words):
    result = subprocess.run(
        [Path(sys.executable).with_name(program), "-i", project.out / "inventory.yml", *words],
        env=os.environ | {"LC_ALL": "C.UTF-8", "ANSIBLE_HOME": str(project.folder / "ansible")},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "[WARNING]" not in result.stderr
    return result.stdout


def test_ansible_reads_every_host_and_finds_no_template(project):
    ids = [*ODD_IDS, "{{ 6 * 7 }}", "dcn_other_nodes"]
    project.chain(*ids)
    project.sites("node,address\nbarn,[2001:db8::2]:9000\n")
    project.provision()
    inventory = json.loads(ansible(project, "ansible-inventory", "--list"))
    names = json.loads((project.out / "manifest.json").read_text())["nodes"]
    assert inventory["dcn_command_nodes"]["hosts"] == [names[ids[0]]]
    steps = [inventory[step]["hosts"] for step in inventory["dcn_other_nodes"]["children"]]
    assert steps == [[names[id]] for id in ids[1:]]
    hosts = inventory["_meta"]["hostvars"]
    assert hosts[names["barn"]]["ansible_host"] == "2001:db8::2"
    assert all(
        (project.out / each["dcn_bundle"] / "install.sh").exists() for each in hosts.values()
    )
    assert "{{" not in (project.out / "inventory.yml").read_text()


def test_each_node_follows_a_neighbour_and_only_a_lone_one_may_split_the_fleet():
    fleet = load_fleet(example_path("paper") / "fleet.toml")
    graph = networkx.Graph((link.source, link.target) for link in fleet.links)
    steps, installed = install_steps(fleet), list(fleet.command_nodes)
    for step in steps:
        assert len(step) == 1 or networkx.is_connected(graph.subgraph(graph.nodes - set(step)))
        for id in step:
            assert graph[id].keys() & installed
            installed.append(id)
    assert sorted(installed) == sorted(fleet.nodes)
    assert (len(steps[0]), max(map(len, steps))) == (1, 5)
    assert len(steps) < len(fleet.nodes) / 2


@pytest.mark.parametrize(
    ("options", "steps"),
    [([], "a bcdef gh"), (["--limit", "all:!d", "-e", "dcn_batch=3"], "a bce f gh")],
)
def test_the_playbook_takes_the_steps_of_the_inventory(project, options, steps):
    leaves = "abcdefgh"
    project.chain("hub", *leaves)
    (project.folder / "links.csv").write_text("from,to\n" + "".join(f"hub,{n}\n" for n in leaves))
    project.provision()
    # The real plays, with one task that needs no machine.
    plays = yaml.safe_load((project.out / "playbook.yml").read_text())
    task = {"debug": {"msg": "together: {{ ansible_play_batch | join }}"}, "run_once": True}
    (project.out / "steps.yml").write_text(json.dumps([plays[1] | {"tasks": [task]}]))
    said = ansible(project, "ansible-playbook", project.out / "steps.yml", *options)
    assert re.findall(r"together: (\w+)", said) == steps.split()
