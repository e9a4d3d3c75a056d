"""IGDT scheduling of cooperating aggregators: Aliasghari et al., *Scientia Iranica* (2019)."""

from evplat import Paper, Results, Strategy, hookimpl
from evplat_igdt.metrics import summary_figures
from evplat_igdt.strategy import IgdtCooperation


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [IgdtCooperation]


@hookimpl
def evplat_metrics(results: Results, aggregator: str) -> dict[str, float]:
    if results.summary["aggregators"][aggregator]["strategy"] != IgdtCooperation.name:
        return {}
    return summary_figures(results, aggregator)


@hookimpl
def evplat_experiments() -> list[Paper]:
    from evplat_igdt.paper import PAPER

    return [PAPER]
