"""One aggregator in a simulation: its controller, its site, and what passes between them daily."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType

from evplat.arrays import KW_PER_MW, Floats, frozen
from evplat.control.controller import Controller, ControllerState
from evplat.fleet.vehicles import Vehicles
from evplat.market.day import MarketDay
from evplat.market.exchange import Loads
from evplat.market.ledger import DayBook
from evplat.market.orders import Order
from evplat.market.rates import session_prices
from evplat.products.base import Product
from evplat.products.settlement import Settlement
from evplat.results.tables import Tables
from evplat.simulation.recording import record_aggregator
from evplat.simulation.trip_records import record_trips
from evplat.site.meter import Meter
from evplat.site.physics import SitePhysics, SiteState
from evplat.site.signals import Observation, Reading, SetPoints, SlotLimits
from evplat.strategy.dispatch_views import DispatchView
from evplat.strategy.views import Statement


@dataclass
class ParticipantState:
    controller: ControllerState
    site: SiteState
    sessions: object
    """The `state` of its session source."""
    believed_kwh: dict[int, float]
    """What its declarations have learnt of the drivers who left short."""


class Participant:
    relay: Callable[[int, SetPoints, SlotLimits], SetPoints] | None = None
    """At a real site: takes each slot's set-points, and returns those that are carried out."""
    previewed: tuple[Observation, DispatchView] | None = None
    """What was shown at the pause before a delivery, and need not be built again for it."""

    def __init__(self, controller: Controller, site: SitePhysics) -> None:
        self.controller = controller
        self.site = site
        self.context = controller.context

    @property
    def state(self) -> ParticipantState:
        sessions = self.site.sessions
        believed_kwh = sessions.declarations.believed_kwh if sessions.declarations else {}
        return ParticipantState(
            self.controller.state, self.site.state, sessions.state, believed_kwh
        )

    def restore(self, state: ParticipantState) -> None:
        self.controller.restore(state.controller)
        self.site.state = state.site
        self.site.sessions.state = state.sessions
        if declarations := self.site.sessions.declarations:
            declarations.believe(state.believed_kwh)

    def open(self, day: MarketDay, feeders_mw: Loads) -> None:
        """Forecast a day at its gate, and sign a contract if a period starts with it."""
        controller, site = self.controller, self.site
        seen = site.observe(day.gate)
        controller.open(day, seen, feeders_mw)
        waiting = site.arrivals_at_gate(day)
        if day.opens_period:
            controller.contract(day, seen, site.other_drivers(day, waiting))
        site.admit(waiting, controller.state.agreement)

    def bid(self, day: MarketDay) -> Order:
        return self.controller.bid(day, self.site.observe(day.gate))

    def unbid_mw(self, day: MarketDay) -> Floats:
        """The load at its bus that nobody bids for: lost drivers', and what its trades change."""
        lead, coming = day.first - day.gate, self.controller.state.days[day.number].lost_forecast
        lost = Vehicles.join([self.site.state.rivals.vehicles(day.gate), coming.shifted(-lead)])
        return lost.uncontrolled_kw(lead + day.slots)[lead:] / KW_PER_MW + self.others_mw(day)

    def others_mw(self, day: MarketDay) -> Floats | float:
        return sum(product.others_mw(day) for product in self.controller.products)

    def start(self, day: MarketDay) -> None:
        controller, site, terms = self.controller, self.site, self.context.settings.terms
        controller.start(day, site.observe(day.first))
        site.start_day(day, session_prices(controller.today, controller.horizon.rates, terms))
        expected = len(controller.today.forecast) // self.context.scenario_count
        site.state.bank.make_room(len(site.state.bank) + expected)

    def observe(self, slot: int, limits: SlotLimits) -> Observation:
        """The site as a slot is about to be delivered, with the calls that have come."""
        seen = self.site.observe(slot, limits)
        if not self.may_be_called(slot):
            return seen
        up_mw, down_mw = self.controller.capacity.called_mw(self.controller.today, slot)
        return seen._replace(call_up_mw=up_mw, call_down_mw=down_mw)

    def may_be_called(self, slot: int) -> bool:
        return self.controller.capacity.has_sold(self.controller.today, slot)

    def stand_by(
        self, slot: int, set_points: SetPoints, limits: SlotLimits, uncalled: Reading | None
    ) -> None:
        """Before a slot with capacity sold is run, record what the vehicles could do."""
        site = self.site
        reach = site.reach(slot, site.left_for_vehicles(slot, limits, set_points.battery_kw))
        vehicles = site.state.bank.vehicles(slot)
        self.controller.capacity.stand_by(slot - site.state.meter.first, vehicles, reach, uncalled)

    def end_day(self, day: MarketDay) -> Meter:
        meter = self.site.end_day(day)
        for product in self.controller.products:
            product.metered(self.controller.today, meter)
        return meter

    def settle(self, meter: Meter, real_time_price: Floats, book: DayBook, tables: Tables) -> None:
        controller, context, horizon = self.controller, self.context, self.controller.horizon
        charges = [(product, product.charges(horizon)) for product in controller.products]
        stated = [charge for _, own in charges for charge in own]
        settlement = Settlement(context, horizon, meter, stated, real_time_price, book, tables)
        for product, own in charges:
            with self._counting_for(product, book):
                for charge in own:
                    settlement.book_charge(charge)
        for product in controller.products:
            with self._counting_for(product, book):
                for market in product.markets:
                    controller.capacity.book(settlement, market)
                product.settle(settlement)
        statement = Statement(
            day=horizon.day.market.date,
            award=horizon.day.award,
            metered_mw=frozen(meter.net_mw),
            real_time_price=frozen(real_time_price),
            unserved_mwh=float(settlement.departures.unserved_kwh.sum() / KW_PER_MW),
            need_mwh=float(settlement.departures.need_kwh.sum() / KW_PER_MW),
            accounts=MappingProxyType(book.accounts(context.name)),
        )
        if self.site.timetable is not None:
            record_trips(settlement, self.site.timetable)
        record_aggregator(settlement, statement.profit, controller.settled(statement, meter))

    @contextmanager
    def _counting_for(self, product: Product, book: DayBook) -> Iterator[None]:
        """Count what the aggregator gains inside the block as this product's."""
        before, earned = book.balance[self.context.name], self.controller.state.earned
        yield
        if gain := book.balance[self.context.name] - before:
            earned[product.name] = earned.get(product.name, 0.0) + gain
