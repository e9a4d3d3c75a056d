"""One aggregator through the events of the calendar."""

from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.fleet.physics.depot import Connection, SlotPrices
from evplat.fleet.sessions.sources import SessionSource
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Bid
from evplat.market.central import CentralFleet
from evplat.market.contracts import Agreement
from evplat.market.day import AggregatorDay, MarketDay
from evplat.market.exchange import Outcome
from evplat.market.ledger import DayBook
from evplat.market.orders import Order, to_order
from evplat.market.rates import slot_prices
from evplat.products.base import Horizon, Party, Stage
from evplat.products.catalogue import PRODUCTS
from evplat.products.settlement import Settlement
from evplat.results.tables import Tables
from evplat.simulation.car_park import CarPark
from evplat.simulation.guard import GuardedStrategy, diagnostics, set_points_kw
from evplat.simulation.knowledge import Knowledge
from evplat.simulation.recording import record_aggregator
from evplat.strategy.assembly import DispatchViews, ViewAssembler, agreement_for
from evplat.strategy.views import BidView, DispatchView, Statement

if TYPE_CHECKING:
    from evplat.grid.feeders.study import FeederStudy


@dataclass(frozen=True)
class _Delivering:
    """A published day as dispatch and physics read it. It is made anew when it looks further."""

    horizon: Horizon
    views: DispatchViews
    limits: list[Connection]
    prices: list[SlotPrices]


