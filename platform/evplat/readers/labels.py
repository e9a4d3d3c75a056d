"""The time labels of a series' rows, as local intervals before any zone is applied."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats
from evplat.readers import clocks, steps
from evplat.readers.advice import AmbiguityError, choices
from evplat.readers.durations import parse_durations
from evplat.readers.names import says
from evplat.readers.patterns import matches, rewrite
from evplat.readers.series_columns import ENDING, TimeColumns
from evplat.readers.session_columns import best_named
from evplat.readers.sources import SeriesFile
from evplat.readers.stamps import (
    DAY_S,
    Stamps,
    format_time,
    parse_clocks,
    parse_stamps,
    split_range,
)
from evplat.readers.steps import HOUR_S, modal_step
from evplat.readers.table import Table
from evplat.readers.zones import zone_in_name

BLOCK = r"^\D*(\d\d)\D(\d\d)$"


@dataclass(frozen=True)
class LocalSpans:
    """Each row's interval, in seconds since 1970 as if the clock never changed."""

    midnight_s: Floats
    """The start of the day to which the row belongs."""
    start_s: Floats
    end_s: Floats
    """NaN where the row does not tell."""
    end_offset_s: Floats | float = np.nan
    """The offset from UTC, if the end has its own."""
    warnings: tuple[str, ...] = ()
    offset_s: Floats | float = np.nan
    """The start's offset from UTC; NaN if it has none."""

    @property
    def minutes(self) -> Floats:
        moved_s = np.nan_to_num(self.end_offset_s - self.offset_s)
        return np.asarray((self.end_s - self.start_s - moved_s) / 60)


