"""PyPSA's own linopy model of a clearing's slots, as matrices that the market can add to.

The equations of storage, links, ramps, commitment and caps are all PyPSA's. Its balance rows say
what each column injects where. The branches are joined on later, since PyPSA's would ignore phase
shifts and angle limits.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from evplat.arrays import Floats, Ints
from evplat.errors import InputError
from evplat.grid.transmission.horizon_network import horizon_network, retention
from evplat.grid.transmission.loading import quiet_pypsa
from evplat.grid.transmission.model import NO_COLUMN, Model, Role
from evplat.grid.transmission.network import Grid
from evplat.grid.transmission.plant import MACHINES, STORAGE, State
from evplat.solver.models import ModelMatrices
from evplat.solver.program import diagonal

_ROLES = {
    "-energy_balance": Role.LEVEL,
    "-ramp_limit_": Role.RAMP,
    "GlobalConstraint-": Role.TOTAL,
    "-e_sum_": Role.TOTAL,
    "Generator-com-p-": Role.RUNNING,
}


@dataclass(frozen=True)
class Columns:
    """The program's column of each quantity, as slots by stores or by machines."""

    level: Ints
    discharge: Ints
    charge: Ints
    output: Ints
    status: Ints
    opening_level: Ints
    """For each store: its level at the start, less that of the state given."""
    opening_output: Ints
    """For each machine, likewise."""
    machine: Ints
    """For each of PyPSA's columns, the machine that it belongs to, if any."""


@dataclass(frozen=True)
class PlantModel:
    model: Model
    columns: Columns
    running_cost: Floats
    """What a unit of each of PyPSA's columns truly costs, generators' output apart."""


def plant_model(
    grid: Grid, first: int, end: int, state: State, closing_mwh: Floats, miss_price: float
) -> PlantModel:
    """Each store should end at `closing_mwh`, and pays `miss_price` for each MWh that it misses."""
    with quiet_pypsa(), warnings.catch_warnings():
        # PyPSA's equations rely on linopy's present rules, of whose change it warns.
        warnings.filterwarnings("ignore", module=r"pypsa\.|linopy\.")
        try:
            network = horizon_network(grid, first, end, state)
            linopy_model = network.optimize.create_model(
                consistency_check=False, include_objective_constant=False
            )
        except (ValueError, KeyError) as error:
            raise InputError(f"network.source: PyPSA cannot build its model: {error}") from None
    reader = _LinopyReader(grid, linopy_model, end - first)
    model = reader.model()
    count = len(model.slot)
    columns = reader.columns(count)
    running_cost = model.program.cost.copy()
    model.program.cost[columns.level[-1]] -= grid.plant.depletion_price
    model = _with_opening(model, columns, state, retention(grid, first))
    model = _with_closing(model, columns, state, closing_mwh, miss_price)
    return PlantModel(_with_bounds_folded(model), columns, running_cost)


