"""The model's place in the loop."""

from collections import deque
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from evplat import (
    KW_PER_MW,
    Bid,
    BidView,
    Contract,
    ContractView,
    DispatchView,
    FleetModel,
    FleetTotal,
    Floats,
    ModelStrategy,
    Plan,
    PlanTracker,
    ReserveOffer,
    Reserves,
    Site,
    Statement,
    TradeView,
    Vehicles,
    View,
    backing_capacity,
    cheaper_forwards_mw,
    is_pooled,
    moved_by,
    solve,
    solve_with_reserves,
)
from evplat_mpc import arrivals, doubt, model
from evplat_mpc.arrivals import Arrivals, ComingArrivals
from evplat_mpc.capacity import FirmShare, as_sold, holding, reserves_of, split_total, sure_until
from evplat_mpc.curves import curve_bid
from evplat_mpc.depots import DepotNews, keeps_its_plans
from evplat_mpc.deviation import with_deviation_costs
from evplat_mpc.envelopes import FeederRoom
from evplat_mpc.history import MOST_VEHICLES, ArrivalHistory
from evplat_mpc.impact import nodal_bid
from evplat_mpc.options import MpcOptions
from evplat_mpc.peaks import ExpectedPeaks, held_to_peaks_of, raises_a_peak
from evplat_mpc.problem import (
    MOST_CELLS,
    Answer,
    Problem,
    cells,
    is_scarce,
    problem_for,
    with_early_departures,
    worthwhile_risk,
)
from evplat_mpc.promise import Promise
from evplat_mpc.trips import TripErrors

_View = TypeVar("_View", bound=DispatchView)
_WEEK = 7
_GAP = 1e-7
# A slope is an estimate, and a large fleet's last digits take minutes.
_GAP_WITH_SLOPE = 1e-5


