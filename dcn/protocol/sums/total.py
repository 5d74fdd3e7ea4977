"""Everything that adds up over nodes, as one value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from dcn.protocol.bounds import Count, Power, Width
from dcn.protocol.sharing import KW_DIGITS, STEPS, Range, add_ranges
from dcn.protocol.sums.delivery import NO_DELIVERY, Delivery
from dcn.protocol.sums.health import NO_HEALTH, Health, add_health
from dcn.protocol.sums.reactive import NO_REACTIVE, Reactive
from dcn.protocol.sums.stores import Stores

_NO_STORES = Stores()


@dataclass(slots=True)
class Sums:
    """Totals over a subtree, or over a whole part of the fleet."""

    nodes: Count
    min_kw: Power
    tiers_kw: tuple[Width, Width, Width]
    output_kw: Power
    steps_kw: Annotated[tuple[Width, ...], Field(max_length=2 * STEPS)] = ()
    rated_kw: tuple[Power, Power] = (0.0, 0.0)
    """The least and the most that these nodes could give under any sun."""
    delivery: Delivery = NO_DELIVERY
    reactive: Reactive = NO_REACTIVE
    stores: Stores = _NO_STORES
    health: Health = NO_HEALTH

    @property
    def range(self) -> Range:
        return Range(self.min_kw, self.tiers_kw, self.steps_kw)


def add_sums(parts: Sequence[Sums], health: Health | None = None) -> Sums:
    """`health` is their health, if that has been added already."""
    if not parts:
        return Sums(0, 0.0, (0.0, 0.0, 0.0), 0.0)
    first, *rest = parts
    if not rest:
        return first
    nodes, output_kw, (least_kw, most_kw) = first.nodes, first.output_kw, first.rated_kw
    delivery, reactive, stores = first.delivery, first.reactive, first.stores
    for part in rest:
        nodes += part.nodes
        output_kw += part.output_kw
        least_kw += part.rated_kw[0]
        most_kw += part.rated_kw[1]
        delivery += part.delivery
        reactive += part.reactive
        stores += part.stores
    total = add_ranges([part.range for part in parts])
    return Sums(
        nodes,
        total.min_kw,
        total.tiers_kw,
        output_kw,
        total.steps_kw,
        (round(least_kw, KW_DIGITS), round(most_kw, KW_DIGITS)),
        delivery,
        reactive,
        stores,
        health or add_health([part.health for part in parts]),
    )
