"""What one aggregator may know of prices, terms and limits at each moment."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.case.known import Known, Release
from evplat.case.timeline import HISTORY_DAYS
from evplat.fleet.vehicles import Vehicles
from evplat.market.day import AggregatorDay, MarketDay
from evplat.market.historical import HistoricalExchange
from evplat.market.rates import RateBook
from evplat.products.base import Horizon, Party, Stage
from evplat.simulation.wiring import Wiring
from evplat.strategy.views import History


class _SettledDay(NamedTuple):
    metered_mw: Floats
    need_mwh: float
    profit: float


class Knowledge:
    def __init__(self, party: Party, wiring: Wiring, foresight: bool) -> None:
        inputs, settings, key = party.inputs, party.settings, party.key
        self._party = party
        self._timeline = inputs.timeline
        self._wiring = wiring
        self._feeder = wiring.feeder
        self._rate_book = RateBook(f"{key}.terms", settings.terms, inputs)
        self._limit = inputs.optional(f"{key}.site_limit_kw", settings.site_limit_kw, "kW", least=0)
        self._base_load = inputs.optional(f"{key}.base_load_kw", settings.base_load_kw, "kW")
        self._given_price = inputs.optional(
            f"{key}.price_forecast", settings.price_forecast, "per MWh"
        )
        """Its own forecast; or the true prices, with foresight or if they are fixed in advance."""
        if isinstance(party.exchange, HistoricalExchange):
            true_price = party.exchange.day_ahead
            # A number or a list stands for a market's outcome, which nobody knows beforehand.
            fixed = true_price.known_in_advance and true_price.first is not None
            fixed |= not true_price.values.any()  # there is no market, as under a full tariff
            if foresight or (fixed and self._given_price is None):
                self._given_price = true_price
        self._latest_price: Floats | None = None
        """The latest published day, on the regular day."""
        self._settled: deque[_SettledDay] = deque(maxlen=HISTORY_DAYS)
        self._known = Known(
            self._timeline, opened=-1, published=-1, settled=-1, foresight=foresight
        )

    def open(self, day: MarketDay, feeders_mw: dict[int, Floats]) -> History:
        """Move on to a day's gate."""
        settled = day.number - (2 if day.is_bid_ahead else 1)
        self._known = replace(self._known, opened=day.number, settled=settled)
        history = self._history(day)
        if len(history.day_ahead):
            self._latest_price = history.day_ahead[-1]
        elif self._given_price is None:
            self._latest_price = self._party.exchange.first_forecast(self._party.bus, feeders_mw)
        return history

    def publish(self, day: AggregatorDay) -> None:
        self._known = replace(self._known, published=day.market.number)
        self._latest_price = self._timeline.by_clock(day.market.number, day.award.price)

    def start(self, day: MarketDay) -> History:
        """Move on to the start of a day that was bid ahead."""
        self._known = replace(self._known, settled=day.number - 1)
        return self._history(day)

    def close(self, day: AggregatorDay, profit: float) -> None:
        metered_mw = self._timeline.by_clock(day.market.number, day.meter.vehicles_mw)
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

    def horizon(
        self,
        day: AggregatorDay,
        stage: Stage,
        vehicles: Vehicles,
        tomorrow: AggregatorDay | None = None,
        least_slots: int = 0,
    ) -> Horizon:
        """From the day's start, as far as the published days and the vehicles' stays reach."""
        slots = max(vehicles.slots, day.market.slots, day.planned_slots, least_slots)
        if self._party.settings.battery is not None:
            # What a battery should hold tonight depends on tomorrow.
            last = min(day.market.number + 2, self._timeline.days)
            slots = max(slots, self._timeline.first_slot(last) - day.market.first)
        if tomorrow is not None:
            reach = max(tomorrow.market.slots, tomorrow.planned_slots)
            slots = max(slots, day.market.slots + reach)
        first, end = day.market.first, day.market.first + slots
        price = self.price(day, slots)
        if tomorrow is not None:
            price[day.market.slots : tomorrow.market.end - first] = tomorrow.award.price
        import_kw, export_kw = self._limits_kw(first, end)
        return Horizon(
            day=day,
            tomorrow=tomorrow,
            known=self._known,
            stage=stage,
            vehicles=vehicles,
            price=price,
            rates=self._rate_book.rates(day, self._known, price, self._base_load_kw(first, end)),
            import_limit_mw=import_kw / KW_PER_MW,
            export_limit_mw=export_kw / KW_PER_MW,
            groups=self._wiring.firm_groups(self._known, first, end),
        )

    def _history(self, day: MarketDay) -> History:
        unsettled_days = day.number - 1 - self._known.settled
        past = self._party.exchange.past_prices(max(self._known.settled + 1, 0), self._party.bus)
        day_ahead, real_time = past.day_ahead, past.real_time
        if unsettled_days:
            if day.number:  # the day before the run is among the past days already
                assert self._latest_price is not None
                day_ahead = np.vstack([day_ahead, self._latest_price])
            real_time = np.vstack([real_time[: len(day_ahead) - 1], day_ahead[-1:]])
        metered_mw = [one.metered_mw for one in self._settled]
        return History(
            day_ahead=frozen(day_ahead[-HISTORY_DAYS:]),
            real_time=frozen(real_time[-HISTORY_DAYS:]),
            metered_mw=frozen(np.reshape(metered_mw, (-1, self._timeline.slots_per_day))),
            need_mwh=frozen([one.need_mwh for one in self._settled]),
            profit=frozen([one.profit for one in self._settled]),
            unsettled_days=unsettled_days,
        )

    def _limits_kw(self, first: int, end: int) -> tuple[Floats, Floats]:
        """For import, and for export."""
        site_kw = np.full(end - first, np.inf)
        if self._limit is not None:
            site_kw = self._known.series(self._limit, Release.GATE, first, end)
        import_kw, export_kw = self._wiring.firm_site_kw(self._known, first, end)
        return np.minimum(site_kw, import_kw), np.minimum(site_kw, export_kw)

    def _base_load_kw(self, first: int, end: int) -> Floats:
        if self._base_load is not None:
            return self._known.series(self._base_load, Release.GATE, first, end)
        exchange = self._party.exchange
        between = self._feeder.base_intake_kw if self._feeder else exchange.system_load_kw
        return self._known.values(between, Release.GATE, first, end, otherwise=np.nan)
