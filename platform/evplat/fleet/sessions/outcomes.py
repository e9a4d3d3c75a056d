"""A session's odds, from its driver's habits and from whatever the driver has declared."""

from collections.abc import Sequence

import numpy as np

from evplat.arrays import Bools, Floats, Ints
from evplat.case.fleet import DeclarationErrors
from evplat.fleet.sessions.habits import Outcomes, Sample
from evplat.fleet.stay_odds import StayOdds

_LEVELS = (np.arange(400) + 0.5) / 400
# Habits are smoothed by so much before they weigh a declaration's possible errors.
_STAY_WIDTH_H = 0.5
_LOG_NEED_WIDTH = 0.15
# What no habit supports is still this likely, beside the likeliest. Irregular drivers raise it.
_LEAST_SUPPORT = 1e-4
_SUPPORT_PER_HAZARD_H = 30.0
_MOMENT_H = 0.02


def stated_errors(errors: DeclarationErrors) -> tuple[Sample, Sample]:
    """The case's errors: the overstay in hours, and the true need over the declared one."""
    overstay_h = np.interp(100 * _LEVELS, errors.percentiles, errors.overstay_minutes) / 60
    ratio = np.interp(100 * _LEVELS, errors.percentiles, errors.need_ratio)
    weights = np.full(len(_LEVELS), 1 / len(_LEVELS))
    return Sample(overstay_h, weights), Sample(1 / ratio, weights)


def given_errors(
    habit: Outcomes, stay_h: float, need_kwh: float, overstay_h: Sample, ratio: Sample
) -> Outcomes:
    """A declaration with errors like these. Habit stands in for a part that is NaN."""
    stays, needs = habit.stays, habit.needs
    if not np.isnan(stay_h):
        # One who is said to leave before arriving leaves at some time before the declared one.
        true_h = stay_h + overstay_h.values
        spread_h = stay_h * np.resize([0.1, 0.3, 0.5, 0.7, 0.9], len(true_h))
        stays = overstay_h._replace(values=np.where(true_h > _MOMENT_H, true_h, spread_h))
    if not np.isnan(need_kwh):
        needs = ratio._replace(values=need_kwh * ratio.values)
    hazard_per_h = habit.hazard_per_h if np.isnan(stay_h) else min(habit.hazard_per_h, 0.003)
    return Outcomes.independent(stays, needs, hazard_per_h)


def given_drawn_errors(
    habit: Outcomes, stay_h: float, need_kwh: float, errors: tuple[Sample, Sample]
) -> Outcomes:
    """Bayes' rule, for errors that were drawn without regard to the truth."""
    (overstay_h, weights), (ratio, _) = errors
    support = min(_LEAST_SUPPORT + _SUPPORT_PER_HAZARD_H * habit.hazard_per_h, 1.0)
    true_h, true_kwh = stay_h + overstay_h, np.maximum(need_kwh * ratio, 1e-9)
    by_stay = (habit.stays.density(true_h, _STAY_WIDTH_H) + support) * (true_h > 0) + 1e-12
    log_needs = Sample(np.log(habit.need_kwh + 1e-9), habit.chance)
    by_need = log_needs.density(np.log(true_kwh), _LOG_NEED_WIDTH) + support
    stays = Sample(np.maximum(true_h, _MOMENT_H), weights * by_stay)
    return Outcomes.independent(stays, Sample(true_kwh, weights * by_need), 0.0)


def given_ready_time(habit: Outcomes, stay_h: float, boost_share: float) -> Outcomes:
    """The vehicle is promised by then. Of those who leave sooner, some would have said so."""
    chance = habit.chance * np.where(habit.stay_h < stay_h, 1 - boost_share, 1) + 1e-12
    hazard_per_h = habit.hazard_per_h * (1 - boost_share)
    stays = np.where((habit.stay_h < stay_h) & (boost_share < 1), habit.stay_h, stay_h)
    return Outcomes(stays, habit.need_kwh, chance / chance.sum(), hazard_per_h)


def stay_odds(
    ids: Ints,
    kind: Ints,
    arrival_slot: Floats,
    outcomes: Sequence[Outcomes],
    dt_h: float,
    is_need_known: Bools,
) -> StayOdds:
    """`arrival_slot` and `outcomes` are by kind."""
    stay_h, need_kwh, chance, hazard_per_h = map(np.array, zip(*outcomes, strict=True))
    departure = arrival_slot[:, None] + np.maximum(stay_h, _MOMENT_H) / dt_h
    return StayOdds(ids, kind, is_need_known, departure, need_kwh, chance, hazard_per_h)
