"""The slot's mixed-integer program, solved in ordered stages."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TypeAlias

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression

from evplat import Floats, InfeasibleError, Vehicles, could_bind, solve_model
from evplat_triple_benefit.problem import Choice, SlotProblem

Term: TypeAlias = tuple[float, linopy.Variable]

# Satisfaction and the objective are scaled by this, well clear of solvers' absolute tolerances.
_SCALE = 1000.0
# A pile costs this share of an order's mean worth: enough to break a tie, too little to make one.
_PILE_SHARE = 1e-5
_MARGIN = 1e-6
# A relative improvement that the solver's own tolerances cannot account for.
_CLEARLY = 1e-5


@dataclass(frozen=True)
class Stage:
    objective: LinearExpression
    allowance: float
    """By how much its optimum may be missed."""
    spared: bool
    """Whether a known choice brings it to 0, so that it needs no solver."""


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
        try:
            self._solve_stages(self._stages(known, gap))
        except InfeasibleError:
            self._solve_stages(self._stages(None, gap))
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

    def allows(self, choice: Choice) -> bool:
        """Whether the solver finds values of the other variables that let a choice stand."""
        return self._value_of(choice, self.cost()) is not None

    def confirms(self, choice: Choice, gap: float) -> bool:
        """Whether a choice is allowed, and no other beats it in a stage by more than the gap."""
        with self._holding() as hold:
            for stage in self._stages(choice, gap):
                value = 0.0 if stage.spared else self._value_of(choice, stage.objective)
                if value is None:
                    return False
                if not stage.spared and self._reaches(stage, value - stage.allowance):
                    return False
                hold(stage.objective, "<=", value + _MARGIN)
        return True

    def cost(self) -> LinearExpression:
        """Minus (23), in thousandths of an order's mean worth, plus a trace for each pile taken."""
        problem = self.problem
        worth = np.abs(problem.value).mean() or abs(problem.transfer_value) or 1.0
        value = problem.value * (_SCALE / worth)
        transfer = -problem.transfer_value * _SCALE / worth, self._transfer_kw
        return self._sum(_SCALE * _PILE_SHARE * ~problem.held - value, -value, transfer)

    def _stages(self, known: Choice | None, gap: float) -> list[Stage]:
        problem, cost = self.problem, self.cost()
        span_kw = np.abs(problem.kw).sum()
        flat_span = span_kw / problem.mean_base_kw if np.isfinite(problem.flat_kw[0]) else 0.0
        violation_span = (np.abs(problem.gain).sum() + flat_span) * _SCALE
        # `cost` is scaled so that the first is the smaller, unless somebody has changed it.
        cost_span = min(_SCALE * len(self._orders), float(np.abs(cost.coeffs.values).sum()))
        within_ramp = known is not None and not known.outcome.ramp_excess_kw
        unviolated = known is not None and not known.outcome.violation
        return [
            Stage(1 * self.ramp_excess_kw, gap * span_kw, spared=within_ramp),
            Stage(self.violation, gap * violation_span, spared=unviolated),
            Stage(cost, gap * cost_span, spared=False),
        ]

    def _solve_stages(self, stages: list[Stage]) -> None:
        *misses, last = stages
        with self._holding() as hold:
            for miss in misses:
                # Half the allowance goes to the stage, and half to those after it. Held to exactly
                # what was found, they would have to search for that one sum of powers again.
                half = miss.allowance / 2
                least = 0.0 if miss.spared else self._minimise(miss.objective, half)
                hold(miss.objective, "<=", (least + half if least > _MARGIN else 0.0) + _MARGIN)
            self._minimise(last.objective, last.allowance)

    def _value_of(self, choice: Choice, objective: LinearExpression) -> float | None:
        """The least that an objective can be with this choice; None if the choice is ruled out."""
        with self._holding() as hold, suppress(InfeasibleError):
            hold(self._serve, "=", self._serve.lower.copy(data=_ways(choice)))
            return self._minimise(objective, 0.0)
        return None

    def _reaches(self, stage: Stage, value: float) -> bool:
        """Whether any choice brings a stage's objective clearly below a value."""
        with self._holding() as hold, suppress(InfeasibleError):
            hold(stage.objective, "<=", value - _CLEARLY * (1 + abs(value)))
            self._minimise(stage.objective, np.inf)
            return True
        return False

    @contextmanager
    def _holding(self) -> Iterator[Callable[..., None]]:
        """Gives a function that adds a constraint until the block ends."""
        names: list[str] = []
        try:
            yield lambda *sides: names.append(self.model.add_constraints(*sides).name)
        finally:
            self.model.remove_constraints(names)

    def _minimise(self, objective: LinearExpression, tolerance: float) -> float:
        self.model.add_objective(objective, overwrite=True)
        options = {"mip_abs_gap": max(tolerance, _MARGIN)} if self._solver == "highs" else {}
        return solve_model(self.model, self._solver, gap=0.0, **options)

    def _sum(self, on_pile: Floats, pileless: Floats, *more: Term) -> LinearExpression:
        """The sum of a weight for each order served on a pile, another for each without, and
        `more` terms."""
        # Stating the terms is several times faster than `(serve * weights).sum()`.
        labels = [self._serve.labels.values.ravel(), *(one.labels.item() for _, one in more)]
        factors = [on_pile, pileless, np.array([factor for factor, _ in more])]
        terms = {"coeffs": ("_term", np.hstack(factors)), "vars": ("_term", np.hstack(labels))}
        return LinearExpression(xr.Dataset(terms | {"const": 0.0}), self.model)

    def _serve_once(self) -> None:
        """(29), and only candidates go without a pile."""
        self.model.add_constraints(self.served, "<=", 1, name="once")
        barred = self._sum(np.zeros(len(self._orders)), (~self.problem.candidate).astype(float))
        self.model.add_constraints(barred, "<=", 0, name="candidates")

    def _balance_v2v(self) -> None:
        """In each direction, `m` covers those without a pile and lies within all who are served."""
        kw, add, transfer = self.problem.kw, self.model.add_constraints, (-1, self._transfer_kw)
        for name, flow in ("charge", np.maximum(kw, 0)), ("discharge", np.maximum(-kw, 0)):
            add(self._sum(0 * flow, flow, transfer), "<=", 0, name=f"v2v_{name}_covered")
            add(self._sum(flow, flow, transfer), ">=", 0, name=f"v2v_{name}")

    def _share_piles(self) -> None:
        """(28)."""
        taken = self._sum((~self.problem.held).astype(float), np.zeros(len(self._orders)))
        self.model.add_constraints(taken, "<=", self.problem.free_piles, name="piles")

    def _limit_load(self) -> None:
        """The power limits (24), the ramp (25) and the flattening interval (27)."""
        problem, add, kw = self.problem, self.model.add_constraints, self.problem.kw
        least, most = np.minimum(kw, 0).sum(), np.maximum(kw, 0).sum()
        if problem.limits_kw[0] > least:
            add(self.net_kw, ">=", problem.limits_kw[0], name="export_limit")
        if problem.limits_kw[1] < most:
            add(self.net_kw, "<=", problem.limits_kw[1], name="import_limit")
        if problem.ramp_kw < most:
            add(self._sum(kw, kw, (-1, self.ramp_excess_kw)), "<=", problem.ramp_kw, name="ramp")
        low_kw, high_kw = problem.flat_kw
        if low_kw > least:
            add(self._sum(kw, kw, (1, self._flat_miss_kw)), ">=", low_kw, name="flat_low")
        if high_kw < most:
            add(self._sum(kw, kw, (-1, self._flat_miss_kw)), "<=", high_kw, name="flat_high")

    def _satisfy(self) -> None:
        """(26)."""
        gain = self.problem.gain * _SCALE
        reached = self._sum(gain, gain, (1, self._short))
        lacking = self.problem.lacking * _SCALE
        self.model.add_constraints(reached, ">=", lacking, name="satisfaction")


def _ways(choice: Choice) -> Floats:
    """A choice as values of `serve`."""
    return np.array([choice.served & ~choice.pileless, choice.pileless], float)
