"""Where a run's slots lie in a feeder file's profiles. Both go by the local clock."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.errors import InputError

HOUR = pd.Timedelta(hours=1)
# A day's profile may hold both midnights, or be given by points of which the last is at 23:00.
_DAY_H = (23.0, 25.0)
_SHORTEST_YEAR_H = 364 * 24


@dataclass(frozen=True)
class ProfileClock:
    starts: pd.DatetimeIndex
    """Each slot's start, without a zone."""
    slot_h: float
    zone: ZoneInfo
    given_start: datetime | None = None
    given_step_minutes: float | None = None

    def hours_of_day(self) -> Floats:
        return np.asarray((self.starts - self.starts.normalize()) / HOUR)

    def hours_into(self, name: str, length_h: float, dated: pd.Timestamp | None = None) -> Floats:
        """Each slot's start, in hours from a profile's own.

        One without dates starts on 1 January. A year repeats, and so does a day without a date;
        any other length must cover the run.
        """
        first = self.given_start or dated or datetime(self.starts[0].year, 1, 1)
        first = self.local(pd.Timestamp(first))
        hours: Floats = np.asarray((self.starts - first) / HOUR)
        if hours.min() >= 0 and hours.max() + self.slot_h <= length_h + 1e-6:
            return hours
        if is_a_day(length_h) and (self.given_start or not dated):
            return hours % 24
        if length_h >= _SHORTEST_YEAR_H:
            return self._by_date(first, length_h)
        last = first + length_h * HOUR
        ours = self.starts[-1] + self.slot_h * HOUR
        raise InputError(
            f"file_profiles: {name} covers {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, which "
            f"does not cover the run from {self.starts[0]:%Y-%m-%d %H:%M} to {ours:%Y-%m-%d %H:%M}."
            + (
                " Move the run, or say in profile_start when the profiles begin"
                if length_h >= (ours - self.starts[0]) / HOUR
                else " Shorten the run, or leave file_profiles off"
            )
        )

    def local(self, times: Any) -> Any:
        return times.tz_convert(self.zone).tz_localize(None) if times.tz else times

    def _by_date(self, first: pd.Timestamp, length_h: float) -> Floats:
        """The same date and time in the profile's year; 29 February may become the 28th."""
        days = self.starts.normalize()
        offsets = {}
        for day in days.unique():
            same = day + pd.DateOffset(years=first.year - day.year)
            offsets[day] = (
                same + pd.DateOffset(years=int(same < first.normalize())) - first
            ) / HOUR
        hours = np.array([offsets[day] for day in days]) + self.hours_of_day()
        return np.asarray(hours % length_h)


def is_a_day(length_h: float) -> bool:
    return _DAY_H[0] <= length_h <= _DAY_H[1]
