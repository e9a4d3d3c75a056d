"""Solve a program with HiGHS or Clarabel. No answer leaves this module unchecked."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import clarabel
import highspy
import numpy as np
from scipy import sparse

from evplat.arrays import Floats, Ints
from evplat.errors import InfeasibleError, InputError, SolverError, UnboundedError
from evplat.solver.program import TOLERANCE, Program, Solution, optimality_error

_Status = highspy.HighsModelStatus

# HiGHS's active-set method gives exact vertices but slows sharply, or stalls, on large programs.
_MOST_ACTIVE_SET_COLUMNS = 400
# In a short search, these take longer than the branching.
_PLAIN_BRANCHING = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_allow_restart": False,
}
_MOST_ROUNDS = 50
_FIRST_TANGENTS = 9


class _TimeLimitError(SolverError):
    """No second solver is tried after it."""


def solve(program: Program, *, interior: bool = False, options: Mapping[str, Any] = {}) -> Solution:
    """The verified optimum. `interior` tries Clarabel before HiGHS, as large networks need.

    `options` are HiGHS's own.
    """
    if not len(program.cost):
        if (program.row_lower > TOLERANCE).any() or (program.row_upper < -TOLERANCE).any():
            raise InfeasibleError("the constraints cannot all be met")
        return Solution(np.zeros(0), np.zeros(len(program.row_lower)), 0.0)
    if program.integer is not None:
        return _solve_integer(program, options)
    methods = [_active_set, _interior_point]
    if interior or (program.hessian is not None and len(program.cost) > _MOST_ACTIVE_SET_COLUMNS):
        methods.reverse()
    failures = []
    for method in methods:
        try:
            return _verified(program, *method(program, options))
        except (InfeasibleError, UnboundedError, _TimeLimitError):
            raise
        except SolverError as error:
            failures.append(str(error))
    raise SolverError("no solver gave an answer that could be verified: " + "; ".join(failures))


def solve_unrefined(program: Program) -> Solution:
    """By Clarabel without iterative refinement, which takes a third of its time."""
    with suppress(SolverError):
        return _verified(program, *_interior_point(program, {}, refined=False))
    return solve(program, interior=True)


class GrowingProgram:
    """A continuous program that changes between solves, restarting from its last basis."""

    def __init__(self, program: Program, options: Mapping[str, Any] = {}) -> None:
        self.program = program
        self._highs = load_highs(program, options) if program.hessian is None else None

    def start_with(self, columns: Ints, rows: Ints) -> None:
        """Start from a basis in which these variables are solved for by these equations."""
        if self._highs is None:
            return
        status, basis = highspy.HighsBasisStatus, highspy.HighsBasis()
        of_column = [status.kLower] * len(self.program.cost)
        of_row = [status.kBasic] * len(self.program.row_lower)
        basic, at_bound = status.kBasic, status.kLower
        for column, row in zip(columns.tolist(), rows.tolist(), strict=True):
            of_column[column] = basic
            of_row[row] = at_bound
        basis.col_status = of_column
        basis.row_status = of_row
        basis.alien = False
        self._highs.setBasis(basis)

    def add(self, columns: sparse.csc_array) -> None:
        """Add non-negative variables that cost nothing."""
        count = columns.shape[1]
        zero, infinite = np.zeros(count), np.full(count, np.inf)
        self.program = self.program.with_columns(zero, zero, infinite, columns)
        if self._highs is not None:
            entries = columns.nnz, columns.indptr[:-1], columns.indices, columns.data
            self._highs.addCols(count, zero, zero, infinite, *entries)

    def add_rows(self, rows: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        self.program = self.program.with_rows(rows, lower, upper)
        if self._highs is not None:
            starts = rows.indptr[:-1]
            self._highs.addRows(len(lower), lower, upper, rows.nnz, starts, rows.indices, rows.data)

    def reprice(self, cost: Floats, upper: Floats) -> None:
        """Give every variable another cost and upper bound."""
        self.program = replace(self.program, cost=cost, upper=upper)
        if self._highs is not None:
            columns = np.arange(len(cost), dtype=np.int32)
            self._highs.changeColsCost(len(cost), columns, cost)
            self._highs.changeColsBounds(len(cost), columns, self.program.lower, upper)

    def change_to(self, variant: Program) -> None:
        """Take on a variant's costs and bounds, and any rows that it has at its end."""
        rows = len(self.program.row_lower)
        if len(variant.row_lower) > rows:
            added = variant.matrix.tocsr()[rows:]
            self.add_rows(added, variant.row_lower[rows:], variant.row_upper[rows:])
        self.program = replace(self.program, lower=variant.lower)
        self.reprice(variant.cost, variant.upper)

    def solve(self) -> Solution:
        if self._highs is not None:
            try:
                return _verified(self.program, *run_highs(self._highs))
            except SolverError:
                self._highs.clearSolver()
        return solve(self.program, interior=self.program.hessian is not None)


