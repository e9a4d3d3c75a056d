"""Drivers' bills: what they pay for charging, and get for discharging, wear and unmet needs."""

from evplat.products.base import Product
from evplat.products.charges import Charge, Quantity
from evplat.products.context import Horizon
from evplat.products.settlement import Settlement


class DriversBills(Product):
    name = "drivers"

    def charges(self, horizon: Horizon) -> list[Charge]:
        rates, terms = horizon.rates, self.context.settings.terms
        name, drivers = self.context.name, self.context.drivers
        return [
            Charge("retail", drivers, name, Quantity.BILLED, rates.retail_price),
            Charge("service_fee", drivers, name, Quantity.BILLED, rates.service_fee),
            Charge("service_fee", drivers, name, Quantity.SOLD, rates.service_fee),
            Charge("owners", name, drivers, Quantity.DISCHARGED, rates.discharge_price),
            Charge("wear", name, drivers, Quantity.CHARGED, terms.charge_wear),
            Charge("wear", name, drivers, Quantity.DISCHARGED, terms.discharge_wear),
            Charge("unserved", name, drivers, Quantity.UNSERVED, terms.unserved_price),
        ]

    def settle(self, settlement: Settlement) -> None:
        """Book what depends on how a session ended, or on the contract at its plug-in."""
        context, meter, book = self.context, settlement.meter, settlement.book
        book.pay(context.drivers, context.name, "retail", meter.retail_difference)
        book.pay(context.name, context.drivers, "owners", meter.buy_back_difference)
        # Energy that leaves beyond a driver's need passes through at its cost.
        overfill_bills = settlement.departures.excess_cost * context.settings.terms.has_tariff
        book.pay(context.drivers, context.name, "retail", overfill_bills)
        settlement.columns["days"]["overfill_bills"] = overfill_bills.clip(0).sum()
