"""A tariff laid over a run: its months, the rate of each slot, and how the meter is read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from evplat.arrays import KW_PER_MW, Floats, Ints, total_by
from evplat.case.bills import DemandCharge
from evplat.case.calendars import window_means
from evplat.case.tariff import EnergyRate, Metering
from evplat.case.timeline import Timeline
from evplat.errors import InputError, blame
from evplat.tariffs.algebra import Amount
from evplat.tariffs.peaks import Intervals
from evplat.tariffs.periods import Periods
from evplat.tariffs.reading import Tariff

_WEEK_H = 168
# Where a rate's season ends, these hours of a Monday find its successor first, as in NREL's SAM.
_FIRST_HOURS = [0, 5, 11, 17]


@dataclass(frozen=True)
class Month:
    number: int
    """Counted from the run's first."""
    label: str
    first: int
    end: int
    share: float
    """How much of it lies in the run."""
    days: int
    """In the whole month."""
    fuel_adjustment: float
    minimum: float
    """For the part of it that lies in the run."""
    rates: list[int]
    """The energy rates that hold in it."""
    successors: list[int]
    """For each of those, the rate that takes over its credits in the next month."""
    year_share: float | None
    """If it ends the billing year or the run: how much of that year lies in the run."""

    @property
    def slots(self) -> slice:
        return slice(self.first, self.end)


class Readings(NamedTuple):
    """By slot of the run."""

    net_mw: Floats
    solar_mw: Floats
    """After any is curtailed."""
    import_tariff: Floats
    """The price of `terms.import_tariff`, per MWh."""


class Usage(NamedTuple):
    """What a month's bill is worked out from, beside the peaks."""

    bought_mwh: dict[int, Amount]
    """By rate. Under net metering it is net of export, and may be negative."""
    sold_mwh: dict[int, Amount]
    import_tariff: Amount
    """What `terms.import_tariff` comes to."""


