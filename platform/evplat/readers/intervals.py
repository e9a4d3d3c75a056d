"""When each row of a series starts and ends, through both clock changes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats, Ints
from evplat.errors import InputError
from evplat.readers import clashes, clocks, steps
from evplat.readers.advice import AmbiguityError, choices
from evplat.readers.labels import LocalSpans, Placement, TimeLabels, placements
from evplat.readers.patterns import matches
from evplat.readers.series_columns import TimeColumns, other_times
from evplat.readers.sources import SeriesFile
from evplat.readers.stamps import DAY_S, format_time
from evplat.readers.steps import HOUR_S
from evplat.readers.table import LENGTH, Table
from evplat.readers.zones import changing_near, standard_time

UNREADABLE = "without a readable time"


@dataclass(frozen=True)
class Intervals:
    """Distinct intervals in order of time, in seconds since 1970."""

    row: Ints
    start_s: Floats
    end_s: Floats
    step_s: float | None
    """The usual length. None if the times are irregular, and each value holds until the next."""
    absent: int
    """The intervals between the first and the last that have no row."""
    left_out: dict[str, Bools]
    stamped_at_end: bool
    zone: str
    """That of the times without an offset; UTC if all have one."""
    offset_s: Floats
    """How far the file's clock is ahead of UTC, at each start."""
    warnings: list[str]
    guesses: list[str]


def find_intervals(
    table: Table, source: SeriesFile, columns: TimeColumns, values: Floats, zone: str
) -> Intervals:
    """Find each row's interval, trying every date order and clock-change convention that fits."""
    labels = TimeLabels(table, source, columns, zone)
    builder = _IntervalBuilder(labels, values)
    orders = clocks.date_orders(table, [labels.stamps])
    readings: dict[str, Intervals] = {}
    errors = []
    for order in orders:
        for attempt in builder.attempts(order):
            if isinstance(attempt, InputError):
                errors.append(attempt)
            elif order not in readings or attempt.absent < readings[order].absent:
                readings[order] = attempt
            if order in readings and not readings[order].absent:
                break
    if not readings:
        # The order that is tried first may be the wrong one, whose fault nothing can mend.
        raise next(
            (one for one in errors if isinstance(one, AmbiguityError) and one.remedies), errors[0]
        )
    best = min(readings, key=lambda order: readings[order].absent)
    if len(orders) > 1:
        # A missing hour alone decides only if the other reading is whole.
        rivals = [one.absent for order, one in readings.items() if order != best]
        if rivals and min(rivals) <= 4 * readings[best].absent:
            raise clocks.date_order_error(table, columns.date, orders)
        table.findings.guesses.append(
            f"Dates are read {clocks.ORDER_WORDS[best]}, the only order that fits the rows (key: "
            "date_order)."
        )
    jumps, swapped_jumps = (
        _count_date_jumps(labels.stamps.days(order)) for order in (best, "swapped")
    )
    if jumps > 1 + 4 * swapped_jumps and not (source.date_order or table.has_intervals):
        raise clocks.swapped_dates_error()
    table.findings.understood["dates"] = clocks.ORDER_WORDS[best]
    table.findings.understood["times mark"] = (
        "the end of an interval" if labels.ends else "the start of an interval"
    )
    return readings[best]


def _count_date_jumps(days: Floats) -> int:
    return int((np.abs(np.diff(days[np.isfinite(days)])) > 20).sum())


