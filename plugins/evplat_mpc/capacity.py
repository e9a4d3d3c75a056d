"""Capacity in its plans: the markets that a view shows, and how much headroom it counts on."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy  # it loads `special` at first use

from evplat import (
    CapacityTerms,
    DispatchView,
    FleetModel,
    Floats,
    Reserves,
    View,
    is_pooled,
    kept_charged,
)
from evplat_mpc.problem import Answer, Problem, is_scarce, with_early_departures

# Assumed until days have been seen: the standard deviation of a full fleet's forecast, as a share.
_FIRST_ERROR = 0.15
_FIRST_ERROR_WEIGHT_H = 24
_LEAST_RISK = 0.01
_LEAST_FIRM_SHARE = 0.2
# Fitted: a pool can do more than its members.
_SHARE_IN_POOLS = 0.9
# Assumed: needs that turn out smaller than expected leave this share of the headroom.
_SHARE_IN_DOUBT = 0.85
_SEEN_DAYS = 5
_KEPT_H = 28 * 24


class FirmShare:
    """Learns how far the chargers in use have strayed from the forecast that it offered on.

    Errors are scaled to the day's fullest slot, since fewer drivers vary by a larger share.
    """

    def __init__(self) -> None:
        self._forecast_kw: dict[int, tuple[float, float]] = {}
        """By time: the rating forecast, and the scale of its error."""
        self._errors: list[float] = []
        self._seen_kw: dict[tuple[bool, int], list[float]] = {}
        """The latest ratings plugged in, by kind of day and clock time."""

    def expect(self, view: View) -> None:
        rating_kw = view.vehicles.available_kw(view.day_slots)[0]
        scale_kw = np.sqrt(rating_kw * rating_kw.max())
        for time, kw, scale in zip(view.times, rating_kw, scale_kw, strict=False):
            self._forecast_kw[time.value] = float(kw), float(scale)

    def observe(self, view: DispatchView) -> None:
        if view.now.value not in self._forecast_kw:
            return
        forecast_kw, scale_kw = self._forecast_kw.pop(view.now.value)
        rating_kw, kind = float(view.vehicles.available_kw(1)[0][0]), _kind(view.now)
        self._seen_kw[kind] = [*self._seen_kw.get(kind, [])[1 - _SEEN_DAYS :], rating_kw]
        if scale_kw:
            error = (forecast_kw - rating_kw) / scale_kw
            self._errors = [*self._errors[-round(_KEPT_H / view.dt_h) :], float(error)]

    def of(self, view: View, terms: CapacityTerms) -> Floats:
        """By slot: the less a market pays against its fines, the wider the margin.

        A vehicle that is plugged in counts in full if its departure is known.
        """
        assumed = np.full(round(_FIRST_ERROR_WEIGHT_H / view.dt_h), _FIRST_ERROR)
        sd = np.sqrt(np.mean(np.r_[assumed, self._errors] ** 2))
        # At this chance of being missing, the pay for one more MW just covers its fines.
        risk = terms.price / np.maximum(terms.unbacked_price, 1e-9)
        error = sd * scipy.special.ndtri(1 - np.maximum(risk, _LEAST_RISK))
        vehicles = view.vehicles
        rating_kw = np.maximum(vehicles.available_kw(view.slots)[0], 1e-9)
        unsure = vehicles if view.departure_odds is not None else vehicles[vehicles.id < 0]
        unsure_kw = unsure.available_kw(view.slots)[0]
        share = 1 - error * np.sqrt(unsure_kw * rating_kw.max()) / rating_kw
        # A forecast may repeat a holiday, so it counts no further than the like days seen.
        seen_kw = [max(self._seen_kw.get(_kind(time), [np.inf])) for time in view.times]
        share *= np.minimum((rating_kw - unsure_kw + seen_kw) / rating_kw, 1)
        if view.departure_odds is not None:
            share *= _SHARE_IN_DOUBT
        elif is_pooled(FleetModel(vehicles, view.site, {})):
            share *= _SHARE_IN_POOLS
        if isinstance(view, DispatchView):
            share[0] = 1.0
        return np.asarray(np.maximum(share, _LEAST_FIRM_SHARE))


def _kind(time: pd.Timestamp) -> tuple[bool, int]:
    return time.weekday() >= 5, time.hour * 60 + time.minute


def reserves_of(view: View, firm: FirmShare) -> Reserves | None:
    """None where nothing is sold and nothing can be offered."""
    # In dispatch, the slot at hand is planned without its call, which makes it the baseline.
    is_later = np.arange(view.slots) >= isinstance(view, DispatchView)
    # Calls that cancel in the mean still cycle the batteries, each way for half of the cost.
    cycling = np.maximum(view.site.charge_cost + view.site.discharge_cost, 0) / 2
    markets = {
        name: replace(
            one,
            up_share=one.up_share * is_later,
            down_share=one.down_share * is_later,
            call_margin=one.call_margin - cycling * (one.up_share + one.down_share),
        )
        for name, one in view.capacity.items()
        if one.sold_mw.any() or one.open_mw.any()
    }
    shares = {name: firm.of(view, one) for name, one in markets.items()}
    return Reserves(markets, shares) if markets else None


def holding(problem: Problem, reserves: Reserves | None) -> Problem:
    """A problem of dispatch that holds what is sold. Calls that are paid for are no imbalance."""
    site = problem.view.site
    if reserves is None:
        return problem
    if site.award_mw is not None:
        site = replace(site, award_mw=site.award_mw + reserves.called_mw(paid_only=True))
    return replace(problem, view=replace(problem.view, site=site), reserves=reserves)


def as_sold(answer: Answer) -> Problem:
    """Its problem, with all that it offers taken to be sold."""
    reserves = answer.problem.reserves
    assert reserves is not None
    offers = reserves.offers_mw(answer.plan)
    markets = {
        name: replace(one, sold_mw=one.sold_mw + offers[name], open_mw=0 * one.sold_mw)
        for name, one in reserves.markets.items()
    }
    return replace(answer.problem, reserves=replace(reserves, markets=markets))


def sure_until(view: View) -> Floats | None:
    """Where drivers are in doubt: the slot by which each should be charged.

    Nothing is known yet of those who are still to come, so they are taken to charge at once.
    """
    if view.departure_odds is None:
        return None
    vehicles = view.vehicles
    slots = vehicles.need_kwh / (view.site.for_planning(vehicles).charge_kw * view.dt_h + 1e-9)
    at_once = np.maximum(vehicles.arrival_slot, 0) + slots
    return np.where(vehicles.id < 0, at_once, with_early_departures(view).departure_slot)


def split_total(view: DispatchView, total_mw: float) -> Floats:
    """Split a total by least laxity. A vehicle in doubt that gets its need runs flat out."""
    if view.departure_odds is None:
        return view.follow(total_mw)
    cautious = replace(view, vehicles=kept_charged(with_early_departures(view)))
    kw, wanted_kw = cautious.follow(total_mw), cautious.power_bounds.wanted_kw
    if is_scarce(view.site):
        return kw
    return np.where((wanted_kw > 0) & (kw >= wanted_kw - 1e-6), view.flat_out_kw, kw)