class TimeLabels:
    def __init__(self, table: Table, source: SeriesFile, columns: TimeColumns, zone: str) -> None:
        self.table = table
        self.source = source
        self.columns = columns
        text, until = split_range(table.text(columns.date))
        self.stamps = parse_stamps(text, serial=True)
        self._until = until
        self.numbered = False
        """Whether rows give the number of an hour or a period, and not a time."""
        name = columns.clock or columns.date
        self.ends = until is None and says(ENDING, name)
        self._unlabelled = until is None and not (source.block or best_named("arrival", [name]))
        if source.block:
            self._read_blocks(table.find(source.block, "block"))
        elif columns.clock:
            self._read_clock(columns.clock)
        elif says("settlement ?date|^interval datetime$", name):  # AEMO's ends
            self.ends = bool(np.nan_to_num(self.stamps.clock_s).any())
        elif np.nanmax(self.stamps.clock_s, initial=0) == DAY_S and 0 not in self.stamps.clock_s:
            self.ends = until is None
        elif self._unlabelled and not self.ends:
            self.ends = self._closes_a_range()
        self._is_stamp_stated = self.ends or bool(source.stamp)
        if self.numbered:
            self.ends = bool(np.nanmin(self.stamps.clock_s, initial=np.inf) > 0)
        self.ends = source.stamp == "end" if source.stamp else self.ends
        self.localizer = clocks.find_localizer(table, columns.names, self.stamps, zone)

    def spans(self, order: str) -> LocalSpans:
        midnight = self.stamps.days(order, self.source.add_years) * DAY_S
        if self.numbered:
            return self._numbered(midnight)
        clock_s = self.stamps.clock_s if self.columns.clock else np.nan_to_num(self.stamps.clock_s)
        local = midnight + (_round_up_ends(clock_s) if self.ends else clock_s)
        if self._unlabelled and not self._is_stamp_stated and self._look_like_ends(local):
            raise AmbiguityError(
                f"its times run from {format_time(np.nanmin(local))} to "
                f"{format_time(np.nanmax(local))}, as the ends of intervals would",
                choices("stamp", ("end", "start")),
                best_only=True,
            )
        if self.columns.part:
            return self._split_hours(midnight, local - HOUR_S * self.ends, HOUR_S)
        if not self.ends:
            return self._from_starts(midnight, local, order)
        # A day that runs to 25:00 pushes the later ones back.
        later_s = HOUR_S * np.searchsorted(np.unique(midnight[clock_s > DAY_S]), midnight)
        in_sequence = local + later_s - np.nan_to_num(self.localizer.offset_s)
        start = local - steps.lengths_from_ends(in_sequence)
        return LocalSpans(np.minimum(midnight, start // DAY_S * DAY_S), start, local)

    def _closes_a_range(self) -> bool:
        """Whether another column has ranges, such as `00:00 - 00:15`, that end at these times."""
        table = self.table
        for name, kind in table.kinds.items():
            until = split_range(table.text(name, sample=True))[1] if kind == "clock" else None
            if until is not None and zone_in_name(name) == zone_in_name(self.columns.date):
                apart_s = parse_clocks(until).clock_s - table.sampled(self.stamps.clock_s)
                return bool((apart_s % DAY_S == 0).mean() > 0.9)
        return False

    def _read_blocks(self, column: str) -> None:
        text = self.table.text(column)
        text = text.where(matches(text, BLOCK), "")
        self.stamps = self.stamps.with_clock(parse_clocks(rewrite(text, BLOCK, r"\1")))
        self._until = rewrite(text, BLOCK, r"\2")

    def _read_clock(self, column: str) -> None:
        text = self.table.text(column).where(np.isfinite(self.stamps.date[0]), "")
        if matches(text, r"^(\d+[.,]0)?$").all():
            text = rewrite(text, r"[.,]0$", "")
        text, self._until = split_range(text)
        text = _as_clock_times(rewrite(text, r"^he? ?(\d)", r"\1"))
        clock = parse_clocks(text)
        if self._until is not None:
            self.ends = self._unlabelled = False
        else:
            if _midnight_closes_the_day(self.stamps, clock.clock_s):
                clock = replace(clock, clock_s=np.where(clock.clock_s == 0, DAY_S, clock.clock_s))
            self.numbered = not matches(text, "[:.]|[ap]m$").any()
            if self.numbered and self.columns.hour:
                clock_s = self._periods_or_hours(clock.clock_s, self.columns.hour)
                clock = replace(clock, clock_s=clock_s)
            last = np.nanmax(clock.clock_s, initial=0)
            if not self.numbered and last in (DAY_S, DAY_S + HOUR_S) and 0 not in clock.clock_s:
                self.ends = True
        self.stamps = self.stamps.with_clock(clock)

    def _periods_or_hours(self, period_s: Floats, hour_column: str) -> Floats:
        """Use the hour's number on days whose period is blank or 0, as before quarter-hours."""
        highest = pd.Series(period_s).groupby(list(self.stamps.date)).transform("max")
        return np.where(highest > 0, period_s, self.table.numbers(hour_column) * HOUR_S)

    def _numbered(self, midnight: Floats) -> LocalSpans:
        name = str(self.columns.clock)
        number = self.stamps.clock_s / HOUR_S
        from_zero = 0 in number
        fewest = 48 if says("(settlement|trading) ?period", name) else 24
        length_s, assumed_days = steps.period_lengths(midnight / DAY_S, number + from_zero, fewest)
        last = np.nanmax(number * length_s, initial=0)
        if not (from_zero or self._is_stamp_stated) and 0 < last < DAY_S and last != 23 * HOUR_S:
            raise AmbiguityError(
                f"column '{name}' could count from 0 or from 1", choices("stamp", ("start", "end"))
            )
        start = midnight + (number - self.ends) * length_s
        spans = self._split_hours(midnight, start, length_s)
        if steps.modal_step(number) != 1:  # the numbers mark blocks of several periods
            spans = replace(spans, end_s=np.full(len(start), np.nan))
        warnings = tuple(
            f"{format_time(day * DAY_S)[:10]} is taken for a part of a day in periods of "
            f"{np.nanmax(length_s[midnight == day * DAY_S]) / 60:g} minutes."
            for day in assumed_days[:3]
        )
        return replace(spans, warnings=warnings)

    def _split_hours(self, midnight: Floats, start: Floats, length_s: Floats | float) -> LocalSpans:
        """Split hours into their numbered parts. Each day may have a different number of parts."""
        if not self.columns.part:
            return LocalSpans(midnight, start, start + length_s)
        part = pd.Series(self.table.numbers(self.columns.part)).where(np.isfinite(midnight))
        if part.max() > 12:  # minutes
            part /= steps.modal_step(part.to_numpy())
        by_day = part.groupby(midnight)
        split = by_day.transform("max") > by_day.transform("min")
        part -= part[split].min() if split.any() else part
        parts = part.groupby(midnight).transform("max") + 1
        # A day that stops within its first hour does not show how many parts that has.
        hours = pd.Series(start).groupby(midnight).transform("nunique")
        parts = parts.where(hours > 1, part.max() + 1)
        whole = ~split & (hours > 1)
        length = length_s / parts.mask(whole, 1).fillna(1).to_numpy()
        start = start + part.mask(whole | (~split & part.isna()), 0).to_numpy() * length
        return LocalSpans(midnight, start, start + length)

    def _from_starts(self, midnight: Floats, start: Floats, order: str) -> LocalSpans:
        table, until = self.table, self._until
        if until is None and self.columns.end:
            until = table.text(self.columns.end)
        if until is None:
            resolution = self.columns.resolution
            length = parse_durations(table.text(resolution)) if resolution else np.nan
            return LocalSpans(midnight, start, start + length)
        ending = parse_stamps(until, serial=True)
        if np.isfinite(ending.date[0]).any():
            end = ending.days(order, self.source.add_years) * DAY_S
            timed = np.isfinite(ending.clock_s).any()  # a spreadsheet leaves out midnight
            end += _round_up_ends(np.nan_to_num(ending.clock_s) if timed else ending.clock_s)
        else:
            ending = parse_clocks(_as_clock_times(until))
            end = midnight + _round_up_ends(ending.clock_s)
        # 23:00 to 00:00 runs into the next day, while 02:45 to 02:00 is the clock going back.
        end += DAY_S * (((end == midnight) & (end <= start)) | (end < start - HOUR_S))
        return LocalSpans(midnight, start, end, ending.offset_s, offset_s=self.localizer.offset_s)

    def _look_like_ends(self, local: Floats) -> bool:
        """Whether the times cover whole days from one step after midnight to midnight.

        With steps below an hour this shows on any clock, such as UTC for local days.
        """
        times = np.unique(local[np.isfinite(local)])
        if np.isfinite(local).sum() <= 20 or len(times) < 2:
            return False
        lengths = steps.lengths_from_ends(times)
        first_s, last_s = lengths[0], lengths[-1]
        spare_s = (np.ptp(times) + first_s + HOUR_S) % DAY_S - HOUR_S
        if last_s < HOUR_S and (abs(spare_s) <= HOUR_S if first_s < HOUR_S else spare_s == 0):
            return bool((times[0] - first_s) % HOUR_S == 0 and times[-1] % HOUR_S == 0)
        last_day = times[-1:] // DAY_S * DAY_S
        closing = (0, clocks.day_lengths_s(last_day, self.localizer.zone)[0])
        return bool(times[0] % DAY_S == first_s and times[-1] % DAY_S in closing)


def _round_up_ends(clock_s: Floats) -> Floats:
    """Round inclusive ends, such as 13:59 or 13:59:59, up to 14:00."""
    known = clock_s[np.isfinite(clock_s)] % 300
    if len(known) and ((known == 240) | (known >= 299)).mean() > 0.9:
        return np.asarray(np.ceil(clock_s / 300) * 300)
    return clock_s


def _as_clock_times(text: pd.Series) -> pd.Series:
    """Rewrite `1330`, or a spreadsheet's fraction of a day, as `13:30`."""
    if matches(text, r"^\d{4}$").any():
        return rewrite(text.str.pad(4, fillchar="0"), r"^(\d\d)(\d\d)$", r"\1:\2")
    if matches(text, r"^0[.,]\d+$").mean() > 0.5:
        minutes = (pd.to_numeric(text.str.replace(",", "."), errors="coerce") * 1440).round()
        times = minutes.dropna().map(lambda at: f"{at // 60:.0f}:{at % 60:02.0f}")
        return times.reindex(text.index, fill_value="").astype(text.dtype)
    return text


def _midnight_closes_the_day(dates: Stamps, clock_s: Floats) -> bool:
    """Whether 00:00 comes after the other rows of its date, and so stands for 24:00."""
    same_day = (np.diff(dates.date) == 0).all(axis=0)

    def disorder(times: Floats) -> int:
        steps = np.diff(times)[same_day]
        return int(min((steps > 0).sum(), (steps < 0).sum()))

    late = disorder(np.where(clock_s == 0, DAY_S, clock_s))
    return late < disorder(clock_s) and late <= 0.02 * len(clock_s)


@dataclass(frozen=True)
class Placement:
    """Each row starts `elapsed_s` after the clock shows `on_clock_s`."""

    on_clock_s: Floats
    elapsed_s: Floats
    beyond_day: Bools
    """Rows for a 24th or 25th hour that their day does not have."""
    guess: str = ""


def placements(labels: TimeLabels, spans: LocalSpans, values: Floats) -> Iterator[Placement]:
    """Yield the ways to place rows on days of a clock change, the likeliest first."""
    start, midnight = spans.start_s, spans.midnight_s
    day_s = clocks.day_lengths_s(midnight, labels.localizer.zone)
    day_s[np.isfinite(labels.localizer.offset_s)] = DAY_S
    into_day = start - midnight
    spare = (into_day >= DAY_S) & (into_day < DAY_S + HOUR_S) & (day_s <= DAY_S)
    yield Placement(start, np.zeros(len(start)), spare)
    if labels.ends:  # the end itself is on the clock
        length = np.where(labels.columns.part is None, spans.end_s - start, HOUR_S)
        length = np.nan_to_num(length, nan=HOUR_S)
        yield Placement(start + length, -length, spare)
    if (np.abs(day_s - DAY_S) > 0).any():
        yield from _hour_25_in_place(labels, spans, day_s, spare)
        yield from _counted_from_midnight(labels, spans, values, day_s, spare)


def _hour_25_in_place(
    labels: TimeLabels, spans: LocalSpans, day_s: Floats, spare: Bools
) -> Iterator[Placement]:
    """Place rows numbered 1, 2, 25, 3, where hour 25 is the repeated hour."""
    into_day = spans.start_s - spans.midnight_s
    extra = (into_day >= DAY_S) & (day_s > DAY_S)
    others = pd.Series(np.where(extra, np.nan, spans.start_s))
    before, after = others.ffill().to_numpy(), others.bfill().to_numpy()
    hour = before // HOUR_S * HOUR_S
    repeats = labels.localizer.instants(hour, True)[0] > labels.localizer.instants(hour)[0]
    if extra.any() and (repeats & (after == hour + HOUR_S))[extra].all():
        on_clock = np.where(extra, hour + into_day - DAY_S, spans.start_s)
        yield Placement(on_clock, np.zeros(len(extra)), spare, "Hour 25 is the repeated hour.")


def _counted_from_midnight(
    labels: TimeLabels, spans: LocalSpans, values: Floats, day_s: Floats, spare: Bools
) -> Iterator[Placement]:
    """Place hours that are counted from midnight, on days that have 23 or 25 of them."""
    start = spans.start_s
    # A stamp made by adding the 25th hour to its date falls on the next day, before that day's own.
    yesterday_s = clocks.day_lengths_s(spans.midnight_s - DAY_S, labels.localizer.zone)
    carried = (yesterday_s > DAY_S) & (start - spans.midnight_s < HOUR_S) & (not labels.numbered)
    carried &= pd.Series(start).duplicated(keep="last").to_numpy()
    if carried.any() and (np.diff(start[np.isfinite(start)]) < 0).mean() > 0.1:
        return  # only the order of the rows could tell the two apart
    midnight = spans.midnight_s - DAY_S * carried
    day_s = np.where(carried, yesterday_s, day_s)
    into_day = start - midnight
    end = np.where(np.isnan(spans.end_s), start + modal_step(start), spans.end_s)
    padding = (into_day >= day_s) & ~(np.abs(values) > 0)
    reach_s = (
        pd.Series(np.where(padding, np.nan, end - midnight)).groupby(midnight).transform("max")
    )
    changes = np.abs(day_s - DAY_S) > 0
    counted = changes & (reach_s == day_s).to_numpy()
    if labels.numbered:
        cut_short = (reach_s < day_s) & ((reach_s != DAY_S) | counted.any())
        counted |= changes & cut_short.to_numpy()
    if counted.any():
        days = " and ".join(format_time(day)[:10] for day in np.unique(midnight[counted])[:2])
        yield Placement(
            np.where(counted, midnight, start),
            np.where(counted, into_day, 0),
            spare | (counted & padding),
            f"Hours are counted from midnight through a clock change, as on {days}.",
        )
