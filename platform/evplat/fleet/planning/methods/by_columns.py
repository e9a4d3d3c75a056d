"""Solve the program by column generation, with no vehicle charging and discharging at once."""

from dataclasses import dataclass, replace

import numpy as np

from evplat.arrays import Floats
from evplat.fleet.planning.methods.choices import Solved
from evplat.fleet.planning.methods.column_generation import GAP, Link, StalledError, generate
from evplat.fleet.planning.methods.grouped import GroupSubproblem, subproblem_for
from evplat.fleet.planning.methods.response import Mix, PricingSubproblem
from evplat.fleet.planning.plans import Plan
from evplat.fleet.planning.program import FleetProgram
from evplat.fleet.planning.vehicle_rows import cell_count
from evplat.fleet.vehicles import Vehicles
from evplat.solver.program import Program, Solution

_MOST_CELLS_WHOLE = 100_000
_MOST_CELLS_QUICKLY = 10_000
_MOST_CELLS_WITH_INTEGERS = 500
# A quadratic master needs about a schedule a slot, so its work grows faster than the horizon.
_CELLS_PER_SQUARED_SLOT = 0.1
_MOST_QUADRATIC_SLOTS = 100
_NO_PREMIUM = 1e-5


def suits_columns(fleet: FleetProgram, program: Program) -> bool:
    """False where a variable for each vehicle is far quicker, or makes few integers exact."""
    cells = cell_count(fleet.vehicles)
    if fleet.odds is not None and fleet.groups is not None:
        return False
    if program.hessian is not None and fleet.slots > _MOST_QUADRATIC_SLOTS:
        return cells > _CELLS_PER_SQUARED_SLOT * fleet.slots**2
    return program.integer is None or cells > _MOST_CELLS_WITH_INTEGERS


class WarmStart:
    """The prices at which a solve found its schedules. Pass it to the next, to start from them."""

    def __init__(self, link: Link | None = None) -> None:
        self._link = link
        self._slots_later = 0

    def move_on(self, slots: int) -> None:
        """Say that the next horizon starts this many slots later."""
        self._slots_later += slots

    def plan_for(self, vehicles: Vehicles, slots: int) -> Plan | None:
        """Other vehicles' schedules at those prices, without a solve and without any limit.

        None if there are no prices, or they were found under limits on groups.
        """
        if self._link is None or isinstance(self._link.subproblem, GroupSubproblem):
            return None
        subproblem = PricingSubproblem(vehicles, slots)
        mix = subproblem.repeat(self._link.mix, self._slots_later)
        return plan_of(subproblem, mix, np.nan, np.nan) if mix else None

    def _link_for(self, fleet: FleetProgram) -> Link:
        totals = [fleet.charge_mw.columns, fleet.discharge_mw.columns, fleet.unserved_mwh.columns]
        last = self._link
        if last and last.subproblem.vehicles is fleet.vehicles and not self._slots_later:
            subproblem, mix = last.subproblem, last.mix
        else:
            subproblem = subproblem_for(fleet.vehicles, fleet.slots, fleet.groups, fleet.odds)
            mix = subproblem.repeat(last.mix, self._slots_later) if last else []
        self._link = Link(subproblem, np.concatenate(totals), np.zeros(fleet.slots, bool), mix)
        self._slots_later = 0
        return self._link


class ByColumns:
    """A `Method`. It raises StalledError where solving by vehicles would be quicker."""

    def __init__(
        self,
        fleet: FleetProgram,
        start: WarmStart,
        tolerance: float = GAP,
        *,
        persist: bool = False,
    ) -> None:
        """With `persist` it never gives up, and ends with whatever gap is left."""
        self._link = start._link_for(fleet)
        self._tolerance = tolerance
        self._patience = None if persist else _patience_for(fleet.vehicles)

    def __call__(self, program: Program) -> Solved:
        link = self._link
        link.barred = np.zeros_like(link.barred)
        # A large constant would swamp the solvers' tolerances, and shift the relative gap.
        fixed = np.where((program.lower == program.upper) & program.is_continuous, program.lower, 0)
        solution = solve_fleets(program.shifted(fixed), [link], self._tolerance, self._patience)
        x = solution.x + fixed
        solution = replace(solution, x=x, objective=program.value(x))
        return Solved(
            plan_of(link.subproblem, link.mix, solution.objective, solution.gap), solution
        )


@dataclass(frozen=True)
class _MixedSchedule:
    subproblem: PricingSubproblem
    mix: Mix

    def __call__(self) -> Floats:
        return self.subproblem.schedules(self.mix).net_kw


