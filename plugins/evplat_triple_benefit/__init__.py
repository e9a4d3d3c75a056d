"""The triple-benefit scheduler: Ren et al., *Int. J. Electr. Power Energy Syst.* 125 (2021)."""

from evplat import Paper, Strategy, hookimpl
from evplat_triple_benefit.strategy import TripleBenefit


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [TripleBenefit]


@hookimpl
def evplat_experiments() -> list[Paper]:
    from evplat_triple_benefit.paper import PAPER

    return [PAPER]
