"""Central dispatch: generators and whole fleets together, for the least cost over the horizon."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from evplat.arrays import Floats
from evplat.errors import InfeasibleError
from evplat.fleet.planning.column_generation import Link
from evplat.fleet.planning.plans import Plan, Site, plan_of, solve_fleets
from evplat.fleet.planning.response import Responder
from evplat.fleet.vehicles import Vehicles
from evplat.grid.transmission.network import Grid, Offers
from evplat.market.clearing import FLOW_TOLERANCE_MW, network_rows, relief
from evplat.solver.program import Program, diagonal


@dataclass(frozen=True)
class CentralFleet:
    bus: int
    vehicles: Vehicles
    site: Site


def dispatch_centrally(
    grid: Grid,
    load_mw: Floats,
    offers: Offers,
    fleets: list[CentralFleet],
    cap: float,
    first: int = 0,
) -> list[Plan]:
    """Each fleet's plan. `offers` holds the generators and any other aggregators' bids."""
    slots, buses = load_mw.shape
    responders = [Responder(fleet.vehicles, slots) for fleet in fleets]
    offers = Offers.join([*(_connection(fleet, slots) for fleet in fleets), offers])
    limits = grid.branches.limits(first, first + slots)
    mixes: list[Link] = []
    watched: list[int] = []
    relieved = False
    while True:
        rows, lower, upper = network_rows(grid, load_mw, limits, watched)
        program = _program(offers, rows, lower, upper, fleets)
        starts = offers.price.size + (2 * slots + 1) * np.arange(len(fleets))
        links = [
            Link(
                responder,
                start + np.arange(2 * slots + 1),
                np.zeros(slots, bool),
                mixes[at].mix if mixes else [],
            )
            for at, (responder, start) in enumerate(zip(responders, starts, strict=True))
        ]
        try:
            solution = solve_fleets(program, links)
        except InfeasibleError:
            if relieved:
                raise
        else:
            mixes = links
            injected = np.zeros((buses, slots))
            np.add.at(injected, offers.bus, solution.x[: offers.price.size].reshape(slots, -1).T)
            over = limits.overloaded(
                grid.branches.flows(injected.T - load_mw), FLOW_TOLERANCE_MW / 2
            )
            if new := [line for line in over if line not in watched]:
                watched += new
                continue
            price = solution.duals[: lower.size].reshape(slots, -1) @ rows / fleets[0].vehicles.dt_h
            if relieved or np.abs(price).max() <= cap * (1 + 1e-6):
                return [
                    plan_of(link.responder, link.mix, solution.objective, solution.gap)
                    for link in links
                ]
        offers, relieved = Offers.join([offers, relief(load_mw, offers, cap)]), True


def _connection(fleet: CentralFleet, slots: int) -> Offers:
    """The fleet's net injection as a free offer."""
    limits = (
        _padded(limit, slots) for limit in (-fleet.site.import_limit_mw, fleet.site.export_limit_mw)
    )
    return Offers(
        np.array([fleet.bus]), *(limit[:, None] for limit in limits), *np.zeros((2, slots, 1))
    )


def _padded(values: Floats, slots: int) -> Floats:
    return np.pad(values, (0, slots - len(values)), mode="edge")


def _program(
    offers: Offers, rows: Floats, lower: Floats, upper: Floats, fleets: list[CentralFleet]
) -> Program:
    """Variables: the offers slot by slot, then each fleet's charging, discharging and unserved."""
    (slots, count), dt_h = offers.price.shape, fleets[0].vehicles.dt_h
    each_slot = sparse.eye_array(slots)
    program = Program(
        offers.price.ravel() * dt_h,
        offers.least_mw.ravel(),
        offers.most_mw.ravel(),
        sparse.csc_array(sparse.kron(each_slot, sparse.csc_array(rows[:, offers.bus]))),
        lower.ravel(),
        upper.ravel(),
        diagonal(offers.slope.ravel() * dt_h),
    )
    for index, fleet in enumerate(fleets):
        site, free = fleet.site, np.full(2 * slots + 1, np.inf)
        cost = np.r_[
            _padded(site.charge_cost, slots) * dt_h,
            _padded(site.discharge_cost, slots) * dt_h,
            site.unserved_price,
        ]
        own = sparse.kron(each_slot, sparse.csc_array(np.eye(1, count, index)))
        between = sparse.csc_array((slots, len(program.cost) - slots * count))
        balance = sparse.hstack([own, between, each_slot, -each_slot, sparse.csc_array((slots, 1))])
        program = program.with_columns(cost, -free, free).with_rows(
            balance, np.zeros(slots), np.zeros(slots)
        )
    return program
