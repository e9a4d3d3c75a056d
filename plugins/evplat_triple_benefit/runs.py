"""The paper's setting as runs of the bundled case, and the figures read from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evplat import KW_PER_MW, Case, bundled, flattening, load_case, run

SITES = "commercial", "residential"
_PEAK_BASE_LOAD_KW = 2500.0
OPTIONS = "aggregators.*.options.triple-benefit"


def paper_case(
    days: int, piles: int | None, v2v: bool, changes: dict[str, Any], *, feeder: bool = False
) -> Case:
    """`ieee13.toml`. Without `feeder` the network is reduced to its base load, for speed."""
    case = load_case(bundled("cases") / "ieee13.toml")
    setting: dict[str, Any] = {"time.days": days, f"{OPTIONS}.piles": piles, f"{OPTIONS}.v2v": v2v}
    if not feeder:
        shape = np.array(case.feeders["town"].load_scale)
        setting |= {
            "feeders": None,
            "aggregators.*.feeder": None,
            "aggregators.*.node": None,
            "aggregators.*.base_load_kw": (_PEAK_BASE_LOAD_KW * shape / shape.max()).tolist(),
        }
    return load_case(case, setting | changes)


@dataclass(frozen=True)
class Run:
    days: pd.DataFrame
    """One row a measured day. Columns are a figure and a site, or `both` for flattening."""
    load_kw: pd.DataFrame
    """The base load and each site's, by hour of the day, as means over the measured days."""
    feeder: Mapping[str, Any]
    """The IEEE 13-node feeder's figures over the whole run, as in `summary.json`."""


def measure(days: int, piles: int | None, v2v: bool, changes: dict[str, Any] | None = None) -> Run:
    """Run on the feeder, for two days more than are measured: stays are cut at a run's ends."""
    case = paper_case(days + 2, piles, v2v, changes or {}, feeder=True)
    results = run(case)
    figures = results.days.set_index(["day", "aggregator"])
    notes = results.diagnostics.set_index(["day", "aggregator", "name"]).value.unstack()
    sessions = results.sessions.assign(day=lambda rows: rows.arrival.dt.strftime("%Y-%m-%d"))
    placed = (sessions.need_kwh > 0).groupby([sessions.day, sessions.aggregator])
    shares = pd.DataFrame({"charging": placed.sum(), "discharging": placed.size() - placed.sum()})
    table = figures.join(notes).join(shares / case.commuters["town"].vehicles)
    table[shares.columns] = table[shares.columns].fillna(0)
    sellers = sessions[sessions.need_kwh <= 0].groupby(["day", "aggregator"])
    table["sellers_satisfaction"] = sellers.satisfaction.median()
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
    return Run(
        table.reset_index(drop=True), load.groupby(hour).mean(), results.summary["feeders"]["town"]
    )
