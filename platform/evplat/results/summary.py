"""A run's headline figures, worked out from its tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from evplat.arrays import KW_PER_MW
from evplat.case.schema import Case
from evplat.errors import listing
from evplat.market.ledger import ENERGY_ACCOUNTS
from evplat.report.numbers import Units, units_for
from evplat.results.folder import plain
from evplat.results.tables import Tables
from evplat.results.trips import failed_trips_note
from evplat.risk import cvar

# An honest bid that is wrong in every slot misses by twice the fleet's energy.
_SPECULATIVE = 5
_SUMS = (
    "needed_mwh",
    "awarded_mwh",
    "charged_mwh",
    "discharged_mwh",
    "unserved_mwh",
    "cut_mwh",
    "sessions",
    "sessions_short",
    "sessions_lost",
    "overfill_bills",
    "withheld_saving",
)


def summarise(tables: Tables, labels: dict[str, dict[str, Any]], case: Case) -> dict[str, Any]:
    dt_h = case.time.step_minutes / 60
    ledger, days, paper = tables.frame("ledger"), tables.frame("days"), tables.frame("paper")
    bills, carbon = tables.frame("bill"), tables.frame("carbon")
    trips = dict(list(tables.frame("trips").groupby("aggregator")))
    early_kwh = _totals(tables, "declarations", lambda rows: rows.unserved_early_kwh)
    off_award_mw = _totals(tables, "schedule", lambda rows: abs(rows.metered_mw - rows.awarded_mw))
    units = units_for(days.groupby("aggregator").peak_mw.max())
    aggregators = {}
    for name, label in labels.items():
        own_paper, bill = paper[paper.aggregator == name], bills[bills.aggregator == name]
        figures = label | _money_and_service(name, days[days.aggregator == name], ledger)
        figures |= _paper(own_paper)
        if name in early_kwh:
            figures["unserved_early_mwh"] = early_kwh[name] / KW_PER_MW
        figures["bill"] = bill.amount.sum(min_count=1)
        figures["bill_without_vehicles"] = bill.without_vehicles.sum(min_count=1)
        figures["carbon_t"] = carbon.carbon_t[carbon.aggregator == name].sum(min_count=1)
        if name in trips:
            figures["driven_km"] = trips[name].km.sum()
            figures["trips_failed"] = trips[name].failed.sum()
        figures["off_award_mwh"] = off_award_mw[name] * dt_h
        missed_mwh, battery = own_paper.missed_bid_mwh.sum(), case.aggregators[name].battery
        daily_cycles_mwh = battery.kwh / KW_PER_MW * case.time.days if battery else 0.0
        usable_mwh = max(figures["charged_mwh"], figures["needed_mwh"], 1e-6) + daily_cycles_mwh
        if missed_mwh > _SPECULATIVE * usable_mwh:
            figures["doubts"] = [
                *figures["doubts"],
                f"Its awards miss its meter by {units.amount(missed_mwh)}, far more than its "
                "vehicles take, so its profit is a bet on the real-time price. Bids are in MW.",
            ]
        aggregators[name] = figures
    shedding, feeders = tables.frame("shedding"), tables.frame("feeders").groupby("feeder")
    shedding = shedding[shedding.market == "real_time"]
    summary = {
        "system": _system(tables, shedding, case) | _plant_figures(tables, ledger, dt_h),
        "aggregators": aggregators,
        "feeders": {name: _feeder(rows, dt_h) for name, rows in feeders},
    }
    return dict(plain(summary | {"notes": _warnings(summary, shedding, trips, units)}))


def vehicle_count(tables: Tables, case: Case, name: str) -> int:
    """An aggregator's vehicles. A log has as many as were ever plugged in at once."""
    fleet = case.aggregators[name].fleet
    if fleet.commuters is not None:
        return case.commuters[fleet.commuters].vehicles
    if fleet.timetable is not None:
        trips = tables.frame("trips")
        return int(trips.vehicle[trips.aggregator == name].nunique())
    if fleet.vehicles is not None:
        return fleet.vehicles
    frames = (
        part.select(["aggregator", "plugged"]).to_pandas() for part in tables.parts("schedule")
    )
    return max(
        int(rows.plugged[rows.aggregator == name].to_numpy().max(initial=0)) for rows in frames
    )


