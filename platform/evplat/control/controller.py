"""One aggregator's decisions through the market day: observations in, bids and set-points out."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.control import guard, orders
from evplat.control.arrivals import ExpectedArrivals
from evplat.control.at_once import with_at_once
from evplat.control.capacity import CapacityDesk
from evplat.control.guard import GuardedStrategy
from evplat.control.knowledge import FirmLimits, Knowledge, KnownDays, Memory
from evplat.control.position_limits import PositionLimits
from evplat.control.product_guard import products_of
from evplat.control.view_builder import ViewBuilder
from evplat.errors import suggest
from evplat.fleet.sessions.carrying import carried_over
from evplat.fleet.sessions.sources import SessionForecast
from evplat.fleet.sessions.timetabled import TimetableSessions
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Award, Bid, Contract
from evplat.market.contracts import Agreement, agree, forward_offers
from evplat.market.day import MarketDay, TradingDay
from evplat.market.exchange import Loads
from evplat.market.orders import Order, offered, to_order
from evplat.products.base import Product, overriding
from evplat.products.catalogue import PRODUCTS
from evplat.products.context import AggregatorContext, Horizon, Stage
from evplat.site.meter import Meter
from evplat.site.signals import Observation, Reading
from evplat.strategy.base import overrides
from evplat.strategy.dispatch_views import DispatchView, TradeView
from evplat.strategy.views import BidView, Statement

_Accepted = TypeVar("_Accepted")


class Outlook(NamedTuple):
    """What the dispatch views of the day under way were last built from."""

    day: int
    known: KnownDays
    stay_slots: int
    """How far the plugged-in vehicles' stays reached, from the day's start."""


@dataclass
class ControllerState:
    memory: Memory
    products: dict[str, object]
    """Each product's `state`, by name."""
    agreement: Agreement
    """The latest contract."""
    days: dict[int, TradingDay] = field(default_factory=dict)
    """The days that are open, by number. Tomorrow may be bid while today is delivered."""
    standing_bids: dict[int, Bid] = field(default_factory=dict)
    """By day: a bid that made offers at an earlier gate, and stands for the later ones."""
    bid_view: BidView | None = None
    """Between two rounds: the first one's view. A warm start knows its vehicles by identity."""
    outlook: Outlook | None = None
    profit: float = 0.0
    """On the days settled so far."""
    earned: dict[str, float] = field(default_factory=dict)
    """That profit, by the product that booked it."""


