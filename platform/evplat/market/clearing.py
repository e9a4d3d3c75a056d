"""The fast path: each slot's welfare-maximising DC optimal power flow, with reserve, by itself.

The problem is in shift-factor form, in which HiGHS's quadratic solver is reliable. Branch limits
join it when they are broken, and shedding when the price would pass the cap. A slot in which very
many branches bind is handed to the angle form.
"""

import numpy as np
from scipy import sparse

from evplat.arrays import Floats
from evplat.errors import InfeasibleError, InputError
from evplat.grid.transmission.model import Model
from evplat.grid.transmission.network import Grid
from evplat.grid.transmission.offers import Offers
from evplat.market.auction import Auction, SlotResult, shedding_offers
from evplat.market.joint import clear_jointly
from evplat.market.network_solver import (
    FLOW_TOLERANCE_MW,
    NetworkSolver,
    network_rows,
    suits_angles,
)
from evplat.market.ties import share_ties
from evplat.solver.backends import solve
from evplat.solver.program import Program, diagonal

_MOST_NEW_LIMITS = 100
_OVERLOADED = "network: phase shifters overload a branch whatever is shed"
_HALVINGS = 64
_BALANCED = 1e-12
_INSIDE_MW = 1e-6


def clear(grid: Grid, auction: Auction) -> list[SlotResult]:
    """Clear each slot."""
    results: list[SlotResult] = []
    seen: dict[bytes, SlotResult] = {}
    watched: list[int] = []
    offers = Offers.join([auction.supply, auction.bids])
    inputs = [auction.load_mw, *offers.by_slot, auction.limits.least_mw, auction.limits.most_mw]
    for one in auction.reserve:
        inputs += [one.requirement_mw, one.offered_mw, one.asked]
    uncongested = clear_at_one_price(grid, auction, offers)
    for slot, row in enumerate(np.column_stack(inputs)):
        key = row.tobytes()
        if slot in uncongested:
            seen[key] = uncongested[slot]
        elif key not in seen:
            problem = _SlotProblem(grid, auction, offers, slot)
            seen[key] = problem.solve(watched)
            # A bid that exactly fills a branch leaves its price open. Solved again with no
            # branch watched, that branch stays out, and the price is the rest of the network's.
            at_cap = np.abs(seen[key].price).max() > auction.cap * (1 - 1e-9)
            if watched and at_cap and not problem.needs_angles(len(watched)):
                seen[key] = problem.solve([])
        results.append(seen[key])
        watched = list(seen[key].binding)
    return results


