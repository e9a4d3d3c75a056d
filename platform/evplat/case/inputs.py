"""A case's series and logs, read and laid on its timeline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, TypeVar, cast

import numpy as np

from evplat.arrays import Floats
from evplat.case.calendars import Calendar
from evplat.case.files import DataFile, Series, SeriesFile
from evplat.case.schema import Case
from evplat.case.timeline import HISTORY_DAYS, Timeline
from evplat.case.zone_check import ZoneCheck
from evplat.errors import InputError, blame
from evplat.readers.findings import ALERT, Findings

ReadFiles: TypeAlias = dict[str, object]
"""What runs of one case have read, for a caller that starts it again and again."""
_Content = TypeVar("_Content")
_MOST_PRICE = 1e15


@dataclass(frozen=True)
class Profile:
    """A series with a value for every slot of the run, and for earlier slots where known."""

    timeline: Timeline
    values: Floats
    first: int | None
    """The slot of the first value; None if the values are one regular day, repeated."""
    known_in_advance: bool
    """True for a number, a list or a calendar. A file's values become known as `known.py` says."""
    calendar: Calendar | None = None
    """The calendar that gave the values, if one did. It also answers for slots beyond them."""

    def between(self, first: int, end: int) -> Floats:
        if self.first is None:
            return self.values[self.timeline.clock(first, end)]
        if self.calendar and not self.first <= first <= end <= self.first + len(self.values):
            return self.calendar.means(self.timeline.seconds(first, end + 1), self.timeline.zone)
        return self.values[first - self.first : end - self.first].copy()

    def plus(self, other: "Profile", factor: float) -> "Profile":
        """With a multiple of another added. It is known in advance only if both are."""
        is_known = self.known_in_advance and other.known_in_advance
        if self.first is None and other.first is None:
            return Profile(self.timeline, self.values + factor * other.values, None, is_known)
        span = self.timeline.first_slot(-HISTORY_DAYS), self.timeline.slots
        values = self.between(*span) + factor * other.between(*span)
        return Profile(self.timeline, values, span[0], is_known)

    def mapped(self, function: Callable[[Floats], Floats]) -> "Profile":
        """The series with a function applied to each slot's value."""
        return replace(self, values=function(self.values), calendar=None)

    def past_days(self, day: int) -> Floats:
        """Up to four weeks of whole days before a day, oldest first, on the regular day."""
        timeline = self.timeline
        days = range(max(day, 0) - HISTORY_DAYS, day)
        if self.first is None:
            return np.tile(self.values, (sum(past >= 0 for past in days), 1))
        first, end = timeline.first_slot(days.start), timeline.first_slot(days.stop)
        if end - first == len(days) * timeline.slots_per_day:  # no clock change
            rows = self.between(first, end)
        else:
            rows = np.array(
                [timeline.by_clock(at, self.between(*timeline.span(at))) for at in days]
            )
        rows = rows.reshape(len(days), timeline.slots_per_day)
        return np.asarray(rows[np.isfinite(rows).all(axis=1)])

    def expected(self, day: int, first: int, end: int) -> Floats:
        """The forecast before a day: the series if it is known, else its latest day, else 0."""
        if self.known_in_advance:
            return self.between(first, end)
        latest = self.past_days(day)[-1:].sum(axis=0)
        return np.asarray(latest[self.timeline.clock(first, end)])


