"""The strategy's place in the loop."""

import numpy as np

from evplat import KW_PER_MW, Bid, BidView, DispatchView, Floats, Statement, Strategy
from evplat_triple_benefit.options import TripleBenefitOptions
from evplat_triple_benefit.orders import is_open
from evplat_triple_benefit.problem import Choice, SlotProblem
from evplat_triple_benefit.scheduler import Conditions, Scheduler
from evplat_triple_benefit.shortcuts import by_counting, by_sorting

_DIAGNOSTICS = (
    "peak_piles",
    "v2v_mwh",
    "ramp_excess_slots",
    "satisfaction_short_slots",
    "flattening_miss_slots",
    "summed_violation",
    "solver_slots",
)


class TripleBenefit(Strategy):
    """Picks whom to serve in each slot, for its profit, drivers' satisfaction and a flat load."""

    name = "triple-benefit"
    Options = TripleBenefitOptions
    options: TripleBenefitOptions
    _scheduler: Scheduler | None = None
    _bid: Bid
    _today: dict[str, float]

    def bid(self, view: BidView) -> Bid:
        """What its own rule would draw for the forecast vehicles, at any price."""
        if view.round == 0:
            self._today = dict.fromkeys(_DIAGNOSTICS, 0.0)
            self._bid = Bid.at_any_price(self._rehearse(view) / KW_PER_MW)
        return self._bid

    def dispatch(self, view: DispatchView) -> Floats:
        scheduler, power_kw = self._site(view.dt_h), np.zeros(len(view.vehicles))
        waiting = is_open(view.vehicles)
        if not waiting.any():
            scheduler.rest(view.rates.base_load_kw[0])
            return power_kw
        slot = scheduler.pose(view.vehicles[waiting], Conditions.at(view, 0))
        choice = self._choose(slot.problem, view.solver)
        scheduler.carry_out(slot, choice)
        self._record(slot.problem, choice, view.dt_h)
        power_kw[waiting] = slot.problem.kw * choice.served
        return power_kw

    def settled(self, statement: Statement) -> dict[str, float]:
        return self._today

    def _site(self, dt_h: float) -> Scheduler:
        self._scheduler = self._scheduler or Scheduler(self.options, dt_h)
        return self._scheduler

    def _choose(self, problem: SlotProblem, solver: str) -> Choice:
        known, proved = by_sorting(problem, self.options.gap)
        if proved:
            return known
        if counted := by_counting(problem):
            return counted
        # Importing linopy takes a second, and many runs never need it.
        from evplat_triple_benefit.model import solve_in_stages

        self._today["solver_slots"] += 1
        return solve_in_stages(problem, known, solver, self.options.gap)

    def _rehearse(self, view: BidView) -> Floats:
        """The day's load in kW if the forecast came true. Sorting is near enough for a forecast."""
        scheduler, vehicles = self._site(view.dt_h).twin(), view.vehicles
        energy_kwh, load_kw = vehicles.energy_kwh.copy(), np.zeros(view.day_slots)
        stored = np.where(
            vehicles.target_kwh > vehicles.arrival_kwh,
            vehicles.charge_efficiency,
            1 / vehicles.discharge_efficiency,
        )
        for at in range(view.day_slots):
            here = np.flatnonzero((vehicles.arrival_slot < at + 1) & (vehicles.departure_slot > at))
            present = vehicles[here].replace(energy_kwh=energy_kwh[here])
            waiting = is_open(present)
            if not waiting.any():
                scheduler.rest(view.rates.base_load_kw[at])
                continue
            slot = scheduler.pose(present[waiting].shifted(at), Conditions.at(view, at))
            choice, _ = by_sorting(slot.problem, self.options.gap)
            scheduler.carry_out(slot, choice)
            here = here[waiting]
            energy_kwh[here] += slot.problem.kw * choice.served * stored[here] * view.dt_h
            load_kw[at] = choice.outcome.net_kw
        return load_kw

    def _record(self, problem: SlotProblem, choice: Choice, dt_h: float) -> None:
        today, outcome = self._today, choice.outcome
        today["peak_piles"] = max(today["peak_piles"], problem.held.sum() + outcome.new_piles)
        today["v2v_mwh"] += outcome.transfer_kw * dt_h / KW_PER_MW
        today["ramp_excess_slots"] += outcome.ramp_excess_kw > 0
        today["satisfaction_short_slots"] += outcome.satisfaction_short > 0
        today["flattening_miss_slots"] += outcome.flat_miss_kw > 0
        today["summed_violation"] += outcome.violation
