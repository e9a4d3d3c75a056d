"""A large fleet as a few pools of like vehicles, for models that need a variable for each."""

import numpy as np

from evplat.arrays import Floats, Ints
from evplat.fleet.vehicles import Vehicles

_WIDTHS_H = 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24
_FIRST_ID = -(2**47)
# Beyond the focus, an hour counts for less the further off it is: for half after so many hours.
_FADING_H = 3.0
# Charging times may differ by this many times what arrivals and departures may.
_WIDER_NEEDS = 2.0


def pools_of(vehicles: Vehicles, most_cells: float, focus_h: float) -> tuple[Vehicles, Ints]:
    """The finest pools whose stays cover about `most_cells` slots in all, and each vehicle's pool.

    Members share their circuit or node and whether they discharge. They arrive, leave and need
    about the same, most nearly so within the first `focus_h` hours. A pool's sizes are its
    members' sums, and its times their means by rating.
    """
    pools, place = vehicles, np.arange(len(vehicles))
    for width_h in _WIDTHS_H:
        if (pools.departure_slot - np.maximum(pools.arrival_slot, 0)).sum() <= most_cells:
            break
        place = _places(vehicles, width_h, focus_h)
        pools = _merged(vehicles, place)
    return pools, place


def widest_pools(vehicles: Vehicles, most_cells: float, focus_h: float) -> Vehicles:
    """Pools from their first arrival to their last departure: all that their members could do."""
    pools, place = pools_of(vehicles, most_cells, focus_h)
    arrival, departure = pools.arrival_slot.copy(), pools.departure_slot.copy()
    np.minimum.at(arrival, place, vehicles.arrival_slot)
    np.maximum.at(departure, place, vehicles.departure_slot)
    return pools.replace(arrival_slot=arrival, departure_slot=departure)


def _rating_kw(vehicles: Vehicles) -> Floats:
    return np.maximum(vehicles.charge_kw, 1e-9)


def _places(vehicles: Vehicles, width_h: float, focus_h: float) -> Ints:
    def faded_h(slot: Floats) -> Floats:
        hours = np.maximum(slot, 0) * vehicles.dt_h
        beyond = np.maximum(hours - focus_h, 0)
        return np.asarray(hours - beyond + _FADING_H * np.log1p(beyond / _FADING_H))

    kinds = (
        vehicles.group + 1,
        vehicles.discharge_kw > 0,
        vehicles.arrival_slot >= 1,
        faded_h(vehicles.arrival_slot) // width_h,
        faded_h(vehicles.departure_slot) // width_h,
        np.ceil(vehicles.need_kwh / _rating_kw(vehicles) / (_WIDER_NEEDS * width_h)),
    )
    key = np.zeros(len(vehicles), np.int64)
    for kind in kinds:
        key = key * (int(kind.max()) + 1) + kind.astype(np.int64)
    return np.unique(key, return_inverse=True)[1]


def _merged(vehicles: Vehicles, place: Ints) -> Vehicles:
    vehicles = vehicles.replace(arrival_slot=np.maximum(vehicles.arrival_slot, 0))
    pools = vehicles.merged(place, _rating_kw(vehicles))
    # Rounding must not carry a mean into another slot.
    arrival, departure = pools.arrival_slot.round(9), pools.departure_slot.round(9)
    ids = _FIRST_ID - np.arange(len(pools))
    return pools.replace(id=ids, arrival_slot=arrival, departure_slot=departure)
