"""Fleets drawn from a case's distributions."""

import numpy as np

from evplat.arrays import Floats, Ints
from evplat.case.fleet import Fleet, Normal, VehicleModel
from evplat.case.timeline import Timeline
from evplat.fleet.vehicles import Vehicles

_DEFAULT_BATTERY_KWH = 28.0
_SHORTEST_STAY_H = 0.25


def sample_day(fleet: Fleet, timeline: Timeline, day: int, rng: np.random.Generator) -> Vehicles:
    """The sessions that start in a market day, in order of arrival."""
    count = fleet.vehicles or 0
    arrival = draw(fleet.arrival_hour, count, rng)
    departure = draw(fleet.departure_hour, count, rng)
    if fleet.departure_hour.mean <= fleet.arrival_hour.mean:
        departure += 24
    stay = np.maximum(departure - arrival, _SHORTEST_STAY_H)
    arrival = (arrival - timeline.start_hour) % 24
    order = _stable_order(arrival)
    arrival, stay = arrival[order], stay[order]
    arrival_slot = timeline.slots_at(day, arrival)
    shortest = _SHORTEST_STAY_H / timeline.dt_h
    battery, charger, discharger = _models(fleet, count, rng)
    soc = np.clip(draw(fleet.arrival_soc, count, rng), 0, fleet.max_soc)
    target = np.clip(draw(fleet.target_soc, count, rng), soc, fleet.max_soc)
    return Vehicles(
        id=(day + 1) * count + np.arange(count),
        arrival_slot=arrival_slot,
        departure_slot=np.maximum(timeline.slots_at(day, arrival + stay), arrival_slot + shortest),
        charge_kw=charger,
        discharge_kw=discharger,
        energy_kwh=soc * battery,
        target_kwh=target * battery,
        min_kwh=fleet.min_soc * battery,
        max_kwh=fleet.max_soc * battery,
        battery_kwh=battery,
        charge_efficiency=fleet.charge_efficiency,
        discharge_efficiency=fleet.discharge_efficiency,
        dt_h=timeline.dt_h,
    )


def draw(normal: Normal, count: int, rng: np.random.Generator) -> Floats:
    least = -np.inf if normal.min is None else normal.min
    most = np.inf if normal.max is None else normal.max
    return np.clip(normal.mean + normal.sd * rng.standard_normal(count), least, most)


def _stable_order(values: Floats) -> Ints:
    """A stable sort takes seven times as long, and differs only where values are equal."""
    order = values.argsort()
    return order if np.diff(values[order]).all() else values.argsort(kind="stable")


def _models(fleet: Fleet, count: int, rng: np.random.Generator) -> Floats:
    """Battery, charger and discharger of each vehicle. The mix is exact, to one vehicle."""
    models = fleet.models or [
        VehicleModel(
            share=1.0,
            battery_kwh=fleet.battery_kwh or _DEFAULT_BATTERY_KWH,
            charger_kw=fleet.charger_kw,
            discharge_kw=fleet.discharge_kw,
        )
    ]
    ends = np.cumsum([model.share for model in models])
    which = np.searchsorted(ends / ends[-1], (np.arange(count) + 0.5) / max(count, 1))
    table = np.array(
        [[model.battery_kwh, model.charger_kw, model.discharge_kw] for model in models]
    )
    return np.asarray(table[rng.permutation(which)].T)