class Mpc(ModelStrategy):
    """Model predictive control of the whole bill, hedged against what drivers may do."""

    name = "mpc"
    resumable = True
    Options = MpcOptions
    options: MpcOptions
    plans_on_odds = True

    def __init__(self, options: MpcOptions | None = None) -> None:
        super().__init__(options)
        self._history = ArrivalHistory()
        self._peaks = ExpectedPeaks(self.options.memory_days)
        self._tracker = PlanTracker()
        self._depot_news = DepotNews()
        self._trip_errors = TripErrors()
        self._feeder_room = FeederRoom()
        self._firm_share = FirmShare()
        self._needs_pools = False
        """As the latest bid found. Dispatch must do what that bid expected."""
        self._price_errors: deque[Floats] = deque(maxlen=4 * _WEEK)
        self._coming = ComingArrivals(self._history, self.options.memory_days)
        share = self.options.most_unserved_share
        self._promise = None if share is None else Promise(share)

    def contract(self, view: ContractView) -> Contract:
        if not self._stacks(view):
            return Contract()
        week = view.history.day_ahead[-_WEEK:]
        price = week.mean(axis=0)[view.period_clock] if len(week) else view.period_price
        return Contract(forward_mw=cheaper_forwards_mw(view, price))

    def offer(self, view: BidView) -> Bid | None:
        if not self._stacks(view):
            return None
        return Bid(capacity=self._offers(view, self._solve(self._problem_to_bid(view))))

    def bid(self, view: BidView) -> Bid:
        problem = self._problem_to_bid(view)
        if problem.reserves is not None:
            answer = self._solve(problem)
            bid = Bid.at_any_price(answer.position_mw)
            if view.nodal and len(problem.view.vehicles):
                bid = nodal_bid(view, as_sold(answer), self._solve)
            bid = replace(bid, capacity=self._offers(view, answer))
        elif view.nodal and len(problem.view.vehicles):
            bid = nodal_bid(view, problem, self._solve)
        else:
            answer = self._solve(problem)
            if view.site.links is not None and not self.is_customised:
                self._depot_news.bid = problem.view, answer.plan
            errors = np.array([np.resize(one, view.day_slots) for one in self._price_errors])
            bid = curve_bid(view, answer, errors, self.options.price_scenarios, self._solve)
        return replace(bid, notes=view.price[: view.day_slots])

    def bid_battery(self, view: BidView, vehicles_mw: Floats) -> ArrayLike:
        return super().bid_battery(replace(view, site=self._peaks.site(view)), vehicles_mw)

    def dispatch(self, view: DispatchView) -> ArrayLike | FleetTotal:
        self._observe(view)
        self._feeder_room.observe(view)
        if self._promise:
            self._promise.observe(view)
        self._firm_share.observe(view)
        if self._follows_totals(view):
            view = _free_to_move(view)
            return backing_capacity(view, split_total(view, self._planned_total_mw(view)))
        if not self._holds_capacity(view):
            return self._planned_kw(view)
        view = _free_to_move(view)
        kw = self._planned_kw(view)
        return backing_capacity(
            view, view.follow(kw.mw) if isinstance(kw, FleetTotal) else np.asarray(kw)
        )

    def answer_call(self, view: DispatchView, baseline_kw: Floats) -> ArrayLike | FleetTotal:
        if not self._stacks(view):
            return self.dispatch(view)
        return moved_by(view, baseline_kw, view.call_down_mw - view.call_up_mw)

    def _planned_total_mw(self, view: DispatchView) -> float:
        tracker = self._tracker
        tracker.review(view)
        if tracker.plan is None or tracker.age >= self._plan_slots(view):
            tracker.follow_totals(self._replan(view).plan)
        assert tracker.plan is not None
        return float(tracker.plan.net_mw[tracker.age])

    def _planned_kw(self, view: DispatchView) -> ArrayLike | FleetTotal:
        if _keeps_to_award(view):
            self._tracker = PlanTracker()
            return super().dispatch(replace(view, vehicles=with_early_departures(view)))
        if _nothing_to_decide(view):
            self._tracker = PlanTracker()
            return np.zeros(len(view.vehicles))
        if self._needs_replanning(view):
            self._tracker.follow(self._depot_news.plan_of_bid(view) or self._replan(view).plan)
        kw, is_planned = self._tracker.power_kw(), self._tracker.is_planned
        if not is_planned.all():  # those who came since wait for the next plan, if they can
            kw = np.where(is_planned, kw, np.maximum(view.power_bounds.least_kw, 0))
        return doubt.deliverable(view, kw) if doubt.has_odds(view) else view.deliverable(kw)

    def dispatch_battery(self, view: DispatchView, vehicles_kw: float) -> float:
        plan = self._tracker.plan
        if plan is None or plan.battery_mw is None:
            return super().dispatch_battery(replace(view, site=self._peaks.site(view)), vehicles_kw)
        return float(plan.battery_mw[self._tracker.age] * KW_PER_MW)

    def latest_plan(self, view: DispatchView) -> Plan:
        if self._holds_capacity(view):
            view = _free_to_move(view)
        if _keeps_to_award(view):
            return super().latest_plan(view)
        seen = self._priced(view)
        if doubt.has_odds(view):
            is_real = view.vehicles.id >= 0
            coming = Vehicles.join([view.vehicles[~is_real], view.expected])
            seen = doubt.with_arrivals(seen, view.vehicles[is_real], coming, [])
        else:
            seen = _with_expected(seen, view.expected)
        return self._solve(self._to_follow(seen)).plan

    def trade(self, view: TradeView) -> float:
        self._observe(view)
        if self._holds_capacity(view):
            view = _free_to_move(view)
        if view.deviation_cost.prohibitive:
            return 0.0
        slot = view.trade_slot
        answer = self._replan(view)
        self._tracker.review(view)
        follow = self._tracker.follow_totals if self._follows_totals(view) else self._tracker.follow
        follow(answer.plan)
        gap_mw = float(answer.position_mw[slot] - view.position_mw[slot])
        if view.premises_award_mw is not None:
            others_mw = view.site.other_mw[slot] + answer.battery_mw[slot]
            gap_mw += others_mw - view.premises_award_mw[view.slot + slot]
        short, long = (prices[slot] for prices in view.imbalance_prices)
        if gap_mw > 0:
            return gap_mw if view.trade_price + view.trade_fee < short else 0.0
        return gap_mw if view.trade_price - view.trade_fee > long else 0.0

    def settled(self, statement: Statement) -> None:
        if self._promise:
            self._promise.settle(statement.unserved_mwh, statement.need_mwh)

    def closing_notes(self) -> list[str]:
        return self._promise.notes() if self._promise else []

    def _stacks(self, view: View) -> bool:
        return view.has_strict_capacity if self.options.stack is None else self.options.stack

    def _holds_capacity(self, view: View) -> bool:
        return self._stacks(view) and any(one.sold_mw.any() for one in view.capacity.values())

    def _follows_totals(self, view: DispatchView) -> bool:
        """Whether its plans are of pools, and so say only what the whole fleet is to take."""
        if not (self._holds_capacity(view) or self._needs_pools):
            return False
        return is_pooled(FleetModel(_with_expected(view, view.expected).vehicles, view.site, {}))

    def _problem_to_bid(self, view: BidView) -> Problem:
        if view.site.links is not None:
            self._peaks.foresee(view, self._in_hindsight)
        seen = self._to_bid_for(replace(view, site=self._site(view)))
        problem = problem_for(seen, self.options)
        if self._stacks(view):
            if view.closing:
                self._firm_share.expect(seen)
            problem = replace(problem, reserves=reserves_of(seen, self._firm_share))
        self._needs_pools = _needs_pools(seen)
        return _in_pools(problem) if self._needs_pools else problem

    def _offers(self, view: BidView, answer: Answer) -> dict[str, ReserveOffer]:
        reserves = answer.problem.reserves
        offers = {} if reserves is None else reserves.offers_mw(answer.plan)
        return {name: ReserveOffer(mw) for name, mw in offers.items() if name in view.closing}

    def _to_follow(self, view: DispatchView) -> Problem:
        problem = problem_for(view, self.options)
        if not self._holds_capacity(view):
            return _in_pools(problem) if self._follows_totals(view) else problem
        return holding(problem, reserves_of(view, self._firm_share))

    def _to_bid_for(self, view: BidView) -> BidView:
        """With its forecast of arrivals pooled with the days that it has seen itself."""
        past = self._history.whole_days
        due = (view.vehicles.id < 0) & (view.vehicles.arrival_slot >= 0)
        here, forecast = view.vehicles[~due], view.vehicles[due]
        if doubt.has_odds(view):
            days = arrivals.comparable_days(
                view.now, bool(due.any()), past, self.options.memory_days
            )
            return doubt.with_arrivals(view, here, forecast, days)
        if not past or self._history.days[-1].first_view.forecast_is_exact:
            return view
        coming = self._coming.on_day(view, view.now, forecast)
        both = Vehicles.join([here, arrivals.hourly(coming, view.slots)])
        if cells(both) > MOST_CELLS:
            both = Vehicles.join([here, arrivals.expected(coming, 0, view.slots)])
        ids = np.where(both.id < 0, -1 - np.arange(len(both)), both.id)
        return replace(view, vehicles=both.replace(id=ids))

    def _site(self, view: View) -> Site:
        """The view's site, with the promise's fine, and the margins, room and peaks learnt."""
        if self._promise:
            view = replace(view, site=self._promise.site(view))
        if view.site.links is not None or view.site.groups is not None:
            risk, first_unknown = worthwhile_risk(view), int(isinstance(view, DispatchView))
            site = self._trip_errors.with_margins(view.site, risk)
            view = replace(view, site=self._feeder_room.with_likely_room(site, risk, first_unknown))
        return self._peaks.site(view)

    def _observe(self, view: DispatchView) -> None:
        starts_day = self._history.observe(view)
        self._trip_errors.observe(view)
        if starts_day and view.site.links is None:
            self._peaks.review(view, self._history.whole_days, self._in_hindsight)
        if starts_day and isinstance(view.award.notes, np.ndarray):
            self._price_errors.append(view.award.price - view.award.notes)

    def _in_hindsight(self, past: View) -> Answer:
        problem = problem_for(past, self.options)
        return Answer(problem, solve(model.build(problem), past.solver))

    def _needs_replanning(self, view: DispatchView) -> bool:
        if keeps_its_plans(view.site):
            return self._depot_news.needs_replanning(view, self._tracker, self._plan_slots(view))
        changes = self._tracker.review(view)
        if self._tracker.plan is None or self._tracker.age >= self._plan_slots(view):
            return True
        # Planning a large fleet takes seconds, so it is not done at every arrival.
        return changes.needs_replanning and len(view.vehicles) <= MOST_VEHICLES

    def _plan_slots(self, view: View) -> int:
        """For how many slots a plan may be followed."""
        return max(int(self.options.replan_minutes / 60 / view.dt_h), 1)

    def _replan(self, view: DispatchView) -> Answer:
        seen = self._priced(view)
        site = seen.site
        if site.links is not None or self._holds_capacity(view) or self._follows_totals(view):
            return self._solve(self._to_follow(_with_expected(seen, view.expected)))
        is_coupled = site.needs_replanning or site.award_mw is not None or site.groups is not None
        may_ignore_limit = site.limits_import and doubt.has_odds(view) and not is_coupled
        if may_ignore_limit and _limit_is_far_off(view, self._coming.after(view)):
            site = replace(site, import_limit_mw=np.full(view.slots, np.inf))
        if not (is_coupled or is_scarce(site)):
            return self._solve(problem_for(seen, self.options))
        if not view.forecast_is_exact:
            return self._hedged(seen, self._coming.after(view), self._plan_slots(view))
        expected = self._coming.after(view).vehicles.within(0, view.slots)
        expected = expected.replace(id=-1 - np.arange(len(expected)))
        return self._solve(problem_for(_with_expected(seen, expected), self.options))

    def _hedged(self, view: DispatchView, coming: Arrivals, lasts: int) -> Answer:
        """Room is kept for a busy day, but a peak is raised only as far as a quiet day needs.

        A peak cannot be lowered again, while waiting shows what kind of day it is.
        """
        expected, spare = arrivals.expected(coming, lasts, view.slots), None
        if is_scarce(view.site) and len(coming.vehicles) and not _only_feeder_binds(view):
            spare = arrivals.spare(coming, lasts, view.slots, self.options.spare_sd)
        problem = problem_for(_with_expected(view, expected), self.options, spare)
        answer = self._solve(problem)
        if not (len(expected) and raises_a_peak(answer, lasts)):
            return answer
        fewer = arrivals.scaled(expected, arrivals.quiet_share(coming, self.options.spare_sd))
        quiet = self._solve(problem_for(_with_expected(view, fewer), self.options))
        held = replace(problem.view, site=held_to_peaks_of(quiet, lasts))
        return self._solve(replace(problem, view=held))

    def _priced(self, view: DispatchView) -> DispatchView:
        return with_deviation_costs(replace(view, site=self._site(view)))

    def _solve(self, problem: Problem) -> Answer:
        gap = _GAP if problem.slope is None else _GAP_WITH_SLOPE
        solve_fleet = partial(self.solve_fleet, view=problem.view, tolerance=gap)
        if problem.reserves is None:
            return Answer(problem, solve_fleet(model.build(problem)))
        fleet, until = model.build(problem), sure_until(problem.view)
        bid_slots = problem.view.day_slots if isinstance(problem.view, BidView) else 0
        plan = solve_with_reserves(fleet, problem.reserves, solve_fleet, until, bid_slots=bid_slots)
        return Answer(problem, plan)


