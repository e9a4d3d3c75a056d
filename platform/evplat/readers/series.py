"""Series of prices, loads and the like."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.errors import InputError, blame, listing
from evplat.readers import typical_year
from evplat.readers.advice import Adviser, AmbiguityError, choices, format_remedies
from evplat.readers.clashes import RepeatedTime
from evplat.readers.clocks import shift_by_weeks
from evplat.readers.conversion import RARE_UNITS, convert
from evplat.readers.counters import as_consumption
from evplat.readers.findings import ALERT
from evplat.readers.gaps import gap_error
from evplat.readers.intervals import Intervals, find_intervals
from evplat.readers.layouts import join_dates, number_quarters, unfold
from evplat.readers.series_columns import TimeColumns, find_time_columns, times_with_offsets
from evplat.readers.series_data import SeriesData
from evplat.readers.sources import SeriesFile
from evplat.readers.stamps import DAY_S, format_time
from evplat.readers.table import Table
from evplat.readers.units import KILO, says_price
from evplat.readers.value_columns import (
    choose_row,
    find_value_columns,
    mask_missing_codes,
    read_values,
    series_name,
    stated_currency,
    stated_unit,
)


@dataclass(frozen=True)
class Series(SeriesData):
    """A series that can be converted to a key's unit and resampled to a run's slots."""

    def resample(self, edges_s: np.ndarray, unit: str, needed_from: float) -> Floats:
        """Each slot's time-weighted mean in `unit`, which conserves energy.

        A slot that the file does not cover is NaN before `needed_from`, and an error from then on.
        """
        with blame(self.table.name):
            series = replace(self, values=self.converted(unit) * self.source.scale)
            first = shift_by_weeks(edges_s[:-1].astype(float), self.zone, -self.source.shift_weeks)
            length = np.diff(edges_s)
            if self.source.typical_year:
                span_s = np.r_[first, first + length - 1]
                series = series.laid_on(typical_year.years_of(span_s, self.intervals.zone))
            start, end, values = series._filled()
            area = _integral(start, end, values, first, first + length)
            covered = _integral(start, end, 1 + 0 * values, first, first + length)
            if isinstance(self.source.fill, float):
                area, covered = area + self.source.fill * (length - covered), length
            # Irregular stamps come seconds after the minute that they stand for.
            missing = covered < length - (60 if self.intervals.step_s is None else 1e-3)
            if (needed := missing & (edges_s[:-1] >= needed_from)).any():
                if self.source.typical_year:  # leave the year before the run out of the message
                    years = typical_year.years_of(first[needed][:1], self.intervals.zone)
                    series = self.laid_on(years)
                raise gap_error(series, edges_s, needed)
        mean = np.divide(area, covered, out=np.full(len(area), np.nan), where=~missing)
        # A slot inside one interval takes its value as it stands, free of rounding.
        inside = np.clip(np.searchsorted(start, first, "right") - 1, 0, None)
        is_inside = (start[inside] <= first) & (first + length <= end[inside])
        return np.where(is_inside, values[inside], mean)

    def converted(self, wanted: str) -> Floats:
        return convert(self, wanted)

    def _filled(self) -> tuple[Floats, Floats, Floats]:
        """The intervals that have values, with their gaps closed if the case says how."""
        known, fill = np.isfinite(self.values), self.source.fill
        start, end = self.intervals.start_s[known], self.intervals.end_s[known]
        values = self.values[known]
        if self.table.standard and self.table.standard.is_solar:
            start[0] -= start[0] % 900  # PVGIS's first hour is stamped some minutes past
        gap = np.flatnonzero(start[1:] > end[:-1])
        if fill is not None and len(gap):
            hours = (start[gap + 1] - end[gap]).sum() / 3600
            self.findings.warnings.append(
                f"{len(gap):,} gaps in the file, {hours:,g} hours in all, are filled with {fill!r}."
            )
        if not (isinstance(fill, str) and len(gap)):
            return start, end, values
        step = self.intervals.step_s or 300.0
        added = [np.arange(end[at], start[at + 1], step) for at in gap]
        starts = np.union1d(start, np.concatenate(added))
        previous = values[np.searchsorted(start, starts, "right") - 1]
        filled = previous if fill == "previous" else np.interp(starts, start, values)
        return starts, np.r_[starts[1:], end[-1]], filled


def _integral(start: Floats, end: Floats, values: Floats, low: Floats, high: Floats) -> Floats:
    total = np.cumsum(values * (end - start))
    knots = np.column_stack([start, end]).ravel()
    heights = np.column_stack([np.r_[0, total[:-1]], total]).ravel()
    return np.asarray(np.interp(high, knots, heights) - np.interp(low, knots, heights))


def read_series(source: SeriesFile, zone: str = "UTC", table: Table | None = None) -> Series:
    """Read a series. `zone` applies where neither the file nor `source` gives one."""
    table = table or Table(source)
    table.source = source
    with blame(table.name):
        return _adviser(zone).read(table)


def _adviser(zone: str) -> Adviser[Table, Series]:
    return Adviser(partial(_read, zone=zone), attrgetter("defects"))


def _read(table: Table, zone: str) -> Series:
    source, findings = table.source, table.findings
    assert isinstance(source, SeriesFile)
    time = _arrange(table, source)
    columns = find_value_columns(table, source, time)
    name = " + ".join(columns)
    findings.understood |= {"time": " + ".join(time.names), "column": name}
    values = read_values(table, source, columns, time)
    if np.isnan(values).all():
        others = choices("column", (one for one in table.numeric if one != name))
        marks = choices("decimal", ".,") if name in table.numeric else []
        raise AmbiguityError(f"column '{name}' holds no numbers", marks or others)
    try:
        intervals = find_intervals(table, source, time, values, zone)
    except RepeatedTime:
        if source.time or not (by_offsets := _read_by_offset_column(table, time, zone)):
            raise
        return by_offsets
    if np.isnan(values[intervals.row]).all():
        raise InputError(f"column '{name}' has no number in a row with a time")
    if source.typical_year:
        typical_year.refuse_several_years(table, intervals, time.date)
    _record_findings(table, columns, values, intervals)
    unit, currency = _unit_and_currency(table, source, columns[0])
    findings.understood["unit"] = unit or "not stated"
    values = mask_missing_codes(findings, name, values[intervals.row], unit)
    if np.isnan(values).all():
        raise InputError(f"column '{name}' holds only codes for no value")
    zone = source.timezone or zone
    reread = partial(_adviser(zone).attempt, table)
    series = Series(
        intervals, values, columns, unit, currency, findings, source, table, time, zone, reread
    )
    if unit and unit.startswith("cumulative "):
        series = as_consumption(series, unit.removeprefix("cumulative "))
    _warn_of_zero_tail(series)
    if series.whole_meter:
        findings.warn(
            f"{ALERT}only some of the meter's registers are read, so a part of each day is "
            f"missing. Set {format_remedies([series.whole_meter])} to read them all."
        )
    return series


def _arrange(table: Table, source: SeriesFile) -> TimeColumns:
    """Bring the table to a row for each interval, and find the columns that give its time."""
    given_time = join_dates(table, source.time)
    typical_year.supply_year(table, allowed=source.typical_year)
    unfold(table, source.column)
    number_quarters(table)
    choose_row(table, source.column)
    return find_time_columns(table, given_time if table.has_years else None)


def _read_by_offset_column(table: Table, time: TimeColumns, zone: str) -> Series | None:
    """Read by a column with offsets, if the first choice repeats a time at a clock change."""
    for name in times_with_offsets(table, time):
        series = _adviser(zone).attempt(table, {"time": name})
        if series and series.intervals.step_s and not series.intervals.absent:
            table.findings.guesses.append(
                f"The time is read from '{name}', since '{time.date}' repeats one (key: time)."
            )
            other = table.with_keys({"time": name})
            other.findings = table.findings
            return _read(other, zone)
    return None


def _unit_and_currency(
    table: Table, source: SeriesFile, column: str
) -> tuple[str | None, str | None]:
    """The values' unit and currency. For a price, `kWh` means per kWh."""
    unit, text = stated_unit(table, column, strict=not source.unit)
    if unit in KILO and says_price(series_name(table, column)):
        unit = None if unit in RARE_UNITS else f"per {unit.removesuffix('h')}h"
    return source.unit or unit, stated_currency(table, column, text)


