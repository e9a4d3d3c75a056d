"""One slot's welfare-maximising DC optimal power flow, co-optimised with reserve.

The problem is in shift-factor form, in which HiGHS's quadratic solver is reliable. Branch limits
join it when they are broken, and shedding when the price would pass the cap.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from evplat.arrays import Floats
from evplat.errors import InfeasibleError, InputError
from evplat.grid.transmission.flows import FlowLimits
from evplat.grid.transmission.network import Grid, Offers
from evplat.market.ties import share_ties
from evplat.solver.backends import solve
from evplat.solver.program import Program, diagonal

FLOW_TOLERANCE_MW = 1e-6
_MOST_NEW_LIMITS = 100


@dataclass(frozen=True)
class ReserveAuction:
    """One direction's requirement by slot, and aggregators' offers as slots by aggregators."""

    up: bool
    requirement_mw: Floats
    offered_mw: Floats
    asked: Floats
    cap: float


@dataclass(frozen=True)
class SlotResult:
    price: Floats
    injection_mw: Floats
    """For each offer."""
    shed_mw: Floats
    """By bus; negative where must-run output had to be spilled."""
    binding: dict[int, tuple[float, float]]
    """For each binding branch, its flow and the objective's slope in its limit."""
    reserve_price: list[float] = field(default_factory=list)
    reserve_mw: list[Floats] = field(default_factory=list)
    """For each auction: generators' total, the shortfall, then each aggregator's award."""


def relief(load_mw: Floats, offers: Offers, cap: float) -> Offers:
    """Shedding at the cap and spilling at its negative, wherever there is something to give up."""
    must_run = np.zeros_like(load_mw)
    np.add.at(must_run.T, offers.bus, np.maximum(offers.least_mw, 0).T)
    must_take = np.zeros_like(load_mw)
    np.add.at(must_take.T, offers.bus, np.maximum(-offers.most_mw, 0).T)
    shed, spill = np.maximum(load_mw, 0) + must_take, must_run + np.maximum(-load_mw, 0)
    parts = []
    for sign, mw in ((1, shed), (-1, spill)):
        bus = np.flatnonzero(mw.any(axis=0))
        size = sign * mw[:, bus]
        parts.append(
            Offers(bus, np.minimum(size, 0), np.maximum(size, 0), 0 * size + sign * cap, 0 * size)
        )
    return Offers.join(parts)


def network_rows(
    grid: Grid, load_mw: Floats, limits: FlowLimits, watched: list[int]
) -> tuple[Floats, Floats, Floats]:
    """Each island's balance and each watched branch's flow: rows by buses, and their bounds."""
    branches = grid.branches
    rows = np.vstack(
        [branches.island == np.arange(branches.islands)[:, None], branches.shift_factors(watched)]
    )
    lower = load_mw @ rows.T
    upper = lower.copy()
    lower[..., branches.islands :] += limits.least_mw[..., watched] - branches.idle_mw[watched]
    upper[..., branches.islands :] += limits.most_mw[..., watched] - branches.idle_mw[watched]
    return rows, lower, upper


def clear(
    grid: Grid,
    load_mw: Floats,
    offers: Offers,
    auctions: list[ReserveAuction],
    cap: float,
    first: int = 0,
) -> list[SlotResult]:
    """Clear each slot from `first`. The generators' entries come first in `offers`."""
    results: list[SlotResult] = []
    seen: dict[bytes, SlotResult] = {}
    watched: list[int] = []
    inputs = [load_mw, offers.least_mw, offers.most_mw, offers.price, offers.slope]
    limits = grid.branches.limits(first, first + len(load_mw))
    inputs += [limits.least_mw, limits.most_mw]
    for auction in auctions:
        inputs += [auction.requirement_mw, auction.offered_mw, auction.asked]
    for slot, row in enumerate(np.column_stack(inputs)):
        if (key := row.tobytes()) not in seen:
            problem = _Slot(grid, load_mw, limits, offers, auctions, cap, slot)
            seen[key] = problem.solve(watched)
            # A bid that exactly fills a branch leaves its price open. Without the head start
            # such a branch is never watched, and the price stays that of the rest of the network.
            if watched and np.abs(seen[key].price).max() > cap * (1 - 1e-9):
                seen[key] = problem.solve([])
        results.append(seen[key])
        watched = list(seen[key].binding)
    return results


