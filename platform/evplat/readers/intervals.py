"""When each row of a series starts and ends, through both clock changes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats, Ints
from evplat.errors import InputError, listing
from evplat.readers import clocks
from evplat.readers.headers import words
from evplat.readers.patterns import matches, rewrite
from evplat.readers.series_columns import ENDING, TimeColumns
from evplat.readers.session_columns import named
from evplat.readers.sources import SeriesFile
from evplat.readers.stamps import DAY_S, Stamps, parse_clocks, parse_stamps, split_range
from evplat.readers.table import Table

_HOUR_S = 3600
_BLOCK = r"^\D*(\d\d)\D(\d\d)$"


@dataclass(frozen=True)
class Intervals:
    """Distinct intervals in order of time, in seconds since 1970."""

    row: Ints
    start_s: Floats
    end_s: Floats
    step_s: float | None
    """None if the times are irregular, and each value holds until the next."""
    absent: int
    """The intervals between the first and the last that have no row."""
    left_out: dict[str, Bools]
    warnings: list[str] = field(default_factory=list)


def find_intervals(
    table: Table, source: SeriesFile, columns: TimeColumns, values: Floats, zone: str
) -> Intervals:
    """Try each reading that the text allows. Only one may give a consistent series."""
    reader = _Reader(table, source, columns, values, zone)
    orders = clocks.date_orders(table, [reader.stamps])
    readings: dict[str, Intervals] = {}
    errors = []
    for order in orders:
        for attempt in reader.attempts(order):
            if isinstance(attempt, InputError):
                errors.append(attempt)
            elif order not in readings or attempt.absent < readings[order].absent:
                readings[order] = attempt
    if not readings:
        raise errors[0]
    best = min(readings, key=lambda order: readings[order].absent)
    if len(orders) > 1:
        # A missing hour alone decides only if the other reading is whole.
        rivals = [one.absent for order, one in readings.items() if order != best]
        if rivals and min(rivals) <= 4 * readings[best].absent:
            raise clocks.ask_for_order(table, columns.date, orders)
        table.findings.guesses.append(
            f"Dates are read {clocks.ORDER_WORDS[best]}, the only order that fits the rows (key: "
            "date_order)."
        )
    if not source.date_order and _jumps(reader.stamps.days(best)) > 1 + 4 * _jumps(
        reader.stamps.days("swapped")
    ):
        raise clocks.swapped_dates()
    table.findings.understood["dates"] = clocks.ORDER_WORDS[best]
    table.findings.understood["times mark"] = (
        "the end of an interval" if reader.ends else "the start of an interval"
    )
    return readings[best]


def _jumps(days: Floats) -> int:
    return int((np.abs(np.diff(days[np.isfinite(days)])) > 20).sum())


class _Reader:
    def __init__(
        self, table: Table, source: SeriesFile, columns: TimeColumns, values: Floats, zone: str
    ) -> None:
        self._table, self._source, self._columns, self._values = table, source, columns, values
        text, until = split_range(table.text(columns.date))
        self.stamps = parse_stamps(text, serial=True)
        self._counted_s = 0.0  # the length of an hour or period that is given by its number
        label = columns.clock or columns.date
        self.ends = until is None and bool(re.search(ENDING, words(label)))
        self._unlabelled = until is None and not (source.block or named("arrival", [label]))
        if source.block:
            self._read_blocks(table.find(source.block, "block"))
        elif columns.clock:
            self._read_clock(columns.clock)
        elif re.search("settlement ?date|^interval datetime$", words(label)):  # AEMO's ends
            self.ends = bool(np.nan_to_num(self.stamps.clock_s).any())
        elif np.nanmax(self.stamps.clock_s, initial=0) == DAY_S and 0 not in self.stamps.clock_s:
            self.ends = until is None
        self.ends = source.stamp == "end" if source.stamp else self.ends
        self._clock_s = self.stamps.clock_s if columns.clock else np.nan_to_num(self.stamps.clock_s)
        if self.ends and np.isin(self._clock_s % 300, (240, 299)).mean() > 0.9:
            self._clock_s = np.ceil(self._clock_s / 300) * 300  # an hour that ends at 13:59
        self._zoning = clocks.zoning(table, columns.names, self.stamps, zone)

    def attempts(self, order: str) -> Iterator[Intervals | InputError]:
        midnight = self.stamps.days(order, self._source.add_years) * DAY_S
        local, within = midnight + self._clock_s, self._within_hour_s()
        step = (
            self._counted_s or (_HOUR_S if self._columns.part else _usual_step(local))
        ) * self.ends
        if self._unlabelled and not (self.ends or self._source.stamp) and _look_like_ends(local):
            yield InputError(
                f"its times run from {_label(np.nanmin(local))} to {_label(np.nanmax(local))}, as "
                'the ends of intervals would. Set stamp = "end" or "start"'
            )
            return
        ways: list[tuple[Floats, Floats | float]] = [(local - step + within, 0.0)]
        if self.ends:
            ways.append((local + within, -step))  # the end itself is on the clock
        if self._counted_s:
            ways.append((midnight, self._clock_s - step + within))  # counted through the day
        for on_clock, elapsed in ways:
            try:
                yield self._intervals(on_clock, elapsed)
            except InputError as error:
                yield error

    def _read_blocks(self, column: str) -> None:
        text = self._table.text(column)
        hours = rewrite(text.where(matches(text, _BLOCK), ""), _BLOCK, r"\1")
        self.stamps = self.stamps.with_clock(parse_clocks(hours))

    def _read_clock(self, column: str) -> None:
        text, until = split_range(self._table.text(column))
        text = _as_clock_times(rewrite(text, r"^he? ?(\d)", r"\1"))
        clock = parse_clocks(text)
        if until is None and _midnight_closes_the_day(self.stamps, clock.clock_s):
            clock = replace(clock, clock_s=np.where(clock.clock_s == 0, DAY_S, clock.clock_s))
        first, last = (
            (np.nanmin(clock.clock_s), np.nanmax(clock.clock_s))
            if np.isfinite(clock.clock_s).any()
            else (0, 0)
        )
        self.ends, self._unlabelled = (
            one and until is None for one in (self.ends, self._unlabelled)
        )
        if until is None and not matches(text, "[:.]|[ap]m$").any():
            periods = min(
                (24, 48, 96, 288), key=lambda count: abs(np.log(count * _HOUR_S / max(last, 1)))
            )
            if re.search("(settlement|trading) ?period", words(column)):
                periods = max(periods, 48)
            self._counted_s = DAY_S / periods
            clock = replace(clock, clock_s=clock.clock_s * 24 / periods)
            if (
                first > 0
                and last < 24 * _HOUR_S
                and not (self.ends or self._source.stamp)
                and last != 23 * _HOUR_S
            ):
                raise InputError(
                    f"column '{column}' could count from 0 or from 1. "
                    'Set stamp = "start" or "end"'
                )
            self.ends = bool(first > 0)
        elif until is None and first > 0 and last == DAY_S:
            self.ends = True
        self.stamps = self.stamps.with_clock(clock)

    def _within_hour_s(self) -> Floats | float:
        if not self._columns.part:
            return 0.0
        part = self._table.numbers(self._columns.part)
        return np.asarray(
            (part - np.nanmin(part)) * _HOUR_S / (np.nanmax(part) - np.nanmin(part) + 1)
        )

    def _intervals(self, local: Floats, elapsed: Floats | float) -> Intervals:
        values, zoning = self._values, self._zoning
        first, skipped = zoning.instants(local)
        twice = zoning.instants(local, True)[0] > first
        second, warnings = self._second_pass(local, twice)
        start = zoning.instants(local, second)[0] + elapsed
        if (skipped & np.isfinite(values)).any() and not second.any():
            raise InputError(
                f"it has a value at {_label(local[skipped][0])}, which clocks in {zoning.zone} "
                "skip. "
                'Set timezone to the file\'s own, such as "UTC", or "Etc/GMT-1" for UTC+1 all year'
            )
        rows = np.flatnonzero(np.isfinite(start) & ~skipped)
        if not len(rows):
            raise InputError(
                f"column '{self._columns.date}' holds no time that can be read. "
                "Set time or date_order"
            )
        rows = rows[np.lexsort((np.isnan(values[rows]), start[rows]))]
        repeat = np.r_[False, np.diff(start[rows]) == 0]
        clash = repeat & (values[rows] != np.roll(values[rows], 1)) & np.isfinite(values[rows])
        if clash.any():
            raise self._clash(
                np.flatnonzero(start == start[rows[clash][0]]), local, int(clash.sum())
            )
        left_out = {
            "without a readable time": np.isnan(start),
            "in the hour that a clock change skips": skipped,
            "that repeat another row": np.isin(np.arange(len(start)), rows[repeat]),
        }
        rows = rows[~repeat]
        spare = _spare_rows(start[rows], values[rows])
        left_out["that are empty between the values"] = np.isin(np.arange(len(start)), rows[spare])
        rows = rows[~spare]
        length, step, absent = _lengths(start[rows])
        return Intervals(rows, start[rows], start[rows] + length, step, absent, left_out, warnings)

    def _second_pass(self, local: Floats, twice: Bools) -> tuple[Bools, list[str]]:
        """Which rows of the repeated hour are its second pass: by a flag, or else by row order."""
        flag = self.stamps.repeated
        if self._columns.flag:
            flag = flag | matches(
                self._table.text(self._columns.flag), r"(?i)^(y|yes|j|ja|true|t|1|x)$"
            )
        if not twice.any() or (flag[twice].any() and not flag[twice].all()):
            # A flag that is set all summer marks daylight time, which is the first pass.
            return twice & (~flag if flag[~twice].any() else flag), []
        changes = np.sign(np.diff(local[np.isfinite(local)]))
        rising, falling = (changes > 0).sum(), (changes < 0).sum()
        second = np.zeros(len(local), bool)
        second[twice] = (
            pd.Series(local[twice]).groupby(local[twice]).cumcount(ascending=rising >= falling) > 0
        )
        shuffled = min(rising, falling) > max(0.02 * len(local), 4) and second.any()
        return second, [
            "its rows are not in order, so the two passes of the repeated hour may be exchanged."
        ] * bool(shuffled)

    def _clash(self, rows: Ints, local: Floats, count: int) -> InputError:
        table = self._table
        start = f"{_label(local[rows[0]])} has several values"
        for name in table.frame.columns:
            own = table.text(name).iloc[rows]
            if name in table.numeric or name in self._columns.names or own.nunique() < 2:
                continue
            if not self._source.block and matches(own, _BLOCK).all():
                return InputError(
                    f"{start}, since column '{name}' codes the hours, as in '{own.iloc[0]}'. "
                    f'Set block = "{name}", '
                    "and choose a product with where = "
                    f'{{ "{name}" = "{re.sub(r"[0-9].*", "", own.iloc[0])}*" }}'
                )
            return InputError(
                f'{start}. Choose with where, as in where = {{ "{name}" = "{own.iloc[0]}" }}; '
                f"that column has {listing(own.unique(), most=20)}"
            )
        if count <= 12 * (1 + np.ptp(local[np.isfinite(local)]) / (365 * DAY_S)):
            return InputError(
                f"{start}. If a clock change repeats that hour, set timezone to the file's own "
                f"zone; it was read as {self._zoning.zone}"
            )
        return InputError(
            f"{start}. Choose rows with where, or name the columns that give the time with time"
        )


def _as_clock_times(text: pd.Series) -> pd.Series:
    """`1330`, or a spreadsheet's fraction of a day, as `13:30`."""
    if matches(text, r"^\d{4}$").any():
        return rewrite(text.str.pad(4, fillchar="0"), r"^(\d\d)(\d\d)$", r"\1:\2")
    if matches(text, r"^0[.,]\d+$").mean() > 0.5:
        minutes = (pd.to_numeric(text.str.replace(",", "."), errors="coerce") * 1440).round()
        spelt = minutes.dropna().map(lambda at: f"{at // 60:.0f}:{at % 60:02.0f}")
        return spelt.reindex(text.index, fill_value="").astype(text.dtype)
    return text


