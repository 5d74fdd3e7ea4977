"""Writing one model's points: which of them differ, and the fewest requests that set them."""

from collections.abc import Iterable, Mapping

from dcn.devices.sunspec.model import Model
from dcn.devices.sunspec.quirks import Quirks, split_point
from dcn.devices.words import Write

Points = Mapping[str, float]
"""In the order to write them, should they need several requests."""


class Block:
    def __init__(self, model: Model, function: int, quirks: Quirks) -> None:
        self.model, self.function = model, function
        self.stored = self._own(quirks.stored)
        self._write_only = self._own(quirks.write_only)
        self._daily_writes = quirks.daily_writes
        self._sent: dict[int, int] = {}
        """By offset. It is all that is known of a point that cannot be read."""

    def shown(self, name: str) -> float | None:
        """The point's value, if it has one and the device tells it."""
        value = self.model.value(name) if name else None
        return None if not value and name in self._write_only else value

    def last_known(self, name: str) -> float:
        """As shown, or else as last sent, or else 0."""
        if (shown := self.shown(name)) is not None:
            return shown
        sent = Model.blank(self.model.id, 0)
        sent.words = [self._sent.get(at, word) for at, word in enumerate(self.model.words)]
        return sent.value(name) or 0.0

    def differs(self, name: str, value: float) -> bool:
        offset, size, _, _ = self.model.points[name]
        held: Iterable[int | None] = self.model.words[offset : offset + size]
        if self.shown(name) is None:
            held = [self._sent.get(at) for at in range(offset, offset + size)]
        return self.model.encode(name, value) != held

    def changes(self, points: Points) -> dict[str, float]:
        """Those that the device shows, and shows with another value."""
        return {
            name: value
            for name, value in points.items()
            if self.shown(name) is not None and self.differs(name, value)
        }

    def requests(self, steps: Iterable[Points]) -> list[list[Write]]:
        """The requests for each step in turn. Raises ValueError if a value does not fit."""
        draft = self.model.words.copy()
        return [self._requests(points, draft) for points in steps]

    def acknowledge(self, write: Write) -> None:
        offset = write.address - self.model.address
        if 0 <= offset <= len(self.model.words) - len(write.words):
            self.model.words[offset : offset + len(write.words)] = write.words
            self._sent.update(enumerate(write.words, offset))

    def doubt(self) -> None:
        self._sent.clear()

    def _own(self, names: Iterable[str]) -> set[str]:
        return {name for model, name in map(split_point, names) if model == self.model.id}

    def _requests(self, points: Points, draft: list[int]) -> list[Write]:
        model = self.model
        for name, value in points.items():
            offset, size, _, _ = model.points[name]
            draft[offset : offset + size] = model.encode(name, value)
        writes = []
        for run in self._runs(list(points)):
            start, last = model.points[run[0]].offset, model.points[run[-1]]
            words = draft[start : last.offset + last.size]
            what = ", ".join(f"{name}={points[name]:g}" for name in run)
            budget = self._daily_writes if self.stored.intersection(run) else 0
            parts = [[word] for word in words] if self.function == 6 else [words]
            for at, part in enumerate(parts, model.address + start):
                writes.append(Write(at, part, self.function, what, budget))
        return writes

    def _runs(self, names: list[str]) -> list[list[str]]:
        runs: list[list[str]] = []
        for name in sorted(names, key=lambda name: self.model.points[name].offset):
            if runs and self.function == 16 and self._can_bridge(runs[-1][-1], name):
                runs[-1].append(name)
            else:
                runs.append([name])
        return sorted(runs, key=lambda run: max(map(names.index, run)))

    def _can_bridge(self, before: str, after: str) -> bool:
        """Whether the points between these may be written back as they are, to save a request."""
        if before == "StorCtl_Mod":
            return False  # Measurements and stored settings follow it.
        points = self.model.points
        low, high = points[before].offset, points[after].offset
        return all(
            self.model.raw(name) is not None and name not in self.stored | self._write_only
            for name, point in points.items()
            if low < point.offset < high
        )