class _SlotProblem:
    def __init__(self, grid: Grid, auction: Auction, offers: Offers, slot: int) -> None:
        self._grid = grid
        self._auction = auction
        self._slot = slot
        self._load = auction.load_mw[slot]
        self._limits = auction.limits[slot]
        self._offers = offers[slot : slot + 1]

    def needs_angles(self, watched: int) -> bool:
        return suits_angles(self._grid.branches, watched, len(self._offers.bus))

    def solve(self, watched: list[int]) -> SlotResult:
        offers, branches, count = self._offers, self._grid.branches, len(self._offers.bus)
        cap, over = self._auction.cap, list[int]()
        while True:
            if self.needs_angles(len(watched) + len(over)):
                return self._by_angles()
            watched, over = watched + over[:_MOST_NEW_LIMITS], []
            rows, lower, upper = network_rows(branches, self._load, self._limits, watched)
            program = self._program(offers, rows, lower, upper)
            try:
                solution = solve(program)
                price = solution.duals[: len(rows)] @ rows
                needs_shedding = offers is self._offers and np.abs(price).max() > cap * (1 + 1e-9)
            except InfeasibleError:
                if offers is not self._offers:
                    raise InputError(_OVERLOADED) from None
                needs_shedding = True
            if needs_shedding:
                offers = Offers.join([offers, shedding_offers(self._load[None], offers, cap)])
                continue
            x = share_ties(program, solution)
            injected = x[: len(offers.bus)]
            flow = branches.flows(np.bincount(offers.bus, injected, len(self._load)) - self._load)
            overloaded = self._limits.overloaded(flow, FLOW_TOLERANCE_MW)
            over = [line for line in overloaded if line not in watched]
            if not over:
                break
        slopes = solution.duals[branches.islands : len(rows)]
        shed = np.bincount(offers.bus[count:], injected[count:], len(self._load))
        binding = {
            line: (flow[line], slope)
            for line, slope in zip(watched, slopes, strict=True)
            if abs(slope) > 1e-6
        }
        shed_mw = np.where(np.abs(shed) > 1e-7, shed, 0.0)
        prices, awards = self._reserve_results(x[len(offers.bus) :], solution.duals[len(rows) :])
        return SlotResult(price, injected[:count], shed_mw, binding, prices, awards)

    def _by_angles(self) -> SlotResult:
        grid, auction = self._grid, self._auction[self._slot : self._slot + 1]
        model = Model.of_generators(auction.supply, len(grid.buses))
        network = NetworkSolver(grid.branches, by_angle=True)
        try:
            return clear_jointly(grid, model, auction, network).slots[0]
        except InfeasibleError:
            raise InputError(_OVERLOADED) from None

    def _program(self, offers: Offers, rows: Floats, lower: Floats, upper: Floats) -> Program:
        least, most = offers.least_mw[0], offers.most_mw[0]
        cost, slope = offers.price[0], offers.slope[0]
        matrix = rows[:, offers.bus]
        generators, slot = self._grid.generators, self._slot
        units = len(generators.units)
        for auction in self._auction.reserve:
            # Columns: each generator's reserve, the shortfall, each aggregator's offer.
            # Rows: the requirement, then each generator's room.
            sign, limit_mw = (1, most) if auction.way == "up" else (-1, least)
            need = auction.requirement_mw[slot]
            # A bound at the requirement itself would take the price away from its row.
            size = np.r_[
                np.minimum(generators.reserve_mw, need + 1), need + 1, auction.offered_mw[slot]
            ]
            block = np.zeros((1 + units, matrix.shape[1] + len(size)))
            block[0, matrix.shape[1] :] = 1
            block[1 + generators.unit, np.arange(len(generators.unit))] = sign
            block[1 + np.arange(units), matrix.shape[1] + np.arange(units)] = 1
            room = sign * np.bincount(generators.unit, limit_mw[: len(generators.unit)], units)
            matrix = np.vstack([np.pad(matrix, ((0, 0), (0, len(size)))), block])
            lower, upper = np.r_[lower, need, np.full(units, -np.inf)], np.r_[upper, need, room]
            least, most, slope = np.r_[least, 0 * size], np.r_[most, size], np.r_[slope, 0 * size]
            asked = np.clip(auction.asked[slot], 0, 2 * auction.cap)
            cost = np.r_[cost, generators.reserve_price, auction.cap, asked]
        return Program(cost, least, most, _compressed(matrix), lower, upper, diagonal(slope))

    def _reserve_results(self, x: Floats, duals: Floats) -> tuple[list[float], list[Floats]]:
        if not self._auction.reserve:
            return [], []
        units = len(self._grid.generators.units)
        prices = [max(float(dual), 0.0) for dual in duals[:: 1 + units]]
        parts = np.split(x, len(self._auction.reserve))
        return prices, [np.r_[part[:units].sum(), part[units:]] for part in parts]


def _compressed(dense: Floats) -> sparse.csc_array:
    column, row = np.nonzero(dense.T)
    starts = np.searchsorted(column, np.arange(dense.shape[1] + 1))
    return sparse.csc_array((dense[row, column], row, starts), dense.shape)


def clear_at_one_price(grid: Grid, auction: Auction, offers: Offers) -> dict[int, SlotResult]:
    """The slots in which no branch is overloaded, and a sloped offer alone sets the price.

    Their answer is unique. Ties, shedding, reserve and islands are left to the solver.
    """
    if auction.reserve or grid.branches.islands > 1 or not offers.slope.any():
        return {}
    load_mw = auction.load_mw.sum(axis=1)
    low, high = np.full(len(load_mw), -auction.cap), np.full(len(load_mw), auction.cap)
    for _ in range(_HALVINGS):
        price = (low + high) / 2
        is_short = offers.injected_mw(price).sum(axis=1) < load_mw
        low, high = np.where(is_short, price, low), np.where(is_short, high, price)
    mw = offers.injected_mw(price)
    is_inside = (mw > offers.least_mw + _INSIDE_MW) & (mw < offers.most_mw - _INSIDE_MW)
    is_tied = (offers.slope == 0) & np.isclose(offers.price, price[:, None], 1e-8, 1e-8)
    flow_mw = grid.branches.flows(offers.by_bus(mw, len(grid.buses)) - auction.load_mw)
    is_clear = (
        (np.abs(mw.sum(axis=1) - load_mw) <= _BALANCED * np.abs(mw).sum(axis=1))
        & is_inside.any(axis=1)
        & ~(is_tied & (offers.most_mw > offers.least_mw)).any(axis=1)
        & (auction.limits.excess_mw(flow_mw) <= FLOW_TOLERANCE_MW).all(axis=1)
    )
    buses = len(grid.buses)
    return {
        slot: SlotResult(np.full(buses, price[slot]), mw[slot], np.zeros(buses), {})
        for slot in np.flatnonzero(is_clear).tolist()
    }
