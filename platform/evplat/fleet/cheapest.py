"""The cheapest plan at given prices."""

import numpy as np

from evplat.arrays import Floats
from evplat.fleet.plans import Plan, Site, overlapping_slots, plan_of
from evplat.fleet.response import Responder, Response
from evplat.fleet.vehicles import Vehicles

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

    import linopy

    from evplat.fleet.block import FleetBlock

    fleet = FleetBlock(linopy.Model(), vehicles, site, solver)
    fleet.model.add_objective(fleet.cost(price))
    return fleet.solve("vehicles" if overlap.any() else "auto", plan_only=True)
