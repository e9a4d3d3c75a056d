"""What a demand charge measures: the intervals that count, and the peaks that a meter has set."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from evplat.arrays import KW_PER_MW, Bools, Floats, Ints, frozen
from evplat.case.bills import DemandCharge
from evplat.case.calendars import Window
from evplat.case.timeline import Timeline
from evplat.errors import InputError
from evplat.tariffs.algebra import NUMBERS, Algebra, Amount, as_number, in_tiers
from evplat.tariffs.periods import Periods

# A plan that ends exactly on a step's edge must not pay the next for a solver's rounding.
STEP_TOLERANCE_KW = 1e-4


class PeakPrices(NamedTuple):
    """A price per MW of the peak that rises with it, for a whole period before tax."""

    from_mw: Floats
    per_mw: Floats
    """From each of those levels up to the next."""

    @classmethod
    def stated_in(cls, terms: DemandCharge) -> "PeakPrices":
        """A charge's own prices. A tier that is cheaper than an earlier one takes that price."""
        per_mw = np.maximum.accumulate(terms.tier_prices_per_kw) * KW_PER_MW
        return cls(np.array([0.0, *terms.tier_ends_kw]) / KW_PER_MW, per_mw)

    @property
    def rises_per_mw(self) -> Floats:
        return np.diff(self.per_mw, prepend=0.0)

    @property
    def free_mw(self) -> float:
        """The level up to which the price is zero."""
        return float(self.from_mw[self.per_mw > 0].min(initial=np.inf))


@dataclass(frozen=True, kw_only=True, eq=False)
class Peak:
    """One demand charge in one billing period, as it stands now. Power is at the site's meter."""

    terms: DemandCharge
    """The charge as the case states it: prices, period, interval and windows."""
    period_end: pd.Timestamp
    """When the period ends, or the run if that is sooner."""
    share: float
    """How much of the period lies in the run. The charge is scaled by it."""
    daily_mw: Floats
    """The highest interval so far of each of the period's days in the run; 0 for days to come."""
    slots: Ints
    """The slots of the view that count towards it."""
    interval: Ints
    """For each of those, its averaging interval, counted from 0."""
    day: Ints
    """For each of those, its place in `daily_mw`."""
    begun_mw: Floats
    """The meter in the slots of interval 0 that are over already."""
    days_after: int = 0
    """How many of the period's days in the run start after the view's horizon."""
    prices: PeakPrices | None = None
    """What a higher peak is expected to add to the bills of the run, where that is not just
    `price_per_kw`: under tiers, a ratchet or a minimum. Plans weigh these in its place."""
    tax_share: float = 0.0
    excludes_solar: bool = False
    """Whether the solar has a meter of its own, and so lowers no peak."""

    @property
    def weight(self) -> float:
        """What the prices of a whole period are multiplied by: `share`, and the tax."""
        return self.share * (1 + self.tax_share)

    @property
    def highest_days(self) -> int:
        """The peak is the mean of this many of `daily_mw`."""
        return min(self.terms.highest_days, len(self.daily_mw))

    @property
    def so_far_mw(self) -> float:
        """The peak that is paid for already."""
        return _mean_of_highest(self.daily_mw, self.highest_days)

    @property
    def price_per_mw(self) -> float:
        """What a rise of the peak above `free_mw` costs; 0 for a stepped charge."""
        if self.prices is None:
            return (self.terms.price_per_kw or 0.0) * KW_PER_MW * self.weight
        reached = self.prices.from_mw <= max(self.so_far_mw, self.prices.free_mw)
        return float(self.prices.per_mw[reached].max(initial=0.0)) * self.weight

    @property
    def free_mw(self) -> float:
        """Intervals up to this cost nothing more, on however many days they come."""
        edges_kw = (step.up_to_kw or np.inf for step in self.terms.steps)
        paid_kw = self.so_far_mw * KW_PER_MW - STEP_TOLERANCE_KW
        edge_kw = next((edge for edge in edges_kw if edge >= paid_kw), self.terms.above_kw)
        edge_mw = edge_kw / KW_PER_MW if self.prices is None else self.prices.free_mw
        total_mw = max(self.so_far_mw, edge_mw) * self.highest_days
        highest = np.sort(self.daily_mw)[::-1][: self.highest_days]
        # Some of the highest days stay, and new days at this level take the others' places.
        staying_mw = np.cumsum(highest) - highest
        return float(((total_mw - staying_mw) / np.arange(len(highest), 0, -1)).min())

    def cost(self, peak_mw: float) -> float:
        """What the period costs if it ends with this peak."""
        if self.prices is None:
            return period_cost(self.terms, peak_mw * KW_PER_MW) * self.weight
        above_mw = np.maximum(peak_mw - self.prices.from_mw, 0)
        return float(self.prices.rises_per_mw @ above_mw) * self.weight

    def reached_mw(self, meter_mw: Floats) -> float:
        """The peak after the view's horizon, if the meter reads this in each of its slots."""
        if not len(self.slots):
            return self.so_far_mw
        total = np.bincount(self.interval, meter_mw[self.slots])
        count = np.bincount(self.interval)
        total[0] += self.begun_mw.sum()
        count[0] += len(self.begun_mw)
        daily_mw = self.daily_mw.copy()
        np.maximum.at(daily_mw, self.day, (total / count)[self.interval])
        return _mean_of_highest(daily_mw, self.highest_days)


