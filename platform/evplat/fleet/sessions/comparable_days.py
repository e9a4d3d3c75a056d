"""A forecast from several days, and those days as scenarios."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from evplat.case.timeline import Timeline
from evplat.fleet.vehicles import BATTERY, CHARGE_KW, ID, Vehicles

_SIZES = slice(CHARGE_KW, BATTERY + 1)  # the rows of `Vehicles.SIZES`
_WEEK = 7
# Going back further, a site's growth and the season outweigh the weekday.
_WEEKS_OF_SAME_WEEKDAY = 4


def last_whole_day(day: int, now: float, timeline: Timeline) -> int:
    """The latest day before this one that had ended by a moment."""
    past = day - 1
    while timeline.first_slot(past + 1) > now:
        past -= 1
    return past


def comparable_days(day: int, known: range, count: int, timeline: Timeline) -> list[int]:
    """The same weekday in recent weeks, then the latest other working days, or weekend days.

    Without any such day, the latest days of the other kind stand in. Too few days are repeated.
    """
    weekday = date.fromisoformat(timeline.date(day)).weekday()
    recent = list(reversed(known[-_WEEK * count :]))
    alike = [past for past in recent if ((weekday + past - day) % _WEEK >= 5) == (weekday >= 5)]
    weeks_back = range(day - _WEEK, day - _WEEK * (_WEEKS_OF_SAME_WEEKDAY + 1), -_WEEK)
    chosen = sorted(alike, key=lambda past: past not in weeks_back) or recent
    return [chosen[at % len(chosen)] for at in range(count)] if chosen else []


def pooled(days: Sequence[Vehicles]) -> Vehicles:
    """Every day's vehicles, each shrunk by the number of days, so that their load is the mean.

    An id's remainder, on division by that number, names its day.
    """
    data = np.concatenate([one.data for one in days], axis=1)
    data[_SIZES] /= len(days)
    data[ID] = data[ID] * len(days) + np.repeat(np.arange(len(days)), [len(one) for one in days])
    pool = Vehicles.of(data, days[0].dt_h)
    return pool[np.argsort(pool.arrival_slot, kind="stable")]


def scenarios(vehicles: Vehicles, count: int) -> list[Vehicles]:
    """For each day of a pooled forecast: the real vehicles, and that day's at their own size."""
    if count == 1:
        return [vehicles]
    is_forecast, day = vehicles.id < 0, (-1 - vehicles.id) % count
    data = vehicles.data.copy()
    data[_SIZES] *= np.where(is_forecast, count, 1)
    whole = Vehicles.of(data, vehicles.dt_h)
    return [whole[~is_forecast | (day == one)] for one in range(count)]
