"""Bids that depend on the price: a line in each slot, through the plans for price scenarios."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evplat import Bid, BidView, Block, Floats
from evplat_mpc.problem import Answer, Problem

_LEAST_DAYS = 3
_NONE = 1e-9


def curve_bid(
    view: BidView,
    answer: Answer,
    errors: Floats,
    count: int,
    solve: Callable[[Problem], Answer],
) -> Bid:
    """`errors` holds earlier days by slots: the price that cleared, less its forecast.

    Each slot clears by itself, so curves can buy too much or too little in all. They are bid only
    if they would have saved more on those days than that imbalance costs.
    """
    slots, problem = view.day_slots, answer.problem
    price, planned_mw = view.price[:slots], answer.net_mw[:slots]
    short, long = (prices[:slots] for prices in view.imbalance_prices)
    plain = Bid.at_any_price(planned_mw)
    if count == 1 or len(errors) < _LEAST_DAYS or not errors.any() or not (short > long).any():
        return plain
    drawn = errors[-count:]
    plans_mw = []
    for error in drawn:
        scenario = replace(problem.view, price=view.price + np.pad(error, (0, view.slots - slots)))
        plans_mw.append(solve(replace(problem, view=scenario)).net_mw[:slots])
    mean_mw = np.mean(plans_mw, axis=0)
    least_mw, most_mw = np.min(plans_mw, axis=0), np.max(plans_mw, axis=0)
    centred = drawn - drawn.mean(axis=0)
    mw_per_price = -(centred * plans_mw).sum(axis=0) / ((centred**2).sum(axis=0) + _NONE)
    mw_per_price = np.maximum(mw_per_price, _NONE)
    centre = price + drawn.mean(axis=0)

    prices = price + errors
    extra_mw = np.clip(mean_mw - mw_per_price * (prices - centre), least_mw, most_mw) - planned_mw
    surplus_mw = extra_mw.sum(axis=1)
    paid = np.average(prices, axis=1, weights=np.abs(mean_mw) + _NONE)
    imbalance = np.where(surplus_mw > 0, (price - long).mean(), (short - price).mean())
    loss = (extra_mw * prices).sum(axis=1) - surplus_mw * paid + np.abs(surplus_mw) * imbalance
    if loss.mean() >= 0:
        return plain
    return _line(least_mw, most_mw, centre + mean_mw / mw_per_price, 1 / mw_per_price)


def _line(least_mw: Floats, most_mw: Floats, price_at_zero: Floats, fall: Floats) -> Bid:
    """`clip((price_at_zero - price)/fall, least, most)` as blocks."""
    least_buy, most_buy = np.maximum(least_mw, 0), np.maximum(most_mw, 0)
    least_sale, most_sale = np.maximum(-most_mw, 0), np.maximum(-least_mw, 0)
    buy_prices = price_at_zero - fall * least_buy, price_at_zero - fall * most_buy
    sale_prices = price_at_zero + fall * least_sale, price_at_zero + fall * most_sale
    return Bid(
        buy=[Block(least_buy, np.inf), Block(most_buy - least_buy, *buy_prices)],
        sell=[Block(least_sale, -np.inf), Block(most_sale - least_sale, *sale_prices)],
    )
