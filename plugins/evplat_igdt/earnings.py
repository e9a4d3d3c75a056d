"""What the ledger would pay for a schedule, at any day-ahead prices, if it is carried out."""

import numpy as np

from evplat import KW_PER_MW, BidView, Floats, Plan, flattening
from evplat_igdt.carryover import Carryover, excess_kwh, share_kept
from evplat_igdt.following import stored_kwh
from evplat_igdt.model import Schedule


class Earnings:
    """Both parties' profit over the view's first `slots`, as a function of each slot's price:

    fixed + sold_mwh*price + fee_mwh*|price|
    """

    def __init__(self, view: BidView, schedule: Schedule, carryover: Carryover, slots: int) -> None:
        plan, terms, rates = schedule.fleet.plan, view.terms, view.rates
        assert plan is not None
        billed_mw, excess_mw, on_departure = _drivers(view, plan, carryover, slots)
        sold_mw = schedule.net_mw + excess_mw
        hourly = rates.retail_price * billed_mw - view.site.charge_cost * plan.charge_mw
        hourly -= view.site.discharge_cost * plan.discharge_mw
        if terms.retail_follows_market:
            sold_mw += billed_mw
            hourly -= view.price * billed_mw
        if terms.export_price is not None:
            exported_mw = np.maximum(-plan.net_mw, 0)
            sold_mw -= exported_mw
            hourly += rates.export_price * exported_mw
        day = slice(view.day_slots)
        score = flattening(rates.base_load_kw[day], plan.net_mw[day] * KW_PER_MW)
        self._fixed = float(
            (hourly * view.dt_h - schedule.rewards)[:slots].sum()
            + terms.flattening_payment * np.nan_to_num(score)
            + on_departure
        )
        self._sold_mwh = sold_mw[:slots] * view.dt_h
        self._fee_mwh = terms.service_fee_share * billed_mw[:slots] * view.dt_h
        self._forecast = view.price[:slots]

    def span(self, horizon: float) -> tuple[float, float]:
        """The least and the most while each price misses its forecast by at most this share."""
        swing = horizon * np.abs(self._forecast)
        low, high = self._forecast - swing, self._forecast + swing
        corners = np.array([low, np.clip(0, low, high), high])
        money = self._sold_mwh * corners + self._fee_mwh * np.abs(corners)
        return self._fixed + money.min(axis=0).sum(), self._fixed + money.max(axis=0).sum()

    @property
    def at_forecast(self) -> float:
        return float(self.span(0.0)[0])


def _drivers(
    view: BidView, plan: Plan, carryover: Carryover, slots: int
) -> tuple[Floats, Floats, float]:
    """By slot, the MW billed at the tariff and the MW billed at cost; then other money received.

    All but the first are settled on departure, so they count those who leave within `slots`.
    """
    terms, own = view.terms, plan.vehicles
    billed_kw, excess_kw = np.zeros((2, view.slots))
    if not (terms.has_tariff or terms.service_fee_share or plan.unserved_mwh > 0):
        return billed_kw, excess_kw, 0.0
    highest_kwh, earlier_cost = carryover.of(own)
    to_kw = 1 / (own.charge_efficiency * own.dt_h)
    energy = np.cumsum([own.energy_kwh, *stored_kwh(own, plan.schedule_kw.T)], axis=0)
    reached = np.maximum.accumulate(np.maximum(energy, highest_kwh), axis=0)
    billed_kw = np.diff(np.minimum(reached, np.maximum(own.target_kwh, own.arrival_kwh)), axis=0)
    leaves = own.departure_slot <= slots
    excess, kept = excess_kwh(own, energy), leaves * float(terms.has_tariff)
    for slot in reversed(range(view.slots)):
        excess_kw[slot] = np.maximum(excess[slot + 1] - excess[slot], 0) @ (kept * to_kw)
        kept = kept * share_kept(excess[slot], excess[slot + 1])
    short_mwh = np.maximum(own.target_kwh - energy[-1], 0) / own.charge_efficiency / KW_PER_MW
    money = earlier_cost @ kept - terms.unserved_price * short_mwh @ leaves
    return billed_kw @ to_kw / KW_PER_MW, excess_kw / KW_PER_MW, float(money)
