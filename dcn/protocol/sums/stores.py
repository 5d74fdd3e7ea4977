"""The energy in a fleet's batteries."""

from dataclasses import dataclass

from dcn.protocol.bounds import Count, Width


@dataclass(frozen=True, slots=True)
class Stores:
    stored_kwh: Width = 0.0
    room_kwh: Width = 0.0
    left_out: Count = 0
    """Batteries that state no capacity or no charge."""

    def __add__(self, other: "Stores") -> "Stores":
        return Stores(
            self.stored_kwh + other.stored_kwh,
            self.room_kwh + other.room_kwh,
            self.left_out + other.left_out,
        )
