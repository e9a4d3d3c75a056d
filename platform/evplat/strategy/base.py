"""The base class of strategies."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.base import Table
from evplat.fleet.planning.curtailment import cheapest_floor_mw
from evplat.fleet.planning.plans import Plan
from evplat.fleet.vehicles import Vehicles
from evplat.market.bids import Bid, Contract, FleetTotal
from evplat.strategy.dispatch_views import DispatchView, TradeView
from evplat.strategy.dispatching import CheapestDispatch, follow_award, following_plan
from evplat.strategy.views import BidView, ContractView, Statement


class Options(Table):
    """A strategy's options. The string under each field is its help text."""


class Strategy:
    """Override the steps that matter; the others keep their defaults.

    One instance serves one aggregator for one run, so it may remember things between steps.
    """

    name: ClassVar[str] = ""
    """What cases call it."""
    Options: ClassVar[type[BaseModel]] = Options
    """The model of `[aggregators.NAME.options.STRATEGY]`."""
    products: ClassVar[tuple[str, ...]] = ()
    """Which of `reserve`, `forwards` and `demand_response` it trades where a case has them."""
    foresight: ClassVar[bool] = False
    """A benchmark that sees true vehicles and prices. Results label it so."""
    plans_on_odds: ClassVar[bool] = False
    """Asks for the joint odds of departure and need, as `view.departure_odds.stays`."""
    resumable: ClassVar[bool] = False
    """Set it if its attributes are all that it remembers, so that a run can be resumed. A class
    that defines `save_state` need not. Neither is inherited, since a subclass may remember more."""
    thread_safe: ClassVar[bool] = False
    """Its instances share nothing that changes, so very large fleets may run at the same time.
    A subclass must say so again."""
    keeps_award: bool = False
    """Make the default `dispatch` follow the award even where deviating is free. Set it if the bid
    weighs something that the case does not pay for, such as a peak or a preference."""

    def __init__(self, options: BaseModel | None = None) -> None:
        self.options: Any = type(self).Options() if options is None else options

    def contract(self, view: ContractView) -> Contract:
        """At the start of each contract period. Default: no forwards, the case's retail terms."""
        return Contract()

    def offer(self, view: BidView) -> Bid | None:
        """At each gate before the energy market's: offers for the products in `view.closing`.

        Default: None, so `bid` is asked. If that bid offers a product anything, it also stands
        for the day's later gates, since its energy is what backs the offer.
        """
        return None

    def bid(self, view: BidView) -> Bid:
        """In each bidding round. Default: the cheapest plan on the forecast, at any price."""
        return Bid.at_any_price(view.cheapest_plan().net_mw)

    def dispatch(self, view: DispatchView) -> ArrayLike | FleetTotal:
        """In each slot: kW for each vehicle, consumption positive, or a total for the fleet.

        Default: where deviating from the award is free, the cheapest plan for the vehicles that
        really came. Otherwise the award and any reserve call, least slack first. With a demand
        charge, a building or a battery, the plan weighs deviating against the rest of the bill.
        Under a site limit, all keep headroom.
        """
        cost = view.deviation_cost
        weighs_bill = view.site.needs_replanning and not cost.prohibitive
        if self.keeps_award or not (cost.free or weighs_bill):
            return follow_award(view)
        if not cost.free:
            view = replace(view, site=view.site_with_award)
        # Made here, since a subclass's `__init__` need not call this one's.
        cheapest: CheapestDispatch | None = vars(self).get("_cheapest_dispatch")
        if cheapest is None:
            cheapest = vars(self)["_cheapest_dispatch"] = CheapestDispatch()
        return cheapest(view)

    def answer_call(self, view: DispatchView, baseline_kw: Floats) -> ArrayLike | FleetTotal:
        """In a called slot: the set-points, given those that `dispatch` chose without the call.

        Default: `dispatch` again, with the call in its view. If this step is overridden,
        `dispatch` is asked only once in each slot, and never sees a call.
        """
        return self.dispatch(view)

    def latest_plan(self, view: DispatchView) -> Plan:
        """What it now means to do with `view.vehicles` and `view.expected`, from this slot on.

        A gate before the day's start asks for it, to foresee the batteries' state when that day
        starts, and so does the default `trade`. Override it together with `dispatch`.
        """
        cost = view.deviation_cost
        may_move = cost.free or (isinstance(view, TradeView) and not cost.prohibitive)
        if not may_move and view.site.needs_replanning and not cost.prohibitive:
            view, may_move = replace(view, site=view.site_with_award), True
        if self.keeps_award or not may_move:
            return following_plan(view)
        return view.cheapest_plan(vehicles=Vehicles.join([view.vehicles, view.expected]))

    def trade(self, view: TradeView) -> float:
        """In an intraday market: the MW to buy for `view.trade_slot`, negative to sell.

        Default: close the gap between what was bought and the latest plan.
        """
        planned_mw = self.latest_plan(view).net_mw
        slot = view.trade_slot
        return float((planned_mw[slot] if slot < len(planned_mw) else 0) - view.position_mw[slot])

    def bid_battery(self, view: BidView, vehicles_mw: Floats) -> ArrayLike:
        """After each bid, at a site with a battery: its MW for each slot, charging positive.

        `vehicles_mw` is what the bid buys at the forecast price. Default: the cheapest schedule
        beside that load, which is taken to repeat on the next day.
        """
        return view.battery_plan_mw(np.resize(vehicles_mw, view.slots))

    def dispatch_battery(self, view: DispatchView, vehicles_kw: float) -> float:
        """After each dispatch, at a site with a battery: its kW in this slot, charging positive.

        `vehicles_kw` is what the vehicles are about to take. Default: the cheapest schedule
        beside that, and beside the default dispatch's plan or else the award from then on.
        """
        cheapest: CheapestDispatch | None = vars(self).get("_cheapest_dispatch")
        if cheapest and (planned_kw := cheapest.battery_kw(view, vehicles_kw)) is not None:
            return planned_kw
        vehicles_mw = cheapest.planned_mw(view) if cheapest else None
        if vehicles_mw is None:
            bought_mw = np.concatenate([view.award.mw[: view.slot], view.position_mw])
            vehicles_mw = np.resize(bought_mw, view.slot + view.slots)[view.slot :]
        vehicles_mw[0] = vehicles_kw / KW_PER_MW
        return float(view.battery_plan_mw(vehicles_mw)[0] * KW_PER_MW)

    def bid_solar(self, view: BidView, load_mw: Floats) -> ArrayLike:
        """After each bid, under `curtail_solar`: the least MW for the meter in each slot.

        `load_mw` is what the vehicles and the battery are bid to take. Default: as in dispatch.
        """
        return cheapest_floor_mw(view.site, view.price, load_mw)

    def dispatch_solar(self, view: DispatchView, load_kw: float) -> float:
        """After each dispatch, under `curtail_solar`: the least kW that the meter should read.

        The solar is turned down as far as that needs: `-inf` leaves it alone, 0 stops export, and
        `inf` turns it off. `load_kw` is what the vehicles and the battery are about to take.
        Default: the level of least cost that raises no peak.
        """
        load_mw = np.array([load_kw / KW_PER_MW])
        return float(cheapest_floor_mw(view.site_with_award, view.price, load_mw)[0] * KW_PER_MW)

    def settled(self, statement: Statement) -> Mapping[str, float] | None:
        """At the end of each day. Numbers returned here go into `diagnostics.csv`."""
        return None

    def closing_notes(self) -> list[str]:
        """After the run: whatever the user should be told. They join the results' notes."""
        return []

    def save_state(self) -> Any:
        """Between two steps: all that it remembers, as data. Default: its attributes.

        Data are numbers, text, times, arrays, NumPy's default generator, containers of those, and
        instances of evplat's classes or of plain classes in the strategy's own package.
        """
        return {name: value for name, value in vars(self).items() if name != "options"}

    def restore_state(self, state: Any) -> None:
        """On a new instance, before any step: take over what `save_state` returned."""
        vars(self).update(state)


def create(kind: type[Strategy], options: BaseModel) -> Strategy:
    """An instance with its options, even if its own `__init__` does not take or keep them."""
    strategy = kind(options) if inspect.signature(kind).parameters else kind()
    if not hasattr(strategy, "options"):
        strategy.options = options
    return strategy


def overrides(strategy: Strategy, step: str, base: type[Strategy] = Strategy) -> bool:
    """Whether a strategy has its own version of a step, on its class or on itself."""
    return getattr(getattr(strategy, step), "__func__", None) is not getattr(base, step)


def misspelt_steps(kind: type[Strategy]) -> list[str]:
    """Methods that are named nearly like a step that the class leaves to its default."""
    own = [name for name in dir(kind) if name[0] != "_" and callable(getattr(kind, name))]
    return [
        f"`{near}` is not a step, so the default `{step}` runs. Did you mean `{step}`?"
        for step in ("contract", "bid", "dispatch", "settled")
        if getattr(kind, step) is getattr(Strategy, step)
        for near in get_close_matches(step, set(own) - {step}, n=1, cutoff=0.8)
    ]
