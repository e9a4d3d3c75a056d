"""Running the case at some sizes, over all its days or over weeks that stand for them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evplat.case.schema import Case
from evplat.report.run_tables import load_kw
from evplat.results.results import Results
from evplat.results.trips import failed_trips_note
from evplat.studies.jobs import Job, Outcome, simulate
from evplat.studies.runner import Runner
from evplat.studies.sizing.equipment import DAYS_A_YEAR, Equipment, Sizes
from evplat.studies.sizing.optimum import NONE_MWH

UNLIMITED: dict[str, Any] = dict.fromkeys(["site_limit_kw", "fleet.chargers", "fleet.swap_minutes"])
"""Case keys that remove the site's limits on power and on chargers."""
# What drivers lack by their own doing, as by leaving early, varies this much from run to run.
_NOISE = 0.05
_NEAR_PEAK = 0.98
_FIGURES = ("profit", "needed_mwh", "unserved_mwh", "sessions", "sessions_short", "trips_failed")


class Period(NamedTuple):
    first_day: int
    days: int
    weight: float = 1.0
    """The share of the case that it stands for."""

    def time_keys(self, case: Case) -> dict[str, Any]:
        return {"start": case.time.start + timedelta(days=self.first_day), "days": self.days}


@dataclass(frozen=True)
class Trial:
    strategy: str
    sizes: Sizes
    annual_cost: float
    outcomes: list[Outcome]
    """One for each period."""

    @property
    def run(self) -> Outcome:
        (whole,) = self.outcomes
        return whole

    @property
    def unserved_mwh(self) -> float:
        return float(sum(one["unserved_mwh"] for one in self.outcomes)) if self.outcomes else np.inf


@dataclass
class Trials:
    """One strategy's runs at various sizes, all over the same periods. Each is made once."""

    equipment: Equipment
    strategy: str
    periods: Sequence[Period]
    runner: Runner
    unavoidable_mwh: float | None = None
    """What goes unserved with no limit on connection and chargers. It is run when first needed."""
    too_small: Sequence[Sizes] = ()
    """Sizes that are known not to serve, so that nothing smaller is run."""
    done: dict[tuple[float, ...], Trial] = field(default_factory=dict)

    def jobs(self, sizes: Sizes) -> list[Job]:
        return self.jobs_with(self.equipment.settings(sizes))

    def jobs_with(self, keys: dict[str, Any]) -> list[Job]:
        equipment, keys = self.equipment, keys | {"strategy": self.strategy}
        cases = [equipment.case_with(keys, one.time_keys(equipment.case)) for one in self.periods]
        return [Job("trial", case, (equipment.name,), task=measure) for case in cases]

    def at(self, sizes: Sizes) -> Trial:
        return self.at_each([sizes])[0]

    def at_each(self, batch: Sequence[Sizes]) -> list[Trial]:
        """Sizes known to be too small for the drivers or the building are not run, and cost inf."""
        new = {key: sizes for sizes in batch if (key := self.key(sizes)) not in self.done}
        new = {key: sizes for key, sizes in new.items() if self._may_serve(sizes)}
        jobs = [job for one in new.values() for job in self.jobs(one)]
        outcomes = iter(self.runner.run_or_raise(jobs))
        for key, sizes in new.items():
            own = [next(outcomes) for _ in self.periods]
            daily_cost = -sum(
                one["profit"] * period.weight / period.days
                for one, period in zip(own, self.periods, strict=True)
            )
            cost = self.equipment.yearly_cost(sizes) + daily_cost * DAYS_A_YEAR
            self.done[key] = Trial(self.strategy, sizes, cost, own)
        return [
            self.done.get(self.key(one), Trial(self.strategy, one, np.inf, [])) for one in batch
        ]

    def serves(self, trial: Trial) -> bool:
        """Whether no more goes unserved for lack of equipment than `unserved_share` allows."""
        if not trial.outcomes:
            return False
        needed_mwh = sum(one["needed_mwh"] for one in trial.outcomes)
        spared_mwh = self.equipment.sizing.unserved_share * needed_mwh + NONE_MWH
        if trial.unserved_mwh <= spared_mwh or not self._has_limits:
            return True
        if self.unavoidable_mwh is None:
            unlimited = self.runner.run_or_raise(self.jobs_with(UNLIMITED))
            self.unavoidable_mwh = sum(one["unserved_mwh"] for one in unlimited)
        return trial.unserved_mwh <= spared_mwh + self.unavoidable_mwh * (1 + _NOISE)

    def best(self, trials: Sequence[Trial]) -> Trial:
        """The cheapest of those that serve, or else the one that serves best."""
        return min(
            trials, key=lambda one: (0 if self.serves(one) else one.unserved_mwh, one.annual_cost)
        )

    def _may_serve(self, sizes: Sizes) -> bool:
        is_smaller = (all(sizes[key] <= one[key] for key in sizes) for one in self.too_small)
        return self.equipment.carries_building(sizes) and not any(is_smaller)

    @property
    def _has_limits(self) -> bool:
        site, sizing = self.equipment.site, self.equipment.sizing
        limits = site.site_limit_kw, site.fleet.chargers, sizing.connection, sizing.chargers
        return any(one is not None for one in limits)

    def key(self, sizes: Sizes) -> tuple[float, ...]:
        return tuple(sizes[key] for key in self.equipment.items)


