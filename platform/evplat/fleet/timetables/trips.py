"""A timetable's trips in a run: who drives them, what they use, and which make up a stint.

A stint is all that a vehicle drives between two stays at the depot.
"""

from functools import partial

import numpy as np
import pandas as pd

from evplat.arrays import Floats
from evplat.case.fleet import Fleet
from evplat.case.inputs import Inputs
from evplat.case.timeline import Timeline
from evplat.errors import InputError, blame, suggest
from evplat.fleet.timetables.chaining import Range, with_vehicles
from evplat.fleet.timetables.stays import full_soc
from evplat.readers.timetables.reading import read_timetable
from evplat.readers.timetables.trips import Timetable, format_day, format_instant

_DAYS_BEFORE = 2  # a service day's times may pass 48:00
_WEEK = 7


def trips_in_run(key: str, fleet: Fleet, inputs: Inputs) -> pd.DataFrame:
    """By vehicle and time, with `start` and `end` in slots. `key` is the fleet's in the case.

    Whole stints are kept if they reach into the run. Each trip has its vehicle's ratings.
    """
    source, timeline = fleet.timetable, inputs.timeline
    assert source is not None
    with blame(f"{key}.timetable"):
        timetable = inputs.read(source, partial(read_timetable, source, inputs.case.time.timezone))
        inputs.record_file(f"{key}.timetable", timetable.findings)
        trips = _near_run(timetable, inputs, key)
        trips = _with_ratings(trips, fleet, inputs, key)
    rate = _consumption(key, fleet, inputs, trips)
    with blame(f"{key}.timetable"):
        trips["kwh_per_km"] = trips.kwh_per_km.fillna(rate)
        trips["kwh"] = trips.kwh.fillna(trips.km * trips.kwh_per_km)
        if trips.kwh.isna().any() or (source.depot_km and trips.kwh_per_km.isna().any()):
            raise InputError("it gives distances. Add fleet.kwh_per_km, such as 1.2 for a city bus")
        trips, notes = with_vehicles(trips, timetable, _ranges(trips, fleet))
        inputs.record(f"{key}.timetable", notes, {})
        trips = _with_stints(trips, timetable)
        trips["start"] = _slots(trips.start_s, timeline)
        trips["end"] = _slots(trips.end_s, timeline)
        stints = trips.groupby("stint")
        leaves, returns = stints.start.transform("min"), stints.end.transform("max")
        is_inside = (returns > 0) & (leaves < timeline.slots)
        if not is_inside.any():
            raise _no_trips(timetable, timeline)
        _refuse_too_long(trips[is_inside], fleet, timetable)
    return trips[is_inside].reset_index(drop=True)


def _slots(seconds: pd.Series, timeline: Timeline) -> Floats:
    return np.asarray((seconds - timeline.origin_s) / timeline.step_s)


def _run_days(timeline: Timeline) -> range:
    first = int(np.datetime64(timeline.date(0)).astype(int))
    return range(first, first + timeline.days)


def _near_run(timetable: Timetable, inputs: Inputs, key: str) -> pd.DataFrame:
    """The trips in the run, and those so near that a vehicle cannot be at the depot in between."""
    timeline, covered = inputs.timeline, timetable.days
    days = _run_days(timeline)
    outside = [day for day in days if covered is not None and day not in covered]
    if outside and timetable.is_feed:
        raise InputError(
            f"{format_day(outside[0])} is outside the feed's calendar, which "
            f"{_span_and_remedy(timetable, days)}"
        )
    trips = timetable.trips(range(days.start - _DAYS_BEFORE, days.stop + 2))
    first_s, end_s = timeline.origin_s, timeline.origin_s + timeline.slots * timeline.step_s
    pause_s = timetable.least_pause_s
    trips = trips[(trips.end_s > first_s - pause_s) & (trips.start_s < end_s + pause_s)]
    if trips.empty:
        raise _no_trips(timetable, timeline)
    if outside:
        inputs.note(
            f"{key}.timetable: {len(outside):,} of the run's days have no trips, since the table "
            f"{_span_and_remedy(timetable, days)}."
        )
    return trips


def _no_trips(timetable: Timetable, timeline: Timeline) -> InputError:
    cause = f"no trip falls in the run, which starts on {timeline.date(0)}"
    if timetable.days is None:
        return InputError(f"{cause}. Change time.start or time.days")
    return InputError(f"{cause}: the timetable {_span_and_remedy(timetable, _run_days(timeline))}")


def _span_and_remedy(timetable: Timetable, days: range) -> str:
    covered = timetable.days
    assert covered is not None
    text = (
        f"runs from {format_day(covered[0])} to {format_day(covered[-1])}. Change time.start or "
        "time.days"
    )
    weeks = (days.start - covered.start) // _WEEK
    if weeks and days.stop <= covered.stop + _WEEK * weeks:
        text += f", or set shift_weeks = {timetable.source.shift_weeks + weeks}"
    return text


