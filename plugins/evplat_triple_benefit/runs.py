"""The paper's setting as runs of the bundled case, and the figures read from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evplat import KW_PER_MW, Case, bundled, flattening, load_case, run

SITES = "commercial", "residential"
_PEAK_BASE_LOAD_KW = 2500.0
_OPTIONS = "aggregators.*.options.triple-benefit"


def paper_case(days: int, piles: int | None, v2v: bool, changes: dict[str, Any]) -> Case:
    """`ieee13.toml` with the feeder reduced to its base load: no experiment needs a power flow."""
    case = load_case(bundled("cases") / "ieee13.toml")
    shape = np.array(case.feeders["town"].load_scale)
    setting = {
        "time.days": days,
        "feeders": None,
        "aggregators.*.feeder": None,
        "aggregators.*.node": None,
        "aggregators.*.base_load_kw": (_PEAK_BASE_LOAD_KW * shape / shape.max()).tolist(),
        f"{_OPTIONS}.piles": piles,
        f"{_OPTIONS}.v2v": v2v,
    }
    return load_case(case, setting | changes)


@dataclass(frozen=True)
class Run:
    days: pd.DataFrame
    """One row a measured day. Columns are a figure and a site, or `both` for flattening."""
    load_kw: pd.DataFrame
    """The base load and each site's, by hour of the day, as means over the measured days."""


def measure(days: int, piles: int | None, v2v: bool, changes: dict[str, Any] | None = None) -> Run:
    """Run two days more than are measured, since stays are cut at a run's start and end."""
    case = paper_case(days + 2, piles, v2v, changes or {})
    results = run(case)
    figures = results.days.set_index(["day", "aggregator"])
    notes = results.diagnostics.set_index(["day", "aggregator", "name"]).value.unstack()
    sessions = results.sessions.assign(day=lambda rows: rows.arrival.dt.strftime("%Y-%m-%d"))
    placed = (sessions.need_kwh > 0).groupby([sessions.day, sessions.aggregator])
    shares = pd.DataFrame({"charging": placed.sum(), "discharging": placed.size() - placed.sum()})
    table = figures.join(notes).join(shares / case.commuters["town"].vehicles)
    table[shares.columns] = table[shares.columns].fillna(0)
    table["income"] = table.flattening * case.aggregators[SITES[0]].terms.flattening_payment
    table = table.unstack().iloc[1:-1].copy()
    schedule = results.schedule
    load = schedule.pivot(index="time", columns="aggregator", values="metered_mw") * KW_PER_MW
    load["base"] = schedule.groupby("time").base_load_kw.first()
    load = load[load.index.strftime("%Y-%m-%d").isin(table.index)]
    table["flattening", "both"] = [
        flattening(day.base.to_numpy(), day[list(SITES)].sum(axis=1).to_numpy())
        for _, day in load.groupby(load.index.date)
    ]
    hour = load.index.hour + load.index.minute / 60
    return Run(table.reset_index(drop=True), load.groupby(hour).mean())
