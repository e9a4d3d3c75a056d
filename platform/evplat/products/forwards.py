"""Forwards: contracts for difference on the day-ahead price at the holder's bus."""

import numpy as np

from evplat.arrays import Floats
from evplat.market.contracts import forward_offers
from evplat.market.day import TradingDay
from evplat.products.base import Product
from evplat.products.context import AggregatorContext, Horizon, Stage
from evplat.products.settlement import Settlement
from evplat.products.view_parts import ViewParts


def bought_forward(context: AggregatorContext, day: TradingDay) -> tuple[Floats, Floats]:
    """For each slot of a day: the MW bought forward, and their mean price or else zero."""
    if not len(blocks_mw := day.agreement.forward_mw):
        return np.zeros(day.market.slots), np.zeros(day.market.slots)
    offers = forward_offers(context.inputs, day.market.first, day.market.end)
    mw, cost = blocks_mw @ offers.delivers, (blocks_mw * offers.price) @ offers.delivers
    return mw, cost / np.maximum(mw, 1e-12)


class Forwards(Product):
    name = "forwards"
    tables = {"forwards": "day:s aggregator:s contract:s price mw hours"}

    @staticmethod
    def is_offered(context: AggregatorContext) -> bool:
        return bool(context.inputs.case.contracts.forwards)

    def show(self, horizon: Horizon, parts: ViewParts) -> None:
        if horizon.stage is Stage.BID:
            parts.forward_mw, _ = bought_forward(self.context, horizon.day)

    def settle(self, settlement: Settlement) -> None:
        day, price = settlement.day.market, settlement.award.price
        offers = forward_offers(self.context.inputs, day.first, day.end)
        bought_mw = settlement.day.agreement.forward_mw
        difference = offers.delivers * (offers.price[:, None] - price)
        settlement.pay_at(price, "forward seller", "forwards", bought_mw @ difference)
        settlement.add_day(
            "forwards",
            contract=list(offers.contract),
            price=offers.price,
            mw=bought_mw,
            hours=offers.delivers.sum(axis=1) * settlement.dt_h,
        )
