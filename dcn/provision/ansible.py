"""The Ansible inventory, with the steps in which the playbook can safely restart the nodes."""

from collections.abc import Collection, Mapping

from dcn.fleet.model import Fleet
from dcn.provision.bundles import address, shipped
from dcn.provision.yaml_file import Quoted, to_yaml
from dcn.settings.fields import split_address

INVENTORY_FILE = "inventory.yml"
PLAYBOOK_FILE = "playbook.yml"

_STEP_NODES = 5
"""The most that restart together: few enough for the rest of a fleet to cover."""
_DETOUR_NODES = 500
"""How far to search for a way round a node. It bounds the time for a very large fleet."""

_HEADER = f"""\
# Written by `dcn provision`. Put variables of your own, such as ansible_user, in
# group_vars/all.yml or host_vars/NAME.yml beside this file. From this folder:
#   ansible-playbook -i {INVENTORY_FILE} {PLAYBOOK_FILE} -e dcn_wheel=/path/to/dcn-VERSION.whl
"""


def ansible_files(fleet: Fleet, names: Mapping[str, str]) -> dict[str, bytes]:
    # Ansible runs what looks like a template, so this holds only names and hosts, and no ids.
    def host(id: str) -> dict[str, str]:
        where, _ = split_address(address(fleet, id, names))
        return {"ansible_host": Quoted(where), "dcn_bundle": f"nodes/{names[id]}"}

    def group(ids: Collection[str]) -> dict[str, object]:
        return {"hosts": {Quoted(names[id]): host(id) for id in ids}}

    # No host's name has an underscore, so none can be taken for a group.
    steps = enumerate(install_steps(fleet), start=1)
    inventory = {
        "dcn_command_nodes": group(fleet.command_nodes),
        "dcn_other_nodes": {"children": {f"dcn_step_{n}": group(ids) for n, ids in steps}},
        "dcn_aggregator": {"hosts": {"aggregator": {"dcn_bundle": "aggregator"}}},
    }
    return {INVENTORY_FILE: to_yaml(_HEADER, inventory), PLAYBOOK_FILE: shipped(PLAYBOOK_FILE)}


def install_steps(fleet: Fleet) -> list[list[str]]:
    """The nodes but the command nodes, in groups that cut nobody off by restarting together.

    A node that others cannot do without has a step to itself. So has the first, as a trial.
    """
    steps: list[list[str]] = []
    room = 0
    for id in _outwards(fleet):
        if room and _has_detour(fleet, id, steps[-1]):
            steps[-1].append(id)
            room -= 1
        else:
            room = _STEP_NODES - 1 if steps and _has_detour(fleet, id, ()) else 0
            steps.append([id])
    return steps


def _outwards(fleet: Fleet) -> list[str]:
    """In this order each node hears of a command node at once, even on a first install."""
    order, seen = list(fleet.command_nodes), set(fleet.command_nodes)
    for id in order:
        for peer, direction in sorted(fleet.neighbours(id).items()):
            if direction != "in" and peer not in seen:
                seen.add(peer)
                order.append(peer)
    return order[len(fleet.command_nodes) :] + sorted(fleet.nodes.keys() - seen)


def _has_detour(fleet: Fleet, id: str, away: Collection[str]) -> bool:
    """Whether a node's neighbours stay joined by two-way links, without it and those `away`."""
    wanted = fleet.neighbours(id).keys() - away
    order = sorted(wanted)[:1]
    seen = {id, *away, *order}
    for reached in order:
        if wanted <= seen or len(order) > _DETOUR_NODES:
            break
        for peer, direction in sorted(fleet.neighbours(reached).items()):
            if direction == "both" and peer not in seen:
                seen.add(peer)
                order.append(peer)
    return wanted <= seen
