"""Energy: the award at the day-ahead price, and the imbalance at the real-time price."""

import numpy as np

from evplat.products.base import Product
from evplat.products.settlement import Settlement


class Energy(Product):
    name = "energy"

    def settle(self, settlement: Settlement) -> None:
        award, real_time = settlement.award, settlement.real_time_price
        settlement.pay_at(award.price, "operator", "energy", award.mw * award.price)
        deviation_mw = settlement.meter.net_mw - award.mw - settlement.instructed_mw
        cost = deviation_mw * real_time
        penalty = self.party.inputs.case.market.spread * np.abs(cost)
        settlement.pay_at(real_time, "operator", "imbalance", cost + penalty)
