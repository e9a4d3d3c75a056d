"""A PyPSA network's series, laid on the run's slots. Snapshots are taken as UTC."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from evplat.arrays import Floats, Ints
from evplat.case.inputs import Inputs, Profile
from evplat.errors import InputError, listing
from evplat.grid.transmission.from_pypsa import how_to_solve

_DAY_S = 86400
_KINDS = ("Load", "Generator", "Line", "Transformer", "Link", "Process", "StorageUnit", "Store")


class Snapshots:
    def __init__(self, network: Any, inputs: Inputs) -> None:
        self._network = network
        self._inputs = inputs
        self._timeline = timeline = inputs.timeline
        self.varying = len(network.snapshots) > 1 and any(_has_series(network, k) for k in _KINDS)
        self.last_slot = timeline.slots
        """The slot at which the file's series end, or else the run."""
        index = network.snapshots
        dated = isinstance(index, pd.DatetimeIndex) and bool((np.diff(index.asi8) > 0).all())
        if self.varying and not dated:
            remedy = "" if isinstance(index, pd.DatetimeIndex) else f". {self._remedy()}"
            raise InputError(
                f"its time series need snapshots that are rising dates and times, in UTC{remedy}"
            )
        if dated and len(index) > 1:
            self._start_s: Floats = index.as_unit("s").asi8.astype(float)
            lengths_s = _lengths_s(self._start_s, network.snapshot_weightings)
        else:
            self._start_s = np.arange(0, 3600 * len(index), 3600, dtype=float)
            lengths_s = np.full(len(index), 3600.0)
        self._end_s = self._start_s + lengths_s
        weightings_s = 3600 * network.snapshot_weightings.to_numpy(float)
        self.are_weighted_as_timed = np.allclose(weightings_s, lengths_s[:, None])
        self.covered_h = float(lengths_s.sum()) / 3600
        self.slots_each = float(np.median(lengths_s)) / timeline.step_s
        """The usual snapshot's length, in which PyPSA states ramps and least running times."""
        if self.varying:
            self.last_slot = int((self._covered_until_s() - timeline.origin_s) // timeline.step_s)

    def varies(self, kind: str, table: pd.DataFrame, key: str) -> pd.Index:
        """The elements that have a series of an attribute."""
        frame = self._network.components[kind].dynamic.get(key)
        return table.index[:0] if frame is None else table.index.intersection(frame.columns)

    def series(self, kind: str, table: pd.DataFrame, key: str, first: int, end: int) -> Floats:
        """An attribute as slots by elements: its static value, or its series' mean over each."""
        values = np.tile(table[key].to_numpy(float), (end - first, 1))
        if len(names := self.varies(kind, table, key)):
            rows, shares = self._shares(first, end)
            own = self.by_snapshot(kind, table.loc[names], key, rows)
            values[:, table.index.get_indexer(names)] = shares @ own
        return values

    def by_snapshot(self, kind: str, table: pd.DataFrame, key: str, rows: slice | Ints) -> Floats:
        """An attribute as some snapshots by elements."""
        component, names = self._network.components[kind], self.varies(kind, table, key)
        series = component.dynamic[key].iloc[rows]
        values = np.tile(table[key].to_numpy(float), (len(series), 1))
        own, at = series[names].to_numpy(float), table.index.get_indexer(names)
        # Where PyPSA's default is itself blank, as for p_set, a blank means "not set".
        if np.isnan(own).any() and not pd.isna(component.defaults.default[key]):
            own = np.where(np.isnan(own), values[:, at], own)
            partly = names[component.dynamic[key][names].isna().any()]
            self._inputs.note(
                f"network.source: the {key} series of {kind} {listing(partly)} has blanks, "
                f"where its static {key} is used."
            )
        values[:, at] = own
        return values

    def ends(self) -> Floats:
        """Where each snapshot ends, in slots from the run's start."""
        return (self._end_s - self._timeline.origin_s) / self._timeline.step_s

    def solved_levels(
        self, kind: str, table: pd.DataFrame, key: str, slot: int, opening: Floats
    ) -> Floats:
        """Stores' levels as a slot starts, in the file's own solution; NaN where it has none.

        `opening` is the level before the first snapshot, and NaN for a cyclic store.
        """
        frame = self._network.components[kind].dynamic[key]
        if not self.varying or frame.empty:
            return np.full(len(table), np.nan)
        levels = frame.reindex(columns=table.index).to_numpy(float)
        levels = np.vstack([np.where(np.isnan(opening), levels[-1], opening), levels])
        second = self._timeline.origin_s + slot * self._timeline.step_s
        at = min(int(np.searchsorted(self._end_s, second, "right")), len(self._end_s) - 1)
        passed = (second - self._start_s[at]) / (self._end_s[at] - self._start_s[at])
        return np.asarray(levels[at] + max(passed, 0) * (levels[at + 1] - levels[at]))

    def _shares(self, first: int, end: int) -> tuple[slice, sparse.csr_array]:
        """The snapshots that some slots overlap, and each one's share of each slot."""
        if not self.varying:
            return slice(0, 1), sparse.csr_array(np.ones((end - first, 1)))
        edges = self._timeline.seconds(first, end + 1)
        first_row = np.searchsorted(self._end_s, edges[0], "right")
        rows = slice(first_row, np.searchsorted(self._start_s, edges[-1]))
        starts = self._start_s[rows]
        cuts = np.union1d(edges, starts[1:])
        slot = np.searchsorted(edges, cuts[:-1], "right") - 1
        snapshot = np.searchsorted(starts, cuts[:-1], "right") - 1
        share = np.diff(cuts) / self._timeline.step_s
        return rows, sparse.csr_array((share, (slot, snapshot)), (end - first, len(starts)))

    def _remedy(self) -> str:
        assert self._inputs.case.network is not None
        source = self._inputs.case.network.source
        return how_to_solve(self._network, source, _utc(self._timeline.origin_s))

    def _covered_until_s(self) -> float:
        """The end of the unbroken stretch of snapshots that holds the run."""
        end_s = self._timeline.origin_s + self._timeline.slots * self._timeline.step_s
        breaks = np.flatnonzero(self._end_s[:-1] < self._start_s[1:])
        starts = self._start_s[np.r_[0, breaks + 1]]
        ends = self._end_s[np.r_[breaks, -1]]
        if (holds := (starts <= self._timeline.origin_s) & (ends >= end_s)).any():
            return float(ends[holds][0])
        spans = [f"{_utc(start)} to {_utc(end)}" for start, end in zip(starts, ends, strict=True)]
        remedy = "Change time.start or time.days"
        if ends[-1] - starts[0] < _DAY_S:
            remedy = self._remedy()
        elif (ends - starts).max() < _DAY_S:
            remedy = "A run lasts at least a day, so give the network a whole day of snapshots"
        raise InputError(
            f"its snapshots do not cover the run, {_utc(self._timeline.origin_s)} to "
            f"{_utc(end_s)} UTC. They cover {listing(spans, most=3)}. {remedy}"
        )


def repeating_last_day(profile: Profile, first: int, end: int) -> Floats:
    """A case's series, which past the run's end repeats its last day."""
    timeline = profile.timeline
    if end <= timeline.slots:
        return profile.between(first, end)
    last_day = profile.between(*timeline.span(timeline.days - 1))
    beyond = np.arange(max(first, timeline.slots), end) - timeline.slots
    within = profile.between(min(first, timeline.slots), timeline.slots)
    return np.concatenate([within, last_day[beyond % len(last_day)]])


def _has_series(network: Any, kind: str) -> bool:
    component = network.components[kind]
    inputs = component.defaults.index[component.defaults.status.str.startswith("Input")]
    given = inputs.drop("q_set", errors="ignore")
    return any(not series.empty for key, series in component.dynamic.items() if key in given)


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
