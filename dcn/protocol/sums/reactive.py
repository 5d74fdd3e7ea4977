"""Room for reactive power, which is shared in proportion to it. Positive is injected."""

from dataclasses import dataclass

from dcn.protocol.bounds import Power, Width


@dataclass(frozen=True, slots=True)
class Reactive:
    inject_kvar: Width = 0.0
    absorb_kvar: Width = 0.0
    """The room each way beside the active power, both as positive numbers."""
    output_kvar: Power = 0.0

    def __add__(self, other: "Reactive") -> "Reactive":
        return Reactive(
            self.inject_kvar + other.inject_kvar,
            self.absorb_kvar + other.absorb_kvar,
            self.output_kvar + other.output_kvar,
        )

    def is_news(self, told: "Reactive") -> bool:
        """Whether a root that shares out reactive power should hear of this at once."""
        return (self.inject_kvar, self.absorb_kvar) != (told.inject_kvar, told.absorb_kvar)

    def level_for(self, kvar: float) -> float:
        """The share of its room that each device gives."""
        room_kvar = self.inject_kvar if kvar > 0 else self.absorb_kvar
        return min(max(kvar / room_kvar, -1.0), 1.0) if room_kvar else 0.0

    def kvar_at(self, level: float) -> float:
        return level * (self.inject_kvar if level > 0 else self.absorb_kvar)
