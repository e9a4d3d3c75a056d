"""The aggregator's own effect on a nodal price, and bids that allow for it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evplat import KW_PER_MW, Bid, BidView, Block, Floats
from evplat_mpc.problem import MOST_CELLS, Answer, Problem, cells

# Assumed until it has seen better: the fleet's whole power moves the price by this share.
_FIRST_EFFECT = 0.3
_LEAST_EFFECT = 0.01
_DAYS = 7


def slope(view: BidView, most_mw: float) -> float:
    """Per MWh and MW: the least-squares fit of changes in price to changes in its own load.

    Changes are taken from round to round, and from day to day. A jump to the price cap is a limit
    and no slope, so a change counts only up to the price's own level.
    """
    level = _price_level(view)
    history, days = view.history, min(len(view.history.metered_mw), _DAYS)
    prices = history.real_time[: len(history.real_time) - history.unsettled_days]
    rounds_mw = np.array([award.mw for award in view.provisional])
    rounds_price = np.array([award.price for award in view.provisional])
    change_mw = np.append(_changes(rounds_mw), _changes(history.metered_mw[-days:][:days]))
    change = np.append(_changes(rounds_price), _changes(prices[-days:][:days]))
    guess = _FIRST_EFFECT * level / most_mw
    # The guess weighs as much as one change of the whole power in one slot.
    fitted = (change_mw @ change.clip(-level, level) + guess * most_mw**2) / (
        change_mw @ change_mw + most_mw**2
    )
    return float(max(fitted, _LEAST_EFFECT * level / most_mw))


def _price_level(view: BidView) -> float:
    price = view.provisional[-1].price if view.provisional else view.price
    return max(float(np.median(np.abs(price))), 1.0)


def nodal_bid(view: BidView, problem: Problem, solve: Callable[[Problem], Answer]) -> Bid:
    """Plan on a straight line through the last clearing, and bid that line's mirror image."""
    charge_kw, _ = problem.view.vehicles.available_kw(view.slots)
    most_mw = np.minimum(charge_kw / KW_PER_MW, view.site.import_limit_mw)
    rise = slope(view, max(most_mw.max(), 1e-9))
    price, cleared_mw = _last_clearing(view)
    # Buying `net` costs `(price + rise*(net - cleared))*net`.
    seen = replace(problem.view, price=price - rise * cleared_mw)
    last = view.round == view.rounds - 1
    if last and view.provisional:
        seen = replace(seen, site=replace(seen.site, import_limit_mw=_proven_mw(view, problem)))
        if cells(seen.vehicles) > MOST_CELLS:
            # Limits this near its load make a large fleet's slope slow to solve, and of little use.
            marginal = replace(seen, price=price + rise * cleared_mw)
            return Bid.at_any_price(solve(replace(problem, view=marginal)).net_mw)
    answer = solve(replace(problem, view=seen, slope=np.full(view.slots, 2 * rise)))
    net_mw = answer.net_mw
    if last and view.provisional:
        return Bid.at_any_price(net_mw)
    expected = price + rise * (net_mw - cleared_mw)
    if last:
        return _guarded(net_mw, expected, _price_level(view))
    stop = price + rise * net_mw
    buy = Block(most_mw, stop, stop - rise * most_mw)
    sell = Block(np.maximum(-net_mw, 0), stop, price)
    return Bid([buy], [sell])


def _guarded(net_mw: Floats, price: Floats, level: float) -> Bid:
    """The plan, but less of it once the price passes all that was expected by its own level."""
    buy = Block(np.maximum(net_mw, 0), price.max() + 2 * level, price.max() + level)
    return Bid([buy], [Block(np.maximum(-net_mw, 0), -np.inf)])


def _proven_mw(view: BidView, problem: Problem) -> Floats:
    """The most that each slot has been seen to clear, if the need fits under that."""
    limit_mw = view.site.import_limit_mw.copy()
    cleared_mw = np.max([award.mw for award in view.provisional], axis=0).clip(min=0)
    limit_mw[: view.day_slots] = np.minimum(limit_mw[: view.day_slots], cleared_mw)
    capped = replace(problem.view, site=replace(view.site, import_limit_mw=limit_mw))
    fits = capped.cheapest_plan().unserved_mwh <= problem.view.cheapest_plan().unserved_mwh + 1e-6
    return limit_mw if fits else view.site.import_limit_mw


def _last_clearing(view: BidView) -> tuple[Floats, Floats]:
    """The latest price, and the aggregator's own load that is part of it."""
    price, own_mw = view.price.copy(), np.zeros(view.slots)
    if len(view.history.metered_mw):
        own_mw = np.resize(view.history.metered_mw[-1], view.slots)
    if view.provisional:
        price[: view.day_slots] = view.provisional[-1].price
        own_mw[: view.day_slots] = view.provisional[-1].mw
    return price, own_mw


def _changes(rows: Floats) -> Floats:
    return np.diff(rows, axis=0).ravel() if len(rows) > 1 else np.zeros(0)
