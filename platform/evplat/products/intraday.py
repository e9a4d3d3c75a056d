"""The intraday market: each slot is traded once, at a given price, a lead time before it starts."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from evplat.market.day import AggregatorDay
from evplat.products.base import Horizon, Party, Product, Quote
from evplat.products.settlement import Settlement

if TYPE_CHECKING:
    from evplat.products.view_parts import ViewParts

COUNTERPARTY = "intraday market"


@dataclass(frozen=True)
class IntradayTerms:
    """What is known of the intraday market in advance."""

    lead_slots: int
    """Each slot is traded this many slots before it starts."""
    fee: float
    """Per MWh bought or sold."""


class Intraday(Product):
    name = "intraday"
    tables = {"intraday": "time:t aggregator:s price traded_mw"}

    def __init__(self, party: Party) -> None:
        super().__init__(party)
        self._settings = party.inputs.case.market.intraday
        if self._settings is not None:
            self._price = party.inputs.profile(
                "market.intraday.price", self._settings.price, "per MWh"
            )
            self._lead_slots = math.ceil(self._settings.lead_minutes * 60 / self.timeline.step_s)

    @property
    def offered(self) -> bool:
        return self._settings is not None

    def show(self, horizon: Horizon, parts: "ViewParts") -> None:
        if self._settings is not None:
            parts.intraday = IntradayTerms(self._lead_slots, self._settings.fee)

    def quote(self, day: AggregatorDay, now: int) -> Quote | None:
        if self._settings is None:
            return None
        delivery = now + self._lead_slots
        slot, award = delivery - day.market.first, day.award
        if not 0 <= slot < day.market.slots:
            return None
        # A seller of reserve keeps the schedule that backs it.
        if award.reserve_up_mw[slot] or award.reserve_down_mw[slot]:
            return None
        price = float(self._price.between(delivery, delivery + 1)[0])
        return Quote(slot=slot, price=price, fee=self._settings.fee)

    def settle(self, settlement: Settlement) -> None:
        if self._settings is None:
            return
        day, traded_mw = settlement.day.market, settlement.day.traded_mw
        price = self._price.between(day.first, day.end)
        cost = traded_mw * price + np.abs(traded_mw) * self._settings.fee
        settlement.pay(COUNTERPARTY, "intraday", cost)
        # The other side moves no power, so it settles with the operator for what it sold.
        cover = traded_mw * settlement.real_time_price * settlement.dt_h
        settlement.book.pay(COUNTERPARTY, "operator", "imbalance", cover)
        settlement.rows.add(
            "intraday",
            time=settlement.seconds,
            aggregator=settlement.name,
            price=price,
            traded_mw=traded_mw,
        )
