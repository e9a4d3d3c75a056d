"""The slot's mixed-integer program, solved in ordered stages."""

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression

from evplat import Floats, SolverError, solve_model
from evplat_triple_benefit.problem import Choice, SlotProblem

# Satisfaction and the objective are scaled by this, well clear of solvers' absolute tolerances.
_SCALE = 1000.0
# A pile costs this share of an order's mean worth: enough to break a tie, too little to make one.
_PILE_SHARE = 1e-5
_MARGIN = 1e-6


def solve_in_stages(problem: SlotProblem, known: Choice, solver: str, gap: float) -> Choice:
    """Least ramp excess, then least violation, then the best objective with fewest piles.

    `known` is any choice within the hard limits. It spares the stages that it already brings to 0.
    Each stage may miss its optimum by `gap` times what all the orders together can change in it.
    """
    model, span_kw = SlotModel(problem, solver), np.abs(problem.kw).sum()
    flat_span = span_kw / problem.mean_base_kw if np.isfinite(problem.flat_kw[0]) else 0.0
    # Half the allowance goes to the stage, and half to those after it. Held to exactly what was
    # found, they would have to search for that one sum of powers again.
    ramp_allowance = gap / 2 * span_kw
    allowance = gap / 2 * (np.abs(problem.gain).sum() + flat_span)
    if known.outcome.ramp_excess_kw:
        known = model.minimise(1 * model.ramp_excess_kw, ramp_allowance)
    excess_kw = known.outcome.ramp_excess_kw
    model.ramp_excess_kw.update(upper=excess_kw and excess_kw + ramp_allowance + _MARGIN)
    if known.outcome.violation:
        known = model.minimise(model.violation, allowance * _SCALE)
    model.hold_violation(known.outcome.violation and known.outcome.violation + allowance)
    return model.minimise(model.cost(), gap * _SCALE * len(problem.kw))


class SlotModel:
    def __init__(self, problem: SlotProblem, solver: str) -> None:
        self._problem, self._solver = problem, solver
        self._orders = pd.RangeIndex(len(problem.kw), name="order")
        model = self._model = linopy.Model()
        # Row 0 is the paper's g, service on a pile; row 1 its v, service without one.
        ways = pd.Index(["pile", "v2v"], name="way")
        self._serve = model.add_variables(binary=True, coords=[ways, self._orders], name="serve")
        self._transfer_kw = model.add_variables(lower=0, name="transfer_kw")
        self.ramp_excess_kw = model.add_variables(lower=0, name="ramp_excess_kw")
        self._flat_miss_kw = model.add_variables(lower=0, name="flat_miss_kw")
        self._short = model.add_variables(lower=0, name="satisfaction_short")
        self.violation = self._short + self._flat_miss_kw * (_SCALE / problem.mean_base_kw)
        self._serve_once()
        if problem.candidate.any() or problem.transfer_value:
            self._balance_v2v()
        self._share_piles()
        self._limit_load()
        self._satisfy()

    def cost(self) -> LinearExpression:
        """Minus (23), in thousandths of an order's mean worth, plus a trace for each pile taken."""
        problem = self._problem
        worth = np.abs(problem.value).mean() or abs(problem.transfer_value) or 1.0
        value = problem.value * (_SCALE / worth)
        serving = self._sum(_SCALE * _PILE_SHARE * ~problem.held - value, -value)
        return serving - self._transfer_kw * (problem.transfer_value * _SCALE / worth)

    def hold_violation(self, most: float) -> None:
        self._model.add_constraints(self.violation <= most * _SCALE + _MARGIN, name="violation")

    def minimise(self, objective: LinearExpression, tolerance: float) -> Choice:
        self._model.add_objective(objective, overwrite=True)
        options = {"mip_abs_gap": max(tolerance, _MARGIN)} if self._solver == "highs" else {}
        solve_model(self._model, self._solver, gap=0.0, **options)
        on_pile, pileless = self._serve.solution.values > 0.5
        choice = Choice.of(self._problem, on_pile | pileless, pileless)
        if choice.outcome.overrun > 1e-3:
            raise SolverError(f"{self._solver} chose vehicles that break the site's limits")
        return choice

    def _sum(self, on_pile: Floats, pileless: Floats) -> LinearExpression:
        """The sum of a weight for each order served on a pile, and another for each without."""
        # Stating the terms is several times faster than `(serve * weights).sum()`.
        terms = {"coeffs": np.r_[on_pile, pileless], "vars": self._serve.labels.values.ravel()}
        data = xr.Dataset({name: ("_term", values) for name, values in terms.items()})
        return LinearExpression(data, self._model)

    def _serve_once(self) -> None:
        """(29), and only candidates go without a pile."""
        self._model.add_constraints(self._serve.sum("way") <= 1, name="once")
        barred = self._sum(np.zeros(len(self._orders)), (~self._problem.candidate).astype(float))
        self._model.add_constraints(barred <= 0, name="candidates")

    def _balance_v2v(self) -> None:
        """In each direction, `m` covers those without a pile and lies within all who are served."""
        kw, transfer = self._problem.kw, self._transfer_kw
        for name, flow in ("charge", np.maximum(kw, 0)), ("discharge", np.maximum(-kw, 0)):
            self._model.add_constraints(
                self._sum(0 * flow, flow) - transfer <= 0, name=f"v2v_{name}_covered"
            )
            self._model.add_constraints(self._sum(flow, flow) - transfer >= 0, name=f"v2v_{name}")

    def _share_piles(self) -> None:
        """(28)."""
        taken = self._sum((~self._problem.held).astype(float), np.zeros(len(self._orders)))
        self._model.add_constraints(taken <= self._problem.free_piles, name="piles")

    def _limit_load(self) -> None:
        """The power limits (24), the ramp (25) and the flattening interval (27)."""
        problem, add = self._problem, self._model.add_constraints
        net = self._sum(problem.kw, problem.kw)
        least, most = np.minimum(problem.kw, 0).sum(), np.maximum(problem.kw, 0).sum()
        if problem.limits_kw[0] > least:
            add(net >= problem.limits_kw[0], name="export_limit")
        if problem.limits_kw[1] < most:
            add(net <= problem.limits_kw[1], name="import_limit")
        if problem.ramp_kw < most:
            add(net - self.ramp_excess_kw <= problem.ramp_kw, name="ramp")
        if problem.flat_kw[0] > least:
            add(net + self._flat_miss_kw >= problem.flat_kw[0], name="flat_low")
        if problem.flat_kw[1] < most:
            add(net - self._flat_miss_kw <= problem.flat_kw[1], name="flat_high")

    def _satisfy(self) -> None:
        """(26)."""
        gain = self._problem.gain * _SCALE
        self._model.add_constraints(
            self._sum(gain, gain) + self._short >= self._problem.lacking * _SCALE,
            name="satisfaction",
        )
