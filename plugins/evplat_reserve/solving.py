"""The ways to solve the tree model, and their common answer."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from evplat import KW_PER_MW, Floats, Ints, SolverError, solve_model
from evplat_reserve.blocks import OVERLAP_KW, Blocks, Budget, Kinship
from evplat_reserve.model import TreeModel
from evplat_reserve.problem import Problem
from evplat_reserve.representatives import features
from evplat_reserve.tree import Tree


@dataclass(frozen=True)
class Decisions:
    """Mean kW over a period, as vehicles by stages, or by nodes."""

    problem: Problem
    tree: Tree
    base_kw: Floats
    up_kw: Floats
    down_kw: Floats
    power_kw: Floats
    """At the meter, by node."""
    value: float
    """The objective `V`, in the currency."""
    bound: float
    """No pooled bid for these vehicles has a higher `V`. Infinite if none was worked out."""

    @cached_property
    def offer_kw(self) -> Floats:
        """The fleet's base plan, up and down capacity: each as scenarios by slots."""
        stage = self.tree.stage
        offers = self.base_kw, self.up_kw, self.down_kw
        return np.array([self.fleet_total(kw[:, stage]) for kw in offers])

    def fleet_total(self, by_node: Floats) -> Floats:
        """The sum over vehicles, as scenarios by slots."""
        totals = self.problem.shape.T @ by_node
        period = self.problem.period
        return np.asarray(totals[np.arange(len(period)), self.tree.node[:, period]])

    def unmoved_by(self, tree: Tree) -> "Decisions":
        """Algorithm 1: the same bid on another tree, keeping to its plan whatever is called.

        `value` and `bound` remain those of the model that was solved, which pays no fines.
        """
        return replace(self, tree=tree, power_kw=self.base_kw[:, tree.period])


def solve_by_vehicle(
    problem: Problem, tree: Tree, rounds: int = 0, time_limit_s: float | None = None
) -> Decisions:
    """The pro-rata optimum, moved towards the pooled one by `rounds` of pricing."""
    budget, built = Budget(time_limit_s), TreeModel(problem, tree, pooled=False)
    traits = features(problem.vehicles)[built.stay_vehicle]
    kinship = _kinship(built, built.stay_stage, built.node, traits)
    return _solve_blocks(built, kinship, rounds, budget)


def solve_with_foresight(problem: Problem, tree: Tree) -> Decisions:
    """Equation (25): the pooled optimum of each scenario alone."""
    apart = Tree(tree.calls, tree.weight, foresight=True)
    built, (count, periods) = TreeModel(problem, apart, pooled=True), apart.calls.shape
    # Here each stay is one cell, and a block is a scenario, or a vehicle that no call reaches.
    key = built.vehicle * periods + apart.period[built.node]
    traits = np.column_stack([periods * built.vehicle, apart.calls[built.node % count]])
    return _solve_blocks(built, _kinship(built, key, key, traits), 0, Budget(None))


def solve_whole(
    problem: Problem,
    tree: Tree,
    *,
    pooled: bool = True,
    solver: str = "highs",
    time_limit_s: float | None = None,
) -> Decisions:
    """The optimum of one program for the whole fleet."""
    built, budget = TreeModel(problem, tree, pooled=pooled), Budget(time_limit_s)

    def solve() -> float:
        limit = {"time_limit": budget.left_s} if time_limit_s and solver == "highs" else {}
        try:
            return solve_model(built.model, solver, **limit)
        except SolverError as error:
            if limit and "time limit" in str(error):
                raise budget.spent() from error
            raise

    cost = bound = solve()
    charge, discharge = (built.model.variables[name] for name in ("charge", "discharge"))
    while True:
        both = np.minimum(charge.solution, discharge.solution) * built.lossy
        if not (both > OVERLAP_KW).any():
            break
        built.model.add_constraints(discharge <= 0, mask=both > OVERLAP_KW)
        cost = solve()
    values = np.concatenate([one.solution.values for _, one in built.model.variables.items()])
    return _decisions(built, values, cost, -np.inf if built.shared else bound)


def _kinship(built: TreeModel, stay_key: Ints, cell_key: Ints, traits: Floats) -> Kinship:
    """`traits` has a row for each stay, since a block's first column is a stay's."""

    def keys(parts: Any) -> Ints:
        found = []
        for number, (_, part) in enumerate(parts.items()):
            labels = part.labels
            key = {"stay": stay_key, "cell": cell_key}.get(labels.dims[0], np.arange(labels.size))
            found.append((key * len(parts) + number)[labels.values >= 0])
        return np.concatenate(found)

    return Kinship(keys(built.model.variables), keys(built.model.constraints), traits)


def _solve_blocks(built: TreeModel, kinship: Kinship, rounds: int, budget: Budget) -> Decisions:
    flows = np.array([built.charge, built.discharge])
    blocks = Blocks(built.model, built.shared, flows[:, built.lossy], budget)
    return _decisions(built, *blocks.solve(kinship, rounds))


def _decisions(built: TreeModel, values: Floats, cost: float, bound: float) -> Decisions:
    problem, tree = built.problem, built.tree

    def of(labels: Ints) -> Floats:
        return np.maximum(values[labels], 0)

    base, up, down = offers = np.zeros((3, len(problem.vehicles), tree.stage.max() + 1))
    planned = of(built.plan_charge) - of(built.plan_discharge)
    offers[:, built.stay_vehicle, built.stay_stage] = planned, of(built.up), of(built.down)
    power = np.zeros((len(problem.vehicles), len(tree.period)))
    power[built.vehicle, built.node] = of(built.charge) - of(built.discharge)
    return Decisions(problem, tree, base, up, down, power, -cost / KW_PER_MW, -bound / KW_PER_MW)