def _midnight_closes_the_day(dates: Stamps, clock_s: Floats) -> bool:
    """Whether 00:00 comes after the other rows of its date, and so stands for 24:00."""
    same_day = (np.diff(dates.date) == 0).all(axis=0)

    def disorder(times: Floats) -> int:
        steps = np.diff(times)[same_day]
        return int(min((steps > 0).sum(), (steps < 0).sum()))

    late = disorder(np.where(clock_s == 0, DAY_S, clock_s))
    return late < disorder(clock_s) and late <= 0.02 * len(clock_s)


def _look_like_ends(local: Floats) -> bool:
    """Whole days, which begin one step after midnight and end on it.

    Steps below an hour show this on any clock, such as UTC for days that are local.
    """
    times = local[np.isfinite(local)]
    if len(times) <= 20:
        return False
    step = _usual_step(times)
    whole_days = (np.ptp(times) + step + _HOUR_S) % DAY_S <= 2 * _HOUR_S
    period = _HOUR_S if step < _HOUR_S and whole_days else DAY_S
    return bool(times.min() % period == step and times.max() % period == 0)


def _spare_rows(start: Floats, values: Floats) -> Bools:
    """The empty rows of a column that is coarser than its table, such as hours among quarters."""
    steps = np.diff(start[np.isfinite(values)])
    coarse = len(steps) >= 12 and _usual_step(start) < steps.min() == _usual_step(steps.cumsum())
    return np.isnan(values) & (coarse and steps.min() <= _HOUR_S)


