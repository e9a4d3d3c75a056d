"""A run in a few sentences and tables, for the terminal and the report alike."""

import pandas as pd

from evplat.arrays import KW_PER_MW
from evplat.report.numbers import Units, counted, number, units_for
from evplat.report.sources import ReportedRun

_SHOWN_IF_ANY = (
    "discharged_mwh",
    "unserved_early_mwh",
    "paid_at_cap",
    "paper_gain",
    "drivers_cost",
    "partner_profit",
)


def run_units(results: ReportedRun) -> Units:
    return units_for(results.aggregators.get("peak_mw", ()))


def run_facts(results: ReportedRun) -> list[str]:
    case, summary = results.record["case"], results.summary
    time, system, currency = case["time"], summary["system"], summary["currency"]
    days = counted(time["days"], "day")
    start = time["start"].replace("T", " ")[:16]
    facts = [
        f"{days} from {start} {time['timezone']} in {time['step_minutes']}-minute slots; "
        f"{case['market']['kind']} market."
    ]
    peak = f"day-ahead prices peak at {number(system['peak_price'])} {currency}/MWh"
    if system["generation_cost"] is None:
        # A site under a tariff alone has a day-ahead price of zero, which says nothing.
        return [*facts, f"D{peak[1:]}."] if system["peak_price"] else facts
    shed = f"{number(system['shed_mwh'])} MWh of" if system["shed_mwh"] else "no"
    parts = [f"Generation costs {number(system['generation_cost'])} {currency}", peak]
    parts.append(f"{shed} load is shed")
    for key, words in (
        ("curtailed_mwh", "MWh of renewable output is curtailed"),
        ("carbon_t", "t of carbon dioxide is emitted"),
    ):
        if system.get(key):
            parts.append(f"{number(system[key])} {words}")
    return [*facts, "; ".join(parts) + "."]


def aggregator_table(results: ReportedRun) -> pd.DataFrame:
    """One column an aggregator, which fits a narrow terminal; one row each if there are many."""
    figures, currency = results.aggregators, results.summary["currency"]
    if figures.empty:
        return figures
    units = run_units(results)
    amounts = {
        "needed_mwh": f"Needed, {units.energy}",
        "awarded_mwh": f"Awarded, {units.energy}",
        "charged_mwh": f"Charged, {units.energy}",
        "discharged_mwh": f"Discharged, {units.energy}",
        "unserved_mwh": f"Unserved, {units.energy}",
        "unserved_early_mwh": f"Of it by leaving early, {units.energy}",
        "peak_mw": f"Peak, {units.power}",
    }
    labels = amounts | {
        "sessions_short": "Drivers left short",
        "driven_km": "Driven, km",
        "trips_failed": "Trips that fail",
        "energy_cost": f"Energy cost, {currency}",
        "paid_at_cap": f"Of it at the price cap, {currency}",
        "profit": f"Profit, {currency}",
        "paper_gain": f"Of it from paper positions, {currency}",
        "drivers_cost": f"Drivers pay, {currency}",
        "partner_profit": f"Partner's profit, {currency}",
    }
    # Older folders lack some figures.
    figures = figures.reindex(columns=["strategy", *labels])
    figures[list(amounts)] *= units.factor
    rare = [key for key in _SHOWN_IF_ANY if not figures[key].any()]
    if figures.trips_failed.isna().all():
        rare += ["driven_km", "trips_failed"]
    elif figures.trips_failed.notna().all():
        rare.append("sessions_short")
    table = figures.drop(columns=rare).rename(columns=labels | {"strategy": "Strategy"})
    if len(table) > 4:
        return table.rename_axis("Aggregator").reset_index()
    return table.T.rename_axis(" ").reset_index()


def load_kw(results: ReportedRun, name: str) -> pd.DataFrame:
    """By time: `net_kw`, and its parts where the meter holds more than vehicles."""
    meter, schedule = results.table("meter"), results.table("schedule")
    if len(own := meter[meter.aggregator == name]):
        return own.set_index("time").drop(columns="aggregator")
    metered_mw = schedule[schedule.aggregator == name].set_index("time").metered_mw
    return pd.DataFrame({"net_kw": KW_PER_MW * metered_mw})


def bill_table(results: ReportedRun, name: str) -> pd.DataFrame:
    """Empty for an aggregator whose case gives it no site's bill."""
    bill = results.table("bill")
    parts = bill[bill.aggregator == name].groupby("part", sort=False)
    table = parts[["amount", "without_vehicles"]].sum()
    if table.empty:
        return table
    table.loc["total"] = table.sum()
    table["added"] = table.amount - table.without_vehicles
    table = table.rename(index=lambda part: part.replace("_", " ").capitalize())
    table.columns = ["With vehicles", "Without vehicles", "Difference"]
    return table.rename_axis(f"Bill of {name}, {results.summary['currency']}").reset_index()


def feeder_table(results: ReportedRun) -> pd.DataFrame:
    labels = {
        "model": "Model",
        "min_vm_pu": "Lowest voltage, pu",
        "max_loading_percent": "Highest loading, %",
        "losses_kwh": "Losses, kWh",
        "violations": "Violations",
        "base_violations": "Without vehicles",
        "added_violations": "Added by vehicles",
    }
    table = pd.DataFrame.from_dict(results.summary["feeders"], orient="index", columns=list(labels))
    return table.rename(columns=labels).rename_axis("Feeder").reset_index()