def _verified(program: Program, x: Floats, duals: Floats) -> Solution:
    error = optimality_error(program, x, duals)
    if error > TOLERANCE:
        raise SolverError(f"an answer reported as optimal misses optimality by {error:.1e}")
    x = np.clip(x, program.lower, program.upper)
    return Solution(x, duals, program.value(x))


def load_highs(program: Program, options: Mapping[str, Any]) -> highspy.Highs:
    """HiGHS with the program and these options, for a method that solves it many times."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    matrix, columns = program.matrix, len(program.cost)
    integer = np.zeros(columns) if program.integer is None else program.integer
    status = highs.passModel(
        columns,
        matrix.shape[0],
        matrix.nnz,
        1,
        1,
        0.0,
        program.cost,
        program.lower,
        program.upper,
        program.row_lower,
        program.row_upper,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the problem; it holds a value that is not a finite number")
    if program.hessian is not None:
        half = _triangle_of(program.hessian, sparse.tril)
        highs.passHessian(columns, half.nnz, 1, half.indptr, half.indices, half.data)
        highs.setOptionValue("qp_regularization_value", 0.0)
        highs.setOptionValue("qp_iteration_limit", 200 + 20 * columns)
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS has no option {name} = {value!r}")
    return highs


def _triangle_of(hessian: sparse.csc_array, triangle: Any) -> sparse.csc_array:
    """The upper or lower triangle. Most Hessians are diagonal, and need no work."""
    columns = np.repeat(np.arange(hessian.shape[1]), np.diff(hessian.indptr))
    return hessian if (hessian.indices == columns).all() else triangle(hessian, format="csc")


def run_highs(highs: highspy.Highs, *, may_stop_early: bool = False) -> tuple[Floats, Floats]:
    """The variables and the rows' duals. Any status but optimal raises a `SolverError`."""
    highs.run()
    status = highs.getModelStatus()
    if may_stop_early and status == _Status.kSolutionLimit and highs.getSolution().value_valid:
        status = _Status.kOptimal  # the caller reports the gap
    if status == _Status.kInfeasible:
        raise InfeasibleError("the constraints cannot all be met")
    if status == _Status.kUnbounded:
        raise UnboundedError
    if status == _Status.kTimeLimit:
        raise _TimeLimitError("HiGHS reached its time limit before it found the optimum")
    if status != _Status.kOptimal:
        raise SolverError(f"HiGHS stopped with '{highs.modelStatusToString(status)}'")
    solution = highs.getSolution()
    return np.array(solution.col_value), np.array(solution.row_dual)


def _active_set(program: Program, options: Mapping[str, Any]) -> tuple[Floats, Floats]:
    return run_highs(load_highs(program, options))


def _solve_integer(program: Program, options: Mapping[str, Any]) -> Solution:
    if program.hessian is not None:
        raise SolverError("HiGHS cannot solve a quadratic objective with integer variables")
    limit = (
        {}
        if program.most_nodes is None
        else {"mip_max_nodes": program.most_nodes} | _PLAIN_BRANCHING
    )
    highs = load_highs(program, {"mip_rel_gap": TOLERANCE, **limit, **options})
    x, _ = run_highs(highs, may_stop_early=bool(limit))
    objective = program.value(x)
    return Solution(x, np.zeros(0), objective, max(objective - highs.getInfo().mip_dual_bound, 0))


