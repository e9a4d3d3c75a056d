"""Answers to the slot's problem that are proved without a solver: by sorting, or by counting."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evplat import Bools, Floats, is_unedited
from evplat_triple_benefit.problem import SLACK, Choice, SlotProblem, judge

# The text of model.py that the tests hold equal to these short cuts.
MODEL_SHA256 = "a88ff119e826da40"
_MOST_COUNTED = 2**17
_HALVINGS = 30
# Violations this close are equal, and the objective decides between them.
_RELIEF_STEP = 1e-9


class Limit(NamedTuple):
    """The served orders' loads may sum to at most `most`."""

    load: Floats
    most: float
    penalty: float = np.inf
    """The worth lost for each unit over, if the limit is soft."""


def model_is_unedited() -> bool:
    """Whether model.py is still the model for which these answers are proved."""
    return is_unedited("evplat_triple_benefit.model", MODEL_SHA256)


def by_sorting(problem: SlotProblem, gap: float) -> tuple[Choice, bool]:
    """A choice within the hard limits, and whether it is proved the best.

    The violation is the largest of six linear functions: satisfaction short or not, and the load
    below, inside or above the flattening interval. Each is a lower bound. So the choice that is
    best for one of them, and ends up on that very piece, is best for the violation itself.
    """
    tried = []
    for short, side in _pieces(problem):
        for choice, proved in _best_on_piece(problem, short, side, gap):
            outcome = choice.outcome
            on_side = np.sign(outcome.net_kw - problem.flat_kw[1]) * (outcome.flat_miss_kw > 0)
            on_piece = (outcome.satisfaction_short > 0) == short and on_side == side
            if proved and on_piece and not (outcome.overrun or outcome.ramp_excess_kw):
                return choice, True
            tried.append(choice)
    nobody = np.zeros(len(problem.kw), bool)
    tried.append(Choice.of(problem, nobody, nobody))
    return min(tried, key=lambda choice: choice.outcome.stages), False


def by_counting(problem: SlotProblem) -> Choice | None:
    """The best of all choices, or None if there are too many."""
    ways = 2 + problem.candidate
    if np.log2(ways).sum() > np.log2(_MOST_COUNTED):
        return None
    on_pile, pileless = problem.effects(pileless=False), problem.effects(pileless=True)
    effects = np.stack([np.zeros_like(on_pile), on_pile, pileless], axis=2)
    totals = np.zeros((len(effects), 1))
    for order in reversed(range(len(ways))):
        totals = (effects[:, order, : ways[order], None] + totals[:, None]).reshape(len(totals), -1)
    best = np.arange(totals.shape[1])
    for stage in judge(problem, totals).stages:
        values = stage[best]
        best = best[values <= values.min() + SLACK]
    way = np.array(np.unravel_index(best[0], ways))
    return Choice.of(problem, way > 0, way == 2)


def _pieces(problem: SlotProblem) -> Iterator[tuple[bool, int]]:
    for side in (0, -1, 1) if np.isfinite(problem.flat_kw[0]) else (0,):
        yield False, side
        yield True, side


def _best_on_piece(
    problem: SlotProblem, short: bool, side: int, gap: float
) -> Iterator[tuple[Choice, bool]]:
    """The best choices under relaxed V2V rules, each with whether the true rules cost nothing."""
    relief = problem.gain * short - problem.kw * (side / problem.mean_base_kw)
    limits = _limits(problem, short, side)
    for value, pileless, flow in _v2v_relaxations(problem):
        # Whole steps of relief outweigh any difference in value.
        worth = np.rint(relief / _RELIEF_STEP) + value / (4 * np.abs(value).max() or 1)
        served, proved = _greedy(problem, worth, pileless), True
        free = served
        for limit in limits:
            if min(limit.load @ served, limit.load @ free) > limit.most + SLACK:
                served, proved = _fit(problem, worth, pileless, limit, gap)
        choice = Choice.of(problem, served, served & pileless)
        counted = float(flow @ served) * problem.transfer_value
        proved &= abs(choice.outcome.transfer_kw * problem.transfer_value - counted) <= SLACK
        if (problem.candidate & ~pileless).any():
            proved &= bool((served == (worth > 0)).all())
        yield choice, proved