class Inputs:
    """Reads what a case refers to, and collects what the user should be told about it."""

    is_live = False
    """Whether it is a real site, which must get a plan whatever its files hold so far."""

    def __init__(self, case: Case, read_files: ReadFiles | None = None) -> None:
        self.case = case
        self._read_files = read_files
        self.timeline = Timeline(case.time)
        self.notes: list[str] = []
        self.rows_left_out: dict[str, dict[str, int]] = {}
        self._zone_check = ZoneCheck(case)
        self._note_zone()

    def read(self, source: DataFile, reader: Callable[[], _Content]) -> _Content:
        """A file's content, from an earlier run on the same files if one has kept it."""
        if self._read_files is None:
            return reader()
        if (key := source.model_dump_json()) not in self._read_files:
            self._read_files[key] = reader()
        return cast("_Content", self._read_files[key])

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def profile(
        self,
        key: str,
        series: Series,
        unit: str = "",
        *,
        least: float = -np.inf,
        most: float = np.inf,
    ) -> Profile:
        """Lay a series on the timeline. `unit` is the key's: `per MWh`, `MW`, `kW`, or empty."""
        with blame(key):
            if isinstance(series, SeriesFile):
                profile = self._from_file(key, series, unit)
                values = profile.between(0, self.timeline.slots)
            elif isinstance(series, Calendar):
                profile = self._from_calendar(series)
                values = np.array(series.stated_values)
            else:
                values = self._regular_day(np.atleast_1d(series))
                profile = Profile(self.timeline, values, None, known_in_advance=True)
                if np.ptp(values):
                    self._zone_check.add_daily_list(key)
                    self._note_zone()
            wrong = values[(values < least - 1e-12) | (values > most + 1e-12)]
            if len(wrong):
                allowed = f"at least {least:g}" if most == np.inf else f"from {least:g} to {most:g}"
                raise InputError(f"values must be {allowed}, but one is {wrong[0]:g}")
            if unit == "per MWh" and (largest := np.abs(values).max()) > _MOST_PRICE:
                raise InputError(f"a price's size is at most {_MOST_PRICE:g}, not {largest:g}")
        return profile

    def optional(
        self, key: str, series: Series | None, unit: str = "", **bounds: float
    ) -> Profile | None:
        return None if series is None else self.profile(key, series, unit, **bounds)

    def _regular_day(self, values: Floats) -> Floats:
        """A list spread evenly over the day, as each slot's time-weighted mean."""
        slots = self.timeline.slots_per_day
        if slots % len(values) == 0:
            return np.repeat(values, slots // len(values)).astype(float)
        parts = np.lcm(slots, len(values))
        return np.asarray(np.repeat(values, parts // len(values)).reshape(slots, -1).mean(axis=1))

    def _from_calendar(self, calendar: Calendar) -> Profile:
        timeline = self.timeline
        first = timeline.first_slot(-HISTORY_DAYS)
        edges_s = timeline.seconds(first, timeline.slots + 1)
        calendar.check_complete(timeline.origin_s, edges_s[-1], timeline.zone)
        values = calendar.means(edges_s, timeline.zone)
        return Profile(timeline, values, first, known_in_advance=True, calendar=calendar)

    def _from_file(self, key: str, source: SeriesFile, unit: str) -> Profile:
        from evplat.readers.series import read_series
        from evplat.readers.units import currency_matches

        timeline = self.timeline
        series = self.read(source, lambda: read_series(source, self.case.time.timezone))
        if key.endswith((".solar_kw", ".solar.profile")) and series.is_grid_import:
            raise InputError(
                f"column '{series.label}' is what the meter draws from the grid, and not solar "
                "output. Name the column that is (key: column)"
            )
        first = timeline.first_slot(-HISTORY_DAYS)
        edges = timeline.seconds(first, timeline.slots + 1)
        values = self._resampled(key, source, unit, partial(series.resample, edges, unit))
        theirs, ours = series.currency, self.case.currency
        if (
            theirs
            and unit == "per MWh"
            and source.scale == 1
            and not currency_matches(theirs, ours)
        ):
            self.note(
                f"{key}: the file is in {theirs}, the case in {ours}. "
                "Nothing is converted (keys: currency, scale)."
            )
        self.record_file(key, series.findings)
        return Profile(timeline, values, first, known_in_advance=source.known_in_advance)

    def _resampled(
        self, key: str, source: SeriesFile, unit: str, resample: Callable[[float], Floats]
    ) -> Floats:
        """A hook for live sites. `resample` takes the time from which a gap is an error."""
        return resample(self.timeline.origin_s)

    def record_file(self, key: str, findings: Findings) -> None:
        self.record(key, findings.warnings, findings.left_out)
        self._zone_check.add_file(key, findings)
        self._note_zone()

    def _note_zone(self) -> None:
        if warning := self._zone_check.warning:
            self.note(warning)

    def record(self, key: str, warnings: list[str], left_out: dict[str, int]) -> None:
        for warning in warnings:
            prefix = ALERT if warning.startswith(ALERT) else ""
            self.note(f"{prefix}{key}: {warning.removeprefix(ALERT)}")
        if left_out:
            self.rows_left_out[key] = left_out
            reasons = "; ".join(f"{count:,} {reason}" for reason, count in left_out.items())
            self.note(f"{key}: rows left out: {reasons}.")
