"""One aggregator's delivered day, as the products find it when they settle."""

from collections import defaultdict
from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import KW_PER_MW, Floats, sliced
from evplat.fleet.physics.depot import Departures
from evplat.market.ledger import DayBook
from evplat.products.base import Horizon, Party
from evplat.products.charges import Charge, Quantity

_WAYS = {Quantity.NET_IMPORT: 1, Quantity.NET_EXPORT: -1}


class Rows(Protocol):
    def add(self, table: str, /, **columns: ArrayLike) -> None:
        """Add rows to a result table. A single value is repeated."""


class Settlement:
    """Arrays hold the day's slots."""

    def __init__(
        self, party: Party, horizon: Horizon, real_time_price: Floats, book: DayBook, rows: Rows
    ) -> None:
        day = horizon.day
        self.name = party.name
        self.day = day
        self.award = day.award
        self.meter = day.meter
        self.rates = sliced(horizon.rates, slice(day.market.slots))
        self.real_time_price = real_time_price
        self.dt_h = party.inputs.timeline.dt_h
        self.departures = Departures.join(list(day.departures.values()), self.dt_h)
        """The sessions that ended today."""
        self.book = book
        self.rows = rows
        self.columns: dict[str, dict[str, ArrayLike]] = defaultdict(dict)
        """Products' columns of the shared tables `schedule`, `days` and `sessions`, by table."""
        self.instructed_mw = np.zeros(day.market.slots)
        """Load beyond the award that a product has settled already, and so is no imbalance."""
        self.without_vehicles: dict[str, float] = defaultdict(float)
        """By account, what the building and the solar alone would have cost."""
        self._cap = party.exchange.cap
        self.seconds = party.inputs.timeline.seconds(day.market.first, day.market.end)
        """Each slot's start, as tables take it."""

    def pay(self, payee: str, account: str, per_hour: Floats) -> None:
        self.book.pay(self.name, payee, account, per_hour * self.dt_h)

    def receive(self, payer: str, account: str, per_hour: Floats) -> None:
        self.book.pay(payer, self.name, account, per_hour * self.dt_h)

    def pay_at(self, price: Floats, payee: str, account: str, per_hour: Floats) -> None:
        """Pay amounts that follow a market price, keeping apart the slots at its cap."""
        at_cap = np.abs(price) >= self._cap * (1 - 1e-9)
        self.book.pay_at_price(self.name, payee, account, per_hour * self.dt_h, at_cap)

    def book_charge(self, charge: Charge) -> None:
        if charge.estimate or charge.is_free:
            return
        price = charge.price
        if isinstance(price, np.ndarray):
            price = price[: self.day.market.slots]
        amounts = price * self.measured(charge.quantity)
        self.book.pay(charge.payer, charge.payee, charge.account, amounts)
        if charge.quantity in _WAYS:
            alone_mwh = np.maximum(_WAYS[charge.quantity] * self.without_vehicles_mwh, 0)
            cost = replace(charge, price=price).cost_to(self.name)
            self.without_vehicles[charge.account] += float(np.sum(cost * alone_mwh))

    @property
    def without_vehicles_mwh(self) -> Floats:
        return self.meter.without_vehicles_kw / KW_PER_MW * self.dt_h

    def measured(self, quantity: Quantity) -> Floats | float:
        """By slot; or the day's total, for what is counted when sessions end."""
        match quantity:
            case Quantity.CHARGED:
                return self.meter.charge_mw * self.dt_h
            case Quantity.DISCHARGED:
                return self.meter.discharge_mw * self.dt_h
            case Quantity.BILLED:
                return self.meter.billed_kw / KW_PER_MW * self.dt_h
            case Quantity.SOLD:
                return self.meter.sold_kw / KW_PER_MW * self.dt_h
            case Quantity.NET:
                return self.meter.vehicles_mw * self.dt_h
            case Quantity.NET_IMPORT:
                return np.maximum(self.meter.net_mw, 0) * self.dt_h
            case Quantity.NET_EXPORT:
                return np.maximum(-self.meter.net_mw, 0) * self.dt_h
            case Quantity.BATTERY_CHARGED:
                return np.maximum(self.meter.battery_kw, 0) / KW_PER_MW * self.dt_h
            case Quantity.BATTERY_DISCHARGED:
                return np.maximum(-self.meter.battery_kw, 0) / KW_PER_MW * self.dt_h
            case Quantity.UNSERVED:
                return float(self.departures.unserved_kwh.sum() / KW_PER_MW)
            case Quantity.SESSIONS:
                return float(len(self.departures.vehicles))
