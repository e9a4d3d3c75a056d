"""Later slots by the strategy's own plan, where it states one."""

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import Floats, Ints
from evplat.control.controller import Controller
from evplat.market.bids import FleetTotal
from evplat.strategy.base import Strategy
from evplat.strategy.dispatch_views import DispatchView

_ON_PLAN_KWH = 0.01


def states_its_plan(controller: Controller) -> bool:
    """True if the strategy's `latest_plan` can replace its `dispatch` in later slots."""
    premises, fleet = controller.context.premises, controller.context.settings.fleet
    if (
        premises.battery
        or premises.curtails_solar
        or fleet.timetable
        or fleet.declarations != "exact"
    ):
        return False
    if controller.quoting or controller.capacity.all_markets:
        return False
    classes = map(vars, type(controller.strategy.instance).__mro__)
    return "latest_plan" in next(one for one in classes if {"dispatch", "latest_plan"} & one.keys())


class PlanFollower:
    """Stands in for `dispatch`. It asks for a new plan only when the last was not carried out."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy
        self._id: Ints = np.zeros(0, np.int64)
        self._kw: Floats = np.zeros((0, 0))
        self._level_kwh: Floats = np.zeros(0)
        """What each would hold by now, if all had gone to plan."""

    def __call__(self, view: DispatchView) -> ArrayLike | FleetTotal:
        vehicles = view.vehicles
        if not len(vehicles):
            return np.zeros(0)
        if self._strategy.keeps_award or not view.deviation_cost.free:
            return self._strategy.dispatch(view)  # awards that are still to come will steer it
        if not self._is_on_plan(view):
            plan = self._strategy.latest_plan(view)
            order = np.argsort(plan.vehicles.id)
            self._id, self._kw = plan.vehicles.id[order], plan.schedule_kw[order]
            self._level_kwh = plan.vehicles.energy_kwh[order]
            if not self._is_on_plan(view):
                return self._strategy.dispatch(view)
        rows = np.searchsorted(self._id, vehicles.id)
        kw, self._kw = self._kw[rows, 0], self._kw[:, 1:]
        behind_kwh = (self._level_kwh[rows] - vehicles.energy_kwh) / vehicles.charge_efficiency
        stored_kw = np.where(
            kw > 0, kw * vehicles.charge_efficiency, kw / vehicles.discharge_efficiency
        )
        self._level_kwh[rows] += stored_kw * view.dt_h
        return view.deliverable(kw + (kw > 0) * behind_kwh / view.dt_h)

    def _is_on_plan(self, view: DispatchView) -> bool:
        vehicles = view.vehicles
        if not self._kw.size:
            return False
        rows = np.searchsorted(self._id, vehicles.id).clip(max=len(self._id) - 1)
        is_near = np.abs(self._level_kwh[rows] - vehicles.energy_kwh) < _ON_PLAN_KWH
        return bool(((self._id[rows] == vehicles.id) & is_near).all())