def measure(case: Case, subjects: tuple[str, ...], checkpoints: Path | None) -> Outcome:
    """A job's task: what sizing needs to know of a run."""
    results, (name,) = simulate(case, checkpoints), subjects
    figures = results.summary["aggregators"][name]
    days, sessions, trips = (_own(results, one, name) for one in ("days", "sessions", "trips"))
    fines = figures["unserved_mwh"] * case.aggregators[name].terms.unserved_price
    load = load_kw(results, name).reset_index()
    return {key: figures.get(key) for key in _FIGURES} | {
        "bill": -figures["profit"] - fines if figures["bill"] is None else figures["bill"],
        "fines": fines,
        "foresight": figures["foresight"],
        "notes": results.summary["notes"],
        "failed_trips": failed_trips_note(trips) if trips.failed.any() else None,
        "busiest": _most_at_once(sessions),
        "stay_hours": (sessions.departure - sessions.arrival).sum() / pd.Timedelta(hours=1),
        "days": days[["day", "profit", "needed_mwh", "unserved_mwh", "peak_mw"]].to_dict("list"),
        "meter_kw": load.net_kw.round(6).tolist(),
        "hardest_day": _hardest_day(load, case),
    }


def _own(results: Results, table: str, name: str) -> pd.DataFrame:
    rows = results.table(table)
    return rows[rows.aggregator == name].reset_index(drop=True)


def _most_at_once(sessions: pd.DataFrame) -> int:
    arrivals, departures = sessions.arrival.sort_values(), sessions.departure.sort_values()
    gone = departures.searchsorted(arrivals, side="right")
    return int(np.max(np.arange(len(arrivals)) + 1 - gone, initial=0))


def _hardest_day(load: pd.DataFrame, case: Case) -> dict[str, Any]:
    """The market day that spends the longest at the run's peak."""
    start = case.time.start
    clock = load.time.dt.tz_localize(None) - timedelta(hours=start.hour, minutes=start.minute)
    number = pd.factorize(clock.dt.date)[0]
    at_peak = load.net_kw >= _NEAR_PEAK * load.net_kw.max()
    hardest = int(at_peak.groupby(number).sum().to_numpy().argmax())
    rows = load[number == hardest]
    columns = rows.assign(time=[time.isoformat() for time in rows.time]).to_dict("list")
    return {"first_slot": int(rows.index[0]), "load": columns}
