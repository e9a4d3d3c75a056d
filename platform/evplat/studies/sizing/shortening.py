"""The days that stand for a run which is too long to search on, or too large for one program."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from evplat.case.schema import Case
from evplat.fleet.planning.methods.by_vehicles import MOST_CELLS
from evplat.scenarios import Scenarios, reduce_scenarios
from evplat.studies.jobs import Outcome
from evplat.studies.sizing.optimum import NONE_MWH
from evplat.studies.sizing.trials import Period

LONG_DAYS = 62
"""A search on a longer run is made on some of its weeks."""
_WEEK = 7
# A strategy learns the site in the days before the one that a week is chosen for.
_DAYS_BEFORE = 4
_HARDEST_WEEKS = 2
_SPARE = 0.9


def hardest_weeks(run: Outcome, foremost: Sequence[int] = ()) -> list[Period]:
    """The weeks around the `foremost` days, then the most unserved energy, then the peaks."""
    days = pd.DataFrame(run["days"])
    days["unserved_mwh"] *= days.unserved_mwh > NONE_MWH
    firsts: list[int] = []
    for day in [*foremost, *days.sort_values(["unserved_mwh", "peak_mw"], ascending=False).index]:
        first = int(np.clip(day - _DAYS_BEFORE, 0, len(days) - _WEEK))
        if all(abs(first - other) >= _WEEK for other in firsts):
            firsts.append(first)
    return [Period(first, _WEEK, _WEEK / len(days)) for first in firsts[:_HARDEST_WEEKS]]


def typical_weeks(run: Outcome, count: int, share: float) -> list[Period]:
    """Weeks that are like the others in cost, need and peak. Their weights sum to `share`."""
    days = pd.DataFrame(run["days"])[["profit", "needed_mwh", "peak_mw"]]
    days = days.head(len(days) // _WEEK * _WEEK)
    means = days.groupby(days.index // _WEEK).mean()
    points = ((means - means.mean()) / means.std()).fillna(0.0).to_numpy()
    kept = reduce_scenarios(Scenarios(points), count)
    return [
        Period(int(np.abs(points - point).sum(axis=1).argmin()) * _WEEK, _WEEK, weight * share)
        for point, weight in zip(kept.values, kept.probability.tolist(), strict=True)
    ]


def time_for_program(case: Case, run: Outcome) -> dict[str, Any]:
    """The keys of `time` that fit a run in one program: hours, and then the busiest days."""

    def cells(step_minutes: int) -> float:
        return float(run["stay_hours"] * 60 / step_minutes + 2 * run["sessions"])

    if cells(case.time.step_minutes) <= MOST_CELLS * _SPARE:
        return {}
    keys: dict[str, Any] = {"step_minutes": 60}
    days = max(int(case.time.days * MOST_CELLS * _SPARE / cells(60)), 1)
    if days >= case.time.days:
        return keys
    needed = pd.Series(run["days"]["needed_mwh"])
    days = max(int(days * needed.mean() / needed.rolling(days).mean().max()), 1)
    first = np.clip(int(needed.to_numpy().argmax()) - days // 2, 0, case.time.days - days)
    return keys | Period(int(first), days).time_keys(case)
