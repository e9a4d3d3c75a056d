"""A battery's energy balance. Every planning method takes it from here."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from evplat.arrays import Floats
from evplat.fleet.vehicles import Vehicles
from evplat.solver.expressions import Expression

_Flow = TypeVar("_Flow", Floats, Expression)


class Storage(Protocol):
    """Vehicles, or a stationary battery."""

    @property
    def charge_efficiency(self) -> Floats | float: ...

    @property
    def discharge_efficiency(self) -> Floats | float: ...


def energy_change(storage: Storage, charge: _Flow, discharge: _Flow, dt_h: float) -> _Flow:
    """What a slot at these metered powers adds: `(eta_c*charge - discharge/eta_d)*dt`."""
    stored, drawn = dt_h * storage.charge_efficiency, dt_h / storage.discharge_efficiency
    return charge * stored - discharge * drawn


def energy_after_kwh(vehicles: Vehicles, net_kw: Floats) -> Floats:
    """What each battery holds after a slot at these powers, or after vehicles by slots of them."""
    charge_kw, discharge_kw = np.maximum(net_kw, 0), np.maximum(-net_kw, 0)
    if net_kw.ndim == 2:
        charge_kw, discharge_kw = charge_kw.sum(axis=1), discharge_kw.sum(axis=1)
    return vehicles.energy_kwh + energy_change(vehicles, charge_kw, discharge_kw, vehicles.dt_h)


class Efficiencies(NamedTuple):
    """The balance's two factors, for the compiled methods that cannot call it."""

    charge: Floats
    discharge: Floats

    @classmethod
    def of(cls, vehicles: Vehicles) -> "Efficiencies":
        one, zero = np.ones(1), np.zeros(1)
        stored = energy_change(vehicles, one, zero, 1.0)
        drawn = -energy_change(vehicles, zero, one, 1.0)
        return cls(stored, np.round(1 / drawn, 14))  # 1/(1/0.9) is not quite 0.9
