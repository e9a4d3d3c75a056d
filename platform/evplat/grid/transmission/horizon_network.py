"""A PyPSA network of one clearing's slots, which holds everything but loads and branches.

Its attributes are in the case's scale, and ramps and least running times are restated in slots.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from evplat.arrays import Floats
from evplat.errors import InputError
from evplat.grid.transmission.network import Grid
from evplat.grid.transmission.plant import MACHINES, RAMPS, STORAGE, State
from evplat.grid.transmission.units import UNLIMITED_MW

_UNSCALED = re.compile(
    r"(bus|efficiency|rate)\d*|efficiency_\w+|p_m(in|ax)_pu|sign|carrier|committable|max_hours"
    r"|standing_loss|marginal_cost(_storage)?|spill_cost|ramp_limit_(start_up|shut_down)"
)
_SCALED = re.compile(r"[pe]_nom|p(_dispatch|_store)?_set|inflow|(start_up|shut_down|stand_by)_cost")

Attributes = dict[str, Any]
"""By PyPSA's names: a value for each element, or an array of slots by elements."""
_LEVEL_BOUNDS = {"e_min_pu": np.minimum, "e_max_pu": np.maximum}
"""Each with the function that gives the looser of two."""
_LEVELS_SET = ("state_of_charge_set", "e_set")
_TOLERANCE = 1e-5


def horizon_network(grid: Grid, first: int, end: int, state: State) -> pypsa.Network:
    parts = {kind: _attributes(grid, kind, first, end) for kind in grid.plant.tables}
    parts["Generator"] |= _generator_attributes(grid, first, end)
    _set_initial_state(grid, parts, state, first)
    network = pypsa.Network()
    network.set_snapshots(pd.RangeIndex(end - first))
    network.snapshot_weightings.loc[:, :] = grid.timeline.dt_h
    ports = [own[key] for own in parts.values() for key in own if key.startswith("bus")]
    network.add("Bus", pd.Index(np.concatenate(ports)).unique().drop("", errors="ignore"))
    for kind, attributes in parts.items():
        if len(names := grid.plant.tables[kind].index):
            framed = {
                key: pd.DataFrame(values, network.snapshots, names)
                if np.ndim(values) == 2
                else pd.Series(values, names)
                for key, values in attributes.items()
            }
            network.add(kind, names, **framed)
    if len(caps := grid.caps.daily):
        carriers = grid.network.carriers
        counted = carriers[carriers.columns.intersection(caps.carrier_attribute)]
        network.add("Carrier", carriers.index, **counted.fillna(0.0))
        constant = caps.constant * _share_of_span(grid, first, end)
        kept = caps[["type", "carrier_attribute", "sense"]]
        network.add("GlobalConstraint", caps.index, constant=constant, **kept)
    return network


def retention(grid: Grid, slot: int) -> Floats:
    """The share of each store's level that its standing loss leaves."""
    losses = [
        grid.snapshots.series(kind, grid.plant.tables[kind], "standing_loss", slot, slot + 1)[0]
        for kind in STORAGE
    ]
    return np.asarray((1 - np.concatenate(losses)) ** grid.timeline.dt_h)


def _attributes(grid: Grid, kind: str, first: int, end: int) -> Attributes:
    table, snapshots, scale = grid.plant.tables[kind], grid.snapshots, grid.settings.scale

    def values(key: str) -> Any:
        if len(snapshots.varies(kind, table, key)):
            return snapshots.series(kind, table, key, first, end)
        return table[key].to_numpy()

    attributes: Attributes = {}
    for key in table.columns.intersection(grid.network.components[kind].defaults.index):
        if _UNSCALED.fullmatch(key):
            attributes[key] = values(key)
        elif _SCALED.fullmatch(key):
            attributes[key] = values(key) * scale
        elif key in _LEVEL_BOUNDS:
            attributes[key] = _at_slot_ends(grid, kind, key, first, end)
        elif key in _LEVELS_SET:
            attributes[key] = _at_slot_ends(grid, kind, key, first, end) * scale
        elif key == "marginal_cost_quadratic":
            attributes[key] = values(key) / scale
        elif key in RAMPS:
            attributes[key] = values(key) / snapshots.slots_each
        elif key in ("min_up_time", "min_down_time"):
            attributes[key] = grid.plant.slots_of(table[key].to_numpy(float))
    return attributes


def _generator_attributes(grid: Grid, first: int, end: int) -> Attributes:
    """Generators' limits with the case's changes. Their costs enter as the market's offers."""
    table, sign = grid.generators.table, grid.generators.sign
    costs = grid.generators.costs(first, end)
    size = np.minimum(table.p_nom.to_numpy(float), UNLIMITED_MW / np.abs(sign))
    size = np.where(size > 0, size, 1.0) * grid.settings.scale
    ends = costs.least_mw / sign / size, costs.most_mw / sign / size
    fixed = ~np.isnan(grid.generators.series("p_set", first, end))
    share = _share_of_span(grid, first, end)
    return {
        "p_nom": size,
        "p_min_pu": np.minimum(*ends),
        "p_max_pu": np.maximum(*ends),
        "p_set": np.where(fixed, costs.most_mw / sign, np.nan) if fixed.any() else np.nan,
        "marginal_cost": 1.0,  # PyPSA builds no model without a cost
        "marginal_cost_quadratic": 0.0,
        "e_sum_min": table.e_sum_min.to_numpy(float) * share,
        "e_sum_max": table.e_sum_max.to_numpy(float) * share,
    }


