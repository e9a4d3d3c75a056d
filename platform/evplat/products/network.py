"""Network charges: the tariff, what export earns, the policy price, and the flattening payment."""

import numpy as np

from evplat.arrays import KW_PER_MW
from evplat.market.rates import flattening
from evplat.products.base import Horizon, Product
from evplat.products.charges import Charge, Quantity
from evplat.products.settlement import Settlement

NETWORK = "network"


class NetworkCharges(Product):
    name = "network"

    def charges(self, horizon: Horizon) -> list[Charge]:
        rates, name = horizon.rates, self.party.name
        return [
            Charge(
                account="network_tariff",
                payer=name,
                payee=NETWORK,
                quantity=Quantity.CHARGED,
                price=rates.network_tariff,
            ),
            Charge(
                account="export_premium",
                payer=NETWORK,
                payee=name,
                quantity=Quantity.DISCHARGED,
                price=rates.export_premium,
            ),
            Charge(
                account="export_price",
                payer=NETWORK,
                payee=name,
                quantity=Quantity.NET_EXPORT,
                price=rates.export_price - horizon.price,  # the market has paid the rest
            ),
            Charge(
                account="policy",
                payer=self.party.drivers,
                payee=NETWORK,
                quantity=Quantity.NET,
                price=rates.policy_price,
            ),
        ]

    def settle(self, settlement: Settlement) -> None:
        score = flattening(settlement.rates.base_load_kw, settlement.meter.net_mw * KW_PER_MW)
        if not np.isnan(score):
            payment = self.party.settings.terms.flattening_payment * score
            settlement.book.pay(NETWORK, settlement.name, "flattening", payment)
        settlement.columns["days"]["flattening"] = score
