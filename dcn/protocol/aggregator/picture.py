"""What the fleet's sums say of its energy, its reactive power and its health."""

from functools import cached_property
from typing import Any

from dcn.protocol.messages import Command, Totals
from dcn.protocol.settings import ProtocolSettings, needed_lease_s
from dcn.protocol.status import Lasting
from dcn.protocol.sums.endurance import CURVE_S, LASTING_S, Outlook
from dcn.protocol.sums.total import Sums, add_sums

_RELEASED = "0.1"
"""The version of the nodes that say nothing of themselves."""
_DELIVERED = 0.005
"""Of the range: the error to which the fleet trims a lasting command."""
_LEAST_BAND = 0.01
"""In kW or kvar, for a fleet with next to no range: finer than inverters measure."""


class Forecast:
    """For one range and one state of charge. It is kept while they last, since it is dear."""

    def __init__(self, sums: Sums, settings: ProtocolSettings) -> None:
        self.basis = (sums.range, sums.stores)
        self.outlook = Outlook(sums.range, sums.stores, settings.sharing)

    @cached_property
    def lasting(self) -> tuple[Lasting, ...]:
        return self.outlook.lasting(LASTING_S)

    @cached_property
    def curve(self) -> tuple[Lasting, ...]:
        return self.outlook.lasting(CURVE_S)


class Picture:
    """The whole fleet in reach, from each part's totals."""

    def __init__(
        self, totals: list[Totals], settings: ProtocolSettings, last: "Picture | None" = None
    ) -> None:
        self.totals = totals
        self.sums = sums = add_sums([each.sums for each in totals])
        self.accuracy_kw = sum(each.accuracy_kw for each in totals)
        self._settings = settings
        self._by_tree = bool(totals) and settings.weights == "tree"
        self.unreported = max(sums.nodes - sums.health.nodes, 0)
        self._forecast: Forecast | None = None
        # The batteries of a node that tells nothing of them would pass for unlimited.
        if self._by_tree and not self.unreported:
            kept = last._forecast if last is not None else None
            same = kept is not None and kept.basis == (sums.range, sums.stores)
            self._forecast = kept if same else Forecast(sums, settings)

    def gives(self, command: Command) -> bool:
        """Whether the measured power is what was commanded."""
        sums, room = self.sums, self.sums.reactive
        band_kw = max(_DELIVERED * sums.range.span_kw, self.accuracy_kw, _LEAST_BAND)
        if command.power_kw is None or abs(sums.output_kw - command.power_kw) > band_kw:
            return False
        band_kvar = max(_DELIVERED * (room.inject_kvar + room.absorb_kvar), _LEAST_BAND)
        kvar = command.reactive_kvar
        return kvar is None or abs(room.output_kvar - kvar) <= band_kvar

    def particulars(
        self, command: Command | None, reserved_kw: float, nodes: int, lost: frozenset[str]
    ) -> dict[str, Any]:
        """The fields of a `FleetStatus` for health, and for what only tree weights can tell.

        `nodes` is how many there should be, and `lost` names command nodes.
        """
        absent = max(nodes - self.sums.nodes, 0) if self.totals else 0
        # One end of a cut link may tell of it before the other, so the count has the last word.
        missing = sorted(self.sums.health.missing | lost) if absent else []
        more = {"missing": tuple(missing), "missing_behind": max(absent - len(missing), 0)}
        more |= self._health()
        if self._by_tree:
            power_kw = None if command is None else command.power_kw
            more |= self._reactive(None if command is None else command.reactive_kvar)
            more |= self._energy(None if power_kw is None else power_kw - reserved_kw)
        return more

    def _health(self) -> dict[str, Any]:
        health = self.sums.health
        crossings_s = [each.crossing_s for each in self.totals if each.crossing_s is not None]
        crossing_s = max(crossings_s, default=None)
        needed_s = needed_lease_s(crossing_s or 0.0)
        older = [(f"{_RELEASED} or unknown", self.unreported)] if self.unreported else []
        return {
            "devices_lost": health.lost,
            "devices_not_following": health.not_following,
            "devices_simulated": health.simulated,
            "devices_real": max(health.devices - health.simulated, 0),
            "nodes_with_lost_devices": health.with_lost,
            "nodes_not_following": health.with_not_following,
            "certificates_ending": health.certificates_ending,
            "nodes_with_ending_certificates": health.with_certificate_ending,
            "versions": (*older, *health.versions),
            "nodes_unreported": self.unreported,
            "crossing_s": crossing_s,
            "lease_needed_s": needed_s if needed_s > self._settings.lease_s else None,
        }

    def _reactive(self, kvar: float | None) -> dict[str, Any]:
        room = self.sums.reactive
        found: dict[str, Any] = {
            "delivered_kvar": room.output_kvar,
            "min_kvar": 0.0 - room.absorb_kvar,
            "max_kvar": room.inject_kvar,
        }
        if kvar is not None:
            reachable_kvar = min(max(kvar, -room.absorb_kvar), room.inject_kvar)
            found["dispatched_kvar"] = room.given_kvar
            found["shortfall_kvar"] = round(kvar - reachable_kvar, 6) + 0.0
        return found

    def _energy(self, asked_kw: float | None) -> dict[str, Any]:
        forecast, stores = self._forecast, self.sums.stores
        if forecast is None:
            return {}
        return {
            "stored_kwh": stores.stored_kwh,
            "room_kwh": stores.room_kwh,
            "batteries_left_out": stores.left_out,
            "endurance_s": None if asked_kw is None else forecast.outlook.endurance_s(asked_kw),
            "lasting": forecast.lasting,
            "curve": forecast.curve,
        }
