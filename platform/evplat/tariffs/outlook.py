"""What one more MWh or MW is expected to add to the run's bills, for plans of a day or two.

The latest week is taken to repeat, in several scenarios of more or less load. The bills of those
are worked out again with a little more in each rate, and with other peaks. So a plan pays the tier
in which the month is likely to end, and a new peak costs in every month that a ratchet takes it to.
"""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Literal, TypeAlias

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.tariffs.account import BillsAhead
from evplat.tariffs.algebra import NUMBERS, Amount, as_number, as_numbers, total_of
from evplat.tariffs.bill import lines_of
from evplat.tariffs.peaks import PeakPrices
from evplat.tariffs.run_tariff import Readings, RunTariff, Usage

_Raised: TypeAlias = Literal["bought", "sold", "import_tariff"]
_DAYS_PRICED = 14
"""Plans that look further find the first tiers' prices there."""
# Assumed: the standard deviation of the load to come, as a share of the latest week's.
_SPREAD = 0.2
_SCENARIOS = 7
_DEVIATIONS = np.array(
    [[NormalDist().inv_cdf((at + 0.5) / _SCENARIOS)] for at in range(_SCENARIOS)]
)
_STEP_MWH = 1e-3
_LEVELS = np.array([0.5, 0.75, 1, 1.1, 1.25, 1.5, 2, 3])
"""The peaks that are tried, as multiples of the expected one."""
_LIKELY = 1.25
_LEAST_MW = 1e-3
_SAME_MW = 1e-6
# A minimum or a surplus of credits makes energy look free, but only while plans stay thrifty.
# So this share of every price always counts.
_ALWAYS_COUNTED = 0.1


@dataclass
class Outlook:
    slot: int
    """When it was made."""
    import_price: Floats
    """Months by rates, per MWh."""
    sell_price: Floats
    import_tariff_weight: Floats
    """By month, what a unit of `terms.import_tariff` adds to the bills."""
    peak_prices: list[dict[int, PeakPrices]] = field(default_factory=list)
    """By charge and month."""


def first_tiers(tariff: RunTariff, slot: int = -1) -> Outlook:
    """The prices as they are stated. They are exact if no rule bends the bill."""
    rates, months = tariff.rules.energy, tariff.months
    taxed = np.full((len(months), 1), 1 + (tariff.rules.tax_share or 0.0))
    fuel = np.array([[month.fuel_adjustment] for month in months])
    import_price = (np.array([rate.prices[0] for rate in rates]) + fuel).round(9) * taxed
    sell_price = np.array([rate.sell_prices[0] for rate in rates]) * taxed
    return Outlook(slot, import_price, sell_price, taxed[:, 0].copy())


def outlook_end(tariff: RunTariff, now: int) -> int:
    """The end of the last month whose bill the coming days can change."""
    rules = tariff.rules
    reach = [one.terms.ratchet.lookback_months for one in tariff.charges if one.terms.ratchet]
    reach.append(11 if rules.yearly_minimum or tariff.metering == "net_metering" else 0)
    last = min(_priced_months(tariff, now)[-1] + max(reach), len(tariff.months) - 1)
    return tariff.months[last].end


