"""Cumulative meter readings as energy per interval, through glitches, restarts and new meters."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from evplat.arrays import Bools, Floats, Ints
from evplat.errors import InputError
from evplat.readers.advice import choices, format_remedies
from evplat.readers.findings import ALERT
from evplat.readers.intervals import Intervals, count_absent
from evplat.readers.names import says
from evplat.readers.series_data import SeriesData
from evplat.readers.stamps import DAY_S
from evplat.readers.steps import HOUR_S
from evplat.readers.units import KWH

_Series = TypeVar("_Series", bound=SeriesData)
_COUNTER_NAME = r"meter|reading|count|total|cumul|stand|index|regist|state"
_DAILY_NAME = r"today|daily|\bday\b|heute|tages|vandaag|yield"
_LONGEST_GLITCH = 1000
"""In readings."""
_SUSPECT_RATIO = 20
_JUMP_RATIO = 100
_JUMP_KW = 100
"""A lone rise is no load if it is both this large and `_JUMP_RATIO` times all ordinary ones."""


class _Counter:
    """A counter's known readings. A step leads from one reading to the next."""

    def __init__(self, readings: Floats, intervals: Intervals) -> None:
        self.index = np.flatnonzero(np.isfinite(readings))
        """Each reading's interval."""
        stamps_s = intervals.end_s if intervals.stamped_at_end else intervals.start_s
        self.readings, self.time_s = readings[self.index], stamps_s[self.index]
        self.clock_s = (stamps_s + intervals.offset_s)[self.index] % DAY_S
        self.restarts = self._daily_restarts()
        carried = np.cumsum(np.where(self.restarts, self.readings[:-1], 0))
        self.total = self.readings + np.r_[0, carried]
        """The readings as they would be without the daily restarts."""

    def _daily_restarts(self) -> Bools:
        """The steps in which a counter of the day's energy goes back to zero."""
        restarts = np.zeros(max(len(self.readings) - 1, 0), bool)
        falls = np.flatnonzero(np.diff(self.readings) < 0)
        if not len(falls):
            return restarts
        # The usual hour of the falls, and midnight in a tie. Summer time may move it by one.
        hour = (self.clock_s[falls] // HOUR_S).astype(int)
        from_midnight = np.minimum(np.arange(24), 23 - np.arange(24))
        usual = np.argmax(np.bincount(hour, minlength=24) - from_midnight / 24)
        falls = falls[(hour - usual + 1) % 24 <= 2]
        falls = falls[np.diff(self.time_s[falls], append=np.inf) > 3 * HOUR_S]
        changes = np.diff(self.readings)
        near_zero = 3 * np.quantile(np.r_[0, changes[changes > 0]], 0.9, method="lower")
        restarts[falls] = np.mean([self._ends_a_day(fall, near_zero) for fall in falls]) >= 0.5
        return restarts

    def _ends_a_day(self, fall: int, near_zero: float) -> bool:
        """Whether a fall is from about one day's energy to near zero, and lasts."""
        first = int(np.searchsorted(self.time_s, self.time_s[fall] - 25 * HOUR_S))
        day = slice(first, fall + 1)
        rises = np.diff(self.readings[day])
        highest_rate = (rises / np.diff(self.time_s[day])).max(initial=0)
        before, after = self.readings[fall : fall + 2]
        return bool(
            before <= 25 * HOUR_S * highest_rate
            and after <= near_zero
            and after < self.readings[fall - 1]
            and (self.readings[fall + 2 : fall + 3] < before).all()
        )

    def glitches(self) -> Bools:
        """The readings that leave the count, up or down, after which it returns to its course."""
        total = self.total
        wrong = np.zeros(len(total), bool)
        for fall in np.flatnonzero(np.diff(total) < 0):
            if wrong[fall] or wrong[fall + 1]:
                continue
            half = (total[fall] - total[fall + 1]) / 2
            later = total[fall + 1 : fall + _LONGEST_GLITCH]
            earlier = total[max(fall - _LONGEST_GLITCH, 0) : fall + 1][::-1]
            low = int(np.argmax(later >= total[fall]))
            high = int(np.argmax(earlier <= total[fall + 1]))
            # A glitch ends as abruptly as it began, unlike a new meter that catches up.
            is_dip = low and later[low] - later[low - 1] >= half
            is_spike = high and earlier[high - 1] - earlier[high] >= half
            if is_dip and not (is_spike and high < low):
                wrong[fall + 1 : fall + 1 + low] = True
            elif is_spike:
                wrong[fall + 1 - high : fall + 1] = True
        return wrong

    def includes_own_interval(self, intervals: Intervals) -> bool:
        """Whether each day's total opens, at 00:00, with the energy of its first interval."""
        opening = np.flatnonzero(self.restarts[:-1]) + 1
        on_own_clock = self.clock_s[0] == 0 or intervals.offset_s.any()
        if intervals.stamped_at_end or not (len(opening) and on_own_clock):
            return False
        first, second = self.readings[opening], self.readings[opening + 1]
        return bool(((self.clock_s[opening] == 0) & (first > 0.1 * second)).mean() > 0.5)

    def unread_restarts(self, step_s: Floats) -> Bools:
        """The restarts before which the day's closing total was never read."""
        before = np.r_[0, np.diff(self.total)[:-1]]
        from_midnight = self.clock_s[:-1] == 0
        at_zero = (self.readings[1:] <= 0.01 * before) & (before > 0) & ~from_midnight
        return np.asarray(self.restarts & (at_zero | (np.diff(self.time_s) > 1.5 * step_s[:-1])))


def refuse_running_total(series: SeriesData) -> None:
    """Refuse a load that only rises, but for a counter's usual faults.

    An even ramp from near zero may be a made-up load, and gets only an alert.
    """
    name, unit = series.label, series.unit
    known = series.values[np.isfinite(series.values)]
    changes = np.diff(known)
    rises, falls = changes[changes > 0], int((changes < 0).sum())
    if len(rises) < 10 or falls > 0.25 * len(rises):
        return
    totals = [f"cumulative {one}" for one in ("kWh", "Wh", "MWh") if unit in (one, None)]
    text = (
        f"column '{name}' rises from row to row, as a meter's running total does. "
        f"Set {format_remedies(choices('unit', totals))}, unless it is a load after all (key: unit)"
    )
    starts_high = unit and np.median(known[:3]) > 20 * np.median(rises)
    is_likely = starts_high or says(_COUNTER_NAME, name)
    if falls <= 0.02 * len(rises) and is_likely:
        raise InputError(text)
    counter = _Counter(series.values, series.intervals)
    other_falls = (np.diff(counter.total[~counter.glitches()]) < 0).sum()
    if np.ptp(counter.time_s) < 23 * HOUR_S or other_falls > max(1, 0.02 * len(rises)):
        return
    is_daily = counter.restarts.any() and says(_DAILY_NAME, name)
    is_uneven = len(np.unique(rises.round(6))) > 3
    if is_likely or is_daily or is_uneven:
        raise InputError(text)
    series.findings.warn(f"{ALERT}{text}.")


def as_consumption(series: _Series, unit: str) -> _Series:
    """Turn a running total in `unit` into each interval's energy; NaN where it cannot be known.

    With `fill = "linear"`, the energy between two sound readings is spread evenly over the missing
    or wrong ones between them.
    """
    readings, intervals = series.values, series.intervals
    rows = series.table.frame.index.to_numpy()[intervals.row] + 1
    counter = _Counter(readings, intervals)
    if includes_own := counter.includes_own_interval(intervals):
        intervals = replace(intervals, stamped_at_end=True)
        counter = _Counter(readings, intervals)
    wrong = counter.glitches()
    sound = counter.index[~wrong]
    rise, span_s = np.diff(counter.total[~wrong]), np.diff(counter.time_s[~wrong])
    unread = counter.unread_restarts((intervals.end_s - intervals.start_s)[counter.index])
    unread = np.diff(np.r_[0, unread.cumsum()][~wrong]) > 0
    rate_kw = rise * KWH[unit] * HOUR_S / span_s
    ratio = _excess(rate_kw)
    jumps = (ratio >= _JUMP_RATIO) & (rate_kw > _JUMP_KW)

    def describe(at: Ints, text: str) -> list[str]:
        more = f" (and {len(at) - 1:,} more like it)" if len(at) > 1 else ""
        return [
            f"the reading {readings[one]:.12g} in row {rows[one]} below the header{more} {text}"
            for one in at[:1]
        ]

    faults = (
        *describe(counter.index[wrong], "does not fit the readings around it"),
        *describe(sound[1:][jumps], "is too far above the one before to be a load"),
        *describe(sound[1:][rise < 0], "is below the one before, as when a meter is replaced"),
        *describe(sound[1:][unread], "starts a new day, and the last day's total was not read"),
    )
    suspects = describe(
        sound[1:][(ratio >= _SUSPECT_RATIO) & ~jumps],
        f"rises over {_SUSPECT_RATIO} times as fast as the others, and is read as load. Check it.",
    )
    warnings = [f"{fault}, and is not read as load." for fault in faults]
    warnings += [ALERT + text for text in suspects]
    if counter.restarts.any():
        warnings.append("its running total restarts each day, and is read across the restarts.")
    rise[jumps | unread | (rise < 0)] = np.nan
    interpolate = series.source.fill == "linear"
    intervals, energy = _by_interval(intervals, sound, rise, span_s, interpolate=interpolate)
    if includes_own and counter.clock_s[0] == intervals.end_s[0] - intervals.start_s[0]:
        energy[0] = readings[0]
    if np.isnan(energy).all():
        raise InputError(
            f"column '{series.label}' does not rise, so it is no running total (key: unit)"
        )
    series.findings.warnings += warnings
    return replace(series, intervals=intervals, values=energy, unit=unit, counter_faults=faults)


def _excess(rate: Floats) -> Floats:
    """For the few lone steps that stand far above all others, by what factor; else 0."""
    ratio = np.zeros(len(rate))
    rising = np.flatnonzero(rate > 0)
    ranked = rising[np.argsort(-rate[rising])][: min(4 + len(rate) // 500, len(rising) // 2 + 1)]
    # A real peak lasts, so its neighbours rise fast too.
    neighbour = np.maximum(np.r_[0, rate[:-1]], np.r_[rate[1:], 0])
    for count in np.flatnonzero(rate[ranked[:-1]] >= _SUSPECT_RATIO * rate[ranked[1:]]) + 1:
        top = ranked[:count]
        ratio[top] = rate[top] / np.maximum(rate[ranked[count]], neighbour[top])
    return ratio


def _by_interval(
    intervals: Intervals, sound: Ints, rise: Floats, span_s: Floats, *, interpolate: bool
) -> tuple[Intervals, Floats]:
    """Lay the rises between the `sound` readings on the intervals, which widen across gaps."""
    start, end, at_end = intervals.start_s, intervals.end_s, intervals.stamped_at_end
    own_s = np.diff(end if at_end else start)
    step = np.searchsorted(sound, np.arange(len(own_s)), "right") - 1
    inside = (step >= 0) & (step < len(rise))
    energy = np.full(len(own_s), np.nan)
    energy[inside] = rise[step[inside]] * (own_s[inside] / span_s[step[inside]])
    if interpolate:
        known = np.isfinite(energy)
        if at_end:
            start = np.r_[start[0], np.where(known, end[:-1], start[1:])]
        else:
            end = np.r_[np.where(known, start[1:], end[:-1]), end[-1]]
        intervals = replace(intervals, start_s=start, end_s=end, absent=count_absent(start, end))
    else:
        energy[inside] = np.where(np.diff(sound)[step[inside]] == 1, energy[inside], np.nan)
        energy[start[1:] > end[:-1]] = np.nan
    return intervals, np.r_[np.nan, energy] if at_end else np.r_[energy, np.nan]
