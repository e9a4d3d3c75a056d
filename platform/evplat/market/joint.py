"""Clearing an auction's slots in one program. Every price is the dual of a verified optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from evplat.arrays import Floats, Ints
from evplat.errors import InfeasibleError
from evplat.grid.transmission.model import NO_COLUMN, Model, injection_of
from evplat.grid.transmission.network import Grid
from evplat.grid.transmission.offers import Offers
from evplat.market.auction import Auction, ReserveAuction, SlotResult, shedding_offers
from evplat.market.network_solver import Injections, NetworkSolution, NetworkSolver
from evplat.market.ties import share_ties_by_slot
from evplat.solver.backends import solve, solve_mixed
from evplat.solver.program import Program, Solution, diagonal

# On more buses than this, the simplex method falls behind even on a linear program.
_MOST_SIMPLEX_BUSES = 2500
_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class ReserveColumns:
    """One direction's columns by slot, and the rows of its requirement."""

    units: Ints
    shortfall: Ints
    aggregators: Ints
    requirement: Ints


class AuctionProgram:
    """An auction's program, in money. Its first columns and rows are the plant model's."""

    def __init__(self, grid: Grid, model: Model, auction: Auction, *, may_shed: bool) -> None:
        self.grid = grid
        self.model = model
        self.auction = auction
        self._dt_h = grid.timeline.dt_h
        self._program = self._with_supply()
        self._injection = model.injection
        self.slot: Ints = model.slot
        self.bids = self.add_offers(auction.bids)
        self.shedding = self._shedding_offers() if may_shed else Offers.none(len(auction.load_mw))
        self.shedding_columns = self.add_offers(self.shedding)
        self.reserve = [self._add_reserve(one) for one in auction.reserve]

    @property
    def injections(self) -> Injections:
        matrix = self._injection.copy()
        matrix.resize((matrix.shape[0], len(self._program.cost)))
        return Injections(self._program, matrix, self.auction.load_mw, self.auction.limits)

    def share_ties(self, program: Program, solution: Solution) -> Floats:
        """Among the optima, the one in which tied offers and bids share pro rata."""
        is_offer = np.zeros(len(program.cost), bool)
        is_offer[self.model.output] = True
        is_offer[len(self.model.slot) : len(self.slot)] = True
        return share_ties_by_slot(program, solution, self.model, is_offer, self.slot, self.bids)

    def add_offers(self, offers: Offers) -> Ints:
        """Add offers to the program. Returns their columns, as slots by offers."""
        before = len(self.slot)
        columns = self._add_columns(offers.price, offers.least_mw, offers.most_mw)
        if columns.size:
            if offers.slope.any():
                slope = _slopes(self._program)
                slope[columns] = offers.slope * self._dt_h
                self._program = replace(self._program, hessian=diagonal(slope))
            between = sparse.csc_array(
                (self._injection.shape[0], before - self._injection.shape[1])
            )
            added = injection_of(offers, len(self.grid.buses))
            self._injection = sparse.hstack([self._injection, between, added], format="csc")
        return columns

    def _add_columns(self, price: Floats, least_mw: Floats, most_mw: Floats) -> Ints:
        columns = len(self.slot) + np.arange(price.size).reshape(price.shape)
        if price.size:
            cost = price.ravel() * self._dt_h
            self._program = self._program.with_columns(cost, least_mw.ravel(), most_mw.ravel())
            self.slot = np.r_[self.slot, np.repeat(np.arange(len(price)), price.shape[1])]
        return columns

    def _with_supply(self) -> Program:
        """Add the generators' prices and limits. Status rows limit those not yet committed."""
        program, supply = self.model.program, self.auction.supply
        output, is_open = self.model.output, self.model.status != NO_COLUMN
        cost, lower, upper = program.cost.copy(), program.lower.copy(), program.upper.copy()
        slope = _slopes(program)
        cost[output] = supply.price * self._dt_h
        slope[output] = supply.slope * self._dt_h
        least = np.maximum(lower[output], np.minimum(supply.least_mw, 0))
        most = np.minimum(upper[output], np.maximum(supply.most_mw, 0))
        lower[output] = np.where(is_open, least, supply.least_mw)
        upper[output] = np.where(is_open, most, supply.most_mw)
        return replace(program, cost=cost, lower=lower, upper=upper, hessian=diagonal(slope))

    def _shedding_offers(self) -> Offers:
        auction, supply = self.auction, self.auction.supply
        if self.grid.plant.has_memory:
            # A ramp or a least running time can make any output one that must run.
            supply = replace(supply, least_mw=supply.most_mw)
        return shedding_offers(auction.load_mw, Offers.join([supply, auction.bids]), auction.cap)

    def _add_reserve(self, auction: ReserveAuction) -> ReserveColumns:
        generators, need = self.grid.generators, auction.requirement_mw[:, None]
        # A bound at the requirement itself would take the price away from its row.
        size = np.minimum(generators.reserve_mw, need + 1)
        units = self._add_columns(generators.reserve_price + 0 * size, 0 * size, size)
        shortfall = self._add_columns(auction.cap + 0 * need, 0 * need, need + 1)
        asked = np.clip(auction.asked, 0, 2 * auction.cap)
        aggregators = self._add_columns(asked, 0 * asked, auction.offered_mw)
        sold = np.hstack([units, shortfall, aggregators])
        requirement = len(self._program.row_lower) + np.arange(len(need))
        total = self._rows(len(need), np.arange(len(need))[:, None], sold, 1.0)
        self._program = self._program.with_rows(total, need.ravel(), need.ravel())
        self._add_room(units, up=auction.way == "up")
        return ReserveColumns(units, shortfall[:, 0], aggregators, requirement)

    def _add_room(self, units: Ints, *, up: bool) -> None:
        """`output + reserve <= limit*status` for each unit, and its mirror downward."""
        generators, supply, model = self.grid.generators, self.auction.supply, self.model
        sign, limit_mw = (1.0, supply.most_mw) if up else (-1.0, -supply.least_mw)
        row = np.arange(units.size).reshape(units.shape)
        row_of_entry = row[:, generators.unit]
        is_open = model.status != NO_COLUMN
        matrix = (
            self._rows(row.size, row, units, 1.0)
            + self._rows(row.size, row_of_entry, model.output, sign)
            + self._rows(row.size, row_of_entry[is_open], model.status[is_open], -limit_mw[is_open])
        )
        room = generators.by_unit(np.where(is_open, 0.0, limit_mw)).ravel()
        self._program = self._program.with_rows(matrix, np.full(row.size, -np.inf), room)

    def _rows(self, count: int, row: Ints, column: Ints, value: Floats | float) -> sparse.csc_array:
        rows, columns, values = (one.ravel() for one in np.broadcast_arrays(row, column, value))
        return sparse.csc_array((values, (rows, columns)), (count, len(self.slot)))