def _record_findings(
    table: Table, columns: list[str], values: Floats, intervals: Intervals
) -> None:
    findings = table.findings
    findings.warnings += intervals.warnings
    findings.guesses += intervals.guesses
    if steps := _describe_steps(intervals):
        findings.understood["step"] = steps
    gaps = intervals.row[np.isnan(values[intervals.row])]
    for column in columns if len(gaps) else ():
        unreadable = np.isnan(table.numbers(column)) & ~table.is_blank(column)
        if len(odd := table.text(column).iloc[gaps[unreadable[gaps]]]):
            findings.warn(
                f"column '{column}' has {len(odd):,} cells that are no numbers and count as gaps, "
                f"such as '{odd.iloc[0]}' in row {odd.index[0] + 1} below the header."
            )
    for reason, rows in intervals.left_out.items():
        findings.leave_out(reason, table.rows(rows))
    if (intervals.step_s or 0) >= DAY_S:
        findings.warn(
            f"column '{columns[0]}' has no more than one value a day (keys: column, time)."
        )
    if table.has_intervals:
        _warn_of_joined_series(table, intervals)


def _describe_steps(intervals: Intervals) -> str | None:
    """Describe the steps of a series that has several; None if it has one."""
    minutes = pd.Series((intervals.end_s - intervals.start_s) / 60)
    changes = np.flatnonzero(minutes.diff() != 0)
    if intervals.step_s is None or len(changes) == 1:
        return None
    if len(changes) > 4:
        return f"from {minutes.min():g} to {minutes.max():g} minutes"
    later = (f"{minutes[at]:g} from {format_time(intervals.start_s[at])} UTC" for at in changes[1:])
    return ", then ".join([f"{minutes[0]:g} minutes", *later])


