"""What it costs to take more, or less, than the award."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import Floats, frozen

if TYPE_CHECKING:
    from evplat.strategy.views import DispatchView

_SHARE_THAT_MOVES_PRICES = 0.01


@dataclass(frozen=True)
class DeviationCost:
    """What each MWh off the award is expected to lose against the day-ahead price.

    Both arrays cover the view's slots that have an award.
    """

    more: Floats
    less: Floats

    @cached_property
    def free(self) -> bool:
        return not (np.count_nonzero(self.more) or np.count_nonzero(self.less))

    @cached_property
    def prohibitive(self) -> bool:
        """Whether the published prices are no guide, so that the award is best kept."""
        return bool(np.count_nonzero(np.isinf(self.more)))


def deviation_cost(view: "DispatchView") -> DeviationCost:
    slots = min(view.published_slots, len(view.price))
    if _sold_reserve(view) or (view.nodal and _moves_prices(view)):
        return _uniform(np.inf, slots)
    if view.short_price is None and not view.imbalance_spread:
        return _uniform(0.0, slots)
    price = view.price[:slots]
    short, long = (prices[: len(price)] for prices in view.imbalance_prices)
    # Where deviating would gain, the gain is a bet, and no plan counts on it.
    more, less = np.maximum(short - price, 0), np.maximum(price - long, 0)
    if view.intraday is not None:
        # An intraday price is expected to be the day-ahead price, so a trade loses only its fee.
        for cost in (more, less):
            cost[view.tradable_from :] = np.minimum(cost[view.tradable_from :], view.intraday.fee)
    return DeviationCost(more, less)


@lru_cache(maxsize=2048)
def _uniform(cost: float, slots: int) -> DeviationCost:
    return DeviationCost(frozen(np.full(slots, cost)), frozen(np.full(slots, cost)))


def _sold_reserve(view: "DispatchView") -> bool:
    """The award is what backs the capacity."""
    award = view.award
    called = view.call_up_mw or view.call_down_mw
    sold = np.count_nonzero(award.reserve_up_mw) or np.count_nonzero(award.reserve_down_mw)
    return bool(called or sold)


def _moves_prices(view: "DispatchView") -> bool:
    """Real time is cleared again on the metered load, so a dear hour follows a fleet that moves."""
    at_cap = np.abs(view.award.price).max() >= view.price_cap * (1 - 1e-9)
    small_mw = _SHARE_THAT_MOVES_PRICES * view.system_load_mw
    return bool(at_cap or np.abs(view.award.mw).max() > small_mw)
