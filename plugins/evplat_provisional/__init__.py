"""Bidding with provisional clearing: *Energies* 10(1), 144 (2017)."""

from evplat import Paper, Strategy, hookimpl
from evplat_provisional.strategy import ProvisionalBidding


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [ProvisionalBidding]


@hookimpl
def evplat_experiments() -> list[Paper]:
    from evplat_provisional.paper import PAPER

    return [PAPER]