class Controller:
    """It owns the strategy and all that the operator knows, and sees its site by `Observation`.

    At each of a day's gates call `open`, and `contract` where a period starts. Then call `offer`
    at a product's gate, and `bid` and `awarded` in each round of the energy market. After
    `publish` and `start`, call `trade`, `view`, the `dispatch` steps and `record` in each slot.
    End the day with `settled`.
    """

    today: TradingDay
    """The latest day that has started."""
    horizon: Horizon
    """What is known from its start on."""

    def __init__(
        self,
        context: AggregatorContext,
        strategy: GuardedStrategy,
        sessions: SessionForecast,
        firm_limits: FirmLimits | None = None,
        kinds: Sequence[type[Product]] = PRODUCTS,
    ) -> None:
        self.context = context
        self.strategy = strategy
        products = products_of(context, kinds)
        self.capacity = CapacityDesk(context, [one for kind in products for one in kind.markets])
        self.products = [self.capacity, *products]
        self.gates = [one.hours for one in self.capacity.all_markets]
        self.gates += [one.gate for one in products if one.gate]
        self.lacking = strategy.does_without([product.name for product in self.products])
        self.quoting = overriding(self.products, "quote")
        self._reading = overriding(self.products, "after_slot")
        self._knowledge = Knowledge(context, firm_limits)
        self._arrivals = ExpectedArrivals(context, sessions)
        self._position_limits = PositionLimits(context, sessions)
        self._timetable = sessions.outlook if isinstance(sessions, TimetableSessions) else None
        self._builder = ViewBuilder(context, self._knowledge, self.products, self._timetable)
        states = {product.name: product.state for product in self.products}
        self.state = ControllerState(self._knowledge.memory, states, Agreement(np.zeros(0)))

    def restore(self, state: ControllerState) -> None:
        """Go on from a state of the same case. The controller must be new, and takes it over."""
        self.state = state
        self._knowledge.memory = state.memory
        for product in self.products:
            product.state = state.products[product.name]
        if state.outlook is not None:
            self._look_ahead(state.outlook)

    def open(self, market: MarketDay, seen: Observation, feeders_mw: Loads) -> None:
        """Forecast a day at its gate. `feeders_mw` is the feeders' own load."""
        carried = self._carried_to(market, seen) if market.is_bid_ahead else None
        self._knowledge.open(market, feeders_mw)
        forecast = self._arrivals.of_day(market)
        self.state.days[market.number] = TradingDay(market, self.state.agreement, forecast, carried)

    def contract(self, market: MarketDay, seen: Observation, others: Vehicles) -> None:
        """`others` are the drivers at the day's start who are not its own, and could be won."""
        day, terms = self.state.days[market.number], self.context.settings.terms
        offers = forward_offers(self.context.inputs, market.first, market.period_end)
        check = partial(agree, offers=offers, terms=terms)
        if not overrides(self.strategy.instance, "contract"):  # the default needs no view
            self.state.agreement = day.agreement = check(Contract())
            return
        seen = self._at_start_of(day, seen)
        drivers = Vehicles.join([seen.vehicles, others, day.forecast])
        horizon = self._knowledge.horizon(day, Stage.CONTRACT, drivers)
        view = self._builder.contract_view(horizon, seen, offers)
        agreement = self.strategy.ask("contract", market.gate, view, check)
        self.state.agreement = day.agreement = self._position_limits.held_agreement(agreement, view)

    def offer(self, market: MarketDay, seen: Observation) -> None:
        """Close the products whose gate is now, before the energy market's."""
        day, standing = self.state.days[market.number], self.state.standing_bids
        day.forecast, day.lost_forecast = day.agreement.divide(day.forecast)
        view = self._first_bid_view(day, self._at_start_of(day, seen))
        view = replace(view, closing=self._closing(market))
        if not view.closing:
            return
        offers = partial(self._accept_early, day, view, binds_energy=False)
        if self.strategy.ask("offer", market.gate, view, offers) is None:
            bid = self._ask_bid(view, market, partial(self._accept_early, day, view))
            if bid is not None and _offers_a_product(bid, market.slots):
                standing[market.number] = bid

    def bid(self, market: MarketDay, seen: Observation) -> Order:
        day = self.state.days[market.number]
        if not day.awards:
            day.forecast, day.lost_forecast = day.agreement.divide(day.forecast)
        view = self.state.bid_view or self._first_bid_view(day, self._at_start_of(day, seen))
        self.state.bid_view = view if len(day.awards) + 1 < view.rounds else None
        provisional, closing = tuple(day.vehicles_awards), self._closing(market)
        view = replace(view, round=len(day.awards), provisional=provisional, closing=closing)
        order = self._ask_bid(view, market, partial(self._accept, day, view))
        self.state.standing_bids.pop(market.number, None)
        order = self._position_limits.held_order(order, view)
        day.order = orders.with_premises(self.strategy, day, view, order)
        return day.order

    def awarded(self, market: MarketDay, award: Award) -> None:
        day = self.state.days[market.number]
        day.awards.append(replace(award, notes=day.bid_notes))

    def publish(self, market: MarketDay) -> None:
        """The last award binds. If the day before is still under way, its views now show it."""
        day = self.state.days[market.number]
        day.published = True
        self._knowledge.publish(day)
        if outlook := self.state.outlook:
            self._look_ahead(outlook._replace(known=self.state.memory.known))

    def start(self, market: MarketDay, seen: Observation) -> None:
        self._knowledge.start(market)
        seen = self._with_later_stays(seen, market, seen.slot)
        self._look_ahead(Outlook(market.number, self.state.memory.known, seen.vehicles.slots))

    def trade(self, seen: Observation) -> None:
        """Put to the strategy whatever a product quotes for the published days."""
        for day in self.state.days.values():
            for product in self.quoting if day.published else ():
                if quote := product.quote(day, seen.slot):
                    now = self.view(seen)
                    view = TradeView(
                        **{one.name: getattr(now, one.name) for one in fields(now)},
                        trade_slot=day.market.first + quote.slot - seen.slot,
                        trade_price=quote.price,
                        trade_fee=quote.fee,
                    )
                    mw = self.strategy.ask("trade", seen.slot, view, guard.traded_mw)
                    bought_mw = float(day.position_mw[quote.slot])
                    mw = self._position_limits.held_trade(mw, bought_mw, view)
                    day.traded_mw[quote.slot] += mw

    def view(self, seen: Observation) -> DispatchView:
        """What the strategy is shown in a slot of the day under way."""
        market = self.today.market
        seen = self._with_later_stays(seen, market, seen.slot)
        coming_slots = 0 if seen.coming is None else seen.coming.slots
        stay_slots = seen.slot - market.first + max(seen.vehicles.slots, coming_slots)
        if stay_slots > len(self.horizon.price):
            self._look_ahead(Outlook(market.number, self.state.memory.known, stay_slots))
        return self._builder.slot_view(seen)

    def rehearsal(self, seen: Observation) -> AbstractContextManager[DispatchView]:
        """The slot's view without any call. Inside the block, a copy of the strategy answers."""
        return self.strategy.rehearsal(_uncalled(self.view(seen)))

    def dispatch(self, view: DispatchView) -> Floats:
        """The set-point of each of the view's vehicles, in kW."""
        return self._set_points_kw("dispatch", view)

    def answer_call(self, view: DispatchView, baseline_kw: Floats) -> Floats:
        """The same in a called slot, given what `dispatch` chose without the call."""
        if not self.strategy.answers_calls:
            return self.dispatch(view)
        return self._set_points_kw("answer_call", view, baseline_kw.copy())

    def dispatch_battery(self, view: DispatchView, vehicles_kw: float) -> float:
        """The battery's set-point, beside what the vehicles take."""
        return self._ask_uncalled("dispatch_battery", view, vehicles_kw)

    def dispatch_solar(self, view: DispatchView, load_kw: float) -> float:
        """The least that the meter should read, beside what vehicles and battery take."""
        return self._ask_uncalled("dispatch_solar", view, load_kw)

    def record(self, slot: int, reading: Reading) -> None:
        """Learn what was metered in a slot."""
        if self.context.premises.has_load:
            self._knowledge.record_load(slot, reading.premises_kw)
        for product in self._reading:
            product.after_slot(reading)

    def settled(self, statement: Statement, meter: Meter) -> dict[str, float]:
        """Close the day under way. Returns the strategy's diagnostics."""
        market, profit = self.today.market, statement.profit
        del self.state.days[market.number]
        self.state.outlook = None
        self.state.profit += profit
        self._knowledge.close(market, meter.vehicles_kw, meter.arrived_need_kwh, profit)
        return self.strategy.ask("settled", market.end, statement, guard.diagnostics)

    def _set_points_kw(self, step: str, view: DispatchView, *more: Floats) -> Floats:
        now = self.today.market.first + view.slot
        kw = self.strategy.ask(step, now, view, lambda kw: guard.set_points_kw(kw, view), *more)
        if (rules := view.site.chargers) is not None and rules.at_once_kwh:
            return with_at_once(view, kw)
        return kw.copy()  # the strategy may write to its array again

    def _ask_uncalled(self, step: str, view: DispatchView, load_kw: float) -> float:
        """Battery and solar are not told of a call, or they could undo what the vehicles give."""
        now = self.today.market.first + view.slot
        return self.strategy.ask(step, now, _uncalled(view), guard.power_kw, load_kw)

    def _accept(self, day: TradingDay, view: BidView, bid: Bid) -> Order:
        order = orders.vehicles_order(self.context, day, view, bid)
        day.bid_notes = bid.notes
        self._check_products(bid)
        for product in self.products:
            if product.gate is None or product.name in view.closing:
                product.accept(day, bid)
        self.capacity.close(day, view, bid, orders.expected_mw(order, view))
        return replace(order, reserve=self.capacity.in_energy_market(day))

    def _accept_early(
        self, day: TradingDay, view: BidView, bid: Bid | None, *, binds_energy: bool = True
    ) -> Bid | None:
        if bid is None and not binds_energy:
            return None
        order = to_order(bid, day.market.slots)  # type: ignore[arg-type]
        assert bid is not None
        for product in self.products:
            if product.name in view.closing and product.gate is not None:
                product.accept(day, bid)
        self.capacity.close(day, view, bid, orders.expected_mw(order, view) * binds_energy)
        return bid

    def _check_products(self, bid: Bid) -> None:
        names = [one.name for one in self.products]
        for name in bid.products.keys() - set(names):
            raise ValueError(f"the case has no product '{name}'. {suggest(name, names)}")

    def _ask_bid(
        self, view: BidView, market: MarketDay, accept: Callable[[Bid], _Accepted]
    ) -> _Accepted:
        if (standing := self.state.standing_bids.get(market.number)) is None:
            return self.strategy.ask("bid", market.gate, view, accept)
        return self.strategy.checked("bid", market.gate, standing, accept)

    def _closing(self, market: MarketDay) -> tuple[str, ...]:
        gates = {one.name: one.gate for one in self.products if one.gate}
        gates |= {one.name: one.hours for one in self.capacity.all_markets}
        return tuple(
            name for name, one in gates.items() if one.gate_slot(market.number) == market.gate
        )

    def _first_bid_view(self, day: TradingDay, seen: Observation) -> BidView:
        seen = self._with_later_stays(seen, day.market, day.market.first)
        if seen.coming is not None:
            day.forecast = seen.coming
        vehicles = self._arrivals.to_bid_for(day, seen.vehicles)
        day.planned_need_mwh = float(vehicles.need_kwh.sum() / KW_PER_MW)
        day.planned_slots = vehicles.slots
        view = self._builder.bid_view(self._knowledge.horizon(day, Stage.BID, vehicles), seen)
        is_first_with_foresight = self.context.foresight and day.market.number == 0
        if not is_first_with_foresight or (sessions := self._arrivals.whole_run()) is None:
            return view
        won, _ = day.agreement.divide(sessions)
        slots = self.context.inputs.timeline.slots
        horizon = self._knowledge.horizon(day, Stage.BID, won, least_slots=slots)
        whole = self._builder.day_view(horizon, self._builder.parts(horizon), seen)
        if self._timetable is not None:
            whole = replace(whole, site=replace(whole.site, links=self._timetable.links(None)))
        return replace(view, whole_run=whole)

    def _with_later_stays(self, seen: Observation, market: MarketDay, now: int) -> Observation:
        """Under a timetable, `coming` then holds every stay that the day's plans reach."""
        if self._timetable is None or seen.coming is None:
            return seen
        vehicles, coming = self._timetable.shown(seen.vehicles, seen.coming, market.number, now)
        return seen._replace(vehicles=vehicles, coming=coming)

    def _carried_to(self, market: MarketDay, seen: Observation) -> Vehicles:
        """At a day's gate: who will be there as it starts, by the strategy's own plan for today."""
        if self.state.outlook is None:
            return seen.vehicles if seen.coming is None else seen.coming.shifted(-seen.slot)
        view = self.view(seen)
        # This slot's arrivals come after the gate, so the forecast stands in for them.
        due = view.forecast.shifted(view.slot)
        due = due[(due.arrival_slot >= 0) & (due.arrival_slot < 1)]
        view = replace(view, vehicles=Vehicles.join([view.vehicles, due]))
        plan = self.strategy.ask("latest_plan", market.gate, view, guard.a_plan)
        vehicles = Vehicles.join([view.vehicles, view.expected])
        return carried_over(vehicles, plan, view.day_slots, view.site.links)

    def _at_start_of(self, day: TradingDay, seen: Observation) -> Observation:
        """An observation at a gate, carried on to the day's start. Its `slot` stays the gate's."""
        if day.carried is None:
            return seen
        lead, odds, battery = day.market.first - seen.slot, seen.odds, self.context.premises.battery
        if odds is not None:
            odds = odds.shifted(lead)
        if battery and self.state.outlook:
            battery = replace(battery, energy_kwh=seen.battery_kwh)
            for kw in self.today.battery_bid_kw[-lead:]:  # it is taken to do what was bid for it
                battery = battery.after(kw, seen.vehicles.dt_h)
            seen = seen._replace(battery_kwh=battery.energy_kwh)
        if (shared := seen.shared_chargers) is not None:
            seen = seen._replace(
                shared_chargers=replace(shared, held_until=shared.held_until - lead)
            )
        if self._timetable is not None:
            heads = self._timetable.heads(day.carried)
            is_here = heads.arrival_slot < 0
            return seen._replace(vehicles=heads[is_here], coming=heads[~is_here])
        return seen._replace(vehicles=day.carried, odds=odds)

    def _look_ahead(self, outlook: Outlook) -> None:
        """Build the day's dispatch views anew, since more is known or a stay reaches further."""
        tomorrow = self.state.days.get(outlook.day + 1)
        self.today = self.state.days[outlook.day]
        self.horizon = self._knowledge.horizon(
            self.today,
            Stage.DISPATCH,
            Vehicles.none(self.context.inputs.timeline.dt_h),
            least_slots=outlook.stay_slots,
            tomorrow=tomorrow if tomorrow and tomorrow.published else None,
            as_of=outlook.known,
        )
        self.state.outlook = outlook
        self._builder.look_ahead(self.horizon)


def _offers_a_product(bid: Bid, slots: int) -> bool:
    return bool(bid.products) or any(offered(bid, name, slots).mw.any() for name in bid.offers)


def _uncalled(view: DispatchView) -> DispatchView:
    return replace(view, call_up_mw=0.0, call_down_mw=0.0)
