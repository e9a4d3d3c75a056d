"""Typical years: series without a year, or with months from several, laid on a run's years."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from evplat.arrays import Floats, Ints
from evplat.readers.advice import AmbiguityError
from evplat.readers.clocks import Localizer, local_times
from evplat.readers.intervals import Intervals, count_absent
from evplat.readers.layouts import date_part_columns
from evplat.readers.patterns import matches, rewrite
from evplat.readers.stamps import DAY_S, iso_texts
from evplat.readers.steps import HOUR_S
from evplat.readers.table import TITLE_DATE, Table, of_kind

SHOWN_YEAR = 2025
"""The year on which `inspect` lays a typical one."""
_LEAP_YEAR = 2000
_TIME = r"(,? +\d\d?:\d\d.*)$"
_WITHOUT_YEAR = {
    rf"^(\d\d?)([-/.])(\d\d?)\.?{_TIME}": rf"\1\2\3\2 {_LEAP_YEAR}\4",
    rf"(?i)^([a-z]{{3,9}}\.? \d\d?|\d\d?[-. ]+[a-z]{{3,9}}\.?){_TIME}": rf"\1 {_LEAP_YEAR}\2",
}
_STEPS_AN_HOUR = (1, 2, 4, 6, 12)


def supply_year(table: Table, *, allowed: bool) -> None:
    """Date the rows of a table that has no year in a leap year. `allowed` is the key's value."""
    if table.has_intervals or set(of_kind(table.kinds, "stamp", "date")) - {TITLE_DATE}:
        return
    frame = _with_dates(table)
    if frame is None or (TITLE_DATE in frame and len(frame) <= 300 and not table.standard):
        return
    if not allowed:
        raise AmbiguityError(
            "its times have no year",
            [{"typical_year": True}],
            after=" to lay them on each year of the run",
        )
    table.replace(frame.drop(columns=TITLE_DATE, errors="ignore"))
    table.has_years = False


def _with_dates(table: Table) -> pd.DataFrame | None:
    """Dates from a month's and a day's columns, from text, or from a whole year's count of rows."""
    frame = table.frame
    years, months, days = date_part_columns(frame, by_place=False)
    if not years and len(months) == len(days) == 1:
        dates = f"{_LEAP_YEAR}-" + table.text(months[0]) + "-" + table.text(days[0])
        return frame.drop(columns=months + days).assign(Date=dates)
    for name in frame.columns.difference(table.numeric):
        for pattern, with_year in _WITHOUT_YEAR.items():
            if matches(table.text(name, sample=True), pattern).mean() > 0.9:
                return frame.assign(**{name: rewrite(table.text(name), pattern, with_year)})
    return None if years or months or days else _with_counted_times(table)


def _with_counted_times(table: Table) -> pd.DataFrame | None:
    """Times for a table that has none, if its rows are exactly those of a year."""
    frame = table.frame
    year_days = next((one for one in (365, 366) if len(frame) / (24 * one) in _STEPS_AN_HOUR), 0)
    if not year_days:
        return None
    counts = [name for name in table.numeric if _counts_rows(table, name)]
    values = frame.drop(columns=[*counts, *of_kind(table.kinds, "clock")])
    if any(_may_hold_times(table, name) for name in values):
        return None
    first_s = _year_start_s(_LEAP_YEAR + (year_days == 365))
    times = iso_texts(first_s + np.arange(len(frame)) * (year_days * DAY_S / len(frame)))
    return values.assign(Start=times.set_axis(frame.index))


def _may_hold_times(table: Table, name: str) -> bool:
    """Whether a column is text, or large rising numbers, as times in an unknown spelling are."""
    if name not in table.numeric:
        return True
    numbers = table.numbers(name)
    return bool(numbers[0] > 20_000 and (np.diff(numbers) > 0).mean() > 0.99)


def _counts_rows(table: Table, name: str) -> bool:
    is_named = re.search(r"(?i)hour|time|step|index|^1?$", name) and len(table.numeric) > 1
    return bool(is_named and (np.diff(table.numbers(name)) == 1).all())


def _year_start_s(year: int) -> float:
    return float(np.datetime64(str(year), "s").astype(float))


def years_of(instants_s: Floats, zone: str) -> range:
    """The calendar years from the earliest of some instants to the latest."""
    ends = local_times(np.array([instants_s.min(), instants_s.max()]), zone)
    first, last = ends.astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970
    return range(first, last + 1)


