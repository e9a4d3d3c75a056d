"""The fleet as a ready block of a strategy's linopy model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from evplat.arrays import Floats
from evplat.fleet.planning.billing import Billing
from evplat.fleet.planning.choices import Solved, choose
from evplat.fleet.planning.column_generation import GAP, Link, StalledError
from evplat.fleet.planning.directions import MOST_CELLS_WITH_DIRECTIONS
from evplat.fleet.planning.equations import VehicleEquations
from evplat.fleet.planning.grouped import GroupResponder, responder_for
from evplat.fleet.planning.plans import (
    Plan,
    Site,
    cells,
    patience_for,
    plan_from,
    plan_of,
    solve_fleets,
)
from evplat.fleet.planning.response import OVERLAP_KW, Mix, Responder
from evplat.fleet.planning.single_vehicles import SingleVehicles, add_single_vehicles
from evplat.fleet.planning.site_linopy import add_site, labelled
from evplat.fleet.planning.site_model import TOTALS, SiteModel
from evplat.fleet.vehicles import Vehicles
from evplat.solver.models import ModelMatrices, is_plain, solve_model
from evplat.solver.program import Solution

_MOST_CELLS_WITH_INTEGERS = 500
# A quadratic master needs about a schedule a slot, so its work grows faster than the horizon.
_CELLS_PER_SQUARED_SLOT = 0.1
_MOST_SLOTS_BY_COLUMNS = 100


class FleetBlock:
    """Adds a fleet to a model, exposes its totals by `slot`, and solves the model.

    Write the objective and any constraints on `charge_mw`, `discharge_mw`, `net_mw` and
    `unserved_mwh`, then call `solve` here rather than on the model. Batteries, stays and the
    site's limits hold whatever else the model says. The `vehicle_` variables reach single vehicles.
    """

    def __init__(
        self, model: linopy.Model, vehicles: Vehicles, site: Site, solver: str = "highs"
    ) -> None:
        vehicles = site.for_planning(vehicles)
        self.model = model
        self.vehicles = vehicles
        self.site = site
        self._solver = solver
        self.slot = pd.RangeIndex(len(site.import_limit_mw), name="slot")
        self._billing = Billing.suiting(site, vehicles)
        self._site_model = SiteModel(site, self._billing, vehicles.dt_h)
        self._variables = add_site(model, self._site_model)
        self.charge_mw = self._variables["charge_mw"]
        self.discharge_mw = self._variables["discharge_mw"]
        self.net_mw = self._variables["net_mw"]
        self.unserved_mwh = self._variables["unserved_mwh"]
        # linopy takes no constant in an objective, so a fixed variable carries it.
        self._fixed: linopy.Variable | None = None
        if site.session_cost or site.billed_price is not None:
            fixed = self._billing.fixed_cost(vehicles)
            self._fixed = model.add_variables(fixed, fixed, name="fleet_fixed_cost")
        self._single: SingleVehicles | None = None
        self._values: dict[str, Floats] = {}
        """The site's variables in the last solve."""
        self._responder = responder_for(vehicles, len(self.slot), self.site.groups)
        self._mix: Mix = []
        self._equations: VehicleEquations | None = None

    def by_slot(self, values: ArrayLike) -> xr.DataArray:
        """A number, or a value for each slot, labelled for use with the block's variables."""
        return xr.DataArray(np.broadcast_to(np.asarray(values, float), len(self.slot)), [self.slot])

    def by_vehicle(self, values: ArrayLike) -> xr.DataArray:
        """A number, a value for each vehicle, or vehicles by slots, labelled likewise."""
        values = np.asarray(values, float)
        vehicle = pd.Index(self.vehicles.id, name="vehicle")
        if values.ndim == 2:
            return xr.DataArray(values, [vehicle, self.slot])
        return xr.DataArray(np.broadcast_to(values, len(vehicle)), [vehicle])

    @property
    def vehicle_charge_kw(self) -> linopy.Variable:
        """By `vehicle` (its id) and `slot`; zero outside a stay.

        Asking for any `vehicle_` variable writes each vehicle's equations into the model, which
        suits hundreds of vehicles, not millions.
        """
        return self._single_vehicles().charge_kw

    @property
    def vehicle_discharge_kw(self) -> linopy.Variable:
        """By `vehicle` and `slot`; zero outside a stay."""
        return self._single_vehicles().discharge_kw

    @property
    def vehicle_energy_kwh(self) -> linopy.Variable:
        """In the battery at each slot's end. Outside a stay it is as on arrival or departure."""
        return self._single_vehicles().energy_kwh

    def cost(
        self, price: ArrayLike = 0.0, slope: ArrayLike | None = None
    ) -> linopy.LinearExpression | linopy.QuadraticExpression:
        """Net energy at a price per MWh, plus the case's charges, less what drivers pay.

        It holds any rise of a demand charge's peak, and the running of the site's battery.
        With `slope`, each further MW costs that much more per MWh: `slope*net^2*dt/2` is added.
        """
        costs, dt_h = self._site_model.costs(price), self.vehicles.dt_h
        linear = np.concatenate(list(costs.values()))
        labels = np.concatenate([self._variables[name].labels.values.ravel() for name in costs])
        if self._fixed is not None:
            linear = np.append(linear, 1.0)
            labels = np.append(labels, self._fixed.labels.item())
        # linopy's operators cost milliseconds each, which adds up over rounds. This skips them.
        if slope is None:
            terms = {"coeffs": ("_term", linear), "vars": ("_term", labels), "const": 0.0}
            return linopy.LinearExpression(xr.Dataset(terms), self.model)
        net = self.net_mw.labels.values
        squares = np.broadcast_to(np.asarray(slope, float) * dt_h / 2, len(net))
        pairs = np.array([np.r_[labels, net], np.r_[np.full_like(labels, -1), net]])
        terms = {"coeffs": ("_term", np.r_[linear, squares]), "vars": (("_factor", "_term"), pairs)}
        return linopy.QuadraticExpression(xr.Dataset(terms | {"const": 0.0}), self.model)

    def update(self, vehicles: Vehicles) -> None:
        """Put other vehicles in the block. The next solve starts from the last one's prices.

        For re-planning, this is several times faster than a new model.
        """
        if self._single is not None:
            raise ValueError(
                "update() would drop the constraints on single vehicles. Build a new model for "
                "other vehicles"
            )
        vehicles = self.site.for_planning(vehicles)
        self.vehicles = vehicles
        self._responder = responder_for(vehicles, len(self.slot), self.site.groups)
        self._mix = self._responder.repeat(self._mix)
        if self._fixed is not None:
            fixed = self._billing.fixed_cost(vehicles)
            self._fixed.update(lower=fixed, upper=fixed)
        if self._equations is not None:
            self._equations.remove()
            self._equations = None

    def extend(self, vehicles: Vehicles) -> Plan | None:
        """Schedule other vehicles by the prices that the last solve found, without solving.

        That suits a large fleet's true arrivals, in place of the forecast ones. It ignores the
        site's limits and proves no gap. None if the last solve went vehicle by vehicle, or
        was bound by limits on groups.
        """
        if (
            self._equations is not None
            or not self._mix
            or isinstance(self._responder, GroupResponder)
        ):
            return None
        responder = Responder(self.site.for_planning(vehicles), len(self.slot))
        return plan_of(responder, responder.repeat(self._mix), np.nan, np.nan)

    def solve(
        self,
        method: Literal["auto", "columns", "vehicles"] = "auto",
        tolerance: float = GAP,
        *,
        plan_only: bool = False,
    ) -> Plan:
        """Solve the model, whose variables then hold their solutions. It can be solved again.

        `columns` never looks at single vehicles and stops at a relative gap of `tolerance`.
        `vehicles` writes the equations of each one into the model. `plan_only` may leave the
        variables' solutions as they were: linopy takes longer to store them than a small solve.
        """
        if self.unserved_mwh.labels.item() not in self.model.objective.vars.values:
            raise ValueError("the objective ignores drivers' needs: add the block's cost() to it")

        def solve(uppers: Mapping[str, Floats]) -> Solved:
            self._bound(uppers)
            try:
                return Solved(self._solve(method, tolerance, plan_only), self._values)
            finally:
                self._bound({name: self._site_model.variables[name].upper for name in uppers})

        plan = choose(self._site_model, solve, -1.0 if self.model.objective.sense == "max" else 1.0)
        return self._billing.corrected(plan, self._cost_weight())

    def _bound(self, uppers: Mapping[str, Floats]) -> None:
        for name, upper in uppers.items():
            dimension = self._site_model.variables[name].dimension
            self._variables[name].data["upper"] = labelled(upper, dimension)

    def _cost_weight(self) -> float:
        """How many times the objective holds `cost`: -1 where a profit is maximised."""
        if self._fixed is None:
            return 0.0
        terms = self.model.objective.expression.data
        labels = terms.vars.transpose(..., *terms.coeffs.dims).values.reshape(-1, terms.coeffs.size)
        return float(
            terms.coeffs.values.ravel()[labels.max(axis=0) == self._fixed.labels.item()].sum()
        )

    def _solve(self, method: str, tolerance: float, plan_only: bool) -> Plan:
        whole = method == "vehicles" or self._equations or (method == "auto" and self._is_whole())
        if not (whole and len(self.vehicles)):
            patience = patience_for(self.vehicles) if method == "auto" else None
            with suppress(StalledError):
                return self._solve_by_columns(tolerance, patience, plan_only)
        return self._solve_whole()

    def _is_whole(self) -> bool:
        """Whether only the equations of each vehicle will do, or they are far quicker."""
        model = self.model
        few = cells(self.vehicles) <= _CELLS_PER_SQUARED_SLOT * len(self.slot) ** 2
        if model.is_quadratic and few and len(self.slot) > _MOST_SLOTS_BY_COLUMNS:
            return True
        integers = len(model.binaries) or len(model.integers)
        exact = bool(integers) and cells(self.vehicles) <= _MOST_CELLS_WITH_INTEGERS
        return exact or self._solver != "highs" or not is_plain(model)

    def _solve_by_columns(self, tolerance: float, patience: int | None, plan_only: bool) -> Plan:
        matrices = ModelMatrices(self.model)
        columns = {name: matrices.columns(one) for name, one in self._variables.items()}
        totals = np.concatenate([columns[name] for name in TOTALS])
        link = Link(self._responder, totals, np.zeros(len(self.slot), bool), self._mix)
        solution = self._solve_without_fixed(matrices, link, tolerance, patience)
        if not plan_only:
            matrices.assign(solution)
        self._mix = link.mix
        self._values = {name: solution.x[at] for name, at in columns.items()}
        return plan_of(self._responder, link.mix, *matrices.objective_and_gap(solution))

    def _solve_without_fixed(
        self, matrices: ModelMatrices, link: Link, tolerance: float, patience: int | None
    ) -> Solution:
        """A large constant would swamp the solvers' tolerances, and shift the relative gap."""
        program = matrices.program
        fixed = np.zeros(len(program.cost))
        if self._fixed is not None:
            at = matrices.columns(self._fixed)
            fixed[at] = program.lower[at]
        used = program.matrix @ fixed
        rest = replace(
            program,
            cost=program.gradient(fixed),
            lower=program.lower - fixed,
            upper=program.upper - fixed,
            row_lower=program.row_lower - used,
            row_upper=program.row_upper - used,
        )
        solution = solve_fleets(rest, [link], tolerance, patience)
        x = solution.x + fixed
        return replace(solution, x=x, objective=program.value(x))

    def _single_vehicles(self) -> SingleVehicles:
        if self._single is None:
            equations = self._vehicle_equations() if len(self.vehicles) else None
            self._single = add_single_vehicles(self.model, self.vehicles, self.slot, equations)
        return self._single

    def _vehicle_equations(self) -> VehicleEquations:
        if self._equations is None:
            self._equations = VehicleEquations(self.model, self.vehicles, len(self.slot), "fleet")
            self._equations.tie(self.charge_mw, self.discharge_mw, self.unserved_mwh)
            if isinstance(self._responder, GroupResponder):
                self._equations.hold(self._responder.tight)
        return self._equations

    def _solve_whole(self) -> Plan:
        equations = self._vehicle_equations()
        equations.release()
        objective = bound = solve_model(self.model, self._solver)
        small = cells(self.vehicles) <= MOST_CELLS_WITH_DIRECTIONS and not self.model.is_quadratic
        while (overlap := np.minimum(*equations.solution_kw()) > OVERLAP_KW * 10).any():
            tightened = equations.share_slots()
            if small and not tightened:
                equations.choose_directions(overlap)
            elif not tightened:
                equations.fix_directions()
            objective = solve_model(self.model, self._solver)
            bound = objective if tightened or small else bound
        self._values = {name: one.solution.values for name, one in self._variables.items()}
        net_kw, unserved = np.subtract(*equations.solution_kw()), self.unserved_mwh.solution
        return plan_from(self.vehicles, net_kw, float(unserved), objective, abs(objective - bound))