def expected_prices(ahead: BillsAhead, latest: Readings) -> Outlook:
    """`latest` holds whole days that are taken to repeat from now on."""
    tariff, outlook = ahead.tariff, first_tiers(ahead.tariff, ahead.first)
    trials = _Trials(ahead, latest)
    months = _priced_months(tariff, ahead.first)
    rates = [(month, rate) for month in months for rate in tariff.months[month].rates]
    columns = [(trials.step("bought", *at), trials.step("sold", *at)) for at in rates]
    weights = [trials.step("import_tariff", month) for month in months]
    peaks = [
        {month: trials.peak_at_levels(charge, month) for month in months}
        for charge in range(len(tariff.charges))
    ]
    added = trials.added_cost()
    for at, (buying, selling) in zip(rates, columns, strict=True):
        stated, price = outlook.import_price[at], round(added[buying] / _STEP_MWH, 4)
        is_surplus = tariff.metering == "net_metering" and stated > 0
        outlook.import_price[at] = max(price, _ALWAYS_COUNTED * stated) if is_surplus else price
        outlook.sell_price[at] = round(-added[selling] / _STEP_MWH, 4)
    outlook.import_tariff_weight[months] = (added[weights] / _STEP_MWH).round(6)
    for charge, tried in enumerate(peaks):
        prices = {}
        for month, (levels_mw, own) in tried.items():
            cost = added[own] / ahead.peaks[charge][month].weight
            expected_mw = trials.expected_mw(charge, month)
            least = _least_per_mw(tariff, charge, expected_mw)
            is_unpaid = levels_mw[:-1] > trials.paid_mw(charge, month) - _SAME_MW
            least_per_mw = np.where(is_unpaid, least, 0.0)
            prices[month] = _rising_prices(levels_mw, cost, expected_mw, least_per_mw)
        outlook.peak_prices.append(prices)
    return outlook


def _priced_months(tariff: RunTariff, now: int) -> range:
    timeline = tariff.timeline
    end = min(now + _DAYS_PRICED * timeline.slots_per_day, timeline.slots)
    return tariff.periods.between(now, end)


def _least_per_mw(tariff: RunTariff, charge: int, expected_mw: float) -> float:
    """Under tiers per kW that fall, a peak so high that all energy is in the first looks free.

    Plans would then keep it that high. So a share of its highest price always counts, and all of
    it while no load is known.
    """
    falls = any(rate.prices[-1] < rate.prices[0] for rate in tariff.rules.energy)
    if charge != tariff.hours_of_use or not falls:
        return 0.0
    share = _ALWAYS_COUNTED if expected_mw > _LEAST_MW else 1.0
    return share * tariff.hours_of_use_per_kw * KW_PER_MW


def _rising_prices(
    levels_mw: Floats, cost: Floats, expected_mw: float, least_per_mw: Floats
) -> PeakPrices:
    """The nearest prices that never fall, so that plans stay linear.

    Up to the peaks that are likely, a fall is averaged away. Beyond, it is not counted on.
    """
    widths_mw = np.diff(levels_mw)
    per_mw = np.diff(cost) / widths_mw
    likely = levels_mw[:-1] < _LIKELY * expected_mw
    from scipy.optimize import isotonic_regression  # slow to import, and few cases come here

    per_mw[likely] = isotonic_regression(per_mw[likely], weights=widths_mw[likely]).x
    per_mw = np.maximum.accumulate(np.maximum(per_mw.round(2), least_per_mw))
    rises = np.diff(per_mw, prepend=-1) > 0
    return PeakPrices(np.r_[0.0, levels_mw[1:-1]][rises], per_mw[rises])


