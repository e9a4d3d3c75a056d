"""Values that go by the month, the weekday and the local clock, as tariffs do."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Annotated, Self, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from evplat.arrays import Bools, Floats, Ints
from evplat.case.base import Table, as_list
from evplat.errors import InputError

_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
WEEKDAYS = tuple(name[:3] for name in _DAY_NAMES)

_DAY_S = 86400
_QUARTER_HOUR_S = 900
_LEAP_YEAR = 2000
_A_MONDAY = np.datetime64("2024-01-01")

_Days: TypeAlias = NDArray[np.datetime64]


def _listed(value: object) -> object:
    if value == []:
        raise ValueError("an empty list matches no day. List some, or remove the key")
    return as_list(value)


def _read_month(value: object) -> int:
    if type(value) is not int or not 1 <= value <= 12:
        raise ValueError(f"{value!r:.60} is not a month. Give its number, from 1 to 12")
    return value


def _read_weekday(value: object) -> str:
    text = str(value).strip().lower()
    if len(text) < 3 or not any(name.startswith(text) for name in _DAY_NAMES):
        raise ValueError(f"{value!r:.60} is not a weekday. List each from: {', '.join(WEEKDAYS)}")
    return text[:3]


def _read_clock_time(value: object) -> str:
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    found = re.fullmatch(r"([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])(:00)?", text)
    if not found:
        raise ValueError(f'write {text!r:.60} as hours and minutes, from "00:00" to "24:00"')
    return f"{found[1]:0>2}:{found[2]}"


def _read_date(value: object) -> str:
    text = str(value).strip()
    if found := re.fullmatch(r"(?:([0-9]{4})-)?([0-9]{2})-([0-9]{2})", text):
        with suppress(ValueError):
            date(int(found[1] or _LEAP_YEAR), int(found[2]), int(found[3]))
            return text
    raise ValueError(
        f'{text!r:.60} is not a date. Write it like "2025-12-25", or "12-25" for every year'
    )


_Month: TypeAlias = Annotated[int, BeforeValidator(_read_month)]
_Weekday: TypeAlias = Annotated[str, BeforeValidator(_read_weekday)]
_Date: TypeAlias = Annotated[str, BeforeValidator(_read_date)]
Months: TypeAlias = Annotated[list[_Month], BeforeValidator(_listed)]
Dates: TypeAlias = Annotated[list[_Date], BeforeValidator(_listed)]
ClockTime: TypeAlias = Annotated[str, BeforeValidator(_read_clock_time)]


@dataclass(frozen=True)
class _LocalClock:
    """The local dates and clock times of some instants."""

    days: _Days
    """The distinct dates."""
    day: Ints
    """Each instant's place in `days`."""
    since_midnight_s: Ints

    @classmethod
    def at(cls, instants_s: Ints, zone: ZoneInfo) -> Self:
        import pandas as pd

        local = pd.to_datetime(instants_s, unit="s", utc=True).tz_convert(zone).tz_localize(None)
        numbers, since_midnight_s = np.divmod(local.as_unit("s").asi8, _DAY_S)
        days, day = np.unique(numbers, return_inverse=True)
        return cls(days.astype("datetime64[D]"), day, since_midnight_s)


class Window(Table):
    """Some hours of some days, by the local clock. With no keys, it is all the time."""

    model_config = ConfigDict(serialize_by_alias=True)

    months: Months | None = None
    """Only in these months, from 1 to 12. Default: all."""
    weekdays: Annotated[list[_Weekday], BeforeValidator(_listed)] | None = None
    """On these days, from `mon` to `sun`. Default: all, unless `dates` are given."""
    dates: Dates | None = None
    """On these dates, as well as on any `weekdays`: `2025-12-25`, or `12-25` for every year."""
    except_dates: Dates | None = None
    """Never on these dates."""
    from_: ClockTime = Field("00:00", alias="from")
    """The clock time at which it starts."""
    to: ClockTime = "24:00"
    """The clock time at which it ends: on the next day, unless that is later than `from`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.from_ == "24:00":
            raise ValueError('from = "24:00" is the end of the day. Its start is "00:00"')
        if (
            self.dates
            and self.months
            and not {int(day[-5:-3]) for day in self.dates} & {*self.months}
        ):
            raise ValueError("none of these dates is in these months. Remove months")
        return self

    def covers(self, instants_s: Ints, zone: ZoneInfo) -> Bools:
        """Whether each instant, in seconds since 1970, is inside. `from` is, and `to` is not."""
        return self._covers(_LocalClock.at(instants_s, zone))

    def share(self, edges_s: Ints, zone: ZoneInfo) -> Floats:
        """The share inside, from 0 to 1, of each interval between consecutive instants."""
        return window_means([(self, 1.0)], 0.0, edges_s, zone)

    def _covers(self, clock: _LocalClock) -> Bools:
        from_s, to_s = clock_seconds(self.from_), clock_seconds(self.to)
        begun = self._starts_on(clock.days)[clock.day] & (clock.since_midnight_s >= from_s)
        before_end = clock.since_midnight_s < to_s
        if from_s < to_s:
            return begun & before_end
        begun_yesterday = self._starts_on(clock.days - np.timedelta64(1, "D"))[clock.day]
        return begun | (begun_yesterday & before_end)

    def _starts_on(self, days: _Days) -> Bools:
        chosen = np.full(len(days), not (self.weekdays or self.dates))
        if self.weekdays:
            weekday = (days - _A_MONDAY).astype(int) % 7
            chosen |= np.isin(weekday, [WEEKDAYS.index(name) for name in self.weekdays])
        if self.dates:
            chosen |= _is_listed(days, self.dates)
        if self.months:
            chosen &= np.isin(days.astype("datetime64[M]").astype(int) % 12 + 1, self.months)
        if self.except_dates:
            chosen &= ~_is_listed(days, self.except_dates)
        return chosen


class Period(Window):
    """Some hours of some days, by the local clock, and their value."""

    value: float
    """The series' value in those hours."""


