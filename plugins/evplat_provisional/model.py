"""A day's model: the cheapest fleet schedule, and the one nearest to a wish after a clearing."""

from collections.abc import Callable

import linopy
import numpy as np

from evplat import KW_PER_MW, BidView, FleetBlock, Floats, Plan, could_bind

# Passing a cap costs this share of the fine for unserved energy, so need still comes first.
_OVER_CAP_SHARE = 0.02


class NearestPlan:
    """Minimise `sum((net - wish)^2)*dt/(2*gamma) + cost(price)` over the fleet's schedules.

    The optimum is the feasible schedule nearest to `wish - gamma*price`. One model serves a day's
    rounds, and each changes its objective.
    """

    def __init__(
        self, constrain: Callable[[linopy.Model, FleetBlock, BidView], None] | None = None
    ) -> None:
        self._constrain = constrain
        self._fleet: FleetBlock | None = None
        self.restricted = False
        """Whether the model rules out something that the chargers and the connection can do."""

    def cheapest(self, view: BidView) -> Plan:
        """The first plan (1-13): the least cost at the view's price, with no wish."""
        return self(view, np.zeros(view.slots), view.price, np.inf)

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
        cost = fleet.cost(np.asarray(price - wish_mw / gamma), slope=1 / gamma or None)
        if cap_mw is not None:
            cost = cost + self._cap_penalty(view, fleet, cap_mw)
        fleet.model.add_objective(cost, overwrite=True)
        return self._solve(view, fleet)

    def _solve(self, view: BidView, fleet: FleetBlock) -> Plan:
        self.restricted = bool(could_bind(fleet.model, fleet=fleet, apart_from=["over_cap"]))
        if self.restricted or not _minimises_cost(fleet, view.price):
            return fleet.solve(tolerance=1e-7, plan_only=True)
        # This is the block's own problem, which the platform solves exactly and faster.
        return view.cheapest_plan()

    def _block(self, view: BidView) -> FleetBlock:
        """The day's model, built when it is first asked for."""
        if self._fleet is None:
            fleet = self._fleet = view.fleet(linopy.Model())
            self._add_constraints(view, fleet)
        return self._fleet

    def _add_constraints(self, view: BidView, fleet: FleetBlock) -> None:
        """The block holds the paper's own constraints (4-13). Any others belong here."""
        if self._constrain:
            self._constrain(fleet.model, fleet, view)

    @staticmethod
    def _cap_penalty(view: BidView, fleet: FleetBlock, cap_mw: Floats) -> linopy.LinearExpression:
        """`net - over <= cap`, and the cost of `over`."""
        model = fleet.model
        if "over_cap_mw" not in model.variables:
            most_mw = 2 * view.vehicles.charge_kw.sum() / KW_PER_MW
            over = model.add_variables(0, most_mw, coords=[fleet.slot], name="over_cap_mw")
            within = model.linexpr((1, fleet.net_mw), (-1, over))
            model.add_constraints(within, "<=", 0, name="over_cap")
        model.constraints["over_cap"].update(rhs=fleet.by_slot(cap_mw))
        price = _OVER_CAP_SHARE * view.site.unserved_price
        return model.variables["over_cap_mw"].sum() * (price * view.dt_h)


def _minimises_cost(fleet: FleetBlock, price: Floats) -> bool:
    objective, cost = fleet.model.objective, fleet.cost(price)
    same_terms = np.array_equal(objective.vars, cost.vars)
    return objective.sense == "min" and same_terms and np.array_equal(objective.coeffs, cost.coeffs)
