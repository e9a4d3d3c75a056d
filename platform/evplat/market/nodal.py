"""The nodal market: its day-ahead rounds and its real time."""

from collections import deque
from dataclasses import replace
from threading import Lock

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.inputs import Inputs
from evplat.case.timeline import HISTORY_DAYS
from evplat.fleet.planning.plans import Plan
from evplat.grid.transmission.network import Grid
from evplat.grid.transmission.offers import Offers
from evplat.market.auction import ReserveAuction, held_reserve
from evplat.market.bids import Bid
from evplat.market.dispatcher import ClearedDay, Demand, Dispatcher, with_firm_reserve
from evplat.market.exchange import Clearing, Intensity, Loads, Outcome, PastPrices, Round, award_of
from evplat.market.ledger import DayBook
from evplat.market.orders import Capacity, Direction, Order, to_order
from evplat.market.reserve import ReserveMarket
from evplat.market.system_tables import day_tables, round_totals

# The markup is gone by round 5 of rounds 0 to 8, and in proportion for other counts.
_MARKUP_LASTS = 5 / 8
_FORECASTING = Lock()
"""Aggregators on threads may ask for a first forecast at the same time."""


class NodalExchange:
    CHANGING = ("reserve", "intensity", "_past", "_price_without_bids", "_dispatcher", "_binding")

    def __init__(self, inputs: Inputs) -> None:
        case = inputs.case
        assert case.network is not None
        self.reserve = ReserveMarket(inputs)
        self.grid = Grid(case.network, inputs)
        self.buses = self.grid.buses
        self.rounds = case.market.rounds
        self.cap = case.market.price_cap
        self._timeline = inputs.timeline
        self._markup = case.market.markup
        self._past: deque[Outcome] = deque(maxlen=HISTORY_DAYS)
        self._price_without_bids: Floats | None = None
        self._auctioned = {
            way: one.requirement for way, one in self.reserve.services.items() if one.requirement
        }
        self._dispatcher = Dispatcher(self.grid, self.cap)
        if self.grid.plant.needs_model:
            from evplat.market.day_at_once import DayAtOnce  # PyPSA's model takes time to load

            self._dispatcher = DayAtOnce(self.grid, inputs)
        self._binding: dict[int, ClearedDay] = {}
        """The latest round of each day that is not closed yet."""
        self.intensity: Intensity | None = None
        if self.grid.generators.has_carbon:
            self.intensity = Intensity(self._timeline, self._first_intensity)

    def bus(self, name: str | None) -> int:
        assert name is not None
        return self.grid.bus(name)

    def system_load_kw(self, first: int, end: int) -> Floats:
        return np.asarray(self.grid.load_mw(first, end).sum(axis=1) * KW_PER_MW)

    def past_prices(self, day: int, bus: int) -> PastPrices:
        by_clock, shape = self._timeline.by_clock, (-1, self._timeline.slots_per_day)
        days = list(enumerate(self._past, start=day - len(self._past)))
        return PastPrices(
            np.reshape([by_clock(at, past.day_ahead[:, bus]) for at, past in days], shape),
            np.reshape([by_clock(at, past.real_time[:, bus]) for at, past in days], shape),
        )

    def first_forecast(self, bus: int, extra_load_mw: Loads) -> Floats:
        with _FORECASTING:
            if self._price_without_bids is None:
                demand = self._demand(0, extra_load_mw, markup=0.0)
                self._price_without_bids = self._dispatcher.day_ahead(demand).price
        return self._timeline.by_clock(0, self._price_without_bids[:, bus])

    def clear(self, round: Round) -> Clearing:
        first, end = self._timeline.span(round.day)
        plans = self._central_plans(round)
        orders = dict(round.orders)
        for name, plan in plans.items():
            fixed = to_order(Bid.at_any_price(plan.net_mw), end - first, orders[name].bus)
            # Beside a central fleet, an order holds only the rest of the site's meter.
            energy = Offers.join([orders[name].energy, fixed.energy])
            orders[name] = replace(orders[name], energy=energy)
        left = (
            max(1 - round.number / (_MARKUP_LASTS * (self.rounds - 1)), 0) if self.rounds > 1 else 0
        )
        demand = replace(
            self._demand(round.day, round.extra_load_mw, self._markup * left, *orders.values()),
            reserve=[self._auction(round.day, way, [*orders.values()]) for way in self._auctioned],
            aggregators=tuple(orders),
        )
        cleared = self._binding[round.day] = self._in_blocks(self._dispatcher.day_ahead(demand))
        self._dispatcher.bind(cleared)
        price, injection, auctioned = cleared.price, cleared.injection_mw, cleared.reserve
        counts = [len(order.energy.bus) for order in orders.values()]
        ends = np.cumsum([len(self.grid.generators.bus), *counts])
        awards = {}
        for index, (name, order) in enumerate(orders.items()):
            reserve = {
                way: Capacity(result.aggregators_mw[:, index], result.price)
                for way, result in auctioned.items()
            }
            reserve |= self.reserve.filled_at_given_prices(order, first)
            mw = 0.0 - injection[:, ends[index] : ends[index + 1]].sum(axis=1)
            awards[name] = award_of(mw, price[:, order.bus], reserve, plans.get(name))
        return Clearing(awards, {"clearings": round_totals(cleared, round.number)})

    def close(self, day: int, metered_mw: Loads, book: DayBook, aggregators_mw: Loads) -> Outcome:
        ahead = self._binding.pop(day)
        unbacked_mw = self._price_unbacked(ahead)
        bought = ahead.demand
        # Generators keep holding the reserve that they sold, and what room the system lacks.
        held = [
            auction.for_generators(auction.requirement_mw + unbacked_mw[auction.way])
            for auction in held_reserve(bought.reserve, ahead.slots)
        ]
        demand = replace(self._demand(day, metered_mw, bought.markup), reserve=held)
        real = self._dispatcher.real_time(ahead, demand)
        _pay_the_system(book, ahead, real, self._by_bus(day, aggregators_mw), self.cap)
        if self.intensity:
            self.intensity.publish(day, real.carbon_kg_per_mwh)
        self._past.append(Outcome(ahead.price, real.price))
        for way, result in ahead.reserve.items():
            self.reserve.services[way].publish(day, result.price)
        return Outcome(ahead.price, real.price, day_tables(ahead, real, unbacked_mw))

    def _in_blocks(self, cleared: ClearedDay) -> ClearedDay:
        """Cut each reserve block's award to the least of its slots, and clear again."""
        firm_mw = {}
        for way, result in cleared.reserve.items():
            firm_mw[way] = result.aggregators_mw.copy()
            for own_mw in firm_mw[way].T:
                own_mw[:] = self.reserve.services[way].sellable_mw(cleared.span[0], own_mw)
        return with_firm_reserve(self._dispatcher, cleared, firm_mw)

    def _price_unbacked(self, ahead: ClearedDay) -> dict[Direction, Floats]:
        """Clear the day without the capacity that proved unbacked, and return that by slot."""
        backed_mw, unbacked_mw = {}, {}
        for way, result in ahead.reserve.items():
            by_name = self.reserve.services[way].unbacked_mw
            reported = [by_name[name] for name in ahead.demand.aggregators]
            missing_mw = np.reshape(reported, result.aggregators_mw.T.shape).T
            backed_mw[way] = result.aggregators_mw - missing_mw
            unbacked_mw[way] = missing_mw.sum(axis=1)
        honest = with_firm_reserve(self._dispatcher, ahead, backed_mw)
        self.reserve.energy_price_if_backed = None if honest is ahead else honest.price
        for way, result in honest.reserve.items():
            self.reserve.services[way].replacement_price = result.price
        return unbacked_mw

    def _first_intensity(self) -> Floats:
        with _FORECASTING:
            return self._dispatcher.day_ahead(self._demand(0, [], markup=0.0)).carbon_kg_per_mwh

    def _demand(
        self, day: int, extra_load_mw: Loads, markup: float | None, *orders: Order
    ) -> Demand:
        """A day's extra load and energy bids, without reserve."""
        load_mw = self._by_bus(day, extra_load_mw)
        bids = [Offers.none(len(load_mw)), *(self._capped(order.energy) for order in orders)]
        return Demand(day, load_mw, Offers.join(bids), [], markup)

    def _by_bus(self, day: int, mw: Loads) -> Floats:
        first, end = self._timeline.span(day)
        total = np.zeros((end - first, len(self.buses)))
        for bus, own in mw:
            total[:, bus] += own
        return total

    def _capped(self, offers: Offers) -> Offers:
        capped = np.clip(offers.price, -self.cap, self.cap)
        return replace(offers, price=np.where(offers.slope > 0, offers.price, capped))

    def _auction(self, day: int, way: Direction, orders: list[Order]) -> ReserveAuction:
        first, end = self._timeline.span(day)
        shape = len(orders), end - first
        service = self.reserve.services[way]
        offers = [service.in_blocks(first, order.reserve[way]) for order in orders]
        mw = np.reshape([offer.mw for offer in offers], shape).T
        asked = np.reshape([offer.price for offer in offers], shape).T
        requirement = self._auctioned[way].between(first, end)
        return ReserveAuction(way, requirement, mw, asked, self.reserve.cap)

    def _central_plans(self, round: Round) -> dict[str, Plan]:
        fleets = {name: order.central for name, order in round.orders.items() if order.central}
        if not fleets:
            return {}
        at_cost = self._demand(round.day, round.extra_load_mw, None, *round.orders.values())
        plans = self._dispatcher.central_plans(at_cost, list(fleets.values()))
        return dict(zip(fleets, plans, strict=True))