def _label(local_s: float) -> str:
    return str(np.datetime64(int(local_s), "s")).replace("T", " ")[:16]


def _usual_step(times: Floats) -> float:
    steps, counts = np.unique(
        np.diff(np.unique(times[np.isfinite(times)].round())), return_counts=True
    )
    return float(steps[counts.argmax()]) if len(steps) else _HOUR_S


def _lengths(start: Floats) -> tuple[Floats, float | None, int]:
    """Each interval's length, the usual one, and the number of intervals that have no row."""
    step, gaps = _usual_step(start), np.diff(start)
    if len(gaps) and (gaps % 60 != 0).mean() > 0.2:
        longest = max(_HOUR_S, 3 * np.median(gaps))
        return np.r_[np.where(gaps <= longest, gaps, step), step], None, int((gaps > longest).sum())
    # Markets change their resolution, so a long run of another usual step is no run of gaps.
    run = np.cumsum(np.diff(gaps, prepend=np.nan) != 0)
    steady = (np.bincount(run)[run] >= 12) & np.isin(gaps, (300, 900, 1800, 3600))
    own = pd.Series(np.r_[np.where(steady, gaps, np.nan), np.nan]).ffill().fillna(step).to_numpy()
    # Blocks of several hours are an hour longer or shorter on the day of a clock change.
    whole = gaps <= own[:-1] + _HOUR_S * (own[:-1] >= 3 * _HOUR_S)
    length = np.r_[np.where(whole, gaps, own[:-1]), own[-1]]
    return length, step, int(np.ceil(gaps / length[:-1] - 1).sum())
