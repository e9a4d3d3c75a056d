"""A row of MATPOWER's `gencost` as pieces, each with limits and a cost up to the second degree."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import Floats
from evplat.errors import InputError
from evplat.grid.transmission import matpower as mp

# Rounded points make a straight cost zigzag. Up to this share of its range, that is not a bend.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Piece:
    """Cost an hour is `constant + linear*P + quadratic*P^2`. Later pieces start from 0 MW."""

    least_mw: float
    most_mw: float
    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0


def cost_pieces(cost: Floats, low: float, high: float, what: str) -> list[Piece]:
    if cost[0] not in (mp.PIECEWISE, mp.POLYNOMIAL) or not 0 <= cost[3] < np.inf:
        raise InputError(f"{what} is incomplete")
    count = int(cost[3]) * (2 if cost[0] == mp.PIECEWISE else 1)
    values = cost[4 : 4 + count]
    if len(values) < count or not np.isfinite(values).all():
        raise InputError(f"{what} is incomplete")
    if cost[0] == mp.PIECEWISE:
        return _piecewise(values.reshape(-1, 2), low, high, what)
    if values[:-3].any():
        raise InputError(f"{what} is above the second degree, which cannot be represented")
    quadratic, linear, constant = np.r_[np.zeros(3), values][-3:]
    return [Piece(low, high, constant, linear, quadratic)]


def _piecewise(points: Floats, low: float, high: float, what: str) -> list[Piece]:
    """As in MATPOWER, the cost is the highest of the lines through neighbouring points."""
    mw, money = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)].T
    if len(mw) and low == high and (np.diff(mw) > 0).all() and mw[0] <= low <= mw[-1]:
        return [Piece(low, high, float(np.interp(low, mw, money)))]
    if len(mw) < 2 or (np.diff(mw) <= 0).any():
        raise InputError(f"{what} needs two or more points of rising output")
    slopes = np.diff(money) / np.diff(mw)
    constants = money[:-1] - slopes * mw[:-1]
    highest = (constants + slopes * mw[:, None]).max(axis=1)
    if (highest - money).max() > _ROUNDING * np.ptp(money) + 1e-9:
        raise InputError(f"{what} is not convex, which cannot be represented")
    pieces: list[Piece] = []
    line = int((constants + slopes * low).argmax())
    start = low
    while True:
        steeper = np.flatnonzero(slopes > slopes[line] + 1e-12 * abs(slopes[line]))
        crossings = (constants[line] - constants[steeper]) / (slopes[steeper] - slopes[line])
        end = float(np.clip(crossings.min(initial=high), start, high))
        if pieces:
            pieces.append(Piece(0.0, end - start, linear=slopes[line]))
        else:
            pieces.append(Piece(low, end, constants[line], slopes[line]))
        if end == high:
            return pieces
        line = int(steeper[crossings.argmin()])
        start = end
