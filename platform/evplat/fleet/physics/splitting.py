"""Each vehicle's power bounds in one slot, and splitting a fleet total by least laxity (slack)."""

import numpy as np

from evplat.arrays import Floats, kernel
from evplat.fleet.physics.chargers import ChargerRules, Taper
from evplat.fleet.physics.turns import NONE_KW, take_turns
from evplat.fleet.vehicles import (
    ARRIVAL,
    CHARGE_EFFICIENCY,
    CHARGE_KW,
    DEPARTURE,
    DISCHARGE_EFFICIENCY,
    DISCHARGE_KW,
    ENERGY,
    LEAST,
    MOST,
    TARGET,
    Vehicles,
    spread,
)

_IDEAL = ChargerRules()


class PowerBounds:
    """What each vehicle can do in slot 0, in kW at the meter, consumption positive.

    `least_kw` is the lowest power after which its target can still be met, `wanted_kw` the
    highest that does not pass its target, and `most_kw` the highest that its battery takes.
    """

    def __init__(self, vehicles: Vehicles, chargers: ChargerRules | None = None) -> None:
        self._vehicles = vehicles
        self._chargers = chargers or _IDEAL
        bounds = np.empty((4, len(vehicles)))
        _bounds(np.ascontiguousarray(vehicles.data), bounds, vehicles.dt_h)
        self.least_kw: Floats = bounds[0]
        self.wanted_kw: Floats = bounds[1]
        self.most_kw: Floats = bounds[2]
        self._slack: Floats = bounds[3]
        if chargers and (taper := chargers.taper(vehicles)):
            self._slow_down(taper)
        if chargers and chargers.at_once_kwh:
            at_once_kw = np.minimum(chargers.at_once_kw(vehicles), self.wanted_kw)
            self.least_kw = np.maximum(self.least_kw, at_once_kw)

    @property
    def on_kw(self) -> Floats:
        """The least that each charger gives if it is on. Less is possible only to finish a need."""
        rest_kw = np.where(self.wanted_kw > NONE_KW, self.wanted_kw, self.most_kw)
        return np.minimum(self._chargers.min_kw * self._share, rest_kw)

    @property
    def discharge_on_kw(self) -> Floats:
        """The least that each charger discharges if it is on, as a positive number."""
        return np.minimum(self._chargers.min_kw * self._share, self._most_discharge_kw)

    def held_kw(self, asked_kw: Floats) -> Floats:
        """Hold each set-point to its charger, its battery and its stay."""
        kw = np.clip(asked_kw, -self._most_discharge_kw, self.most_kw)
        on_kw = np.where(kw > 0, self.on_kw, self.discharge_on_kw)
        return np.where(np.abs(kw) < on_kw - NONE_KW, 0.0, kw)

    def in_turns(self, power_kw: Floats) -> Floats:
        """Keep nearly the same total, but with each charger either off or at least at `min_kw`."""
        if not self._chargers.min_kw:
            return power_kw
        charge_kw, discharge_kw = np.maximum(power_kw, 0), np.maximum(-power_kw, 0)
        charge_kw = take_turns(
            charge_kw,
            on_kw=self.on_kw,
            must_kw=np.maximum(self.least_kw, 0),
            most_kw=np.where(charge_kw > self.wanted_kw + NONE_KW, self.most_kw, self.wanted_kw),
            rank=self._slack,
        )
        return charge_kw - take_turns(
            discharge_kw,
            on_kw=self.discharge_on_kw,
            must_kw=np.zeros(len(power_kw)),
            most_kw=np.maximum(-self.least_kw, 0),
            rank=-self._slack,
        )

    def split(self, total_kw: float) -> Floats:
        """Split a total by least laxity, as nearly as departures allow.

        Needs are served before batteries are filled past them, and nobody discharges while
        somebody charges by choice.
        """
        forced = np.maximum(self.least_kw, 0.0)
        if total_kw < forced.sum():
            low, high = self.least_kw, forced
        elif total_kw <= self.wanted_kw.sum():
            low, high = forced, self.wanted_kw
        else:
            low, high = self.wanted_kw, self.most_kw
        return self.in_turns(self.between(low, high, total_kw))

    def between(self, low: Floats, high: Floats, total_kw: float) -> Floats:
        """Split a total by least laxity, as nearly as these bounds on each vehicle allow."""
        if total_kw <= low.sum():
            return np.array(low)
        if not total_kw < high.sum():
            return np.array(high)
        power = np.empty(len(low))
        _level(low, high, self._vehicles.charge_kw, self._slack, power, total_kw)
        return power

    def least_total_kw(self, import_limit_kw: Floats) -> float:
        """The least to take now, so that what must follow fits under the later import limits."""
        vehicles = self._chargers.for_planning(self._vehicles)
        end = vehicles.departure_slot
        start = end - vehicles.need_kwh / (vehicles.charge_kw * vehicles.dt_h)
        latest = spread(start, end, vehicles.charge_kw, len(import_limit_kw))
        usable = np.minimum(import_limit_kw, vehicles.available_kw(len(import_limit_kw))[0])
        overflow = np.r_[0, np.cumsum(latest[1:] - usable[1:])]
        if overflow.max() > 1e-9:
            return float(latest[0] + overflow.max())
        # What is discharged now has to fit in later too.
        round_trip = (vehicles.charge_efficiency * vehicles.discharge_efficiency).min(initial=1)
        least = float(latest[0] + overflow[-1])
        surplus_kwh = np.maximum(vehicles.energy_kwh - vehicles.target_kwh, 0).sum()
        return float(min(least * round_trip, 0) + max(least, 0) - surplus_kwh / vehicles.dt_h)

    @property
    def _share(self) -> Floats:
        vehicles = self._vehicles
        start = np.maximum(vehicles.arrival_slot, 0)
        return np.asarray(np.maximum(np.minimum(vehicles.departure_slot, 1) - start, 0))

    @property
    def _most_discharge_kw(self) -> Floats:
        vehicles = self._vehicles
        stock_kwh = (vehicles.energy_kwh - vehicles.min_kwh) * vehicles.discharge_efficiency
        rating_kw = vehicles.discharge_kw * self._share
        return np.asarray(np.clip(stock_kwh / vehicles.dt_h, 0, rating_kw))

    def _slow_down(self, taper: Taper) -> None:
        vehicles, dt_h = self._vehicles, self._vehicles.dt_h
        level_kwh, stored_per_kw = vehicles.energy_kwh, vehicles.charge_efficiency * dt_h
        rise_kwh = np.maximum(taper.after_kwh(level_kwh, self._share * dt_h) - level_kwh, 0)
        self.most_kw = np.minimum(self.most_kw, rise_kwh / stored_per_kw)
        self.wanted_kw = np.minimum(self.wanted_kw, self.most_kw)
        later = np.maximum(vehicles.departure_slot - np.maximum(vehicles.arrival_slot, 1), 0)
        short_kwh = taper.after_kwh(vehicles.target_kwh, -later * dt_h) - level_kwh
        per_kwh = np.where(short_kwh > 0, 1 / stored_per_kw, vehicles.discharge_efficiency / dt_h)
        self.least_kw = np.clip(short_kwh * per_kwh, self.least_kw.clip(max=0), self.wanted_kw)
        self._slack = later - (taper.hours(vehicles.target_kwh) - taper.hours(level_kwh)) / dt_h


