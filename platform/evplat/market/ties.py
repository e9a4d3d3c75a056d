"""Equal bids share pro rata."""

import numpy as np

from evplat.arrays import Floats
from evplat.solver.backends import solve
from evplat.solver.program import Program, Solution, diagonal


def share_ties(program: Program, solution: Solution) -> Floats:
    """Among all optima, the one that fills tied offers most evenly.

    A solver fills tied offers in an arbitrary order. Minimising the sum of `filled^2/size` over
    them, while every priced row keeps its value, fills them in proportion to their size wherever
    the network allows, and leaves the prices valid.
    """
    x, size = solution.x, program.upper - program.lower
    slope = program.reduced_cost(program.gradient(x), solution.duals)
    tied = (np.abs(slope) <= 1e-8 * (1 + np.abs(program.cost))) & (size > 1e-9)
    if program.hessian is not None:
        tied &= np.diff(program.hessian.indptr) == 0
    if tied.sum() < 2:
        return x
    matrix = program.matrix[:, tied]
    priced = (np.abs(solution.duals) > 1e-7) | (program.row_lower == program.row_upper)
    if np.linalg.matrix_rank(matrix.toarray()[priced]) == tied.sum():
        return x
    # The variables are the changes from x, so zero is feasible however x was rounded.
    activity = program.matrix @ x
    filled = x[tied] - np.clip(0, program.lower, program.upper)[tied]
    change = solve(
        Program(
            cost=filled / size[tied],
            lower=(program.lower - x)[tied],
            upper=(program.upper - x)[tied],
            matrix=matrix,
            row_lower=np.where(priced, 0, np.minimum(program.row_lower - activity, 0)),
            row_upper=np.where(priced, 0, np.maximum(program.row_upper - activity, 0)),
            hessian=diagonal(1 / size[tied]),
        )
    )
    shared = x.copy()
    shared[tied] += change.x
    return shared
