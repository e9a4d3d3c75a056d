"""The tree model in linopy. Numbers in brackets are the paper's equations.

Powers are means over a period, in kW; energies are in kWh. Day-ahead variables exist for each
`stay` (a vehicle in a stage of its stay), and recourse for each `cell` (a vehicle at a node).

A row is written as pairs of a factor and variables' labels. linopy's operators would take longer
than solving a small fleet.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TypeAlias

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from evplat import Bools, Floats, Ints, ReserveTerms
from evplat_reserve.problem import Problem
from evplat_reserve.rows import Shares
from evplat_reserve.tree import DOWN, NONE, UP, Tree

Term: TypeAlias = tuple[Floats | float, Ints]


class TreeModel:
    """Minimises `-V`, the expected net cost, in thousandths of the currency.

    Calls and site limits are shared. If `pooled` they bind the fleet's sum. Otherwise each vehicle
    is held to its own share, which separates the vehicles; `shared` then lists those rows.
    """

    def __init__(self, problem: Problem, tree: Tree, *, pooled: bool) -> None:
        self.problem, self.tree, self._pooled = problem, tree, pooled
        self.model = linopy.Model()
        self.shared: list[Shares] = []
        self._index()
        self._add_variables()
        self._charger_limits()
        self._recourse()
        self._batteries()
        self._backing()
        self._calls()
        self._site_limits()
        self._blocks()
        self._minimise([*self._market_cost(), *self._flow_cost()])

    @cached_property
    def net_kw(self) -> linopy.LinearExpression:
        """The fleet's base plan, for each `period` in which a vehicle is present."""
        return self._fleet_total([(1, self.plan_charge), (-1, self.plan_discharge)])

    @cached_property
    def up_kw(self) -> linopy.LinearExpression:
        """The up capacity that the fleet sells, likewise."""
        return self._fleet_total([(1, self.up)])

    @cached_property
    def down_kw(self) -> linopy.LinearExpression:
        return self._fleet_total([(1, self.down)])

    def _fleet_total(self, terms: list[Term]) -> linopy.LinearExpression:
        period = xr.DataArray(self.stay_stage, [self._stay], name="period")
        return self._sum(self._stay, terms).groupby(period).sum()

    def _index(self) -> None:
        problem, tree, vehicles = self.problem, self.tree, self.problem.vehicles
        present = problem.presence > 0
        stage_period = tree.period[np.unique(tree.stage, return_index=True)[1]]
        self.stay_vehicle, self.stay_stage = np.nonzero(present[:, stage_period])
        self.vehicle, self.node = np.nonzero(present[:, tree.period])
        self._stays = self.stay_vehicle, stage_period[self.stay_stage]
        self._cells = self.vehicle, tree.period[self.node]
        self._stay = pd.RangeIndex(len(self.stay_stage), name="stay")
        self._cell = pd.RangeIndex(len(self.node), name="cell")
        stay_at = np.cumsum(present[:, stage_period]).reshape(len(present), -1) - 1
        cell_at = np.cumsum(present[:, tree.period]).reshape(len(present), -1) - 1
        parent = tree.parent[self.node]
        self._arriving = (parent < 0) | ~present[self.vehicle, tree.period[parent]]
        self._parent_of = np.where(self._arriving, self._cell, cell_at[self.vehicle, parent])
        self._stay_of = stay_at[self.vehicle, tree.stage[self.node]]
        self._call = tree.call[self.node]
        self._uncalled_of = cell_at[self.vehicle, tree.uncalled[self.node]].clip(0)
        self._on_recovery = 1.0 * (tree.uncalled[self.node] >= 0) * problem.calls_on_recovery
        self._most_in = vehicles.charge_kw[:, None] * problem.presence
        self._most_out = vehicles.discharge_kw[:, None] * problem.presence
        self._floor = problem.floor_kwh()[self._cells]
        self._on_arrival = vehicles.energy_kwh[self.vehicle] * self._arriving
        self._stored = problem.hours[self._cells[1]] * vehicles.charge_efficiency[self.vehicle]
        self._drawn = problem.hours[self._cells[1]] / vehicles.discharge_efficiency[self.vehicle]
        self.lossy: Bools = (self._stored < self._drawn) & (self._most_out[self._cells] > 0)
        """The cells where charging and discharging at once would waste energy."""

    def _add_variables(self) -> None:
        """Recovery exists only at an uncalled node, after a call the other way."""
        problem, tree, stays, cells = self.problem, self.tree, self._stays, self._cells
        swing = self._most_in + self._most_out
        may_rise = (self._call == DOWN) | tree.after_up[self.node]
        may_fall = (self._call == UP) | tree.after_down[self.node]

        def add(name: str, index: pd.Index, upper: Floats, lower: ArrayLike = 0.0) -> Ints:
            variable = self.model.add_variables(_on(index, lower), _on(index, upper), name=name)
            return np.asarray(variable.labels, np.int64)

        self.plan_charge = add("plan_charge", self._stay, self._most_in[stays])
        self.plan_discharge = add("plan_discharge", self._stay, self._most_out[stays])
        self.up = add("up", self._stay, (swing * problem.may_offer(UP))[stays])
        self.down = add("down", self._stay, (swing * problem.may_offer(DOWN))[stays])
        self.more = add("more", self._cell, swing[cells] * may_rise)
        self.less = add("less", self._cell, swing[cells] * may_fall)
        self.charge = add("charge", self._cell, self._most_in[cells])
        self.discharge = add("discharge", self._cell, self._most_out[cells])
        self.energy = add("energy", self._cell, problem.vehicles.max_kwh[self.vehicle], self._floor)

    def _charger_limits(self) -> None:
        """(10-13): `c - d - u >= -P_dis` and `c - d + w <= P`."""
        self._add("charger_up", self._stay, self._reach(UP), self._most_out[self._stays])
        self._add("charger_down", self._stay, self._reach(DOWN), self._most_in[self._stays])
        if self.problem.calls_on_recovery:
            for name, way, rating, recovering in (
                ("charger_up_recovering", UP, self._most_out, self.tree.after_down),
                ("charger_down_recovering", DOWN, self._most_in, self.tree.after_up),
            ):
                terms = [*self._by_cell(self._reach(way), 1), *self._recovery(way, 1)]
                self._add(name, self._cell, terms, rating[self._cells], recovering[self.node])

    def _recourse(self) -> None:
        """(14, 15): the metered power is `c - d + more - less`, within the capacity if called."""
        plan = self._by_cell([(-1, self.plan_charge), (1, self.plan_discharge)], 1)
        moved: list[Term] = [
            (1, self.charge),
            (-1, self.discharge),
            (-1, self.more),
            (1, self.less),
        ]
        called = 1.0 * (self._call != NONE)
        plan += [*self._recovery(UP, called), *self._recovery(DOWN, -called)]
        self._add("meter", self._cell, moved + plan, 0.0, sign="=")
        self._add("delivery_up", self._cell, self._beyond(UP, 1), 0.0, self._call == UP)
        self._add("delivery_down", self._cell, self._beyond(DOWN, 1), 0.0, self._call == DOWN)

    def _batteries(self) -> None:
        """`e = e_parent + (eta_c*charge - discharge/eta_d)*dt`, between the floor and `E_max`."""
        flows: list[Term] = [(-self._stored, self.charge), (self._drawn, self.discharge)]
        terms = [(1, self.energy), self._before(-1), *flows]
        self._add("battery", self._cell, terms, self._on_arrival, sign="=")

    def _backing(self) -> None:
        """(19, 20): at every node, the battery could deliver all the capacity sold."""
        spare = self._on_arrival - self._floor
        room = self.problem.vehicles.max_kwh[self.vehicle] - self._on_arrival
        # Nodes with one parent have the same rows, so the first of them stands for all.
        first = np.diff(self.tree.parent, prepend=-2)[self.node] != 0
        first |= np.diff(self.tree.stage, prepend=-1)[self.node] != 0
        # Without down reserve, an uncalled node's own limit on `e` implies the last row.
        may_overflow = first if self.problem.prices.down else self._call == UP
        for name, way, kwh_per_kw, most, where in (
            ("backing_up", UP, self._stored, spare, first),
            ("backing_up_discharging", UP, self._drawn, spare, first & self.lossy),
            ("backing_down", DOWN, self._stored, room, may_overflow),
        ):
            terms = [self._before(way), *self._by_cell(self._reach(way), kwh_per_kw)]
            terms += self._recovery(way, kwh_per_kw)
            self._add(name, self._cell, terms, most, where)

    def _calls(self) -> None:
        """(22, 23): delivery is at most the share `lambda` of the capacity; the rest is short."""
        prices = self.problem.prices
        for name, way, terms in (("call_up", UP, prices.up), ("call_down", DOWN, prices.down)):
            # Where a call asks for everything, (14, 15) already say this.
            if terms and (share := terms.call_share) < 1:
                over = self._beyond(way, share)
                self._share(name, self._cell, over, 0.0, self._call == way, quantile=1 - share)

    def _site_limits(self) -> None:
        """The capacity sold, and every recovery, fit through the site's connection."""
        problem, tree, stays, cells = self.problem, self.tree, self._stays, self._cells
        for name, way, share, rating, recovering in (
            ("import", DOWN, problem.import_kw, self._most_in, tree.after_up),
            ("export", UP, problem.export_kw, self._most_out, tree.after_down),
        ):
            if share is not None:
                binds = share.sum(axis=0) < rating.sum(axis=0)
                reach, where = self._reach(way), binds[stays[1]]
                self._share(f"{name}_sold", self._stay, reach, share[stays], where)
                net: list[Term] = [(way, self.charge), (-way, self.discharge)]
                if problem.calls_on_recovery:
                    net.append((1, (self.up if way == UP else self.down)[self._stay_of]))
                where = binds[cells[1]] & recovering[self.node]
                self._share(f"{name}_recovery", self._cell, net, share[cells], where)

    def _blocks(self) -> None:
        """Where the market asks for blocks, each vehicle holds its capacity through each."""
        problem, period = self.problem, self._stays[1]
        before = np.zeros(len(self._stay), np.int64)
        before[self._stay_of] = self._stay_of[self._parent_of]
        for name, terms, sold in (
            ("block_up", problem.prices.up, self.up),
            ("block_down", problem.prices.down, self.down),
        ):
            if terms and terms.block is not None:
                block = terms.block[problem.edges[period]]
                goes_on = (block == block[before]) & (period > period[before])
                self._add(name, self._stay, [(1, sold), (-1, sold[before])], 0.0, goes_on, "=")

    def _market_cost(self) -> Iterator[Term]:
        """(9): day-ahead energy and recovery, then each direction of reserve."""
        prices, uncalled = self.problem.prices, self._call == NONE
        yield self._day_ahead(prices.day_ahead), self.plan_charge
        yield -self._day_ahead(prices.day_ahead), self.plan_discharge
        yield self._expected(prices.more) * uncalled, self.more
        yield -self._expected(prices.less) * uncalled, self.less
        yield from self._recovery(DOWN, self._expected(prices.more) * ~uncalled)
        yield from self._recovery(UP, -self._expected(prices.less) * ~uncalled)
        if prices.up:
            yield from self._reserve_cost(prices.up, UP, self.up, self.less)
        if prices.down:
            yield from self._reserve_cost(prices.down, DOWN, self.down, self.more)

    def _reserve_cost(self, terms: ReserveTerms, way: int, sold: Ints, moved: Ints) -> list[Term]:
        """The fine is charged on the whole call, and returned on what is delivered."""
        tree, fine = self.tree, terms.shortfall_price
        called = np.bincount(tree.stage, tree.probability * (tree.call == way))[self.stay_stage]
        return [
            (-self._day_ahead(terms.capacity_price), sold),
            (called * fine * terms.call_share * self.problem.hours[self._stays[1]], sold),
            (self._expected(way * terms.deployment_price - fine) * (self._call == way), moved),
        ]

    def _flow_cost(self) -> Iterator[Term]:
        """Wear, tariff and premium: on metered flows, or as in (9) on the plan."""
        prices, zero = self.problem.prices, np.zeros(len(self.problem.period))
        charge = sum(prices.charge.values(), zero)
        # A premium above the cost of a round trip would pay for charging and discharging at once.
        discharge = np.maximum(sum(prices.discharge.values(), zero), -charge)
        if self.problem.metered:
            yield self._expected(charge), self.charge
            yield self._expected(discharge), self.discharge
        else:
            yield self._day_ahead(charge), self.plan_charge
            yield self._day_ahead(discharge), self.plan_discharge
            if self.problem.deviations_wear:
                yield self._expected(prices.charge["wear"]), self.more
                yield self._expected(prices.discharge["wear"]), self.less

    def _reach(self, way: int) -> list[Term]:
        """By stay, the power in a call's direction with all capacity called."""
        sold = self.up if way == UP else self.down
        return [(way, self.plan_charge), (-way, self.plan_discharge), (1, sold)]

    def _recovery(self, way: int, factor: Floats | float) -> list[Term]:
        """By cell, the recovery in a direction that goes on whether or not it is called."""
        if not self.problem.calls_on_recovery:
            return []
        moved = self.less if way == UP else self.more
        return [(factor * self._on_recovery, moved[self._uncalled_of])]

    def _beyond(self, way: int, share: float) -> list[Term]:
        """By cell, delivery less a share of the capacity."""
        moved, sold = (self.less, self.up) if way == UP else (self.more, self.down)
        return [(1, moved), (-share, sold[self._stay_of])]

    def _before(self, factor: float) -> Term:
        """By cell, `e_parent`. On arrival that is a constant, and on the right-hand side."""
        return np.where(self._arriving, 0.0, factor), self.energy[self._parent_of]

    def _by_cell(self, terms: list[Term], scale: Floats | float) -> list[Term]:
        return [(factor * scale, labels[self._stay_of]) for factor, labels in terms]

    def _day_ahead(self, price: Floats) -> Floats:
        weight = np.bincount(self.tree.stage, self.tree.probability)[self.stay_stage]
        return np.asarray(self.problem.per_kw(price)[self._stays] * weight)

    def _expected(self, price: Floats) -> Floats:
        return np.asarray(
            self.problem.per_kw(price)[self._cells] * self.tree.probability[self.node]
        )

    def _add(
        self,
        name: str,
        index: pd.Index,
        terms: list[Term],
        right: ArrayLike,
        where: Bools | bool = True,
        sign: str = "<=",
    ) -> None:
        if np.any(where):
            left, mask = self._sum(index, terms), _on(index, where) > 0
            self.model.add_constraints(left, sign, _on(index, right), name=name, mask=mask)

    def _share(
        self,
        name: str,
        index: pd.Index,
        terms: list[Term],
        share: ArrayLike,
        where: Bools,
        quantile: float = np.nan,
    ) -> None:
        """`terms <= share`: for each vehicle, or summed over the vehicles of a node or a stage."""
        if not where.any():
            return
        place = self.node if index is self._cell else self.stay_stage
        row = np.unique(place[where], return_inverse=True)[1]
        if self._pooled:
            own = self._sum(index[where], [(factor, labels[where]) for factor, labels in terms])
            total = own.groupby(xr.DataArray(row, [index[where]], name=name)).sum()
            most = np.bincount(row, np.broadcast_to(share, len(where))[where])
            self.model.add_constraints(total, "<=", _on(total.indexes[name], most), name=name)
        else:
            self._add(name, index, terms, share, where)
            labels = self.model.constraints[name].labels.values[where]
            self.shared.append(Shares(name, labels, row, quantile))

    def _sum(self, index: pd.Index, terms: list[Term]) -> linopy.LinearExpression:
        factors = np.column_stack([np.full(len(index), factor, float) for factor, _ in terms])
        labels, dims = np.column_stack([labels for _, labels in terms]), (index.name, "_term")
        data = xr.Dataset({"coeffs": (dims, factors), "vars": (dims, labels)}, {index.name: index})
        return linopy.LinearExpression(data, self.model)

    def _minimise(self, costs: list[Term]) -> None:
        factors, labels = (np.concatenate(part) for part in zip(*costs, strict=True))
        total = np.bincount(labels, factors)
        data = xr.Dataset({"coeffs": ("_term", total), "vars": ("_term", np.arange(len(total)))})
        self.model.add_objective(linopy.LinearExpression(data, self.model))


def _on(index: pd.Index, values: ArrayLike) -> xr.DataArray:
    return xr.DataArray(np.broadcast_to(np.asarray(values, float), len(index)), [index])