def _share_of_span(grid: Grid, first: int, end: int) -> float:
    """What a limit over all the file's snapshots is multiplied by."""
    return (end - first) * grid.timeline.dt_h / grid.caps.span_h * grid.settings.scale


def _set_initial_state(grid: Grid, parts: dict[str, Attributes], state: State, first: int) -> None:
    for kind, own in _spans(grid, MACHINES):
        parts[kind]["p_init"] = state.output_mw[own] / parts[kind].get("sign", 1.0)
        parts[kind]["up_time_before"] = state.up_slots[own]
        parts[kind]["down_time_before"] = state.down_slots[own]
    # PyPSA takes no standing loss from initial levels, so carried ones lose it here.
    carried = grid.plant.cyclic | (first > 0)
    kept = np.where(carried, retention(grid, first), 1.0)
    level_mwh = np.nan_to_num(state.level_mwh) * kept
    for kind, own in _spans(grid, STORAGE):
        parts[kind][STORAGE[kind].initial] = level_mwh[own]
        # Caps count only what is not cyclic.
        parts[kind]["carrier"] = np.where(grid.plant.cyclic[own], "cyclic", parts[kind]["carrier"])


def _spans(grid: Grid, kinds: Iterable[str]) -> Iterator[tuple[str, slice]]:
    """Each kind, and where its elements stand in an array of all these kinds' elements."""
    end = 0
    for kind in kinds:
        start, end = end, end + len(grid.plant.tables[kind])
        yield kind, slice(start, end)


def _at_slot_ends(grid: Grid, kind: str, key: str, first: int, end: int) -> Floats:
    """A bound or set point on stored energy, as slots by stores. PyPSA's hold at snapshots' ends.

    A slot that ends inside a snapshot has no set point, and the looser of the bounds around it.
    """
    table, snapshots = grid.plant.tables[kind], grid.snapshots
    if not snapshots.varying:
        return snapshots.series(kind, table, key, first, end)
    ends, slot_ends = snapshots.ends(), np.arange(first + 1, end + 1)
    rows = np.minimum(np.searchsorted(ends, slot_ends), len(ends) - 1)
    own = snapshots.by_snapshot(kind, table, key, rows)
    inside = np.full_like(own, np.nan)
    if looser := _LEVEL_BOUNDS.get(key):
        inside = looser(own, snapshots.by_snapshot(kind, table, key, rows - 1))
        # The initial level need not lie within the bounds.
        initial_pu = (table.e_initial / table.e_nom.where(table.e_nom > 0, 1)).to_numpy(float)
        starting = (rows == np.searchsorted(ends, 0, "right"))[:, None]
        starting = starting & ~table.e_cyclic.to_numpy(bool)
        inside = np.where(starting, looser(inside, initial_pu), inside)
    return np.where((ends[rows] <= slot_ends)[:, None], own, inside)


def check_inside_slots(grid: Grid, first: int, level_mwh: Floats) -> None:
    """Refuse a schedule that breaks a series' bound or set point where no slot ends.

    `level_mwh` is slot edges by stores, from the start of slot `first`.
    """
    snapshots, ends = grid.snapshots, grid.snapshots.ends() - first
    rows = np.flatnonzero((ends > 0) & (ends < len(level_mwh) - 1) & (ends % 1 > 0))
    if not (snapshots.varying and len(rows)):
        return
    slot, passed = ends[rows].astype(int), ends[rows, None] % 1
    levels = (level_mwh[slot] * (1 - passed) + level_mwh[slot + 1] * passed) / grid.settings.scale
    for kind, span in _spans(grid, STORAGE):
        table, own = grid.plant.tables[kind], levels[:, span]
        for key in table.columns.intersection([*_LEVEL_BOUNDS, *_LEVELS_SET]):
            if not len(names := snapshots.varies(kind, table, key)):
                continue
            wanted = snapshots.by_snapshot(kind, table, key, rows)
            if looser := _LEVEL_BOUNDS.get(key):
                wanted = wanted * table.e_nom.to_numpy(float)
            miss = np.abs((looser(own, wanted) if looser else own) - wanted)
            broken = (miss > _TOLERANCE * (1 + np.abs(wanted))) & table.index.isin(names)
            if broken.any():
                row, store = np.argwhere(broken)[0]
                what = f"the {key} of {kind} {table.index[store]}"
                raise InputError(_inside_a_slot(what, grid.network.snapshots[rows[row]], grid))


def _inside_a_slot(what: str, snapshot: pd.Timestamp, grid: Grid) -> str:
    minutes = np.round(grid.snapshots.ends() * grid.timeline.dt_h * 60, 6)
    steps = [step for step in (30, 15, 5) if not (minutes % step).any()]
    remedy = f"Set time.step_minutes = {steps[0]}" if steps else "Resample the file to the slots"
    return (
        f"network.source: {what} holds at the end of the snapshot {snapshot:%Y-%m-%d %H:%M}, "
        f"which lies inside a slot, where the market cannot keep it. {remedy}"
    )
