"""Equal bids share pro rata."""

import numpy as np

from evplat.arrays import Bools, Floats, Ints
from evplat.errors import SolverError
from evplat.grid.transmission.model import Model
from evplat.solver.backends import solve
from evplat.solver.program import Program, Solution, diagonal

_MOST_COLUMNS_ALWAYS_SHARED = 20_000
# Filling an offer weighs at most 1 a MW, so this comes first.
_CYCLING_WEIGHT = 10.0


def share_ties(program: Program, solution: Solution) -> Floats:
    """Among all optima, the one that fills tied offers most evenly.

    A solver fills tied offers in an arbitrary order. Minimising the sum of `filled^2/size` over
    them, while every priced row keeps its value, fills them in proportion to their size wherever
    the network allows, and leaves the prices valid.
    """
    x, size = solution.x, program.upper - program.lower
    tied = _tied(program, solution)
    if tied.sum() < 2:
        return x
    priced = _priced(program, solution)
    if np.linalg.matrix_rank(program.matrix[:, tied].toarray()[priced]) == tied.sum():
        return x
    filled = x[tied] - np.clip(0, program.lower, program.upper)[tied]
    return _best_among_ties(program, solution, tied, filled / size[tied], 1 / size[tied])


def share_ties_by_slot(
    program: Program, solution: Solution, model: Model, is_offer: Bools, slot: Ints, bids: Ints
) -> Floats:
    """`share_ties` for a program of many slots. `slot` is each offer's, and `bids` are columns.

    Storage also cycles no more than it needs to. At a price of zero it could otherwise charge and
    discharge at once, and hide curtailment in its losses.
    """
    x, size = solution.x, program.upper - program.lower
    inside = np.minimum(x - program.lower, program.upper - x) > 1e-3
    tied = _tied(program, solution, inside)
    offer = tied & is_offer
    both_ways = (np.minimum(x[model.charge], x[model.discharge]) > 1e-6).any()
    if not (both_ways or _offers_tie(program, offer, slot, bids)):
        return x
    cycling = np.zeros(len(x))
    cycling[model.charge] = cycling[model.discharge] = 1
    weight = np.divide(1, size, np.zeros(len(x)), where=offer)
    filled = x - np.clip(0, program.lower, program.upper)
    cost = weight * filled + _CYCLING_WEIGHT * cycling
    try:
        return _best_among_ties(program, solution, tied, cost[tied], weight[tied])
    except SolverError:
        return x  # It is optimal all the same.


def _offers_tie(program: Program, offer: Bools, slot: Ints, bids: Ints) -> bool:
    """True if two offers in a slot have one price. In a large program, only bids count."""
    columns = np.flatnonzero(offer)
    key = slot[columns] + 1j * np.round(program.cost[columns], 7)
    _, group, count = np.unique(key, return_inverse=True, return_counts=True)
    sharing = columns[count[group] > 1]
    if len(program.cost) > _MOST_COLUMNS_ALWAYS_SHARED:
        sharing = np.intersect1d(sharing, bids)
    return bool(len(sharing))


def _tied(program: Program, solution: Solution, inside: Bools | bool = False) -> Bools:
    """The linear columns with no reduced cost, or that are known to lie `inside` their bounds."""
    slope = np.abs(program.reduced_cost(program.gradient(solution.x), solution.duals))
    tied: Bools = (slope <= 1e-8 * (1 + np.abs(program.cost))) | inside
    if program.hessian is not None:
        tied &= np.diff(program.hessian.indptr) == 0
    return tied & (program.upper - program.lower > 1e-9)


def _priced(program: Program, solution: Solution) -> Bools:
    return np.asarray((np.abs(solution.duals) > 1e-7) | (program.row_lower == program.row_upper))


def _best_among_ties(
    program: Program, solution: Solution, tied: Bools, cost: Floats, slope: Floats
) -> Floats:
    """Minimise a second cost among the optima. It solves for changes, so zero is feasible."""
    x, priced = solution.x, _priced(program, solution)
    activity = program.matrix @ x
    change = solve(
        Program(
            cost=cost,
            lower=(program.lower - x)[tied],
            upper=(program.upper - x)[tied],
            matrix=program.matrix[:, tied],
            row_lower=np.where(priced, 0, np.minimum(program.row_lower - activity, 0)),
            row_upper=np.where(priced, 0, np.maximum(program.row_upper - activity, 0)),
            hessian=diagonal(slope),
        )
    )
    shared = x.copy()
    shared[tied] += change.x
    return shared
