"""Column generation: solve a program that holds fleets without a variable for any vehicle.

The program sees each fleet as a mix of whole-fleet schedules. Its duals are prices, each fleet's
best response to them is the next schedule, and what that response would save bounds the gap. The
mix's weights carry the answer back to the vehicles, so nothing is promised that they cannot do.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from evplat.arrays import Bools, Floats, Ints
from evplat.errors import InfeasibleError, SolverError
from evplat.fleet.planning.methods.looking_ahead import likely_next
from evplat.fleet.planning.methods.response import Mix, PricingSubproblem, Response
from evplat.solver.backends import GrowingProgram, solve
from evplat.solver.program import Program, Solution

GAP = 1e-8
"""The relative gap at which a search ends, unless its caller asks for another."""
_MOST_ROUNDS = 600
_STEADYING = 0.8
# An interior point gives every schedule some weight.
_IN_USE = 1e-6
_IDLE = 1e-9
# New columns leave the last basis feasible, which suits the primal simplex method.
_PRIMAL = {"simplex_strategy": 4}


@dataclass
class Link:
    """A fleet, and where its totals stand among a program's variables.

    `columns` lists charging by slot, discharging by slot, then unserved energy. `mix` seeds the
    search and receives its answer. `barred` marks the slots in which nobody may discharge.
    """

    subproblem: PricingSubproblem
    columns: Ints
    barred: Bools
    mix: Mix = field(default_factory=list)


def generate(
    program: Program, links: list[Link], tolerance: float, patience: int | None
) -> Solution:
    """The optimum to a relative gap of `tolerance`; with integers, the best found and its gap.

    A caller with another way to solve gives `patience`, the rounds after which to raise
    StalledError. Otherwise the search ends after many rounds with the gap that is left.
    """
    master = _Master(program, links, patience)
    relaxed = master.optimum(master.linked, tolerance)
    best = relaxed
    if program.integer is not None:
        # Branch over the schedules found, then find better schedules for that choice.
        choice = np.round(solve(master.with_schedules(master.linked)).x[: len(program.cost)])
        best = master.optimum(master.linked.with_integers_at(choice), tolerance)
    if not any(len(link.subproblem.vehicles) for link in links):
        relaxed = best  # with no schedules to choose from, the branching was exact
    master.share_out(best.x[len(program.cost) :])
    gap = max(best.objective - relaxed.objective + relaxed.gap, 0.0)
    return Solution(best.x[: len(program.cost)], best.duals, best.objective, gap)


class StalledError(SolverError):
    """The rounds ran out before the gap closed."""


@dataclass(frozen=True)
class _Bound:
    """A lower bound on the optimum at some duals. `rest` is the part that is not the fleets'."""

    value: float
    rest: float
    duals: Floats


