"""Foresight in capacity and intraday markets: plans on their true prices and calls."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from evplat import (
    KW_PER_MW,
    Bid,
    BidView,
    DispatchView,
    EnergyCost,
    FleetModel,
    Floats,
    Peak,
    Plan,
    ReserveOffer,
    Reserves,
    Site,
    TradeView,
    Vehicles,
    View,
    backing_capacity,
    is_pooled,
    moved_by,
    solve,
    solve_with_reserves,
)


def best_price(view: View) -> Floats:
    """Each slot's price in the better of the day-ahead and the intraday market.

    A fleet that can discharge has a better market for buying and one for selling. It plans on the
    price that lies further from the mean.
    """
    buy, sell = _best_prices(view)
    sells = view.vehicles.can_discharge & (sell - view.price.mean() > view.price.mean() - buy)
    return np.where(sells, sell, buy)


def day_ahead_mw(view: BidView, planned_mw: Floats) -> Floats:
    """The part of a plan that is not better traded intraday."""
    day = slice(view.day_slots)
    buy, sell = _best_prices(view)
    best = np.where(planned_mw[day] > 0, buy[day], sell[day])
    return np.where(best == view.price[day], planned_mw[day], 0.0)


class CapacityPlans:
    """Plans over the published days, with the calls that will come."""

    def __init__(self, peaks: list[tuple[Peak, float]]) -> None:
        """`peaks` are reached in any case, by the cheapest plan of the whole run."""
        self._peaks = peaks
        self._latest: tuple[pd.Timestamp, Plan] | None = None
        """The plan of the slot at hand."""

    def bid(self, view: BidView) -> Bid:
        reserves = Reserves(view.capacity)
        plan = self._solve(view, view.vehicles, view.site, best_price(view))
        planned_mw = plan.net_mw - reserves.called_mw(plan, paid_only=True)
        offers = {name: ReserveOffer(mw) for name, mw in reserves.offers_mw(plan).items()}
        return replace(Bid.at_any_price(day_ahead_mw(view, planned_mw)), capacity=offers)

    def plan(self, view: DispatchView) -> Plan:
        """From this slot on, with the trades that can still be made."""
        reserves, price = Reserves(view.capacity), view.price
        site = replace(view, holds_capacity=False).site_with_award
        if site.award_mw is not None:
            site = replace(site, award_mw=site.award_mw + reserves.called_mw(paid_only=True))
        if view.intraday is not None and (intraday := view.intraday.price) is not None:
            is_open = (np.arange(view.slots) >= view.tradable_from) & ~np.isnan(intraday)
            price = np.where(is_open, intraday, price)
        vehicles = Vehicles.join([view.vehicles, view.expected])
        return self._solve(view, vehicles, site, price)

    def trade_mw(self, view: TradeView) -> float:
        called_mw = Reserves(view.capacity).called_mw(paid_only=True)
        slot = view.trade_slot
        return float(self._plan_now(view).net_mw[slot] - called_mw[slot] - view.position_mw[slot])

    def baseline_kw(self, view: DispatchView) -> Floats:
        """The plan's set-points, less the call that they hold."""
        plan = self._plan_now(view)
        if is_pooled(FleetModel(plan.vehicles, view.site, {})):
            kw = view.follow(plan.net_mw[0])
        else:
            kw = view.deliverable(plan.power_kw(view.vehicles, 0))
        called_mw = Reserves(view.capacity).called_mw()[0]
        return backing_capacity(view, moved_by(view, kw, -called_mw))

    def battery_kw(self, view: DispatchView) -> float:
        battery_mw = self._plan_now(view).battery_mw
        assert battery_mw is not None
        return float(battery_mw[0] * KW_PER_MW)

    def _plan_now(self, view: DispatchView) -> Plan:
        if self._latest is None or self._latest[0] != view.now:
            self._latest = view.now, self.plan(view)
        return self._latest[1]

    def _solve(self, view: View, vehicles: Vehicles, site: Site, price: Floats) -> Plan:
        peaks = list(site.peaks)
        for place, peak in enumerate(peaks):
            for known, mw in self._peaks:
                if (known.terms, known.period_end) == (peak.terms, peak.period_end):
                    peaks[place] = replace(peak, daily_mw=np.maximum(peak.daily_mw, mw))
        site = replace(site, peaks=tuple(peaks))
        model = FleetModel(vehicles, site, {"energy": EnergyCost(price)})
        return solve_with_reserves(
            model, Reserves(view.capacity), partial(solve, solver=view.solver)
        )


def _best_prices(view: View) -> tuple[Floats, Floats]:
    if view.intraday is None or (price := view.intraday.price) is None:
        return view.price, view.price
    fee = view.intraday.fee
    return np.fmin(view.price, price + fee), np.fmax(view.price, price - fee)
