"""Without a reserve market the model is the cheapest plan, unless somebody has changed it."""

from dataclasses import replace

import numpy as np
import xarray as xr

from evplat import KW_PER_MW, BidView, InfeasibleError, could_bind, is_unedited, solve_model
from evplat_reserve.problem import Problem, expected_prices, within_site
from evplat_reserve.representatives import representatives
from evplat_reserve.solving import PAPERS_CONSTRAINTS, Constrain, build
from evplat_reserve.tree import Tree

# The text of model.py that the tests hold equal to the cheapest plan.
MODEL_SHA256 = "9c1a6c1acfa75dd5"
_CHECKED_VEHICLES = 100
_SAME_COST = 1e-5


def cheapest_plan_stands(view: BidView, constrain: Constrain | None) -> bool:
    """Whether the platform's cheapest plan, and its dispatch, may stand in for the model."""
    unedited = is_unedited("evplat_reserve.model", MODEL_SHA256)
    if unedited and constrain is None:
        return True
    vehicles = representatives(view.vehicles, _CHECKED_VEHICLES)
    problem = Problem(vehicles, expected_prices(view), np.arange(view.slots + 1), view.day_slots)
    problem = within_site(problem, view)
    built = build(problem, Tree(np.zeros((1, view.slots))), pooled=True, constrain=constrain)
    if could_bind(built.model, apart_from=PAPERS_CONSTRAINTS):
        return False
    # Bounds, the paper's own rows or the objective may have changed too. The model must rate the
    # cheapest plan as highly as its own optimum.
    optimum = solve_model(built.model, view.solver)
    plan = replace(view, vehicles=problem.vehicles).cheapest_plan()
    period = built.net_kw.indexes["period"]
    planned_kw = xr.DataArray(plan.net_mw[period] * KW_PER_MW, [period])
    built.model.add_constraints(built.net_kw == planned_kw)
    try:
        cost = solve_model(built.model, view.solver)
    except InfeasibleError:
        return False
    return abs(cost - optimum) <= _SAME_COST * (1 + abs(optimum))
