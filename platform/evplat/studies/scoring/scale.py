"""From runs' profits to scores, with their intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from evplat.studies.metrics import Interval, interval
from evplat.studies.scoring.suite import FIRST, HUNDRED, RIVALS, ZERO, Suite
from evplat.studies.verdict import judge

LEAST_SPAN_PER_MWH = 5.0
"""100 points are worth at least this much for each MWh that drivers need."""
FAILED = "failed"
FORESIGHT = "foresight"


@dataclass(frozen=True)
class Scale:
    """One case's references. Series are indexed by seed."""

    zero: pd.Series
    span: pd.Series
    """What 100 points are worth."""
    least_span: pd.Series
    widened: bool
    """The references were too close, or reversed, so the least span stands in for theirs."""

    @classmethod
    def of(cls, runs: pd.DataFrame) -> "Scale":
        zero, hundred = (runs[runs.strategy == name].set_index("seed") for name in (ZERO, HUNDRED))
        span, least = hundred.profit - zero.profit, LEAST_SPAN_PER_MWH * zero.needed_mwh
        widened = bool(span.mean() < least.mean())
        return cls(zero.profit, least if widened else span, least, widened)

    def own_points(self, profit: pd.Series) -> pd.Series:
        """Each seed's score between its own references."""
        return 100 * (profit - self.zero) / np.maximum(self.span, self.least_span)

    def points(self, profit: pd.Series) -> pd.Series:
        """A value for each seed. Their mean is the score, and their scatter gives its interval.

        The score is a ratio of means, since a mean of ratios would explode wherever one seed's
        references are close. These are its first-order terms, as in the delta method.
        """
        gain, span = profit - self.zero, self.span.mean(skipna=False)
        ratio = gain.mean(skipna=False) / span
        return 100 * (ratio + (gain - ratio * self.span) / span)


def score_runs(runs: pd.DataFrame, suite: Suite = FIRST) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Scores by strategy and case, and their means by strategy. A failed run has no profit."""
    rows, counted = [], {}
    for case, on_case in runs.groupby("case", sort=False):
        scale = Scale.of(on_case)
        for strategy, own in on_case.groupby("strategy", sort=False):
            profit = own.set_index("seed").profit
            points = scale.own_points(profit) if suite.drawn_sizes else scale.points(profit)
            reason = FAILED if points.isna().any() else _objection(strategy, on_case, suite)
            if reason == "unserved" and points.mean() <= 0:
                reason = ""  # a loss counts however it came about, so it is shown
            rows.append(
                {"strategy": strategy, "case": case}
                | _columns(_case_score(points * np.nan if reason else points, suite))
                | {
                    "served_share": own.served_share.mean(),
                    "profit": own.profit.mean(skipna=False),
                    "no_score": reason,
                }
            )
            counted[strategy, case] = _towards_mean(points, reason)
    scores = pd.DataFrame(rows)
    by_seed = pd.DataFrame(counted)
    means = [
        {"strategy": strategy}
        | _columns(_mean_score(by_seed[strategy], suite))
        | {"served_share": own.served_share.mean(), "cases_scored": own.score.count()}
        for strategy, own in scores.groupby("strategy", sort=False)
    ]
    return scores, pd.DataFrame(means)


def _objection(strategy: str, runs: pd.DataFrame, suite: Suite) -> str:
    """Why the strategy cannot win a comparison with the fixed rivals; empty if it can."""
    if strategy == HUNDRED:
        return ""
    field = runs[runs.strategy.isin([*RIVALS, strategy])]
    means = field.groupby("strategy", sort=False).mean(numeric_only=True)
    failed = set(field.strategy[field.profit.isna()])
    verdict = judge(means, set(field.strategy[field.foresight]), failed, suite.unserved_margin)
    return verdict.passed_over[strategy].reason if strategy in verdict.passed_over else ""


def _towards_mean(points: pd.Series, reason: str) -> pd.Series:
    """A case's points in the mean. One that is passed over counts as 0, or as its loss."""
    if reason in (FAILED, FORESIGHT):
        return points * np.nan
    return points * 0 if reason and points.mean() > 0 else points


def _case_score(points: pd.Series, suite: Suite) -> Interval:
    return _clipped(interval(points), suite)


def _clipped(score: Interval, suite: Suite) -> Interval:
    return Interval(*np.clip(score, -100, 100)) if suite.clips else score


def _mean_score(points: pd.DataFrame, suite: Suite) -> Interval:
    """From seeds by cases. Independent cases' errors add as in Welch's interval."""
    if not suite.drawn_sizes:
        return interval(points.mean(axis=1, skipna=False))
    scores, lows, highs = np.transpose([_case_score(points[case], suite) for case in points])
    freedom = len(points) - 1
    variances = ((highs - lows) / 2 / stdtrit(freedom, 0.975)) ** 2
    if variances.sum() > 0:
        freedom *= variances.sum() ** 2 / (variances**2).sum()
    half = stdtrit(freedom, 0.975) * np.sqrt(variances.sum()) / len(scores)
    return _clipped(Interval(scores.mean(), scores.mean() - half, scores.mean() + half), suite)


def _columns(score: Interval) -> dict[str, float]:
    return {"score": score.mean, "ci_low": score.low, "ci_high": score.high}
