"""The slot's mixed-integer program, solved in ordered stages."""

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression

from evplat import Floats, InfeasibleError, Vehicles, could_bind, solve_model
from evplat_triple_benefit.problem import Choice, SlotProblem

# Satisfaction and the objective are scaled by this, well clear of solvers' absolute tolerances.
_SCALE = 1000.0
# A pile costs this share of an order's mean worth: enough to break a tie, too little to make one.
_PILE_SHARE = 1e-5
_MARGIN = 1e-6


def solve_in_stages(problem: SlotProblem, known: Choice, solver: str, gap: float) -> Choice:
    """The best choice by the slot's model. See `SlotModel.solve`."""
    return SlotModel(problem, solver).solve(known, gap)


class SlotModel:
    """`vehicles` are those with an open order and `time` is the slot's start, for added rows."""

    def __init__(
        self,
        problem: SlotProblem,
        solver: str,
        vehicles: Vehicles | None = None,
        time: pd.Timestamp | None = None,
    ) -> None:
        self.problem, self.vehicles, self.time = problem, vehicles, time
        self._solver = solver
        self._orders = pd.RangeIndex(len(problem.kw), name="order")
        model = self.model = linopy.Model()
        # Row 0 is the paper's g, service on a pile; row 1 its v, service without one.
        ways = pd.Index(["pile", "v2v"], name="way")
        self._serve = model.add_variables(binary=True, coords=[ways, self._orders], name="serve")
        self._transfer_kw = model.add_variables(lower=0, name="transfer_kw")
        self.ramp_excess_kw = model.add_variables(lower=0, name="ramp_excess_kw")
        self._flat_miss_kw = model.add_variables(lower=0, name="flat_miss_kw")
        self._short = model.add_variables(lower=0, name="satisfaction_short")
        self.violation = self._short + self._flat_miss_kw * (_SCALE / problem.mean_base_kw)
        self.net_kw = self._sum(problem.kw, problem.kw)
        """The site's load, consumption positive."""
        self._serve_once()
        if problem.candidate.any() or problem.transfer_value:
            self._balance_v2v()
        self._share_piles()
        self._limit_load()
        self._satisfy()

    @property
    def served(self) -> LinearExpression:
        """By `order`: 1 if it is served, with or without a pile."""
        return self._serve.sum("way")

    def solve(self, known: Choice, gap: float) -> Choice:
        """Least ramp excess, then least violation, then the best objective with fewest piles.

        Each stage may miss its optimum by `gap` times what all the orders together can change in
        it. A stage that the `known` choice brings to 0 is spared, unless the model rules that out.
        """
        outcome = known.outcome
        try:
            self._stages(gap, ramp=outcome.ramp_excess_kw > 0, violation=outcome.violation > 0)
        except InfeasibleError:
            self.ramp_excess_kw.update(upper=np.inf)
            if "violation" in self.model.constraints:
                self.model.remove_constraints("violation")
            self._stages(gap, ramp=True, violation=True)
        on_pile, pileless = self._serve.solution.values > 0.5
        return Choice.of(self.problem, on_pile | pileless, pileless)

    def plainly_allows(self, choice: Choice) -> bool:
        """Whether a choice, with its own slacks, meets every constraint. No solver runs."""
        outcome = choice.outcome
        answer: dict[str, Floats | float] = {
            "serve": _ways(choice),
            "transfer_kw": outcome.transfer_kw,
            "ramp_excess_kw": outcome.ramp_excess_kw,
            "flat_miss_kw": outcome.flat_miss_kw,
            "satisfaction_short": outcome.satisfaction_short * _SCALE,
        }
        return not could_bind(self.model, {name: (one, one) for name, one in answer.items()})

    def allows(self, choice: Choice, gap: float | None = None) -> bool:
        """Whether a choice meets every constraint. With a `gap`, also whether it is as good as the
        one that `solve` has just found."""
        best = np.inf if gap is None else self.model.objective.value + self._cost_allowance(gap)
        lower, upper = self._serve.lower, self._serve.upper
        ways = _ways(choice)
        if ((ways < lower.values) | (ways > upper.values)).any():
            return False
        self._serve.update(lower=lower.copy(data=ways), upper=upper.copy(data=ways))
        try:
            return bool(self._minimise(self.cost(), 0.0) <= best + _MARGIN)
        except InfeasibleError:
            return False
        finally:
            self._serve.update(lower=lower, upper=upper)

    def cost(self) -> LinearExpression:
        """Minus (23), in thousandths of an order's mean worth, plus a trace for each pile taken."""
        problem = self.problem
        worth = np.abs(problem.value).mean() or abs(problem.transfer_value) or 1.0
        value = problem.value * (_SCALE / worth)
        serving = self._sum(_SCALE * _PILE_SHARE * ~problem.held - value, -value)
        return serving - self._transfer_kw * (problem.transfer_value * _SCALE / worth)

    def _stages(self, gap: float, *, ramp: bool, violation: bool) -> None:
        """The flags say which stages are solved. The others are held at 0."""
        problem = self.problem
        span_kw = np.abs(problem.kw).sum()
        flat_span = span_kw / problem.mean_base_kw if np.isfinite(problem.flat_kw[0]) else 0.0
        # Half the allowance goes to the stage, and half to those after it. Held to exactly what
        # was found, they would have to search for that one sum of powers again.
        most_kw = self._least(1 * self.ramp_excess_kw, gap / 2 * span_kw) if ramp else 0.0
        self.ramp_excess_kw.update(upper=most_kw and most_kw + _MARGIN)
        allowance = gap / 2 * (np.abs(problem.gain).sum() + flat_span) * _SCALE
        most = self._least(self.violation, allowance) if violation else 0.0
        self.model.add_constraints(self.violation <= most + _MARGIN, name="violation")
        self._minimise(self.cost(), self._cost_allowance(gap))

    def _least(self, miss: LinearExpression, allowance: float) -> float:
        """What later stages may miss a soft limit by: nothing, if it can be met."""
        least = self._minimise(miss, allowance)
        return least + allowance if least > _MARGIN else 0.0

    def _cost_allowance(self, gap: float) -> float:
        """`cost` is scaled so that the first is the smaller, unless somebody has changed it."""
        return gap * min(_SCALE * len(self._orders), float(np.abs(self.cost().coeffs).sum()))

    def _minimise(self, objective: LinearExpression, tolerance: float) -> float:
        self.model.add_objective(objective, overwrite=True)
        options = {"mip_abs_gap": max(tolerance, _MARGIN)} if self._solver == "highs" else {}
        return solve_model(self.model, self._solver, gap=0.0, **options)

    def _sum(self, on_pile: Floats, pileless: Floats) -> LinearExpression:
        """The sum of a weight for each order served on a pile, and another for each without."""
        # Stating the terms is several times faster than `(serve * weights).sum()`.
        terms = {"coeffs": np.r_[on_pile, pileless], "vars": self._serve.labels.values.ravel()}
        data = xr.Dataset({name: ("_term", values) for name, values in terms.items()})
        return LinearExpression(data, self.model)

    def _serve_once(self) -> None:
        """(29), and only candidates go without a pile."""
        self.model.add_constraints(self._serve.sum("way") <= 1, name="once")
        barred = self._sum(np.zeros(len(self._orders)), (~self.problem.candidate).astype(float))
        self.model.add_constraints(barred <= 0, name="candidates")

    def _balance_v2v(self) -> None:
        """In each direction, `m` covers those without a pile and lies within all who are served."""
        kw, transfer = self.problem.kw, self._transfer_kw
        for name, flow in ("charge", np.maximum(kw, 0)), ("discharge", np.maximum(-kw, 0)):
            self.model.add_constraints(
                self._sum(0 * flow, flow) - transfer <= 0, name=f"v2v_{name}_covered"
            )
            self.model.add_constraints(self._sum(flow, flow) - transfer >= 0, name=f"v2v_{name}")

    def _share_piles(self) -> None:
        """(28)."""
        taken = self._sum((~self.problem.held).astype(float), np.zeros(len(self._orders)))
        self.model.add_constraints(taken <= self.problem.free_piles, name="piles")

    def _limit_load(self) -> None:
        """The power limits (24), the ramp (25) and the flattening interval (27)."""
        problem, add = self.problem, self.model.add_constraints
        net = self.net_kw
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
        gain = self.problem.gain * _SCALE
        self.model.add_constraints(
            self._sum(gain, gain) + self._short >= self.problem.lacking * _SCALE,
            name="satisfaction",
        )


def _ways(choice: Choice) -> Floats:
    """A choice as values of `serve`."""
    return np.array([choice.served & ~choice.pileless, choice.pileless], float)