class _LinopyReader:
    """Finds PyPSA's variables and constraints in the matrices of its linopy model."""

    def __init__(self, grid: Grid, linopy_model: Any, slots: int) -> None:
        self._grid = grid
        self._linopy_model = linopy_model
        self._slots = slots
        self._matrices = ModelMatrices(linopy_model)

    def model(self) -> Model:
        program = self._matrices.program
        count = len(program.cost)
        output = self._variable("Generator", "p")
        # A generator's column is restated as the MW that it injects.
        unit = np.ones(count)
        unit[output] = 1 / self._grid.generators.sign
        matrix = sparse.csr_array(program.matrix @ sparse.diags_array(unit))
        matrix.eliminate_zeros()
        cost = program.cost.copy()
        cost[output] = 0
        role, balances = self._rows(len(program.row_lower))
        own = np.setdiff1d(np.arange(len(role)), balances.indices)
        slot = np.zeros(count, np.int64)
        for name in self._linopy_model.variables:
            columns = self._variable(*name.split("-", 1))
            slot[columns[columns != NO_COLUMN]] = np.nonzero(columns != NO_COLUMN)[0]
        hessian = None if program.hessian is None else diagonal(program.hessian.diagonal())
        restated = replace(program, cost=cost, matrix=sparse.csc_array(matrix), hessian=hessian)
        return Model(
            program=restated.with_only_rows(own),
            injection=sparse.csc_array(balances @ matrix),
            slot=slot,
            role=role[own],
            charge=self._variable("StorageUnit", "p_store"),
            discharge=self._variable("StorageUnit", "p_dispatch"),
            output=output,
            status=self._variable("Generator", "status"),
        )

    def columns(self, count: int) -> Columns:
        def of_machines(variable: str) -> Ints:
            return np.hstack([self._variable(kind, variable) for kind in MACHINES])

        def of_stores(what: str) -> Ints:
            own = [self._variable(kind, getattr(keys, what)) for kind, keys in STORAGE.items()]
            return np.hstack(own)

        machine = np.full(count, NO_COLUMN)
        for columns in map(of_machines, ("p", "status", "start_up", "shut_down")):
            machine[columns[columns != NO_COLUMN]] = np.nonzero(columns != NO_COLUMN)[1]
        stores, machines = len(self._grid.plant.stores), len(self._grid.plant.committable)
        return Columns(
            level=of_stores("level"),
            discharge=of_stores("discharge"),
            charge=of_stores("charge"),
            output=of_machines("p"),
            status=of_machines("status"),
            opening_level=count + np.arange(stores),
            opening_output=count + stores + np.arange(machines),
            machine=machine,
        )

    def _variable(self, kind: str, variable: str | None) -> Ints:
        """A PyPSA variable's columns, as slots by the kind's elements."""
        names = self._grid.plant.tables[kind].index
        columns = np.full((self._slots, len(names)), NO_COLUMN)
        if (name := f"{kind}-{variable}") in self._linopy_model.variables:
            labels = self._linopy_model.variables[name].labels
            found = self._matrices.columns(self._linopy_model.variables[name]).reshape(labels.shape)
            found = labels.copy(data=np.where(labels.values < 0, NO_COLUMN, found))
            at = names.get_indexer(labels.indexes["name"])
            columns[:, at] = found.transpose("snapshot", "name").values
        return columns

    def _rows(self, count: int) -> tuple[Ints, sparse.csr_array]:
        """Each row's role, and which row is the balance of each slot and bus."""
        role = np.full(count, Role.OTHER, np.int64)
        buses = self._grid.network.buses.index
        places, balances = [], []
        for name, constraint in self._linopy_model.constraints.items():
            if name.endswith("-nodal_balance"):
                labels = constraint.labels.transpose("snapshot", "name")
                slot, bus = np.nonzero(labels.values >= 0)
                places.append(slot * len(buses) + buses.get_indexer(labels.indexes["name"])[bus])
                balances.append(self._matrices.rows(labels.values[slot, bus]))
            for part, own in _ROLES.items():
                if part in name:
                    labels = constraint.labels.values
                    role[self._matrices.rows(labels[labels >= 0])] = own
        at = np.concatenate(places), np.concatenate(balances)
        return role, sparse.csr_array((np.ones(len(at[0])), at), (self._slots * len(buses), count))


def _with_opening(model: Model, columns: Columns, state: State, kept: Floats) -> Model:
    """Add columns that shift the initial state, for real time and for cyclic stores."""
    matrix = model.program.matrix
    later = abs(matrix) @ (model.slot > 0) > 0

    def before(first: Ints, role: Role) -> sparse.csc_array:
        """In the first slot's rows, the value before it has the opposite factors to its own."""
        return -sparse.diags_array(1.0 * ((model.role == role) & ~later)) @ matrix[:, first]

    levels = before(columns.level[0], Role.LEVEL) @ sparse.diags_array(kept)
    outputs = before(columns.output[0], Role.RAMP)
    free = np.r_[np.where(np.isnan(state.level_mwh), np.inf, 0), np.zeros(outputs.shape[1])]
    both = sparse.hstack([levels, outputs], format="csc")
    both.eliminate_zeros()
    return model.with_columns(np.zeros(len(free)), -free, free, both, slot=-1)


def _with_closing(
    model: Model, columns: Columns, state: State, closing_mwh: Floats, miss_price: float
) -> Model:
    is_open = np.isnan(state.level_mwh)
    stores = np.flatnonzero(is_open | ~np.isnan(closing_mwh))
    each = sparse.eye_array(len(model.slot), format="csr")
    opening = each[columns.opening_level[stores]] * is_open[stores, None]
    target = np.where(is_open, 0.0, closing_mwh)[stores]
    rows = len(model.role) + np.arange(len(stores))
    model = replace(
        model,
        program=model.program.with_rows(each[columns.level[-1, stores]] - opening, target, target),
        role=np.r_[model.role, np.full(len(stores), Role.LEVEL)],
    )
    price = np.full(len(stores), miss_price)
    model = model.softened(rows, price, price)
    # A store whose initial level is free can always meet its closing level.
    model.program.upper[model.slot == len(model.output)] = np.tile(
        np.where(is_open[stores], 0, np.inf), 2
    )
    return model


def _with_bounds_folded(model: Model) -> Model:
    """PyPSA states every limit as a row. Those on one column become its bounds."""
    program = model.program
    matrix = program.matrix.tocsr()
    matrix.eliminate_zeros()
    entries = np.diff(matrix.indptr)
    single = np.flatnonzero((entries == 1) & (model.role != Role.TOTAL))
    column, factor = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
    ends = program.row_lower[single] / factor, program.row_upper[single] / factor
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, column, np.minimum(*ends))
    np.minimum.at(upper, column, np.maximum(*ends))
    rows = np.setdiff1d(np.flatnonzero(entries), single)
    folded = replace(program, lower=lower, upper=upper, matrix=sparse.csc_array(matrix))
    return replace(model, program=folded.with_only_rows(rows), role=model.role[rows])
