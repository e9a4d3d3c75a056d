"""The cheapest plan at given prices."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.planning.column_generation import Link, StalledError
from evplat.fleet.planning.plans import (
    Plan,
    Site,
    cells,
    overlap_mw,
    patience_for,
    plan_from,
    plan_of,
    solve_fleets,
)
from evplat.fleet.planning.response import Responder
from evplat.fleet.vehicles import Vehicles
from evplat.solver.program import Program

# Up to here an exact choice of directions takes seconds at most. Beyond, a gap is reported.
_MOST_CELLS_EXACTLY = 200_000


def cheapest_plan(vehicles: Vehicles, site: Site, price: Floats, solver: str = "highs") -> Plan:
    """Minimise `FleetBlock.cost(price)`. Equal prices are used earliest first.

    If the vehicles' own best schedules fit under the site's limits they are the optimum, and no
    solver runs.
    """
    plan = _cheapest_energy(vehicles, replace(site, session_cost=0.0), price, solver)
    return replace(plan, objective=plan.objective + site.session_cost * len(vehicles))


def _cheapest_energy(vehicles: Vehicles, site: Site, price: Floats, solver: str) -> Plan:
    responder = Responder(vehicles, len(price))
    buy, sell = price + site.charge_cost, price - site.discharge_cost
    best = responder.respond(buy, sell, site.unserved_price)
    mix = [(1.0, best)]
    plan: Plan | None = plan_of(responder, mix, 0.0, 0.0)
    if overlap_mw(responder, mix).any():
        plan = _one_way(vehicles, buy, sell, site.unserved_price)
    if plan and np.all(
        (plan.net_mw <= site.import_limit_mw) & (-plan.net_mw <= site.export_limit_mw)
    ):
        energy = (buy @ plan.charge_mw - sell @ plan.discharge_mw) * vehicles.dt_h
        return replace(plan, objective=float(energy + site.unserved_price * plan.unserved_mwh))

    if solver == "highs":
        link = Link(responder, np.arange(2 * len(price) + 1), np.zeros(len(price), bool), mix)
        program = _within_limits(site, buy * vehicles.dt_h, sell * vehicles.dt_h)
        with suppress(StalledError):
            solution = solve_fleets(program, [link], patience=patience_for(vehicles))
            return plan_of(responder, link.mix, solution.objective, solution.gap)

    import linopy

    from evplat.fleet.planning.block import FleetBlock

    fleet = FleetBlock(linopy.Model(), vehicles, site, solver)
    fleet.model.add_objective(fleet.cost(price))
    return fleet.solve("vehicles")


def _one_way(vehicles: Vehicles, buy: Floats, sell: Floats, fine: float) -> Plan | None:
    """The vehicles' own best schedules, with one direction a slot; None if that takes too long."""
    if cells(vehicles) > _MOST_CELLS_EXACTLY:
        return None
    from evplat.fleet.planning.one_way import schedule_one_way  # compiled when first needed

    net_kw = np.zeros((len(vehicles), len(buy)))
    unserved_kwh = schedule_one_way(vehicles.data, buy, sell, fine, vehicles.dt_h, net_kw)
    if np.isnan(unserved_kwh):
        return None
    return plan_from(vehicles, net_kw, unserved_kwh / KW_PER_MW, 0.0, 0.0)


def _within_limits(site: Site, buy: Floats, sell: Floats) -> Program:
    """The block's own model as matrices, since linopy takes as long to build it as to solve it."""
    each, free = sparse.eye_array(len(buy)), np.full(2 * len(buy) + 1, np.inf)
    net = sparse.hstack([each, -each, sparse.csc_array((len(buy), 1))], format="csc")
    cost = np.r_[buy, -sell, site.unserved_price]
    return Program(cost, -free, free, net, -site.export_limit_mw, site.import_limit_mw)
