"""Forward and pool purchasing under CVaR: *J. Oper. Autom. Power Eng.* 6(2), 157-168 (2018)."""

from evplat import Paper, Results, Strategy, hookimpl
from evplat_cvar.metrics import planned_and_realised
from evplat_cvar.strategy import CvarForwardPool


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [CvarForwardPool]


@hookimpl
def evplat_metrics(results: Results, aggregator: str) -> dict[str, float]:
    if results.summary["aggregators"][aggregator]["strategy"] != CvarForwardPool.name:
        return {}
    return planned_and_realised(results, aggregator)


@hookimpl
def evplat_experiments() -> list[Paper]:
    from evplat_cvar.paper import PAPER

    return [PAPER]
