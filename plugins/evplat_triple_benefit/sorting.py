"""Solving a slot by ranking its orders, with a proof from a relaxation where there is one."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from evplat import Bools, Floats
from evplat_triple_benefit.terms import SLACK, Choice, Limit, Priority, SlotMatrix

_HALVINGS = 30
# Violations this close are equal, and the income decides between them.
_RELIEF_STEP = 1e-9


class _Knapsack(NamedTuple):
    """The served orders' loads may sum to at most `most`."""

    load: Floats
    most: float
    penalty: float = np.inf
    """The worth lost for each unit over, if the limit is soft."""


class Sorter:
    """Solves a slot greedily, where its model `applies`.

    That needs an order to earn the same with or without a pile, and each limit to bound a sum over
    the served orders, the number of piles, or the V2V power.
    """

    def __init__(self, matrix: SlotMatrix) -> None:
        self._matrix = matrix
        on_pile, pileless = matrix.on_pile, matrix.pileless
        over_served = (on_pile == pileless).all(axis=1).tolist()
        self._needs_pile = on_pile[1] > 0
        self._free_piles = len(self._needs_pile)
        self._loads: list[tuple[Limit, Floats]] = []
        self._transfer_caps: list[Floats] = []
        """`m` is at most each of these sums over the served."""
        self._pileless_costs = False
        counts_piles = (on_pile[1] == self._needs_pile).all() and not pileless[1].any()
        self.applies: bool = over_served[0] and counts_piles and matrix.has_plain_transfer
        for row, limit in enumerate(matrix.limits, 2):
            if factor := limit.total.transfer:
                self._pileless_costs |= not over_served[row]
                if over_served[row] and factor < 0 and limit.least == 0:
                    self._transfer_caps.append(on_pile[row] / -factor)
            elif limit.total is matrix.tie_break and limit.priority is Priority.HARD:
                self._free_piles = int(min(limit.most, self._free_piles))
            else:
                self._loads.append((limit, on_pile[row]))
                self.applies &= over_served[row]

    def best(self, gap: float) -> tuple[Choice, bool]:
        """The best choice found, and whether it is proved the best within the gap.

        Each limit of second priority is met, or missed on one side. With those sides fixed, the
        violation is linear, and a lower bound on the true one. So a choice that is best for some
        sides, and ends up on them, is best for the true violation.
        """
        soft = [limit for limit, _ in reversed(self._loads) if limit.priority is Priority.SECOND]
        names, tried = [limit.name for limit in soft], []
        for sides in product(*map(_sides, soft)):
            side_of = dict(zip(names, sides, strict=True))
            for choice, proved in self._best_on_sides(side_of, gap):
                on_sides = all(np.sign(choice.missed[name]) == side_of[name] for name in names)
                if proved and on_sides and not any(choice.rank[: Priority.SECOND]):
                    return choice, True
                tried.append(choice)
        nobody = np.zeros(len(self._needs_pile), bool)
        tried.append(self._matrix.choice(nobody, nobody))
        return min(tried, key=lambda choice: choice.rank), False

    def _best_on_sides(self, side_of: dict[str, int], gap: float) -> Iterator[tuple[Choice, bool]]:
        """The best choices under relaxed V2V rules, each with whether that proves it the best."""
        matrix, soft, hard = self._matrix, [], []
        relief: Floats | float = 0.0
        for limit, load in self._loads:
            if side := side_of.get(limit.name):
                relief = relief - load * (side * limit.weight)
            elif limit.priority is Priority.SECOND:
                soft += _knapsacks(limit, load, limit.weight / _RELIEF_STEP)
            else:
                hard += _knapsacks(limit, load, np.inf)
        # The tightest comes first, since a choice that fits it may fit the others.
        knapsacks = soft + sorted(hard, key=lambda knapsack: knapsack.most)
        for value, pileless, counted_kw in self._v2v_relaxations():
            # Whole steps of relief outweigh any difference in value.
            worth = np.rint(relief / _RELIEF_STEP) + value / (4 * np.abs(value).max() or 1)
            served = unlimited = self._greedy(worth, pileless)
            proved = True
            for knapsack in knapsacks:
                load, most, _ = knapsack
                if load @ unlimited > most + SLACK and load @ served > most + SLACK:
                    served, proved = self._fit(worth, pileless, knapsack, gap)
            choice = matrix.choice(served, served & pileless)
            counted = 0.0 if counted_kw is None else float(counted_kw @ served)
            proved &= abs((choice.transfer_kw - counted) * matrix.income.transfer) <= SLACK
            if pileless is not matrix.may_skip_pile:
                proved &= bool((served == (worth > 0)).all())
            yield choice, proved

    def _v2v_relaxations(self) -> Iterator[tuple[Floats, Bools, Floats | None]]:
        """Orders' values with a bound on the V2V income, who needs no pile, and what counts as `m`.

        Where V2V pays, `m` is at most each of its caps. Where it costs, `m` is at least zero, and
        that is reached by giving everyone a pile if there are enough.
        """
        matrix = self._matrix
        value, per_kw, candidate = matrix.on_pile[0], matrix.income.transfer, matrix.may_skip_pile
        if per_kw < 0 and self._pileless_costs and candidate.any():
            yield value, np.zeros(len(value), bool), None
        if per_kw <= 0:
            yield value, candidate, None
            return
        for cap_kw in sorted(self._transfer_caps, key=np.ndarray.sum):
            yield value + per_kw * cap_kw, candidate, cap_kw
            if not cap_kw.any():
                return

    def _greedy(self, worth: Floats, pileless: Bools) -> Bools:
        """Everyone of positive worth, with the free piles going to the worthiest."""
        served = worth > 0
        (queue,) = (served & self._needs_pile & ~pileless).nonzero()
        if len(queue) > self._free_piles:
            served[queue[np.argsort(-worth[queue], kind="stable")[self._free_piles :]]] = False
        return served

    def _fit(
        self, worth: Floats, pileless: Bools, knapsack: _Knapsack, gap: float
    ) -> tuple[Bools, bool]:
        """A choice that meets one limit at little loss, and whether that is proved within the gap.

        At any price on the load up to its penalty, the greedy choice plus the limit's worth bounds
        the optimum (Lagrangian relaxation). Bisection finds the price where it crosses the limit.
        """
        load, most, penalty = knapsack

        def at(price: float) -> Bools:
            return self._greedy(worth - price * load, pileless)

        loaded = load != 0
        steepest = np.abs(worth[loaded] / load[loaded]).max(initial=0)
        low, high = 0.0, min(2 * steepest or 1.0, penalty)
        over, within = at(low), at(high)
        if load @ within > most + SLACK:
            return within, False
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if load @ (served := at(middle)) > most + SLACK:
                low, over = middle, served
            else:
                high, within = middle, served
        ends = (low, over), (high, within)
        bound = min(worth @ one + price * (most - load @ one) for price, one in ends)
        served = _towards(within, over, knapsack)
        return served, bool(gap and bound - worth @ served < gap * np.abs(worth).sum())


def _sides(limit: Limit) -> list[int]:
    """0 for within the limit, -1 for below it and 1 for above it."""
    return [0] + [-1] * bool(limit.least > -np.inf) + [1] * bool(limit.most < np.inf)


def _knapsacks(limit: Limit, load: Floats, penalty: float) -> list[_Knapsack]:
    upper = [_Knapsack(load, limit.most, penalty)] if limit.most < np.inf else []
    return upper + ([_Knapsack(-load, -limit.least, penalty)] if limit.least > -np.inf else [])


def _towards(within: Bools, over: Bools, knapsack: _Knapsack) -> Bools:
    """Go from a choice within a limit towards one over it, as far as the limit allows.

    Orders are added and dropped in turn, so that piles change hands.
    """
    (load, most, _), served = knapsack, within.copy()
    added, dropped = np.flatnonzero(over & ~within), np.flatnonzero(within & ~over)
    change = np.zeros(max(len(added), len(dropped)))
    change[: len(added)] += load[added]
    change[: len(dropped)] -= load[dropped]
    fits = np.flatnonzero(np.cumsum(change) <= most - load @ within + SLACK)
    steps = fits.max(initial=-1) + 1
    served[added[:steps]], served[dropped[:steps]] = True, False
    return served
