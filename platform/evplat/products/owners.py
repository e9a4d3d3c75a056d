"""The owners' contract of Han et al.: each owner is billed against scheduling alone."""

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.terms import Terms
from evplat.fleet.planning.plans import Site
from evplat.fleet.planning.solve import cheapest_plan
from evplat.fleet.vehicles import Vehicles
from evplat.products.base import Product
from evplat.products.context import AggregatorContext
from evplat.products.settlement import Settlement


def owners_alone(
    vehicles: Vehicles, buy: Floats, sell: Floats, terms: Terms
) -> tuple[Floats, Floats, Floats]:
    """Each owner's own best schedule in kW, its energy cost J1, and its wear J2.

    `buy` and `sell` are the prices per MWh that an owner faces in each slot.
    """
    free, zero = np.full(len(buy), np.inf), np.zeros(len(buy))
    always_served = 1e9
    site = Site(free, free, buy + terms.charge_wear, terms.discharge_wear - sell, always_served)
    kw = cheapest_plan(vehicles, site, zero).schedule_kw
    charged, discharged = (np.maximum(way * kw, 0) * vehicles.dt_h / KW_PER_MW for way in (1, -1))
    wear = terms.charge_wear * charged.sum(axis=1) + terms.discharge_wear * discharged.sum(axis=1)
    return kw, charged @ buy - discharged @ sell, wear


def owners_bills(energy_cost: Floats, wear: Floats, terms: Terms) -> Floats:
    """`K*J1 + J2 - H`; the aggregator repays all wear. A negative J1 is paid out in full."""
    assert terms.owner_contract is not None
    share = np.where(energy_cost < 0, 1.0, terms.owner_contract.cost_share)
    return share * energy_cost + wear - terms.owner_contract.rebate


class OwnersBills(Product):
    name = "owner_contract"

    def __init__(self, context: AggregatorContext) -> None:
        super().__init__(context)
        self.state: Floats = np.zeros((2, self.timeline.slots))
        """What an owner alone would have paid, and been paid, per MWh in each slot so far."""

    @staticmethod
    def is_offered(context: AggregatorContext) -> bool:
        return context.settings.terms.owner_contract is not None

    def settle(self, settlement: Settlement) -> None:
        day, price, rates = settlement.day.market, settlement.award.price, settlement.rates
        buy, sell = price + rates.network_tariff, price + rates.export_premium
        self.state[:, day.first : day.end] = buy, sell
        if len(gone := settlement.departures.vehicles):
            bills = settlement.columns["sessions"]["owner_bill"] = self._bills(gone)
            settlement.book.pay(self.context.drivers, self.context.name, "owners", bills)

    def _bills(self, gone: Vehicles) -> Floats:
        first, terms = int(gone.arrival_slot.min()), self.context.settings.terms
        arrived = gone.replace(energy_kwh=gone.arrival_kwh).shifted(first)
        buy, sell = self.state[:, first : first + arrived.slots]
        _, energy_cost, wear = owners_alone(arrived, buy, sell, terms)
        return owners_bills(energy_cost, wear, terms)
