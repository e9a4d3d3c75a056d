"""The historical market: prices are given, and bids do not move them."""

import numpy as np

from evplat.arrays import Floats
from evplat.case.inputs import Inputs
from evplat.market.exchange import Clearing, Intensity, Loads, Outcome, PastPrices, Round, award_of
from evplat.market.ledger import DayBook
from evplat.market.orders import filled_at
from evplat.market.reserve import ReserveMarket

FLAT_FORECAST = 100.0


class HistoricalExchange:
    CHANGING = ("reserve",)
    rounds = 1
    cap = float("inf")

    def __init__(self, inputs: Inputs) -> None:
        market = inputs.case.market
        assert market.day_ahead_price is not None
        self.buses = ["market"]
        self.reserve = ReserveMarket(inputs)
        self.intensity: Intensity | None = None
        self._timeline = inputs.timeline
        self._note = inputs.note
        self.day_ahead = inputs.profile("market.day_ahead_price", market.day_ahead_price, "per MWh")
        self._real_time = (
            inputs.optional("market.real_time_price", market.real_time_price, "per MWh")
            or self.day_ahead
        )
        if inputs.case.network is not None:
            inputs.note("network: unused, since historical prices are the same everywhere.")
        if self.day_ahead.known_in_advance and 0 < np.abs(self.day_ahead.values).max() < 1:
            inputs.note("market.day_ahead_price: these look like prices per kWh, not per MWh.")
        if market.rounds > 1:
            inputs.note("market.rounds: bids do not move historical prices, so there is one round.")

    def bus(self, name: str | None) -> int:
        return 0

    def system_load_kw(self, first: int, end: int) -> Floats:
        return np.full(end - first, np.nan)

    def past_prices(self, day: int, bus: int) -> PastPrices:
        day_ahead = self.day_ahead.past_days(day)
        if self._real_time is self.day_ahead:
            return PastPrices(day_ahead, day_ahead)
        real_time = self._real_time.past_days(day)[-len(day_ahead) :][: len(day_ahead)]
        missing = len(day_ahead) - len(real_time)
        return PastPrices(day_ahead, np.vstack([day_ahead[:missing], real_time]))

    def first_forecast(self, bus: int, extra_load_mw: Loads) -> Floats:
        self._note(
            "No earlier prices are known, so the first day is bid on a flat forecast of "
            f"{FLAT_FORECAST:g}. That matters to strategies that plan by price. "
            "To avoid it, give price_forecast, or a price file that starts before the run."
        )
        return np.full(self._timeline.slots_per_day, FLAT_FORECAST)

    def clear(self, round: Round) -> Clearing:
        first, end = self._timeline.span(round.day)
        price = self.day_ahead.between(first, end)
        awards = {}
        for name, order in round.orders.items():
            reserve = self.reserve.filled_at_given_prices(order, first)
            awards[name] = award_of(filled_at(order.energy, price), price, reserve)
        return Clearing(awards)

    def close(self, day: int, metered_mw: Loads, book: DayBook, aggregators_mw: Loads) -> Outcome:
        span = self._timeline.span(day)
        return Outcome(
            self.day_ahead.between(*span)[:, None], self._real_time.between(*span)[:, None]
        )