class _IntervalBuilder:
    def __init__(self, labels: TimeLabels, values: Floats) -> None:
        self._table = labels.table
        self._labels = labels
        self._values = values

    def attempts(self, order: str) -> Iterator[Intervals | InputError]:
        try:
            spans = self._labels.spans(order)
        except InputError as error:
            yield error
            return
        for placement in placements(self._labels, spans, self._values):
            try:
                yield self._intervals(spans, placement)
            except InputError as error:
                yield error

    def _intervals(self, spans: LocalSpans, placement: Placement) -> Intervals:
        values, localizer = self._values, self._labels.localizer
        beyond = self._beyond_day(spans, placement)
        unwanted = self._of_other_lengths(spans)
        local = np.where(beyond | unwanted, np.nan, placement.on_clock_s)
        first, skipped = localizer.instants(local)
        twice = localizer.instants(local, True)[0] > first
        second, warnings = self._second_pass(local, twice)
        start = localizer.instants(local, second)[0] + placement.elapsed_s
        if not second.any():
            skipped &= ~self._stamped_before_change(start, skipped)
            self._refuse_skipped_values(local, skipped)
        rows = np.flatnonzero(np.isfinite(start) & ~skipped)
        if not len(rows):
            raise AmbiguityError(
                f"column '{self._labels.columns.date}' holds no time that can be read",
                [*other_times(self._table, self._labels.columns), *clocks.date_order_remedies()],
            )
        rows = rows[np.lexsort((np.isnan(values[rows]), start[rows]))]
        repeat = np.r_[False, np.diff(start[rows]) == 0]
        clash = repeat & (values[rows] != np.roll(values[rows], 1)) & np.isfinite(values[rows])
        if clash.any():
            raise clashes.duplicate_time_error(self._labels, spans, start, rows[clash])
        left_out = {
            UNREADABLE: np.isnan(start) & ~beyond & ~unwanted,
            "for an hour that their day does not have": beyond,
            "in the hour that a clock change skips": skipped,
            "that repeat another row": np.isin(np.arange(len(start)), rows[repeat]),
        }
        rows = rows[~repeat]
        end = self._given_ends(spans, placement, start)[rows]
        offset_s = spans.start_s[rows] - start[rows]
        kept, start, end = _span_empty_rows(
            start[rows], end, np.isfinite(values[rows]), self._labels.ends
        )
        left_out["that are empty between the values"] = np.isin(np.arange(len(values)), rows[~kept])
        end = _interval_ends(start, end)
        length = end - start
        return Intervals(
            row=rows[kept],
            start_s=start,
            end_s=end,
            step_s=None if steps.is_irregular(start) else steps.most_common(length.round()),
            absent=count_absent(start, end),
            left_out=left_out,
            stamped_at_end=self._labels.ends,
            zone=localizer.zone,
            offset_s=offset_s[kept],
            warnings=[*spans.warnings, *warnings],
            guesses=[placement.guess] if placement.guess else [],
        )

    def _of_other_lengths(self, spans: LocalSpans) -> Bools:
        wanted = self._table.source.where.get(LENGTH)
        if wanted is None or LENGTH in self._table.frame:
            return np.zeros(len(spans.start_s), bool)
        minutes = spans.minutes
        if not (own := np.char.mod("%g", minutes) == wanted).any():
            raise InputError(f"where: no row lasts {wanted} minutes")
        return np.asarray(~own)

    def _beyond_day(self, spans: LocalSpans, placement: Placement) -> Bools:
        """Flag the rows that pad a day to 25 hours. A value there means a wrong zone."""
        valued = placement.beyond_day & (np.abs(self._values) > 0)
        if not valued.any():
            return placement.beyond_day
        day = spans.midnight_s[valued][0]
        if zones := changing_near(day):
            raise AmbiguityError(
                f"it has 25 hours on {format_time(day)[:10]}, but clocks in "
                f"{self._labels.localizer.zone} do not go back then",
                choices("timezone", zones),
                best_only=True,
            )
        return np.zeros(len(valued), bool)  # a day that closes with the next one's first time

    def _stamped_before_change(self, start: Floats, skipped: Bools) -> Bools:
        """The rows in the skipped hour that fill a gap after it, as 02:00 written for 03:00."""
        if not skipped.any() or self._labels.numbered:
            return np.zeros(len(start), bool)
        others = start[~skipped & np.isfinite(start)]
        inside = (start > others.min(initial=np.inf)) & (start < others.max(initial=-np.inf))
        valued = skipped & np.isfinite(self._values)
        if (valued & (np.isin(start, others) | ~inside)).any():
            return np.zeros(len(start), bool)
        return np.asarray(valued)

    def _refuse_skipped_values(self, local: Floats, skipped: Bools) -> None:
        values, zone = self._values, self._labels.localizer.zone
        # Where zeros are rare, one in the skipped hour only keeps the day at 24 rows.
        padding = (values == 0) & ((values[~skipped] == 0).mean() < 0.1)
        if (wrong := skipped & np.isfinite(values) & ~padding).any():
            time = local[wrong][0]
            # A file on another clock has the whole hour, and not just a stray row in it.
            is_whole = len(np.unique(local[skipped])) * steps.modal_step(local) > HOUR_S / 2
            zones = dict.fromkeys([*standard_time(zone), *changing_near(time)])
            raise AmbiguityError(
                f"it has a value at {format_time(time)}, which clocks in {zone} skip",
                choices("timezone", zones if is_whole else ()),
                lead="If it keeps another clock, set",
                after="; if not, remove that row",
                otherwise="Remove that row, or correct its time",
                best_only=True,
            )

    def _given_ends(self, spans: LocalSpans, placement: Placement, start: Floats) -> Floats:
        on_clock = spans.end_s - spans.start_s
        end = start + on_clock
        # A longer interval may hold a clock change, and so may one that seems to run backwards.
        unsure = ((on_clock > HOUR_S) | (on_clock <= 0)) & (placement.elapsed_s == 0)
        if unsure.any():
            first, second = (
                self._labels.localizer.instants(spans.end_s, again)[0] for again in (False, True)
            )
            end = np.where(unsure, np.where(first > start, first, second), end)
            end -= HOUR_S * _across_a_skipped_hour(spans, end - start)
        return np.where(np.isnan(spans.end_offset_s), end, spans.end_s - spans.end_offset_s)

    def _second_pass(self, local: Floats, twice: Bools) -> tuple[Bools, list[str]]:
        """Which rows of the repeated hour are its second pass: by a flag, or else by row order."""
        flag = self._labels.stamps.repeated
        if column := self._labels.columns.flag:
            flag = flag | matches(self._table.text(column), r"(?i)^(y|yes|j|ja|true|t|1|x)$")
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


