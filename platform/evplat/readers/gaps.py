"""The error, with its likely cause and remedy, for a series that lacks values a run needs."""

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.errors import InputError, listing
from evplat.readers import typical_year
from evplat.readers.advice import Remedy, choices, format_remedies
from evplat.readers.clocks import date_order_remedies, day_lengths_s, shift_by_weeks
from evplat.readers.intervals import UNREADABLE
from evplat.readers.series_columns import times_with_offsets
from evplat.readers.series_data import SeriesData
from evplat.readers.stamps import DAY_S
from evplat.readers.zones import changing_near, standard_time


def gap_error(series: SeriesData, edges_s: np.ndarray, missing: Bools) -> InputError:
    """The error for slots without values. It names the likeliest cause and its remedy."""

    def label(seconds: float) -> str:
        return str(pd.Timestamp(seconds, unit="s", tz=series.zone).isoformat(timespec="minutes"))

    gaps = edges_s[np.flatnonzero(np.diff(missing, prepend=False, append=False))].reshape(-1, 2)
    known = np.isfinite(series.values)
    bounds = np.array([series.intervals.start_s[known][0], series.intervals.end_s[known][-1]])
    first, last = shift_by_weeks(bounds, series.zone, series.source.shift_weeks)
    beyond_s = max(first - gaps[0, 0], gaps[-1, 1] - last)
    advice = _format_advice(series, gaps, beyond_s) or _misreading_advice(series)
    if not advice:
        slack_s = 60 if series.intervals.step_s is None else 0  # for irregular stamps
        is_outside = beyond_s > slack_s
        advice = _out_of_range_advice(series, beyond_s) if is_outside else _true_gap_advice(series)
    return InputError(
        f"column '{series.label}' has no values "
        f"{listing((f'from {label(a)} to {label(b)}' for a, b in gaps), most=3)}. "
        f"Its values run from {label(first)} to {label(last)}. {advice}"
    )


def _format_advice(series: SeriesData, gaps: Floats, beyond_s: float) -> str:
    """Advice for gaps that come from registers, counters or a typical year; else empty."""
    if series.whole_meter:
        return f"It is only one of a meter's registers. Set {format_remedies([series.whole_meter])}"
    if series.counter_faults and beyond_s <= DAY_S / 8:
        faults = "; ".join(series.counter_faults)
        remedy = 'Set fill = "linear" to estimate the energy there'
        if beyond_s > 0:  # no line can be drawn at the file's edge
            remedy = "Set fill to a number, or change time.start or time.days"
        return f"{faults[0].upper()}{faults[1:]}. {remedy}"
    if series.source.typical_year:
        return ""
    is_long = np.diff(gaps).max() >= DAY_S
    is_model = bool(series.table.standard and series.table.standard.is_solar)
    if is_long and typical_year.has_mixed_years(series.intervals):
        return "Its months come from different years. Set typical_year = true"
    if is_model and beyond_s > 31 * DAY_S:
        return "To use it in another year, set typical_year = true"
    return ""


def _true_gap_advice(series: SeriesData) -> str:
    """Advice for a gap between values: `fill`, unless a wrong zone could explain it."""
    fill = 'fill = "previous", "linear" or a number'
    days = _days_with_gaps(series)
    changes = (day_lengths_s(days, series.zone) > DAY_S).any()
    if not (changes and _best_remedies(series, choices("timezone", standard_time(series.zone)))):
        return f"The file has none there. Set {fill}"
    cause = f"Clocks in {series.zone} repeat an hour then, and the file has it once"
    if series.source.timezone:
        return f"{cause}. Check that it keeps summer time (key: timezone). If so, set {fill}"
    return (
        f"{cause}. It may keep UTC or standard time, and then has no gap. "
        "Set timezone to the file's own zone"
    )


def _out_of_range_advice(series: SeriesData, beyond_s: float) -> str:
    advice = "The run reaches beyond them: change time.start or time.days"
    known = np.flatnonzero(np.isfinite(series.values))
    start, end = series.intervals.start_s, series.intervals.end_s
    blank_s = max(start[known[0]] - start[0], end[-1] - end[known[-1]])
    if beyond_s <= blank_s and not str(series.source.unit).startswith("cumulative"):
        return (
            "Its rows there have no value. If that stands for a number, such as 0 for solar "
            "output at night, set fill to it. If not, change time.start or time.days"
        )
    assumed = any("(key: timezone)" in text for text in series.findings.warnings)
    if assumed and beyond_s <= DAY_S / 2:
        return f"{advice}. Its times name no zone, and are read as {series.zone} (key: timezone)"
    return advice


def _misreading_advice(series: SeriesData) -> str:
    """Advice for gaps that other keys would close, or that unreadable cells cause; else empty."""
    if better := _fewer_gaps(series):
        return f"It has fewer gaps if you set {format_remedies(better)}"
    causes = (_unreadable_cells(series, column) for column in series.value_columns)
    return next(filter(None, causes), "")


def _unreadable_cells(series: SeriesData, column: str) -> str:
    table, intervals = series.table, series.intervals
    cells = table.text(column)
    lost = intervals.left_out[UNREADABLE] & ~table.is_blank(column)
    # A totals row has no time either, but then it has no digits in its place.
    times = table.frame[series.time.names].astype(str).agg(" ".join, axis=1)[lost]
    if len(times := times[times.str.contains(r"\d")]):
        return (
            f"{len(times):,} rows have a value but a time that cannot be read, such as "
            f"'{times.iloc[0]}' in row {times.index[0] + 1} below the header. Correct them"
        )
    unread = cells.iloc[intervals.row[np.isnan(table.numbers(column)[intervals.row])]]
    if len(unread := unread[unread.str.contains(r"\d")]):
        return (
            f"{len(unread):,} cells cannot be read as numbers, such as '{unread.iloc[0]}' in row "
            f"{unread.index[0] + 1} below the header. Correct them"
        )
    return ""


def _days_with_gaps(series: SeriesData) -> Floats:
    """The midnights of the first 400 days with gaps, and of the day after each."""
    intervals = series.intervals
    gaps = intervals.end_s[:-1][intervals.start_s[1:] > intervals.end_s[:-1]]
    days = np.unique(np.r_[gaps, intervals.start_s[np.isnan(series.values)]] // DAY_S)[:400]
    return np.asarray(np.union1d(days, days + 1) * DAY_S)


def _fewer_gaps(series: SeriesData) -> list[Remedy]:
    source, table = series.source, series.table
    # Local times read on a clock that never changes lack an hour in spring.
    zones = dict.fromkeys(zone for day in _days_with_gaps(series) for zone in changing_near(day))
    remedies = choices("timezone", zones)
    if source.decimal:
        remedies += choices("decimal", {".", ","} - {source.decimal})
    if source.date_order:
        remedies += date_order_remedies()
    times = choices("time", times_with_offsets(table, series.time))
    return _best_remedies(series, times)[:1] or _best_remedies(series, remedies)


def _best_remedies(series: SeriesData, remedies: list[Remedy]) -> list[Remedy]:
    """The remedies that leave the fewest gaps, if fewer than now, and lose no value."""
    defects = [
        (other.defects, remedy)
        for remedy in remedies
        if (other := series.reread(remedy)) and len(other.values) >= len(series.values)
    ]
    least = min((count for count, _ in defects), default=np.inf)
    return [remedy for count, remedy in defects if count == least < series.defects]