def _totals(tables: Tables, table: str, value: Callable[[pd.DataFrame], pd.Series]) -> pd.Series:
    """A value of each row, summed by aggregator. A large table is read in parts."""
    frames = (part.to_pandas() for part in tables.parts(table))
    sums = [value(rows).groupby(rows.aggregator).sum() for rows in frames]
    return pd.concat(sums).groupby(level=0).sum()


def _system(tables: Tables, shedding: pd.DataFrame, case: Case) -> dict[str, Any]:
    dt_h, is_nodal = case.time.step_minutes / 60, case.market.kind == "nodal"
    by_cause = shedding.shed_mw.clip(lower=0).groupby([shedding.cause]).sum() * dt_h
    prices = (part["day_ahead"].to_numpy() for part in tables.parts("prices"))
    return {
        "generation_cost": tables.frame("system").generation_cost.sum() if is_nodal else None,
        "shed_mwh": shedding.shed_mw.clip(lower=0).sum() * dt_h,
        "shed_mwh_by_cause": by_cause[by_cause > 0].to_dict(),
        "spilled_mwh": shedding.shed_mw.clip(upper=0).abs().sum() * dt_h,
        "peak_price": max(part.max(initial=-np.inf) for part in prices),
        "reserve_shortfall_mwh": _reserve_shortfall_mw(tables) * dt_h,
    }


def _reserve_shortfall_mw(tables: Tables) -> float:
    """Auctions' shortfalls, plus unbacked capacity sold elsewhere, summed over the slots."""
    auction, sold = tables.frame("reserve_auction"), tables.frame("reserve")
    sold = sold[~sold.direction.isin(auction.direction)]
    unbacked_mw = sold.sold_mw - sold.backed_mw
    return float(auction.shortfall_mw.sum() + unbacked_mw[unbacked_mw > 1e-7].sum())


def _plant_figures(tables: Tables, ledger: pd.DataFrame, dt_h: float) -> dict[str, float | None]:
    """Curtailment, carbon, storage and uplift. Each is None where the network has none."""
    if tables.is_empty("generators"):
        return dict.fromkeys(("curtailed_mwh", "carbon_t", "storage_discharged_mwh", "uplift"))
    system = tables.frame("system")
    discharged_mw = sum(np.sum(part["discharge_mw"].to_numpy()) for part in tables.parts("storage"))
    return {
        "curtailed_mwh": system.curtailed_mw.sum() * dt_h,
        "carbon_t": system.carbon_t.sum() if system.carbon_t.notna().any() else None,
        "storage_discharged_mwh": None if tables.is_empty("storage") else discharged_mw * dt_h,
        "uplift": ledger.amount[ledger.account == "uplift"].sum(),
    }


def _paper(days: pd.DataFrame) -> dict[str, float]:
    return {
        "paper_gain": days.energy_gain.sum() + days.forwards_gain.sum(),
        "paper_energy_gain": days.energy_gain.sum(),
        "paper_forwards_gain": days.forwards_gain.sum(),
        "paper_mwh": days.energy_mwh.sum() + days.forwards_mwh.sum(),
    }


def net_by_account(ledger: pd.DataFrame, party: str) -> pd.Series:
    """What a party received in each account, less what it paid."""
    sign = (ledger.payee == party).astype(int) - (ledger.payer == party)
    return (ledger.amount * sign)[sign != 0].groupby(ledger.account).sum()


