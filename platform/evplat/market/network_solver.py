"""Joining the branches to a program of injections, in the form that suits the problem.

Shift factors add one dense row for each branch that would be overloaded, which is quickest while
those are few. Angles add the whole network as sparse rows, which is quickest once they are many.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from evplat.arrays import Floats
from evplat.grid.transmission.flows import Branches, FlowLimits
from evplat.solver.program import Program, Solution

FLOW_TOLERANCE_MW = 1e-6
# Below this many entries, dense rows cost little whatever the network's size.
_FEW_ENTRIES = 30_000
_ENTRIES_A_BRANCH = 5


def suits_angles(branches: Branches, watched: int, injections: int, slots: int = 1) -> bool:
    """True if shift factors would make the larger matrix, or cannot state the network."""
    by_angle = _ENTRIES_A_BRANCH * len(branches.names) * slots
    return branches.has_ideal_loop or watched * injections > max(by_angle, _FEW_ENTRIES)


@dataclass(frozen=True)
class Injections:
    """A program, what its columns put in at each slot and bus, and what the network must carry."""

    program: Program
    matrix: sparse.csc_array
    load_mw: Floats
    limits: FlowLimits

    def relaxed(self) -> "Injections":
        return replace(self, program=replace(self.program, integer=None))


@dataclass(frozen=True)
class NetworkSolution:
    """A solution with its flows, and the cost's derivatives in each load and branch limit."""

    program: Program
    solution: Solution
    flow_mw: Floats
    load_slope: Floats
    """Slots by buses."""
    limit_slope: Floats
    """Slots by branches."""


@dataclass
class NetworkSolver:
    """Adds branch limits as they are violated, and keeps them for the next problem."""

    branches: Branches
    by_angle: bool = False
    watched: list[int] = field(default_factory=list)

    def solve(
        self,
        problem: Injections,
        solver: Callable[[Program], Solution],
        polish: Callable[[Program, Solution], Floats] | None = None,
    ) -> NetworkSolution:
        """Solve within the branch limits. `polish` may then choose among the optima."""
        slots = len(problem.load_mw)
        while True:
            entries = problem.matrix.nnz
            self.by_angle |= suits_angles(self.branches, len(self.watched), entries, slots)
            form = (_Angles if self.by_angle else _ShiftFactors)(self, problem)
            solution = solver(form.program)
            over = self._overloaded(problem, form.flow_mw(solution))
            if polish and not over:
                solution = replace(solution, x=polish(form.program, solution))
                over = self._overloaded(problem, form.flow_mw(solution))
            if not over:
                break
            self.watched = self.watched + over
        if not len(solution.duals):
            solution = replace(solution, duals=np.zeros(len(form.program.row_lower)))
        return NetworkSolution(
            form.program, solution, form.flow_mw(solution), *form.slopes(solution)
        )

    def _overloaded(self, problem: Injections, flow_mw: Floats) -> list[int]:
        if self.by_angle:
            return []
        over = problem.limits.overloaded(flow_mw, FLOW_TOLERANCE_MW / 2)
        return [branch for branch in over if branch not in self.watched]


class _ShiftFactors:
    """Rows for each slot: each island's balance, then each watched branch's flow."""

    def __init__(self, network: NetworkSolver, problem: Injections) -> None:
        self._branches = branches = network.branches
        self._watched = network.watched
        self._problem = problem
        self._rows, lower, upper = network_rows(
            branches, problem.load_mw, problem.limits, network.watched
        )
        each_slot = sparse.kron(sparse.eye_array(len(lower)), sparse.csr_array(self._rows), "csr")
        self.program = problem.program.with_rows(
            each_slot @ problem.matrix, lower.ravel(), upper.ravel()
        )

    def flow_mw(self, solution: Solution) -> Floats:
        problem = self._problem
        injected = problem.matrix @ solution.x[: problem.matrix.shape[1]]
        return self._branches.flows(injected.reshape(problem.load_mw.shape) - problem.load_mw)

    def slopes(self, solution: Solution) -> tuple[Floats, Floats]:
        rows = slice(len(self._problem.program.row_lower), len(self.program.row_lower))
        duals = solution.duals[rows].reshape(-1, len(self._rows))
        by_limit = np.zeros((len(duals), len(self._branches.names)))
        by_limit[:, self._watched] = duals[:, self._branches.islands :]
        return duals @ self._rows, by_limit


class _Angles:
    """Columns: every flow, then every angle. Rows: each bus's balance, then each branch's law."""

    def __init__(self, network: NetworkSolver, problem: Injections) -> None:
        branches, own = network.branches, problem.program
        self._load_mw = problem.load_mw
        slots = len(problem.load_mw)
        each_slot = sparse.eye_array(slots)
        # Angles are measured so that the usual branch's reactance is 1.
        reactive = np.abs(branches.reactance[branches.reactance != 0])
        usual = np.median(reactive) if len(reactive) else 1.0
        leaving = sparse.kron(each_slot, branches.incidence.T, "csc")
        across = sparse.kron(each_slot, branches.incidence[:, branches.free], "csc")
        reactance = sparse.diags_array(np.tile(branches.reactance / usual, slots))
        matrix = sparse.block_array([[problem.matrix, -leaving, None], [None, reactance, -across]])
        fixed = np.r_[problem.load_mw.ravel(), np.tile(-branches.shift / usual, slots)]
        free = np.full(across.shape[1], np.inf)
        lower = np.r_[problem.limits.least_mw.ravel(), -free]
        upper = np.r_[problem.limits.most_mw.ravel(), free]
        self.program = own.with_columns(np.zeros(len(lower)), lower, upper).with_rows(
            matrix, fixed, fixed
        )
        self._flows = slice(len(own.cost), len(own.cost) + leaving.shape[1])
        self._balances = slice(len(own.row_lower), len(own.row_lower) + problem.load_mw.size)

    def flow_mw(self, solution: Solution) -> Floats:
        return solution.x[self._flows].reshape(len(self._load_mw), -1)

    def slopes(self, solution: Solution) -> tuple[Floats, Floats]:
        reduced = self.program.reduced_cost(self.program.cost, solution.duals)
        by_load = solution.duals[self._balances].reshape(self._load_mw.shape)
        return by_load, reduced[self._flows].reshape(len(self._load_mw), -1)


def network_rows(
    branches: Branches, load_mw: Floats, limits: FlowLimits, watched: list[int]
) -> tuple[Floats, Floats, Floats]:
    """Each island's balance and each watched branch's flow: rows by buses, and their bounds."""
    rows = np.vstack(
        [branches.island == np.arange(branches.islands)[:, None], branches.shift_factors(watched)]
    )
    lower = load_mw @ rows.T
    upper = lower.copy()
    lower[..., branches.islands :] += limits.least_mw[..., watched] - branches.idle_mw[watched]
    upper[..., branches.islands :] += limits.most_mw[..., watched] - branches.idle_mw[watched]
    return rows, lower, upper
