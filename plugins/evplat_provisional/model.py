"""The fleet schedule nearest to a wish, which restores the drivers' need after a clearing."""

import linopy
import numpy as np

from evplat import KW_PER_MW, BidView, FleetBlock, Floats, Plan

# Passing a cap costs this share of the fine for unserved energy, so need still comes first.
_OVER_CAP_SHARE = 0.02


class NearestPlan:
    """Minimise `sum((net - wish)^2)*dt/(2*gamma) + cost(price)` over the fleet's schedules.

    The optimum is the feasible schedule nearest to `wish - gamma*price`. One model serves as long
    as the site stays the same: each day changes its vehicles, and each round its objective.
    """

    def __init__(self) -> None:
        self._fleet: FleetBlock | None = None

    def __call__(
        self,
        view: BidView,
        wish_mw: Floats,
        price: Floats,
        gamma: float,
        cap_mw: Floats | None = None,
    ) -> Plan:
        """`cap_mw` is a power in each slot to keep within, as far as the drivers' need allows."""
        fleet = self._block(view)
        cost = fleet.cost(np.asarray(price - wish_mw / gamma), slope=1 / gamma)
        if cap_mw is not None:
            fleet.model.constraints["cap"].update(rhs=fleet.by_slot(cap_mw))
            cost = cost + self._penalty
        fleet.model.add_objective(cost, overwrite=True)
        return fleet.solve(tolerance=1e-7, plan_only=True)

    def _block(self, view: BidView) -> FleetBlock:
        fleet = self._fleet
        if fleet is not None and fleet.vehicles is view.vehicles:
            return fleet
        if fleet is not None and all(
            map(np.array_equal, vars(fleet.site).values(), vars(view.site).values())
        ):
            fleet.update(view.vehicles)
        else:
            fleet = self._fleet = view.fleet(linopy.Model())
            over = fleet.model.add_variables(lower=0, coords=[fleet.slot], name="over_cap_mw")
            within = fleet.model.linexpr((1, fleet.net_mw), (-1, over))
            fleet.model.add_constraints(within, "<=", 0, name="cap")
            self._penalty = over.sum() * (_OVER_CAP_SHARE * view.site.unserved_price * view.dt_h)
        # Passing the cap is free until the penalty joins the objective. A bound keeps it finite.
        most_mw = 2 * view.vehicles.charge_kw.sum() / KW_PER_MW
        fleet.model.variables["over_cap_mw"].update(upper=most_mw)
        return fleet
