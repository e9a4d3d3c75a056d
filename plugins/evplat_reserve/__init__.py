"""Stochastic bidding in an uncertain reserve market, after Han, Lu, Xue and Jiang."""

from evplat import Paper, Strategy, hookimpl
from evplat_reserve.strategy import StochasticReserve


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [StochasticReserve]


@hookimpl
def evplat_experiments() -> list[Paper]:
    from evplat_reserve.paper import PAPER

    return [PAPER]
