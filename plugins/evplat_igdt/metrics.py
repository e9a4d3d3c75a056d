"""The daily plans set against the ledger, for the run's summary."""

import numpy as np

from evplat import Results

_ROUNDING = 1e-6


def summary_figures(results: Results, aggregator: str) -> dict[str, float]:
    notes = results.diagnostics
    days = notes[notes.aggregator == aggregator].pivot(index="day", columns="name", values="value")
    parties = [aggregator]
    if results.record["options"][aggregator]["cooperate"]:
        parties.append(f"{aggregator} partner")
    ledger = results.ledger
    sign = ledger.payee.isin(parties).astype(int) - ledger.payer.isin(parties)
    profit = (ledger.amount * sign).groupby(ledger.day).sum().reindex(days.index, fill_value=0.0)
    figures = {"realised_profit": profit.sum(), "planned_profit": days.planned_profit.sum()}
    if "horizon" in days:
        finite = days.horizon[np.isfinite(days.horizon)]
        within = np.isfinite(days.price_error) & (days.price_error <= days.horizon)
        figures["days_within_horizon"] = within.sum()
        if len(finite):
            figures["mean_horizon"] = finite.mean()
    if "floor" in days:
        figures["floor"] = days["floor"].sum()
        lowest = days["floor"] - _ROUNDING * (1 + days["floor"].abs())
        figures["days_below_floor"] = (profit < lowest).sum()
    if "windfall" in days:
        figures["windfall"] = days.windfall.sum()
    return {f"igdt_{name}": float(value) for name, value in figures.items()}
