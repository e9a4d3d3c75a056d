"""Plans for the vehicles that really came, on the published prices."""

import linopy
import numpy as np

from evplat import DispatchView, FleetBlock, Floats, Plan, Vehicles

_GAP = 1e-8
# A large fleet is so near its forecast that closer and more frequent solves gain next to nothing.
_LARGE_FLEET_GAP = 1e-4
_LARGE_FLEET_NEWS = 0.6


class Replanner:
    """One day's plans, each with the slot of the day at which it starts."""

    def __init__(self, large_fleet: int) -> None:
        self._large_fleet = large_fleet
        self._plans: list[tuple[int, Plan]] = []
        self._fleet: FleetBlock | None = None
        self._first = self._unplanned = self._rivals = 0

    def power_kw(self, view: DispatchView) -> Floats:
        self._plans = [
            (first, plan) for first, plan in self._plans if first + plan.vehicles.slots > view.slot
        ]
        powers = (plan.power_kw(view.vehicles, view.slot - first) for first, plan in self._plans)
        return sum(powers, np.zeros(len(view.vehicles)))

    def admit(self, view: DispatchView, new: Vehicles) -> None:
        limited = np.isfinite([view.site.import_limit_mw, view.site.export_limit_mw]).any()
        if not (view.imbalance_spread or limited):
            # Nothing links the vehicles, so the earlier plans still stand.
            self._plans.append((view.slot, view.cheapest_plan(vehicles=new)))
        elif not limited and (plan := self._extended(view, new)):
            self._plans.append((self._first, plan))
        else:
            self._plans = [self._replan(view)]
            short = limited and self._plans[0][1].unserved_mwh > 1e-9
            self._rivals = len(view.expected) if short else 0

    def holds_room_in_vain(self, view: DispatchView) -> bool:
        """Whether a plan that leaves drivers short counts on vehicles that have not come."""
        return len(view.expected) < self._rivals

    def _extended(self, view: DispatchView, new: Vehicles) -> Plan | None:
        """In a large fleet, arrivals follow the last plan's prices until they are many."""
        self._unplanned += len(new)
        fleet = self._standing(view)
        if fleet is None or len(fleet.vehicles) <= self._large_fleet:
            return None
        if self._unplanned > _LARGE_FLEET_NEWS * len(fleet.vehicles):
            return None
        return fleet.extend(self._from_first(view, new))

    def _replan(self, view: DispatchView) -> tuple[int, Plan]:
        vehicles, self._unplanned = Vehicles.join([view.vehicles, view.expected]), 0
        if not view.imbalance_spread:
            return view.slot, view.cheapest_plan(vehicles=vehicles)
        if fleet := self._standing(view):
            fleet.update(self._from_first(view, vehicles))
        else:
            fleet = self._fleet = _model(view, vehicles)
            self._first = view.slot
        gap = _LARGE_FLEET_GAP if len(vehicles) > self._large_fleet else _GAP
        return self._first, fleet.solve(tolerance=gap, plan_only=True)

    def _standing(self, view: DispatchView) -> FleetBlock | None:
        """Prices and the award hold all day, so one model serves until a longer stay arrives."""
        slots = view.slot - self._first + view.slots
        return self._fleet if self._fleet and slots <= len(self._fleet.slot) else None

    def _from_first(self, view: DispatchView, vehicles: Vehicles) -> Vehicles:
        from_now = vehicles.replace(arrival_slot=np.maximum(vehicles.arrival_slot, 0))
        return from_now.shifted(self._first - view.slot)


def _model(view: DispatchView, vehicles: Vehicles) -> FleetBlock:
    """Minimise `cost(price) + spread*|price|*|net - award|*dt`, the second term over today."""
    model = linopy.Model()
    fleet = view.fleet(model, vehicles)
    later = (0, view.slots - view.day_slots)
    award = fleet.by_slot(np.pad(view.award_mw, later))
    spread = np.pad(view.imbalance_spread * np.abs(view.price[: view.day_slots]) * view.dt_h, later)
    # |x| = 2*max(x, 0) - x, and the second part is linear, so it goes into the price.
    over = model.add_variables(lower=0, coords=[fleet.slot], name="over_mw")
    model.add_constraints(fleet.net_mw - over <= award, name="over")
    model.add_objective(
        fleet.cost(view.price - spread / view.dt_h) + (over * fleet.by_slot(2 * spread)).sum()
    )
    return fleet
