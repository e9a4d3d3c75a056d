"""The optimum under foresight, its proof under the case's strategy, and the baselines."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import pandas as pd

from evplat.errors import InputError, listing
from evplat.studies.jobs import Job, Outcome
from evplat.studies.runner import Runner
from evplat.studies.sizing import curves
from evplat.studies.sizing.assembly import Findings
from evplat.studies.sizing.equipment import LIMITS, Equipment, Sizes
from evplat.studies.sizing.optimum import NONE_MWH, Problem, optimise
from evplat.studies.sizing.search import best_nearby, grown
from evplat.studies.sizing.shortening import (
    LONG_DAYS,
    hardest_weeks,
    time_for_program,
    typical_weeks,
)
from evplat.studies.sizing.trials import UNLIMITED, Period, Trial, Trials

# Foresight bounds what any size can cost, so within this share of it no search is made.
_CLOSE_ENOUGH = 0.005
_OPTIMUM_DIGITS = 6
_TYPICAL_WEEKS = 2
_CHECKS = 2


class Stages:
    def __init__(self, equipment: Equipment, runner: Runner) -> None:
        self._equipment = equipment
        self._runner = runner
        case, site = equipment.case, equipment.site
        self._is_long = case.time.days > LONG_DAYS
        self._trials: dict[str, Trials] = {}
        self._uncontrolled = self._whole("uncontrolled")
        (self._unlimited,) = runner.run_or_raise(self._uncontrolled.jobs_with(UNLIMITED))
        """Charging on arrival, with no limit on connection and chargers."""
        self._unavoidable_mwh = 0.0 if site.fleet.timetable else self._unlimited["unserved_mwh"]
        self._own = self._whole(site.strategy)
        self._managing = self._whole("mpc" if site.strategy == "uncontrolled" else site.strategy)
        if site.fleet.declarations == "exact" and not site.fleet.timetable and self._is_long:
            self._own.unavoidable_mwh = self._managing.unavoidable_mwh = self._unavoidable_mwh
        self._peak_kw = max(*map(abs, self._unlimited["meter_kw"]), 1.0)
        self._time = time_for_program(case, self._unlimited)
        self._program_case = equipment.case_with({}, self._time)
        needed_mwh = self._unlimited["needed_mwh"] * self._program_case.time.days / case.time.days
        spared_mwh = equipment.sizing.unserved_share * needed_mwh
        self._problem = Problem(self._peak_kw, self._unlimited["busiest"], spared_mwh)
        self._lacking = [key for key in LIMITS if equipment.present.get(key) == 0]
        """The connection or chargers, if the site has none. Even the baselines must buy those."""
        self._search: Trials | None = None

    def findings(self) -> Findings:
        equipment, own = self._equipment, self._own
        (best,) = self._runner.run_or_raise([self._job(self._problem)])
        self._refuse_unbounded(best["unbounded"])
        exact = equipment.rounded(best["sizes"], _OPTIMUM_DIGITS)
        start, baseline = equipment.rounded(exact), self._baseline_sizes()
        points = curves.points(equipment, self._problem, exact, is_long=self._is_long)
        curve_jobs = [self._job(problem) for _, problem in points]
        if best["short_mwh"] <= NONE_MWH:  # all that is sure to be needed runs side by side
            sure = [] if self._lacking else self._managing.jobs(baseline)
            sure += [] if self._is_long else own.jobs(start)
            sure += self._whole("perfect-foresight").jobs(exact) + self._uncontrolled.jobs(baseline)
            self._runner.run(sure + curve_jobs)
        optimum = self._optimum(exact, can_serve=best["short_mwh"] <= NONE_MWH)
        solutions = list(zip([key for key, _ in points], self._runner.run(curve_jobs), strict=True))
        start = equipment.rounded(optimum.sizes)
        if self._is_long:
            recommended = self._best_on_weeks(optimum, start, self._hardest_weeks(best))
        else:
            recommended = self._best_on_all_days(optimum, start)
        managed = self._managed(recommended, best)
        least_bought = managed if own is self._managing else own.at(baseline)
        recommended = own.best([recommended, least_bought])
        break_even = curves.break_even(equipment, best, solutions)
        share = curves.battery_share_under_strategy(self._search or own)
        if "battery" in break_even and share is not None:
            break_even["battery"]["share_under_strategy"] = share
        options = {
            "nothing": self._uncontrolled.at(baseline),
            "managed": managed,
            "optimum": optimum,
            "proof": own.at(start),
            "recommended": recommended,
        }
        return Findings(
            options=options,
            own=own,
            search=self._search,
            curves=curves.rows(best, optimum.annual_cost, solutions),
            break_even=break_even,
            program_time=self._program_case.time if self._time else None,
            is_proved_optimal=best["is_proved"],
        )

    def _whole(self, strategy: str) -> Trials:
        whole = [Period(0, self._equipment.case.time.days)]
        return self._trials.setdefault(
            strategy, Trials(self._equipment, strategy, whole, self._runner)
        )

    def _job(self, problem: Problem) -> Job:
        task = partial(optimise, problem)
        return Job(repr(problem), self._program_case, (self._equipment.name,), task=task)

    def _refuse_unbounded(self, keys: list[str]) -> None:
        if keys:
            item = self._equipment.items[keys[-1]]  # a connection only grows for a device's sake
            raise InputError(
                f"{self._equipment.key}.sizing.{item.kind}: each further unit earns more than it "
                f"costs, so it would grow for ever. Give its limit: {item.limit_key}"
            )

    def _optimum(self, sizes: Sizes, *, can_serve: bool) -> Trial:
        """The run with foresight. Real chargers, or days that the program lacked, may need more."""
        foresight = replace(self._whole("perfect-foresight"), unavoidable_mwh=self._unavoidable_mwh)
        if can_serve:
            trial = grown(foresight, sizes, self._peak_kw)
            return trial if foresight.serves(trial) else foresight.at(sizes)
        trial = foresight.at(sizes)
        fails = trial.run["failed_trips"] and not self._equipment.sizing.unserved_share
        if foresight.serves(trial) and not fails:
            return trial
        raise InputError(
            f"{self._equipment.key}.sizing: no allowed size serves all vehicles, even with "
            f"foresight. {trial.run['failed_trips'] or self._short_days(trial)} Raise the limits "
            "on the sizes, check the fleet, or allow a shortfall with sizing.unserved_share"
        )

    def _short_days(self, trial: Trial) -> str:
        days, unlimited = pd.DataFrame(trial.run["days"]), pd.DataFrame(self._unlimited["days"])
        short_mwh = (days.unserved_mwh - unlimited.unserved_mwh).set_axis(days.day)
        worst = short_mwh[short_mwh > NONE_MWH].sort_values(ascending=False)
        named = (f"{day} ({mwh * 1000:,.1f} kWh)" for day, mwh in worst.items())
        return f"Drivers are short on {listing(named, most=8)}."

    def _best_on_all_days(self, optimum: Trial, start: Sizes) -> Trial:
        proof = self._own.at(start)
        loss = proof.annual_cost - optimum.annual_cost
        if loss <= _CLOSE_ENOUGH * abs(optimum.annual_cost) and self._own.serves(proof):
            return proof
        return best_nearby(self._own, start, self._peak_kw)

    def _best_on_weeks(self, optimum: Trial, start: Sizes, hardest: list[Period]) -> Trial:
        """The search comes first, so that its answer and the optimum are run whole side by side."""
        own, share = self._own, 1 - sum(week.weight for week in hardest)
        typical = typical_weeks(optimum.run, _TYPICAL_WEEKS + ("solar_kw" in start), share)
        self._search = self._on_weeks(own, hardest + typical)
        on_hardest = self._on_weeks(own, hardest)
        enough = grown(on_hardest, start, self._peak_kw)
        # A share that may go unserved could be made up for in the other weeks.
        if on_hardest.serves(enough) and not self._equipment.sizing.unserved_share:
            tried = on_hardest.done.values()
            self._search.too_small = [one.sizes for one in tried if not on_hardest.serves(one)]
        found = best_nearby(self._search, enough.sizes, self._peak_kw, coarse=True).sizes
        own.at_each([start, found])
        return own.best([own.at(start), self._grown_on_weeks(own, found)])

    def _hardest_weeks(self, solution: Outcome) -> list[Period]:
        """The weeks in which the optimum's sizes bind, or else with the highest unmanaged peaks."""
        first = (self._program_case.time.start - self._equipment.case.time.start).days
        return hardest_weeks(
            self._unlimited, [first + day for day in solution.get("binding_days", ())]
        )

    def _on_weeks(self, whole: Trials, weeks: list[Period]) -> Trials:
        none_is_unavoidable = whole.unavoidable_mwh is not None and whole.unavoidable_mwh < NONE_MWH
        unavoidable_mwh = 0.0 if none_is_unavoidable else None
        return Trials(self._equipment, whole.strategy, weeks, self._runner, unavoidable_mwh)

    def _grown_on_weeks(self, whole: Trials, sizes: Sizes, only: Collection[str] = ()) -> Trial:
        """Sizes that fall short on the whole run are raised on the weeks in which they do."""
        for _ in range(_CHECKS):
            if not whole.serves(trial := whole.at(sizes)):
                weeks = self._on_weeks(whole, hardest_weeks(trial.run))
                sizes = grown(weeks, sizes, self._peak_kw, only).sizes
        return grown(whole, sizes, self._peak_kw, only)

    def _baseline_sizes(self) -> Sizes:
        """The present sizes. A missing connection or chargers are sized for charging on arrival."""
        asked = {"connection_kw": self._peak_kw, "chargers": self._unlimited["busiest"]}
        sizes = self._equipment.present | {key: asked[key] for key in self._lacking}
        return self._equipment.rounded(sizes)

    def _managed(self, recommended: Trial, best: Outcome) -> Trial:
        """Managed charging, with nothing bought but the least connection or chargers it needs."""
        equipment, trials = self._equipment, self._managing
        if not self._lacking:
            return trials.at(equipment.present)
        kept = {key: size for key, size in equipment.present.items() if key not in self._lacking}
        if trials is self._own and recommended.sizes | kept == recommended.sizes:
            return recommended
        if equipment.bought(best["sizes"]) & {equipment.items[key].kind for key in kept}:
            (best,) = self._runner.run([self._job(replace(self._problem, held=(*kept.items(),)))])
        start = equipment.rounded(best.get("sizes", self._baseline_sizes()) | kept)
        if not self._is_long:
            return grown(trials, start, self._peak_kw, self._lacking)
        weeks = self._on_weeks(trials, self._hardest_weeks(best))
        start = grown(weeks, start, self._peak_kw, self._lacking).sizes
        return self._grown_on_weeks(trials, start, self._lacking)
