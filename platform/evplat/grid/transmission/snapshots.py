"""A PyPSA network's series, laid on the run's slots. Snapshots are taken as UTC."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from evplat.arrays import Floats
from evplat.case.inputs import Inputs
from evplat.errors import InputError, listing

_DAY_S = 86400
_KINDS = ("Load", "Generator", "Line", "Transformer", "Link", "Process", "StorageUnit", "Store")


class Snapshots:
    def __init__(self, network: Any, inputs: Inputs) -> None:
        self._network = network
        self._inputs = inputs
        self._timeline = timeline = inputs.timeline
        self.varying = len(network.snapshots) > 1 and any(_has_series(network, k) for k in _KINDS)
        if not self.varying:
            return
        index = network.snapshots
        if not isinstance(index, pd.DatetimeIndex) or (np.diff(index.asi8) <= 0).any():
            raise InputError(
                "its time series need snapshots that are rising dates and times, in UTC"
            )
        self._start_s: Floats = index.as_unit("s").asi8.astype(float)
        self._end_s = self._start_s + _lengths_s(self._start_s, network.snapshot_weightings)
        self._check_coverage(timeline.origin_s + timeline.slots * timeline.step_s)

    def varies(self, kind: str, table: pd.DataFrame, key: str) -> pd.Index:
        """The elements that have a series of an attribute."""
        frame = self._network.components[kind].dynamic.get(key)
        return table.index[:0] if frame is None else table.index.intersection(frame.columns)

    def series(self, kind: str, table: pd.DataFrame, key: str, first: int, end: int) -> Floats:
        """An attribute as slots by elements: its static value, or its series' mean over each."""
        values = np.tile(table[key].to_numpy(float), (end - first, 1))
        names = self.varies(kind, table, key)
        if len(names):
            component = self._network.components[kind]
            rows, shares = self._shares(first, end)
            own = component.dynamic[key].iloc[rows][names].to_numpy(float)
            blank = np.isnan(own)
            # Where PyPSA's default is itself blank, as for p_set, a blank means "not set".
            if blank.any() and not pd.isna(component.defaults.default[key]):
                own = np.where(blank, table.loc[names, key].to_numpy(float), own)
                partly = names[component.dynamic[key][names].isna().any()]
                self._inputs.note(
                    f"network.source: the {key} series of {kind} {listing(partly)} has blanks, "
                    f"where its static {key} is used."
                )
            values[:, table.index.get_indexer(names)] = shares @ own
        return values

    def _shares(self, first: int, end: int) -> tuple[slice, sparse.csr_array]:
        """The snapshots that some slots overlap, and each one's share of each slot."""
        if not self.varying:
            return slice(0, 1), sparse.csr_array(np.ones((end - first, 1)))
        edges = self._timeline.seconds(first, end + 1)
        rows = slice(
            np.searchsorted(self._end_s, edges[0], "right"),
            np.searchsorted(self._start_s, edges[-1]),
        )
        starts = self._start_s[rows]
        cuts = np.union1d(edges, starts[1:])
        slot = np.searchsorted(edges, cuts[:-1], "right") - 1
        snapshot = np.searchsorted(starts, cuts[:-1], "right") - 1
        share = np.diff(cuts) / self._timeline.step_s
        return rows, sparse.csr_array((share, (slot, snapshot)), (end - first, len(starts)))

    def _check_coverage(self, end_s: float) -> None:
        breaks = np.flatnonzero(self._end_s[:-1] < self._start_s[1:])
        starts = self._start_s[np.r_[0, breaks + 1]]
        ends = self._end_s[np.r_[breaks, -1]]
        if not ((starts <= self._timeline.origin_s) & (ends >= end_s)).any():
            spans = [f"{_utc(a)} to {_utc(b)}" for a, b in zip(starts, ends, strict=True)]
            raise InputError(
                f"its snapshots do not cover the run, {_utc(self._timeline.origin_s)} to "
                f"{_utc(end_s)} UTC. They cover {listing(spans, most=3)}. "
                "Change time.start or time.days"
            )


def _has_series(network: Any, kind: str) -> bool:
    component = network.components[kind]
    inputs = component.defaults.index[component.defaults.status.str.startswith("Input")]
    return any(
        not component.dynamic[key].empty
        for key in inputs.drop("q_set", errors="ignore")
        if key in component.dynamic
    )


def _lengths_s(start_s: Floats, weightings: pd.DataFrame) -> Floats:
    """A snapshot lasts until the next if that is the usual step away, or its weighting in hours.

    Any longer step is a gap, as between typical days.
    """
    steps = np.diff(start_s)
    usual = min(np.sort(steps)[(len(steps) - 1) // 2], _DAY_S)
    weighted_s = 3600 * weightings.to_numpy(float)
    as_weighted = np.abs(weighted_s[:-1] - steps[:, None]) < 1
    lengths = np.where((steps <= usual) | as_weighted.any(axis=1), steps, usual)
    exact = as_weighted.all(axis=0)
    return np.asarray(
        np.r_[lengths, weighted_s[-1, exact.argmax()] if exact.any() else lengths[-1]]
    )


def _utc(seconds: float) -> str:
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%d %H:%M}"
