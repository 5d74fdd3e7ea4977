"""What this node itself adds to the sums, and how soon a change in them is worth telling.

This is all that the tree knows of the components. A new one touches neither repair nor waves.
"""

from dcn.protocol.effects import Offer
from dcn.protocol.sums.health import own_health
from dcn.protocol.sums.total import Sums
from dcn.protocol.tree.pacing import Urgency
from dcn.protocol.weighting import Context

_OUTPUT_BAND = 1e-4
"""Of the site's range, and in kW for a site with none. A reading that moves less is noise."""


def urgency_of(sums: Sums, told: Sums) -> Urgency:
    if sums.delivery.is_news(told.delivery) or sums.reactive.is_news(told.reactive):
        return Urgency.CAPACITY
    return Urgency.NONE if sums == told else Urgency.READING


class Cargo:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._rated_kw = context.site.rated_kw
        self._health_from: tuple[object, ...] = ()
        self._seen: tuple[object, ...] = ()
        self.offer = context.site.offer
        self._told = self._read()

    def take(self) -> Sums:
        """The sums as they are now, which from here on count as told."""
        self.offer = self._context.site.offer
        self._told = self._read()
        return self._told

    def look(self) -> Urgency:
        """See what has changed at the site since the last look."""
        context = self._context
        site = context.site
        seen = (
            site.offer, site.output_kw, site.delivery, site.reactive, site.stores,
            site.condition, context.about, context.membership.absent,
        )  # fmt: skip
        if seen == self._seen:
            return Urgency.NONE
        self._seen, told = seen, self._told
        if site.offer is not self.offer and not _only_drifted(site.offer, self.offer):
            return Urgency.CAPACITY
        sums = self._read()
        if abs(sums.output_kw - told.output_kw) <= _OUTPUT_BAND * (site.offer.total.span_kw + 1):
            sums.output_kw = told.output_kw
        return urgency_of(sums, told)

    def as_counted(self, offer: Offer) -> Sums:
        """This node's part of an entry, if `offer` is what its parent last had."""
        site, own = self._context.site, offer.total
        return Sums(
            1, own.min_kw, own.tiers_kw, site.output_kw, own.steps_kw, self._rated_kw,
            reactive=site.reactive,
        )  # fmt: skip

    def _read(self) -> Sums:
        context = self._context
        site, own = context.site, context.site.offer.total
        health_from = (context.about, site.condition, context.membership.absent)
        if health_from != self._health_from:
            self._health_from, self._health = health_from, own_health(context.id, *health_from)
        # Behind a meter, a site's range also has its load in it.
        self._rated_kw = (min(self._rated_kw[0], own.min_kw), max(self._rated_kw[1], own.max_kw))
        return Sums(
            1, own.min_kw, own.tiers_kw, site.output_kw, own.steps_kw, self._rated_kw,
            site.delivery, site.reactive, site.stores, self._health,
        )  # fmt: skip


def _only_drifted(offer: Offer, before: Offer) -> bool:
    own, old = offer.total, before.total
    same = (offer.revision, own.min_kw, own.tiers_kw) == (before.revision, old.min_kw, old.tiers_kw)
    return same and bool(own.steps_kw)


def outdates(offer: Offer, before: Offer) -> bool:
    """Whether a level for the earlier offer would now be wrong, and not merely less apt."""
    return offer != before and not _only_drifted(offer, before)
