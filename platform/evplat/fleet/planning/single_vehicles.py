"""Variables by vehicle and slot, for a strategy's constraints on single vehicles."""

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from evplat.arrays import Floats
from evplat.fleet.planning.equations import VehicleEquations
from evplat.fleet.vehicles import Vehicles


@dataclass(frozen=True)
class SingleVehicles:
    charge_kw: linopy.Variable
    discharge_kw: linopy.Variable
    energy_kwh: linopy.Variable


def add_single_vehicles(
    model: linopy.Model, vehicles: Vehicles, slot: pd.Index, equations: VehicleEquations | None
) -> SingleVehicles:
    """They exist outside a stay too, since linopy skips a missing variable without a word.

    A fleet without vehicles has no `equations`.
    """
    vehicle = pd.Index(vehicles.id, name="vehicle")
    if not vehicle.is_unique:
        raise ValueError("two vehicles have the same id. Give each its own with replace(id=...)")

    def each(values: Floats) -> xr.DataArray:
        return xr.DataArray(values, [vehicle])

    most = xr.DataArray(np.where(vehicles.presence(len(slot)) > 0, np.inf, 0), [vehicle, slot])
    charge = model.add_variables(0, most, name="fleet_vehicle_charge_kw")
    discharge = model.add_variables(0, most, name="fleet_vehicle_discharge_kw")
    energy = model.add_variables(coords=[vehicle, slot], name="fleet_vehicle_energy_kwh")
    if equations is not None:
        equations.tie_each(charge, discharge)
        first = xr.DataArray(slot == 0, [slot])
        previous = energy.roll(slot=1) * (1.0 - first)
        stored = charge * each(vehicles.charge_efficiency * vehicles.dt_h)
        drawn = discharge * each(vehicles.dt_h / vehicles.discharge_efficiency)
        model.add_constraints(
            energy - previous - stored + drawn == each(vehicles.energy_kwh) * first,
            name="fleet_vehicle_battery",
        )
    return SingleVehicles(charge, discharge, energy)
