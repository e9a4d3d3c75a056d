"""Scenarios for stochastic strategies: making them, and reducing many to a few."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import Floats, frozen
from evplat.errors import InputError

_SUM_TOLERANCE = 1e-6
_LEVELS = np.arange(-2.0, 3.0)
_LEVEL_PROBABILITY = (0.0668, 0.2417, 0.3830, 0.2417, 0.0668)


@dataclass(frozen=True, init=False, eq=False)
class Scenarios:
    """Outcomes and their probabilities, as read-only copies. By default all are equally likely."""

    values: Floats
    """Scenarios by anything."""
    probability: Floats

    def __init__(self, values: ArrayLike, probability: ArrayLike | None = None) -> None:
        values = frozen(values)
        if not values.ndim or not len(values):
            raise InputError("there are no scenarios. Give at least one, along the first axis")
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise InputError(
                f"scenario {bad[0, 0] + 1} holds {values[tuple(bad[0])]}. Give finite numbers only"
            )
        weights = np.full(len(values), 1 / len(values)) if probability is None else probability
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "probability", _checked(frozen(weights), len(values)))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def mean(self) -> Floats:
        """The expected outcome."""
        return np.tensordot(self.probability, self.values, axes=1)


def _checked(probability: Floats, count: int) -> Floats:
    if probability.shape != (count,):
        raise InputError(
            f"there are {count} scenarios, but the probabilities have shape {probability.shape}. "
            "Give one for each scenario"
        )
    if len(bad := np.flatnonzero(~((probability >= 0) & (probability <= 1 + _SUM_TOLERANCE)))):
        raise InputError(
            f"scenario {bad[0] + 1} has the probability {probability[bad[0]]:g}. "
            "Give a number from 0 to 1"
        )
    if abs((total := probability.sum()) - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"the probabilities of the {count} scenarios sum to {total:.7g}, not to one. "
            "Correct them, or divide each by their sum"
        )
    return probability


def five_point_normal(forecast: ArrayLike, sigma: ArrayLike) -> Scenarios:
    """`forecast + k*sigma*|forecast|` for `k` from -2 to 2, one level for the whole forecast.

    The probabilities are those of normal bins one standard deviation wide, to four decimals, with
    the tails folded into the outer two. `sigma` is a share of the forecast's size.
    """
    forecast, sigma = np.asarray(forecast, dtype=float), np.asarray(sigma, dtype=float)
    if not (sigma >= 0).all():
        raise InputError(f"sigma is {sigma.min():g}. Give a share of the forecast, zero or more")
    steps = np.multiply.outer(_LEVELS, sigma * np.abs(forecast))
    return Scenarios(forecast + steps, _LEVEL_PROBABILITY)


def roulette_wheel(levels: Scenarios, count: int, rng: np.random.Generator) -> Scenarios:
    """Draw `count` paths. Each entry of a path takes its value from a level drawn for it alone.

    The paths are equally likely, since the draws already follow the levels' probabilities.
    """
    _check_count("count", count)
    spins = rng.random((count, *levels.values.shape[1:]))
    edges = np.cumsum(levels.probability)
    drawn = np.searchsorted(edges / edges[-1], spins, side="right")
    return Scenarios(np.take_along_axis(levels.values, drawn, axis=0))


def days_from_history(history: ArrayLike, days: int = 1) -> Scenarios:
    """One scenario for each earlier day: that day and those after it, `days` in all, end to end.

    `history` is days by slots, or one number a day. A run that passes the last day goes on from the
    first, so every day weighs the same and spells of dear or cheap days stay together.
    """
    _check_count("days", days)
    history = np.asarray(history, dtype=float)
    if not history.ndim or not len(history):
        raise InputError("the history has no days. Give at least one, or use five_point_normal")
    known = len(history)
    runs = history[np.add.outer(np.arange(known), np.arange(days)) % known]
    return Scenarios(runs.reshape(known, -1))


def reduce_scenarios(scenarios: Scenarios, count: int) -> Scenarios:
    """Keep at most `count` scenarios, by fast forward selection, in the order of their selection.

    Each step keeps the scenario that most lowers the expected Euclidean distance to the nearest one
    kept. Every other scenario then gives its probability to its nearest. Selection stops early once
    only copies are left, and scenarios that are few enough already come back as they are.
    """
    from scipy.spatial.distance import cdist

    _check_count("count", count)
    if count >= len(scenarios):
        return scenarios
    points = scenarios.values.reshape(len(scenarios), -1)
    distance, probability = cdist(points, points), scenarios.probability
    to_kept = np.full(len(points), np.inf)
    kept: list[int] = []
    while len(kept) < count and (not kept or probability @ to_kept > 0):
        kept.append(int(np.argmin(np.minimum(distance, to_kept) @ probability)))
        to_kept = np.minimum(to_kept, distance[kept[-1]])
    nearest = distance[kept].argmin(axis=0)
    return Scenarios(scenarios.values[kept], np.bincount(nearest, probability, len(kept)))


def _check_count(name: str, count: int) -> None:
    if count < 1:
        raise InputError(f"{name} is {count}. Give 1 or more")
