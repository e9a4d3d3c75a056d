"""What an operator may know, at each moment, of prices, terms, limits and its premises."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen, sliced
from evplat.case.known import Forecaster, Known, Release
from evplat.case.timeline import HISTORY_DAYS
from evplat.fleet.groups import GroupLimits
from evplat.fleet.planning.plans import Site
from evplat.fleet.vehicles import Vehicles
from evplat.grid.feeders.places import Limits
from evplat.market.day import MarketDay, TradingDay
from evplat.market.exchange import Loads
from evplat.market.historical import HistoricalExchange
from evplat.market.rates import RateBook
from evplat.products.context import AggregatorContext, Horizon, Stage
from evplat.site.signals import Observation
from evplat.site.topology import with_place_limits
from evplat.strategy.views import History

FirmLimits: TypeAlias = Callable[[int, int], Limits]
"""A feeder's firm limits on a site, as places by slots, from a first slot to an end."""

_MARGIN_DAYS = 7


class KnownDays(NamedTuple):
    """The latest market day that has passed each event."""

    opened: int = -1
    published: int = -1
    settled: int = -1


@dataclass
class Memory:
    load_errors_kw: Floats
    """A ring of the last week's slots: by how much building and solar passed their forecast."""
    known: KnownDays = field(default_factory=KnownDays)
    latest_price: Floats | None = None
    """The latest published day, on the regular day."""
    metered_mw: list[Floats] = field(default_factory=list)
    """This and the next two hold the latest settled days, as `History` shows them."""
    need_mwh: list[float] = field(default_factory=list)
    profit: list[float] = field(default_factory=list)
    histories: dict[int, History] = field(default_factory=dict)
    """What the views of each open day show of earlier days."""