def _with_ratings(trips: pd.DataFrame, fleet: Fleet, inputs: Inputs, key: str) -> pd.DataFrame:
    """Add the battery, the charger and any consumption of each trip's type of vehicle."""
    kinds, types = trips.vehicle_type.unique(), fleet.vehicle_types
    for name in sorted(types.keys() - set(kinds)):
        remedy = suggest(name, filter(None, kinds))
        inputs.note(f"{key}: no trip in the run has the vehicle type '{name}'. {remedy}")
    if len(kinds) > 1 and not types:
        inputs.note(
            f"{key}: its {len(kinds)} vehicle types are taken to be alike (key: vehicle_types)."
        )
    for rating in ("battery_kwh", "charger_kw", "kwh_per_km"):
        by_type = {name: getattr(one, rating) or np.nan for name, one in types.items()}
        trips = trips.assign(**{rating: trips.vehicle_type.map(by_type).astype(float)})
    trips = trips.fillna(
        {"battery_kwh": fleet.battery_kwh or np.nan, "charger_kw": fleet.charger_kw}
    )
    if trips.battery_kwh.isna().any():
        kind = trips.vehicle_type[trips.battery_kwh.isna()].iloc[0]
        raise InputError(
            f"vehicle type '{kind}' has no battery. Give fleet.battery_kwh, or its own"
        )
    for role in ("vehicle", "block"):
        counts = trips[trips[role] != ""].groupby(role).vehicle_type.nunique()
        if (counts > 1).any():
            raise InputError(
                f"{role} '{counts.idxmax()}' is of several types. Correct it, or set "
                'vehicle_type = ""'
            )
    return trips


def _consumption(key: str, fleet: Fleet, inputs: Inputs, trips: pd.DataFrame) -> pd.Series:
    """Each trip's kWh per km: the series' mean over the slots that it touches."""
    if fleet.kwh_per_km is None:
        return pd.Series(np.nan, trips.index)
    timeline = inputs.timeline
    profile = inputs.profile(f"{key}.kwh_per_km", fleet.kwh_per_km, least=0)
    total = np.r_[0, np.cumsum(profile.between(0, timeline.slots))]
    first = np.floor(_slots(trips.start_s, timeline)).clip(0, timeline.slots - 1).astype(int)
    end = np.ceil(_slots(trips.end_s, timeline)).clip(first + 1, timeline.slots).astype(int)
    return pd.Series((total[end] - total[first]) / (end - first), trips.index)


def _ranges(trips: pd.DataFrame, fleet: Fleet) -> dict[str, Range]:
    assert fleet.timetable is not None
    share = 1 / (1 + fleet.margin_share)
    most = trips.groupby("vehicle_type")[["battery_kwh", "charger_kw", "kwh_per_km"]].max()
    return {
        str(kind): Range(
            usable_kwh=one.battery_kwh * (full_soc(fleet) - fleet.min_soc) * share,
            recharge_kw=one.charger_kw * fleet.charge_efficiency * share,
            depot_kwh=one.kwh_per_km * fleet.timetable.depot_km,
        )
        for kind, one in most.fillna(0).iterrows()
    }


def _with_stints(trips: pd.DataFrame, timetable: Timetable) -> pd.DataFrame:
    """Number the stints, and add the runs from the depot and back."""
    source, earlier = timetable.source, trips.groupby("vehicle")[["end_s", "may_stay"]].shift()
    is_long_pause = trips.start_s - earlier.end_s >= timetable.least_pause_s
    has_stayed = is_long_pause & earlier.may_stay.eq(True)
    trips = trips.assign(stint=(has_stayed | earlier.end_s.isna()).cumsum(), is_empty_run=False)
    if not (source.depot_km or source.depot_minutes):
        return trips
    run_s = 60 * source.depot_minutes
    first, last = (trips.drop_duplicates("stint", keep=end) for end in ("first", "last"))
    out = first.assign(trip="from the depot", start_s=first.start_s - run_s, end_s=first.start_s)
    back = last.assign(trip="to the depot", start_s=last.end_s, end_s=last.end_s + run_s)
    out, back = (
        one.assign(
            km=source.depot_km, kwh=source.depot_km * one.kwh_per_km.fillna(0), is_empty_run=True
        )
        for one in (out, back)
    )
    return pd.concat([out, trips, back]).sort_values("stint", kind="stable", ignore_index=True)


def _refuse_too_long(trips: pd.DataFrame, fleet: Fleet, timetable: Timetable) -> None:
    stints = trips.groupby("stint")
    kwh, battery_kwh = stints.kwh.sum(), stints.battery_kwh.first()
    usable_share = full_soc(fleet) - fleet.min_soc
    excess_kwh = kwh - battery_kwh * usable_share
    if not (count := int((excess_kwh > 1e-6).sum())):
        return
    worst = excess_kwh.idxmax()
    own = trips[(trips.stint == worst) & ~trips.is_empty_run]
    first, last = (
        f"'{one}'" if timetable.is_feed else f"in {one}" for one in own.trip.iloc[[0, -1]]
    )
    what = f"the trip {first} takes"
    remedy = "lower min_soc or kwh_per_km"
    if len(own) > 1:
        what = f"the trips from that {first} to that {last}, with no stay between, take"
        remedy += ", or count shorter pauses as stays (key: min_stay_minutes)"
        remedy += ', or chain the trips anew (block = "")' * bool(own.block.iloc[0])
    others = f" {count - 1:,} more are too long as well." * (count > 1)
    raise InputError(
        f"{what} {kwh[worst]:,.1f} kWh, but the battery of '{own.vehicle.iloc[0]}' gives only "
        f"{battery_kwh[worst] * usable_share:,.1f} between min_soc and max_soc. It leaves at "
        f"{format_instant(own.start_s.iloc[0], timetable.zone)}.{others} Raise battery_kwh to "
        f"{np.ceil(kwh[worst] / usable_share):,.0f}, or {remedy}"
    )