class Participant:
    def __init__(
        self,
        party: Party,
        strategy: GuardedStrategy,
        source: SessionSource,
        feeder: "FeederStudy | None",
    ) -> None:
        self.party = party
        self.strategy = strategy
        self.days: dict[int, AggregatorDay] = {}
        """The days that are open, by number."""
        self.profit = 0.0
        """On the days settled so far."""
        self._knowledge = Knowledge(party, feeder, strategy.foresight)
        self._car_park = CarPark(party, source, strategy.foresight)
        self._products = [kind(party) for kind in PRODUCTS]
        self._assembler = ViewAssembler(party, self._products)
        self._agreement = Agreement(np.zeros(0))
        self._bid_views: dict[int, BidView] = {}
        self._delivering: dict[int, _Delivering] = {}
        offered = {product.name for product in self._products if product.offered}
        self.lacking = strategy.does_without(offered)

    def open(self, market_day: MarketDay, feeders_mw: dict[int, Floats]) -> None:
        self._knowledge.open(market_day, feeders_mw)
        forecast = self._car_park.open(market_day)
        self.days[market_day.number] = AggregatorDay(market_day, self._agreement, forecast)

    def contract(self, market_day: MarketDay) -> None:
        day = self.days[market_day.number]
        horizon = self._knowledge.horizon(day, Stage.CONTRACT, self._car_park.all_drivers(day))
        period_price = self._knowledge.price(day, market_day.period_end - market_day.first)
        view = self._assembler.contract_view(horizon, self._knowledge.history, period_price)
        terms = self.party.settings.terms
        self._agreement = day.agreement = self.strategy.ask(
            "contract", market_day.first, view, lambda answer: agreement_for(answer, view, terms)
        )

    def bid(self, market_day: MarketDay) -> Order:
        day = self.days[market_day.number]
        if market_day.number not in self._bid_views:
            vehicles = self._car_park.to_bid_for(day)
            day.planned_need_mwh = float(vehicles.need_kwh.sum() / KW_PER_MW)
            horizon = self._knowledge.horizon(day, Stage.BID, vehicles)
            first_view = self._assembler.bid_view(horizon, self._knowledge.history)
            self._bid_views[market_day.number] = first_view
        view = replace(
            self._bid_views[market_day.number],
            round=len(day.awards),
            provisional=tuple(day.awards),
        )
        return self.strategy.ask(
            "bid", market_day.first, view, lambda bid: self._order(day, view, bid)
        )

    def publish(self, market_day: MarketDay) -> None:
        """Bidding has closed, and the last award binds."""
        day = self.days[market_day.number]
        day.published = True
        self._knowledge.publish(day)
        delivering = self._look_ahead(day, self._bid_views.pop(market_day.number).vehicles)
        self._car_park.publish(market_day, delivering.prices)

    def arrive(self, market_day: MarketDay, slot: int) -> None:
        self._car_park.arrive(self.days[market_day.number], slot)

    def dispatch_view(self, market_day: MarketDay, slot: int) -> DispatchView:
        vehicles = self._car_park.depot.vehicles(market_day.first + slot)
        delivering = self._delivering[market_day.number]
        if slot + vehicles.slots > len(delivering.horizon.price):
            delivering = self._look_ahead(self.days[market_day.number], vehicles.shifted(-slot))
        return delivering.views.at(slot, vehicles)

    def deliver(self, market_day: MarketDay, slot: int) -> None:
        day, view = self.days[market_day.number], self.dispatch_view(market_day, slot)
        delivering = self._delivering[market_day.number]
        limits = delivering.limits[slot]
        if view.call_up_mw or view.call_down_mw:
            with self.strategy.rehearsal():
                usual_kw = self._set_points(day, replace(view, call_up_mw=0.0, call_down_mw=0.0))
            day.uncalled_kw[slot] = self._car_park.would_take_kw(day, slot, usual_kw, limits)
        asked_kw = self._set_points(day, view)
        for product in self._products:
            product.observe(day, slot, self._car_park.depot, limits)
        self._car_park.run(day, slot, asked_kw, limits, delivering.prices[slot])
        self._car_park.depart(day, slot)
        if slot + 1 == market_day.slots:
            for product in self._products:
                product.metered(day)

    def settle(
        self, market_day: MarketDay, outcome: Outcome, book: DayBook, tables: Tables
    ) -> None:
        day = self.days.pop(market_day.number)
        horizon = self._delivering.pop(market_day.number).horizon
        real_time_price = outcome.real_time[:, self.party.bus]
        settlement = Settlement(self.party, horizon, real_time_price, book, tables)
        for product in self._products:
            for charge in product.charges(horizon):
                settlement.book_charge(charge)
            product.settle(settlement)
        statement = Statement(
            day=market_day.date,
            award=day.award,
            metered_mw=frozen(day.meter.net_mw),
            real_time_price=frozen(real_time_price),
            unserved_mwh=float(settlement.departures.unserved_kwh.sum() / KW_PER_MW),
            accounts=MappingProxyType(book.accounts(self.party.name)),
        )
        profit = statement.profit
        notes = self.strategy.ask("settled", market_day.end, statement, diagnostics)
        self.profit += profit
        self._knowledge.close(day, profit)
        record_aggregator(tables, self.party.inputs.timeline, settlement, profit, notes)

    def _set_points(self, day: AggregatorDay, view: DispatchView) -> Floats:
        now = day.market.first + view.slot
        return self.strategy.ask("dispatch", now, view, lambda answer: set_points_kw(answer, view))

    def _order(self, day: AggregatorDay, view: BidView, bid: Bid) -> Order:
        order = to_order(bid, day.market.slots, self.party.bus)
        for product in self._products:
            product.accept(day, bid)
        if not bid.central:
            return order
        if not (view.nodal and self.strategy.foresight) or len(order.energy.bus):
            raise ValueError("a central bid needs foresight and a nodal market, and has no blocks")
        return replace(order, central=CentralFleet(self.party.bus, view.vehicles, view.site))

    def _look_ahead(self, day: AggregatorDay, vehicles: Vehicles) -> _Delivering:
        """Know the day as far as these vehicles stay. Their times count from the day's start."""
        horizon = self._knowledge.horizon(day, Stage.DISPATCH, vehicles)
        slots = day.market.slots
        import_kw = (horizon.import_limit_mw[:slots] * KW_PER_MW).tolist()
        export_kw = (horizon.export_limit_mw[:slots] * KW_PER_MW).tolist()
        has_tariff = self.party.settings.terms.has_tariff
        delivering = self._delivering[day.market.number] = _Delivering(
            horizon=horizon,
            views=self._assembler.dispatch_views(horizon),
            limits=list(map(Connection, import_kw, export_kw)),
            prices=slot_prices(horizon.rates, horizon.price, has_tariff)[:slots],
        )
        return delivering
