"""What planning a fleet starts from, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from evplat.arrays import Bools, Floats
from evplat.fleet.generation import GAP, Link, generate
from evplat.fleet.response import Mix, Responder
from evplat.fleet.vehicles import Vehicles
from evplat.solver.program import Program, Solution

_MOST_CELLS_WHOLE = 100_000


@dataclass(frozen=True)
class Site:
    """A connection's limits, and what a fleet there pays beside the energy price, by slot."""

    import_limit_mw: Floats
    export_limit_mw: Floats
    charge_cost: Floats
    """Per MWh charged: the network tariff and wear."""
    discharge_cost: Floats
    """Per MWh discharged: the drivers' price and wear, less any export premium."""
    unserved_price: float = 5000.0


@dataclass(frozen=True)
class Plan:
    """A fleet's schedule. `gap` bounds how far `objective` is from the optimum, in its unit."""

    vehicles: Vehicles
    charge_mw: Floats
    discharge_mw: Floats
    unserved_mwh: float
    objective: float
    gap: float
    _schedule: Callable[[], Floats] = field(repr=False)

    @property
    def net_mw(self) -> Floats:
        return self.charge_mw - self.discharge_mw

    @cached_property
    def schedule_kw(self) -> Floats:
        """Vehicles by slots, consumption positive. It is worked out when first asked for."""
        return self._schedule()

    def power_kw(self, vehicles: Vehicles, slot: int) -> Floats:
        """The planned power of the given vehicles, matched by id; zero for those not planned."""
        if not len(self.vehicles) or slot >= len(self.charge_mw):
            return np.zeros(len(vehicles))
        ids, order = self._by_id
        at = np.minimum(np.searchsorted(ids, vehicles.id), len(ids) - 1)
        return np.where(ids[at] == vehicles.id, self.schedule_kw[order[at], slot], 0.0)

    @cached_property
    def _by_id(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.vehicles.id)
        return self.vehicles.id[order], order


def plan_of(responder: Responder, mix: Mix, objective: float, gap: float) -> Plan:
    """The plan that a weighted mix of responses makes."""
    zero = np.zeros(responder.slots)

    return Plan(
        responder.vehicles,
        sum((weight * one.charge_mw for weight, one in mix), zero),
        sum((weight * one.discharge_mw for weight, one in mix), zero),
        sum(weight * one.unserved_mwh for weight, one in mix),
        objective,
        gap,
        lambda: responder.schedules_kw(mix)[0],
    )


def overlapping_slots(responder: Responder, mix: Mix) -> Bools:
    """The slots in which some vehicle would charge and discharge at once.

    A linear model does that to waste energy when the price is negative, or to earn a premium.
    """
    charge = sum(weight * one.charge_mw for weight, one in mix)
    discharge = sum(weight * one.discharge_mw for weight, one in mix)
    suspect = np.asarray(np.minimum(charge, discharge) > 1e-9)
    return responder.schedules_kw(mix)[1] if suspect.any() else suspect


def cells(vehicles: Vehicles) -> int:
    """About how many variables of each kind the per-vehicle model has: one a vehicle and slot."""
    return int((vehicles.departure_slot - np.maximum(vehicles.arrival_slot, 0) + 1).sum())


def patience_for(vehicles: Vehicles) -> int | None:
    """The rounds that cost about what the per-vehicle model would; None if that is too large.

    Tight limits on a discharging fleet can need very many schedules.
    """
    count = cells(vehicles)
    return 80 + count // 200 if 0 < count <= _MOST_CELLS_WHOLE else None


def solve_fleets(
    program: Program, links: list[Link], tolerance: float = GAP, patience: int | None = None
) -> Solution:
    """Solve by column generation, barring discharge wherever it overlaps with charging.

    What the bar may have cost is part of the gap.
    """
    solution = generate(program, links, tolerance, patience)
    bound = solution.objective - solution.gap
    while True:
        overlaps = [overlapping_slots(link.responder, link.mix) for link in links]
        if not any(overlap.any() for overlap in overlaps):
            gap = max(solution.objective - bound, 0.0)
            return Solution(solution.x, solution.duals, solution.objective, gap)
        for link, overlap in zip(links, overlaps, strict=True):
            link.barred = link.barred | overlap
        solution = generate(program, links, tolerance, patience)
