"""A site's model with a variable for each vehicle in each slot of its stay, as plain matrices.

A peak makes column generation need hundreds of schedules. For a car park this is far quicker,
and it copes with a horizon of months. It works in kW, so that the solver's tolerances are small.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from evplat.arrays import KW_PER_MW, Floats, Ints
from evplat.fleet.planning.choices import Solved, choose
from evplat.fleet.planning.directions import discharging_turns
from evplat.fleet.planning.grouped import TightLimits
from evplat.fleet.planning.plans import Plan, cells
from evplat.fleet.planning.response import OVERLAP_KW
from evplat.fleet.planning.site_model import TOTALS, SiteModel
from evplat.fleet.vehicles import Vehicles
from evplat.solver.backends import GrowingProgram
from evplat.solver.program import Program

MOST_CELLS = 500_000
_MOST_CELLS_IN_DAYS = 30_000
_LONG_H = 96
_FEW_CELLS = 10_000
# On a day's program, presolving and steepest-edge pricing take longer than they save.
_SHORT_OPTIONS = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
_CROWDED = 50
_TRIES_OF_DIRECTIONS = 3
# Per MWh, over a stay: equal prices are used earliest first, and by short stays before long ones.
_DELAY = 1e-3


def suits(vehicles: Vehicles, model: SiteModel) -> bool:
    return cells(vehicles) <= (MOST_CELLS if is_long(model) else _MOST_CELLS_IN_DAYS)


def is_long(model: SiteModel) -> bool:
    """Whether the horizon is too long for column generation."""
    return model.slots * model.dt_h > _LONG_H


def plan_directly(
    vehicles: Vehicles, model: SiteModel, price: Floats, vehicle_price: Floats | None = None
) -> Plan:
    return choose(model, _Direct(vehicles, model, price, vehicle_price).solve)


class _Matrix:
    """Columns and rows that are added to a program."""

    def __init__(self, program: Program) -> None:
        entries = program.matrix.tocoo()
        self._cost = [program.cost]
        self._lower = [program.lower * KW_PER_MW]
        self._upper = [program.upper * KW_PER_MW]
        self._row_lower = [program.row_lower * KW_PER_MW]
        self._row_upper = [program.row_upper * KW_PER_MW]
        self._factors = [entries.data]
        self._rows = [entries.row]
        self._columns = [entries.col]

    def columns(self, cost: Floats, lower: Floats, upper: Floats) -> Ints:
        first = sum(map(len, self._cost))
        self._cost.append(cost)
        self._lower.append(lower)
        self._upper.append(upper)
        return first + np.arange(len(cost))

    def rows(self, lower: Floats, upper: Floats) -> Ints:
        first = sum(map(len, self._row_lower))
        self._row_lower.append(lower)
        self._row_upper.append(upper)
        return first + np.arange(len(lower))

    def put(self, rows: Ints, columns: Ints, factors: Floats | float) -> None:
        self._rows.append(rows)
        self._columns.append(columns)
        self._factors.append(np.zeros(len(rows)) + factors)

    def program(self) -> Program:
        cost, row_lower = np.concatenate(self._cost), np.concatenate(self._row_lower)
        places = np.concatenate(self._rows), np.concatenate(self._columns)
        return Program(
            cost=cost,
            lower=np.concatenate(self._lower),
            upper=np.concatenate(self._upper),
            matrix=sparse.csc_array(
                (np.concatenate(self._factors), places), (len(row_lower), len(cost))
            ),
            row_lower=row_lower,
            row_upper=np.concatenate(self._row_upper),
        )


class _Direct:
    def __init__(
        self, vehicles: Vehicles, model: SiteModel, price: Floats, vehicle_price: Floats | None
    ) -> None:
        self._vehicles = vehicles
        self._model = model
        self._site_columns = model.columns
        site_program = model.program(price)
        self._site_cost = site_program.cost
        self._lay_cells()
        self._cell_cost = np.zeros(len(self._slot))
        if vehicle_price is not None:
            self._cell_cost = vehicle_price[self._vehicle, self._slot] * vehicles.dt_h
        matrix = _Matrix(site_program)
        self._add_flows(matrix)
        self._add_batteries(matrix)
        self._add_groups(matrix)
        self._program = matrix.program()
        if is_long(model) and len(self._slot) > _FEW_CELLS:
            self._solver = GrowingProgram(self._program, self._long_options())
        elif any(either.first == "import_mw" for either in model.eithers):
            # The slots that export are read off one of many equal optima. The one that the start
            # below leads to can make for a poorer choice.
            self._solver = GrowingProgram(self._program, {"presolve": "off"})
        else:
            self._solver = GrowingProgram(self._program, _SHORT_OPTIONS)
            # Finding that the totals are sums would take half of the simplex method's steps.
            sums = np.concatenate([self._site_columns[name] for name in ("net_mw", *TOTALS)])
            self._solver.start_with(sums, np.concatenate([model.net_rows, *self._total_rows]))
        self._shares_slots = False

    def _long_options(self) -> dict[str, str]:
        model = self._model
        # A peak over many vehicles stalls the simplex method, but only that can restart for a step.
        crowded = len(self._slot) > _CROWDED * model.slots
        return {"solver": "ipm"} if crowded and model.site.peaks and not model.staircases else {}

    def _lay_cells(self) -> None:
        """A cell is a vehicle in a slot of its stay. Those that can do nothing have none."""
        vehicles = self._vehicles
        start, end = np.maximum(vehicles.arrival_slot, 0), vehicles.departure_slot
        idle = (vehicles.max_kwh - vehicles.energy_kwh < 1e-9) & (vehicles.discharge_kw == 0)
        first = start.astype(np.int64)
        counts = np.where(idle | (end <= start), 0, np.ceil(end).astype(np.int64) - first)
        self._vehicle = own = np.repeat(np.arange(len(vehicles)), counts)
        self._into_stay = np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
        self._slot = slot = first[own] + self._into_stay
        self._share = np.minimum(end[own], slot + 1) - np.maximum(start[own], slot)
        self._elapsed = self._into_stay / counts[own]
        self._two_way = np.flatnonzero(vehicles.discharge_kw[own] > 0)
        """The cells of vehicles that can discharge."""

    def _add_flows(self, matrix: _Matrix) -> None:
        """Each cell's power, and the fleet's totals as their sums."""
        vehicles, own, two_way = self._vehicles, self._vehicle, self._two_way
        delay = _DELAY * (1 + self._elapsed) * vehicles.dt_h
        most_kw = vehicles.charge_kw[own] * self._share
        self._charge = matrix.columns(self._cell_cost + delay, 0 * most_kw, most_kw)
        most_kw = (vehicles.discharge_kw[own] * self._share)[two_way]
        self._discharge = matrix.columns(0 * most_kw + _DELAY * vehicles.dt_h, 0 * most_kw, most_kw)
        none = np.zeros(len(vehicles))
        self._unserved = matrix.columns(none, none, none + np.inf)
        self._total_rows: list[Ints] = []
        for name, columns, slots in (
            ("charge_mw", self._charge, self._slot),
            ("discharge_mw", self._discharge, self._slot[two_way]),
            ("unserved_mwh", self._unserved, np.zeros(len(vehicles), np.int64)),
        ):
            totals = self._site_columns[name]
            rows = matrix.rows(np.zeros(len(totals)), np.zeros(len(totals)))
            self._total_rows.append(rows)
            matrix.put(rows, totals, -1.0)
            matrix.put(rows[slots], columns, 1.0)

    def _add_batteries(self, matrix: _Matrix) -> None:
        """Each vehicle's target; and the level in each cell, where it can fall."""
        vehicles, own, two_way = self._vehicles, self._vehicle, self._two_way
        stored = (vehicles.charge_efficiency * vehicles.dt_h)[own]
        drawn = (vehicles.dt_h / vehicles.discharge_efficiency)[own[two_way]]
        top_kwh = np.maximum(vehicles.max_kwh, vehicles.target_kwh) - vehicles.energy_kwh
        targets = matrix.rows(vehicles.target_kwh - vehicles.energy_kwh, top_kwh)
        matrix.put(targets[own], self._charge, stored)
        matrix.put(targets[own[two_way]], self._discharge, -drawn)
        matrix.put(targets, self._unserved, vehicles.charge_efficiency)
        if len(beyond := np.flatnonzero(vehicles.target_kwh > vehicles.max_kwh)):
            short_kwh = (vehicles.target_kwh - vehicles.max_kwh)[beyond]
            rows = matrix.rows(short_kwh, short_kwh + np.inf)
            matrix.put(rows, self._unserved[beyond], vehicles.charge_efficiency[beyond])
        if not len(two_way):
            return
        theirs, later = own[two_way], self._into_stay[two_way] > 0
        level = matrix.columns(0 * drawn, vehicles.min_kwh[theirs], vehicles.max_kwh[theirs])
        start_kwh = np.where(later, 0.0, vehicles.energy_kwh[theirs])
        rows = matrix.rows(start_kwh, start_kwh)
        matrix.put(rows, level, 1.0)
        matrix.put(rows[later], level[later] - 1, -1.0)
        matrix.put(rows, self._charge[two_way], -stored[two_way])
        matrix.put(rows, self._discharge, drawn)

    def _add_groups(self, matrix: _Matrix) -> None:
        if (groups := self._model.site.groups) is not None:
            tight = TightLimits(self._vehicles, groups.between(0, self._model.slots))
            members, least_kw, most_kw = tight.rows(self._vehicle, self._slot)
            rows = matrix.rows(least_kw, most_kw)
            for columns, own, sign in (
                (self._charge, members, 1.0),
                (self._discharge, members[:, self._two_way], -1.0),
            ):
                row, cell = own.nonzero()
                matrix.put(rows[row], columns[cell], sign)

    def solve(self, uppers: Mapping[str, Floats]) -> Solved:
        """Vehicles that would go both ways in a slot first share its time, and then take turns."""
        upper = self._program.upper.copy()
        for name, most in uppers.items():
            upper[self._site_columns[name]] = most * KW_PER_MW
        x = self._optimum(upper)
        if self._goes_both_ways(x):
            self._share_slots()
            x = self._optimum(upper, earliest=False)
        bound = self._objective(x)
        if self._goes_both_ways(x):
            x = self._one_way(x, upper)
        objective = self._objective(x)
        values = {name: x[at] / KW_PER_MW for name, at in self._site_columns.items()}
        return Solved(replace(self._plan(x, objective), gap=max(objective - bound, 0.0)), values)

    def _optimum(self, upper: Floats, *, earliest: bool = True) -> Floats:
        """Using equal prices earliest first bunches the flows, which makes for poor turns."""
        cost, loaded = self._program.cost, self._solver.program
        if not earliest:
            cost = np.pad(self._site_cost, (0, len(cost) - len(self._site_cost)))
            cost[self._charge] = self._cell_cost
        if cost is not loaded.cost or not np.array_equal(upper, loaded.upper):
            self._solver.reprice(cost, upper)
        return self._solver.solve().x

    def _objective(self, x: Floats) -> float:
        cost = self._site_cost @ x[: len(self._site_cost)] + self._cell_cost @ x[self._charge]
        return float(cost / KW_PER_MW)

    def _goes_both_ways(self, x: Floats) -> bool:
        both_kw = np.minimum(x[self._charge[self._two_way]], x[self._discharge])
        return bool((both_kw > OVERLAP_KW).any())

    def _share_slots(self) -> None:
        """`charge/most_in + discharge/most_out <= 1` in each cell."""
        if self._shares_slots:
            return
        charge, discharge = self._charge[self._two_way], self._discharge
        most_in, most_out = self._program.upper[charge], self._program.upper[discharge]
        places = np.tile(np.arange(len(charge)), 2), np.r_[charge, discharge]
        shape = len(charge), len(self._program.cost)
        rows = sparse.csr_array((np.r_[most_out, most_in], places), shape)
        self._solver.add_rows(rows, np.full(len(charge), -np.inf), most_in * most_out)
        self._shares_slots = True

    def _one_way(self, x: Floats, upper: Floats) -> Floats:
        """The optimum with one direction in each cell. Those left idle then try the other."""
        charge, discharge = self._charge[self._two_way], self._discharge
        time_in, time_out = x[charge] * upper[discharge], x[discharge] * upper[charge]
        out = discharging_turns(self._vehicle[self._two_way], time_in, time_out)
        out |= upper[charge] == 0
        for left in reversed(range(_TRIES_OF_DIRECTIONS)):
            one_way = upper.copy()
            one_way[np.where(out, charge, discharge)] = 0.0
            x = self._optimum(one_way, earliest=not left)
            out ^= x[charge] + x[discharge] <= OVERLAP_KW
        return x

    def _plan(self, x: Floats, objective: float) -> Plan:
        net_kw, slots = x[self._charge], self._model.slots
        net_kw[self._two_way] -= x[self._discharge]
        places = self._vehicle, self._slot
        schedule = sparse.csc_array((net_kw, places), (len(self._vehicles), slots))
        return Plan(
            self._vehicles,
            np.bincount(self._slot, np.maximum(net_kw, 0), slots) / KW_PER_MW,
            np.bincount(self._slot, np.maximum(-net_kw, 0), slots) / KW_PER_MW,
            float(x[self._unserved].sum() / KW_PER_MW),
            objective,
            0.0,
            schedule.toarray,
            _sparse_kw=schedule,
        )
