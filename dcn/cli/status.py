"""`dcn status`: ask a running node how it is."""

import argparse
import http.client
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dcn.errors import DcnError, InputError
from dcn.settings.fields import split_address
from dcn.settings.node import INSTALLED_SETTINGS, load_node
from dcn.units import format_duration, format_energy, format_power, format_reactive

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
        default=INSTALLED_SETTINGS,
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
    up = format_duration(node["uptime_s"])
    yield f"{role} {node['id']}: {node['health']} (dcn {node['version']}, up {up})"
    yield from (f"  ! {problem}" for problem in node["problems"])
    yield ""
    yield from _table(list(_facts(node)))
    if node["links"]:
        yield ""
        yield from _table(
            [("LINK", "STATE", "ADDRESS", "DIRECTION", ""), *map(_link_row, node["links"])]
        )
    if devices := node["devices"]:
        yield ""
        yield from _table(_device_rows(devices))
    # A node of release 0.1 that has not been restarted counts no energy.
    if counted := [each for each in devices if "energy" in each]:
        yield ""
        heading = ("ENERGY", "GIVEN", "UNDER COMMAND", "TAKEN", "UNDER COMMAND")
        yield from _table([heading, *map(_energy_row, counted)])


def _facts(node: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Mode", _MODES[node["mode"]]
    if node["command_kw"] is not None:
        power, left = format_power(node["command_kw"]), format_duration(node["hold_left_s"])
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
    if _has_reactive(node["devices"]) and node["output_kvar"] is not None:
        yield "Reactive", format_reactive(node["output_kvar"])
    for meter in node["devices"]:
        if meter["kind"] == "meter":
            yield "Meter", f"{meter['id']}: {_flow(meter)}"
    error = node["last_error"]
    yield (
        "Last error",
        f"{error['message']} ({format_duration(error['age_s'])} ago)" if error else "none",
    )


def _link_row(link: dict[str, Any]) -> tuple[str, ...]:
    state, address = "up" if link["up"] else "down", link["address"] or "dials us"
    return link["peer"], state, address, link["direction"], link["error"] or ""


def _flow(meter: dict[str, Any]) -> str:
    if meter["state"] != "ok":
        return "no reading"
    way = "imports" if meter["output_kw"] < 0 else "exports"
    return f"the site {way} {format_power(abs(meter['output_kw']))}"


def _has_reactive(devices: list[dict[str, Any]]) -> bool:
    return any(each.get("output_kvar") or each.get("setpoint_kvar") is not None for each in devices)


def _device_rows(devices: list[dict[str, Any]]) -> list[Sequence[str]]:
    reactive = _has_reactive(devices)
    rows: list[Sequence[str]] = [
        ("DEVICE", "KIND", "STATE", "SETPOINT", "OUTPUT", "RANGE", "CHARGE", "")
    ]
    for device in devices:
        setpoint, output = (_power(device, which, reactive) for which in ("setpoint", "output"))
        span = _range(device) + (" (estimated)" if device["estimated"] else "")
        notes = ["simulated"] if device.get("simulated") else []
        if device["kind"] == "meter":
            setpoint = span = ""
        elif device["has_timer"] is False:
            notes.append("no reversion timer")
        charge = "" if device["soc_pct"] is None else f"{device['soc_pct']:.0f}%"
        names = (device["id"], device["kind"], device["state"])
        rows.append((*names, setpoint, output, span, charge, ", ".join(notes)))
    return rows


def _power(device: dict[str, Any], which: str, reactive: bool) -> str:
    power_kw, reactive_kvar = device[f"{which}_kw"], device.get(f"{which}_kvar")
    text = "none" if power_kw is None else format_power(power_kw)
    if reactive and reactive_kvar is not None:
        text += f", {format_reactive(reactive_kvar)}"
    return text


def _energy_row(device: dict[str, Any]) -> tuple[str, ...]:
    keys = ("given_kwh", "given_commanded_kwh", "taken_kwh", "taken_commanded_kwh")
    return device["id"], *(format_energy(device["energy"][key]) for key in keys)


def _range(offer: dict[str, Any]) -> str:
    return f"{format_power(offer['min_kw'])} to {format_power(offer['max_kw'])}"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
