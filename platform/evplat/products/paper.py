"""Paper positions: what was gained on trades that no metered energy stands behind."""

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.products.base import Product
from evplat.products.context import AggregatorContext
from evplat.products.forwards import bought_forward
from evplat.products.settlement import Settlement
from evplat.site.meter import Meter

# A position below this share of the load is not held to have caused a gap between the prices.
_MOVES_PRICES = 0.05
_AFTER_THE_AWARD = ("imbalance", "imbalance_at_cap", "intraday")


class PaperPositions(Product):
    """Gains on paper positions. It only reports them: the trades have booked them already."""

    name = "paper"
    tables = {
        "paper": "day:s aggregator:s energy_mwh energy_gain forwards_mwh forwards_gain "
        "missed_bid_mwh"
    }

    def __init__(self, context: AggregatorContext) -> None:
        super().__init__(context)
        intraday = context.inputs.case.market.intraday
        self._fee = intraday.fee if intraday else 0.0
        self._intraday_price = context.inputs.profile(
            "market.intraday.price", intraday.price if intraday else 0.0, "per MWh"
        )

    def settle(self, settlement: Settlement) -> None:
        """Gains are counted against buying exactly the metered energy day-ahead."""
        price, dt_h, day = settlement.award.price, settlement.dt_h, settlement.day
        taken_mw = settlement.meter.net_mw - settlement.instructed_mw
        real_mw = _real_trades_mw(day.traded_mw, day.award.mw, taken_mw)
        untaken_mw = day.award.mw + real_mw - taken_mw
        intraday_price = self._intraday_price.between(day.market.first, day.market.end)
        real_cost = (real_mw @ intraday_price + np.abs(real_mw).sum() * self._fee) * dt_h
        accounts = settlement.book.accounts(settlement.name)
        unwound = sum(accounts.get(name, 0.0) for name in _AFTER_THE_AWARD) + real_cost
        energy_gain = float(unwound - untaken_mw @ price * dt_h)
        if self.context.is_nodal:
            energy_gain += _price_effect(settlement, untaken_mw)
        paper_mw = np.abs(day.position_mw - taken_mw) + np.abs(day.traded_mw - real_mw)
        beyond_mw, forward_price = bought_forward(self.context, day)
        if np.count_nonzero(beyond_mw):
            beyond_mw = _beyond_own_use_mw(beyond_mw, settlement.meter)
        # The platform bids for the building and the solar, so their error is not the strategy's.
        bid_kw = day.vehicles_awards[-1].mw * KW_PER_MW + day.battery_bid_kw
        missed_bid_kw = np.abs(bid_kw - settlement.meter.vehicles_kw - settlement.meter.battery_kw)
        settlement.add_day(
            "paper",
            energy_mwh=_zero_if_tiny(paper_mw.sum() * dt_h),
            energy_gain=_zero_if_tiny(energy_gain),
            forwards_mwh=_zero_if_tiny(beyond_mw.sum() * dt_h),
            forwards_gain=_zero_if_tiny(float(beyond_mw @ (price - forward_price)) * dt_h),
            missed_bid_mwh=_zero_if_tiny(missed_bid_kw.sum() / KW_PER_MW * dt_h),
        )


def _beyond_own_use_mw(bought_mw: Floats, meter: Meter) -> Floats:
    """The forwards that the site's own use does not cover.

    Energy that batteries take in and export again is no use, or cycling them would back any bet.
    """
    import_mw, export_mw = meter.net_mw.clip(0), (-meter.net_mw).clip(0)
    discharge_mw = (meter.discharge_kw + (-meter.battery_kw).clip(0)) / KW_PER_MW
    own_use = max(import_mw.sum() - np.minimum(export_mw, discharge_mw).sum(), 0.0)
    metered_mw = np.minimum(bought_mw, import_mw)
    return np.asarray(bought_mw - metered_mw * min(own_use / max(metered_mw.sum(), 1e-12), 1.0))


def _real_trades_mw(traded_mw: Floats, award_mw: Floats, taken_mw: Floats) -> Floats:
    """Intraday trades that were metered, and as much of the award as they replaced that day."""
    if not np.count_nonzero(traded_mw):
        return traded_mw
    gap_mw = taken_mw - award_mw
    closing_mw = np.clip(traded_mw, np.minimum(gap_mw, 0), np.maximum(gap_mw, 0))
    metered_mw = np.clip(closing_mw, np.minimum(taken_mw, 0), np.maximum(taken_mw, 0))
    undone_mw = closing_mw - metered_mw
    replaced = min(np.abs(metered_mw).sum() / max(np.abs(undone_mw).sum(), 1e-12), 1.0)
    return np.asarray(metered_mw + replaced * undone_mw)


def _price_effect(settlement: Settlement, untaken_mw: Floats) -> float:
    """What its metered energy saved because the position moved the day-ahead price.

    Buying less than it takes lowers that price. The real-time price shows where it would have been.
    """
    metered_mw = settlement.meter.net_mw
    lowered = settlement.real_time_price - settlement.award.price
    caused = (untaken_mw * lowered < 0) & (np.abs(untaken_mw) > _MOVES_PRICES * np.abs(metered_mw))
    return float(np.maximum(metered_mw * lowered, 0) @ caused * settlement.dt_h)


def _zero_if_tiny(value: float) -> float:
    return float(value) if abs(value) > 1e-8 else 0.0
