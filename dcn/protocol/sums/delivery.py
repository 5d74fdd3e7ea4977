"""How far sites are from their shares, and the trim by which quick devices make up for it."""

from dataclasses import dataclass

from dcn.protocol.bounds import Power, Width


@dataclass(frozen=True, slots=True)
class Delivery:
    """All three leave the trim out, so the trim never feeds back into itself."""

    gap_kw: Power = 0.0
    """Expected output less share."""
    up_kw: Width = 0.0
    down_kw: Width = 0.0
    """How far quick devices can move from their shares, each way."""

    def __add__(self, other: "Delivery") -> "Delivery":
        return Delivery(
            self.gap_kw + other.gap_kw, self.up_kw + other.up_kw, self.down_kw + other.down_kw
        )

    def is_news(self, told: "Delivery") -> bool:
        """Whether the root should hear of this at once. The rest goes up with other messages."""
        return self.gap_kw != told.gap_kw

    @property
    def trim(self) -> float:
        """The share of its quick room that each site adds to its output."""
        room_kw = self.down_kw if self.gap_kw > 0 else self.up_kw
        return min(max(-self.gap_kw / room_kw, -1.0), 1.0) + 0.0 if room_kw else 0.0

    def needs_wave(self, trim: float) -> bool:
        """Whether the trim in force is far enough from the right one to send another."""
        return trim != self.trim