class _Master:
    def __init__(self, program: Program, links: list[Link], patience: int | None) -> None:
        self._links = links
        self._patience = patience
        self._rounds_left = patience or _MOST_ROUNDS
        self._first_row = len(program.row_lower)
        # For each fleet: its totals equal the mix's, and the mix's weights sum to one.
        self._starts = self._first_row + np.cumsum([0] + [len(link.columns) + 1 for link in links])
        is_sum = np.zeros(self._starts[-1] - self._first_row)
        is_sum[self._starts[1:] - 1 - self._first_row] = 1
        rows, columns = np.flatnonzero(is_sum == 0), np.concatenate([one.columns for one in links])
        shape = len(is_sum), len(program.cost)
        totals = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape)
        self.linked = program.with_rows(totals, is_sum, is_sum)
        self._pool: list[tuple[int, Response]] = []
        for index, link in enumerate(links):
            never = np.full(link.subproblem.slots, -np.inf)
            seeds = [one for _, one in link.mix if not one.discharge_mw[link.barred].any()]
            seeds.append(link.subproblem.respond(np.ones(len(never)), never, 0.0))
            self._pool += [(index, one) for one in seeds]

    def with_schedules(self, program: Program) -> Program:
        zero = np.zeros(len(self._pool))
        return program.with_columns(zero, zero, zero + np.inf, self._columns(self._pool))

    def optimum(self, program: Program, tolerance: float) -> Solution:
        """With any integers relaxed."""
        program = replace(program, integer=None)
        try:
            return self._iterate(program, tolerance)
        except InfeasibleError:
            # Look for schedules that fit at all, by minimising the mismatch of the totals.
            rows = sparse.eye_array(self._starts[-1], format="csc")[:, self._first_row :]
            one = np.ones(2 * rows.shape[1])
            free = replace(program, cost=0 * program.cost, hessian=None)
            self._iterate(
                free.with_columns(one, 0 * one, one * np.inf, sparse.hstack([rows, -rows])), 0
            )
            return self._iterate(program, tolerance)

    def share_out(self, weights: Floats) -> None:
        for index, link in enumerate(self._links):
            pairs = zip(weights.tolist(), self._pool, strict=True)
            link.mix = [(w, one) for w, (owner, one) in pairs if owner == index and w > 1e-11]

    def _iterate(self, program: Program, tolerance: float) -> Solution:
        master = GrowingProgram(self.with_schedules(program), _PRIMAL)
        known = set(map(_key, self._pool))
        solution = master.solve()
        # Responses that only charge are far cheaper to find, so those are exhausted first.
        may_discharge = any(link.subproblem.can_discharge for link in self._links)
        for discharging in (False, True) if may_discharge else (True,):
            best: _Bound | None = None
            while True:
                # A linear master's duals swing widely. Pricing near the best so far steadies them.
                for weight in (_STEADYING, 0.0) if best and program.hessian is None else (0.0,):
                    found, offers = self._price(solution, best, weight, discharging)
                    best = found if best is None or found.value > best.value else best
                    new = [
                        (index, one)
                        for index, one in enumerate(offers)
                        if self._saving(index, one, solution.duals) > 0
                        and _key((index, one)) not in known
                    ]
                    if new:
                        break
                assert best is not None
                gap = max(solution.objective - best.value, 0.0)
                if not new or gap <= tolerance * abs(solution.objective) + 1e-9:
                    break
                if self._rounds_left <= 0:
                    if self._patience:
                        raise StalledError
                    break
                self._rounds_left -= 1
                if program.hessian is None:
                    self._pool += new
                    master.add(self._columns(new))
                    known.update(map(_key, new))
                    solution = master.solve()
                else:
                    self._renew_pool(solution.x[len(program.cost) :], new)
                    known = set(map(_key, self._pool))
                    solution = solve(self.with_schedules(program), interior=True)
        return replace(solution, gap=gap)

    def _price(
        self, solution: Solution, best: _Bound | None, weight: float, discharging: bool
    ) -> tuple[_Bound, list[Response]]:
        """Each fleet's best response to a blend of duals, and the bound that they prove."""
        duals = solution.duals
        rest = solution.objective - duals[self._starts[1:] - 1].sum()
        if best is not None:
            duals, rest = duals + weight * (best.duals - duals), rest + weight * (best.rest - rest)
        value, responses = rest, []
        for link, start in zip(self._links, self._starts, strict=False):
            slots, dt_h = link.subproblem.slots, link.subproblem.vehicles.dt_h
            own = duals[start : start + 2 * slots + 1]
            sell = np.where(link.barred | (not discharging), -np.inf, -own[slots:-1] / dt_h)
            responses.append(link.subproblem.respond(own[:slots] / dt_h, sell, max(own[-1], 0.0)))
            value += own @ _totals(responses[-1])
        return _Bound(float(value), float(rest), duals), responses

    def _renew_pool(self, weights: Floats, new: list[tuple[int, Response]]) -> None:
        """A quadratic master is solved from cold, so it drops idle schedules and guesses more."""
        pairs = list(zip(weights.tolist(), self._pool, strict=True))
        pool = [entry for weight, entry in pairs if weight > _IDLE] + new
        for index, first in new:
            used = [one for weight, (owner, one) in pairs if owner == index and weight > _IN_USE]
            guesses = likely_next(self._links[index].subproblem, used, first)
            pool += [(index, one) for one in guesses]
        self._pool = list({_key(entry): entry for entry in pool}.values())

    def _saving(self, index: int, response: Response, duals: Floats) -> float:
        own = duals[self._starts[index] : self._starts[index + 1]]
        return float(own[-1] - own[:-1] @ _totals(response))

    def _columns(self, responses: list[tuple[int, Response]]) -> sparse.csc_array:
        values, rows, ends = [], [], [0]
        for index, response in responses:
            column = np.append(-_totals(response), 1.0)
            used = np.flatnonzero(column)
            values.append(column[used])
            rows.append(used + self._starts[index])
            ends.append(ends[-1] + len(used))
        shape = (self._starts[-1], len(responses))
        return sparse.csc_array((np.concatenate(values), np.concatenate(rows), ends), shape)


def _key(entry: tuple[int, Response]) -> tuple[int, bytes]:
    index, response = entry
    return index, _totals(response).tobytes()


def _totals(response: Response) -> Floats:
    return np.concatenate([response.charge_mw, response.discharge_mw, [response.unserved_mwh]])