def period_cost(terms: DemandCharge, peak_kw: float) -> float:
    """What a whole period costs at this billing demand."""
    for step in terms.steps:
        if step.up_to_kw is None or peak_kw <= step.up_to_kw + STEP_TOLERANCE_KW:
            return step.price
    parts_kw = in_tiers(peak_kw, terms.tier_ends_kw, NUMBERS)
    return float(np.dot(terms.tier_prices_per_kw, np.array(parts_kw)))


def _mean_of_highest(daily: Floats, days: int) -> float:
    return float(np.sort(daily)[-days:].mean())


class Intervals:
    """A charge's averaging intervals over a run. One shorter than a slot is that slot."""

    def __init__(
        self,
        terms: DemandCharge,
        timeline: Timeline,
        *,
        title: str = "",
        earlier_peaks_kw: Sequence[float] = (),
        tax_share: float = 0.0,
        excludes_solar: bool = False,
    ) -> None:
        self.terms = terms
        self.title = title
        self.tax_share = tax_share
        self.excludes_solar = excludes_solar
        self.shown_terms = terms.model_copy(deep=True)
        """A strategy that changes what it is shown does not change its bill."""
        self.timeline = timeline
        self.periods = Periods(timeline, terms.period)
        length_s = max(terms.interval_minutes * 60, timeline.step_s)
        if length_s % timeline.step_s:
            raise InputError(
                f"interval_minutes: {terms.interval_minutes} is not a whole number of slots. "
                "Choose a time.step_minutes that divides it"
            )
        on_clock, into_s = np.divmod(self.periods.clock_s, length_s)
        opens = (np.diff(on_clock, prepend=-1) != 0) | (into_s < timeline.step_s)
        self.number: Ints = np.cumsum(opens) - 1
        """Each slot's interval."""
        self.edges: Ints = np.append(np.flatnonzero(opens), timeline.slots)
        """Each interval's first slot, and the run's end."""
        self.counts = self._inside(terms.windows)
        """Whether each slot counts."""
        self.is_charged: Bools = np.logical_or.reduceat(self.counts, self.periods.edges[:-1])
        """Whether any slot of each period lies in the charge's windows."""
        if terms.ratchet:
            # A month in which the charge is not due can still set a floor for later ones.
            all_year = [window.model_copy(update={"months": None}) for window in terms.windows]
            self.counts |= self._inside(all_year) & ~self.is_charged[self.periods.number]
        self._earlier_peaks_kw = earlier_peaks_kw

    def billed_mw(self, period: int, peaks_mw: Sequence[Amount], algebra: Algebra) -> Amount:
        """A period's billing demand: its peak, or the ratchet's floor if that is higher."""
        if (ratchet := self.terms.ratchet) is None:
            return peaks_mw[period]
        floors = [
            (peaks_mw[earlier] if earlier >= 0 else self._earlier_mw(earlier)) * ratchet.share
            for earlier in range(period - ratchet.lookback_months, period)
            if ratchet.months is None or self.periods.month_of_year(earlier) in ratchet.months
        ]
        return algebra.highest([peaks_mw[period], *floors])

    def _earlier_mw(self, month: int) -> float:
        """The peak of a month before the run, counted back from -1."""
        given = self._earlier_peaks_kw
        if len(given) == 1:
            return given[0] / KW_PER_MW
        return given[month] / KW_PER_MW if -month <= len(given) else 0.0

    def _inside(self, windows: list[Window]) -> Bools:
        timeline = self.timeline
        edges_s = timeline.origin_s + timeline.step_s * self.edges
        inside = sum(window.share(edges_s, timeline.zone) for window in windows)
        return np.asarray((np.asarray(inside) > 1e-9)[self.number])


@dataclass
class PeakState:
    daily_kw: Floats
    """Each day's highest interval so far."""
    daily_slot: Ints
    """The first slot of that interval; -1 where there is none yet."""
    begun_kw: list[float] = field(default_factory=list)
    """The slots so far of the interval under way."""
    now: int = 0

    @classmethod
    def at_start(cls, periods: Periods) -> "PeakState":
        days = periods.day[-1] + 1
        return cls(np.zeros(days), np.full(days, -1))


