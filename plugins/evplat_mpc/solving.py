"""Solving a problem: by the linopy model, or by the platform's exact stand-in for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evplat import KW_PER_MW, FleetBlock, Floats, Plan, is_unedited
from evplat_mpc.problem import Problem

_GAP = 1e-7
# A slope is an estimate, and a large fleet's last digits take minutes.
_GAP_WITH_SLOPE = 1e-5
MODEL_SHA256 = "e5333b7b62d19508"
"""The text of model.py for which the stand-in is tested. Any other runs as it is written."""


@dataclass(frozen=True)
class Answer:
    problem: Problem
    plan: Plan

    @cached_property
    def net_mw(self) -> Floats:
        """The vehicles' load, without the spare ones."""
        if self.problem.room_price is None:
            return self.plan.net_mw
        return np.asarray(self.plan.schedule_kw[: self.problem.firm].sum(axis=0) / KW_PER_MW)

    @property
    def meter_mw(self) -> Floats:
        return self.net_mw + self.battery_mw + self.problem.view.site.other_mw

    @property
    def battery_mw(self) -> Floats:
        battery_mw = self.plan.battery_mw
        return np.zeros(self.problem.view.slots) if battery_mw is None else battery_mw


def solve(problem: Problem, constrain: "Callable[[FleetBlock], None] | None" = None) -> Answer:
    is_plain = constrain is None and problem.slope is None and problem.view.solver == "highs"
    if not (is_plain and is_unedited("evplat_mpc.model", MODEL_SHA256)):
        return Answer(problem, by_model(problem, constrain))
    return Answer(problem, by_stand_in(problem))


def by_model(problem: Problem, constrain: "Callable[[FleetBlock], None] | None" = None) -> Plan:
    from evplat_mpc import model  # linopy takes a second to import

    fleet = model.build(problem)
    if constrain:
        constrain(fleet)
    return fleet.solve(tolerance=_GAP if problem.slope is None else _GAP_WITH_SLOPE, plan_only=True)


def by_stand_in(problem: Problem) -> Plan:
    """Every term of a linear problem is a price, and building the model takes longer than this."""
    view = problem.view
    own_prices = []
    if problem.gone_by is not None:
        own_prices.append(view.site.unserved_price * problem.gone_by)
    if problem.room_price is not None:
        own_prices.append(-problem.room_price)
    if problem.late_price is not None:
        own_prices.append(problem.late_price)
    vehicle_price = np.sum(own_prices, axis=0) if own_prices else None
    return view.cheapest_plan(view.price + problem.waiting_price, vehicle_price=vehicle_price)
