"""The data of one solve, and its answer."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evplat import KW_PER_MW, Floats, Plan, Reserves, Site, Vehicles, View
from evplat_mpc.arrivals import Spare
from evplat_mpc.options import MpcOptions

MOST_CELLS = 20_000
"""The most vehicle-slots for which single vehicles get costs of their own."""
_DAY_H = 24
_NEAR_LIMIT = 0.9


@dataclass(frozen=True)
class Problem:
    view: View
    """Its vehicles are the plugged-in ones, then the expected ones, then the spare ones."""
    firm: int
    """How many of them are not spare."""
    waiting_price: Floats
    """By slot, per MWh."""
    room_price: Floats | None = None
    """Vehicles by slots: what a MWh of room for a spare vehicle is worth."""
    late_price: Floats | None = None
    """Vehicles by slots: per MWh, the risk of charging when it can no longer be put off."""
    slope: Floats | None = None
    """By slot: how much each further MW adds to the price."""
    reserves: Reserves | None = None
    """The capacity that it must hold, and may offer."""


@dataclass(frozen=True)
class Answer:
    problem: Problem
    plan: Plan

    @cached_property
    def net_mw(self) -> Floats:
        """The vehicles' load, without the spare ones."""
        if self.problem.room_price is None:
            return self.plan.net_mw
        spare_kw = self.plan.schedule_kw[self.problem.firm :].sum(axis=0)
        return np.asarray(self.plan.net_mw - spare_kw / KW_PER_MW)

    @property
    def position_mw(self) -> Floats:
        """What is to be bought: that load, less the expected calls whose energy is paid apart."""
        if (reserves := self.problem.reserves) is None:
            return self.net_mw
        return self.net_mw - reserves.called_mw(self.plan, paid_only=True)

    @property
    def meter_mw(self) -> Floats:
        return self.net_mw + self.battery_mw + self.problem.view.site.other_mw

    @property
    def battery_mw(self) -> Floats:
        battery_mw = self.plan.battery_mw
        return np.zeros(self.problem.view.slots) if battery_mw is None else battery_mw


def problem_for(view: View, options: MpcOptions, spare: Spare | None = None) -> Problem:
    """Hedge the view's vehicles against leaving early, and against spare ones' coming."""
    firm, is_large = len(view.vehicles), cells(view.vehicles) > MOST_CELLS
    waiting_price: Floats = np.arange(view.slots, dtype=float) * view.dt_h * options.waiting_cost
    if (odds := view.departure_odds) is not None:
        if odds.stays is None or (is_large and view.site.groups is not None):
            view = replace(view, vehicles=with_early_departures(view))
        else:
            view = replace(view, site=replace(view.site, odds=odds.stays))
    if is_large or spare is None or not len(spare.vehicles):
        return Problem(view, firm, waiting_price)
    room_price = np.pad(_room_price(view, spare), ((firm, 0), (0, 0)))
    view = replace(view, vehicles=Vehicles.join([view.vehicles, spare.vehicles]))
    late_price = _lateness(view, options) * spare.chance.min() * _lack_price(view.site)
    return Problem(view, firm, waiting_price, room_price, late_price)


def with_early_departures(view: View) -> Vehicles:
    """Move each departure to the quantile at which waiting no longer pays for the risk."""
    return view.with_early_departures(worthwhile_risk(view))


def cells(vehicles: Vehicles) -> float:
    return float((vehicles.departure_slot - np.maximum(vehicles.arrival_slot, 0)).sum())


def is_scarce(site: Site) -> bool:
    """Whether vehicles compete for power."""
    return bool(site.peaks or site.groups is not None or site.limits_import)


def _lateness(view: View, options: MpcOptions) -> Floats:
    """It rises from 0 to 1 as a plugged-in vehicle's departure nears.

    No spare vehicle comes while a plan is followed, so that long is kept as slack instead. A
    vehicle without any cannot give way to a newcomer who has none either.
    """
    vehicles, slack_slots = view.vehicles, options.replan_minutes / 60 / view.dt_h
    left_slots = vehicles.departure_slot[:, None] - (np.arange(view.slots) + 0.5)
    is_due = vehicles.id >= 0
    if view.site.odds is not None:  # their odds price lateness already
        is_due &= view.site.odds.place_of(vehicles) < 0
    return np.asarray(np.clip(1 - left_slots / slack_slots, 0, 1) * is_due[:, None])


def worthwhile_risk(view: View) -> float:
    """The chance of a shortfall at which the expected fine equals what waiting can save."""
    price = view.price + view.site.charge_cost
    saving = float(price.mean() - price.min()) + _peak_price_per_mwh(view.site)
    return min(saving / max(view.site.unserved_price, 1e-9), 1.0)


def _room_price(view: View, spare: Spare) -> Floats:
    """Weight a possible arrival's cost by its probability, by refunding the rest of it.

    Nor may such a vehicle gain by solar or by an award that it will most likely leave unused.
    """
    site, chance = view.site, spare.chance[:, None]
    price = view.price + site.charge_cost
    unused = np.zeros(view.slots)
    if site.net_export_cost is not None:
        unused += np.where(site.other_mw < 0, np.maximum(site.net_export_cost, 0), 0)
    if site.award_mw is not None:
        unused += np.where(site.award_mw > site.other_mw, site.below_award_cost, 0)
    return np.asarray((1 - chance) * (price - unused) + chance * (price.mean() + _lack_price(site)))


def _lack_price(site: Site) -> float:
    """What a MWh that finds no room costs: a higher peak, or the fine once the limit is near."""
    limit_mw = (site.import_limit_mw + site.other_mw).min()
    if site.peaks and all(peak.free_mw < _NEAR_LIMIT * limit_mw for peak in site.peaks):
        return _peak_price_per_mwh(site)
    return site.unserved_price


def _peak_price_per_mwh(site: Site) -> float:
    """The least that a higher peak costs for a MWh more in a day: it is spread over all of it."""
    by_charge: dict[str, float] = {}
    for peak in site.peaks:
        level_mw = max(peak.free_mw, 1e-9)
        step = peak.cost(level_mw * 1.01 + 1e-6) - peak.cost(level_mw)
        price_per_mw = step / level_mw if peak.terms.steps else peak.price_per_mw
        by_charge.setdefault(repr(peak.terms), price_per_mw)
    return sum(by_charge.values()) / _DAY_H
