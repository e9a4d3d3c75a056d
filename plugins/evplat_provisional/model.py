"""The fleet schedule nearest to a wish, which restores the drivers' need after a clearing."""

import linopy
import numpy as np

from evplat import BidView, Floats, Plan

# Passing a cap costs this share of the fine for unserved energy, so need still comes first.
_OVER_CAP_SHARE = 0.02


class NearestPlan:
    """Minimise `sum((net - wish)^2)*dt/(2*gamma) + cost(price)` over the fleet's schedules.

    The optimum is the feasible schedule nearest to `wish - gamma*price`. The model is built once a
    day; each round changes its objective, and starts from the schedules of the round before.
    """

    def __init__(self, view: BidView) -> None:
        self._fleet = view.fleet(linopy.Model())
        self._dt_h = view.dt_h
        self._penalties: list[linopy.LinearExpression] = []

    def cap(self, most_mw: Floats) -> None:
        """Keep later plans within a power in each slot, as far as the drivers' need allows."""
        fleet = self._fleet
        over = fleet.model.add_variables(lower=0, coords=[fleet.slot], name="over_cap_mw")
        within = fleet.model.linexpr((1, fleet.net_mw), (-1, over))
        fleet.model.add_constraints(within, "<=", fleet.by_slot(most_mw), name="cap")
        self._penalties = [over.sum() * (_OVER_CAP_SHARE * fleet.site.unserved_price * self._dt_h)]

    def __call__(self, wish_mw: Floats, price: Floats, gamma: float) -> Plan:
        fleet = self._fleet
        cost = fleet.cost(np.asarray(price - wish_mw / gamma), slope=1 / gamma)
        fleet.model.add_objective(sum(self._penalties, cost), overwrite=True)
        return fleet.solve(tolerance=1e-7, plan_only=True)
