"""How the aggregator divides ρ_d among the command nodes, from their reports alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dcn.protocol.messages import Report, Totals
from dcn.protocol.sharing import add_ranges


@dataclass(frozen=True, slots=True)
class Part:
    """A connected part of the fleet that the aggregator reaches."""

    command_nodes: frozenset[str]
    totals: Totals | None
    nodes_at_least: int
    agreed: bool
    """Its command nodes all describe the same part. They differ while news is on its way."""


def find_parts(reports: Mapping[str, Report], known: frozenset[str]) -> list[Part]:
    groups: list[tuple[frozenset[str], list[Report]]] = []
    for peer, report in sorted(reports.items()):
        members, together = known.intersection(report.present) | {peer}, [report]
        for group in [group for group in groups if group[0] & members]:
            groups.remove(group)
            members, together = members | group[0], group[1] + together
        groups.append((members, together))
    parts = []
    for members, together in groups:
        agreed = len({report.present for report in together}) == 1
        totals = next((report.totals for report in together if report.totals), None)
        parts.append(Part(members, totals, max(r.nodes_at_least for r in together), agreed))
    return parts


def divide(power_kw: float, parts: Sequence[Part]) -> dict[str, float]:
    """Put every part at one level, as if the fleet were whole, and split equally within a part."""
    members = sum(len(part.command_nodes) for part in parts)
    ranges = [part.totals.sums.range for part in parts if part.totals is not None]
    planned_kw = [0.0] * len(parts)
    if len(parts) > 1 and len(ranges) == len(parts):
        level = add_ranges(ranges).level_for(power_kw)
        planned_kw = [each.power_at(level) for each in ranges]
    rest_kw = power_kw - sum(planned_kw)
    return {
        node: part_kw / len(part.command_nodes) + rest_kw / members
        for part, part_kw in zip(parts, planned_kw, strict=True)
        for node in part.command_nodes
    }


def divide_reactive(kvar: float, parts: Sequence[Part]) -> dict[str, float]:
    """In proportion to each part's room, or to its command nodes while some room is not known."""
    sizes: list[float] = [len(part.command_nodes) for part in parts]
    level = math.copysign(1.0, kvar)
    rooms = [abs(p.totals.sums.reactive.kvar_at(level)) for p in parts if p.totals is not None]
    if len(rooms) == len(parts) and any(rooms):
        sizes = rooms
    return {
        node: kvar * size / sum(sizes) / len(part.command_nodes)
        for part, size in zip(parts, sizes, strict=True)
        for node in part.command_nodes
    }
