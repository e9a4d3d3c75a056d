"""A model's rows as a matrix, and how they are parted among blocks."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import linopy
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from evplat import Bools, Floats, Ints


@dataclass(frozen=True)
class Shares:
    """Rows of the form `<=`, each of them one block's share of a row of the fleet."""

    name: str
    labels: Ints
    fleet_row: Ints
    """Counted from 0."""
    quantile: float
    """A guess at the part of the fleet that would give up its shares if they were pooled.
    NaN takes the blocks' mean price instead. That suits a site's limit, which each vehicle meets
    at another node, so that every node's median would be zero."""


@dataclass(frozen=True)
class Rows:
    """`lower <= matrix @ x <= upper`."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    link: Ints
    """The fleet's row of which each is a share, or -1."""
    quantile: Floats
    """By fleet's row: see `Shares`."""
    added: Bools
    """Which rows belong to added constraints."""

    @classmethod
    def of(cls, model: linopy.Model, shared: list[Shares], added: Collection[str]) -> "Rows":
        data = model.matrices
        matrix = sparse.csr_array(data.A)
        matrix.eliminate_zeros()
        link, quantile = np.full(len(data.b), -1), np.zeros(0)
        for one in shared:
            link[np.searchsorted(data.clabels, one.labels)] = len(quantile) + one.fleet_row
            quantile = np.r_[quantile, [one.quantile] * (one.fleet_row.max() + 1)]
        is_added = np.zeros(len(data.b), bool)
        for name in added:
            is_added |= np.isin(data.clabels, model.constraints[name].labels.values)
        lower = np.where(data.sense == "<", -np.inf, data.b)
        upper = np.where(data.sense == ">", np.inf, data.b)
        return cls(matrix, lower, upper, link, quantile, is_added)

    def without(self, left_out: Bools) -> "Rows":
        """Rows that are left out keep their place, and lose their terms."""
        matrix = self.matrix.copy()
        matrix.data[np.repeat(left_out, np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix)

    def shared_out(self, x: Floats) -> "Rows":
        """Each added inequality that spans blocks, as a share for each of them.

        A block's share is its use in `x`, the answer without the added rows, less its part of the
        excess or plus its part of the room. The parts go by use, or else by the number of terms.
        """
        block = _parts(self.without(self.added).matrix)[len(self.link) :]
        chosen = np.flatnonzero(self.added & (np.isinf(self.lower) != np.isinf(self.upper)))
        terms = self.matrix[chosen].tocoo()
        pairs, share = np.unique([terms.row, block[terms.col]], axis=1, return_inverse=True)
        row = pairs[0]
        sign = np.where(np.isinf(self.upper[chosen]), -1.0, 1.0)
        size = len(row), self.matrix.shape[1]
        matrix = sparse.csr_array((terms.data * sign[terms.row], (share, terms.col)), size)
        most = np.where(sign > 0, self.upper[chosen], -self.lower[chosen])
        use = matrix @ x
        room = (most - np.bincount(row, use, len(chosen)))[row]
        reach = abs(matrix).sum(axis=1)
        cut_by_use = (room < 0) & (sign[row] > 0)
        weight = np.where(cut_by_use, abs(matrix) @ np.abs(x), 0) + 1e-9 * reach
        upper = use + room * weight / np.bincount(row, weight)[row]
        spanning = np.bincount(row, minlength=len(chosen)) > 1
        kept = np.flatnonzero(spanning[row])
        replaced = np.isin(np.arange(len(self.link)), chosen[spanning])
        return Rows(
            matrix=sparse.vstack([self.without(replaced).matrix, matrix[kept]], format="csr"),
            lower=np.r_[self.lower, np.full(len(kept), -np.inf)],
            upper=np.r_[self.upper, upper[kept]],
            link=np.r_[self.link, len(self.quantile) + np.cumsum(spanning)[row[kept]] - 1],
            quantile=np.r_[self.quantile, np.full(spanning.sum(), 0.5)],
            added=np.r_[self.added, np.ones(len(kept), bool)],
        )

    def components(self) -> list[tuple[Ints, Ints]]:
        """The rows and the columns of each block: a part that no row ties to another."""
        part, rows = _parts(self.matrix), len(self.link)
        members = np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part))[:-1])
        return [(one[one < rows], one[one >= rows] - rows) for one in members if one[-1] >= rows]

    def part(self, rows: Ints, columns: Ints) -> sparse.csr_array:
        own = self.matrix[rows]
        at = np.searchsorted(columns, own.indices)
        return sparse.csr_array((own.data, at, own.indptr), (len(rows), len(columns)))


def _parts(matrix: sparse.csr_array) -> Ints:
    """The block of each row, then of each column."""
    graph = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    return np.asarray(connected_components(graph, directed=False)[1])
