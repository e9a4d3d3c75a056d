"""The ways to solve the tree model, and their common answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from evplat import KW_PER_MW, Floats, Ints, SolverError, could_bind, solve_model
from evplat_reserve.blocks import OVERLAP_KW, Blocks, Budget, Kinship
from evplat_reserve.model import TreeModel
from evplat_reserve.problem import Problem
from evplat_reserve.representatives import features
from evplat_reserve.rows import Rows
from evplat_reserve.tree import Tree

Constrain: TypeAlias = Callable[[TreeModel], None]

# The constraints that keep to one vehicle, or that `TreeModel.shared` shares out.
PAPERS_CONSTRAINTS = (
    "charger_up",
    "charger_down",
    "charger_up_recovering",
    "charger_down_recovering",
    "meter",
    "delivery_up",
    "delivery_down",
    "battery",
    "backing_up",
    "backing_up_discharging",
    "backing_down",
    "call_up",
    "call_down",
    "import_sold",
    "import_recovery",
    "export_sold",
    "export_recovery",
    "block_up",
    "block_down",
)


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

    @cached_property
    def baseline_kw(self) -> Floats:
        """What the fleet would take if the slot were not called, as scenarios by slots."""
        tree = self.tree
        own = np.where(
            tree.uncalled < 0, self.base_kw[:, tree.stage], self.power_kw[:, tree.uncalled]
        )
        return self.fleet_total(own)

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


def build(
    problem: Problem, tree: Tree, *, pooled: bool, constrain: Constrain | None = None
) -> TreeModel:
    built = TreeModel(problem, tree, pooled=pooled)
    if constrain:
        constrain(built)
    return built


def solve_by_vehicle(
    problem: Problem,
    tree: Tree,
    rounds: int = 0,
    time_limit_s: float | None = None,
    constrain: Constrain | None = None,
) -> Decisions:
    """The pro-rata optimum, moved towards the pooled one by `rounds` of pricing.

    A model that cannot be solved in blocks is solved as one program.
    """
    budget, built = Budget(time_limit_s), build(problem, tree, pooled=False, constrain=constrain)
    traits = features(problem.vehicles)[built.stay_vehicle]
    kinship = _kinship(built, built.stay_stage, built.node, traits)
    if decisions := _solve_blocks(built, kinship, rounds, budget):
        return decisions
    if rounds and built.shared:
        built = build(problem, tree, pooled=True, constrain=constrain)
    return _solve_whole(built, "highs", budget)


def solve_with_foresight(problem: Problem, tree: Tree) -> Decisions:
    """Equation (25): the pooled optimum of each scenario alone."""
    apart = Tree(tree.calls, tree.weight, foresight=True)
    built, (count, periods) = TreeModel(problem, apart, pooled=True), apart.calls.shape
    # Here each stay is one cell, and a block is a scenario, or a vehicle that no call reaches.
    key = built.vehicle * periods + apart.period[built.node]
    traits = np.column_stack([periods * built.vehicle, apart.calls[built.node % count]])
    kinship, budget = _kinship(built, key, key, traits), Budget(None)
    return _solve_blocks(built, kinship, 0, budget) or _solve_whole(built, "highs", budget)


def solve_whole(
    problem: Problem,
    tree: Tree,
    *,
    pooled: bool = True,
    solver: str = "highs",
    time_limit_s: float | None = None,
    constrain: Constrain | None = None,
) -> Decisions:
    """The optimum of one program for the whole fleet."""
    built = build(problem, tree, pooled=pooled, constrain=constrain)
    return _solve_whole(built, solver, Budget(time_limit_s))


def _solve_whole(built: TreeModel, solver: str, budget: Budget) -> Decisions:
    def solve() -> float:
        limit = {"time_limit": budget.left_s} if budget.seconds and solver == "highs" else {}
        try:
            return solve_model(built.model, solver, **limit)
        except SolverError as error:
            if limit and "time limit" in str(error):
                raise budget.spent() from error
            raise

    cost = bound = solve()
    variables = built.model.variables
    charge, discharge = variables["charge"], variables["discharge"]
    while True:
        both = np.minimum(charge.solution, discharge.solution) * built.lossy
        if not (both > OVERLAP_KW).any():
            break
        built.model.add_constraints(discharge <= 0, mask=both > OVERLAP_KW)
        cost = solve()
    values = np.zeros(max(variable.range[1] for _, variable in variables.items()))
    for _, variable in variables.items():
        values[slice(*variable.range)] = variable.solution.values.ravel()
    return _decisions(built, values, cost, -np.inf if built.shared else bound)


def _kinship(built: TreeModel, stay_key: Ints, cell_key: Ints, traits: Floats) -> Kinship:
    """`traits` has a row for each stay, since a vehicle's first column is a stay's."""
    known = {(("stay",), len(stay_key)): stay_key, (("cell",), len(cell_key)): cell_key}

    def keys(parts: Any, spacing: int) -> Ints:
        found = []
        for number, (_, part) in enumerate(parts.items()):
            labels = part.labels
            key = known.get((labels.dims, labels.size), np.arange(labels.size))
            found.append((key * spacing + number)[labels.values.ravel() >= 0])
        return np.concatenate(found)

    variables, constraints = built.model.variables, built.model.constraints
    return Kinship(keys(variables, len(variables)), keys(constraints, len(constraints)), traits)


def _solve_blocks(
    built: TreeModel, kinship: Kinship, rounds: int, budget: Budget
) -> Decisions | None:
    """None if the blocks give no answer that the model accepts.

    Added constraints are first left out. If the answer meets them anyway it stands, so one that
    does not bind changes nothing. Otherwise they join the blocks, shared out where they span some.
    """
    model = built.model
    if not Blocks.suits(model, built.shared):
        return None
    added = [name for name in model.constraints if name not in PAPERS_CONSTRAINTS]
    pairs = np.array([built.charge, built.discharge])[:, built.lossy]
    rows = Rows.of(model, built.shared, added)
    attempt = rows.without(rows.added)
    for _ in range(2 if added else 1):
        try:
            values, cost, bound = Blocks(model, attempt, pairs, budget).solve(kinship, rounds)
        except SolverError:
            if added and budget.left_s:
                return None
            raise
        answer = {name: values[one.labels.values] for name, one in model.variables.items()}
        within = {name: (value, value) for name, value in answer.items()}
        if not could_bind(model, within, apart_from=PAPERS_CONSTRAINTS):
            return _decisions(built, values, cost, bound)
        if rows.added.any():
            attempt = rows.shared_out(values)
    return None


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