class _Slot:
    def __init__(
        self,
        grid: Grid,
        load_mw: Floats,
        limits: FlowLimits,
        offers: Offers,
        auctions: list[ReserveAuction],
        cap: float,
        slot: int,
    ) -> None:
        self._grid, self._auctions, self._cap, self._slot = grid, auctions, cap, slot
        self._load = load_mw[slot]
        self._limits = limits[slot]
        bus, *by_slot = vars(offers).values()
        self._offers = Offers(bus, *(values[slot : slot + 1] for values in by_slot))

    def solve(self, watched: list[int]) -> SlotResult:
        offers, branches, count = self._offers, self._grid.branches, len(self._offers.bus)
        while True:
            rows, lower, upper = network_rows(self._grid, self._load, self._limits, watched)
            program = self._program(offers, rows, lower, upper)
            try:
                solution = solve(program)
                price = solution.duals[: len(rows)] @ rows
                needs_relief = offers is self._offers and np.abs(price).max() > self._cap * (
                    1 + 1e-9
                )
            except InfeasibleError:
                if offers is not self._offers:
                    raise InputError(
                        "network: phase shifters overload a branch whatever is shed"
                    ) from None
                needs_relief = True
            if needs_relief:
                offers = Offers.join([offers, relief(self._load[None], offers, self._cap)])
                continue
            x = share_ties(program, solution)
            injected = x[: len(offers.bus)]
            flow = branches.flows(np.bincount(offers.bus, injected, len(self._load)) - self._load)
            over = [
                line
                for line in self._limits.overloaded(flow, FLOW_TOLERANCE_MW)
                if line not in watched
            ]
            if not over:
                break
            watched = watched + over[:_MOST_NEW_LIMITS]
        slopes = solution.duals[branches.islands : len(rows)]
        shed = np.bincount(offers.bus[count:], injected[count:], len(self._load))
        binding = {
            line: (flow[line], slope)
            for line, slope in zip(watched, slopes, strict=True)
            if abs(slope) > 1e-6
        }
        prices, awards = self._reserve_results(x[len(offers.bus) :], solution.duals[len(rows) :])
        return SlotResult(
            price,
            injected[:count],
            np.where(np.abs(shed) > 1e-7, shed, 0.0),
            binding,
            prices,
            awards,
        )

    def _program(self, offers: Offers, rows: Floats, lower: Floats, upper: Floats) -> Program:
        least, most, cost, slope = (
            offers.least_mw[0],
            offers.most_mw[0],
            offers.price[0],
            offers.slope[0],
        )
        matrix = rows[:, offers.bus]
        grid, slot = self._grid, self._slot
        units = len(grid.reserve_mw)
        for auction in self._auctions:
            # Columns: each generator's reserve, the shortfall, each aggregator's offer.
            # Rows: the requirement, then each generator's room.
            sign, need = (1 if auction.up else -1), auction.requirement_mw[slot]
            # A bound at the requirement itself would take the price away from its row.
            size = np.r_[np.minimum(grid.reserve_mw, need + 1), need + 1, auction.offered_mw[slot]]
            block = np.zeros((1 + units, matrix.shape[1] + len(size)))
            block[0, matrix.shape[1] :] = 1
            block[1 + grid.unit, np.arange(len(grid.unit))] = sign
            block[1 + np.arange(units), matrix.shape[1] + np.arange(units)] = 1
            room = sign * np.bincount(
                grid.unit, (most if auction.up else least)[: len(grid.unit)], units
            )
            matrix = np.vstack([np.pad(matrix, ((0, 0), (0, len(size)))), block])
            lower, upper = np.r_[lower, need, np.full(units, -np.inf)], np.r_[upper, need, room]
            least, most, slope = np.r_[least, 0 * size], np.r_[most, size], np.r_[slope, 0 * size]
            asked = np.clip(auction.asked[slot], 0, 2 * auction.cap)
            cost = np.r_[cost, grid.reserve_price, auction.cap, asked]
        return Program(cost, least, most, _compressed(matrix), lower, upper, diagonal(slope))

    def _reserve_results(self, x: Floats, duals: Floats) -> tuple[list[float], list[Floats]]:
        if not self._auctions:
            return [], []
        units = len(self._grid.reserve_mw)
        prices = [max(float(dual), 0.0) for dual in duals[:: 1 + units]]
        parts = np.split(x, len(self._auctions))
        return prices, [np.r_[part[:units].sum(), part[units:]] for part in parts]


def _compressed(dense: Floats) -> sparse.csc_array:
    column, row = np.nonzero(dense.T)
    starts = np.searchsorted(column, np.arange(dense.shape[1] + 1))
    return sparse.csc_array((dense[row, column], row, starts), dense.shape)
