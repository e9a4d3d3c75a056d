"""DC power flow: how injections at buses load the branches."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from evplat.arrays import Floats, Ints
from evplat.case.network import Network
from evplat.errors import InputError, listing, suggest
from evplat.grid.transmission.snapshots import Snapshots
from evplat.grid.transmission.units import UNLIMITED_MW, absolute_values

_COLUMNS = ["bus0", "bus1", "reactance", "phase_shift", "s_nom", "s_max_pu"]
_ANGLES = ["v_ang_min", "v_ang_max"]


@dataclass(frozen=True)
class FlowLimits:
    """Slots by branches, or one slot's branches."""

    least_mw: Floats
    most_mw: Floats

    def __getitem__(self, slots: int | slice) -> "FlowLimits":
        return FlowLimits(self.least_mw[slots], self.most_mw[slots])

    def excess_mw(self, flow_mw: Floats) -> Floats:
        return np.maximum(flow_mw - self.most_mw, self.least_mw - flow_mw)

    def overloaded(self, flow_mw: Floats, tolerance_mw: float) -> list[int]:
        """The branches past their limit in any slot, worst first."""
        excess = np.atleast_2d(self.excess_mw(flow_mw)).max(axis=0)
        over = np.flatnonzero(excess > tolerance_mw)
        return [int(branch) for branch in over[np.argsort(-excess[over], kind="stable")]]


