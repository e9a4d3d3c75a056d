"""A slot's program in linopy, for `constrain`, `extra_cost` and solvers other than HiGHS."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import linopy
import numpy as np
import pandas as pd

from evplat import (
    Constraint,
    Expression,
    Floats,
    InfeasibleError,
    LinopyExport,
    Vehicles,
    could_bind,
    solve_model,
)
from evplat_triple_benefit.program import SCALE, SlotProgram
from evplat_triple_benefit.terms import (
    Choice,
    Priority,
    SlotMatrix,
    SlotProblem,
    Total,
    over_served,
)


class SlotParts(SlotProgram):
    """The `parts` of `constrain` and `extra_cost`."""

    vehicles: Vehicles
    """Those with an open order, by `order`. The strategy sets this and `time`, the slot's start."""
    time: pd.Timestamp

    def __init__(self, problem: SlotProblem, matrix: SlotMatrix, solver: str) -> None:
        super().__init__(matrix)
        self.problem = problem
        self.model = linopy.Model()
        self._solver = solver
        self._export = LinopyExport(self.formulation, self.model)
        self.model.add_objective(self._linear(self.formulation.costs["income"]))

    @cached_property
    def served(self) -> linopy.LinearExpression:
        """By `order`: 1 if it is served, with or without a pile."""
        return self.model["on_pile"] + self.model["pileless"]

    @cached_property
    def net_kw(self) -> linopy.LinearExpression:
        """The site's load, consumption positive."""
        return self._linear(self.expression(over_served(self.problem.kw)))

    def income(self) -> Total | None:
        """The objective as an income; None unless it is linear in `g`, `v` and `m` alone."""
        if self.model.is_quadratic:
            return None
        objective, count = self.model.objective, 2 * len(self.problem.kw)
        labels, factors = objective.vars.values.ravel(), objective.coeffs.values.ravel()
        total = np.bincount(labels[labels >= 0], factors[labels >= 0], count + 1).astype(float)
        total *= 1 if objective.sense == "max" else -1
        on_pile, pileless = total[:count].reshape(2, -1)
        return None if total[count + 1 :].any() else Total(on_pile, pileless, total[count])

    def allows(self, choice: Choice) -> bool:
        """Whether a choice meets every constraint, with some values of any added variables."""
        answer: dict[str, Floats | float] = {
            "on_pile": (choice.served & ~choice.pileless).astype(float),
            "pileless": choice.pileless.astype(float),
            "transfer_kw": choice.transfer_kw,
        }
        for limit in self.matrix.limits:
            if limit.priority is not Priority.HARD:
                answer[f"{limit.name}_missed"] = (
                    abs(choice.missed[limit.name]) * limit.weight * SCALE
                )
        if not could_bind(self.model, {name: (one, one) for name, one in answer.items()}):
            return True
        if len(self.model.variables) > len(answer):
            held = {
                f"fixed_{name}": self.formulation[name].equals(one) for name, one in answer.items()
            }
            with suppress(InfeasibleError):
                self._minimise(1.0, 0 * self.formulation["transfer_kw"], held, 1.0)
                return True
        return False

    def _minimise(
        self, weight: float, more: Expression, held: Mapping[str, Constraint], allowance: float
    ) -> Floats:
        model, objective = self.model, self.model.objective
        own, sense = objective.expression, objective.sense
        stage = own * (-weight if sense == "max" else weight) + self._linear(more)
        options = {"mip_abs_gap": allowance} if self._solver == "highs" else {}
        try:
            for name, one in held.items():
                rows = self._export.expression(one.expression - one.expression.constant, "row")
                sign = "=" if np.isfinite(one.lower).all() else "<="
                model.add_constraints(rows, sign, rows.const.copy(data=one.upper), name=name)
            model.add_objective(stage, overwrite=True)
            solve_model(model, self._solver, gap=0.0, **options)
            return np.hstack([model[name].solution.values for name in self.formulation.variables])
        finally:
            model.remove_constraints([name for name in held if name in model.constraints])
            model.add_objective(own, overwrite=True, sense=sense)

    def _linear(self, total: Expression) -> linopy.LinearExpression:
        return self._export.expression(total, "total").sum()