def _interior_point(
    program: Program, options: Mapping[str, Any], *, refined: bool = True
) -> tuple[Floats, Floats]:
    rows, columns = program.matrix.shape
    matrix = sparse.vstack([program.matrix.tocsr(), sparse.eye_array(columns, format="csr")])
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    equal = np.flatnonzero(lower == upper)
    below = np.flatnonzero((lower != upper) & np.isfinite(upper))
    above = np.flatnonzero((lower != upper) & np.isfinite(lower))
    signs = np.r_[np.ones(len(equal) + len(below)), -np.ones(len(above))]
    cones = matrix[np.r_[equal, below, above]]
    cones.data *= np.repeat(signs, np.diff(cones.indptr))
    hessian = sparse.csc_array((columns, columns)) if program.hessian is None else program.hessian
    problem = (
        _triangle_of(hessian, sparse.triu),
        program.cost,
        sparse.csc_array(cones),
        np.r_[upper[equal], upper[below], -lower[above]],
        [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))],
    )
    answers, left_s = [], options.get("time_limit", np.inf)
    # Clarabel's own scaling can stall it just short of the optimum, so it is then tried without.
    for scaled in (True, False):
        answer = _run_clarabel(problem, left_s, scaled=scaled, refined=refined or not scaled)
        left_s -= answer.solve_time
        duals = np.bincount(np.r_[equal, below, above], -signs * answer.z, rows + columns)
        answers.append((np.array(answer.x), duals[:rows].astype(float)))
        solved = answer.status == clarabel.SolverStatus.Solved
        if solved or optimality_error(program, *answers[-1]) < TOLERANCE / 100:
            return answers[-1]
    return min(answers, key=lambda one: optimality_error(program, *one))


def _run_clarabel(
    problem: tuple[Any, ...], time_limit_s: float, *, scaled: bool, refined: bool
) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.time_limit, settings.equilibrate_enable = time_limit_s, scaled
    settings.iterative_refinement_enable = refined
    if not refined:  # nothing then corrects for the regularisation, and the usual one can stall it
        settings.static_regularization_constant = 1e-9
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    answer = clarabel.DefaultSolver(*problem, settings).solve()
    if scaled and answer.status == clarabel.SolverStatus.PrimalInfeasible:
        raise InfeasibleError("the constraints cannot all be met")
    if answer.status == clarabel.SolverStatus.MaxTime:
        raise _TimeLimitError("Clarabel reached its time limit before it found the optimum")
    if scaled and answer.status == clarabel.SolverStatus.DualInfeasible:
        raise UnboundedError
    return answer


def solve_mixed(program: Program, gap: float) -> Solution:
    """Solve an integer program with a convex, separable quadratic cost, to a relative `gap`.

    HiGHS takes none, so this is outer approximation. Tangents stand for each square, and bound the
    cost from below. The integers that they choose are fixed, for a true cost and the next tangents.
    """
    options = {"mip_rel_gap": gap}
    if program.hessian is None:
        return solve(program, options=options)
    assert program.integer is not None
    count, slope = len(program.cost), program.hessian.diagonal()
    curved = np.flatnonzero(slope)
    one = np.ones(len(curved))
    linear = replace(program, hessian=None).with_columns(one, 0 * one, np.inf * one)
    relaxed = solve(replace(program, integer=None)).x[curved]
    ends = [bound[curved] for bound in (program.lower, program.upper)]
    lower, upper = (np.where(np.isfinite(end), end, relaxed) for end in ends)
    for at in (relaxed, *np.linspace(lower, upper, _FIRST_TANGENTS)):
        linear = _with_tangents(linear, curved, slope[curved], at)
    best: Solution | None = None
    tried: set[bytes] = set()
    for _ in range(_MOST_ROUNDS):
        outer = solve(linear, options=options)
        chosen = np.round(outer.x[:count]) + 0.0
        inner = solve(replace(program.with_integers_at(chosen), integer=None))
        if best is None or inner.objective < best.objective:
            best = inner
        left = max(best.objective - outer.objective + outer.gap, 0.0)
        choice = chosen[program.integer].tobytes()
        if left <= gap * abs(best.objective) or choice in tried:
            return Solution(best.x, np.zeros(0), best.objective, left)
        tried.add(choice)
        linear = _with_tangents(linear, curved, slope[curved], inner.x[curved])
    raise SolverError(
        f"the commitment was not within {gap:g} of the least cost after {_MOST_ROUNDS} rounds. "
        "Raise network.commitment_gap"
    )


def _with_tangents(program: Program, curved: Ints, slope: Floats, at: Floats) -> Program:
    """`square >= slope*at*x - slope*at^2/2`. The squares are the program's last columns."""
    each = sparse.eye_array(len(program.cost), format="csr")
    rows = each[len(program.cost) - len(curved) :] - each[curved] * (slope * at)[:, None]
    return program.with_rows(rows, -slope * at**2 / 2, np.full(len(curved), np.inf))
