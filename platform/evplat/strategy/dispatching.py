"""The default dispatch: the cheapest plan where deviating is free, and otherwise the award."""

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, padded
from evplat.fleet.planning.following import schedule_by_laxity
from evplat.fleet.planning.plans import Plan
from evplat.fleet.vehicles import Vehicles
from evplat.strategy.dispatch_views import DispatchView, must_hurry
from evplat.strategy.tracking import Changes, PlanTracker

_NONE_MW = 1e-9
# Planning so many vehicles together takes seconds, so it is not done at every arrival.
_LARGE_FLEET = 10_000
_LARGE_FLEET_PLAN_H = 1.0


def follow_award(view: DispatchView) -> Floats:
    """Split this slot's award by least laxity. A call moves the total from what that gives.

    Batteries are filled past their targets only at a negative price or for a later sale, and
    discharged only for a sale.
    """
    mw = view.award_mw
    fills = view.price[0] + view.site.charge_cost[0] < 0 or mw.min() < -_NONE_MW
    split_kw = view.follow(mw[0], past_targets=bool(fills), discharge=bool(mw[0] < -_NONE_MW))
    usual_kw = view.with_headroom(split_kw)
    if not (view.call_up_mw or view.call_down_mw):
        return usual_kw
    return view.follow(usual_kw.sum() / KW_PER_MW - view.call_up_mw + view.call_down_mw)


def following_plan(view: DispatchView) -> Plan:
    """What following the energy bought would do, least slack first, if the forecast came true."""
    vehicles = Vehicles.join([view.vehicles, view.expected])
    position_kw = view.position_mw * KW_PER_MW
    sells = position_kw.min() < -_NONE_MW
    net_kw = schedule_by_laxity(vehicles, position_kw, view.slots, past_targets=bool(sells))
    return Plan.of_schedule(vehicles, net_kw)


def _is_coupled(view: DispatchView) -> bool:
    """Whether one vehicle's best schedule depends on the others'."""
    site = view.site
    if site.limits_import or site.groups is not None or site.needs_replanning:
        return True
    exports = site.limits_export or site.net_export_cost is not None
    return exports and view.vehicles.can_discharge


class CheapestDispatch:
    """Follows the cheapest plan for the vehicles that really came.

    Plans are kept only to save time. They are checked against each view, so a strategy may use
    this in some slots only, change its answer, or pass it an altered view.
    """

    def __init__(self) -> None:
        self._tracker = PlanTracker()
        self._last: DispatchView | None = None

    def __call__(self, view: DispatchView) -> Floats:
        if not len(view.vehicles):
            self._last = None
            return np.zeros(0)
        if self._last is None:
            self._tracker = PlanTracker()
        self._last = view
        changes = self._tracker.review(view)
        if _is_coupled(view):
            return view.with_headroom(self._joint_plan_kw(view, changes))
        self._tracker.plan = None
        if len(changes.vehicles):
            plan = view.cheapest_plan(vehicles=view.vehicles[changes.vehicles])
            self._tracker.follow(plan, changes.vehicles)
        return view.with_headroom(self._tracker.power_kw())

    def planned_mw(self, view: DispatchView) -> Floats | None:
        """The fleet's load over the view, if a plan of all its vehicles answered this slot."""
        last, plan = self._last, self._tracker.plan
        if last is None or plan is None or last.now != view.now:
            return None
        return padded(plan.net_mw[self._tracker.age :][: view.slots], view.slots)

    def battery_kw(self, view: DispatchView, vehicles_kw: float) -> float | None:
        """The site battery's power, if a plan was made in this slot and the vehicles follow it."""
        planned_mw, plan = self.planned_mw(view), self._tracker.plan
        if planned_mw is None or abs(planned_mw[0] - vehicles_kw / KW_PER_MW) > _NONE_MW:
            return None
        if plan is None or self._tracker.age or plan.battery_mw is None:
            return None
        return float(plan.battery_mw[0] * KW_PER_MW)

    def _joint_plan_kw(self, view: DispatchView, changes: Changes) -> Floats:
        tracker = self._tracker
        is_large = tracker.plan is not None and len(tracker.plan.vehicles) > _LARGE_FLEET
        if is_large and tracker.age * view.dt_h < _LARGE_FLEET_PLAN_H:
            # Those who came since wait for the next plan, if they can.
            planned_kw, least_kw = tracker.power_kw(), view.power_bounds.least_kw
            return np.where(least_kw > 0, np.maximum(planned_kw, least_kw), planned_kw)
        if tracker.plan is None or is_large or changes.needs_replanning:
            if must_hurry(view):
                self._last = None
                return view.power_bounds.wanted_kw
            vehicles = Vehicles.join([view.vehicles, view.expected])
            tracker.follow(view.cheapest_plan(vehicles=vehicles))
        return tracker.power_kw()
