"""Declarations of sampled vehicles and of commuters.

A sampled fleet's predictions learn from a separate draw, and commuters' from the days before the
run.
"""

import numpy as np

from evplat.arrays import Floats, Ints
from evplat.case.inputs import Inputs
from evplat.fleet.sessions.declarations import Declarations, Estimates
from evplat.fleet.sessions.habits import Outcomes
from evplat.fleet.sessions.prediction import UNNAMED, Stays, local_clock
from evplat.fleet.vehicles import Vehicles

_ARRIVAL_BINS_AN_HOUR = 4


class DrawnDeclarations(Declarations):
    """Declarations of sampled vehicles and commuters, whose charge and sell orders are known."""

    def __init__(self, name: str, inputs: Inputs, past: Vehicles) -> None:
        """`past` are sessions from before the run."""
        past = past[past.target_kwh >= past.energy_kwh]
        unnamed = np.full(len(past), UNNAMED)
        stays = Stays(past.arrival_slot, past.departure_slot, past.need_kwh, unnamed, unnamed)
        super().__init__(name, inputs, stays, by_kind_of_day=False)
        self._habit_by_bin: dict[int, Outcomes] = {}
        hours = (np.arange(24 * _ARRIVAL_BINS_AN_HOUR) + 0.5) / _ARRIVAL_BINS_AN_HOUR
        self._by_arrival = [self._predictor.at_hour(hour) for hour in hours]

    def _declared(
        self, vehicles: Vehicles, now: float, places: Ints | None
    ) -> tuple[Vehicles, Estimates]:
        arrival, level_kwh = vehicles.arrival_slot, vehicles.energy_kwh
        if self._fleet.declarations == "sampled":
            estimates = self._sampled(
                vehicles.id, arrival, vehicles.departure_slot, vehicles.need_kwh
            )
        else:
            bins = local_clock(arrival, self._timeline)[0] * _ARRIVAL_BINS_AN_HOUR
            estimates = self._predicted(arrival, self._by_arrival, bins.astype(np.int64))
        if self._fleet.declarations == "ready_by":
            truth = vehicles.departure_slot, vehicles.need_kwh
            estimates = self._by_ready_time(vehicles.id, arrival, *truth, estimates)
        wished_kwh = level_kwh + estimates.need_kwh * vehicles.charge_efficiency
        target = np.minimum(wished_kwh, self._ceiling_kwh(vehicles))
        target = np.where(vehicles.target_kwh > level_kwh, target, vehicles.target_kwh)
        told = vehicles.replace(departure_slot=estimates.departure_slot, target_kwh=target)
        if self._fleet.commuters is not None:
            told = told.replace(max_kwh=np.maximum(target, level_kwh))
        return told, estimates

    def _kinds(self, vehicles: Vehicles, estimates: Estimates) -> tuple[Ints, Ints, Floats]:
        arrival_h = vehicles.arrival_slot * self._timeline.dt_h
        first, kind = self._alike(np.floor(arrival_h * _ARRIVAL_BINS_AN_HOUR), estimates)
        return first, kind, vehicles.arrival_slot[first]

    def _outcomes(self, vehicle_id: int, arrival_slot: float) -> Outcomes:
        hour = local_clock(np.array([arrival_slot]), self._timeline)[0].item()
        if (at := int(hour * _ARRIVAL_BINS_AN_HOUR)) not in self._habit_by_bin:
            middle = (at + 0.5) / _ARRIVAL_BINS_AN_HOUR
            self._habit_by_bin[at] = self._habits.of_stranger(middle, np.inf)
        return self._habit_by_bin[at]

    def _ceiling_kwh(self, vehicles: Vehicles) -> Floats:
        """A commuter's `max_kwh` is its target."""
        return vehicles.max_kwh if self._fleet.commuters is None else vehicles.battery_kwh