class _Trials:
    """Changes to the expected use, one to a column. All are billed at once, in every scenario."""

    def __init__(self, ahead: BillsAhead, latest: Readings) -> None:
        self._ahead = ahead
        net_mw, solar_mw, price = (np.resize(one, ahead.end - ahead.first) for one in latest)
        readings = ahead.readings_if(net_mw, solar_mw)
        readings.import_tariff[ahead.first : ahead.end] = price
        self._expected = ahead.use(readings)
        load_mw = ahead.tariff.billed_mw(readings)[ahead.first : ahead.end]
        readings.net_mw[ahead.first : ahead.end] += _SPREAD * np.abs(load_mw)
        self._busier = ahead.use(readings)
        self._count = 1
        self._steps: dict[tuple[_Raised, int, int], int] = {}
        """By what is raised, the month and the rate: the column."""
        self._levels: dict[tuple[int, int], tuple[Floats, slice]] = {}

    def step(self, what: _Raised, month: int, rate: int = 0) -> int:
        """Add a trial in which one amount is a little higher, and return its column."""
        self._steps[what, month, rate] = self._count
        self._count += 1
        return self._count - 1

    def expected_mw(self, charge: int, month: int) -> float:
        return max(self._expected.peaks_mw[charge][month], _LEAST_MW)

    def paid_mw(self, charge: int, month: int) -> float:
        """The billing demand so far: the peak, or a ratchet's floor."""
        intervals, so_far_mw = self._ahead.tariff.charges[charge], self._ahead.peaks_mw[charge]
        return as_number(intervals.billed_mw(month, [*so_far_mw], NUMBERS))

    def peak_at_levels(self, charge: int, month: int) -> tuple[Floats, slice]:
        """The levels from the peak so far upwards, among them where prices are known to change."""
        intervals, so_far_mw = self._ahead.tariff.charges[charge], self._ahead.peaks_mw[charge]
        floor_mw = self.paid_mw(charge, month)
        ends_mw = np.array(intervals.terms.tier_ends_kw) / KW_PER_MW
        levels_mw = np.r_[_LEVELS * self.expected_mw(charge, month), floor_mw, ends_mw]
        levels_mw = np.unique(np.r_[levels_mw, 2 * levels_mw.max()])
        levels_mw = np.r_[so_far_mw[month], levels_mw[levels_mw > so_far_mw[month]]]
        levels_mw = levels_mw[np.diff(levels_mw, prepend=-1) > _SAME_MW]
        self._levels[charge, month] = levels_mw, slice(self._count, self._count + len(levels_mw))
        self._count += len(levels_mw)
        return self._levels[charge, month]

    def added_cost(self) -> Floats:
        """For each column, the mean over the scenarios."""
        ahead = self._ahead
        usages = {month: self._usage(month) for month in self._expected.usages}
        lines = lines_of(ahead.tariff, usages, self._peaks_mw(), ahead.carried, NUMBERS)
        amounts = [
            line.amount * (1 - _ALWAYS_COUNTED if line.account == "minimum_charge" else 1)
            for line in lines
        ]
        cost = np.broadcast_to(as_numbers(total_of(amounts)), (_SCENARIOS, self._count))
        return np.asarray((cost - cost[:, :1]).mean(axis=0))

    def _usage(self, month: int) -> Usage:
        def amount(what: _Raised, rate: int, expected: Amount, busier: Amount) -> Amount:
            scenarios: Amount = expected + (busier - expected) * _DEVIATIONS
            if (column := self._steps.get((what, month, rate))) is None:
                return scenarios
            step_mwh: Floats = np.zeros(self._count)
            step_mwh[column] = _STEP_MWH
            return as_numbers(scenarios) + step_mwh

        usual, busy = self._expected.usages[month], self._busier.usages[month]
        return Usage(
            {
                at: amount("bought", at, mwh, busy.bought_mwh[at])
                for at, mwh in usual.bought_mwh.items()
            },
            {at: amount("sold", at, mwh, busy.sold_mwh[at]) for at, mwh in usual.sold_mwh.items()},
            amount("import_tariff", 0, usual.import_tariff, busy.import_tariff),
        )

    def _peaks_mw(self) -> list[list[Amount]]:
        peaks_mw: list[list[Amount]] = [list(so_far) for so_far in self._ahead.peaks_mw]
        for charge, own_mw in enumerate(peaks_mw):
            for month in self._expected.usages:
                usual, busy = (
                    use.peaks_mw[charge][month] for use in (self._expected, self._busier)
                )
                mw = np.maximum(usual + (busy - usual) * _DEVIATIONS, as_number(own_mw[month]))
                if tried := self._levels.get((charge, month)):
                    mw = np.repeat(mw, self._count, axis=1)
                    mw[:, tried[1]] = tried[0]
                own_mw[month] = mw
        return peaks_mw
