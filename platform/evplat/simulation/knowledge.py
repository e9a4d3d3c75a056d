"""What one aggregator may know of prices, terms and limits at each moment."""

from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.case.timeline import HISTORY_DAYS
from evplat.fleet.vehicles import Vehicles
from evplat.market.day import AggregatorDay, MarketDay
from evplat.market.historical import HistoricalExchange
from evplat.market.rates import RateBook
from evplat.products.base import Horizon, Party, Stage
from evplat.strategy.views import History

if TYPE_CHECKING:
    from evplat.grid.feeders.study import FeederStudy


class _SettledDay(NamedTuple):
    metered_mw: Floats
    need_mwh: float
    profit: float


class Knowledge:
    def __init__(self, party: Party, feeder: "FeederStudy | None", foresight: bool) -> None:
        inputs, settings, key = party.inputs, party.settings, party.key
        self._party = party
        self._timeline = inputs.timeline
        self._feeder = feeder
        self._rate_book = RateBook(f"{key}.terms", settings.terms, inputs)
        self._limit = inputs.optional(f"{key}.site_limit_kw", settings.site_limit_kw, "kW", least=0)
        self._base_load = inputs.optional(f"{key}.base_load_kw", settings.base_load_kw, "kW")
        self._given_price = inputs.optional(
            f"{key}.price_forecast", settings.price_forecast, "per MWh"
        )
        """Its own forecast; or the true prices, with foresight or from a calendar."""
        if isinstance(party.exchange, HistoricalExchange):
            true_price = party.exchange.day_ahead
            if foresight or (true_price.calendar and self._given_price is None):
                self._given_price = true_price
        self._latest_price: Floats | None = None
        """The latest published day, on the regular day."""
        self._settled: deque[_SettledDay] = deque(maxlen=HISTORY_DAYS)

    def open(self, day: MarketDay, feeders_mw: dict[int, Floats]) -> None:
        exchange, bus = self._party.exchange, self._party.bus
        past = exchange.past_prices(day.number, bus)
        metered_mw = [one.metered_mw for one in self._settled]
        self.history = History(
            day_ahead=frozen(past.day_ahead),
            real_time=frozen(past.real_time),
            metered_mw=frozen(np.reshape(metered_mw, (-1, self._timeline.slots_per_day))),
            need_mwh=frozen([one.need_mwh for one in self._settled]),
            profit=frozen([one.profit for one in self._settled]),
        )
        if len(past.day_ahead):
            self._latest_price = past.day_ahead[-1]
        elif self._party.settings.price_forecast is None:
            self._latest_price = exchange.first_forecast(bus, feeders_mw)

    def publish(self, day: AggregatorDay) -> None:
        self._latest_price = self._timeline.by_clock(day.market.number, day.award.price)

    def close(self, day: AggregatorDay, profit: float) -> None:
        metered_mw = self._timeline.by_clock(day.market.number, day.meter.net_mw)
        self._settled.append(_SettledDay(metered_mw, day.arrived_need_kwh / KW_PER_MW, profit))

    def price(self, day: AggregatorDay, slots: int) -> Floats:
        """From the day's start: the published prices if there are any yet, then the forecast."""
        first = day.market.first
        if self._given_price is not None:
            price = self._given_price.between(first, first + slots)
        else:
            assert self._latest_price is not None
            price = self._latest_price[self._timeline.clock(first, first + slots)]
        if day.published:
            price[: day.market.slots] = day.award.price
        return price

    def horizon(self, day: AggregatorDay, stage: Stage, vehicles: Vehicles) -> Horizon:
        """From the day's start to its end, or to the vehicles' last departure if that is later."""
        slots = max(vehicles.slots, day.market.slots)
        first, end = day.market.first, day.market.first + slots
        price = self.price(day, slots)
        base_load_kw = self._base_load_kw(first, end)
        import_kw = export_kw = np.full(slots, np.inf)
        if self._limit is not None:
            import_kw = export_kw = self._limit.between(first, end)
        if self._feeder is not None:
            may_import_kw, may_export_kw = self._feeder.limits_kw(self._party.name, first, end)
            import_kw = np.minimum(import_kw, may_import_kw)
            export_kw = np.minimum(export_kw, may_export_kw)
        return Horizon(
            day=day,
            stage=stage,
            vehicles=vehicles,
            times=self._timeline.times(first, end),
            price=price,
            rates=self._rate_book.rates(
                first, price, base_load_kw, day.market.slots, day.agreement
            ),
            import_limit_mw=import_kw / KW_PER_MW,
            export_limit_mw=export_kw / KW_PER_MW,
        )

    def _base_load_kw(self, first: int, end: int) -> Floats:
        if self._base_load is not None:
            return self._base_load.between(first, end)
        if self._feeder is not None:
            return self._feeder.base_intake_kw(first, end)
        return self._party.exchange.system_load_kw(first, end)
