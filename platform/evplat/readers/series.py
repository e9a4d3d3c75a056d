"""Series of prices, loads and the like."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.errors import InputError, blame
from evplat.readers import series_checks
from evplat.readers.advice import Adviser, Doubt, Remedy, choices
from evplat.readers.clashes import RepeatedTime
from evplat.readers.clocks import shifted
from evplat.readers.findings import Findings
from evplat.readers.gaps import gap_error
from evplat.readers.headers import Standard
from evplat.readers.intervals import UNREADABLE, Intervals, find_intervals
from evplat.readers.layouts import UNFOLDED, join_dates, number_quarters, unfold_hours
from evplat.readers.numbers import MISSING
from evplat.readers.series_columns import (
    TimeColumns,
    choose_row,
    find_time_columns,
    find_value_column,
    times_with_offsets,
)
from evplat.readers.sources import SeriesFile
from evplat.readers.stamps import DAY_S
from evplat.readers.table import Table
from evplat.readers.units import (
    kg_per_mwh,
    names_a_load,
    names_a_price,
    says_price,
    series_name,
    stated_currency,
    stated_unit,
)

_KW = {"GW": 1e6, "MW": 1e3, "kW": 1.0, "W": 1e-3}
_KWH = {f"{unit}h": factor for unit, factor in _KW.items()}
# For the unit of a key, the factor from each unit that a file may have.
_FACTORS = {
    "per MWh": series_checks.PER_MWH,
    "MW": {unit: factor / KW_PER_MW for unit, factor in (_KW | _KWH).items()},
    "kW": _KW | _KWH,
}
_RARE_UNITS = ("GW", "GWh", "W", "Wh")


@dataclass(frozen=True)
class Series:
    """`values` are as the file gives them, NaN where it has none."""

    intervals: Intervals
    values: Floats
    value_column: str
    unit: str | None
    currency: str | None
    findings: Findings
    source: SeriesFile
    table: Table
    time: TimeColumns
    zone: str

    @property
    def column(self) -> str:
        """What the key `column` is to say, which in a day's report names a row."""
        return (self.source.column if self.value_column == UNFOLDED else None) or self.value_column

    @property
    def label(self) -> str:
        """What the file calls the values."""
        return series_name(self.table, self.value_column)

    @property
    def is_load(self) -> bool:
        return self.unit in _FACTORS["MW"] if self.unit else names_a_load(self.label)

    @property
    def flaws(self) -> float:
        """The intervals without a value, and the rows without a time."""
        unplaced = self.intervals.left_out[UNREADABLE].sum()
        return float(self.intervals.absent + np.isnan(self.values).sum() + unplaced)

    def reread(self, remedy: Remedy) -> "Series | None":
        return _adviser(self.zone).attempt(self.table, remedy)

    def resample(self, edges_s: np.ndarray, unit: str, needed_from: float) -> Floats:
        """Each slot's time-weighted mean in `unit`, which conserves energy.

        A slot that the file does not cover is NaN before `needed_from`, and an error from then on.
        """
        with blame(self.table.name):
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
                raise gap_error(self, edges_s, needed)
        mean = np.divide(area, covered, out=np.full(len(area), np.nan), where=~missing)
        # A slot inside one interval takes its value as it stands, free of rounding.
        inside = np.clip(np.searchsorted(start, first, "right") - 1, 0, None)
        return np.where(
            (start[inside] <= first) & (first + length <= end[inside]), values[inside], mean
        )

    def converted(self, wanted: str) -> Floats:
        """The values in a key's unit. A key that names none is a ratio, or a carbon intensity."""
        unit, values, name = self.unit, self.values, self.label
        if not wanted and (factor := kg_per_mwh(name)):
            return values if self._scale_converts(factor) else values * factor
        is_price = (self.currency or names_a_price(name)) and not names_a_load(name)
        if unit in ("MWh", "kWh") and wanted == "per MWh" and is_price and not self.source.unit:
            unit = f"per {unit}"
        if wanted in ("MW", "kW") and unit in (None, "MWh", "kWh", "Wh") and not self.source.unit:
            series_checks.refuse_running_total(name, values, unit)
        if unit is None:
            return self._unitless(wanted)
        if wanted and unit not in _FACTORS[wanted]:
            raise InputError(
                f"column '{name}' is in {unit}, but this key needs values in {wanted}. "
                "Choose another column (key: column), unless it is misnamed (key: unit)"
            )
        factor = _FACTORS[wanted][unit] if wanted else 1.0
        if not self.source.unit:
            self._check_prices(unit)
            if unit in _RARE_UNITS and (not wanted or self._scale_converts(factor)):
                return values
        if unit in _KWH:
            values = values * 3600 / (self.intervals.end_s - self.intervals.start_s)
        return values * factor

    def _unitless(self, wanted: str) -> Floats:
        name, values = self.label, self.values
        if self.source.scale == 1:
            series_checks.refuse_unitless(name, values, wanted, self.currency)
        if wanted:
            self.findings.warn(
                f"column '{name}' names no unit and is read as {wanted}; a typical "
                f"value is {np.nanmedian(values):g} (key: unit)."
            )
        return values

    def _check_prices(self, unit: str) -> None:
        name, values, currency = self.label, self.values, self.currency
        typical = np.nanmedian(values)
        if unit == "per kWh" and typical > series_checks.most_per_kwh(currency):
            cause = f"column '{name}' seems to be per kWh, but a typical value is {typical:g}"
            raise series_checks.price_unit_error(cause, values, currency)
        if unit == "per MWh" and self.source.scale == 1:
            series_checks.warn_of_odd_prices(self.findings, name, values, currency)

    def _scale_converts(self, factor: float) -> bool:
        """Whether `scale` is nearer to a unit's factor than to 1, as in a case that converts it."""
        scale = abs(self.source.scale)
        converts = scale > 0 and abs(np.log(scale / factor)) < abs(np.log(scale))
        if converts:
            self.findings.warn(
                f"column '{self.label}' times scale is taken to be in this key's unit. Without "
                "scale, evplat converts the unit that the file names."
            )
        return bool(converts)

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
    table.source = source
    with blame(table.name):
        return _adviser(zone).read(table)


