"""One aggregator's day, paid by the case's terms."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.terms import Terms
from evplat.market.bids import Award
from evplat.market.contracts import Agreement, ForwardOffers
from evplat.market.demand_response import Reduction
from evplat.market.ledger import DayBook
from evplat.market.rates import Rates, flattening
from evplat.market.reserve import Delivery


@dataclass(frozen=True)
class Meter:
    """A day's readings by slot, in MW."""

    charge_mw: Floats
    discharge_mw: Floats
    billed_mw: Floats
    cut_mw: Floats

    @property
    def net_mw(self) -> Floats:
        return self.charge_mw - self.discharge_mw


@dataclass(frozen=True)
class Settlement:
    """Books one aggregator's payments, product by product."""

    book: DayBook
    name: str
    award: Award
    meter: Meter
    dt_h: float

    @property
    def drivers(self) -> str:
        return f"{self.name} drivers"

    def energy(self, real_time: Floats, delivery: Delivery, spread: float, cap: float) -> None:
        """The award at the day-ahead price; the rest, reserve aside, at the real-time price."""
        award = self.award
        self._pay_at(award.price, cap, "operator", "energy", award.mw * award.price)
        up, down = delivery.delivered_mw
        deviation = self.meter.net_mw - award.mw + up - down
        cost = deviation * real_time + spread * np.abs(deviation * real_time)
        self._pay_at(real_time, cap, "operator", "imbalance", cost)

    def reserve(
        self, delivery: Delivery, deployment_price: Floats, shortfall_price: Floats
    ) -> None:
        """The arguments hold up, then down."""
        capacity = delivery.backed_mw * [self.award.reserve_up_price, self.award.reserve_down_price]
        up, down = delivery.delivered_mw * deployment_price
        self._receive("operator", "reserve_capacity", capacity)
        self._receive("operator", "reserve_energy", up - down)
        self._pay("operator", "reserve_shortfall", shortfall_price @ delivery.shortfall_mw)

    def forwards(self, offers: ForwardOffers, agreement: Agreement, cap: float) -> None:
        """Contracts for difference on the day-ahead price."""
        difference = offers.delivers * (offers.price[:, None] - self.award.price)
        owed = agreement.forward_mw @ difference
        self._pay_at(self.award.price, cap, "forward seller", "forwards", owed)

    def site(self, terms: Terms, rates: Rates) -> float:
        """What passes between the aggregator, its drivers and the network. Returns M_day."""
        meter, drivers = self.meter, self.drivers
        charge, discharge = meter.charge_mw, meter.discharge_mw
        self._receive(drivers, "retail", rates.retail_price * meter.billed_mw)
        self._receive(drivers, "service_fee", rates.service_fee * (meter.billed_mw + discharge))
        self._pay(drivers, "owners", rates.discharge_price * discharge)
        self._pay(drivers, "wear", terms.charge_wear * charge + terms.discharge_wear * discharge)
        self._pay("network", "network_tariff", rates.network_tariff * charge)
        self._receive("network", "export_premium", rates.export_premium * discharge)
        exported = np.maximum(-meter.net_mw, 0)
        self._receive("network", "export_price", (rates.export_price - self.award.price) * exported)
        self.book.pay(drivers, "network", "policy", rates.policy_price * meter.net_mw * self.dt_h)
        score = flattening(rates.base_load_kw, meter.net_mw * KW_PER_MW)
        self.book.pay(
            "network", self.name, "flattening", terms.flattening_payment * np.nan_to_num(score)
        )
        return score

    def departures(
        self, terms: Terms, unserved_mwh: float, excess_cost: float, owners_bills: float
    ) -> None:
        self.book.pay(self.name, self.drivers, "unserved", terms.unserved_price * unserved_mwh)
        self.book.pay(self.drivers, self.name, "retail", excess_cost if terms.has_tariff else 0.0)
        self.book.pay(self.drivers, self.name, "owners", owners_bills)

    def demand_response(self, reduction: Reduction, fleet_share: float) -> None:
        """Whoever serves the load buys the reductions at the day-ahead price."""
        partner, per_mw = f"{self.name} partner", self.award.price * self.dt_h
        account = "demand_response"
        self.book.pay(
            "load", partner, account, per_mw * (reduction.customers_mw + reduction.fleet_mw)
        )
        self.book.pay(partner, f"{self.name} customers", "rewards", reduction.rewards * self.dt_h)
        self.book.pay(partner, self.name, account, fleet_share * per_mw * reduction.fleet_mw)

    def _pay(self, payee: str, account: str, per_hour: Floats) -> None:
        self.book.pay(self.name, payee, account, per_hour * self.dt_h)

    def _pay_at(
        self, price: Floats, cap: float, payee: str, account: str, per_hour: Floats
    ) -> None:
        at_cap = np.abs(price) >= cap * (1 - 1e-9)
        self.book.pay_at_price(self.name, payee, account, per_hour * self.dt_h, at_cap)

    def _receive(self, payer: str, account: str, per_hour: Floats) -> None:
        self.book.pay(payer, self.name, account, per_hour * self.dt_h)
