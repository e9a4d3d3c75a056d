"""Charging in the cheapest hours, as if that moved no price."""

import numpy as np
from pydantic import Field

from evplat import Bid, BidView, DispatchView, Floats, Ints, Options, Strategy, hookimpl
from evplat_baselines.replanning import Replanner


class PriceTakerOptions(Options):
    large_fleet: int = Field(default=10_000, ge=0)
    """Above this many vehicles, a fleet that weighs an imbalance spread is re-planned to within
    0.01%, and without a site limit only a few times a day. Arrivals in between follow the prices
    of the last plan."""


class PriceTaker(Strategy):
    """Bids the cheapest plan on its forecast, then re-plans the vehicles that really came.

    A new plan is made whenever vehicles arrive, on the published prices. It weighs the imbalance
    spread, and leaves room for the vehicles that are still expected.
    """

    name = "price-taker"
    Options = PriceTakerOptions
    options: PriceTakerOptions
    _plans: Replanner
    _known: Ints

    def bid(self, view: BidView) -> Bid:
        if view.round == 0:
            self._bid = super().bid(view)
        return self._bid

    def dispatch(self, view: DispatchView) -> Floats:
        if view.slot == 0:
            self._plans, self._known = Replanner(self.options.large_fleet), np.zeros(0, np.int64)
        ids = view.vehicles.id
        if (new := ~np.isin(ids, self._known)).any() or self._plans.holds_room_in_vain(view):
            self._known = ids
            self._plans.admit(view, view.vehicles[new])
        return self._plans.power_kw(view)


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [PriceTaker]