def has_mixed_years(intervals: Intervals) -> bool:
    """Whether months come from several years, with long gaps, and none comes twice."""
    months, counts = np.unique(
        intervals.start_s.astype("datetime64[s]").astype("datetime64[M]"), return_counts=True
    )
    # A zone's offset may put a few hours into another month.
    numbers = months[counts > 0.1 * counts.max()].astype(int)
    return bool(np.ptp(numbers) >= 12 and len(np.unique(numbers % 12)) == len(numbers))


def refuse_several_years(table: Table, intervals: Intervals, date_column: str) -> None:
    """A typical year has each date once. A day's overlap at its two ends does no harm."""
    years = intervals.start_s.astype("datetime64[s]").astype("datetime64[Y]")
    repeated = pd.Series(_on_year(intervals.start_s, _LEAP_YEAR)).duplicated().to_numpy()
    if (intervals.end_s - intervals.start_s)[repeated].sum() <= DAY_S:
        return
    distinct, counts = np.unique(years, return_counts=True)
    fullest = distinct[counts >= 0.99 * counts.max()][-1]
    pattern = f"{fullest}*" if table.text(date_column).str.match(r"\d{4}").any() else f"*{fullest}*"
    raise AmbiguityError(
        f"typical_year: it has the same dates in several years, from {distinct[0]} to "
        f"{distinct[-1]}",
        [{"where": table.source.where | {date_column: pattern}}],
        lead="Choose one, as in",
        otherwise="Keep one year",
    )


def laid_on(intervals: Intervals, years: range, *, has_years: bool) -> tuple[Intervals, Ints]:
    """The intervals at the same dates and clock times in each year, and the one that each copies.

    February 29 repeats the 28th where the file lacks it. An hour that the clocks skip is left out,
    and one that they repeat is used twice.
    """
    zone, length_s = intervals.zone, intervals.end_s - intervals.start_s
    local_s = local_times(intervals.start_s, zone) if has_years else intervals.start_s
    template_s, origin = _on_year(local_s, _LEAP_YEAR), np.arange(len(local_s))
    leap_day_s = _year_start_s(_LEAP_YEAR) + 59 * DAY_S
    # Earlier entries win below, so these copies stand only where the file has nothing.
    before_skip = np.flatnonzero(local_times(intervals.start_s + HOUR_S, zone) > local_s + HOUR_S)
    copies = [(before_skip if has_years else origin[:0], HOUR_S)]
    if not (template_s // DAY_S == leap_day_s // DAY_S).any():
        copies.append((np.flatnonzero(template_s // DAY_S == leap_day_s // DAY_S - 1), DAY_S))
    origin = np.concatenate([origin, *(rows for rows, _ in copies)])
    template_s = np.concatenate([template_s, *(template_s[rows] + by_s for rows, by_s in copies)])
    local_s = np.concatenate([_on_year(template_s, year) for year in years])
    localizer = Localizer(zone, np.full(len(local_s), np.nan))
    first_s, skipped = localizer.instants(local_s)
    second_s, _ = localizer.instants(local_s, True)
    kept = np.isfinite(first_s) & ~skipped
    start_s, at = np.unique(np.r_[first_s[kept], second_s[kept]], return_index=True)
    origin = np.tile(np.tile(origin, len(years))[kept], 2)[at]
    end_s = np.minimum(start_s + length_s[origin], np.r_[start_s[1:], np.inf])
    laid = replace(
        intervals,
        row=intervals.row[origin],
        start_s=start_s,
        end_s=end_s,
        offset_s=local_times(start_s, zone) - start_s,
        absent=count_absent(start_s, end_s),
    )
    return laid, origin


def _on_year(local_s: Floats, year: int) -> Floats:
    """The same dates and clock times in a year; NaN for February 29 if it has none."""
    months = local_s.astype("datetime64[s]").astype("datetime64[M]")
    moved = np.datetime64(str(year), "M") + months.astype(int) % 12
    start_s, moved_s, end_s = (
        one.astype("datetime64[s]").astype(float) for one in (months, moved, moved + 1)
    )
    result_s = moved_s + local_s - start_s
    return np.where(result_s < end_s, result_s, np.nan)