class Knowledge:
    def __init__(self, context: AggregatorContext, firm_limits: FirmLimits | None) -> None:
        inputs, settings, key = context.inputs, context.settings, context.key
        self._context = context
        self._timeline = inputs.timeline
        self._firm_limits = firm_limits
        self._rate_book = RateBook(f"{key}.terms", settings.terms, inputs)
        self._base_load = inputs.optional(f"{key}.base_load_kw", settings.base_load_kw, "kW")
        self._building = Forecaster(context.premises.building, by_weekday=True)
        self._solar = Forecaster(context.premises.solar, by_weekday=False)
        self._given_price = inputs.optional(
            f"{key}.price_forecast", settings.price_forecast, "per MWh"
        )
        """Its own forecast; or the true prices, with foresight or if they are fixed in advance."""
        if isinstance(context.exchange, HistoricalExchange):
            true_price = context.exchange.day_ahead
            # A number or a list stands for a market's outcome, which nobody knows beforehand.
            fixed = true_price.known_in_advance and true_price.first is not None
            fixed |= not true_price.values.any()  # there is no market, as under a full tariff
            if context.foresight or (fixed and self._given_price is None):
                self._given_price = true_price
        self.memory = Memory(np.zeros(_MARGIN_DAYS * self._timeline.slots_per_day))

    def open(self, day: MarketDay, feeders_mw: Loads) -> None:
        """Move on to a day's gate."""
        memory, context = self.memory, self._context
        settled = day.number - (2 if day.is_bid_ahead else 1)
        memory.known = memory.known._replace(opened=day.number, settled=settled)
        history = memory.histories[day.number] = self._history(day)
        if len(history.day_ahead):
            memory.latest_price = history.day_ahead[-1]
        elif self._given_price is None:
            memory.latest_price = context.exchange.first_forecast(context.bus, feeders_mw)

    def publish(self, day: TradingDay) -> None:
        self.memory.known = self.memory.known._replace(published=day.market.number)
        self.memory.latest_price = self._timeline.by_clock(day.market.number, day.award.price)

    def start(self, day: MarketDay) -> None:
        if day.is_bid_ahead:  # the day before has been settled since its gate
            self.memory.known = self.memory.known._replace(settled=day.number - 1)
            self.memory.histories[day.number] = self._history(day)

    def record_load(self, slot: int, load_kw: float) -> None:
        """Compare the building less the solar with what was forecast as the slot started."""
        if slot:  # the first slot may have had nothing to go by
            building_kw, solar_kw = self._premises_kw(slot, slot, slot + 1)
            errors_kw = self.memory.load_errors_kw
            errors_kw[slot % len(errors_kw)] = max(load_kw - (building_kw[0] - solar_kw[0]), 0.0)

    def close(self, day: MarketDay, vehicles_kw: Floats, need_kwh: float, profit: float) -> None:
        memory, kept = self.memory, slice(1 - HISTORY_DAYS, None)
        metered_mw = self._timeline.by_clock(day.number, vehicles_kw / KW_PER_MW)
        memory.metered_mw = [*memory.metered_mw[kept], metered_mw]
        memory.need_mwh = [*memory.need_mwh[kept], need_kwh / KW_PER_MW]
        memory.profit = [*memory.profit[kept], profit]
        del memory.histories[day.number]

    def price(self, day: TradingDay, slots: int) -> Floats:
        """From the day's start: the published prices if there are any yet, then the forecast."""
        first = day.market.first
        if self._given_price is not None:
            price = self._given_price.between(first, first + slots)
        else:
            assert self.memory.latest_price is not None
            price = self.memory.latest_price[self._timeline.clock(first, first + slots)]
        if day.published:
            price[: day.market.slots] = day.award.price
        return price

    def horizon(
        self,
        day: TradingDay,
        stage: Stage,
        vehicles: Vehicles,
        *,
        least_slots: int = 0,
        tomorrow: TradingDay | None = None,
        as_of: KnownDays | None = None,
    ) -> Horizon:
        """From the day's start, as far as the published days and the vehicles' stays reach."""
        known = Known(self._timeline, *(as_of or self.memory.known), self._context.foresight)
        slots = max(vehicles.slots, day.market.slots, day.planned_slots, least_slots)
        if self._context.settings.battery is not None:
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
        (import_kw, export_kw), groups = self._limits(known, first, end)
        return Horizon(
            day=day,
            tomorrow=tomorrow,
            known=known,
            stage=stage,
            vehicles=vehicles,
            price=price,
            rates=self._rate_book.rates(day, known, price, self._base_load_kw(known, first, end)),
            import_limit_mw=import_kw / KW_PER_MW,
            export_limit_mw=export_kw / KW_PER_MW,
            groups=groups,
        )

    def with_premises(self, site: Site, first: int, seen: Observation) -> Site:
        """Add the battery's level and the forecast building and solar to a site from a slot on.

        Its limits become what those leave for the vehicles.
        """
        end = first + len(site.charge_cost)
        if site.battery is not None:
            battery = replace(
                sliced(site.battery, slice(first - end, None)),
                energy_kwh=seen.battery_kwh,
                outlasts_view=end < self._timeline.slots,
            )
            site = replace(site, battery=battery)
        if not self._context.premises.has_load:
            return site
        building_kw, solar_kw = self._premises_kw(max(seen.slot, 0), first, end)
        load_mw = (building_kw - solar_kw) / KW_PER_MW
        other_mw = np.maximum(load_mw, -site.export_limit_mw)
        return replace(
            site,
            import_limit_mw=frozen(np.maximum(site.import_limit_mw - other_mw, 0)),
            export_limit_mw=frozen(site.export_limit_mw + other_mw),
            building_mw=frozen(building_kw / KW_PER_MW),
            solar_mw=frozen(solar_kw / KW_PER_MW),
            surplus_mw=frozen(other_mw - load_mw),
            margin_mw=float(self.memory.load_errors_kw.max()) / KW_PER_MW,
        )

    def _premises_kw(self, now: int, first: int, end: int) -> tuple[Floats, Floats]:
        """The building's load and the solar, as forecast at the start of slot `now`."""
        if self._context.foresight:
            premises = self._context.premises
            return premises.building.between(first, end), premises.solar.between(first, end)
        return self._building.at(now, first, end), self._solar.at(now, first, end)

    def _history(self, day: MarketDay) -> History:
        memory, context = self.memory, self._context
        unsettled_days = day.number - 1 - memory.known.settled
        past_days = max(memory.known.settled + 1, 0)
        day_ahead, real_time = context.exchange.past_prices(past_days, context.bus)
        if unsettled_days:
            if day.number:  # the day before the run is among the past days already
                assert memory.latest_price is not None
                day_ahead = np.vstack([day_ahead, memory.latest_price])
            real_time = np.vstack([real_time[: len(day_ahead) - 1], day_ahead[-1:]])
        return History(
            day_ahead=frozen(day_ahead[-HISTORY_DAYS:]),
            real_time=frozen(real_time[-HISTORY_DAYS:]),
            metered_mw=frozen(np.reshape(memory.metered_mw, (-1, self._timeline.slots_per_day))),
            need_mwh=frozen(memory.need_mwh),
            profit=frozen(memory.profit),
            unsettled_days=unsettled_days,
        )

    def _limits(self, known: Known, first: int, end: int) -> tuple[Limits, GroupLimits | None]:
        """On the meter and on groups: the site's own, and the feeder's firm ones."""
        topology, groups = self._context.topology, None
        series = partial(known.series, release=Release.GATE, first=first, end=end)
        kw = series(topology.site_limit) if topology.site_limit else np.full(end - first, np.inf)
        if topology.has_group_limits:
            groups = topology.groups(list(map(series, topology.circuit_limits)), end - first)
        if (firm_limits := self._firm_limits) is None:
            return Limits(kw, kw), groups

        def firm_kw(way: int, place: int) -> Floats:
            def between(first: int, end: int) -> Floats:
                return np.asarray(firm_limits(first, end)[way][place])

            return known.values(between, Release.GATE, first, end, otherwise=np.inf)

        places = range(len(topology.places))
        firm = np.array([[firm_kw(way, place) for place in places] for way in (0, 1)])
        if groups is not None and topology.is_spread:
            return Limits(kw, kw), with_place_limits(groups, *firm)
        return Limits(*np.minimum(kw, firm[:, 0])), groups

    def _base_load_kw(self, known: Known, first: int, end: int) -> Floats:
        if self._base_load is not None:
            return known.series(self._base_load, Release.GATE, first, end)
        feeder = self._context.topology.feeder
        between = feeder.base_intake_kw if feeder else self._context.exchange.system_load_kw
        return known.values(between, Release.GATE, first, end, otherwise=np.nan)
