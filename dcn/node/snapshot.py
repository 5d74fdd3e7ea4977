"""The document behind `dcn status`, the health check and the metrics."""

from dataclasses import asdict
from math import isfinite
from time import monotonic
from typing import Any

from dcn import __version__
from dcn.node.device_log import problem_of
from dcn.node.runtime import NodeRuntime

Snapshot = dict[str, Any]


def take_snapshot(runtime: NodeRuntime) -> Snapshot:
    now, settings = monotonic(), runtime.settings
    status = asdict(runtime.node.status(now))
    alive = status.pop("links")
    links = [
        {
            "peer": each.id,
            "address": each.address,
            "direction": each.direction,
            "up": alive.get(each.id, False),
            "error": runtime.links.problems.get(each.id),
        }
        for each in settings.neighbours
    ]
    errors = runtime.devices.errors()
    devices = [
        asdict(each) | {"error": problem_of(each, errors)} | _more_of(each.id, runtime)
        for each in runtime.node.site.status(now)
    ]
    reactive = [each["output_kvar"] for each in devices if each["kind"] != "meter"]
    measured_kvar = [kvar for kvar in reactive if kvar is not None]
    credentials, fault = runtime.links.policy.credentials, runtime.last_error
    snapshot: Snapshot = {
        "id": settings.id,
        "version": __version__,
        "uptime_s": now - runtime.started_at,
        "command_node": settings.command_node,
        "weights": settings.protocol.weights,
        **status,
        "output_kvar": sum(measured_kvar) if measured_kvar else None,
        "links": links,
        "aggregators": sum(each.from_aggregator for each in runtime.links.open.values()),
        "devices": devices,
        "certificate_expires_at": credentials and credentials.expires_at,
        "state_problem": runtime.state and runtime.state.problem,
        "counters": asdict(runtime.links.counters),
        "last_error": fault and {"message": fault.message, "age_s": now - fault.at},
    }
    return snapshot | _judge(snapshot, runtime)


def _more_of(device: str, runtime: NodeRuntime) -> Snapshot:
    """What the protocol has no use for."""
    reading, setpoint = runtime.readings.get(device), runtime.setpoints.get(device)
    output_kvar = reading.output_kvar if reading else None
    return {
        "simulated": device in runtime.simulated,
        "setpoint_kvar": setpoint.reactive_kvar if setpoint else None,
        "output_kvar": output_kvar if output_kvar is not None and isfinite(output_kvar) else None,
        "energy": runtime.energy.of(device).model_dump(),
    }


def _judge(snapshot: Snapshot, runtime: NodeRuntime) -> Snapshot:
    """`failing` is a node that cannot take a command; `degraded`, one that needs a look."""
    fatal = []
    if not runtime.running:
        fatal.append("the node is stopping")
    if not snapshot["command_nodes"]:
        fatal.append("no command node is in reach")
    lesser = [f"the link to {link['peer']} is down" for link in snapshot["links"] if not link["up"]]
    for device in snapshot["devices"]:
        if device["error"]:
            lesser.append(f"device {device['id']}: {device['error']}")
    lesser += filter(None, (runtime.certificate_problem(), snapshot["state_problem"]))
    health = "failing" if fatal else "degraded" if lesser else "ok"
    return {"health": health, "problems": fatal + lesser}
