"""The strategy's place in the loop."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from evplat import (
    KW_PER_MW,
    Bid,
    BidView,
    DispatchView,
    Floats,
    SolverError,
    Statement,
    Strategy,
    Vehicles,
    View,
)
from evplat_triple_benefit.groups import Groups
from evplat_triple_benefit.options import TripleBenefitOptions
from evplat_triple_benefit.orders import is_open
from evplat_triple_benefit.pacing import for_tight_groups, headroom_kw, paused, sped_up
from evplat_triple_benefit.problem import Choice, SlotProblem
from evplat_triple_benefit.scheduler import Conditions, Scheduler, Slot
from evplat_triple_benefit.shortcuts import by_counting, by_sorting, model_is_unedited

if TYPE_CHECKING:
    import linopy

    from evplat_triple_benefit.model import SlotModel

_DIAGNOSTICS = (
    "peak_piles",
    "v2v_mwh",
    "ramp_excess_slots",
    "satisfaction_short_slots",
    "flattening_miss_slots",
    "summed_violation",
    "solver_slots",
)


@dataclass(frozen=True)
class Rehearsal:
    """The day as its own rule would run it if the forecast came true, by slot."""

    load_kw: Floats
    left_kwh: Floats
    """What the vehicles that are plugged in would still need after the slot."""


class TripleBenefit(Strategy):
    """Picks whom to serve in each slot, for its profit, drivers' satisfaction and a flat load."""

    name = "triple-benefit"
    Options = TripleBenefitOptions
    options: TripleBenefitOptions
    keeps_award = True
    _scheduler: Scheduler | None = None
    _day: Rehearsal

    def constrain(self, model: "linopy.Model", parts: "SlotModel", view: View) -> None:
        """Override this to add constraints to each slot's model, in the bid and in dispatch."""

    def bid(self, view: BidView) -> Bid:
        """What its own rule would draw for the forecast vehicles, at any price."""
        if view.round == 0:
            self._day = self._rehearse(view)
        return Bid.at_any_price(self._day.load_kw / KW_PER_MW, notes=self._day)

    def dispatch(self, view: DispatchView) -> Floats:
        scheduler, power_kw = self._site(view.dt_h), np.zeros(len(view.vehicles))
        waiting = is_open(view.vehicles)
        if not waiting.any():
            scheduler.rest(view.rates.base_load_kw[0])
            return power_kw
        vehicles, now = view.vehicles[waiting], Conditions.at(view, 0)
        slot, pace = self._pose(scheduler, vehicles, now)
        if self._heeds_award(view):
            steering = self._towards_award(view, slot, vehicles)
            if (steering != 1).any():
                slot = scheduler.pose(vehicles, now, np.where(steering == 1, pace, steering))
        if self._model_is_the_papers():
            choice = self._choose(slot.problem, view.solver)
        else:
            choice = self._by_own_model(slot.problem, vehicles, view, 0)
        scheduler.carry_out(slot, choice)
        self._record(slot.problem, choice, view.dt_h)
        power_kw[waiting] = slot.problem.kw * choice.served
        return view.deliverable(power_kw)

    def settled(self, statement: Statement) -> dict[str, float]:
        figures = self._today
        self._today = dict.fromkeys(_DIAGNOSTICS, 0.0)
        return figures

    @cached_property
    def _today(self) -> dict[str, float]:
        """The figures of the day under way."""
        return dict.fromkeys(_DIAGNOSTICS, 0.0)

    def _site(self, dt_h: float) -> Scheduler:
        self._scheduler = self._scheduler or Scheduler(self.options, dt_h)
        return self._scheduler

    def _pose(
        self, scheduler: Scheduler, vehicles: Vehicles, now: Conditions
    ) -> tuple[Slot, Floats | float]:
        """The slot and its orders' paces. Default rates rise to fill a tight connection."""
        slot, options = scheduler.pose(vehicles, now), self.options
        may_rise = options.charge_c_rates is None and options.rates == "each-slot"
        if not (may_rise and now.unserved_price):
            return slot, 1.0
        pace = np.ones(len(vehicles))
        if now.groups and (pace := for_tight_groups(slot, Groups(now.groups, vehicles))).max() > 1:
            slot = scheduler.pose(vehicles, now, pace)
        if not (spare_kw := headroom_kw(slot, vehicles.charge_kw.max())):
            return slot, pace
        pace = np.maximum(pace, sped_up(slot, slot.orders.charging, spare_kw, vehicles.dt_h))
        return scheduler.pose(vehicles, now, pace), pace

    def _heeds_award(self, view: DispatchView) -> bool:
        costly = view.nodal or not view.deviation_cost.free
        return costly and self.options.heed_award and self.options.rates == "each-slot"

    def _towards_award(self, view: DispatchView, slot: Slot, vehicles: Vehicles) -> Floats:
        """Paces that bring the load nearer to the award.

        Orders are paused only for energy that the rest of the award has room for, and never where
        they might later find no pile or a full connection.
        """
        choice, _ = by_sorting(slot.problem, self.options.gap)
        lacking_kw = view.award_mw[0] * KW_PER_MW - choice.outcome.net_kw
        if lacking_kw > 0:
            return sped_up(slot, choice.served, lacking_kw, view.dt_h)
        is_limited = view.site.groups or view.site.limits_import
        if self.options.piles is not None or is_limited:
            return np.ones(len(vehicles))
        left_kwh = _left_kwh(vehicles, slot.problem.kw * choice.served)
        rehearsed = view.award.notes_or(self._day)
        later_kw = view.award_mw[1:].sum() * KW_PER_MW - rehearsed.load_kw[view.slot + 1 :].sum()
        room_kw = later_kw + (rehearsed.left_kwh[view.slot] - left_kwh) / view.dt_h
        return paused(slot, choice.served, min(-lacking_kw, room_kw))

    def _model_is_the_papers(self) -> bool:
        """Only then are the short cuts proved."""
        overridden = getattr(self.constrain, "__func__", None) is not _NO_CONSTRAINTS
        return not overridden and model_is_unedited()

    def _choose(self, problem: SlotProblem, solver: str) -> Choice:
        known, proved = self._short_cut(problem)
        if proved:
            return known
        # Importing linopy takes a second, and many runs never need it.
        from evplat_triple_benefit.model import solve_in_stages

        self._today["solver_slots"] += 1
        choice = solve_in_stages(problem, known, solver, self.options.gap)
        if choice.outcome.overrun > 1e-3:
            raise SolverError(f"{solver} chose vehicles that break the site's limits")
        return choice

    def _short_cut(self, problem: SlotProblem) -> tuple[Choice, bool]:
        """A choice, and whether it is proved the best under the paper's model."""
        known, proved = by_sorting(problem, self.options.gap)
        if not proved and (counted := by_counting(problem)):
            return counted, True
        return known, proved

    def _by_own_model(
        self, problem: SlotProblem, vehicles: Vehicles, view: View, at: int
    ) -> Choice:
        """The changed model's choice. The short cut's stands if the model finds it as good, so
        that a constraint which does not bind changes nothing, not even a tie."""
        from evplat_triple_benefit import model

        gap, rehearsing = self.options.gap, isinstance(view, BidView)
        known, proved = by_sorting(problem, gap) if rehearsing else self._short_cut(problem)
        parts = model.SlotModel(problem, view.solver, vehicles, view.times[at])
        self.constrain(parts.model, parts, view)
        # Constraints added to the paper's model cannot make another choice better.
        if (proved or rehearsing) and model_is_unedited() and parts.plainly_allows(known):
            return known
        if parts.confirms(known, gap) if proved else rehearsing and parts.allows(known):
            return known
        self._today["solver_slots"] += not rehearsing
        return parts.solve(known, gap)

    def _rehearse(self, view: BidView) -> Rehearsal:
        """Sorting is near enough for a forecast."""
        scheduler, vehicles = self._site(view.dt_h).twin(), view.vehicles
        day = Rehearsal(np.zeros(view.day_slots), np.zeros(view.day_slots))
        energy_kwh, papers = vehicles.energy_kwh.copy(), self._model_is_the_papers()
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
            present, here = present[waiting].shifted(at), here[waiting]
            slot, _ = self._pose(scheduler, present, Conditions.at(view, at))
            if papers:
                choice, _ = by_sorting(slot.problem, self.options.gap)
            else:
                choice = self._by_own_model(slot.problem, present, view, at)
            scheduler.carry_out(slot, choice)
            power_kw = slot.problem.kw * choice.served
            energy_kwh[here] += power_kw * stored[here] * view.dt_h
            day.load_kw[at], day.left_kwh[at] = choice.outcome.net_kw, _left_kwh(present, power_kw)
        return day

    def _record(self, problem: SlotProblem, choice: Choice, dt_h: float) -> None:
        today, outcome = self._today, choice.outcome
        today["peak_piles"] = max(today["peak_piles"], problem.held.sum() + outcome.new_piles)
        today["v2v_mwh"] += outcome.transfer_kw * dt_h / KW_PER_MW
        today["ramp_excess_slots"] += outcome.ramp_excess_kw > 0
        today["satisfaction_short_slots"] += outcome.satisfaction_short > 0
        today["flattening_miss_slots"] += outcome.flat_miss_kw > 0
        today["summed_violation"] += outcome.violation


_NO_CONSTRAINTS = TripleBenefit.constrain


def _left_kwh(vehicles: Vehicles, power_kw: Floats) -> float:
    """What vehicles still need after a slot at these powers."""
    return float(vehicles.need_kwh.sum() - np.maximum(power_kw, 0).sum() * vehicles.dt_h)
