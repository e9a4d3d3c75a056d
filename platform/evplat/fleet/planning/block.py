"""The fleet as a ready block of a strategy's linopy model."""

from contextlib import suppress
from typing import Literal

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from evplat.fleet.planning.column_generation import GAP, Link, StalledError
from evplat.fleet.planning.equations import VehicleEquations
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
from evplat.fleet.vehicles import Vehicles
from evplat.solver.models import ModelMatrices, is_plain, solve_model

_MOST_CELLS_WITH_INTEGERS = 500
# Slots at one price are interchangeable, so branching on more directions can take hours.
_MOST_CELLS_WITH_DIRECTIONS = 20


class FleetBlock:
    """Adds a fleet to a model, exposes its totals by `slot`, and solves the model.

    Write the objective and any constraints on `charge_mw`, `discharge_mw`, `net_mw` and
    `unserved_mwh`, then call `solve` here rather than on the model. Batteries, stays and the
    site's limits hold whatever else the model says.
    """

    def __init__(
        self, model: linopy.Model, vehicles: Vehicles, site: Site, solver: str = "highs"
    ) -> None:
        self.model, self.vehicles, self.site, self._solver = model, vehicles, site, solver
        self.slot = pd.RangeIndex(len(site.import_limit_mw), name="slot")
        # The vehicles bound these two. Bounds here would blur the duals that price them.
        self.charge_mw = model.add_variables(coords=[self.slot], name="fleet_charge_mw")
        self.discharge_mw = model.add_variables(coords=[self.slot], name="fleet_discharge_mw")
        limits = self.by_slot(-site.export_limit_mw), self.by_slot(site.import_limit_mw)
        self.net_mw = model.add_variables(*limits, name="fleet_net_mw")
        self.unserved_mwh = model.add_variables(name="fleet_unserved_mwh")
        # linopy takes no constant in an objective, so a fixed variable carries the count.
        self._sessions: linopy.Variable | None = None
        if site.session_cost:
            count = len(vehicles)
            self._sessions = model.add_variables(count, count, name="fleet_sessions")
        terms = (1, self.net_mw), (-1, self.charge_mw), (1, self.discharge_mw)
        model.add_constraints(self._by_slot_sum(terms), "=", 0, name="fleet_net")
        self._responder = Responder(vehicles, len(self.slot))
        self._mix: Mix = []
        self._equations: VehicleEquations | None = None

    def by_slot(self, values: ArrayLike) -> xr.DataArray:
        """A number, or a value for each slot, labelled for use with the block's variables."""
        return xr.DataArray(np.broadcast_to(np.asarray(values, float), len(self.slot)), [self.slot])

    def cost(
        self, price: ArrayLike = 0.0, slope: ArrayLike | None = None
    ) -> linopy.LinearExpression | linopy.QuadraticExpression:
        """Net energy at a price per MWh, plus the case's tariff, wear and unserved-energy fine.

        With `slope`, each further MW costs that much more per MWh: `slope*net^2*dt/2` is added.
        """
        site, dt_h, price = self.site, self.vehicles.dt_h, np.asarray(price, dtype=float)
        factors = (site.charge_cost + price) * dt_h, (site.discharge_cost - price) * dt_h
        linear, labels = np.concatenate([*factors, [site.unserved_price]]), self._total_labels
        if self._sessions is not None:
            linear = np.append(linear, site.session_cost)
            labels = np.append(labels, self._sessions.labels.item())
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
        self.vehicles, self._responder = vehicles, Responder(vehicles, len(self.slot))
        self._mix = self._responder.repeat(self._mix)
        if self._sessions is not None:
            self._sessions.update(lower=len(vehicles), upper=len(vehicles))
        if self._equations is not None:
            self._equations.remove()
            self._equations = None

    def extend(self, vehicles: Vehicles) -> Plan | None:
        """Schedule other vehicles by the prices that the last solve found, without solving.

        That suits a large fleet's true arrivals, in place of the forecast ones. It ignores the
        site's limits and proves no gap. None if the last solve went vehicle by vehicle.
        """
        if self._equations is not None or not self._mix:
            return None
        responder = Responder(vehicles, len(self.slot))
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
        whole = method == "vehicles" or self._equations or (method == "auto" and self._is_whole())
        if not (whole and len(self.vehicles)):
            patience = patience_for(self.vehicles) if method == "auto" else None
            with suppress(StalledError):
                return self._solve_by_columns(tolerance, patience, plan_only)
        return self._solve_whole()

    def _is_whole(self) -> bool:
        """Whether only the equations of each vehicle will do."""
        model = self.model
        integers = len(model.binaries) or len(model.integers)
        exact = bool(integers) and cells(self.vehicles) <= _MOST_CELLS_WITH_INTEGERS
        return exact or self._solver != "highs" or not is_plain(model)

    def _solve_by_columns(self, tolerance: float, patience: int | None, plan_only: bool) -> Plan:
        matrices = ModelMatrices(self.model)
        totals = self.charge_mw, self.discharge_mw, self.unserved_mwh
        columns = np.concatenate([matrices.columns(total) for total in totals])
        link = Link(self._responder, columns, np.zeros(len(self.slot), bool), self._mix)
        solution = solve_fleets(matrices.program, [link], tolerance, patience)
        if not plan_only:
            matrices.assign(solution)
        self._mix = link.mix
        return plan_of(self._responder, link.mix, *matrices.objective_and_gap(solution))

    def _solve_whole(self) -> Plan:
        if self._equations is None:
            self._equations = VehicleEquations(self.model, self.vehicles, len(self.slot), "fleet")
            self._equations.tie(self.charge_mw, self.discharge_mw, self.unserved_mwh)
        self._equations.release()
        objective = bound = solve_model(self.model, self._solver)
        small = cells(self.vehicles) <= _MOST_CELLS_WITH_DIRECTIONS and not self.model.is_quadratic
        while (overlap := np.minimum(*self._equations.solution_kw()) > OVERLAP_KW * 10).any():
            tightened = self._equations.share_slots()
            if small and not tightened:
                self._equations.choose_directions(overlap)
            elif not tightened:
                self._equations.fix_directions()
            objective = solve_model(self.model, self._solver)
            bound = objective if tightened or small else bound
        net_kw, unserved = np.subtract(*self._equations.solution_kw()), self.unserved_mwh.solution
        return plan_from(self.vehicles, net_kw, float(unserved), objective, abs(objective - bound))

    @property
    def _total_labels(self) -> np.ndarray:
        totals = self.charge_mw, self.discharge_mw, self.unserved_mwh
        return np.concatenate([total.labels.values.ravel() for total in totals])

    def _by_slot_sum(
        self, terms: tuple[tuple[int, linopy.Variable], ...]
    ) -> linopy.LinearExpression:
        labels = np.column_stack([variable.labels.values for _, variable in terms])
        factors = np.broadcast_to([float(factor) for factor, _ in terms], labels.shape)
        dims = ("slot", "_term")
        data = xr.Dataset({"coeffs": (dims, factors), "vars": (dims, labels)}, {"slot": self.slot})
        return linopy.LinearExpression(data, self.model)
