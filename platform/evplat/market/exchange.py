"""What the loop asks of a market of either kind, and the historical one."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from evplat.arrays import Floats, frozen
from evplat.case.inputs import Inputs
from evplat.fleet.planning.plans import Plan
from evplat.market.bids import Award
from evplat.market.central import CentralFleet
from evplat.market.ledger import DayBook
from evplat.market.orders import DIRECTIONS, Order, filled_at
from evplat.market.reserve import ReserveMarket

FLAT_FORECAST = 100.0


@dataclass(frozen=True)
class Round:
    """One round's orders by aggregator, and the load that nobody bids for, by bus."""

    day: int
    number: int
    orders: dict[str, Order]
    central: dict[str, CentralFleet]
    extra_load_mw: dict[int, Floats]


@dataclass(frozen=True)
class Outcome:
    """A day's prices as slots by buses, and rows for the result tables."""

    day_ahead: Floats
    real_time: Floats
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)


class Exchange(Protocol):
    buses: list[str]
    rounds: int
    cap: float

    def bus(self, name: str | None) -> int:
        """The position of a bus."""

    def system_load_kw(self, first: int, end: int) -> Floats:
        """NaN if there is no network."""

    def past_prices(self, day: int, bus: int) -> tuple[Floats, Floats]:
        """Earlier day-ahead and real-time prices, as days by slots of the regular day."""

    def first_forecast(self, bus: int, extra_load_mw: dict[int, Floats]) -> Floats:
        """A regular day's prices, for when there is no earlier day."""

    def clear(self, round: Round) -> dict[str, Award]:
        """Clear a round. The last one cleared binds."""

    def round_figures(self) -> dict[str, float]:
        """The system's totals in the round just cleared."""

    def close(
        self,
        day: int,
        metered_mw: dict[int, Floats],
        book: DayBook,
        aggregators_mw: dict[int, Floats],
    ) -> Outcome:
        """Find real-time prices, and pay generators and loads.

        `metered_mw` is all load beside the network's own; `aggregators_mw` is their part of it.
        """


def award_of(
    mw: Floats, price: Floats, order: Order, reserve: ReserveMarket, first: int,
    auctioned: dict[str, tuple[Floats, Floats]], plan: Plan | None = None,
) -> Award:  # fmt: skip
    """An energy award with its reserve: as auctioned, or else filled at the case's prices."""
    sold, paid = np.zeros((2, 2, len(mw)))
    for way, product in reserve.products.items():
        at = DIRECTIONS.index(way)
        if product.capacity_price is None:
            sold[at], paid[at] = auctioned[way]
        else:
            paid[at] = product.capacity_price.between(first, first + len(mw))
            sold[at] = order.reserve_mw[at] * (order.reserve_price[at] <= paid[at])
    return Award(
        frozen(mw),
        frozen(price),
        frozen(sold[0]),
        frozen(sold[1]),
        frozen(paid[0]),
        frozen(paid[1]),
        plan,
    )


class HistoricalExchange:
    """Prices are given, and bids do not move them."""

    rounds = 1
    cap = float("inf")

    def __init__(self, inputs: Inputs, reserve: ReserveMarket) -> None:
        market = inputs.case.market
        assert market.day_ahead_price is not None
        self.buses = ["market"]
        self._timeline, self._reserve, self._note = inputs.timeline, reserve, inputs.note
        self.day_ahead = inputs.profile("market.day_ahead_price", market.day_ahead_price, "per MWh")
        self._real_time = (
            inputs.optional("market.real_time_price", market.real_time_price, "per MWh")
            or self.day_ahead
        )
        if inputs.case.network is not None:
            inputs.note("network: unused, since historical prices are the same everywhere.")
        if self.day_ahead.first is None and 0 < np.abs(self.day_ahead.values).max() < 1:
            inputs.note("market.day_ahead_price: these look like prices per kWh, not per MWh.")
        if market.rounds > 1:
            inputs.note("market.rounds: bids do not move historical prices, so there is one round.")

    def bus(self, name: str | None) -> int:
        return 0

    def system_load_kw(self, first: int, end: int) -> Floats:
        return np.full(end - first, np.nan)

    def past_prices(self, day: int, bus: int) -> tuple[Floats, Floats]:
        day_ahead = self.day_ahead.past_days(day)
        if self._real_time is self.day_ahead:
            return day_ahead, day_ahead
        real_time = self._real_time.past_days(day)[-len(day_ahead) :][: len(day_ahead)]
        return day_ahead, np.vstack([day_ahead[: len(day_ahead) - len(real_time)], real_time])

    def first_forecast(self, bus: int, extra_load_mw: dict[int, Floats]) -> Floats:
        self._note(
            "No earlier prices are known, so the first day is bid on a flat forecast of "
            f"{FLAT_FORECAST:g}. "
            "To avoid that, give price_forecast, or start later in the price file."
        )
        return np.full(self._timeline.slots_per_day, FLAT_FORECAST)

    def clear(self, round: Round) -> dict[str, Award]:
        first, end = self._timeline.span(round.day)
        price = self.day_ahead.between(first, end)
        return {
            name: award_of(filled_at(order.energy, price), price, order, self._reserve, first, {})
            for name, order in round.orders.items()
        }

    def round_figures(self) -> dict[str, float]:
        return {}

    def close(
        self,
        day: int,
        metered_mw: dict[int, Floats],
        book: DayBook,
        aggregators_mw: dict[int, Floats],
    ) -> Outcome:
        span = self._timeline.span(day)
        return Outcome(
            self.day_ahead.between(*span)[:, None], self._real_time.between(*span)[:, None]
        )