def _across_a_skipped_hour(spans: LocalSpans, length_s: Floats) -> Bools:
    """Flag rows such as 01:00 to 03:00 that span a spring clock change in the wrong zone."""
    step = steps.most_common(length_s[np.isfinite(length_s)])
    rows = length_s == step + HOUR_S
    nights = spans.start_s[rows]
    if step > HOUR_S or len(np.unique(nights // (300 * DAY_S))) < len(np.unique(nights)):
        return np.zeros(len(rows), bool)
    rows[rows] = [time % DAY_S < 4 * HOUR_S and bool(changing_near(time)) for time in nights]
    return np.asarray(rows)


def _span_empty_rows(
    start: Floats, end: Floats, valued: Bools, ends: bool
) -> tuple[Bools, Floats, Floats]:
    """Extend a coarser column's values over the empty rows. Return rows kept, starts and ends."""
    step = steps.coarser_steps(start, valued)
    if not step.any():
        return np.ones(len(start), bool), start, end
    coarse = step > 0
    from_s = start[coarse] - start[coarse] % step[coarse] * ends
    until_s = from_s + step[coarse]
    inside = np.searchsorted(from_s, start, "right") - 1
    kept = valued | (inside < 0) | (start >= until_s[inside])
    start, end = start.copy(), end.copy()
    start[coarse] = from_s
    end[coarse] = until_s
    return kept, start[kept], end[kept]


def _interval_ends(start: Floats, end: Floats) -> Floats:
    """Use the file's ends if they fit its starts. Otherwise infer them from the steps."""
    following = np.r_[start[1:], np.inf]
    given = np.isfinite(end)
    sound = (end > start) & (end <= following + 1)
    if sound.sum() < 0.8 * given.sum():
        given[:] = False
    given &= end > start
    return np.minimum(np.where(given, end, start + steps.lengths_from_starts(start)), following)


def count_absent(start: Floats, end: Floats) -> int:
    gaps = start[1:] - end[:-1]
    if steps.is_irregular(start):
        return int((gaps > 1e-3).sum())
    return int(np.ceil(gaps / (end - start)[:-1]).sum())
