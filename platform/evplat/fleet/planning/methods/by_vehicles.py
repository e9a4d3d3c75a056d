"""Solve the program whole, with a variable for each vehicle in each slot of its stay.

A peak makes column generation need hundreds of schedules. For a car park this is far quicker,
and it copes with a horizon of months.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from evplat.arrays import KW_PER_MW, Bools, Floats, Ints, total_by
from evplat.fleet.planning.methods import steady_hours
from evplat.fleet.planning.methods.choices import Solved, one_way, with_binaries, with_upper
from evplat.fleet.planning.plans import GivenSchedule, Plan
from evplat.fleet.planning.program import Complementarity, FleetProgram
from evplat.fleet.planning.vehicle_rows import cell_count
from evplat.solver.backends import GrowingProgram, solve
from evplat.solver.long_programs import solve_long
from evplat.solver.program import Program, Solution

MOST_CELLS = 500_000
LONG_H = 96
"""A longer horizon is too long for column generation."""
_FEW_CELLS = 10_000
_CROWDED = 50
# Beyond this the interior point method is quicker. It cannot restart, so a search gives it up.
_MOST_SIMPLEX_H = 35 * 24
_MOST_INTERIOR_SOLVES = 3
_MOST_CELLS_WITH_BINARIES = 20
_TRIES_OF_DIRECTIONS = 3
_IDLE_MW = 1e-9
# Per MWh, over a stay: equal prices are used earliest first, and by short stays before long ones.
_DELAY = 1e-3
# On a day's program, presolving and steepest-edge pricing take longer than they save.
_SHORT_OPTIONS = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}


class ByVehicles:
    """A `Method`. `optimum` solves a program as it stands; `earliest` breaks ties in its cost."""

    def __init__(
        self,
        fleet: FleetProgram,
        optimum: Callable[[Program], Solution] | None = None,
        *,
        earliest: bool = True,
    ) -> None:
        self._fleet = fleet
        cells = self._cells = fleet.add_cells()
        self._optimum = optimum or _WarmHighs(fleet)
        self._earliest = earliest
        charge, discharge = cells.charge_mw[cells.two_way], cells.two_way_discharge_mw
        self._pairs = Complementarity(
            charge.columns,
            discharge.columns,
            fleet.variables["cell_charge_mw"].upper[cells.two_way],
            fleet.variables["cell_discharge_mw"].upper,
        )
        self._shares_slots = False

    def __call__(self, program: Program) -> Solved:
        """Vehicles that would go both ways in a slot first share its time, and then take turns."""
        solved = self._solve(program)
        if self._pairs.both_run(solved.solution.x).any():
            self._shares_slots = True
            solved = self._solve(program, earliest=False)
        if not self._pairs.both_run(solved.solution.x).any():
            return solved
        is_large = cell_count(self._fleet.vehicles) > _MOST_CELLS_WITH_BINARIES
        if is_large or program.hessian is not None:
            return self._in_turns(program, solved.solution.x).with_bound(solved.bound)
        exact = with_binaries([self._pairs], program, self._solve, solved)
        held = one_way([self._pairs], program, exact.solution.x)
        return self._solve(held).with_bound(exact.bound)

    def _in_turns(self, program: Program, x: Floats) -> Solved:
        """The optimum with one direction in each cell. Those left idle then try the other."""
        pairs, cells = self._pairs, self._cells
        time_in = x[pairs.first] * pairs.most_second_mw
        time_out = x[pairs.second] * pairs.most_first_mw
        discharges = _discharging_turns(cells.vehicle[cells.two_way], time_in, time_out)
        discharges |= pairs.most_first_mw == 0
        for left in reversed(range(_TRIES_OF_DIRECTIONS)):
            barred = np.where(discharges, pairs.first, pairs.second)
            # Using equal prices earliest first bunches the flows, which makes for poor turns.
            solved = self._solve(with_upper(program, barred, 0.0), earliest=not left)
            x = solved.solution.x
            discharges ^= x[pairs.first] + x[pairs.second] <= _IDLE_MW
        return solved

    def _solve(self, program: Program, *, earliest: bool = True) -> Solved:
        variant = self._with_shared_slots(program) if self._shares_slots else program
        if earliest and self._earliest:
            cells, cost = self._cells, program.cost.copy()
            elapsed = cells.into_stay / cells.counts[cells.vehicle]
            cost[cells.charge_mw.columns] += _DELAY * (1 + elapsed) * self._fleet.dt_h
            cost[self._pairs.second] += _DELAY * self._fleet.dt_h
            variant = replace(variant, cost=cost)
        solution = self._optimum(variant)
        solution = replace(solution, objective=program.value(solution.x))
        return Solved(self._plan(solution), solution)

    def _with_shared_slots(self, program: Program) -> Program:
        """`charge/most_in + discharge/most_out <= 1` in each cell."""
        pairs, count = self._pairs, len(self._pairs.first)
        most_in_kw, most_out_kw = pairs.most_first_mw * KW_PER_MW, pairs.most_second_mw * KW_PER_MW
        places = np.tile(np.arange(count), 2), np.r_[pairs.first, pairs.second]
        rows = sparse.csr_array(
            (np.r_[most_out_kw, most_in_kw], places), (count, len(program.cost))
        )
        return program.with_rows(rows, np.full(count, -np.inf), most_in_kw * pairs.most_second_mw)

    def _plan(self, solution: Solution) -> Plan:
        cells, vehicles, slots = self._cells, self._fleet.vehicles, self._fleet.slots
        net_mw = solution.x[cells.charge_mw.columns]
        net_mw[cells.two_way] -= solution.x[self._pairs.second]
        places = cells.vehicle, cells.slot
        schedule_kw = sparse.csc_array((net_mw * KW_PER_MW, places), (len(vehicles), slots))
        return Plan(
            vehicles,
            total_by(cells.slot, np.maximum(net_mw, 0) * cells.chance, slots),
            total_by(cells.slot, np.maximum(-net_mw, 0) * cells.chance, slots),
            float(solution.x[cells.unserved_mwh.columns].sum()),
            solution.objective,
            solution.gap,
            GivenSchedule(schedule_kw),
            _sparse_kw=schedule_kw,
        )


def _discharging_turns(vehicle: Ints, time_in: Floats, time_out: Floats) -> Bools:
    """The cells that are to discharge, if those that spend time on both ways take turns."""
    share = np.divide(time_out, time_in + time_out, out=0 * time_in, where=time_out > 1e-15)
    total = np.cumsum(share)
    total -= (total - share)[np.searchsorted(vehicle, vehicle)]
    # A turn to discharge comes late, since charging too little would leave a driver short.
    return np.asarray(np.floor(total + 0.25) > np.floor(total - share + 0.25))


class _WarmHighs:
    """Solves variants of a program, each from the last basis. In kW, tolerances are small."""

    def __init__(self, fleet: FleetProgram) -> None:
        self._fleet = fleet
        self._loaded: GrowingProgram | None = None
        is_long = fleet.slots * fleet.dt_h > _MOST_SIMPLEX_H
        self._interior_solves_left = _MOST_INTERIOR_SOLVES if is_long else 0

    def __call__(self, program: Program) -> Solution:
        if program.integer is None and steady_hours.suits(self._fleet):
            return steady_hours.solve_steady(self._fleet, program)
        in_kw = program.scaled(KW_PER_MW)
        if program.integer is not None or program.hessian is not None:
            solution = solve(in_kw)
        elif self._interior_solves_left:
            self._interior_solves_left -= 1
            solution = solve_long(in_kw)
        elif self._loaded is None:
            self._loaded = self._load(in_kw)
            solution = self._loaded.solve()
        else:
            self._loaded.change_to(in_kw)
            solution = self._loaded.solve()
        x = solution.x / program.scale_of_columns(KW_PER_MW)
        return Solution(x, solution.duals, solution.objective / KW_PER_MW, solution.gap / KW_PER_MW)

    def _load(self, program: Program) -> GrowingProgram:
        fleet, cells = self._fleet, len(self._fleet.add_cells().slot)
        if program.matrix.shape != (fleet.height, fleet.width):  # a user has added to it
            return GrowingProgram(program)
        if fleet.slots * fleet.dt_h > LONG_H and cells > _FEW_CELLS:
            # A peak over many vehicles stalls the simplex method, but only that can restart.
            stalls = cells > _CROWDED * fleet.slots and fleet.deterrent and not fleet.staircases
            return GrowingProgram(program, {"solver": "ipm"} if stalls else {})
        if "meter" in fleet.complementarities:
            # The slots that export are read off one of many equal optima. The one that the start
            # below leads to can make for a poorer choice.
            return GrowingProgram(program, {"presolve": "off"})
        loaded = GrowingProgram(program, _SHORT_OPTIONS)
        # Finding that the totals are sums would take half of the simplex method's steps.
        totals = "charge_mw", "discharge_mw", "unserved_mwh"
        columns = [fleet.variables[name].columns for name in ("net_mw", *totals)]
        rows = [
            fleet.constraints[name].rows for name in ("net", *map("cell_sum_{}".format, totals))
        ]
        loaded.start_with(np.concatenate(columns), np.concatenate(rows))
        return loaded
