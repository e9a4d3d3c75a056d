"""The choices that a linear model of a site cannot make: steps, and flows that go one way.

Each is made by solving again under other upper bounds, so it works in any model, quadratic too.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from evplat.arrays import Floats
from evplat.errors import InfeasibleError
from evplat.fleet.planning.plans import Plan, restricted
from evplat.fleet.planning.site_model import SiteModel
from evplat.fleet.planning.site_terms import Staircase

_NONE_MW = 1e-8
_NONE_MWH = 1e-8


class Solved(NamedTuple):
    plan: Plan
    values: Mapping[str, Floats]
    """The site's variables, by name."""


Solve: TypeAlias = Callable[[Mapping[str, Floats]], Solved]
"""Solves with these upper bounds in place of the model's own."""


def choose(model: SiteModel, solve: Solve, sense: float = 1.0) -> Plan:
    """The best plan found, which is also the last solved. `sense` is -1 for a maximum."""
    solved, uppers = solve({}), {}
    if any(_step(stairs, solved) for stairs in model.staircases):
        uppers = _best_steps(model, solve, solved, sense)
        solved = solve(uppers)
    plan = solved.plan
    if model.both_ways(solved.values):
        try:
            solved = solve(uppers | model.one_way(solved.values))
        except InfeasibleError:
            solved = solve(uppers)  # two kinds of direction can contradict each other
        plan = restricted(solved.plan, plan)
    plan = replace(plan, objective=plan.objective - sense * model.deterrent * plan.unserved_mwh)
    if model.site.battery is None:
        return plan
    battery_mw = solved.values["battery_charge_mw"] - solved.values["battery_discharge_mw"]
    return replace(plan, battery_mw=battery_mw)


def _best_steps(model: SiteModel, solve: Solve, free: Solved, sense: float) -> dict[str, Floats]:
    """Each charge in turn goes down from the step that a free plan reaches.

    That is exact for one charge, and for several that share no slot and no stay.
    """
    uppers: dict[str, Floats] = {}
    most_unserved_mwh = free.plan.unserved_mwh + _NONE_MWH
    for stairs in model.staircases:
        reached = _step(stairs, solve(uppers) if uppers else free)
        best, least = reached, np.inf
        with suppress(InfeasibleError):
            for step in range(reached, -1, -1) if reached else ():
                plan = solve(uppers | stairs.uppers(step)).plan
                cost = sense * plan.objective
                if step < reached and plan.unserved_mwh > most_unserved_mwh:
                    break
                if cost < least:
                    best, least = step, cost
        uppers |= stairs.uppers(best)
    return uppers


def _step(stairs: Staircase, solved: Solved) -> int:
    return int(np.searchsorted(stairs.edges_mw, solved.values[stairs.level].item() - _NONE_MW))
