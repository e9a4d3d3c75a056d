"""Series of prices, loads and the like."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.errors import InputError, blame, listing
from evplat.readers.clocks import shifted
from evplat.readers.findings import Findings
from evplat.readers.headers import words
from evplat.readers.intervals import Intervals, find_intervals
from evplat.readers.layouts import join_dates, number_quarters, unfold_hours
from evplat.readers.numbers import MISSING
from evplat.readers.series_columns import find_time_columns, find_value_column
from evplat.readers.sources import SeriesFile
from evplat.readers.stamps import DAY_S
from evplat.readers.table import Table
from evplat.readers.units import names_a_price, stated_currency, stated_unit

# For the unit of a key, the factor from each unit that a file may have.
_FACTORS = {
    "per MWh": {"per MWh": 1.0, "per kWh": 1000.0, "cents per kWh": 10.0},
    "MW": {"MW": 1.0, "kW": 1e-3, "MWh": 1.0, "kWh": 1e-3},
    "kW": {"MW": 1e3, "kW": 1.0, "MWh": 1e3, "kWh": 1.0},
}


@dataclass(frozen=True)
class Series:
    """`values` are as the file gives them, NaN where it has none."""

    intervals: Intervals
    values: Floats
    column: str
    unit: str | None
    currency: str | None
    findings: Findings
    source: SeriesFile
    name: str
    zone: str

    def resample(self, edges_s: np.ndarray, unit: str, needed_from: float) -> Floats:
        """Each slot's time-weighted mean in `unit`, which conserves energy.

        A slot that the file does not cover is NaN before `needed_from`, and an error from then on.
        """
        with blame(self.name):
            start, end, values = self._filled(self.converted(unit) * self.source.scale)
            first = shifted(edges_s[:-1].astype(float), self.zone, -self.source.shift_weeks)
            length = np.diff(edges_s)
            area, covered = (
                _integral(start, end, one, first, first + length)
                for one in (values, 1 + 0 * values)
            )
            if isinstance(self.source.fill, float):
                area, covered = area + self.source.fill * (length - covered), length
            # Irregular stamps come seconds after the minute that they stand for.
            missing = covered < length - (60 if self.intervals.step_s is None else 1e-3)
            if (needed := missing & (edges_s[:-1] >= needed_from)).any():
                raise self._gap_error(edges_s, needed)
        mean = np.divide(area, covered, out=np.full(len(area), np.nan), where=~missing)
        # A slot inside one interval takes its value as it stands, free of rounding.
        inside = np.clip(np.searchsorted(start, first, "right") - 1, 0, None)
        return np.where(
            (start[inside] <= first) & (first + length <= end[inside]), values[inside], mean
        )

    def converted(self, wanted: str) -> Floats:
        """The values in a key's unit."""
        unit, values = self.unit, self.values
        is_price = self.currency or names_a_price(self.column)
        if unit in ("MWh", "kWh") and wanted == "per MWh" and is_price and not self.source.unit:
            unit = f"per {unit}"
        if unit is None:
            # Only retail tariffs mention tax, and they are quoted per kWh.
            retail = re.search(r"\b(vat|mwst|tva|btw|iva|moms|mva)\b", words(self.column))
            tiny = 0 < np.nanmax(np.abs(values)) < 5
            if wanted == "per MWh" and self.source.scale == 1 and (tiny or retail):
                raise InputError(
                    f"column '{self.column}' names no unit, and its values look like prices per "
                    'kWh. Set unit = "per kWh", "cents per kWh" or "per MWh"'
                )
            if wanted:
                self.findings.warnings.append(
                    f"column '{self.column}' names no unit and is read as {wanted}; a typical "
                    f"value is {np.nanmedian(values):g} (key: unit)."
                )
            return values
        if wanted and unit not in _FACTORS[wanted]:
            raise InputError(
                f"column '{self.column}' is in {unit}, but this key needs values in {wanted}. "
                "Choose another column, or set unit"
            )
        typical = np.nanmedian(values)
        if unit == "per kWh" and not self.source.unit and typical > _most_per_kwh(self.currency):
            raise InputError(
                f"column '{self.column}' seems to be per kWh, but a typical value is {typical:g}. "
                'Set unit = "per kWh", "cents per kWh" or "per MWh"'
            )
        if unit in ("MWh", "kWh"):
            values = values * 3600 / (self.intervals.end_s - self.intervals.start_s)
        return values * _FACTORS.get(wanted, {}).get(unit, 1.0)

    def _filled(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The intervals that have values, with their gaps closed if the case says how."""
        known, fill = np.isfinite(values), self.source.fill
        start, end, values = (
            self.intervals.start_s[known],
            self.intervals.end_s[known],
            values[known],
        )
        gap = np.flatnonzero(start[1:] > end[:-1])
        if fill is not None and len(gap):
            hours = (start[gap + 1] - end[gap]).sum() / 3600
            self.findings.warnings.append(
                f"{len(gap):,} gaps in the file, {hours:,g} hours in all, are filled with {fill!r}."
            )
        if not (isinstance(fill, str) and len(gap)):
            return start, end, values
        step = self.intervals.step_s or 300.0
        starts = np.union1d(
            start, np.concatenate([np.arange(end[at], start[at + 1], step) for at in gap])
        )
        previous = values[np.searchsorted(start, starts, "right") - 1]
        return (
            starts,
            np.r_[starts[1:], end[-1]],
            previous if fill == "previous" else np.interp(starts, start, values),
        )

    def _gap_error(self, edges_s: np.ndarray, missing: np.ndarray) -> InputError:
        def label(seconds: float) -> str:
            return str(pd.Timestamp(seconds, unit="s", tz=self.zone).isoformat(timespec="minutes"))

        changes = edges_s[np.flatnonzero(np.diff(missing, prepend=False, append=False))].reshape(
            -1, 2
        )
        known = self.intervals.start_s[np.isfinite(self.values)]
        return InputError(
            f"column '{self.column}' has no values "
            f"{listing((f'from {label(a)} to {label(b)}' for a, b in changes), most=3)}. "
            f"Its values run from {label(known[0])} to {label(known[-1])}. "
            "Change time.start or time.days, "
            'check timezone, or set fill = "previous", "linear" or a number'
        )


def _most_per_kwh(currency: str | None) -> float:
    """Above this, a typical price is more likely to be in cents, under a name that is not known."""
    if currency in (None, "EUR", "GBP", "USD", "CHF", "dollars"):
        return 1.5
    return 500 if currency in ("HUF", "JPY", "INR", "ISK", "KRW") else 8


def _without_codes(findings: Findings, column: str, values: Floats) -> Floats:
    """Publishers write -99999 for no value. But markets do clear at -999 and 9999."""
    size = np.abs(values)
    nines = np.isin(np.floor(size), [10.0**digits - 1 for digits in range(3, 11)])
    rest = size[~nines & np.isfinite(size)]
    odd = nines & (size > 20 * np.median(rest)) if len(rest) else np.zeros(len(size), bool)
    codes = odd & (size >= 99999)
    for rows, verdict in ((codes, "count as gaps"), (odd & ~codes, "are read as values")):
        if rows.any():
            findings.warn(
                f"column '{column}' has {rows.sum():,} cells such as {values[rows][0]:.12g}, which "
                f"look like a code for no value and {verdict}."
            )
    return np.where(codes, np.nan, values)


def _integral(start: Floats, end: Floats, values: Floats, low: Floats, high: Floats) -> Floats:
    total = np.cumsum(values * (end - start))
    knots, heights = (
        np.column_stack([start, end]).ravel(),
        np.column_stack([np.r_[0, total[:-1]], total]).ravel(),
    )
    return np.asarray(np.interp(high, knots, heights) - np.interp(low, knots, heights))


def read_series(source: SeriesFile, zone: str = "UTC", table: Table | None = None) -> Series:
    """`zone` is that of times for which neither the file nor `source` gives one."""
    table = table or Table(source)
    with blame(table.name):
        join_dates(table)
        unfold_hours(table)
        number_quarters(table)
        findings, time = table.findings, find_time_columns(table, source)
        column = find_value_column(table, source, time)
        findings.understood |= {"time": " + ".join(time.names), "column": column}
        values = table.numbers(column)
        if np.isnan(values).all():
            raise InputError(f"column '{column}' holds no numbers. Set column, or decimal")
        unit, text = stated_unit(table, column, strict=not source.unit)
        intervals = find_intervals(table, source, time, values, zone)
        if np.isnan(values[intervals.row]).all():
            raise InputError(f"column '{column}' has no number in a row with a time. Set column")
    findings.warnings += intervals.warnings
    blanks = table.text(column).iloc[intervals.row[np.isnan(values[intervals.row])]]
    if len(odd := blanks[~blanks.str.lower().isin(MISSING)]):
        findings.warn(
            f"column '{column}' has {len(odd):,} cells that are no numbers and count as gaps, such "
            f"as '{odd.iloc[0]}' in row {odd.index[0] + 1} below the header."
        )
    for reason, rows in intervals.left_out.items():
        findings.leave_out(reason, table.rows(rows))
    if (intervals.step_s or 0) >= DAY_S:
        findings.warn(f"column '{column}' has no more than one value a day (keys: column, time).")
    unit = source.unit or unit
    findings.understood["unit"] = unit or "not stated"
    return Series(
        intervals,
        _without_codes(findings, column, values[intervals.row]),
        column,
        unit,
        stated_currency(table, column, text),
        findings,
        source,
        table.name,
        source.timezone or zone,
    )