Room = PowerBounds


@kernel("F2 W2 f", simd=True)
def _bounds(data: Floats, out: Floats, dt_h: float) -> None:
    for v in range(data.shape[1]):
        share = max(min(data[DEPARTURE, v], 1.0) - max(data[ARRIVAL, v], 0.0), 0.0)
        rating, stored_per_kw = data[CHARGE_KW, v], data[CHARGE_EFFICIENCY, v] * dt_h
        need = (data[TARGET, v] - data[ENERGY, v]) / stored_per_kw
        most = max(min(rating * share, (data[MOST, v] - data[ENERGY, v]) / stored_per_kw), 0.0)
        short = need - rating * max(data[DEPARTURE, v] - max(data[ARRIVAL, v], 1.0), 0.0)
        least = min(short, most)
        if short < 0:
            spare = min(-short * stored_per_kw, max(data[ENERGY, v] - data[LEAST, v], 0.0))
            least = -min(
                data[DISCHARGE_KW, v] * share, spare * data[DISCHARGE_EFFICIENCY, v] / dt_h
            )
        out[0, v], out[1, v], out[2, v] = least, min(max(need, 0.0), most), most
        out[3, v] = -short / rating


@kernel("F1 F1 F1 F1 W1 f")
def _level(
    low: Floats, high: Floats, rating: Floats, slack: Floats, out: Floats, total: float
) -> None:
    """Raise all slacks to one level: power is `rating*(level - slack)`, within its bounds."""
    below, above = np.inf, -np.inf
    for v in range(len(out)):
        below = min(below, slack[v] + low[v] / rating[v])
        above = max(above, slack[v] + high[v] / rating[v])
    level = (below + above) / 2
    for _ in range(100):
        error, slope = -total, 0.0
        for v in range(len(out)):
            free = rating[v] * (level - slack[v])
            out[v] = min(max(free, low[v]), high[v])
            error += out[v]
            slope += rating[v] * (out[v] == free)
        if abs(error) <= 1e-11 * (1 + abs(total)):
            return
        below, above = (level, above) if error < 0 else (below, level)
        newton = level - error / slope if slope else below
        level = newton if below < newton < above else (below + above) / 2
