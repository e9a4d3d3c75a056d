"""Giving a timetable's blocks, and its trips without a block, to vehicles."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evplat.errors import InputError
from evplat.readers.timetables.trips import Timetable, format_instant

_SAME_TERMINUS_KM = 0.5


class Range(NamedTuple):
    """What limits the work of one type of vehicle. Energies are in its battery."""

    usable_kwh: float = np.inf
    recharge_kw: float = 0.0
    depot_kwh: float = 0.0
    """For one run from the depot, or to it."""


def with_vehicles(
    trips: pd.DataFrame, timetable: Timetable, ranges: dict[str, Range]
) -> tuple[pd.DataFrame, list[str]]:
    """The trips with a vehicle each, by vehicle and time; and notes on how they were given one.

    They come in order of their starts. `ranges` are by vehicle type.
    """
    trips, notes = trips.copy(), []
    _refuse_overlaps(trips, timetable)
    is_open = trips.vehicle == ""
    has_block = trips.block != ""
    for kind, own in trips[is_open & has_block].groupby("vehicle_type"):
        trips.loc[own.index, "vehicle"] = _by_blocks(own, timetable, ranges.get(kind, Range()))
    chained = trips[is_open & ~has_block]
    for kind, own in chained.groupby("vehicle_type"):
        numbers = _by_trips(own, timetable, ranges.get(kind, Range()))
        trips.loc[own.index, "vehicle"] = [f"{kind} chain {one + 1}".strip() for one in numbers]
    blocks, vehicles = trips[is_open & has_block], trips.vehicle
    if blocks.block.nunique() > blocks.vehicle.nunique():
        notes.append(
            f"its {blocks.block.nunique():,} blocks are run by {blocks.vehicle.nunique():,} "
            "vehicles, each named after its first."
        )
    if len(chained):
        notes.append(
            f"{len(chained):,} trips have no block, so they are chained into as few vehicles as "
            f"their times, termini and batteries allow: {vehicles[chained.index].nunique():,}."
        )
    order = pd.factorize(vehicles)[0]
    return trips.iloc[np.argsort(order, kind="stable")].reset_index(drop=True), notes


def _refuse_overlaps(trips: pd.DataFrame, timetable: Timetable) -> None:
    named = trips[(trips.vehicle != "") | (trips.block != "")]
    keys = ["vehicle", "block", "service_day"]
    earlier = named.groupby(keys, dropna=False)[["trip", "end_s"]].shift()
    if not (overlaps := named.start_s < earlier.end_s - 0.5).any():
        return
    at = overlaps.idxmax()
    one, start, end = named.loc[at], named.start_s[at], earlier.end_s[at]
    whose = f"vehicle '{one.vehicle}'" if one.vehicle else f"block '{one.block}'"
    trip = "trip '{}'" if timetable.is_feed else "the trip in {}"
    remedy = "give one to another vehicle" if one.vehicle else 'set block = "" to ignore the blocks'
    raise InputError(
        f"{whose} has overlapping trips: {trip.format(one.trip)} starts at "
        f"{format_instant(start, timetable.zone)}, before {trip.format(earlier.trip[at])} ends at "
        f"{format_instant(end, timetable.zone)}. Correct the times, or {remedy}"
    )


def _by_blocks(trips: pd.DataFrame, timetable: Timetable, limits: Range) -> list[str]:
    """A block goes to the vehicle of its name if that is free, else to the one that is fullest.

    Another vehicle is taken only if it has had time to recharge. In a feed, where a block is a
    day's work, it must also have had no other block that day.
    """
    groups = trips.groupby(["block", "service_day"], dropna=False, sort=False)
    blocks = groups.agg(start_s=("start_s", "min"), end_s=("end_s", "max"), kwh=("kwh", "sum"))
    blocks = blocks.reset_index()
    names_by_day = blocks.groupby("service_day").block.agg(set)
    names: list[str] = []
    back_s, level_kwh, last_day = np.zeros((3, 0))
    chosen = []
    for block, day, start_s, end_s, kwh in blocks.itertuples(index=False):
        pause_s, kwh = start_s - back_s, min(kwh + 2 * limits.depot_kwh, limits.usable_kwh)
        ready_kwh = _recharged_kwh(level_kwh, pause_s, timetable, limits)
        is_free = (pause_s >= timetable.least_pause_s) & (last_day != day)
        has_own = np.isin(names, list(names_by_day.get(day, ())))
        may_take = is_free & ~has_own & (ready_kwh >= kwh)
        if block in names and is_free[names.index(block)]:
            vehicle = names.index(block)
        elif may_take.any():
            vehicle = int(np.lexsort((pause_s, ready_kwh, may_take))[-1])
        else:
            vehicle = len(names)
            names.append(block if block not in names else f"{block} ({vehicle + 1})")
            back_s, level_kwh, last_day, ready_kwh = (
                np.append(one, limits.usable_kwh)
                for one in (back_s, level_kwh, last_day, ready_kwh)
            )
        back_s[vehicle], last_day[vehicle] = end_s, day
        level_kwh[vehicle] = ready_kwh[vehicle] - kwh
        chosen.append(names[vehicle])
    return [chosen[number] for number in groups.ngroup()]


def _by_trips(trips: pd.DataFrame, timetable: Timetable, limits: Range) -> list[int]:
    """Each trip goes to the last vehicle to have reached its terminus, else to one from the depot.

    A vehicle that has waited longer is sooner free to go anywhere by way of the depot. So where
    batteries are no limit, no other choice needs fewer vehicles.
    """
    back_s, level_kwh, at_x, at_y = np.zeros((4, 0))
    chosen = []
    columns = ["start_s", "end_s", "kwh", "from_x", "from_y", "to_x", "to_y"]
    for start_s, end_s, kwh, from_x, from_y, to_x, to_y in trips[columns].fillna(0).to_numpy():
        pause_s = start_s - back_s
        is_at_depot = pause_s >= timetable.least_pause_s
        recharged_kwh = _recharged_kwh(level_kwh - limits.depot_kwh, pause_s, timetable, limits)
        ready_kwh = np.where(is_at_depot, recharged_kwh - limits.depot_kwh, level_kwh)
        has_range = ready_kwh >= kwh + limits.depot_kwh
        is_near = np.hypot(at_x - from_x, at_y - from_y) <= _SAME_TERMINUS_KM
        if (waits := has_range & is_near & (pause_s >= 0) & ~is_at_depot).any():
            vehicle = int(np.where(waits, back_s, -np.inf).argmax())
        elif (may_come := has_range & is_at_depot).any():
            vehicle = int(np.lexsort((pause_s, ready_kwh, may_come))[-1])
        else:
            vehicle = len(back_s)
            back_s, level_kwh, at_x, at_y, ready_kwh = (
                np.append(one, limits.usable_kwh - limits.depot_kwh)
                for one in (back_s, level_kwh, at_x, at_y, ready_kwh)
            )
        back_s[vehicle], at_x[vehicle], at_y[vehicle] = end_s, to_x, to_y
        level_kwh[vehicle] = ready_kwh[vehicle] - kwh
        chosen.append(vehicle)
    return chosen


def _recharged_kwh(
    level_kwh: np.ndarray, pause_s: np.ndarray, timetable: Timetable, limits: Range
) -> np.ndarray:
    stay_h = np.maximum(pause_s / 3600 - 2 * timetable.source.depot_minutes / 60, 0)
    return np.asarray(np.minimum(level_kwh + limits.recharge_kw * stay_h, limits.usable_kwh))