def _pay_the_system(
    book: DayBook, ahead: ClearedDay, real: ClearedDay, aggregators_mw: Floats, cap: float
) -> None:
    """Settle each party's schedule at day-ahead prices, and its deviation at real-time ones."""
    dt_h = ahead.grid.timeline.dt_h
    scheduled, actual = _taken_mw(ahead, 0.0), _taken_mw(real, aggregators_mw)
    for party in scheduled:
        for account, price, mw in (
            ("energy", ahead.price, scheduled[party]),
            ("imbalance", real.price, actual[party] - scheduled[party]),
        ):
            at_cap = np.abs(price) >= cap * (1 - 1e-9)
            book.pay_at_price(party, "operator", account, mw * price * dt_h, at_cap)
    for result in ahead.reserve.values():
        earned = result.generators_mw * result.price * dt_h
        book.pay("operator", "generators", "reserve_capacity", earned)
    if operation := ahead.operation:
        for party, amount in operation.uplift.items():
            book.pay("operator", party, "uplift", amount)


def _taken_mw(cleared: ClearedDay, aggregators_mw: Floats | float) -> dict[str, Floats]:
    """Each party's net consumption, as slots by buses."""
    shed_mw = cleared.shed_mw
    generated = cleared.auction.supply.by_bus(cleared.output_mw, shed_mw.shape[1])
    others = cleared.operation.injection_mw if cleared.operation else {}
    return {
        "generators": -generated - np.minimum(shed_mw, 0),
        "load": cleared.auction.load_mw - aggregators_mw - np.maximum(shed_mw, 0),
        **{party: -mw for party, mw in others.items()},
    }
