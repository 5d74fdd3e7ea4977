"""How far sites are from their shares, and the trim by which quicker devices make up for it.

Devices fall into five paces, from 0 (prompt) to 4. The first three offer room, and the last three
report gaps. A device covers only for those at least two paces slower: help from a near equal would
come as the gap closed, and overshoot. It also means that no gap depends on the trim that it causes,
so the trim is never a loop, whatever the delays.

The trim runs from -1 to 1. Each third of the way from 0 fills the room of one pace, quickest first.
"""

from dataclasses import dataclass

from dcn.protocol.bounds import Count, Power, Width

COVERING_PACES = 3
PACES_APART = 2
_WORTH_A_WAVE = 1e-4
"""Of the quick room. Sites round their gaps, so this only has to stop a drift of the room."""

Triple = tuple[float, float, float]
_NONE: Triple = (0.0, 0.0, 0.0)


def fill(trim: float, pace: int) -> float:
    """The share of its room, up or down, that a device of this pace gives."""
    share = min(max(abs(trim) * COVERING_PACES - pace, 0.0), 1.0)
    return share if trim > 0 else -share


@dataclass(frozen=True, slots=True)
class Delivery:
    gaps_kw: tuple[Power, Power, Power] = _NONE
    """Expected output less what was asked, for paces 2 to 4."""
    up_kw: tuple[Width, Width, Width] = _NONE
    down_kw: tuple[Width, Width, Width] = _NONE
    """How far devices can move from their shares each way, for paces 0 to 2."""
    trimmed: Count = 0
    """Sites that have been sent a trim."""

    def __add__(self, other: "Delivery") -> "Delivery":
        return Delivery(
            _add(self.gaps_kw, other.gaps_kw),
            _add(self.up_kw, other.up_kw),
            _add(self.down_kw, other.down_kw),
            self.trimmed + other.trimmed,
        )

    @property
    def gap_kw(self) -> float:
        return sum(self.gaps_kw)

    def is_news(self, told: "Delivery") -> bool:
        """Whether the root should hear of this at once. The rest goes up with other messages."""
        if self.gaps_kw != told.gaps_kw:
            return True
        return bool(self.trimmed) and (self.up_kw, self.down_kw) != (told.up_kw, told.down_kw)

    @property
    def trim(self) -> float:
        """The slowest pace that is needed decides, so that its own gap has no say."""
        if self.gaps_kw == _NONE:
            return 0.0
        for pace in reversed(range(COVERING_PACES)):
            need_kw = -sum(self.gaps_kw[pace:])
            rooms_kw = self.up_kw if need_kw > 0 else self.down_kw
            rest_kw = abs(need_kw) - sum(rooms_kw[:pace])
            if rest_kw > 0 and rooms_kw[pace] > 0:
                trim = (pace + min(rest_kw / rooms_kw[pace], 1.0)) / COVERING_PACES
                return trim if need_kw > 0 else -trim
        return 0.0

    def kw_at(self, trim: float) -> float:
        """What this trim adds to the output."""
        rooms_kw = self.up_kw if trim > 0 else self.down_kw
        return sum(fill(trim, pace) * room_kw for pace, room_kw in enumerate(rooms_kw))

    def needs_wave(self, trim: float) -> bool:
        """Whether the trim in force is far enough from the right one to send another."""
        right = self.trim
        if right == trim or not right:
            return right != trim
        room_kw = sum(self.up_kw) + sum(self.down_kw)
        return abs(self.kw_at(right) - self.kw_at(trim)) > _WORTH_A_WAVE * room_kw


NO_DELIVERY = Delivery()


def _add(a: Triple, b: Triple) -> Triple:
    return a if b == _NONE else (a[0] + b[0], a[1] + b[1], a[2] + b[2])
