"""The plain model of a fleet: variables for every vehicle in every slot of its stay."""

from itertools import count

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from evplat.arrays import KW_PER_MW, Bools, Floats
from evplat.fleet.planning.directions import discharging_turns
from evplat.fleet.planning.grouped import TightLimits
from evplat.fleet.vehicles import Vehicles


class VehicleEquations:
    """Adds to a model, for each cell (a vehicle in a slot of its stay), in kW and kWh:

        energy = previous energy + (eta_c*charge - discharge/eta_d)*dt
        min <= energy <= max;  last energy + eta_c*unserved >= target

    and makes the fleet's totals the sums over vehicles.
    """

    def __init__(self, model: linopy.Model, vehicles: Vehicles, slots: int, name: str) -> None:
        self._model = model
        self._prefix = f"{name}_cell_"
        self._shape = (len(vehicles), slots)
        self._fixed_directions: list[str] = []
        self._count = count()
        presence = vehicles.presence(slots)
        self._vehicle, self._slot = np.nonzero(presence)
        self._cell = pd.RangeIndex(len(self._vehicle), name=f"{name}_cell")
        share, own = presence[self._vehicle, self._slot], vehicles[self._vehicle]
        self._most_charge = own.charge_kw * share
        self._most_discharge = own.discharge_kw * share
        self._charge = self._variable("charge_kw", 0 * share, self._most_charge)
        self._discharge = self._variable("discharge_kw", 0 * share, self._most_discharge)
        first = np.diff(self._vehicle, prepend=-1) != 0
        last = np.roll(first, -1)
        self._unserved = self._variable("unserved_kwh", 0 * share, np.where(last, np.inf, 0))
        energy = self._variable("energy_kwh", own.min_kwh, own.max_kwh)
        previous = energy.roll({self._cell.name: 1}) * self._cells(~first * 1.0)
        stored = self._charge * self._cells(own.charge_efficiency * own.dt_h)
        drawn = self._discharge * self._cells(own.dt_h / own.discharge_efficiency)
        start = self._cells(np.where(first, own.energy_kwh, 0))
        model.add_constraints(
            energy - previous - stored + drawn == start, name=f"{self._prefix}battery"
        )
        reached = energy + self._unserved * self._cells(own.charge_efficiency)
        target = self._cells(own.target_kwh)
        model.add_constraints(
            reached >= target, name=f"{self._prefix}target", mask=self._cells(last)
        )

    def tie(
        self,
        charge_mw: linopy.Variable,
        discharge_mw: linopy.Variable,
        unserved_mwh: linopy.Variable,
    ) -> None:
        slots = charge_mw.indexes["slot"]
        by_slot = self._cells(self._slot).rename("slot")
        for total, cells in ((charge_mw, self._charge), (discharge_mw, self._discharge)):
            summed = (1 * cells).groupby(by_slot).sum().reindex(slot=slots).fillna(0)
            self._model.add_constraints(
                KW_PER_MW * total - summed == 0, name=self._prefix + total.name
            )
        short = KW_PER_MW * unserved_mwh - self._unserved.sum()
        self._model.add_constraints(short == 0, name=self._prefix + unserved_mwh.name)

    def tie_each(self, charge_kw: linopy.Variable, discharge_kw: linopy.Variable) -> None:
        """Make variables by vehicle and slot equal to the cells."""
        at = {"vehicle": self._cells(self._vehicle), "slot": self._cells(self._slot)}
        for by_vehicle, cells in ((charge_kw, self._charge), (discharge_kw, self._discharge)):
            labels = np.column_stack([by_vehicle.labels.isel(at).values, cells.labels.values])
            dims = (self._cell.name, "_term")
            factors = np.broadcast_to([1.0, -1.0], labels.shape)
            terms = xr.Dataset(
                {"coeffs": (dims, factors), "vars": (dims, labels)}, {self._cell.name: self._cell}
            )
            difference = linopy.LinearExpression(terms, self._model)
            self._model.add_constraints(difference == 0, name=self._prefix + by_vehicle.name)

    def hold(self, limits: TightLimits) -> None:
        """Keep each group's net power within its limits."""
        members, least_kw, most_kw = limits.rows(self._vehicle, self._slot)
        row, cell = members.nonzero()
        net = (self._charge - self._discharge).isel({self._cell.name: cell})
        by_row = xr.DataArray(row, dims=self._cell.name, name=f"{self._prefix}group")
        totals = net.assign_coords({self._cell.name: np.arange(len(row))}).groupby(by_row).sum()
        for way, sign, limit_kw in (("import", 1, most_kw), ("export", -1, -least_kw)):
            limit = xr.DataArray(limit_kw, [totals.indexes[str(by_row.name)]])
            self._model.add_constraints(
                sign * totals <= limit.where(np.isfinite(limit), 0),
                name=f"{self._prefix}group_{way}",
                mask=np.isfinite(limit),
            )

    def solution_kw(self) -> tuple[Floats, Floats]:
        """Charging and discharging, vehicles by slots."""
        charge, discharge = np.zeros((2, *self._shape))
        charge[self._vehicle, self._slot] = self._charge.solution.values
        discharge[self._vehicle, self._slot] = self._discharge.solution.values
        return charge, discharge

    def share_slots(self) -> bool:
        """Let the two directions share a slot's time, at most. False if they already do."""
        if (name := f"{self._prefix}one_slot") in self._model.constraints:
            return False
        most_in, most_out = self._cells(self._most_charge), self._cells(self._most_discharge)
        self._model.add_constraints(
            self._charge * most_out + self._discharge * most_in <= most_in * most_out, name=name
        )
        return True

    def fix_directions(self) -> None:
        """Hold each cell to its present direction. Those that go both ways take turns."""
        self._fixed_directions.append(name := f"{self._prefix}direction_{next(self._count)}")
        time_in = self._charge.solution.values * self._most_discharge
        time_out = self._discharge.solution.values * self._most_charge
        out = discharging_turns(self._vehicle, time_in, time_out) | (self._most_charge == 0)
        idle = self._charge * self._cells(out * 1.0) + self._discharge * self._cells(~out * 1.0)
        self._model.add_constraints(idle <= 0, name=name)

    def choose_directions(self, overlap: Bools) -> None:
        """Give these vehicles, in these slots, a binary for charging or discharging."""
        cells = overlap[self._vehicle, self._slot]
        name = f"{self._prefix}direction_{next(self._count)}"
        at = {self._cell.name: np.flatnonzero(cells)}
        charging = self._model.add_variables(binary=True, coords=[self._cell[cells]], name=name)
        most_in, most_out = (
            self._cells(kw).isel(at) for kw in (self._most_charge, self._most_discharge)
        )
        self._model.add_constraints(
            self._charge.isel(at) - charging * most_in <= 0, name=f"{name}_in"
        )
        self._model.add_constraints(
            self._discharge.isel(at) + charging * most_out <= most_out, name=f"{name}_out"
        )

    def release(self) -> None:
        """Undo the directions that were kept for an earlier objective."""
        while self._fixed_directions:
            self._model.remove_constraints(self._fixed_directions.pop())

    def remove(self) -> None:
        """Take these equations out of the model."""
        for name in [name for name in self._model.constraints if name.startswith(self._prefix)]:
            self._model.remove_constraints(name)
        for name in [name for name in self._model.variables if name.startswith(self._prefix)]:
            self._model.remove_variables(name)

    def _cells(self, values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, [self._cell])

    def _variable(self, label: str, lower: Floats, upper: Floats) -> linopy.Variable:
        bounds = self._cells(lower), self._cells(upper)
        return self._model.add_variables(*bounds, name=self._prefix + label)
