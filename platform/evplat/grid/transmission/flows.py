"""DC power flow: how injections at buses load the branches."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from evplat.arrays import Floats, Ints
from evplat.case.schema import Network
from evplat.errors import InputError, listing, suggest


class Branches:
    """A network's lines and transformers in service.

    `flow = susceptance*(angle at start - angle at end - phase shift)`, in MW and radians, with
    `susceptance = 1/(x*tap)`. Limits on the angle difference become limits on the flow.
    """

    def __init__(self, network: Any, settings: Network) -> None:
        network.calculate_dependent_values()
        parts = [network.lines.assign(phase_shift=0.0), network.transformers]
        columns = [
            "bus0",
            "bus1",
            "x_pu_eff",
            "phase_shift",
            "s_nom",
            "s_max_pu",
            "v_ang_min",
            "v_ang_max",
        ]
        used = [part.loc[part.active, columns] for part in parts]
        table = pd.concat([part for part in used if len(part)] or used[:1])
        self.names: list[str] = list(table.index)
        buses = network.buses.index
        self.start: Ints = buses.get_indexer(table.bus0)
        self.end: Ints = buses.get_indexer(table.bus1)
        reactance = table.x_pu_eff.to_numpy(float)
        if len(shorts := table.index[~np.isfinite(reactance) | (reactance == 0)]):
            raise InputError(f"branch {listing(shorts)} has no reactance. Give it a small one")
        susceptance = settings.scale / reactance
        shift = np.radians(table.phase_shift.to_numpy(float))
        self.rating_mw = self._ratings(table, settings) * settings.scale
        angles = np.radians(table[["v_ang_min", "v_ang_max"]].to_numpy(float))
        by_angle = np.sort((angles - shift[:, None]) * susceptance[:, None], axis=1)
        self.least_mw: Floats = np.maximum(-self.rating_mw, by_angle[:, 0])
        self.most_mw: Floats = np.minimum(self.rating_mw, by_angle[:, 1])
        if not settings.line_limits:
            self.least_mw[:], self.most_mw[:] = -np.inf, np.inf
        self._factorise(len(buses), susceptance, shift)

    def flows(self, injection_mw: Floats) -> Floats:
        """The flows under balanced injections, for one slot or for slots by buses."""
        angles = self._solve(injection_mw.T[self._free])
        return np.asarray((self._by_angle @ angles).T + self.idle_mw)

    def shift_factors(self, branches: list[int]) -> Floats:
        """Branches by buses: the flow that one MW adds, taken out at its island's first bus."""
        if new := [branch for branch in branches if branch not in self._factors]:
            rows = np.zeros((len(new), len(self.island)))
            rows[:, self._free] = self._solve(self._by_angle[new].toarray().T).T
            rows[np.abs(rows) < 1e-12] = 0
            self._factors.update(zip(new, rows, strict=True))
        return np.reshape([self._factors[branch] for branch in branches], (-1, len(self.island)))

    def overloaded(self, flow_mw: Floats, tolerance_mw: float) -> list[int]:
        """The branches past their limit in any slot, worst first."""
        excess = np.atleast_2d(np.maximum(flow_mw - self.most_mw, self.least_mw - flow_mw)).max(
            axis=0
        )
        over = np.flatnonzero(excess > tolerance_mw)
        return [int(branch) for branch in over[np.argsort(-excess[over], kind="stable")]]

    def _ratings(self, table: pd.DataFrame, settings: Network) -> Floats:
        rating: Floats = (table.s_nom * table.s_max_pu).to_numpy(float, copy=True)
        for name, mw in settings.line_ratings_mw.items():
            same = table.index.isin([name, "-".join(reversed(name.split("-")))])
            if not same.any():
                raise InputError(
                    f"line_ratings_mw: there is no branch '{name}'. {suggest(name, self.names)}"
                )
            rating[same] = mw
        return rating

    def _factorise(self, buses: int, susceptance: Floats, shift: Floats) -> None:
        count = len(self.names)
        entries = (
            np.repeat([1.0, -1.0], count),
            (np.tile(np.arange(count), 2), np.r_[self.start, self.end]),
        )
        incidence = sparse.csr_array(entries, (count, buses))
        self.islands, self.island = connected_components(incidence.T @ incidence, directed=False)
        self._free = np.setdiff1d(np.arange(buses), np.unique(self.island, return_index=True)[1])
        self._by_angle = sparse.csr_array(incidence[:, self._free] * susceptance[:, None])
        matrix = sparse.csc_array(incidence[:, self._free].T @ self._by_angle)
        try:
            self._solve = splu(matrix).solve if len(self._free) else np.asarray
        except RuntimeError:
            raise InputError("the branches' reactances cancel, so flows are undefined") from None
        self._factors: dict[int, Floats] = {}
        # What phase shifters drive round the loops when nothing is injected.
        self.idle_mw: Floats = -susceptance * shift
        self.idle_mw = self.flows(incidence.T @ (susceptance * shift))
