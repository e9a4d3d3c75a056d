"""Drivers' bills: what they pay for charging, and get for discharging, wear and unmet needs."""

from evplat.arrays import Floats
from evplat.products.base import Horizon, Product
from evplat.products.charges import Charge, Quantity
from evplat.products.settlement import Settlement


class DriversBills(Product):
    name = "drivers"

    def charges(self, horizon: Horizon) -> list[Charge]:
        rates, terms = horizon.rates, self.party.settings.terms
        return [
            self._from_drivers("retail", Quantity.BILLED, rates.retail_price),
            self._from_drivers("service_fee", Quantity.BILLED, rates.service_fee),
            self._from_drivers("service_fee", Quantity.SOLD, rates.service_fee),
            self._to_drivers("owners", Quantity.DISCHARGED, rates.discharge_price),
            self._to_drivers("wear", Quantity.CHARGED, terms.charge_wear),
            self._to_drivers("wear", Quantity.DISCHARGED, terms.discharge_wear),
            self._to_drivers("unserved", Quantity.UNSERVED, terms.unserved_price),
        ]

    def settle(self, settlement: Settlement) -> None:
        """What depends on a session's own end, or on the contract that it plugged in under."""
        party, meter, book = self.party, settlement.meter, settlement.book
        book.pay(party.drivers, party.name, "retail", meter.retail_difference)
        book.pay(party.name, party.drivers, "owners", meter.buy_back_difference)
        # Energy that leaves beyond a driver's need passes through at its cost.
        overfill_bills = settlement.departures.excess_cost * party.settings.terms.has_tariff
        if party.settings.terms.has_tariff:
            book.pay(party.drivers, party.name, "retail", overfill_bills)
        settlement.columns["days"]["overfill_bills"] = overfill_bills.clip(0).sum()

    def _from_drivers(self, account: str, quantity: Quantity, price: Floats | float) -> Charge:
        payer, payee = self.party.drivers, self.party.name
        return Charge(account=account, payer=payer, payee=payee, quantity=quantity, price=price)

    def _to_drivers(self, account: str, quantity: Quantity, price: Floats | float) -> Charge:
        payer, payee = self.party.name, self.party.drivers
        return Charge(account=account, payer=payer, payee=payee, quantity=quantity, price=price)
