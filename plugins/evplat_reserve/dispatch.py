"""Carrying out a bid, under any calls and with the vehicles that really came."""

from copy import copy

import numpy as np

from evplat import KW_PER_MW, DispatchView, Floats, PlanTracker, PowerBounds, Vehicles
from evplat_reserve.decisions import Decisions
from evplat_reserve.tree import DOWN, NONE, UP

_SAME_KW = 1e-4
# Charging is put off only as far as this share of the site's later limits allows. The rest is left
# for arrivals that the forecast missed.
_TRUSTED_LIMIT = 0.9


class Dispatcher:
    """One day's dispatch.

    While the day is one that the model planned, each vehicle does what its node says. From the
    first difference on, the fleet answers each call as far as it can. Between calls it recovers as
    the tree does from the same need.

    Under a model with an added cost, unforeseen need is made up as late as it can be, and not in
    the cheapest slots.
    """

    def __init__(self, decisions: Decisions, *, answer_calls: bool = True) -> None:
        self._plan = decisions
        self._answer_calls = answer_calls
        self._possible = np.ones(len(decisions.tree.weight), bool)
        """The scenarios that agree with the day so far."""
        self._offer_kw = decisions.offer_kw[:, 0]
        self._deviation_kw = decisions.fleet_total(decisions.power_kw) - self._offer_kw[0]
        self._need_kwh, self._overfill_kw = _planned_needs(decisions)
        self._tracker = PlanTracker()
        self.slots_on_plan = 0

    def is_outdated(self, view: DispatchView) -> bool:
        """Whether the day is better planned anew, which it never is once reserve has been sold."""
        return not self._plan.restricted and self._tracker.outdates_bid(view)

    def __call__(self, view: DispatchView) -> Floats:
        call_kw = (view.call_down_mw - view.call_up_mw) * KW_PER_MW * self._answer_calls
        return self._powers(view, view.power_bounds, call_kw)

    def _powers(self, view: DispatchView, bounds: PowerBounds, call_kw: float) -> Floats:
        """Each vehicle's power. A call is answered from what the fleet would take without it."""
        award_kw = view.award_mw[0] * KW_PER_MW
        usual_kw = copy(self)._powers(view, bounds, 0.0).sum() if call_kw else 0.0
        in_place_of_call_kw = self._in_place_of_call_kw(view.slot)
        if self._possible.any() and (planned := self._node_kw(view, call_kw)) is not None:
            self.slots_on_plan += 1
            return planned
        self._possible = np.zeros_like(self._possible)
        if call_kw:
            return _split(view, bounds, usual_kw + call_kw)
        if in_place_of_call_kw is not None:
            return _split(view, bounds, in_place_of_call_kw)
        useful_kw = bounds.wanted_kw.sum() + self._overfill_kw[view.slot]
        return _split(view, bounds, min(award_kw + self._recovery_kw(view), useful_kw))

    def _in_place_of_call_kw(self, slot: int) -> float | None:
        """The planned baseline, if the day is on plan and every scenario left is called now."""
        calls = self._plan.tree.calls[self._possible, self._plan.problem.period[slot]]
        if not len(calls) or (calls == NONE).any():
            return None
        return float(self._plan.baseline_kw[self._possible.argmax(), slot])

    def _node_kw(self, view: DispatchView, call_kw: float) -> Floats | None:
        """The node's powers, if the award, the calls, the vehicles and the limits allow them."""
        plan, slot, award = self._plan, view.slot, view.award
        sold_mw = np.array([award.mw[slot], award.reserve_up_mw[slot], award.reserve_down_mw[slot]])
        if np.abs(sold_mw * KW_PER_MW - self._offer_kw[:, slot]).max() > _SAME_KW:
            return None
        # Where nothing was sold a call goes unseen, and the day is taken as uncalled if it can be.
        calls = plan.tree.calls[:, plan.problem.period[slot]]
        agree = self._possible & (np.abs(self._asked_kw(slot)[calls - UP] - call_kw) <= _SAME_KW)
        if not agree.any():
            return None
        scenario = np.flatnonzero(agree)[np.abs(calls[agree]).argmin()]
        self._possible = self._possible & (calls == calls[scenario])
        power_kw = self._tracker.power_as_bid(view, plan.plan(scenario))
        return None if power_kw is None else np.minimum(power_kw, view.power_bounds.most_kw)

    def _asked_kw(self, slot: int) -> Floats:
        """The change of consumption under an up call, no call and a down call."""
        reserve = self._plan.problem.prices.reserve
        up, down = (reserve[way].call_share if way in reserve else 0.0 for way in (UP, DOWN))
        asked_kw: Floats = np.array(
            [-up * self._offer_kw[1, slot], 0.0, down * self._offer_kw[2, slot]]
        )
        return asked_kw * self._answer_calls

    def _recovery_kw(self, view: DispatchView) -> float:
        """The deviation of the uncalled scenarios, interpolated at the fleet's remaining need.

        A need outside their range is made up in the slots where that costs least.
        """
        plan, slot = self._plan, view.slot
        coming = Vehicles.join([view.vehicles, view.expected])
        need = float(_need_kwh(coming).sum())
        uncalled = plan.tree.calls[:, plan.problem.period[slot]] == NONE
        deviation = self._deviation_kw[:, slot] * uncalled
        known = uncalled if uncalled.any() else ~uncalled
        needs, group = np.unique(self._need_kwh[known, slot].round(6), return_inverse=True)
        weight = plan.tree.weight[known]
        mean = np.bincount(group, weight * deviation[known]) / np.bincount(group, weight)
        usual = float(np.interp(need, needs, mean))
        excess = need - float(np.clip(need, needs[0], needs[-1]))
        if plan.restricted and excess > 0:
            return usual  # the cheapest slots may be those that the added terms keep it out of
        base_kw = np.r_[view.award_mw * KW_PER_MW, self._offer_kw[0, slot + view.day_slots :]]
        base_kw = np.pad(base_kw, (0, view.slots))[: view.slots]
        base_kw[0] += usual
        return usual + _cheapest_share_kw(view, coming, base_kw, excess)


