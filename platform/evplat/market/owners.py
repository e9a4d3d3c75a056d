"""The owners' contract of Han et al.: each owner is billed against scheduling alone."""

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.case.terms import Terms
from evplat.fleet.planning.cheapest import cheapest_plan
from evplat.fleet.planning.plans import Site
from evplat.fleet.vehicles import Vehicles


def owners_alone(
    vehicles: Vehicles, buy: Floats, sell: Floats, terms: Terms
) -> tuple[Floats, Floats, Floats]:
    """Each owner's own best schedule in kW, its energy cost J1, and its wear J2.

    `buy` and `sell` are the prices per MWh that an owner faces in each slot.
    """
    free, zero = np.full(len(buy), np.inf), np.zeros(len(buy))
    always_served = 1e9
    site = Site(free, free, buy + terms.charge_wear, terms.discharge_wear - sell, always_served)
    kw = cheapest_plan(vehicles, site, zero).schedule_kw
    charged, discharged = (np.maximum(way * kw, 0) * vehicles.dt_h / KW_PER_MW for way in (1, -1))
    wear = terms.charge_wear * charged.sum(axis=1) + terms.discharge_wear * discharged.sum(axis=1)
    return kw, charged @ buy - discharged @ sell, wear


def owners_bills(energy_cost: Floats, wear: Floats, terms: Terms) -> Floats:
    """`K*J1 + J2 - H`; the aggregator repays all wear. A negative J1 is paid out in full."""
    assert terms.owner_contract is not None
    share = np.where(energy_cost < 0, 1.0, terms.owner_contract.cost_share)
    return share * energy_cost + wear - terms.owner_contract.rebate
