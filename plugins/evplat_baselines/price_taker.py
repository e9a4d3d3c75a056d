"""Charging in the cheapest hours, as if that moved no price."""

import linopy
import numpy as np

from evplat import Bid, BidView, DispatchView, Floats, Plan, Strategy, Vehicles, hookimpl


class PriceTaker(Strategy):
    """Bids the cheapest plan on its forecast, then re-plans the vehicles that really came.

    A new plan is made whenever vehicles arrive, on the published prices. It weighs the imbalance
    spread, and leaves room for the vehicles that are still expected.
    """

    name = "price-taker"
    _plans: list[tuple[int, Plan]]
    _known: np.ndarray

    def bid(self, view: BidView) -> Bid:
        if view.round == 0:
            self._bid = super().bid(view)
        return self._bid

    def dispatch(self, view: DispatchView) -> Floats:
        vehicles = view.vehicles
        if view.slot == 0:
            self._plans, self._known = [], np.zeros(0, int)
        new = ~np.isin(vehicles.id, self._known)
        if new.any():
            self._known = vehicles.id
            limited = np.isfinite([view.site.import_limit_mw, view.site.export_limit_mw]).any()
            if view.imbalance_spread or limited:
                self._plans = [(view.slot, _replan(view))]
            else:
                # Nothing links the vehicles, so the earlier plans still stand.
                self._plans.append((view.slot, view.cheapest_plan(vehicles=vehicles[new])))
        self._plans = [
            (made, plan) for made, plan in self._plans if made + plan.vehicles.slots > view.slot
        ]
        return sum(
            (plan.power_kw(vehicles, view.slot - made) for made, plan in self._plans),
            np.zeros(len(vehicles)),
        )


def _replan(view: DispatchView) -> Plan:
    """Minimise `cost(price) + spread*|price|*|net - award|*dt`, the second term over today."""
    vehicles = Vehicles.join([view.vehicles, view.expected])
    if not view.imbalance_spread:
        return view.cheapest_plan(vehicles=vehicles)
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
    return fleet.solve()


@hookimpl
def evplat_strategies() -> list[type[Strategy]]:
    return [PriceTaker]