def _needs_pools(view: View) -> bool:
    """Whether the fleet is large, can discharge, and has drivers in doubt.

    Its odds are too many to weigh singly, and the platform's method for that size only charges. So
    bids and dispatch plan pools, which are charged by an early departure and sell only after it.
    """
    vehicles = view.vehicles
    is_large = cells(vehicles) > MOST_CELLS and is_pooled(FleetModel(vehicles, view.site, {}))
    return is_large and doubt.has_odds(view) and vehicles.can_discharge


def _in_pools(problem: Problem) -> Problem:
    """Pools are planned as for reserve, here with no market."""
    return replace(problem, reserves=problem.reserves or Reserves({}))


def _free_to_move(view: _View) -> _View:
    """Its plans hold the capacity themselves, so leaving the award costs no more than usual."""
    return replace(view, holds_capacity=False)


def _keeps_to_award(view: DispatchView) -> bool:
    """Where deviating is dear and nothing is in doubt, or where the award backs reserve."""
    return view.deviation_cost.prohibitive and bool(view.holds_capacity or not doubt.has_odds(view))


def _limit_is_far_off(view: DispatchView, coming: Arrivals) -> bool:
    """Whether every charger, of those here and those expected, could run at once."""
    here_kw = view.vehicles.charge_kw[view.vehicles.need_kwh > 0].sum()
    most_kw = here_kw + coming.vehicles.available_kw(view.slots)[0]
    return bool((most_kw <= view.site.import_limit_mw * KW_PER_MW).all())


def _only_feeder_binds(view: DispatchView) -> bool:
    """Its limits at the nodes allow for the vehicles that may come, so no plan has to."""
    return view.has_spare_room and not (view.site.peaks or view.site.limits_import)


def _with_expected(view: DispatchView, expected: Vehicles) -> DispatchView:
    return replace(view, vehicles=Vehicles.join([view.vehicles, expected]))


def _nothing_to_decide(view: DispatchView) -> bool:
    if view.site.links or view.site.battery or view.vehicles.can_discharge:
        return False
    return not (view.vehicles.max_kwh - view.vehicles.energy_kwh > 1e-9).any()