def _warn_of_joined_series(table: Table, intervals: Intervals) -> None:
    """Warn if rows that follow each other in time have different labels, such as two auctions."""
    incidental = ("start", "end", "resolution", "TimeSeries", "revisionNumber")
    for name, cells in table.frame.iloc[intervals.row].items():
        if name in incidental or cells.dtype == float:
            continue
        if len(codes := cells[cells != ""].unique()) > 1:
            table.findings.warn(
                f"rows that differ in '{name}' ({listing(codes)}) are read as one series "
                "(key: where)."
            )


def _warn_of_zero_tail(series: Series) -> None:
    """Warn if the series ends in an unusually long run of zeros, which may be unpublished hours."""
    known, intervals = np.isfinite(series.values), series.intervals
    zero = series.values[known] == 0
    if not zero[-1:].any():
        return
    run = np.cumsum(np.diff(zero, prepend=False))[zero]
    hours = np.bincount(run, (intervals.end_s - intervals.start_s)[known][zero]) / 3600
    count = int((run == run[-1]).sum())
    longest_other = hours[:-1].max()
    if count > 1 and (hours[-1] > 1.5 * longest_other or hours[-1] >= 24 > longest_other):
        series.findings.warn(
            f"column '{series.label}' ends in {count:,} zeros, the {hours[-1]:g} hours from "
            f"{format_time(intervals.start_s[known][-count])} UTC. They are read as values, but "
            "may be hours that were not yet published."
        )
