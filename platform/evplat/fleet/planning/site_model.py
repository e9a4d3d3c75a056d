"""All of a fleet's model but the vehicles: its totals, the site's meter, and what they cost.

`FleetBlock` turns this into linopy and `cheapest_plan` into matrices, so a term that is added here
reaches both. One that links the vehicles must also make `leaves_alone` false where it matters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evplat.arrays import Bools, Floats, Ints
from evplat.fleet.planning.billing import Billing
from evplat.fleet.planning.plans import Plan, Site
from evplat.fleet.planning.site_terms import Staircase, add_battery, add_peak, battery_end_value
from evplat.solver.program import Program

TOTALS = ("charge_mw", "discharge_mw", "unserved_mwh")
"""The variables that the vehicles sum to."""
_NONE_MW = 1e-9


@dataclass(frozen=True)
class Variables:
    lower: Floats
    upper: Floats
    cost: Floats
    """Money for each unit, beside the energy price."""
    dimension: str | None
    """None for a single number."""


@dataclass(frozen=True)
class Rows:
    """`sum(terms[name] @ variables[name]) <sense> bound`."""

    terms: Mapping[str, sparse.sparray]
    sense: Literal["=", "<=", ">="]
    bound: Floats
    dimension: str


@dataclass(frozen=True)
class Either:
    """Two flows that would both run in these slots, since it pays, though only one can."""

    first: str
    second: str
    slots: Bools


class SiteModel:
    def __init__(self, site: Site, billing: Billing, dt_h: float) -> None:
        self.site = site
        self.billing = billing
        self.dt_h = dt_h
        self.slots = len(site.import_limit_mw)
        self.variables: dict[str, Variables] = {}
        self.rows: dict[str, Rows] = {}
        self.eithers: list[Either] = []
        self.staircases: list[Staircase] = []
        self.other_mw = site.other_mw
        self.managed = "net_mw"
        """The variable that, with `other_mw`, makes the meter."""
        self._flows: dict[str, float] = {}
        """By variable: how it adds to the meter, beside the vehicles."""
        self._add_totals()
        if site.battery or (site.surplus_mw is not None and site.surplus_mw.any()):
            self._add_premises()
        if site.net_export_cost is not None:
            self._add_meter(site.net_export_cost)
        if site.award_mw is not None:
            self._add_imbalance(site.award_mw)
        for number, peak in enumerate(site.peaks):
            if len(peak.slots):
                add_peak(self, peak, f"peak_{number}")

    @property
    def shared(self) -> bool:
        """Whether anything but the vehicles' own net flow is planned or priced."""
        site = self.site
        weighed = site.award_mw is not None or site.peaks or self.managed != "net_mw"
        return bool(weighed or (site.net_export_cost is not None and self.other_mw.any()))

    @property
    def deterrent(self) -> float:
        """Added to the fine, so that no peak is worth leaving a driver short."""
        return sum(peak.price_per_mw for peak in self.site.peaks) / self.dt_h

    def _add_totals(self) -> None:
        site, billing, dt_h = self.site, self.billing, self.dt_h
        # The vehicles bound the first three. Bounds here would blur the duals that price them.
        self.add_variables("charge_mw", cost=(site.charge_cost + billing.charge_cost) * dt_h)
        self.add_variables("discharge_mw", cost=site.discharge_cost * dt_h)
        fine = billing.unserved_price + self.deterrent
        self.add_variables("unserved_mwh", cost=fine, dimension=None)
        self.add_variables("net_mw", -site.export_limit_mw, site.import_limit_mw)
        self.add_rows("net", {"net_mw": 1, "charge_mw": -1, "discharge_mw": 1}, "=", 0)

    def _add_premises(self) -> None:
        """The limits then hold for the vehicles, the battery and any surplus solar together."""
        site, fleet = self.site, self.variables["net_mw"]
        net_cost = np.zeros(self.slots) if site.net_cost is None else site.net_cost
        if site.battery:
            add_battery(self, site.battery, net_cost)
            self._flows |= {"battery_charge_mw": 1, "battery_discharge_mw": -1}
            if site.battery.charge_efficiency * site.battery.discharge_efficiency < 1:
                always = np.ones(self.slots, bool)
                self.eithers.append(Either("battery_charge_mw", "battery_discharge_mw", always))
        if site.surplus_mw is not None and site.surplus_mw.any():
            self.add_variables("surplus_used_mw", 0, site.surplus_mw, -net_cost * self.dt_h)
            self._flows["surplus_used_mw"] = -1
        self.managed = "managed_mw"
        self.add_variables("managed_mw", fleet.lower, fleet.upper)
        self.add_variables("net_mw")
        self.add_rows("managed", {"managed_mw": -1, "net_mw": 1, **self._flows}, "=", 0)

    def _add_imbalance(self, award_mw: Floats) -> None:
        site = self.site
        self.add_variables("above_award_mw", lower=0, cost=site.above_award_cost * self.dt_h)
        self.add_variables("below_award_mw", lower=0, cost=site.below_award_cost * self.dt_h)
        terms = {self.managed: 1, "above_award_mw": -1, "below_award_mw": 1}
        self.add_rows("award", terms, "=", award_mw - self.other_mw)

    def _add_meter(self, export_cost: Floats) -> None:
        """Net import and net export, each with its own price."""
        self.add_variables("import_mw", lower=0)
        self.add_variables("export_mw", lower=0, cost=export_cost * self.dt_h)
        terms = {"import_mw": 1, "export_mw": -1, self.managed: -1}
        self.add_rows("meter", terms, "=", self.other_mw)
        both_pay = self.variables["import_mw"].cost + self.variables["export_mw"].cost < 0
        if both_pay.any():
            sources = {name: sign for name, sign in self._flows.items() if sign < 0}
            exported = {"export_mw": 1, "discharge_mw": -1, **sources}
            self.add_rows("exported", exported, "<=", np.maximum(-self.other_mw, 0))
            self.eithers.append(Either("import_mw", "export_mw", both_pay))

    def fits(self, plan: Plan) -> bool:
        site, net_mw = self.site, plan.net_mw
        return bool(np.all((net_mw <= site.import_limit_mw) & (-net_mw <= site.export_limit_mw)))

    def flows(self, plan: Plan) -> dict[str, Floats]:
        """The values that a plan gives the variables of each `Either`."""
        return {"import_mw": np.maximum(plan.net_mw, 0), "export_mw": np.maximum(-plan.net_mw, 0)}

    def leaves_alone(self, plan: Plan) -> bool:
        """Whether the vehicles' own best schedules, at `prices`, are the best if they fit."""
        site, net_mw = self.site, plan.net_mw
        if self.managed != "net_mw" or site.award_mw is not None:
            return False
        meter_mw = net_mw + self.other_mw
        if any((meter_mw[peak.slots] + site.margin_mw > peak.free_mw).any() for peak in site.peaks):
            return False
        if any((peak.begun_mw > peak.free_mw).any() for peak in site.peaks):
            return False
        if site.net_export_cost is None:
            return True
        if site.net_export_cost[self.other_mw < 0].any():
            return False
        # `prices` counts a gain from exporting on all discharge, and leaves out a loss.
        counted = np.minimum(site.net_export_cost, 0) * plan.discharge_mw
        exported_mw = np.maximum(-meter_mw, 0)
        return bool(np.allclose(site.net_export_cost * exported_mw, counted, 0, 1e-12))

    def prices(self, price: Floats) -> tuple[Floats, Floats]:
        """What one vehicle pays to charge, and the most that it gets to discharge, per MWh."""
        site = self.site
        gain = 0.0 if site.net_export_cost is None else np.maximum(-site.net_export_cost, 0)
        buy = price + site.charge_cost + self.billing.charge_cost
        return buy, price - site.discharge_cost + gain

    def add_variables(
        self,
        name: str,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        dimension: str | None = "slot",
    ) -> None:
        """Under a dimension of its own, there are as many as the arrays are long."""
        zero = np.zeros(self.slots if dimension == "slot" else 1)
        zero = np.zeros(np.broadcast(zero, lower, upper, cost).size)
        least, most, costs = (np.add(zero, values) for values in (lower, upper, cost))
        self.variables[name] = Variables(least, most, costs, dimension)

    def add_rows(
        self,
        name: str,
        terms: Mapping[str, float | sparse.sparray],
        sense: Literal["=", "<=", ">="],
        bound: ArrayLike,
        dimension: str = "slot",
    ) -> None:
        """A number among the terms multiplies its variable slot by slot."""
        matrices = {
            variable: _diagonal(factor, self.slots) if isinstance(factor, int | float) else factor
            for variable, factor in terms.items()
        }
        count = next(iter(matrices.values())).shape[0]
        self.rows[name] = Rows(matrices, sense, np.zeros(count) + np.asarray(bound), dimension)

    def costs(self, price: ArrayLike) -> dict[str, Floats]:
        """The objective's factors, with net energy at a price per MWh."""
        energy = np.asarray(price, dtype=float) * self.dt_h
        costs = {name: one.cost for name, one in self.variables.items() if one.cost.any()}
        for name, sign in self._flows.items():
            costs[name] = self.variables[name].cost + sign * energy
        if self.site.battery:
            buy = self.variables["battery_charge_mw"].cost + energy
            left = battery_end_value(self.site.battery, buy / self.dt_h)
            costs["battery_mwh"] = costs["battery_mwh"] - np.pad([left], (self.slots - 1, 0))
        return costs | {
            "charge_mw": self.variables["charge_mw"].cost + energy,
            "discharge_mw": self.variables["discharge_mw"].cost - energy,
            "unserved_mwh": self.variables["unserved_mwh"].cost,
        }

    def both_ways(self, values: Mapping[str, Floats]) -> bool:
        return any(
            (np.minimum(values[one.first], values[one.second])[one.slots] > _NONE_MW).any()
            for one in self.eithers
        )

    def one_way(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """Upper bounds that keep the larger flow of each `Either`."""
        uppers: dict[str, Floats] = {}
        for either in self.eithers:
            first, second = values[either.first], values[either.second]
            for name, idle in ((either.first, first < second), (either.second, first >= second)):
                upper = uppers.get(name, self.variables[name].upper)
                uppers[name] = np.where(either.slots & idle, 0.0, upper)
        return uppers

    @property
    def net_rows(self) -> Ints:
        """Where the equations of `net_mw` stand in `program`. They are added first."""
        return np.arange(self.slots)

    @property
    def columns(self) -> dict[str, Ints]:
        """Where each variable stands in `program`."""
        columns, end = {}, 0
        for name, one in self.variables.items():
            columns[name] = np.arange(end, end := end + len(one.cost))
        return columns

    def program(self, price: Floats, uppers: Mapping[str, Floats] = {}) -> Program:
        """As matrices, since linopy takes as long to build a small model as to solve it."""
        costs, columns = self.costs(price), self.columns
        variables = [
            Variables(one.lower, uppers.get(name, one.upper), costs.get(name, one.cost), None)
            for name, one in self.variables.items()
        ]
        factor, row, column, first = [], [], [], 0
        for rows in self.rows.values():
            for name, matrix in rows.terms.items():
                entries = matrix.tocoo()
                factor.append(entries.data)
                row.append(first + entries.row)
                column.append(columns[name][entries.col])
            first += len(rows.bound)
        cost = np.concatenate([one.cost for one in variables])
        places = np.concatenate(row), np.concatenate(column)
        bound = np.concatenate([rows.bound for rows in self.rows.values()])
        counts = [len(rows.bound) for rows in self.rows.values()]
        sense = np.repeat([rows.sense for rows in self.rows.values()], counts)
        return Program(
            cost=cost,
            lower=np.concatenate([one.lower for one in variables]),
            upper=np.concatenate([one.upper for one in variables]),
            matrix=sparse.csc_array((np.concatenate(factor), places), (first, len(cost))),
            row_lower=np.where(sense == "<=", -np.inf, bound),
            row_upper=np.where(sense == ">=", np.inf, bound),
        )


@lru_cache(maxsize=1024)
def _diagonal(factor: float, size: int) -> sparse.coo_array:
    """Kept, since making one takes as long as planning a small fleet."""
    return sparse.coo_array((np.full(size, float(factor)), (np.arange(size), np.arange(size))))
