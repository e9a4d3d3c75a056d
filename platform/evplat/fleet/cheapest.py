"""The cheapest plan at given prices."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from evplat.arrays import Floats
from evplat.fleet.generation import Link, StalledError
from evplat.fleet.plans import Plan, Site, overlapping_slots, patience_for, plan_of, solve_fleets
from evplat.fleet.response import Responder, Response
from evplat.fleet.vehicles import Vehicles
from evplat.solver.program import Program

# Up to here the choice of direction is worth binaries; a larger fleet reports a gap instead.
_MOST_VEHICLES_EXACTLY = 10


def cheapest_plan(vehicles: Vehicles, site: Site, price: Floats, solver: str = "highs") -> Plan:
    """Minimise `FleetBlock.cost(price)`. Equal prices are used earliest first.

    If the vehicles' own best schedules fit under the site's limits they are the optimum, and no
    solver runs.
    """
    responder = Responder(vehicles, len(price))
    buy, sell = price + site.charge_cost, price - site.discharge_cost

    def cost(one: Response) -> float:
        energy = (buy @ one.charge_mw - sell @ one.discharge_mw) * vehicles.dt_h
        return float(energy + site.unserved_price * one.unserved_mwh)

    best = responder.respond(buy, sell, site.unserved_price)
    bound, small = cost(best), len(vehicles) <= _MOST_VEHICLES_EXACTLY
    barred = np.zeros(len(price), bool)
    while (overlap := overlapping_slots(responder, mix := [(1.0, best)])).any() and not small:
        barred |= overlap
        best = responder.respond(buy, np.where(barred, -np.inf, sell), site.unserved_price)
    net = best.charge_mw - best.discharge_mw
    if not (overlap | (net > site.import_limit_mw) | (-net > site.export_limit_mw)).any():
        return plan_of(responder, mix, cost(best), max(cost(best) - bound, 0.0))

    if solver == "highs" and not overlap.any():
        link = Link(responder, np.arange(2 * len(price) + 1), np.zeros(len(price), bool), mix)
        program = _within_limits(site, buy * vehicles.dt_h, sell * vehicles.dt_h)
        with suppress(StalledError):
            solution = solve_fleets(program, [link], patience=patience_for(vehicles))
            return plan_of(responder, link.mix, solution.objective, solution.gap)

    import linopy

    from evplat.fleet.block import FleetBlock

    fleet = FleetBlock(linopy.Model(), vehicles, site, solver)
    fleet.model.add_objective(fleet.cost(price))
    return fleet.solve("vehicles")


def _within_limits(site: Site, buy: Floats, sell: Floats) -> Program:
    """The block's own model as matrices, since linopy takes as long to build it as to solve it."""
    each, free = sparse.eye_array(len(buy)), np.full(2 * len(buy) + 1, np.inf)
    net = sparse.hstack([each, -each, sparse.csc_array((len(buy), 1))], format="csc")
    cost = np.r_[buy, -sell, site.unserved_price]
    return Program(cost, -free, free, net, -site.export_limit_mw, site.import_limit_mw)
