"""A fleet as arrays: one entry a charging session, never an object a vehicle."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from evplat.arrays import Bools, Floats, Ints, kernel

# The rows of `Vehicles.data`.
(ID, ARRIVAL, DEPARTURE, CHARGE_KW, DISCHARGE_KW, ENERGY, ARRIVAL_KWH, TARGET, LEAST, MOST,
 BATTERY, HEALTH, CHARGE_EFFICIENCY, DISCHARGE_EFFICIENCY, GROUP, FIELDS) = range(16)  # fmt: skip
_AVERAGED = "arrival_slot", "departure_slot", "health", "charge_efficiency", "discharge_efficiency"
_WHOLE_NUMBERS = {"id": ID, "group": GROUP}


class _Field:
    def __init__(self, row: int) -> None:
        self._row = row

    def __get__(self, vehicles: "Vehicles", owner: type) -> Floats:
        return vehicles.data[self._row]  # type: ignore[no-any-return]


class Vehicles:
    """Read-only arrays of equal length. Numbers given to the constructor apply to every vehicle.

    Times count slots from the start of the view, and are fractional: a vehicle that arrives at
    2.25 is present for three quarters of slot 2. Powers are at the meter, energies in the battery.
    """

    SIZES = (
        "charge_kw",
        "discharge_kw",
        "energy_kwh",
        "arrival_kwh",
        "target_kwh",
        "min_kwh",
        "max_kwh",
        "battery_kwh",
    )
    """The fields that add up when vehicles are merged, and grow when one is scaled."""

    arrival_slot = _Field(ARRIVAL)
    departure_slot = _Field(DEPARTURE)
    charge_kw = _Field(CHARGE_KW)
    discharge_kw = _Field(DISCHARGE_KW)
    energy_kwh = _Field(ENERGY)
    """In the battery now, or on arrival if that is later."""
    arrival_kwh = _Field(ARRIVAL_KWH)
    target_kwh = _Field(TARGET)
    """Wanted at departure. Below `arrival_kwh` it is an order to discharge."""
    min_kwh = _Field(LEAST)
    max_kwh = _Field(MOST)
    battery_kwh = _Field(BATTERY)
    health = _Field(HEALTH)
    charge_efficiency = _Field(CHARGE_EFFICIENCY)
    discharge_efficiency = _Field(DISCHARGE_EFFICIENCY)

    def __init__(
        self,
        *,
        departure_slot: ArrayLike,
        target_kwh: ArrayLike,
        charge_kw: ArrayLike,
        arrival_slot: ArrayLike = 0.0,
        energy_kwh: ArrayLike = 0.0,
        discharge_kw: ArrayLike = 0.0,
        arrival_kwh: ArrayLike | None = None,
        min_kwh: ArrayLike = 0.0,
        max_kwh: ArrayLike | None = None,
        battery_kwh: ArrayLike | None = None,
        health: ArrayLike = 1.0,
        charge_efficiency: ArrayLike = 1.0,
        discharge_efficiency: ArrayLike = 1.0,
        id: ArrayLike | None = None,
        dt_h: float = 1.0,
        group: ArrayLike = -1,
    ) -> None:
        if max_kwh is None:
            max_kwh = np.maximum(target_kwh, energy_kwh) if battery_kwh is None else battery_kwh
        rows = np.broadcast_arrays(
            np.atleast_1d(0 if id is None else id),
            arrival_slot,
            departure_slot,
            charge_kw,
            discharge_kw,
            energy_kwh,
            energy_kwh if arrival_kwh is None else arrival_kwh,
            target_kwh,
            np.minimum(min_kwh, energy_kwh),
            np.maximum(max_kwh, energy_kwh),
            max_kwh if battery_kwh is None else battery_kwh,
            health,
            charge_efficiency,
            discharge_efficiency,
            group,
        )
        self.data: Floats = np.array(rows, dtype=float)
        if id is None:
            self.data[ID] = np.arange(len(self))
        self.data.flags.writeable = False
        self.dt_h = dt_h

    @classmethod
    def of(cls, data: Floats, dt_h: float) -> Self:
        """Wrap an array of fields by vehicles, which becomes read-only."""
        vehicles = cls.__new__(cls)
        data.setflags(write=False)
        vehicles.data, vehicles.dt_h = data, dt_h
        return vehicles

    @classmethod
    def none(cls, dt_h: float) -> Self:
        return cls.of(np.zeros((FIELDS, 0)), dt_h)

    @classmethod
    def join(cls, parts: Sequence["Vehicles"]) -> Self:
        return cls.of(np.concatenate([part.data for part in parts], axis=1), parts[0].dt_h)

    def __len__(self) -> int:
        count: int = self.data.shape[1]
        return count

    def __getitem__(self, which: Ints | Bools | slice | list[int]) -> Self:
        """Some of the vehicles, by position or by mask."""
        if isinstance(which, np.ndarray) and which.dtype == bool and len(which) == len(self):
            return self.of(self.data.compress(which, axis=1), self.dt_h)  # several times as fast
        if isinstance(which, np.ndarray) and which.dtype == np.int64:
            return self.of(self.data.take(which, axis=1), self.dt_h)
        return self.of(np.array(self.data[:, which], order="C"), self.dt_h)

    def __repr__(self) -> str:
        return f"<{len(self):,} vehicles needing {self.need_kwh.sum():,.1f} kWh>"

    def replace(self, **fields: ArrayLike) -> Self:
        """A copy with other values in some fields."""
        data = self.data.copy()
        for name, values in fields.items():
            row = _WHOLE_NUMBERS[name] if name in _WHOLE_NUMBERS else vars(Vehicles)[name]._row
            data[row] = values
        return self.of(data, self.dt_h)

    def merged(self, place: Ints, weight: Floats) -> Self:
        """One vehicle for each place, counted from 0. Sizes are summed, and the rest averaged."""
        share = weight / np.bincount(place, weight)[place]
        sums = {name: np.bincount(place, getattr(self, name)) for name in self.SIZES}
        means = {name: np.bincount(place, getattr(self, name) * share) for name in _AVERAGED}
        return self[np.unique(place, return_index=True)[1]].replace(**sums, **means)

    def shifted(self, slots: float) -> Self:
        """The same vehicles, seen from a view that starts this many slots later."""
        data = self.data.copy()
        data[ARRIVAL : DEPARTURE + 1] -= slots
        return self.of(data, self.dt_h)

    @property
    def id(self) -> Ints:
        """Names a session throughout its stay. Forecast vehicles have negative ids."""
        ids: Ints = self.data[ID].astype(np.int64)
        return ids

    @property
    def group(self) -> Ints:
        """Its feeder node or its circuit, as a position in `site.groups`; -1 for neither."""
        return np.asarray(self.data[GROUP], dtype=np.int64)

    @property
    def need_kwh(self) -> Floats:
        """The energy still to be charged, at the meter."""
        return np.maximum(self.target_kwh - self.energy_kwh, 0.0) / self.charge_efficiency

    @property
    def slots(self) -> int:
        """The number of slots until the last departure."""
        departure = self.departure_slot
        return max(math.ceil(departure.item(departure.argmax())), 0) if len(departure) else 0

    @property
    def can_discharge(self) -> bool:
        """Whether any of them can."""
        return bool(np.count_nonzero(self.discharge_kw))

    def presence(self, slots: int) -> Floats:
        """The share of each slot that each stay covers: vehicles by slots."""
        start = np.arange(slots)
        leaves = np.minimum(self.departure_slot[:, None], start + 1)
        return np.asarray(np.maximum(leaves - np.maximum(self.arrival_slot[:, None], start), 0))

    def available_kw(self, slots: int) -> tuple[Floats, Floats]:
        """The summed charging and discharging ratings of the vehicles present in each slot."""
        start, end = np.maximum(self.arrival_slot, 0), self.departure_slot
        return (
            spread(start, end, self.charge_kw, slots),
            spread(start, end, self.discharge_kw, slots),
        )

    def uncontrolled_kw(self, slots: int) -> Floats:
        """The fleet's load if every vehicle charges flat out from arrival."""
        start = np.maximum(self.arrival_slot, 0)
        end = np.minimum(start + self.need_kwh / (self.charge_kw * self.dt_h), self.departure_slot)
        return spread(start, end, self.charge_kw, slots)

    def within(self, first: float, end: float) -> Self:
        """The stays inside a span. One that crosses an edge is cut, and its order scaled.

        A need that the stay and the charger could never meet is lowered to what they allow.
        """
        data = np.compress((self.departure_slot > first) & (self.arrival_slot < end), self.data, 1)
        whole = data[DEPARTURE] - data[ARRIVAL]
        np.maximum(data[ARRIVAL], first, out=data[ARRIVAL])
        np.minimum(data[DEPARTURE], end, out=data[DEPARTURE])
        stay = data[DEPARTURE] - data[ARRIVAL]
        reach = data[CHARGE_KW] * data[CHARGE_EFFICIENCY] * stay * self.dt_h
        target = data[ENERGY] + np.minimum((data[TARGET] - data[ENERGY]) * (stay / whole), reach)
        # A vehicle that may take exactly its need still may.
        exact = (data[MOST] == data[TARGET]) & (data[BATTERY] == data[TARGET]) & (data[ENERGY] == 0)
        data[MOST] = np.where(exact, target, data[MOST])
        data[TARGET] = target
        return self.of(data, self.dt_h)


def spread(start: Floats, end: Floats, power: Floats, slots: int) -> Floats:
    """The mean power in each slot of loads that run from `start` to `end`."""
    total = np.zeros(slots)
    _add_loads(start, end, power, np.zeros(slots + 2), total)
    return total


@kernel("F1 F1 F1 W1 W1")
def _add_loads(start: Floats, end: Floats, power: Floats, steps: Floats, total: Floats) -> None:
    slots, all_power = len(total), 0.0
    for load in range(len(power)):
        all_power += power[load]
        for edge, step in ((start[load], power[load]), (max(end[load], start[load]), -power[load])):
            edge = min(edge, slots) if edge > 0 else 0.0
            late = (edge - int(edge)) * step
            steps[int(edge)] += step - late
            steps[int(edge) + 1] += late
    level, rounding = 0.0, 1e-12 * all_power
    for slot in range(slots):
        level += steps[slot]
        total[slot] = level if level > rounding else 0.0
