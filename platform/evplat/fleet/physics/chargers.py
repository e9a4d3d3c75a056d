"""Real chargers: a least power, and a taper as the battery fills (CC-CV)."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import Floats
from evplat.case.fleet import Fleet
from evplat.fleet.vehicles import Vehicles

# A straight line to zero would never fill a battery. Power stays at this share of the rating.
TAIL = 0.05


class Taper:
    """Flat-out charging, as a battery's level against time. Hours count from the taper's start.

    Power is the rating up to the knee, and then falls in proportion to the room that is left.
    """

    def __init__(self, vehicles: Vehicles, soc: float) -> None:
        self._kw = vehicles.charge_kw * vehicles.charge_efficiency
        self._knee_kwh = soc * vehicles.battery_kwh
        self._span_kwh = np.maximum(vehicles.battery_kwh - self._knee_kwh, 1e-12)

    def hours(self, level_kwh: Floats) -> Floats:
        past = (level_kwh - self._knee_kwh) / self._span_kwh
        falling = -np.log1p(-np.clip(past, 0, 1 - TAIL))
        tail = np.maximum(past - (1 - TAIL), 0) / TAIL
        return np.asarray((np.minimum(past, 0) + falling + tail) * self._span_kwh / self._kw)

    def level_kwh(self, hours: Floats) -> Floats:
        time, tail_starts = hours * self._kw / self._span_kwh, -np.log(TAIL)
        falling = -np.expm1(-np.clip(time, 0, tail_starts))
        tail = np.maximum(time - tail_starts, 0) * TAIL
        return np.asarray(self._knee_kwh + (np.minimum(time, 0) + falling + tail) * self._span_kwh)

    def after_kwh(self, level_kwh: Floats, hours: Floats) -> Floats:
        """The level after some hours flat out; with negative hours, before them."""
        return self.level_kwh(self.hours(level_kwh) + hours)


@dataclass(frozen=True)
class ChargerRules:
    """The case's `fleet.min_kw`, `fleet.taper_soc` and `fleet.at_once_kwh`."""

    min_kw: float = 0.0
    """A charger gives nothing or at least this, either way."""
    taper_soc: float | None = None
    """Charging power falls from this state of charge."""
    at_once_kwh: float = 0.0
    """Each driver gets this much at full power on plugging in."""

    def at_once_level_kwh(self, vehicles: Vehicles, *, needs_are_known: bool = True) -> Floats:
        """The level to which each battery is charged at once, and below which it is not drawn.

        A vehicle whose need is only estimated is offered the whole amount, and stops by itself.
        """
        level_kwh = vehicles.arrival_kwh + self.at_once_kwh * vehicles.charge_efficiency
        has_shown_need = needs_are_known | (vehicles.target_kwh <= vehicles.energy_kwh + 1e-6)
        return np.where(has_shown_need, np.minimum(level_kwh, vehicles.target_kwh), level_kwh)

    def at_once_kw(self, vehicles: Vehicles, *, needs_are_known: bool = True) -> Floats:
        """The least set-point under that rule in this slot. It is negative above the level."""
        level_kwh = self.at_once_level_kwh(vehicles, needs_are_known=needs_are_known)
        missing_kw = (level_kwh - vehicles.energy_kwh) / vehicles.dt_h
        charge_kw = np.maximum(missing_kw / vehicles.charge_efficiency, self.min_kw)
        charge_kw = np.minimum(charge_kw, vehicles.charge_kw)
        spare_kw = np.minimum(missing_kw, 0) * vehicles.discharge_efficiency
        return np.where(missing_kw > 1e-6, charge_kw, spare_kw)

    def taper(self, vehicles: Vehicles) -> Taper | None:
        return None if self.taper_soc is None else Taper(vehicles, self.taper_soc)

    def for_planning(self, vehicles: Vehicles) -> Vehicles:
        """Lower each rating to the mean power on the way to the target.

        A linear plan for these vehicles books as many hours as the taper takes.
        """
        if self.taper_soc is None:
            return vehicles
        taper = Taper(vehicles, self.taper_soc)
        start, target = vehicles.energy_kwh, vehicles.target_kwh
        slowed = (target > start + 1e-9) & (target > self.taper_soc * vehicles.battery_kwh)
        hours = taper.hours(target) - taper.hours(start)
        mean_kw = np.divide(vehicles.need_kwh, hours, out=vehicles.charge_kw.copy(), where=slowed)
        return vehicles.replace(charge_kw=mean_kw)

    def within_reach(self, vehicles: Vehicles) -> Vehicles:
        """Lower each need to what the stay allows under the taper."""
        if (taper := self.taper(vehicles)) is None:
            return vehicles
        stay_h = (vehicles.departure_slot - vehicles.arrival_slot) * vehicles.dt_h
        target = np.minimum(vehicles.target_kwh, taper.after_kwh(vehicles.energy_kwh, stay_h))
        return vehicles.replace(target_kwh=target)


def charger_rules(fleet: Fleet) -> ChargerRules | None:
    """None for ideal chargers."""
    taper_soc = None if fleet.taper_soc == 1 else fleet.taper_soc
    rules = ChargerRules(fleet.min_kw, taper_soc, fleet.at_once_kwh)
    return None if rules == ChargerRules() else rules