def plan_of(subproblem: PricingSubproblem, mix: Mix, objective: float, gap: float) -> Plan:
    """The plan that a weighted mix of responses makes."""
    zero = np.zeros(subproblem.slots)
    netted = overlap_mw(subproblem, mix) if subproblem.lossless else zero
    return Plan(
        subproblem.vehicles,
        sum((weight * one.charge_mw for weight, one in mix), zero) - netted,
        sum((weight * one.discharge_mw for weight, one in mix), zero) - netted,
        sum(weight * one.unserved_mwh for weight, one in mix),
        objective,
        gap,
        _MixedSchedule(subproblem, mix),
    )


def overlap_mw(subproblem: PricingSubproblem, mix: Mix) -> Floats:
    """By slot, the power that vehicles would charge and discharge at once.

    A linear model does that to waste energy when the price is negative, to earn a premium, or
    because it costs a lossless battery nothing.
    """
    charge = sum(weight * one.charge_mw for weight, one in mix)
    discharge = sum(weight * one.discharge_mw for weight, one in mix)
    suspect = np.any(np.minimum(charge, discharge) > 1e-9)
    return subproblem.schedules(mix).overlap_mw if suspect else np.zeros(subproblem.slots)


def _patience_for(vehicles: Vehicles) -> int | None:
    """The rounds that cost about what the per-vehicle model would; None if that is too large.

    Tight limits on a discharging fleet can need very many schedules.
    """
    count = cell_count(vehicles)
    return min(80 + count // 50, 600) if 0 < count <= _MOST_CELLS_WHOLE else None


def solve_fleets(
    program: Program, links: list[Link], tolerance: float = GAP, patience: int | None = None
) -> Solution:
    """Solve by column generation, so that no vehicle charges and discharges at once.

    Where one would, a premium on discharging counts only as far as losses outweigh it, a lossless
    fleet's two flows are netted, and at last discharging is barred in those slots. What that may
    have cost is part of the gap.
    """
    solution = generate(program, links, tolerance, patience)
    bound, steered = solution.objective - solution.gap, program
    shares = [0.9, 0.0]  # of the losses. They move with the duals, so the first try may fail.
    while True:
        overlaps = [overlap_mw(link.subproblem, link.mix) for link in links]
        if not np.any(np.concatenate(overlaps)):
            break
        if shares and (premium := _premium(steered, solution, links, shares.pop(0))).any():
            steered = replace(steered, cost=steered.cost + premium)
        elif (netted := _netted(steered, solution, links, overlaps)) is not None:
            solution = replace(solution, x=netted)
            break
        else:
            for link, overlap in zip(links, overlaps, strict=True):
                link.barred = link.barred | (overlap > 0)
        solution = generate(steered, links, tolerance, patience)
    objective = program.value(solution.x)
    gap = max(objective - bound, 0.0)
    if patience and steered is not program and gap > 0.01 * abs(objective):
        cells = sum(cell_count(link.subproblem.vehicles) for link in links)
        if program.hessian is None and program.integer is None and cells <= _MOST_CELLS_QUICKLY:
            raise StalledError  # the per-vehicle model earns more of a premium
    return Solution(solution.x, solution.duals, objective, gap)


def _premium(program: Program, solution: Solution, links: list[Link], share: float) -> Floats:
    """For each variable, what discharging earns above charging's cost and a share of its losses."""
    duals = solution.duals[: len(program.row_lower)]
    marginal, premium = program.reduced_cost(program.gradient(solution.x), duals), 0 * program.cost
    for link in links:
        if link.subproblem.can_discharge:
            charge, discharge = link.columns[:-1].reshape(2, -1)
            losses = np.maximum(marginal[charge], 0) * (1 / link.subproblem.round_trips.max() - 1)
            premium[discharge] = -marginal[discharge] - marginal[charge] - share * losses
    return np.where(premium > _NO_PREMIUM, premium, 0.0)


def _netted(
    program: Program, solution: Solution, links: list[Link], overlaps: list[Floats]
) -> Floats | None:
    """The solution less what goes both ways; None if a battery or a constraint would notice."""
    change = np.zeros(len(solution.x))
    for link, overlap in zip(links, overlaps, strict=True):
        if overlap.any() and not link.subproblem.lossless:
            return None
        change[link.columns[:-1]] = -np.tile(overlap, 2)
    x = solution.x + change
    for values, moved, lower, upper in (
        (x, change, program.lower, program.upper),
        (program.matrix @ x, program.matrix @ change, program.row_lower, program.row_upper),
    ):
        if ((np.abs(moved) > 1e-12) & ((values < lower - 1e-9) | (values > upper + 1e-9))).any():
            return None
    return x