def _money_and_service(name: str, days: pd.DataFrame, ledger: pd.DataFrame) -> dict[str, Any]:
    accounts = net_by_account(ledger, name)
    figures = {key: days[key].sum() for key in _SUMS}
    energy_cost = 0.0 - accounts[accounts.index.isin(ENERGY_ACCOUNTS)].sum()
    sessions = figures["sessions"]
    return figures | {
        "peak_mw": days.peak_mw.max(),
        "energy_cost": energy_cost,
        "paid_at_cap": 0.0 - accounts.filter(regex="_at_cap$").sum(),
        "profit": accounts.sum(),
        "drivers_cost": 0.0 - net_by_account(ledger, f"{name} drivers").sum(),
        "cost_per_mwh": _ratio(energy_cost, figures["needed_mwh"] - figures["unserved_mwh"]),
        "worst_days_profit": cvar(days.profit.to_numpy(), alpha=0.95),
        "served_share": _ratio(sessions - figures["sessions_short"], sessions),
        "won_share": _ratio(sessions, sessions + figures["sessions_lost"]),
        "satisfaction": _ratio((days.satisfaction * days.orders).sum(), days.orders.sum()),
        "flattening": days.flattening.mean(),
        "partner_profit": net_by_account(ledger, f"{name} partner").sum(),
        "accounts": accounts.to_dict(),
    }


def _feeder(rows: pd.DataFrame, dt_h: float) -> dict[str, Any]:
    return {
        "model": rows.model.iloc[0],
        "min_vm_pu": rows.min_vm_pu.min(),
        "max_vm_pu": rows.max_vm_pu.max(),
        "base_min_vm_pu": rows.base_min_vm_pu.min(),
        "max_loading_percent": rows.max_loading_percent.max(),
        "peak_intake_kw": rows.intake_kw.max(),
        "losses_kwh": rows.losses_kw.sum() * dt_h,
        "base_losses_kwh": rows.base_losses_kw.sum() * dt_h,
        "violations": rows.violations.sum(),
        "base_violations": rows.base_violations.sum(),
        "added_violations": rows.added_violations.sum(),
        "unconverged_slots": (~(rows.converged & rows.base_converged)).sum(),
    }


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 1e-12 else np.nan


def _drivers_short(figures: dict[str, Any], units: Units) -> str:
    text = (
        f"{figures['sessions_short']:,} of {figures['sessions']:,} drivers left short, by "
        f"{units.amount(figures['unserved_mwh'])} in all."
    )
    if early_mwh := figures.get("unserved_early_mwh"):
        text += f" Of that, {units.amount(early_mwh)} was missed by leaving earlier than expected."
    return text


def _warnings(
    summary: dict[str, Any], shedding: pd.DataFrame, trips: dict[str, pd.DataFrame], units: Units
) -> list[str]:
    system, notes = summary["system"], []
    for cause, mwh in system["shed_mwh_by_cause"].items():
        buses = listing(shedding.bus[(shedding.cause == cause) & (shedding.shed_mw > 0)].unique())
        notes.append(f"{mwh:,.3f} MWh of load was shed at bus {buses}, because of {cause}.")
    if system["spilled_mwh"]:
        notes.append(
            f"{system['spilled_mwh']:,.3f} MWh of must-run output was spilled at the price floor."
        )
    if system["reserve_shortfall_mwh"]:
        notes.append(
            f"Reserve fell {system['reserve_shortfall_mwh']:,.3f} MW-hours short: capacity that "
            "was sold and not backed (reserve.csv), and any that an auction lacked."
        )
    for name, figures in summary["aggregators"].items():
        notes += [f"{name}: {doubt}" for doubt in figures["doubts"]]
        if figures["paid_at_cap"] < 0:
            notes.append(
                f"{name}: {-figures['paid_at_cap']:,.0f} of its profit was received at the price "
                "cap, which its own bids may have caused."
            )
        if figures.get("trips_failed"):
            notes.append(f"{name}: {failed_trips_note(trips[name])}")
        elif figures["sessions_short"]:
            notes.append(f"{name}: {_drivers_short(figures, units)}")
    for name, figures in summary["feeders"].items():
        if figures["unconverged_slots"]:
            notes.append(
                f"Feeder {name}: the power flow did not converge in "
                f"{figures['unconverged_slots']:,} "
                "slots, which have no voltages and count no losses. See feeders.csv."
            )
    return notes