def _cheapest_share_kw(view: DispatchView, coming: Vehicles, base_kw: Floats, kwh: float) -> float:
    """This slot's part of an energy that is added to the base plan, or taken off its charging."""
    if kwh > 0:
        most_kw = np.minimum(
            coming.available_kw(view.slots)[0], view.site.import_limit_mw * KW_PER_MW
        )
        room_kw = np.maximum(most_kw - base_kw, 0)
    else:
        room_kw = np.maximum(base_kw, 0)
    price = np.sign(kwh) * (view.price + view.site.charge_cost)
    later_kw = room_kw[price < price[0]].sum()
    return float(np.sign(kwh) * np.clip(abs(kwh) / view.dt_h - later_kw, 0, room_kw[0]))


def _split(view: DispatchView, bounds: PowerBounds, total_kw: float) -> Floats:
    """Split a total by least laxity, but keep an hour's discharge in each battery if possible.

    Laxity alone would drain the small batteries, and leave their next hour's capacity unbacked.
    """
    vehicles, site = view.vehicles, view.site
    if site.limits_import or site.limits_export or site.groups:
        coming = PowerBounds(Vehicles.join([vehicles, view.expected]))
        later_kw = _TRUSTED_LIMIT * site.import_limit_mw * KW_PER_MW
        total_kw = max(total_kw, min(coming.least_total_kw(later_kw), bounds.wanted_kw.sum()))
        return view.follow(total_kw / KW_PER_MW)
    if total_kw >= bounds.wanted_kw.sum() or not (view.reserve_up and vehicles.can_discharge):
        return bounds.split(total_kw)
    rating, dt_h = vehicles.charge_kw, view.dt_h
    stock_kwh = (vehicles.energy_kwh - vehicles.min_kwh) * vehicles.discharge_efficiency
    need_h = _need_kwh(vehicles) / rating
    slack_h = np.maximum(vehicles.departure_slot - 1, 0) * dt_h - need_h
    stock_h, rate = stock_kwh / rating, rating / dt_h
    forced = np.maximum(bounds.least_kw, 0)
    stocked = np.clip((vehicles.discharge_kw - stock_kwh) / dt_h, forced, bounds.wanted_kw)
    if total_kw < forced.sum():
        return _level(bounds.least_kw, forced, rate, np.minimum(slack_h, stock_h), total_kw)
    if total_kw < stocked.sum():
        return _level(forced, stocked, rate, stock_h, total_kw)
    return _level(stocked, bounds.wanted_kw, rate, slack_h, total_kw)


def _level(low: Floats, high: Floats, rate: Floats, margin: Floats, total: float) -> Floats:
    """Powers `rate*(level - margin)`, within their bounds, at the level that gives the total."""
    corners = np.r_[margin + low / rate, margin + high / rate]
    order = np.argsort(corners, kind="stable")
    slope = np.maximum(np.cumsum(np.r_[rate, -rate][order])[:-1], 0)
    totals = low.sum() + np.r_[0, np.cumsum(slope * np.diff(corners[order]))]
    level = float(np.interp(total, totals, corners[order]))
    return np.clip(rate * (level - margin), low, high)


def _need_kwh(vehicles: Vehicles) -> Floats:
    """At the meter; negative above the target."""
    return (vehicles.target_kwh - vehicles.energy_kwh) / vehicles.charge_efficiency


def _planned_needs(decisions: Decisions) -> tuple[Floats, Floats]:
    """The need of the vehicles that have not left, at each slot's start, as scenarios by slots.

    Also the mean power that fills batteries past their targets outside a call, by slot.
    """
    problem, vehicles, power = decisions.problem, decisions.problem.vehicles, decisions.power_kw
    round_trip = (vehicles.charge_efficiency * vehicles.discharge_efficiency)[:, None]
    met_kw = np.where(power > 0, power, power / round_trip)
    tree, nodes = decisions.tree, decisions.tree.node
    need = np.tile(_need_kwh(vehicles)[:, None], len(nodes))
    total, overfill = np.empty((len(nodes), problem.day_slots)), np.zeros(problem.day_slots)
    for slot, period in enumerate(problem.period[: problem.day_slots]):
        total[:, slot] = need[vehicles.departure_slot > slot].sum(axis=0)
        met = met_kw[:, nodes[:, period]] * problem.shape[:, [slot]] * vehicles.dt_h
        past = np.maximum(met - np.maximum(need, 0), 0).sum(axis=0) / vehicles.dt_h
        if (weight := tree.weight * (tree.calls[:, period] == NONE)).any():
            overfill[slot] = np.average(past, weights=weight)
        need -= met
    return total, overfill
