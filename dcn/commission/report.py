"""The result, to share. Devices go by their place in the file, since an id may be a serial."""

from collections.abc import Sequence
from dataclasses import dataclass

from dcn import __version__
from dcn.commission.verdicts import Findings
from dcn.devices.settings import DeviceSettings


@dataclass(frozen=True, slots=True)
class Result:
    number: int
    """Among the node's devices, from 1."""
    device: DeviceSettings
    product: str
    """Its maker, model and firmware, as far as it gives them."""
    findings: Findings

    @property
    def driver(self) -> str:
        device = self.device
        if device.profile is not None:
            return f"profile {device.profile}"
        return "SunSpec" if device.register_map is None else "a register map"


def as_object(results: Sequence[Result]) -> dict[str, object]:
    return {
        "version": __version__,
        "passed": all(each.findings.passed for each in results),
        "devices": [
            {
                "number": each.number,
                "kind": each.device.kind,
                "rated_kw": each.device.rated_kw,
                "product": each.product,
                "driver": each.driver,
                "passed": each.findings.passed,
                "checks": [check._asdict() for check in each.findings.checks],
                "changes": each.findings.changes,
            }
            for each in results
        ],
    }


def as_text(results: Sequence[Result]) -> str:
    lines = [f"Commissioning report, dcn {__version__}"]
    for each in results:
        device = each.device
        rating = "" if device.kind == "meter" else f" of {device.rated_kw:g} kW"
        parts = (f"{device.kind}{rating}", each.product, f"by {each.driver}")
        lines += ["", f"Device {each.number}: {', '.join(filter(None, parts))}"]
        lines += [f"  {name:<12}{verdict:<10}{why}" for name, verdict, why in each.findings.checks]
    changes = [f"  Device {e.number}: {change}" for e in results for change in e.findings.changes]
    lines += ["", "Settings to change:" if changes else "No settings to change.", *changes]
    open_numbers = [str(each.number) for each in results if not each.findings.passed]
    if open_numbers:
        lines += ["", f"Not proven: device {', '.join(open_numbers)}."]
    return "\n".join(lines)
