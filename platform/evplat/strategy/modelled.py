"""The base class of strategies whose model a subclass may add to."""

from typing import TYPE_CHECKING, Any

from evplat.fleet.planning.methods.by_columns import WarmStart
from evplat.fleet.planning.methods.column_generation import GAP
from evplat.fleet.planning.plans import Plan
from evplat.fleet.planning.solve import solve
from evplat.fleet.planning.terms import FleetModel
from evplat.strategy.base import Strategy, overrides
from evplat.strategy.views import View

if TYPE_CHECKING:
    import linopy


class ModelStrategy(Strategy):
    """A strategy with an optimisation model. Override `constrain` or `extra_cost` to change it.

    In both, `model` is the linopy model just before it is solved, `parts` names what is in it, and
    `view` is the step's view.
    """

    changed_its_plan = False
    """Whether `constrain` or `extra_cost` could have changed the plan of the last `solve_fleet`."""

    def constrain(self, model: "linopy.Model", parts: Any, view: Any) -> None:
        """Add variables and constraints to the model."""

    def extra_cost(self, model: "linopy.Model", parts: Any, view: Any) -> Any:
        """Return a linopy expression: a cost, in the case's currency, that joins each solve."""
        return None

    @property
    def is_customised(self) -> bool:
        """Whether `constrain` or `extra_cost` is overridden, so that linopy's model is needed."""
        return any(overrides(self, step, ModelStrategy) for step in ("constrain", "extra_cost"))

    def customise(self, model: "linopy.Model", parts: Any, view: Any) -> bool:
        """Apply both to a model whose objective is set. Returns whether the objective changed."""
        from evplat.solver import models  # linopy takes a second to import

        before = models.objective_snapshot(model)
        self.constrain(model, parts, view)
        cost = self.extra_cost(model, parts, view)
        if cost is not None:
            models.add_extra_cost(model, cost)
        return models.objective_snapshot(model) != before

    def solve_fleet(
        self,
        model: FleetModel,
        view: View,
        *,
        warm_start: WarmStart | None = None,
        tolerance: float = GAP,
    ) -> Plan:
        """`evplat.solve`, with a subclass's changes. `parts` is then the model's fleet block."""
        self.changed_its_plan = False
        if not self.is_customised:
            return solve(model, view.solver, warm_start=warm_start, tolerance=tolerance)
        import linopy

        from evplat.fleet.planning.block import FleetBlock
        from evplat.fleet.planning.violable import violable_constraints

        fleet = FleetBlock(
            linopy.Model(), model.vehicles, model.site, view.solver, model.other_terms
        )
        fleet.model.add_objective(fleet.cost(model.price))
        before = fleet._own_rows()
        has_new_cost = self.customise(fleet.model, fleet, view)
        could_bind = violable_constraints(fleet.model, fleet=fleet) or fleet._own_rows() != before
        if not (has_new_cost or could_bind):
            return solve(model, view.solver, warm_start=warm_start, tolerance=tolerance)
        self.changed_its_plan = True
        return fleet.solve(tolerance=tolerance, plan_only=True)
