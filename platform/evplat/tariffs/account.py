"""One meter's account under a tariff: what it has read, its bills so far, and those to come."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.tariffs.algebra import NUMBERS, as_number
from evplat.tariffs.bill import Carried, Line, MonthBill, nothing_carried
from evplat.tariffs.peaks import Intervals, Peak, PeakRecord, PeakState
from evplat.tariffs.run_tariff import Month, Readings, RunTariff, Usage


@dataclass
class AccountState:
    net_mw: Floats
    """For each slot of the run; 0 from `now` on."""
    solar_mw: Floats
    peaks: list[PeakState]
    now: int = 0
    carried: list[Carried] = field(default_factory=lambda: [nothing_carried()])
    """What each month has taken over, as far as that has been worked out."""

    @classmethod
    def at_start(cls, slots: int, charges: list[Intervals]) -> Self:
        peaks = [PeakState.at_start(charge.periods) for charge in charges]
        return cls(np.zeros(slots), np.zeros(slots), peaks)


class Use(NamedTuple):
    """The energy and the peaks from which some months' bills are worked out."""

    usages: dict[int, Usage]
    """By month."""
    peaks_mw: list[list[float]]


@dataclass(frozen=True, eq=False)
class BillsAhead:
    """The months from the present one up to `end`, as they stand before slot `first`."""

    tariff: RunTariff
    first: int
    end: int
    readings: Readings
    carried: Carried
    peaks_mw: list[list[float]]
    """So far, by charge and month."""
    peaks: list[dict[int, Peak]]
    """By charge and month, as a view of the slots from `first` to `end` shows them."""

    @property
    def months(self) -> list[Month]:
        return [self.tariff.months[at] for at in self.tariff.periods.between(self.first, self.end)]

    def readings_if(self, net_mw: Floats, solar_mw: Floats) -> Readings:
        """The run's readings, with these in the slots to come."""
        readings = Readings(*(values.copy() for values in self.readings))
        readings.net_mw[self.first : self.end] = net_mw
        readings.solar_mw[self.first : self.end] = solar_mw
        return readings

    def use(self, readings: Readings) -> Use:
        billed_mw = self.tariff.billed_mw(readings)[self.first : self.end]
        peaks_mw = [list(so_far) for so_far in self.peaks_mw]
        for own_mw, peaks in zip(peaks_mw, self.peaks, strict=True):
            for month, peak in peaks.items():
                own_mw[month] = peak.reached_mw(billed_mw)
        usages = {month.number: self.tariff.usage(month, readings) for month in self.months}
        return Use(usages, peaks_mw)


class Account:
    """Call `add` for every slot, in order. `charges` are the site's, the tariff's included."""

    def __init__(
        self,
        tariff: RunTariff,
        charges: list[Intervals],
        import_tariff: Floats,
        state: AccountState,
    ) -> None:
        self.tariff = tariff
        self.state = state
        self.records = list(map(PeakRecord, charges, state.peaks))
        self.readings = Readings(state.net_mw, state.solar_mw, import_tariff)
        self._monthly = [one for one in self.records if one.intervals.terms.is_monthly_price]
        self._others = [one for one in self.records if one not in self._monthly]

    def add(self, net_kw: float, solar_kw: float) -> None:
        state = self.state
        state.net_mw[state.now] = net_kw / KW_PER_MW
        state.solar_mw[state.now] = solar_kw / KW_PER_MW
        state.now += 1
        for record in self.records:
            record.add(net_kw + solar_kw if self.tariff.excludes_solar else net_kw)

    def bill(self, number: int) -> MonthBill:
        """A month's bill so far."""
        month, now = self.tariff.months[number], self.state.now
        usage, end = self.tariff.usage(month, self.readings), min(month.end, now)
        others = [
            Line("demand_charge", record.intervals.title, record.rise(month.first, end))
            for record in self._others
        ]
        carried = self._carried_into(number)
        return MonthBill(self.tariff, month, usage, self._peaks_mw(), carried, NUMBERS, now, others)

    def amounts(self, number: int) -> dict[str, float]:
        """The same by the ledger's accounts."""
        amounts: dict[str, float] = {}
        for line in self.bill(number).lines:
            amounts[line.account] = amounts.get(line.account, 0.0) + as_number(line.amount)
        return amounts

    def ahead(self, end: int) -> BillsAhead:
        first = self.state.now
        months = self.tariff.periods.between(first, end)
        return BillsAhead(
            tariff=self.tariff,
            first=first,
            end=end,
            readings=self.readings,
            carried=self._carried_into(months[0]),
            peaks_mw=self._peaks_mw(),
            peaks=[{at: one.standing(at, first, end) for at in months} for one in self._monthly],
        )

    def _peaks_mw(self) -> list[list[float]]:
        return [(record.peaks_kw() / KW_PER_MW).tolist() for record in self._monthly]

    def _carried_into(self, month: int) -> Carried:
        carried = self.state.carried
        while len(carried) <= month:
            carried.append(self.bill(len(carried) - 1).carried)
        return carried[month]
