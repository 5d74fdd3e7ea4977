"""`dcn status`: ask a running node how it is."""

import argparse
import http.client
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dcn.errors import DcnError, InputError
from dcn.settings.fields import split_address
from dcn.settings.node import load_node
from dcn.units import format_power

_INSTALLED = Path("/etc/dcn/node/node.toml")
_TIMEOUT_S = 5.0
_MAX_ANSWER_BYTES = 4_000_000
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_MODES = {
    "undecided": "waiting to learn of a command; nothing is written",
    "serve": "serving",
    "fallback": "cut off from the command; devices are at their fallback",
    "released": "no command; devices are under their own control",
}

_EXAMPLES = """examples:
  dcn status
  dcn status node.toml
  dcn status node.toml --json

The exit code is 0 if the node answers, and 1 if it does not.
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument(
        "settings",
        type=Path,
        nargs="?",
        default=_INSTALLED,
        metavar="NODE.toml",
        help="the running node's settings (default: %(default)s)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    settings = load_node(args.settings)
    if settings.health is None:
        raise InputError(
            f"{args.settings}: this node has no health port to ask: "
            'put health = "127.0.0.1:8761" at the top of the file, and restart the node'
        )
    status = _fetch(settings.id, settings.health)
    if args.json:
        print(json.dumps(status, indent=2))
        return 0
    try:
        lines = list(_describe(status))
    except (KeyError, TypeError, ValueError):
        raise DcnError("the node runs another version of dcn: restart it, or use --json") from None
    for line in lines:
        print("".join(c if c.isprintable() else "?" for c in line))
    return 0


def _fetch(id: str, address: str) -> dict[str, Any]:
    host, port = split_address(address)
    connection = http.client.HTTPConnection(_WILDCARDS.get(host, host), port, timeout=_TIMEOUT_S)
    try:
        connection.request("GET", "/status")
        response = connection.getresponse()
        if response.status == http.HTTPStatus.TOO_MANY_REQUESTS:
            raise DcnError(f"node {id} is being asked too often at {address}: try again")
        status = json.loads(response.read(_MAX_ANSWER_BYTES))
        found = status["id"]
    except OSError as error:
        cause = str(error.strerror or error).lower()
        raise DcnError(
            f"node {id} does not answer at {address} ({cause}): is it running?"
        ) from None
    except (http.client.HTTPException, ValueError, KeyError, TypeError):
        raise DcnError(f"what answers at {address} is not a dcn node") from None
    finally:
        connection.close()
    if found != id:
        raise DcnError(f"node {found!r} answers at {address}, not {id!r}")
    return dict(status)


def _describe(node: dict[str, Any]) -> Iterator[str]:
    role = "command node" if node["command_node"] else "node"
    up = _duration(node["uptime_s"])
    yield f"{role} {node['id']}: {node['health']} (dcn {node['version']}, up {up})"
    yield from (f"  ! {problem}" for problem in node["problems"])
    yield ""
    yield from _table(list(_facts(node)))
    if node["links"]:
        yield ""
        links = [
            (x["peer"], "up" if x["up"] else "down", x["address"], x["direction"], x["error"] or "")
            for x in node["links"]
        ]
        yield from _table([("LINK", "STATE", "ADDRESS", "DIRECTION", ""), *links])
    if node["devices"]:
        yield ""
        heading = ("DEVICE", "KIND", "STATE", "SETPOINT", "OUTPUT", "RANGE", "CHARGE", "")
        yield from _table([heading, *map(_device_row, node["devices"])])


def _facts(node: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Mode", _MODES[node["mode"]]
    if node["command_kw"] is not None:
        power, left = format_power(node["command_kw"]), _duration(node["hold_left_s"])
        yield "Command", f"{power} for the fleet, {left} left"
    parts = [f"{node['weights']} weights", f"epoch {node['epoch']}"]
    parts.append("settled" if node["settled"] else "not settled")
    if node["level"] is not None:
        parts.append(f"level {node['level']:.4f}")
    if node["parent"] is not None:
        parts.append(f"parent {node['parent']}")
    yield "Round", ", ".join(parts)
    yield "Command nodes", ", ".join(node["command_nodes"]) or "none in reach"
    if node["command_node"]:
        yield "Aggregators", f"{node['aggregators']} connected"
    yield "Output", f"{format_power(node['output_kw'])}, in a range of {_range(node)}"
    error = node["last_error"]
    yield "Last error", f"{error['message']} ({_duration(error['age_s'])} ago)" if error else "none"


def _device_row(device: dict[str, Any]) -> tuple[str, ...]:
    setpoint_kw, soc_pct = device["setpoint_kw"], device["soc_pct"]
    return (
        device["id"],
        device["kind"],
        device["state"],
        "none" if setpoint_kw is None else format_power(setpoint_kw),
        format_power(device["output_kw"]),
        _range(device) + (" (estimated)" if device["estimated"] else ""),
        "" if soc_pct is None else f"{soc_pct:.0f}%",
        "no reversion timer" if device["has_timer"] is False else "",
    )


def _range(offer: dict[str, Any]) -> str:
    return f"{format_power(offer['min_kw'])} to {format_power(offer['max_kw'])}"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


def _duration(seconds: float) -> str:
    for unit, size_s in (("d", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{seconds:.0f} s"
