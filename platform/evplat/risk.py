"""Risk measures."""

import numpy as np
from numpy.typing import ArrayLike


def cvar(profit: ArrayLike, probability: ArrayLike | None = None, *, alpha: float) -> float:
    """The mean of the worst `1 - alpha` of outcomes, splitting the one on the boundary."""
    values = np.asarray(profit, dtype=float)
    weights = (
        np.full(len(values), 1 / len(values))
        if probability is None
        else np.asarray(probability, float)
    )
    order = np.argsort(values, kind="stable")
    inside = np.diff(np.minimum(np.cumsum(weights[order]), 1 - alpha), prepend=0)
    return float(inside @ values[order] / inside.sum())
