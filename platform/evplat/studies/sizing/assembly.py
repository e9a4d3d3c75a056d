"""What sizing found, as tables and a summary."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import pandas as pd

from evplat.arrays import KW_PER_MW
from evplat.case.schema import Time
from evplat.errors import listing
from evplat.results.folder import plain
from evplat.results.results import FORMAT
from evplat.results.study import SizingStudy
from evplat.studies.sizing.equipment import DAYS_A_YEAR, Equipment, Sizes
from evplat.studies.sizing.money import returns
from evplat.studies.sizing.trials import Trial, Trials

_ALL_SEASONS_DAYS = 300


@dataclass(frozen=True)
class Findings:
    options: dict[str, Trial]
    """The baselines `nothing` and `managed`, the `optimum` with foresight, its `proof` under the
    case's strategy, and what is `recommended`."""
    own: Trials
    """The whole runs under the case's strategy."""
    search: Trials | None
    """Its runs on some weeks, if the search was made on those."""
    curves: list[dict[str, Any]]
    break_even: dict[str, dict[str, float]]
    program_time: Time | None
    """The days and slots of the program, if they are not the case's."""
    is_proved_optimal: bool


def assemble(found: Findings, reused: int) -> SizingStudy:
    equipment, best = found.own.equipment, found.options["recommended"]
    case = equipment.case
    options = {name: _figures(equipment, trial) for name, trial in found.options.items()}
    summary = {"format": FORMAT} | options["optimum"]
    summary |= {name: options[name] for name in ("recommended", "proof", "managed", "nothing")}
    summary |= {
        "against": {
            name: returns(equipment, best, found.options[name]) for name in ("nothing", "managed")
        },
        "break_even": found.break_even,
        "case_lines": equipment.case_lines(best.sizes),
        "settings": equipment.overrides(equipment.settings(best.sizes)),
        "present": equipment.present,
        "aggregator": equipment.name,
        "case_file": case.path and case.path.name,
        "currency": case.currency,
        "timezone": case.time.timezone,
        "days": case.time.days,
        "year_share": case.time.days / DAYS_A_YEAR,
        "discount_rate": equipment.sizing.discount_rate,
        "notes": _notes(found),
        "run_notes": best.run["notes"],
        "failures": [],
        "reused": reused,
    }
    rows = [{"option": name} | figures for name, figures in options.items()]
    return SizingStudy(
        plain(summary),
        pd.DataFrame(rows),
        pd.DataFrame(found.curves, columns=["varied", "annual_cost", *equipment.items]),
        _trials_table(found),
        _hardest_day(best, found.options["nothing"], case.time.timezone),
    )


def _figures(equipment: Equipment, trial: Trial) -> dict[str, Any]:
    """`bill` and `profit` are the run's, as `evplat run` gives them."""
    run, years = trial.run, equipment.case.time.days / DAYS_A_YEAR
    return {
        "annual_cost": trial.annual_cost,
        **_all_sizes(equipment, trial.sizes),
        "strategy": trial.strategy,
        "investment": sum(equipment.prices(trial.sizes).values()),
        "annual_equipment": equipment.yearly_cost(trial.sizes),
        "annual_bill": run["bill"] / years,
        "annual_fines": run["fines"] / years,
        "annual_other": round((-run["profit"] - run["bill"] - run["fines"]) / years, 6) + 0.0,
        "bill": run["bill"],
        "profit": run["profit"],
        "peak_kw": max(run["meter_kw"]),
        "sessions": run["sessions"],
        "sessions_short": run["sessions_short"],
        "unserved_kwh": run["unserved_mwh"] * KW_PER_MW,
        "trips_failed": run["trips_failed"],
    }


def _all_sizes(equipment: Equipment, sizes: Sizes) -> dict[str, float | None]:
    """These sizes, and the site's own for the rest. None means no limit, or one that varies."""
    site = equipment.site
    own = {
        "connection_kw": site.site_limit_kw if isinstance(site.site_limit_kw, float) else None,
        "battery_kwh": site.battery.kwh if site.battery else 0.0,
        "battery_kw": site.battery.kw if site.battery else 0.0,
        "solar_kw": site.solar.kw if site.solar else 0.0,
        "chargers": site.fleet.chargers,
    }
    return own | {key: round(size) if key == "chargers" else size for key, size in sizes.items()}


def _trials_table(found: Findings) -> pd.DataFrame:
    rows = [
        trial.sizes
        | {
            "days": sum(period.days for period in trials.periods),
            "annual_cost": trial.annual_cost,
            "unserved_kwh": trial.unserved_mwh * KW_PER_MW,
            "serves": trials.serves(trial),
        }
        for trials in filter(None, [found.own, found.search])
        for trial in trials.done.values()
    ]
    return pd.DataFrame(rows)


def _hardest_day(recommended: Trial, nothing: Trial, zone: str) -> pd.DataFrame:
    day = recommended.run["hardest_day"]
    load = pd.DataFrame(day["load"])
    load["time"] = pd.to_datetime(load.time, utc=True).dt.tz_convert(zone)
    load["uncontrolled_kw"] = nothing.run["meter_kw"][day["first_slot"] :][: len(load)]
    return load


def _notes(found: Findings) -> list[str]:
    """Warnings and assumptions that could change what to buy."""
    equipment, best, notes = found.own.equipment, found.options["recommended"], []
    case, strategy = equipment.case, found.own.strategy
    if not found.own.serves(best):
        notes.append(
            f"WARNING: under {strategy}, no size that was tried serves every driver, though "
            f"foresight can. {best.run['failed_trips'] or ''} Raise the limits on the sizes, or "
            "try another strategy.".replace("  ", " ")
        )
    if best.run["foresight"]:
        notes.append(
            f"WARNING: {strategy} knows the future, so these sizes are not proved. Give the case "
            "the strategy that will run the site, such as mpc."
        )
    if case.time.days < _ALL_SEASONS_DAYS:
        days = (case.time.start + timedelta(days=day) for day in range(case.time.days))
        months = listing(dict.fromkeys(f"{day:%B}" for day in days), most=12)
        part = "One season stands" if case.time.days <= DAYS_A_YEAR / 3 else "Some seasons stand"
        notes.append(
            f"{part} for all: the data are from {months} only. Prices, sun and the hardest day "
            "differ over a year, so size on a whole one before you buy."
        )
    if strategy == "uncontrolled":
        notes.append(
            'The case charges on arrival, and these sizes are for that. Set strategy = "mpc" to '
            "size for managed charging."
        )
    for key, item in equipment.items.items():
        if item.present < best.sizes[key] >= item.most:
            notes.append(f"The limit sizing.{item.kind}.{item.limit_key} binds, so more might pay.")
    return notes + _notes_on_method(found)


def _notes_on_method(found: Findings) -> list[str]:
    notes = []
    if time := found.program_time:
        notes.append(
            f"The run is too large for one program, so the optimum was sought on {time.days:,} "
            f"days from {time.start:%Y-%m-%d}, in slots of {time.step_minutes} minutes. Its cost "
            "is that of the whole run."
        )
    if found.search:
        notes.append(
            f"The search ran on {len(found.search.periods)} weeks: the hardest, and typical ones. "
            "Every figure here is from a whole run."
        )
    if not found.is_proved_optimal:
        notes.append("Whole numbers were chosen by a search that may miss the best.")
    return notes
