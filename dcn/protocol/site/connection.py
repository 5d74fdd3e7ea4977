"""A site's connection to the grid: its limits, as they stand beside what the meter shows."""

import math
from collections.abc import Sequence

from dcn.protocol.sharing import Range
from dcn.protocol.site.device import Device
from dcn.protocol.site.limits import Limits, Plan
from dcn.protocol.site.meter import Meter
from dcn.protocol.site.model import TINY_KW, SiteLimits


class Connection:
    def __init__(self, devices: Sequence[Device], limits: SiteLimits, meter: Meter | None) -> None:
        self._devices, self._meter = devices, meter
        self._import_kw = math.inf if limits.import_limit_kw is None else limits.import_limit_kw
        self._export_kw = math.inf if limits.export_limit_kw is None else limits.export_limit_kw
        self._limited = min(self._import_kw, self._export_kw) < math.inf
        self._hybrids: list[Limits] = []
        self.binds = self._limited
        """There is some limit on a sum of devices."""

    @property
    def may_release_pv(self) -> bool:
        """An export limit outlasts the command, wherever the sun alone could pass it."""
        rated_kw = sum(device.spec.max_kw for device in self._devices if device.spec.kind == "pv")
        return rated_kw <= self._without_load_kw + TINY_KW

    def find_hybrids(self) -> None:
        """Call when a device's `shared_kw` has changed."""
        groups: dict[str, list[Device]] = {}
        for device in self._devices:
            groups.setdefault(device.spec.inverter or device.spec.id, []).append(device)
        self._hybrids = []
        for group in groups.values():
            readings = [device.reading for device in group if device.reading is not None]
            if ratings_kw := [r.shared_kw for r in readings if r.shared_kw is not None]:
                rated_kw = max(min(ratings_kw), 0.0)
                self._hybrids.append(Limits(group, -rated_kw, rated_kw))
        self.binds = self._limited or bool(self._hybrids)

    def couple_hybrids(self) -> None:
        """Tell each hybrid's PV what its battery is taking."""
        for hybrid in self._hybrids:
            feeds_kw = max(-sum(d.output_kw for d in hybrid.devices if d.spec.kind != "pv"), 0.0)
            for device in hybrid.devices:
                if device.spec.kind == "pv" and device.feeds_kw != feeds_kw:
                    device.feeds_kw, device.calm = feeds_kw, False

    def narrow(self, ranges: dict[str, Range]) -> dict[str, Range]:
        for hybrid in self._hybrids:
            ranges = hybrid.narrow(ranges)
        return Limits(self._devices, *self._span_kw()).narrow(ranges) if self._limited else ranges

    def hold(self, plans: Sequence[Plan]) -> None:
        for hybrid in self._hybrids:
            hybrid.hold(plans, on_the_way=False)  # The inverter itself sees to that.
        if self._limited:
            least_kw, most_kw = self._span_kw()
            if self._meter is not None and (test := self._meter.test) is not None:
                least_kw, most_kw = max(least_kw, test[0]), min(most_kw, test[1])
            Limits(self._devices, least_kw, most_kw).hold(plans, on_the_way=True)

    def test_meter(self, now: float) -> None:
        """Step away from a limit that rests on a reading which has not changed for long."""
        meter = self._meter
        if meter is not None and self._limited and meter.is_due_a_test(now):
            total_kw = sum(device.output_kw for device in self._devices)
            if total_kw > self._without_load_kw + meter.movement_kw:
                meter.begin_test(total_kw, upwards=False)
            elif total_kw < -meter.movement_kw and self._import_kw < math.inf:
                meter.begin_test(total_kw, upwards=True)

    @property
    def _without_load_kw(self) -> float:
        """The most that the devices may give if the load stops. Other generation may not."""
        return self._export_kw + (0.0 if self._meter is None else min(self._meter.load_kw, 0.0))

    def _span_kw(self) -> tuple[float, float]:
        """The least and the most for the sum of the devices."""
        meter = self._meter
        load_kw = 0.0 if meter is None else meter.load_kw
        least_kw, most_kw = load_kw - self._import_kw, load_kw + self._export_kw
        if meter is None or meter.state == "ok":
            return least_kw, most_kw
        # The load may now be anything: count on none to export into, and on no room to charge.
        most_kw = self._without_load_kw
        return min(max(least_kw, 0.0), most_kw) if self._import_kw < math.inf else least_kw, most_kw