class Calendar(Table):
    """Values by month, weekday and local clock time."""

    default: float | None = None
    """The value outside all periods. Needed unless they cover every hour of the year."""
    periods: list[Period] = []
    """A later period overrides an earlier one."""

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.stated_values:
            raise ValueError("a calendar needs a default, or periods")
        return self

    @property
    def stated_values(self) -> list[float]:
        values = [period.value for period in self.periods]
        return values if self.default is None else [self.default, *values]

    def means(self, edges_s: Ints, zone: ZoneInfo) -> Floats:
        """The time-weighted mean of each interval between consecutive instants."""
        periods = [(period, period.value) for period in self.periods]
        return window_means(periods, self.default, edges_s, zone)

    def check_complete(self, first_s: int, end_s: int, zone: ZoneInfo) -> None:
        """Refuse hours without a value, in a span or the year after. Plans look past a run."""
        if self.default is None:
            self.means(np.array([first_s, end_s + 366 * _DAY_S]), zone)


def clock_seconds(clock_time: str) -> int:
    hours, minutes = clock_time.split(":")
    return 3600 * int(hours) + 60 * int(minutes)


def _is_listed(days: _Days, dates: list[str]) -> Bools:
    named = set(dates)
    return np.array([day in named or day[5:] in named for day in days.astype(str)], dtype=bool)


def _cuts_s(edges_s: Ints, windows: list[Window]) -> Ints:
    """The edges, and every instant between them at which a window could open or close.

    Zones differ from UTC by whole quarter-hours, and change on one. So a clock time falls at the
    same place in its quarter-hour, whatever the zone and the season.
    """
    times_s = [clock_seconds(one) for window in windows for one in (window.from_, window.to)]
    places_s = np.unique(np.array([0, *times_s]) % _QUARTER_HOUR_S)
    first_s, end_s = edges_s[0], edges_s[-1]
    quarters_s = np.arange(first_s - first_s % _QUARTER_HOUR_S, end_s, _QUARTER_HOUR_S)
    cuts_s = np.add.outer(quarters_s, places_s).ravel()
    return np.union1d(edges_s, cuts_s[(first_s < cuts_s) & (cuts_s < end_s)])


def window_means(
    periods: Sequence[tuple[Window, float]], default: float | None, edges_s: Ints, zone: ZoneInfo
) -> Floats:
    """Each interval's time-weighted mean of the windows' values. A later one overrides."""
    cuts_s = _cuts_s(edges_s, [window for window, _ in periods])
    clock = _LocalClock.at(cuts_s[:-1], zone)
    values = np.full(len(cuts_s) - 1, np.nan if default is None else default)
    for window, value in periods:
        values[window._covers(clock)] = value
    if np.isnan(values).any():
        raise InputError(_describe_gap(np.isnan(values), cuts_s, zone))
    # Summing the changes within an interval keeps a constant value exact.
    starts = np.searchsorted(cuts_s, edges_s)
    opening = values[starts[:-1]]
    changes = (values - np.repeat(opening, np.diff(starts))) * np.diff(cuts_s)
    return np.asarray(opening + np.add.reduceat(changes, starts[:-1]) / np.diff(edges_s))


def _describe_gap(missing: Bools, cuts_s: Ints, zone: ZoneInfo) -> str:
    first = int(missing.argmax())
    end = first + int(np.append(missing[first:], False).argmin())
    start, stop = (datetime.fromtimestamp(cuts_s[cut], zone) for cut in (first, end))
    until = f"to {stop:%a %Y-%m-%d %H:%M}" if end < len(missing) else "on"
    return (
        f"the calendar leaves hours without a value, first from {start:%a %Y-%m-%d %H:%M} {until}. "
        "Give it a default, or a period for those hours"
    )
