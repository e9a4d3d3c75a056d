"""Forwards: contracts for difference on the day-ahead price at the holder's bus."""

from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import Floats, frozen
from evplat.market.contracts import ForwardOffers, forward_offers
from evplat.market.day import AggregatorDay
from evplat.products.base import Horizon, Party, Product, Stage
from evplat.products.settlement import Settlement

if TYPE_CHECKING:
    from evplat.products.view_parts import ViewParts


def forward_mw(party: Party, day: AggregatorDay) -> Floats:
    """The power bought forward, for each slot of a day."""
    if not len(day.agreement.forward_mw):
        return np.zeros(day.market.slots)
    return day.agreement.forward_mw @ _offers(party, day.market.first, day.market.end).delivers


def forward_price(party: Party, day: AggregatorDay) -> Floats:
    """The mean price of that power; zero where there is none."""
    offers = _offers(party, day.market.first, day.market.end)
    cost = (day.agreement.forward_mw * offers.price) @ offers.delivers
    return np.asarray(cost / np.maximum(forward_mw(party, day), 1e-12))


def _offers(party: Party, first: int, end: int) -> ForwardOffers:
    return forward_offers(party.inputs.case.contracts, party.inputs.timeline.hours(first, end))


class Forwards(Product):
    name = "forwards"
    tables = {"forwards": "day:s aggregator:s contract:s price mw hours"}

    @property
    def offered(self) -> bool:
        return bool(self.party.inputs.case.contracts.forwards)

    def show(self, horizon: Horizon, parts: "ViewParts") -> None:
        day = horizon.day.market
        if horizon.stage is Stage.CONTRACT:
            parts.forwards = _offers(self.party, day.first, day.period_end)
        elif horizon.stage is Stage.BID:
            parts.forward_mw = frozen(forward_mw(self.party, horizon.day))

    def settle(self, settlement: Settlement) -> None:
        if not self.offered:
            return
        day, price = settlement.day.market, settlement.award.price
        offers = _offers(self.party, day.first, day.end)
        bought_mw = settlement.day.agreement.forward_mw
        difference = offers.delivers * (offers.price[:, None] - price)
        settlement.pay_at(price, "forward seller", "forwards", bought_mw @ difference)
        settlement.rows.add(
            "forwards",
            day=day.date,
            aggregator=settlement.name,
            contract=list(offers.contract),
            price=offers.price,
            mw=bought_mw,
            hours=offers.delivers.sum(axis=1) * settlement.dt_h,
        )
