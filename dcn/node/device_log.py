"""Tells the log what has changed about a node's devices, once for each change."""

from collections.abc import Callable, Iterable, Mapping

import structlog

from dcn.protocol.site import DeviceStatus

_PROBLEMS = {
    "uncontrolled": "cannot be controlled",
    "ignoring": "does not follow its setpoint",
    "silent": "does not answer",
    "lost": "does not answer",
}


def problem_of(device: DeviceStatus, errors: Mapping[str, str]) -> str | None:
    """Why a device needs a look. An inverter that sleeps at night does not."""
    error = errors.get(device.id, "")
    if device.state == "asleep" or "is asleep" in error:
        return None
    return error or _PROBLEMS.get(device.state)


class DeviceLog:
    def __init__(self, node: str, on_error: Callable[[str], None] = lambda _: None) -> None:
        self._log, self._on_error = structlog.get_logger(node=node), on_error
        self._told: dict[str, str] = {}
        self._without_timer: set[str] = set()

    def look(self, devices: Iterable[DeviceStatus], errors: Mapping[str, str]) -> None:
        for device in devices:
            if device.has_timer is False and device.id not in self._without_timer:
                self._without_timer.add(device.id)
                self._log.warning(
                    "no reversion timer: if this node dies, the device keeps its setpoint",
                    device=device.id,
                )
            problem = problem_of(device, errors)
            news = problem or errors.get(device.id) or device.state
            if news == self._told.get(device.id, "unknown"):
                continue
            self._told[device.id] = news
            if problem:
                self._log.warning("device fault", device=device.id, reason=problem)
                self._on_error(f"device {device.id}: {problem}")
            elif news == "ok":
                self._log.info(
                    "device ready",
                    device=device.id,
                    output_kw=round(device.output_kw, 3),
                    min_kw=round(device.min_kw, 3),
                    max_kw=round(device.max_kw, 3),
                )
            else:
                self._log.info("device asleep", device=device.id)
