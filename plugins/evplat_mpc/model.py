"""The model: one horizon's schedule of least expected cost. Bids, dispatch and trades all solve it.

The fleet block holds the constraints: batteries, stays, the site's limits and its peaks.
"""

import linopy

from evplat import KW_PER_MW, FleetBlock, Floats
from evplat_mpc.problem import Problem


def build(problem: Problem) -> FleetBlock:
    fleet = problem.view.fleet(linopy.Model())
    objective = bill(fleet, problem) + waiting(fleet, problem)
    if problem.gone_by is not None:
        objective += early_departures(fleet, problem.gone_by)
    if problem.room_price is not None:
        objective -= spare_room(fleet, problem.room_price)
    if problem.late_price is not None:
        objective += lost_slack(fleet, problem.late_price)
    fleet.model.add_objective(objective)
    return fleet


def bill(fleet: FleetBlock, problem: Problem) -> linopy.QuadraticExpression:
    """`sum((price + slope*net/2)*net*dt)`, and all that the ledger books beside it.

    That is tariffs, wear, imbalance, the fine, and any rise of a peak beyond the expected one.
    """
    return fleet.cost(problem.view.price, problem.slope)


def waiting(fleet: FleetBlock, problem: Problem) -> linopy.LinearExpression:
    """`sum(waiting_price*net*dt)`: too small to outweigh a price, so it only breaks ties."""
    return (fleet.net_mw * fleet.by_slot(problem.waiting_price * problem.view.dt_h)).sum()


def early_departures(fleet: FleetBlock, gone_by: Floats) -> linopy.LinearExpression:
    """`fine*sum(gone*charge*dt)`: energy is fined if its vehicle has left before it is given."""
    gone = fleet.by_vehicle(gone_by)
    return fleet.site.unserved_price * (_charged_mwh(fleet) * gone).sum()


def spare_room(fleet: FleetBlock, room_price: Floats) -> linopy.LinearExpression:
    """`sum(room_price*charge*dt)` over vehicles that may come: what having room for them saves."""
    return (_charged_mwh(fleet) * fleet.by_vehicle(room_price)).sum()


def lost_slack(fleet: FleetBlock, late_price: Floats) -> linopy.LinearExpression:
    """`sum(late_price*charge*dt)`: charging at the last moment cannot give way to a newcomer."""
    return (_charged_mwh(fleet) * fleet.by_vehicle(late_price)).sum()


def _charged_mwh(fleet: FleetBlock) -> linopy.LinearExpression:
    return fleet.vehicle_charge_kw * (fleet.vehicles.dt_h / KW_PER_MW)
