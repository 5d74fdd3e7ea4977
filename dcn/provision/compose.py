"""The Compose file: a container for each node, with simulated inverters, and the aggregator."""

from collections.abc import Iterable

from dcn.provision.bundles import HEALTH_PORT, INSTALLED, STATE_FOLDER
from dcn.provision.yaml_file import Quoted, to_yaml
from dcn.settings.aggregator import ServiceSettings
from dcn.settings.fields import split_address
from dcn.settings.node import INSTALLED_STATE

COMPOSE_FILE = "compose.yaml"
IMAGE = "dcn:local"

_HEADER = f"""\
# Written by `dcn provision`. Put changes of your own in compose.override.yaml.
# Build the image in the project's top folder, then start the fleet in this one:
#   docker build --tag {IMAGE} --file deploy/Dockerfile .
#   docker compose up --detach --wait
# Containers run as the owner of the keys. With rootless Docker or Podman, set DCN_USER=0:0.
"""


def compose_file(names: Iterable[str], folder: str, user: str) -> bytes:
    """`folder` is where nodes/ and aggregator/ are, relative to the file: "" or "name/"."""
    _, port = split_address(ServiceSettings().listen)
    settings = f"{INSTALLED}/aggregator/aggregator.toml"
    services = {
        "aggregator": {
            "hostname": "aggregator",
            "command": ["aggregator", "serve", "--config", settings, "--listen", f"0.0.0.0:{port}"],
            "volumes": [
                f"./{folder}aggregator:{INSTALLED}/aggregator:ro",
                f"journal:{STATE_FOLDER}",
            ],
            "networks": ["fleet", "page"],
            "ports": [f"127.0.0.1:{port}:{port}"],
            **_common(user, port),
        }
    }
    volumes: dict[str, object] = {"journal": {}}
    for name in sorted(names):
        host = Quoted(name.lower())
        volumes[f"state-{host}"] = {}
        services[host] = {
            "hostname": host,
            "command": ["dcn", "run", f"{INSTALLED}/node/node.toml"],
            "environment": {"STATE_DIRECTORY": INSTALLED_STATE.as_posix()},
            "volumes": [
                f"./{folder}nodes/{name}:{INSTALLED}/node:ro",
                f"state-{host}:{INSTALLED_STATE.as_posix()}",
            ],
            "networks": ["fleet"],
            **_common(user, HEALTH_PORT),
        }
    document = {
        "services": services,
        # Nodes can reach nothing outside. A port cannot be published from such a network.
        "networks": {"fleet": {"internal": True}, "page": {}},
        "volumes": volumes,
    }
    return to_yaml(_HEADER, document)


def _common(user: str, health_port: int) -> dict[str, object]:
    url = f"http://127.0.0.1:{health_port}/health"
    return {
        "image": IMAGE,
        # A registry's image of this name would be somebody else's.
        "pull_policy": "never",
        "user": f"${{DCN_USER:-{user}}}",
        "read_only": True,
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "restart": "unless-stopped",
        "healthcheck": {
            "test": ["CMD", "curl", "--fail", "--silent", "--show-error", "--noproxy", "*", url],
            "interval": "15s",
            "timeout": "10s",
            "retries": 4,
            # A node is healthy once it reaches a command node, so it waits for the others to start.
            "start_period": "10m",
        },
    }
