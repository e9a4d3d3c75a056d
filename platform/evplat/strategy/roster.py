"""Each plugged-in vehicle's latest schedule, and whether the vehicle is as that left it."""

import numpy as np

from evplat.arrays import Floats, Ints, kernel
from evplat.fleet.vehicles import (
    CHARGE_EFFICIENCY,
    DEPARTURE,
    DISCHARGE_EFFICIENCY,
    ENERGY,
    ID,
    TARGET,
    Vehicles,
)

_SAME_KWH = 1e-6
_SAME_SLOT = 1e-9
_UNPLANNED = -1


class Roster:
    """It follows one fleet through consecutive slots of a day."""

    def __init__(self, dt_h: float) -> None:
        self._kw = np.zeros((0, 0))
        """Slots of the day by places. A vehicle keeps its place for its stay."""
        self._taken = 0
        self._vehicles = Vehicles.none(dt_h)
        self._places: Ints = np.zeros(0, np.int64)
        self._power_kw = np.zeros(0)

    def advance(self, vehicles: Vehicles) -> Ints:
        """Move on a slot. Returns the vehicles that are new, or not as their schedule left them."""
        places, news = np.empty(len(vehicles), np.int64), np.empty(len(vehicles), np.int64)
        then = self._vehicles.data
        count = _match(
            vehicles.data, then, self._power_kw, self._places, places, news, vehicles.dt_h
        )
        self._vehicles = vehicles
        self._places = places
        return news[:count]

    def schedule(self, which: Ints, slot: int, schedule_kw: Floats) -> None:
        """Give some of the vehicles a schedule, as vehicles by slots, that starts in this slot."""
        places, end = self._places[which], slot + schedule_kw.shape[1]
        is_new = places == _UNPLANNED
        taken = self._taken + int(np.count_nonzero(is_new))
        places[is_new] = np.arange(self._taken, taken)
        slots, room = self._kw.shape
        if end > slots or taken > room:
            grown = np.zeros((max(end, slots), 2 * taken if taken > room else room))
            grown[slot:slots, : self._taken] = self._kw[slot:, : self._taken]
            self._kw = grown
        self._kw[slot:end, places] = schedule_kw.T
        self._places[which] = places
        self._taken = taken

    def power_kw(self, slot: int) -> Floats:
        """Each vehicle's scheduled power; zero for one without a schedule."""
        self._power_kw = np.zeros(len(self._places))
        if slot < len(self._kw):
            _gather(self._kw[slot], self._places, self._power_kw)
        return self._power_kw.copy()


@kernel("F2 F2 F1 I1 N1 N1 f")
def _match(
    now: Floats,
    then: Floats,
    then_kw: Floats,
    then_places: Ints,
    places: Ints,
    news: Ints,
    dt_h: float,
) -> int:
    """Those who stay keep their order. In a view that shuffles them, they merely count as new."""
    count = earlier = 0
    for v in range(now.shape[1]):
        while earlier < then.shape[1] and then[ID, earlier] != now[ID, v]:
            earlier += 1
        places[v], is_as_planned = _UNPLANNED, False
        if earlier < then.shape[1]:
            places[v], kwh = then_places[earlier], then_kw[earlier] * dt_h
            stored_kwh = kwh / then[DISCHARGE_EFFICIENCY, earlier]
            if kwh > 0:
                stored_kwh = kwh * then[CHARGE_EFFICIENCY, earlier]
            is_as_planned = (
                places[v] != _UNPLANNED
                and abs(then[ENERGY, earlier] + stored_kwh - now[ENERGY, v]) <= _SAME_KWH
                and abs(then[TARGET, earlier] - now[TARGET, v]) <= _SAME_KWH
                and abs(then[DEPARTURE, earlier] - 1 - now[DEPARTURE, v]) <= _SAME_SLOT
            )
            earlier += 1
        if not is_as_planned:
            news[count] = v
            count += 1
    return count


@kernel("F1 I1 W1")
def _gather(kw_by_place: Floats, places: Ints, power_kw: Floats) -> None:
    for v in range(len(places)):
        if places[v] != _UNPLANNED:
            power_kw[v] = kw_by_place[places[v]]
