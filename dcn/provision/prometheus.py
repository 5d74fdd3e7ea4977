"""What Prometheus needs to watch a fleet: its settings, the nodes to scrape, and alert rules."""

import json
from collections.abc import Mapping
from pathlib import Path

from dcn.fleet.model import Fleet
from dcn.provision.bundles import address, own_addresses, shipped
from dcn.provision.yaml_file import Quoted, to_yaml
from dcn.settings.aggregator import ServiceSettings
from dcn.settings.fields import is_loopback, join_address, split_address

FOLDER = "prometheus"
_TARGETS_FILE, _RULES_FILE = "targets.json", "alerts.yml"
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}
"""Each address that means all of a machine's."""

_HEADER = """\
# Written by `dcn provision`, for a Prometheus on the aggregator's machine. Run it as it is, or copy
# the rules and the two jobs into your own. The rules know the jobs by these names.
"""


def prometheus_files(
    fleet: Fleet, names: Mapping[str, str], service: ServiceSettings
) -> dict[str, bytes]:
    targets = [
        {"targets": [target], "labels": {"node": id}}
        for id in sorted(fleet.nodes)
        if (target := scrape_address(fleet, id, names))
    ]
    nodes = {"job_name": "dcn-node", "file_sd_configs": [{"files": [_TARGETS_FILE]}]}
    settings = {
        "global": {"scrape_interval": "30s", "evaluation_interval": "30s"},
        "rule_files": [_RULES_FILE],
        "scrape_configs": [_aggregator_job(service), nodes],
    }
    return {
        f"{FOLDER}/prometheus.yml": to_yaml(_HEADER, settings),
        f"{FOLDER}/{_TARGETS_FILE}": json.dumps(targets, indent=1).encode() + b"\n",
        f"{FOLDER}/{_RULES_FILE}": shipped(_RULES_FILE),
    }


def scrape_address(fleet: Fleet, id: str, names: Mapping[str, str]) -> str | None:
    """Where Prometheus reaches a node's health port, or None if only the node's machine can."""
    node_host, _ = split_address(address(fleet, id, names))
    host, port = split_address(own_addresses(fleet, id, names)[1])
    if is_loopback(host) and not is_loopback(node_host):
        return None
    return join_address(node_host if host in _LOOPBACK_OF else host, port)


def _aggregator_job(service: ServiceSettings) -> dict[str, object]:
    host, port = split_address(service.listen)
    target = Quoted(join_address(_LOOPBACK_OF.get(host, host), port))
    job: dict[str, object] = {
        "job_name": "dcn-aggregator",
        "static_configs": [{"targets": [target]}],
    }
    readers = (each.file for each in service.tokens if each.access == "read")
    if token := next(readers, service.token_file):
        job["authorization"] = {"credentials_file": Quoted(Path("../aggregator") / token)}
    return job