def _limits(problem: SlotProblem, short: bool, side: int) -> list[Limit]:
    """The soft limits that hold on a piece, then the hard ones."""
    kw, limits = problem.kw, []
    if not short:
        limits.append(Limit(-problem.gain, -problem.lacking, 1 / _RELIEF_STEP))
    if not side:
        (low, high), penalty = problem.flat_kw, 1 / (problem.mean_base_kw * _RELIEF_STEP)
        limits += [Limit(kw, high, penalty), Limit(-kw, -low, penalty)]
    low, high = problem.limits_kw
    return [*limits, Limit(kw, min(high, problem.ramp_kw)), Limit(-kw, -low)]


def _v2v_relaxations(problem: SlotProblem) -> Iterator[tuple[Floats, Bools, Floats]]:
    """Orders' values with a bound on the V2V income, who needs no pile, and the flow taken as `m`.

    Where V2V pays, `m` is at most either direction's flow. Where it costs, `m` is at least zero,
    and that is reached by giving everyone a pile if there are enough.
    """
    none = np.zeros(len(problem.kw))
    if problem.transfer_value < 0:
        yield problem.value, np.zeros(len(none), bool), none
    if problem.transfer_value <= 0:
        yield problem.value, problem.candidate, none
        return
    for flow in sorted([np.maximum(problem.kw, 0), np.maximum(-problem.kw, 0)], key=np.sum):
        yield problem.value + problem.transfer_value * flow, problem.candidate, flow
        if not flow.any():
            return


def _greedy(problem: SlotProblem, worth: Floats, pileless: Bools) -> Bools:
    """Everyone of positive worth, with the free piles going to the worthiest."""
    served = worth > 0
    queue = np.flatnonzero(served & ~problem.held & ~pileless)
    if len(queue) > problem.free_piles:
        served[queue[np.argsort(-worth[queue], kind="stable")[problem.free_piles :]]] = False
    return served


def _fit(
    problem: SlotProblem, worth: Floats, pileless: Bools, limit: Limit, gap: float
) -> tuple[Bools, bool]:
    """A choice that meets one limit at little loss, and whether that is proved within the gap.

    At any price on the load up to its penalty, the greedy choice plus the limit's worth bounds the
    optimum. The price is found at which the greedy choice crosses the limit.
    """
    load, most, penalty = limit

    def at(price: float) -> Bools:
        return _greedy(problem, worth - price * load, pileless)

    loaded = load != 0
    low, high = 0.0, min(2 * np.abs(worth[loaded] / load[loaded]).max(initial=0) or 1.0, penalty)
    over, within = at(low), at(high)
    if load @ within > most + SLACK:
        return within, False
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if load @ (served := at(middle)) > most + SLACK:
            low, over = middle, served
        else:
            high, within = middle, served
    bound = min(
        worth @ one + price * (most - load @ one) for price, one in ((low, over), (high, within))
    )
    served = _towards(within, over, limit)
    return served, bool(gap and bound - worth @ served < gap * np.abs(worth).sum())


def _towards(within: Bools, over: Bools, limit: Limit) -> Bools:
    """Go from a choice within a limit towards one over it, as far as the limit allows.

    Orders are added and dropped in turn, so that piles change hands.
    """
    (load, most, _), served = limit, within.copy()
    added, dropped = np.flatnonzero(over & ~within), np.flatnonzero(within & ~over)
    change = np.zeros(max(len(added), len(dropped)))
    change[: len(added)] += load[added]
    change[: len(dropped)] -= load[dropped]
    fits = np.flatnonzero(np.cumsum(change) <= most - load @ within + SLACK)
    steps = fits.max(initial=-1) + 1
    served[added[:steps]], served[dropped[:steps]] = True, False
    return served