class Branches:
    """A network's lines and transformers in service.

    `reactance*flow = angle at start - angle at end - phase shift`, in MW and radians, with
    `reactance = x*tap`. Limits on the angle difference become limits on the flow.
    """

    def __init__(self, network: Any, settings: Network, snapshots: Snapshots) -> None:
        self._settings = settings
        self._snapshots = snapshots
        self._tables = {
            "Line": _built(network, network.lines.assign(phase_shift=0.0)),
            "Transformer": _built(network, network.transformers),
        }
        used = list(self._tables.values())
        table = pd.concat([part for part in used if len(part)] or used[:1])
        self.names: list[str] = list(table.index)
        buses = network.buses.index
        self.start: Ints = buses.get_indexer(table.bus0)
        self.end: Ints = buses.get_indexer(table.bus1)
        self.reactance: Floats = table.reactance.to_numpy(float) / settings.scale
        self.shift: Floats = np.radians(table.phase_shift.to_numpy(float))
        self._size_mw = table.s_nom.to_numpy(float)
        self._changed_mw = self._changed_ratings(table.index)
        self.rating_mw = self._ratings(table.s_max_pu.to_numpy(float))
        if (blank := np.isnan(self.reactance + self.shift + self.rating_mw)).any():
            raise InputError(
                f"branch {listing(table.index[blank])} has a blank reactance or rating"
            )
        self._by_angle = self._angle_limits(np.radians(table[_ANGLES].to_numpy(float)))
        self._rated_by_slot = any(
            len(snapshots.varies(kind, part, "s_max_pu")) for kind, part in self._tables.items()
        )
        self._factorise(len(buses))

    def limits(self, first: int, end: int) -> FlowLimits:
        rating = self.rating_mw
        if self._rated_by_slot:
            per_unit = [
                self._snapshots.series(kind, table, "s_max_pu", first, end)
                for kind, table in self._tables.items()
            ]
            rating = self._ratings(np.hstack(per_unit))
        least = np.maximum(-rating, self._by_angle.least_mw)
        most = np.minimum(rating, self._by_angle.most_mw)
        if not self._settings.line_limits:
            least[:], most[:] = -np.inf, np.inf
        shape = (end - first, len(self.names))
        return FlowLimits(np.broadcast_to(least, shape), np.broadcast_to(most, shape))

    def flows(self, injection_mw: Floats) -> Floats:
        """The flows under balanced injections, for one slot or for slots by buses."""
        return np.asarray(
            (self._to_flows @ self._solve(self._to_equations @ injection_mw.T)).T + self.idle_mw
        )

    def shift_factors(self, branches: list[int]) -> Floats:
        """Branches by buses: the flow that one MW adds, taken out at its island's first bus."""
        if new := [branch for branch in branches if branch not in self._factors]:
            rows = (self._to_equations.T @ self._solve(self._to_flows[new].toarray().T)).T
            rows[np.abs(rows) < 1e-12] = 0
            self._factors.update(zip(new, rows, strict=True))
        return np.reshape([self._factors[branch] for branch in branches], (-1, len(self.island)))

    def _changed_ratings(self, names: pd.Index) -> Floats:
        """The case's `line_ratings_mw` by branch; NaN where it gives none."""
        rating = np.full(len(names), np.nan)
        for name, mw in self._settings.line_ratings_mw.items():
            same = names.isin([name, "-".join(reversed(name.split("-")))])
            if not same.any():
                raise InputError(
                    f"line_ratings_mw: there is no branch '{name}'. {suggest(name, self.names)}"
                )
            rating[same] = mw
        return rating

    def _ratings(self, per_unit: Floats) -> Floats:
        own = absolute_values(per_unit, self._size_mw)
        return np.where(np.isnan(self._changed_mw), own, self._changed_mw) * self._settings.scale

    def _angle_limits(self, angles: Floats) -> FlowLimits:
        limits = np.tile([-np.inf, np.inf], (len(angles), 1))
        known = np.where(np.isnan(angles), limits, angles) - self.shift[:, None]
        reactive = self.reactance != 0
        limits[reactive] = np.sort(known[reactive] / self.reactance[reactive, None], axis=1)
        return FlowLimits(*limits.T)

    def _factorise(self, buses: int) -> None:
        """Factorise the DC power flow, in the angles and the flows of zero-reactance branches."""
        count = len(self.names)
        places = np.tile(np.arange(count), 2), np.r_[self.start, self.end]
        incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), places), (count, buses))
        self.incidence = incidence
        self.islands, self.island = connected_components(incidence.T @ incidence, directed=False)
        references = np.unique(self.island, return_index=True)[1]
        self.free: Ints = np.setdiff1d(np.arange(buses), references)
        """The buses whose angle is a variable: all but each island's first."""
        ideal = np.flatnonzero(self.reactance == 0)
        susceptance = np.divide(1, self.reactance, np.zeros(count), where=self.reactance != 0)
        across = incidence[:, self.free]
        own_flow = sparse.eye_array(count, format="csc")[:, ideal]
        self._to_flows = sparse.hstack([across * susceptance[:, None], own_flow], format="csr")
        same_angle = sparse.hstack(
            [across[ideal], -sparse.diags_array(self._loop_reactances(ideal))]
        )
        matrix = sparse.vstack([across.T @ self._to_flows, same_angle], format="csc")
        self._to_equations = sparse.eye_array(buses, format="csr")[self.free]
        self._to_equations.resize((matrix.shape[0], buses))
        try:
            self._solve = splu(matrix).solve if matrix.shape[0] else np.asarray
        except RuntimeError:
            raise InputError("the branches' reactances cancel, so flows are undefined") from None
        self._factors: dict[int, Floats] = {}
        # What phase shifters drive round the loops when nothing is injected.
        driven = susceptance * self.shift
        state = self._solve(np.r_[across.T @ driven, self.shift[ideal]])
        self.idle_mw: Floats = self._to_flows @ state - driven

    def _loop_reactances(self, ideal: Ints) -> Floats:
        """Tiny reactances that make the flows in a loop of zero-reactance branches unique."""
        joined = self.incidence[ideal]
        groups, _ = connected_components(joined.T @ joined, directed=False)
        self.has_ideal_loop = len(ideal) > joined.shape[1] - groups
        rating_mw = np.clip(self.rating_mw[ideal], 1, UNLIMITED_MW)
        return np.asarray(self.has_ideal_loop * 1e-8 / rating_mw)


def _built(network: Any, table: pd.DataFrame) -> pd.DataFrame:
    """The branches that can carry power. In a DC grid, resistance divides the flow.

    A line with no circuits (`num_parallel = 0`) is not built.
    """
    is_dc = table.bus0.map(network.buses.carrier) == "DC"
    table = table.assign(reactance=table.x_pu_eff.where(~is_dc, table.r_pu_eff))
    unbuilt = np.isinf(table.reactance) | (table.reactance.isna() & (table.s_nom == 0))
    return table.loc[table.active & ~unbuilt, _COLUMNS + _ANGLES]
