"""What the owner or the installer had set on a mapped device: its limits, and what to put back."""

from dcn.devices.maps.mirror import Mirror
from dcn.devices.maps.tables import RegisterMap
from dcn.devices.record import Record

_REACTIVE = "reactive"
"""In the record while the node has the device's reactive power."""


class Owner:
    """Values are the mirror's. While the node holds the device, they are kept in its record."""

    def __init__(self, layout: RegisterMap, record: Record, is_pv: bool) -> None:
        self._layout, self._record = layout, record
        target, reactive = layout.setpoint, layout.reactive_setpoint
        self._limit_at = target.address if target and is_pv else None
        self._active = [each.address for each in layout.release if each.restore]
        self._active += target.addresses if target and (is_pv or target.restore) else []
        self._active += [each.address for each in layout.keep_alive] if is_pv else []
        self._reactive = [reactive.address] if reactive else []
        self._reactive += [e.address for e in reactive.release if e.restore] if reactive else []
        self._found: dict[int, float] = {}
        self._ours: dict[int, float] = {}
        """What the node last set, which a slow device may still show after a release."""
        self._disobeyed: float | None = None

    @property
    def lent_reactive(self) -> bool:
        return _REACTIVE in self._record.originals

    def value(self, address: int) -> float | None:
        if self._is_lent(address):
            return self._record.originals.get(_name(address))
        return self._found.get(address)

    def may_be_enabled(self, mirror: Mirror) -> bool:
        last = {each.address: each.value for each in self._layout.enable}
        return all(mirror.seen.get(at, value) == value for at, value in last.items())

    def look(self, mirror: Mirror, full: float, output: float) -> None:
        """Note what is not the node's. `full` and the least `output` are as a PV limit's values."""
        for at in self._active + self._reactive:
            if self._is_lent(at) or (seen := mirror.seen.get(at)) is None:
                continue
            if seen == self._ours.get(at):
                continue
            self._ours.pop(at, None)
            self._found[at] = seen
        if self._limit_at in self._found and not self._record.held:
            # A register that is only written may read as 0, or as some limit of long ago.
            limit = abs(self._found[self._limit_at])
            if output > limit:
                self._disobeyed = limit
            if limit >= full or limit == self._disobeyed or not self.may_be_enabled(mirror):
                del self._found[self._limit_at]

    def adopt(self, mirror: Mirror, lost: dict[int, bool], full: float) -> None:
        """Take a PV limit that was set over the node's own as the owner's new one."""
        at = self._limit_at
        # A timer that ends may set a limit too, and that one is nobody's.
        if at is None or self._layout.has_timer or not lost.get(at) or len(lost) > 1:
            return
        if abs(limit := mirror.seen[at]) < full:
            self._found[at] = self._record.originals[_name(at)] = limit

    def lend(self, reactive: bool) -> None:
        """The node is about to write over them."""
        fresh = []
        if not self._record.held:
            self._record.originals.clear()
            fresh = self._active
        if reactive and not self.lent_reactive:
            fresh = fresh + self._reactive
            self._record.originals[_REACTIVE] = 1
        self._record.originals.update(
            {_name(at): self._found[at] for at in fresh if at in self._found}
        )

    def recall(self, mirror: Mirror) -> None:
        """They are about to be put back, after which the record no longer has them."""
        for at in self._active + self._reactive:
            if (value := self.value(at)) is not None:
                self._found[at] = value
            if self._is_lent(at) and (sent := mirror.sent.get(at)) is not None:
                self._ours.setdefault(at, sent)

    def return_reactive(self, mirror: Mirror) -> None:
        """It is the owner's again, so a change to it is no lapse."""
        self._record.originals.pop(_REACTIVE, None)
        table = self._layout.reactive_setpoint
        for at in self._reactive + [each.address for each in (table.enable if table else [])]:
            mirror.sent.pop(at, None)
            if (value := self._record.originals.pop(_name(at), None)) is not None:
                self._found[at] = value

    def _is_lent(self, address: int) -> bool:
        return self.lent_reactive if address in self._reactive else self._record.held


def _name(address: int) -> str:
    return f"register {address}"