class PeakRecord:
    """Tracks one meter's peaks under one charge. Call `add` for every slot, in order."""

    def __init__(self, intervals: Intervals, state: PeakState) -> None:
        self.intervals = intervals
        self.periods = intervals.periods
        self.state = state

    def add(self, meter_kw: float) -> None:
        state, intervals, slot = self.state, self.intervals, self.state.now
        state.now += 1
        if not intervals.counts[slot]:
            return
        state.begun_kw.append(meter_kw)
        if intervals.edges[intervals.number[slot] + 1] == state.now:
            mean_kw, day = sum(state.begun_kw) / len(state.begun_kw), self.periods.day[slot]
            if mean_kw > state.daily_kw[day] + 1e-9 or state.daily_slot[day] < 0:
                state.daily_kw[day] = max(mean_kw, 0.0)
                state.daily_slot[day] = state.now - len(state.begun_kw)
            state.begun_kw = []

    def set_peak(self, kw: float) -> None:
        """Make this the peak so far of the period under way, as a real meter shows it."""
        state, periods = self.state, self.periods
        days = self.periods.days(periods.between(state.now, state.now + 1)[0])
        daily_kw = state.daily_kw[days.start : periods.day[state.now] + 1]
        count = self.intervals.terms.highest_days
        highest = np.argsort(-daily_kw, kind="stable")[:count]
        # Where the mean of several days counts, the days that have yet to come count as 0.
        level_kw = kw * min(count, days.stop - days.start) / len(highest)
        if abs(daily_kw[highest].mean() - level_kw) > 1e-6:
            np.minimum(daily_kw, level_kw, out=daily_kw)
            daily_kw[highest] = level_kw
            set_on = days.start + highest
            state.daily_slot[set_on] = np.maximum(state.daily_slot[set_on], 0)

    def peak_kw(self, period: int, before_day: int | None = None) -> float:
        """A period's peak so far, or as it stood when one of the run's local days began."""
        days = self.periods.days(period)
        daily_kw = self.state.daily_kw[days]
        if before_day is not None:
            daily_kw = daily_kw * (np.arange(days.start, days.stop) < before_day)
        return _mean_of_highest(daily_kw, self.intervals.terms.highest_days)

    def peaks_kw(self) -> Floats:
        """Each period's peak so far."""
        periods = self.periods
        if self.intervals.terms.highest_days == 1:
            return np.maximum.reduceat(self.state.daily_kw, periods.day[periods.edges[:-1]])
        return np.array([self.peak_kw(period) for period in range(len(periods.share))])

    def billed_kw(self, period: int, more_kw: Floats | float = 0.0) -> float:
        """A period's billing demand so far, or if each period's peak were that much higher."""
        peaks_kw = self.peaks_kw() + more_kw
        if self.intervals.terms.ratchet is None:
            return float(peaks_kw[period])
        billed_mw = self.intervals.billed_mw(period, list(peaks_kw / KW_PER_MW), NUMBERS)
        return as_number(billed_mw) * KW_PER_MW

    def highest(self, period: int) -> tuple[Ints, Floats]:
        """The intervals that set the peak, highest first: their first slots, and their kW."""
        days = self.periods.days(period)
        slots, kw = self.state.daily_slot[days], self.state.daily_kw[days]
        order = np.argsort(-kw.round(6), kind="stable")
        order = order[slots[order] >= 0][: self.intervals.terms.highest_days]
        return slots[order], kw[order]

    def cost(self, period: int, billed_kw: float) -> float:
        """What a period costs at this billing demand; nothing if the charge's windows miss it."""
        if not self.intervals.is_charged[period]:
            return 0.0
        return period_cost(self.intervals.terms, billed_kw) * float(self.periods.share[period])

    def rise(self, first: int, end: int) -> float:
        """What some whole local days, or the days so far, added to a charge without a ratchet."""
        rise, periods = 0.0, self.periods
        for period in periods.between(first, end):
            rise += self.cost(period, self.peak_kw(period, periods.day[end - 1] + 1))
            if periods.edges[period] < first:
                rise -= self.cost(period, self.peak_kw(period, periods.day[first]))
        return rise

    def standing(self, period: int, first: int, end: int, prices: PeakPrices | None = None) -> Peak:
        """The charge in one period, as a view of some coming slots shows it."""
        intervals, periods = self.intervals, self.periods
        start, stop = periods.edges[period : period + 2]
        slots = np.arange(max(start, first), min(stop, end))
        slots = slots[intervals.counts[slots]]
        days, number = periods.days(period), intervals.number[slots]
        begun = len(slots) and slots[0] == self.state.now
        if prices is None and intervals.terms.tiers:
            prices = PeakPrices.stated_in(intervals.terms)
        end_s = int(intervals.timeline.origin_s + stop * intervals.timeline.step_s)
        return Peak(
            terms=intervals.shown_terms,
            period_end=pd.Timestamp(end_s, unit="s", tz=intervals.timeline.zone),
            share=float(periods.share[period]),
            daily_mw=frozen(self.state.daily_kw[days] / KW_PER_MW),
            slots=slots - first,
            interval=np.cumsum(np.diff(number, prepend=number[:1]) > 0),
            day=periods.day[slots] - days.start,
            begun_mw=frozen(np.array(self.state.begun_kw if begun else []) / KW_PER_MW),
            days_after=max(int(days.stop - 1 - periods.day[end - 1]), 0),
            prices=prices,
            tax_share=intervals.tax_share,
            excludes_solar=intervals.excludes_solar,
        )
