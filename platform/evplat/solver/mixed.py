"""Integer programs with a convex, separable quadratic cost, which HiGHS does not take."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from evplat.arrays import Floats, Ints
from evplat.errors import SolverError
from evplat.solver.backends import solve
from evplat.solver.program import Program, Solution

_MOST_ROUNDS = 50
_FIRST_TANGENTS = 9


def solve_mixed(program: Program, gap: float) -> Solution:
    """The optimum to a relative `gap`, by outer approximation.

    Tangents stand for each square, and so bound the cost from below. The integers that they choose
    are then fixed, which gives a true cost and the next tangents.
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
        fixed = replace(
            program,
            lower=np.where(program.integer, chosen, program.lower),
            upper=np.where(program.integer, chosen, program.upper),
            integer=None,
        )
        inner = solve(fixed)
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