def _adviser(zone: str) -> Adviser[Table, Series]:
    return Adviser(partial(_read, zone=zone), lambda series: series.flaws)


def _read(table: Table, zone: str) -> Series:
    source, findings = table.source, table.findings
    assert isinstance(source, SeriesFile)
    given_time = join_dates(table, source.time)
    unfold_hours(table)
    number_quarters(table)
    choose_row(table, source.column)
    time = find_time_columns(table, given_time)
    column = find_value_column(table, source, time)
    findings.understood |= {"time": " + ".join(time.names), "column": column}
    values = table.numbers(column)
    if np.isnan(values).all():
        others = choices("column", (name for name in table.numeric if name != column))
        marks = choices("decimal", ".,") if column in table.numeric else []
        raise Doubt(f"column '{column}' holds no numbers", marks or others)
    try:
        intervals = find_intervals(table, source, time, values, zone)
    except RepeatedTime:
        if source.time or not (sounder := _by_another_time(table, time, zone)):
            raise
        return sounder
    if np.isnan(values[intervals.row]).all():
        raise InputError(f"column '{column}' has no number in a row with a time")
    _record(table, column, values, intervals)
    unit, currency = _unit(table, source, column)
    findings.understood["unit"] = unit or "not stated"
    values = series_checks.without_codes(findings, column, values[intervals.row])
    if np.isnan(values).all():
        raise InputError(f"column '{column}' holds only codes for no value")
    if unit and unit.startswith("cumulative "):
        values = _rises(column, values, intervals)
        unit = unit.removeprefix("cumulative ")
    series_checks.warn_of_zero_tail(findings, series_name(table, column), values, intervals)
    zone = source.timezone or zone
    return Series(intervals, values, column, unit, currency, findings, source, table, time, zone)


def _rises(column: str, readings: Floats, intervals: Intervals) -> Floats:
    """Each interval's energy. It is unknown beside a gap, and where a new meter starts lower."""
    rises = np.diff(readings)
    rises[(rises < 0) | (intervals.start_s[1:] > intervals.end_s[:-1])] = np.nan
    if np.isnan(rises).all():
        raise InputError(f"column '{column}' does not rise, so it is no running total (key: unit)")
    return np.asarray(np.r_[np.nan, rises] if intervals.stamped_at_end else np.r_[rises, np.nan])


def _by_another_time(table: Table, time: TimeColumns, zone: str) -> Series | None:
    """Where one column of times is wrong at a clock change, another with offsets may be whole."""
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


def _unit(table: Table, source: SeriesFile, column: str) -> tuple[str | None, str | None]:
    """The values' unit and currency. Beside a price, `kWh` says what the price is for."""
    unit, text = stated_unit(table, column, strict=not source.unit)
    if unit in _FACTORS["MW"] and says_price(series_name(table, column)):
        unit = None if unit in _RARE_UNITS else f"per {unit.removesuffix('h')}h"
    return source.unit or unit, stated_currency(table, column, text)


def _record(table: Table, column: str, values: Floats, intervals: Intervals) -> None:
    findings = table.findings
    findings.warnings += intervals.warnings
    findings.guesses += intervals.guesses
    if steps := series_checks.describe_steps(intervals):
        findings.understood["step"] = steps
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
    if table.standard is Standard.ENTSOE:
        series_checks.warn_of_joined_series(table, intervals)