def _slopes(program: Program) -> Floats:
    if program.hessian is None:
        return np.zeros(len(program.cost))
    return np.array(program.hessian.diagonal())


@dataclass(frozen=True)
class Schedule:
    """An auction's slots, cleared together. `x`, `cost` and `duals` are for the model's own."""

    model: Model
    auction: Auction
    network: NetworkSolver
    slots: list[SlotResult]
    x: Floats
    cost: Floats
    """Each column's cost in money, as offered."""
    duals: Floats
    reserve_income: Floats
    """Slots by generating units."""


def clear_jointly(grid: Grid, model: Model, auction: Auction, network: NetworkSolver) -> Schedule:
    """Clear all slots in one program. The model's unit commitment must be fixed."""

    def solver(program: Program) -> Solution:
        large = network.by_angle and len(grid.buses) > _MOST_SIMPLEX_BUSES
        return solve(program, interior=large)

    def attempt(may_shed: bool) -> tuple[Schedule, Floats]:
        stated = AuctionProgram(grid, model, auction, may_shed=may_shed)
        solved = network.solve(stated.injections.relaxed(), solver, stated.share_ties)
        return _schedule(stated, network, solved), solved.load_slope

    return with_shedding_if_needed(attempt, auction.cap * grid.timeline.dt_h)


def with_shedding_if_needed(
    attempt: Callable[[bool], tuple[_Answer, Floats]], cap: float
) -> _Answer:
    """Solve without shedding and spilling; add them if infeasible or a price passes the cap."""
    try:
        answer, price = attempt(False)
        if np.abs(price).max() <= cap * (1 + 1e-9):
            return answer
    except InfeasibleError:
        pass
    return attempt(True)[0]


def commitment(grid: Grid, model: Model, auction: Auction, network: NetworkSolver) -> Floats:
    """The model's columns under the commitment of least cost."""
    problem = AuctionProgram(grid, model, auction, may_shed=True).injections
    # The relaxation finds the branches that matter, at a fraction of the cost.
    network.solve(problem.relaxed(), solve)
    gap = grid.settings.commitment_gap
    found = network.solve(problem, lambda program: solve_mixed(program, gap))
    return found.solution.x[: len(model.slot)]


def _schedule(stated: AuctionProgram, network: NetworkSolver, solved: NetworkSolution) -> Schedule:
    grid, model, auction = stated.grid, stated.model, stated.auction
    x, duals, dt_h = solved.solution.x, solved.solution.duals, grid.timeline.dt_h
    price = _snapped(solved.load_slope / dt_h, auction.cap)
    injection = x[np.hstack([model.output, stated.bids])]
    shed = stated.shedding.by_bus(x[stated.shedding_columns], len(grid.buses))
    shed = np.where(np.abs(shed) > 1e-6, shed, 0.0)
    flow, slope = solved.flow_mw, solved.limit_slope / dt_h
    binds = (auction.limits.excess_mw(flow) > -1e-3) & (np.abs(slope) > 1e-6)
    reserve_price = [np.maximum(duals[one.requirement] / dt_h, 0.0) for one in stated.reserve]
    reserve_mw = [
        np.column_stack([x[one.units].sum(axis=1), x[one.shortfall], x[one.aggregators]])
        for one in stated.reserve
    ]
    income = np.zeros((len(price), len(grid.generators.units)))
    for one, paid in zip(stated.reserve, reserve_price, strict=True):
        income += x[one.units] * (paid[:, None] - grid.generators.reserve_price) * dt_h
    slots = [
        SlotResult(
            price[slot],
            injection[slot],
            shed[slot],
            {int(at): (flow[slot, at], slope[slot, at]) for at in np.flatnonzero(binds[slot])},
            [float(paid[slot]) for paid in reserve_price],
            [mw[slot] for mw in reserve_mw],
        )
        for slot in range(len(price))
    ]
    program, count = solved.program, len(model.slot)
    cost = (program.cost + program.gradient(x)) * x / 2
    own_duals = duals[: len(model.role)]
    return Schedule(model, auction, network, slots, x[:count], cost[:count], own_duals, income)


def _snapped(price: Floats, cap: float) -> Floats:
    """Round prices to zero or the cap, which an interior-point method only approaches."""
    at_cap = np.abs(np.abs(price) - cap) < 1e-7 * cap
    return np.where(at_cap, np.sign(price) * cap, np.where(np.abs(price) < 1e-5, 0.0, price))
