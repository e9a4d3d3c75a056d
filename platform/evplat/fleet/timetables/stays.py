"""A timetable as stays at the depot, and the charge that each must leave with.

Times count slots from the run's start. Stays are in order of vehicle, then of time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from evplat.arrays import Bools, Floats, Ints
from evplat.case.fleet import Fleet
from evplat.case.timeline import Timeline
from evplat.fleet.links import after_trip_kwh
from evplat.fleet.physics.chargers import TAIL, ChargerRules, charger_rules
from evplat.fleet.vehicles import Vehicles

FIRST_ID = 1_000_000
"""Far above the ids that vehicles get by default, so that a strategy's own are not taken for
stays."""
MOMENT = 1e-6
"""The length of a stay that has no time at all: a vehicle is away as the run starts, or late."""


@dataclass(frozen=True)
class Stays:
    vehicles: Vehicles
    """Their times and ratings. `arriving` sets their energies and targets."""
    owner: Ints
    """The number of each one's vehicle."""
    trip_kwh: Floats
    """Used in the stint after it, as far as that lies in the run."""
    rules: ChargerRules

    @cached_property
    def is_last(self) -> Bools:
        return np.append(np.diff(self.owner) > 0, True)

    @cached_property
    def first(self) -> Ints:
        """Each vehicle's first stay."""
        return np.flatnonzero(np.roll(self.is_last, 1))

    @cached_property
    def trip_before_kwh(self) -> Floats:
        return np.roll(self.trip_kwh * ~self.is_last, 1)

    @cached_property
    def fullest_kwh(self) -> Floats:
        """The level at each departure, if every stay charges flat out."""
        vehicles, level_kwh = self.vehicles, self.vehicles.max_kwh.copy()
        for own in self._rounds[1:]:
            arrival_kwh = self.after_trip_kwh(own, level_kwh[own - 1])
            level_kwh[own] = np.minimum(self._charged_kwh(own, arrival_kwh), vehicles.max_kwh[own])
        return level_kwh

    def after_trip_kwh(self, stays: Ints, left_kwh: Floats) -> Floats:
        """The level on arrival, given that with which each vehicle left its stay before."""
        return after_trip_kwh(left_kwh, self.trip_before_kwh[stays], self.vehicles.min_kwh[stays])

    def least_kwh(self, closing_kwh: Floats) -> Floats:
        """The least level at each departure that lets later stays, flat out, serve all trips.

        Each vehicle must also leave its last stay with `closing_kwh`.
        """
        vehicles = self.vehicles
        least_kwh = vehicles.min_kwh + self.trip_kwh
        least_kwh[self.is_last] = np.maximum(least_kwh[self.is_last], closing_kwh)
        least_kwh = np.minimum(least_kwh, vehicles.max_kwh)
        for own in reversed(self._rounds[1:]):
            before_kwh = self._charged_kwh(own, least_kwh[own], way=-1) + self.trip_kwh[own - 1]
            least_kwh[own - 1] = np.clip(before_kwh, least_kwh[own - 1], vehicles.max_kwh[own])
        return least_kwh

    def arriving(self, stays: Ints, energy_kwh: Floats, wanted_kwh: Floats) -> Vehicles:
        """Some stays as sessions. A target is never out of reach, and never an order to sell."""
        target_kwh = np.clip(wanted_kwh, energy_kwh, self._charged_kwh(stays, energy_kwh))
        return self.vehicles[stays].replace(
            energy_kwh=energy_kwh, arrival_kwh=energy_kwh, target_kwh=target_kwh
        )

    @cached_property
    def _rounds(self) -> list[Ints]:
        """All first stays, then all second stays, and so on."""
        number = np.arange(len(self.owner)) - self.first[self.owner]
        return np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])

    def _charged_kwh(self, stays: Ints, level_kwh: Floats, way: int = 1) -> Floats:
        """The level after a whole stay flat out; or before it, if `way` is -1."""
        own = self.vehicles[stays]
        hours = way * (own.departure_slot - own.arrival_slot) * own.dt_h
        if taper := self.rules.taper(own):
            return taper.after_kwh(level_kwh, hours)
        return level_kwh + own.charge_kw * own.charge_efficiency * hours


def full_soc(fleet: Fleet) -> float:
    """Under a taper, charging ends where the power has fallen to its tail (the cut-off current)."""
    return min(fleet.max_soc, 1 - TAIL * (1 - (fleet.taper_soc or 1)))


def stays_between(
    trips: pd.DataFrame, fleet: Fleet, timeline: Timeline
) -> tuple[Stays, pd.DataFrame]:
    """The stays, and the trips cut to the run, each with the `stay` before it.

    A vehicle's charge on leaving is known only once that slot has ended, so it never returns
    within the same slot. If that delay uses up a whole pause, the pause does not count as a stay.
    """
    trips = trips.assign(owner=pd.factorize(trips.vehicle)[0])
    stints = _stints(trips)
    is_too_short = stints.leave - stints.groupby("owner").back.shift() < 2 * MOMENT
    trips["stint"] = trips.stint.map((~is_too_short).cumsum() - 1)
    stints = _stints(trips)
    last = stints.drop_duplicates("owner", keep="last")
    last = last[last.back < timeline.slots - 2 * MOMENT].assign(leave=timeline.slots)
    both = pd.concat([stints, last]).sort_values("owner", kind="stable")
    trips = _cut_to_run(trips, timeline.slots)
    trips["stay"] = np.flatnonzero(~both.index.duplicated())[trips.stint]
    battery_kwh = both.battery_kwh.to_numpy()
    full_kwh = full_soc(fleet) * battery_kwh
    vehicles = Vehicles(
        id=FIRST_ID + np.arange(len(both)),
        arrival_slot=both.groupby("owner").back.shift(fill_value=0.0),
        departure_slot=both.leave,
        charge_kw=both.charger_kw,
        discharge_kw=fleet.discharge_kw,
        energy_kwh=full_kwh,
        target_kwh=full_kwh,
        min_kwh=fleet.min_soc * battery_kwh,
        max_kwh=full_kwh,
        battery_kwh=battery_kwh,
        charge_efficiency=fleet.charge_efficiency,
        discharge_efficiency=fleet.discharge_efficiency,
        dt_h=timeline.dt_h,
    )
    trip_kwh = np.bincount(trips.stay, trips.kwh, len(both)).astype(float)
    rules = charger_rules(fleet) or ChargerRules()
    return Stays(vehicles, both.owner.to_numpy(), trip_kwh, rules), trips


def _stints(trips: pd.DataFrame) -> pd.DataFrame:
    groups = trips.groupby("stint")
    stints = groups[["owner", "battery_kwh", "charger_kw"]].first()
    stints["leave"] = groups.start.min().clip(lower=MOMENT)
    stints["back"] = np.maximum(groups.end.max(), np.ceil(stints.leave))
    return stints


def _cut_to_run(trips: pd.DataFrame, slots: int) -> pd.DataFrame:
    """A trip that crosses an edge counts by the share of its time that is inside."""
    start, end = trips.start.clip(0, slots), trips.end.clip(0, slots)
    share = ((end - start) / (trips.end - trips.start)).fillna(1.0 * (start == trips.start))
    trips = trips.assign(start=start, end=end, km=trips.km * share, kwh=trips.kwh * share)
    return trips[share > 0].reset_index(drop=True)