class RunTariff:
    def __init__(self, tariff: Tariff, timeline: Timeline, charges: list[Intervals]) -> None:
        """`charges` are all the site's demand charges, with the tariff's `hours_of_use` last."""
        rules = self.rules = tariff.rules
        self.timeline = timeline
        self.charges = [charge for charge in charges if charge.terms.is_monthly_price]
        """Those that are monthly prices per kW. Only they count towards a minimum."""
        self.hours_of_use = len(self.charges) - 1 if tariff.hours_of_use else None
        """The place in `charges` of the one that tiers per kW go by."""
        self.metering: Metering = rules.metering or "net_billing"
        self.periods = Periods(timeline, "month")
        with blame("energy"):
            self.rate_share = _rate_shares(rules.energy, timeline)
        """Slots by rates."""
        self.interval = self._netting_intervals()
        """Each slot's interval, within which import and export cancel."""
        fixed_periods = (
            Periods(timeline, rules.fixed_period) if rules.fixed_period else self.periods
        )
        self.fixed_by_slot = (rules.fixed_charge or 0.0) * fixed_periods.slot_share
        self.months = [self._month(number) for number in range(len(self.periods.labels))]

    @property
    def excludes_solar(self) -> bool:
        return self.metering == "buy_all_sell_all"

    @property
    def hours_of_use_per_kw(self) -> float:
        """The most that a kW of billing demand can change a month's bill through tiers per kW."""
        return max(
            (
                max(tier.up_to_kwh_per_kw or 0, 31 * (tier.up_to_kwh_per_kw_day or 0))
                * float(np.ptp(rate.prices))
                / KW_PER_MW
                for rate in self.rules.energy
                for tier in rate.tiers
            ),
            default=0.0,
        )

    def is_linear(self, *, exports: bool) -> bool:
        """Whether the bill is just the stated prices on each slot's flow and on each peak."""
        rules = self.rules
        if rules.tax_share or any(rate.tiers for rate in rules.energy):
            return False
        if any(charge.terms.tiers or charge.terms.ratchet for charge in self.charges):
            return False
        nets_slots = self.interval[-1] + 1 == self.timeline.slots and "net_billing" in self.metering
        if exports and not nets_slots:
            return False
        is_credited = exports and any(rate.sell_price for rate in rules.energy)
        least = np.zeros(self.timeline.slots) if is_credited else self.fixed_by_slot
        # A minimum that the fixed charge covers never binds.
        return all(
            max(month.minimum, (rules.yearly_minimum or 0.0) / 12 * month.share)
            <= max(least[month.slots].sum(), 0) + 1e-6
            for month in self.months
        )

    def billed_mw(self, readings: Readings) -> Floats:
        """What the utility's meter reads. Under buy all, sell all, the solar has another."""
        return readings.net_mw + readings.solar_mw if self.excludes_solar else readings.net_mw

    def usage(self, month: Month, readings: Readings) -> Usage:
        own = Readings(*(values[month.slots] for values in readings))
        bought_mw, sold_mw = self.billed_mw(own), np.zeros(month.end - month.first)
        if self.metering != "net_metering":
            interval = self.interval[month.slots] - self.interval[month.first]
            count = np.bincount(interval)
            mean_mw = (total_by(interval, bought_mw, len(count)) / count)[interval]
            bought_mw = np.maximum(mean_mw, 0)
            sold_mw = own.solar_mw if self.excludes_solar else bought_mw - mean_mw
        import_tariff = float(np.maximum(own.net_mw, 0) @ own.import_tariff) * self.timeline.dt_h
        return Usage(self.by_rate(month, bought_mw), self.by_rate(month, sold_mw), import_tariff)

    def by_rate(self, month: Month, mw: Floats) -> dict[int, Amount]:
        """The energy in each rate, of a power in each of a month's slots."""
        mwh = (mw @ self.rate_share[month.slots] * self.timeline.dt_h).tolist()
        return {rate: mwh[rate] for rate in month.rates}

    def by_slot(self, prices: Floats, first: int, end: int) -> Floats:
        """Some slots' prices, from a table of months by rates."""
        of_month = prices[self.periods.number[first:end]]
        return np.asarray((self.rate_share[first:end] * of_month).sum(axis=1))

    def _netting_intervals(self) -> Ints:
        if self.metering != "hourly_net_billing" or self.timeline.dt_h >= 1:
            return np.arange(self.timeline.slots)
        hourly = DemandCharge.model_validate({"price_per_kw": 0, "interval_minutes": 60})
        return Intervals(hourly, self.timeline).number

    def _month(self, number: int) -> Month:
        periods, rules = self.periods, self.rules
        first, end = periods.edges[number : number + 2].tolist()
        of_year, true_up = periods.month_of_year(number), rules.true_up_month or 12
        ends_year = of_year == true_up or end == self.timeline.slots
        year_start = max(number - (of_year - true_up - 1) % 12, 0)
        rates, days = self._rates_in(number), int(periods.length_days[number])
        minimum = max(rules.monthly_minimum or 0.0, (rules.daily_minimum or 0.0) * days)
        return Month(
            number=number,
            label=periods.labels[number],
            first=first,
            end=end,
            share=float(periods.share[number]),
            days=days,
            minimum=minimum * float(periods.share[number]),
            fuel_adjustment=rules.fuel_adjustment[of_year - 1] if rules.fuel_adjustment else 0.0,
            rates=rates,
            successors=rates if ends_year else [self._successor(one, number) for one in rates],
            year_share=periods.share[year_start : number + 1].sum() / 12 if ends_year else None,
        )

    def _rates_in(self, month: int) -> list[int]:
        """A month's energy rates. Net metering adds those outside the run, for their credits."""
        first, end = self.periods.edges[month : month + 2]
        rates = np.flatnonzero(self.rate_share[first:end].any(axis=0))
        if self.metering == "net_metering" and len(rates):
            rates = np.union1d(rates, self._usual_week(month))
        return list(rates.tolist())

    def _successor(self, rate: int, month: int) -> int:
        """The rate itself if it goes on, or else the one that takes over its time of day."""
        if self.metering != "net_metering" or rate in self._rates_in(month + 1):
            return rate
        hours = np.r_[_FIRST_HOURS, np.arange(_WEEK_H)]
        hour = hours[(self._usual_week(month)[hours] == rate).argmax()]
        return int(self._usual_week(month + 1)[hour])

    def _usual_week(self, month: int) -> Ints:
        """The rate in the middle of each hour of a month's second week, from Monday."""
        day = pd.Timestamp(f"{self.periods.labels[month]}-08 00:30")
        monday = day + pd.Timedelta(days=-day.weekday() % 7)
        start_s = int(monday.tz_localize(self.timeline.zone, ambiguous=True).timestamp())
        instants_s, week = start_s + 3600 * np.arange(_WEEK_H), np.zeros(_WEEK_H, np.int64)
        for number, rate in enumerate(self.rules.energy):
            for window in rate.windows:
                week[window.covers(instants_s, self.timeline.zone)] = number
        return week


def _rate_shares(rates: list[EnergyRate], timeline: Timeline) -> Floats:
    """Slots by rates: the share of each slot in which each rate holds."""
    edges_s = timeline.seconds(0, timeline.slots + 1)
    shares = np.zeros((timeline.slots, len(rates)))
    for number in range(len(rates)):
        periods = [
            (window, float(rate is rates[number]))
            for rate in rates[number:]
            for window in rate.windows
        ]
        shares[:, number] = window_means(periods, 0.0, edges_s, timeline.zone)
    if rates and (gaps := shares.sum(axis=1) < 1 - 1e-9).any():
        raise InputError(
            f"no rate holds at {timeline.label(int(gaps.argmax()))}. Start the list with a rate "
            "that has no window"
        )
    return shares
