"""The tree model in linopy. Numbers in brackets are the paper's equations.

Powers are means over a period, in kW; energies are in kWh. Day-ahead variables exist for each
`stay` (a vehicle in a stage of its stay), and recourse for each `cell` (a vehicle at a node).
"""

from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from evplat import Bools, Floats, Ints, ReserveTerms
from evplat_reserve.problem import Problem
from evplat_reserve.tree import DOWN, NONE, UP, Tree

Expression = linopy.LinearExpression


class TreeModel:
    """Minimises `-V`, the expected net cost, in thousandths of the currency.

    Calls and site limits are shared. If `pooled` they bind the fleet's sum. Otherwise each vehicle
    is held to its own share, which separates the vehicles; `shared` then lists those rows, with
    the fleet's row that each belongs to.
    """

    def __init__(self, problem: Problem, tree: Tree, *, pooled: bool) -> None:
        self.problem, self.tree, self._pooled = problem, tree, pooled
        self.model = linopy.Model()
        self.shared: list[tuple[Ints, Ints]] = []
        self._index()
        self._add_variables()
        self._charger_limits()
        self._recourse()
        self._batteries()
        self._backing()
        self._calls()
        self._site_limits()
        self.model.add_objective(self._market_cost() + self._flow_cost())

    def _index(self) -> None:
        tree, present = self.tree, self.problem.presence > 0
        first_node = np.unique(tree.stage, return_index=True)[1]
        stage_period = tree.period[first_node]
        self.stay_vehicle, self.stay_stage = np.nonzero(present[:, stage_period])
        self.vehicle, self.node = np.nonzero(present[:, tree.period])
        self._stays = self.stay_vehicle, stage_period[self.stay_stage]
        self._cells = self.vehicle, tree.period[self.node]
        self._stay_weight = np.bincount(tree.stage, tree.probability)[self.stay_stage]
        self._stay = pd.RangeIndex(len(self.stay_stage), name="stay")
        self._cell = pd.RangeIndex(len(self.node), name="cell")
        stay_at = np.cumsum(present[:, stage_period]).reshape(len(present), -1) - 1
        cell_at = np.cumsum(present[:, tree.period]).reshape(len(present), -1) - 1
        parent = tree.parent[self.node]
        self._stay_of = stay_at[self.vehicle, tree.stage[self.node]]
        self._arriving = (parent < 0) | ~present[self.vehicle, tree.period[parent]]
        self._parent_of = np.where(self._arriving, self._cell, cell_at[self.vehicle, parent])
        self._call = tree.call[self.node]

    def _add_variables(self) -> None:
        problem, vehicles, tree = self.problem, self.problem.vehicles, self.tree
        self._most_in = vehicles.charge_kw[:, None] * problem.presence
        self._most_out = vehicles.discharge_kw[:, None] * problem.presence
        self._floor = problem.floor_kwh()[self._cells]
        swing, stays, cells = self._most_in + self._most_out, self._stays, self._cells
        offered = swing[stays] * (problem.edges[stays[1]] < problem.day_slots)
        may_rise = (self._call == DOWN) | tree.after_up[self.node]
        may_fall = (self._call == UP) | tree.after_down[self.node]

        def add(name: str, index: pd.Index, upper: Floats, lower: ArrayLike = 0.0) -> Any:
            return self.model.add_variables(_on(index, lower), _on(index, upper), name=name)

        self.plan_charge = add("plan_charge", self._stay, self._most_in[stays])
        self.plan_discharge = add("plan_discharge", self._stay, self._most_out[stays])
        self.up = add("up", self._stay, offered * (problem.prices.up is not None))
        self.down = add("down", self._stay, offered * (problem.prices.down is not None))
        self.more = add("more", self._cell, swing[cells] * may_rise)
        self.less = add("less", self._cell, swing[cells] * may_fall)
        self.charge = add("charge", self._cell, self._most_in[cells])
        self.discharge = add("discharge", self._cell, self._most_out[cells])
        self.energy = add("energy", self._cell, vehicles.max_kwh[self.vehicle], self._floor)
        self._base = self.plan_charge - self.plan_discharge
        self._base_k, self._up_k, self._down_k = (
            self._by_cell(one, self._stay_of) for one in (self._base, 1 * self.up, 1 * self.down)
        )
        parents = self._by_cell(1 * self.energy, self._parent_of)
        self._before = parents * _on(self._cell, ~self._arriving)
        self._on_arrival = vehicles.energy_kwh[self.vehicle] * self._arriving
        hours = problem.hours[cells[1]]
        self._stored = _on(self._cell, hours * vehicles.charge_efficiency[self.vehicle])
        self._drawn = _on(self._cell, hours / vehicles.discharge_efficiency[self.vehicle])

    def _charger_limits(self) -> None:
        """(10-13): `c - d - u >= -P_dis` and `c - d + w <= P`."""
        self._at_most("charger_up", self.up - self._base, self._most_out[self._stays])
        self._at_most("charger_down", self._base + self.down, self._most_in[self._stays])

    def _recourse(self) -> None:
        """(14, 15): the metered power is `c - d + more - less`, within the capacity if called."""
        moved = self.charge - self.discharge - self._base_k - self.more + self.less
        self.model.add_constraints(moved == 0, name="meter")
        self._at_most("delivery_up", self.less - self._up_k, 0.0, self._call == UP)
        self._at_most("delivery_down", self.more - self._down_k, 0.0, self._call == DOWN)

    def _batteries(self) -> None:
        """`e = e_parent + (eta_c*charge - discharge/eta_d)*dt`, between the floor and `E_max`."""
        change = self.charge * self._stored - self.discharge * self._drawn
        start = _on(self._cell, self._on_arrival)
        self.model.add_constraints(self.energy - self._before - change == start, name="battery")

    def _backing(self) -> None:
        """(19, 20): at every node, the battery could deliver all the capacity sold."""
        vehicles, stored, drawn = self.problem.vehicles, self._stored, self._drawn
        lowest, highest = self._base_k - self._up_k, self._base_k + self._down_k
        spare = self._on_arrival - self._floor
        room = vehicles.max_kwh[self.vehicle] - self._on_arrival
        # Nodes with one parent have the same rows, so the first of them stands for all.
        first = np.diff(self.tree.parent, prepend=-2)[self.node] != 0
        first |= np.diff(self.tree.stage, prepend=-1)[self.node] != 0
        self._at_most("backing_up", -self._before - lowest * stored, spare, first)
        lossy = first & self.lossy_cells
        self._at_most("backing_up_discharging", -self._before - lowest * drawn, spare, lossy)
        # Without down reserve, an uncalled node's own limit on `e` implies this row.
        needed = first if self.problem.prices.down else self._call == UP
        self._at_most("backing_down", self._before + highest * stored, room, needed)

    def _calls(self) -> None:
        """(22, 23): delivery is at most the share `lambda` of the capacity; the rest is short."""
        up, down = self.problem.prices.up, self.problem.prices.down
        if up:
            over = self.less - up.call_share * self._up_k
            self._share("call_up", over, 0.0, self.node, self._call == UP)
        if down:
            over = self.more - down.call_share * self._down_k
            self._share("call_down", over, 0.0, self.node, self._call == DOWN)

    def _site_limits(self) -> None:
        """The capacity sold, and every recovery, fit through the site's connection."""
        problem, tree, net = self.problem, self.tree, self.charge - self.discharge
        for name, share, rating, sold, metered, recovering in (
            ("import", problem.import_kw, self._most_in, self._base + self.down, net, tree.after_up),
            ("export", problem.export_kw, self._most_out, self.up - self._base, -net, tree.after_down),
        ):  # fmt: skip
            if share is not None:
                binds = share.sum(axis=0) < rating.sum(axis=0)
                stays, cells = self._stays, self._cells
                self._share(f"{name}_sold", sold, share[stays], self.stay_stage, binds[stays[1]])
                where = binds[cells[1]] & recovering[self.node]
                self._share(f"{name}_recovery", metered, share[cells], self.node, where)

    def _market_cost(self) -> Expression:
        """(9): day-ahead energy, less capacity; then deployment, fines and recovery by node."""
        prices, uncalled = self.problem.prices, self._call == NONE
        cost = self._day_ahead(self._base, prices.day_ahead)
        cost += self._expected(self.more, prices.more, uncalled)
        cost += self._expected(self.less, -prices.less, uncalled)
        if prices.up:
            cost += self._reserve_cost(prices.up, UP, self.up, self.less)
        if prices.down:
            cost += self._reserve_cost(prices.down, DOWN, self.down, self.more)
        return cost

    def _reserve_cost(self, terms: ReserveTerms, way: int, sold: Any, delivered: Any) -> Expression:
        """The fine is charged on the whole call, and returned on what is delivered."""
        tree = self.tree
        called = np.bincount(tree.stage, tree.probability * (tree.call == way))[self.stay_stage]
        fine = terms.shortfall_price * terms.call_share * self.problem.hours[self._stays[1]]
        return (
            self._day_ahead(sold, -terms.capacity_price)
            + (sold * _on(self._stay, called * fine)).sum()
            + self._expected(
                delivered, way * terms.deployment_price - terms.shortfall_price, self._call == way
            )
        )

    def _flow_cost(self) -> Expression:
        """Wear, tariff and premium: on metered flows, or as in (9) on the plan and deviations."""
        prices, zero = self.problem.prices, np.zeros(len(self.problem.period))
        charge = sum(prices.charge.values(), zero)
        # A premium above the cost of a round trip would pay for charging and discharging at once.
        discharge = np.maximum(sum(prices.discharge.values(), zero), -charge)
        if self.problem.metered:
            return self._expected(self.charge, charge) + self._expected(self.discharge, discharge)
        return (
            self._day_ahead(self.plan_charge, charge)
            + self._day_ahead(self.plan_discharge, discharge)
            + self._expected(self.more, prices.charge["wear"])
            + self._expected(self.less, prices.discharge["wear"])
        )

    @property
    def lossy_cells(self) -> Bools:
        """Where charging and discharging at once would waste energy, which no vehicle can do."""
        vehicles = self.problem.vehicles
        round_trip = vehicles.charge_efficiency * vehicles.discharge_efficiency
        return np.asarray((round_trip < 1) & (vehicles.discharge_kw > 0))[self.vehicle]

    def _day_ahead(self, power: Any, price: Floats) -> Expression:
        cost = self.problem.per_kw(price)[self._stays] * self._stay_weight
        return (power * _on(self._stay, cost)).sum()

    def _expected(self, power: Any, price: Floats, where: Bools | bool = True) -> Expression:
        cost = self.problem.per_kw(price)[self._cells] * self.tree.probability[self.node]
        return (power * _on(self._cell, cost * where)).sum()

    def _at_most(self, name: str, left: Expression, most: ArrayLike, where: Any = True) -> Any:
        index = self._cell if "cell" in left.dims else self._stay
        if np.any(where):
            mask = xr.DataArray(np.broadcast_to(where, len(index)), [index])
            return self.model.add_constraints(left, "<=", _on(index, most), name=name, mask=mask)
        return None

    def _share(
        self, name: str, left: Expression, share: ArrayLike, group: Ints, where: Bools
    ) -> None:
        if not where.any():
            return
        group = np.unique(group[where], return_inverse=True)[1]
        if not self._pooled:
            rows = self._at_most(name, left, share, where)
            self.shared.append((rows.labels.values[where], group))
            return
        index = (self._cell if "cell" in left.dims else self._stay)[where]
        by_group = xr.DataArray(group, [index], name=name)
        total = left.isel({index.name: index.to_numpy()}).groupby(by_group).sum()
        most = np.bincount(group, np.broadcast_to(share, len(where))[where])
        self.model.add_constraints(total, "<=", _on(total.indexes[name], most), name=name)

    def _by_cell(self, expression: Expression, position: Ints) -> Expression:
        """For each cell, the expression's entry at a position."""
        data, dims = expression.data, ("cell", "_term")
        parts = {key: (dims, data[key].values[position]) for key in ("coeffs", "vars")}
        return Expression(xr.Dataset(parts, {"cell": self._cell}), self.model)


def _on(index: pd.Index, values: ArrayLike) -> xr.DataArray:
    return xr.DataArray(np.broadcast_to(np.asarray(values, float), len(index)), [index])
