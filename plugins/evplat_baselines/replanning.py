"""Plans for the vehicles that really came, where deviating from the award has a cost."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from evplat import DispatchView, Floats, Ints, Plan, Vehicles

if TYPE_CHECKING:
    from evplat import FleetBlock

_GAP = 1e-8
# A large fleet is so near its forecast that closer and more frequent solves gain next to nothing.
_LARGE_FLEET_GAP = 1e-4
_LARGE_FLEET_NEWS = 0.6
_SAME_KWH = 1e-6
# Up to here a new plan is quicker than a kept model that starts from its last prices.
_MOST_SLOTS_OF_STAYS = 10_000


class Replanner:
    """The plans for one award, each with the slot of the day at which it starts."""

    def __init__(self, large_fleet: int) -> None:
        self._large_fleet = large_fleet
        self._plans: list[tuple[int, Plan]] = []
        self._fleet: FleetBlock | None = None
        self._first = self._unplanned = self._rivals = 0
        self._last: DispatchView | None = None
        self._known: Ints = np.zeros(0, np.int64)
        self._planned_kwh = 0.0
        """What the plans leave in the batteries of those who stay beyond the last view's slot."""

    def holds_for(self, view: DispatchView) -> bool:
        """Whether it is the next slot under the same award and limits."""
        last = self._last
        if last is None or view.slot != last.slot + 1:
            return False
        if (groups := view.site.groups) and not groups.follow_on(last.site.groups):
            return False
        both = min(view.slots, last.slots - 1)
        return np.array_equal(view.position_mw, last.position_mw[1:]) and np.array_equal(
            view.site.import_limit_mw[:both], last.site.import_limit_mw[1 : both + 1]
        )

    def power_kw(self, view: DispatchView) -> Floats:
        vehicles = view.vehicles
        ids = vehicles.id
        same = np.array_equal(ids, self._known)
        new = np.zeros(len(ids), bool) if same else ~np.isin(ids, self._known)
        off_plan = abs(vehicles.energy_kwh[~new].sum() - self._planned_kwh)
        stale = off_plan > _SAME_KWH * len(vehicles) or self._waits_in_vain(view)
        if (stale and len(vehicles)) or (new.any() and not self._extend(view, vehicles[new])):
            self._replan(view)
        self._plans = [
            (first, plan) for first, plan in self._plans if first + plan.vehicles.slots > view.slot
        ]
        powers = (plan.power_kw(vehicles, view.slot - first) for first, plan in self._plans)
        kw = sum(powers, np.zeros(len(vehicles)))
        stored = np.where(kw > 0, vehicles.charge_efficiency, 1 / vehicles.discharge_efficiency)
        energy_kwh = vehicles.energy_kwh + kw * stored * view.dt_h
        self._planned_kwh = float(energy_kwh[vehicles.departure_slot > 1].sum())
        self._last = view
        self._known = ids
        return kw

    def _waits_in_vain(self, view: DispatchView) -> bool:
        """Whether a plan that leaves drivers short counts on vehicles that have not come."""
        return self._rivals > 0 and len(view.expected) < self._rivals

    def _extend(self, view: DispatchView, new: Vehicles) -> bool:
        """In a large fleet, arrivals follow the last plan's prices until they are many."""
        self._unplanned += len(new)
        fleet = self._standing(view)
        if _limited(view) or fleet is None or len(fleet.vehicles) <= self._large_fleet:
            return False
        if self._unplanned > _LARGE_FLEET_NEWS * len(fleet.vehicles):
            return False
        if plan := fleet.extend(self._from_first(view, new)):
            self._plans.append((self._first, plan))
        return plan is not None

    def _replan(self, view: DispatchView) -> None:
        vehicles = Vehicles.join([view.vehicles, view.expected])
        self._unplanned = 0
        stays = vehicles.departure_slot - np.maximum(vehicles.arrival_slot, 0)
        if len(vehicles) <= self._large_fleet and stays.sum() <= _MOST_SLOTS_OF_STAYS:
            self._fleet = None
            self._first = view.slot
            plan = plan_with_deviations(view, vehicles)
        else:
            plan = self._by_kept_model(view, vehicles)
        self._plans = [(self._first, plan)]
        self._rivals = len(view.expected) if plan.unserved_mwh > 1e-9 and _limited(view) else 0

    def _by_kept_model(self, view: DispatchView, vehicles: Vehicles) -> Plan:
        if fleet := self._standing(view):
            fleet.update(self._from_first(view, vehicles))
        else:
            fleet = self._fleet = _model_with_deviations(view, vehicles)
            self._first = view.slot
        gap = _LARGE_FLEET_GAP if len(vehicles) > self._large_fleet else _GAP
        return fleet.solve(tolerance=gap, plan_only=True)

    def _standing(self, view: DispatchView) -> "FleetBlock | None":
        """One model serves until a longer stay arrives."""
        slots = view.slot - self._first + view.slots
        return self._fleet if self._fleet and slots <= len(self._fleet.slot) else None

    def _from_first(self, view: DispatchView, vehicles: Vehicles) -> Vehicles:
        from_now = vehicles.replace(arrival_slot=np.maximum(vehicles.arrival_slot, 0))
        return from_now.shifted(self._first - view.slot)


def _limited(view: DispatchView) -> bool:
    site = view.site
    return bool(site.groups or site.limits_import or site.limits_export)


def plan_with_deviations(view: DispatchView, vehicles: Vehicles) -> Plan:
    """Minimise `cost(price) + (more*max(net - award, 0) + less*max(award - net, 0))*dt`."""
    return replace(view, site=view.site_with_award).cheapest_plan(vehicles=vehicles)


def _model_with_deviations(view: DispatchView, vehicles: Vehicles) -> "FleetBlock":
    """The same as a model, which can be solved again for other vehicles."""
    import linopy

    model = linopy.Model()
    fleet = view.fleet(model, vehicles)
    cost = view.deviation_cost
    later = (0, view.slots - len(cost.more))
    more, less = np.pad(cost.more, later), np.pad(cost.less, later)
    award = fleet.by_slot(np.pad(view.position_mw[: len(cost.more)], later))
    # max(-x, 0) = max(x, 0) - x, and the second part is linear, so it goes into the price.
    over = model.add_variables(lower=0, coords=[fleet.slot], name="over_mw")
    model.add_constraints(fleet.net_mw - over <= award, name="over")
    penalty = (over * fleet.by_slot((more + less) * view.dt_h)).sum()
    model.add_objective(fleet.cost(view.price - less) + penalty)
    return fleet
