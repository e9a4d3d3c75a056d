"""Clearing a day with PyPSA's model, where storage, links, ramps or commitment call for it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from evplat.arrays import Floats, Ints
from evplat.case.inputs import Inputs
from evplat.errors import InfeasibleError, InputError
from evplat.fleet.planning.plans import Plan
from evplat.grid.transmission.horizon_network import check_inside_slots
from evplat.grid.transmission.model import NO_COLUMN, Model, values_of
from evplat.grid.transmission.network import Grid
from evplat.grid.transmission.plant import State
from evplat.grid.transmission.pypsa_model import PlantModel, plant_model
from evplat.market.auction import Auction
from evplat.market.central import CentralFleet, dispatch_centrally
from evplat.market.dispatcher import (
    LINKS_PARTY,
    STORAGE_PARTY,
    ClearedDay,
    Demand,
    Dispatcher,
    Operation,
)
from evplat.market.joint import Schedule, clear_jointly, commitment
from evplat.market.network_solver import NetworkSolver
from evplat.market.real_time import BROKEN_LIMIT, redispatch, with_soft_limits


@dataclass
class _Day:
    """A day's model, which every round shares, and its latest clearing."""

    slots: int
    start: State
    plant: PlantModel
    binding: Schedule | None = None


class DayAtOnce(Dispatcher):
    """Clears all of a day's slots together, from the last day's actual or scheduled end state."""

    CHANGING = ("_days", "_first_levels_mwh", "_actual")

    def __init__(self, grid: Grid, inputs: Inputs) -> None:
        for name in {STORAGE_PARTY, LINKS_PARTY}.intersection(inputs.case.aggregators):
            raise InputError(
                f"aggregators.{name}: the ledger uses this name itself. Choose another"
            )
        super().__init__(grid, inputs.case.market.price_cap)
        self._inputs = inputs
        self._days: dict[int, _Day] = {}
        self._first_levels_mwh = np.zeros(0)
        self._actual: dict[int, State] = {}
        """At the end of the latest day that is closed."""

    def day_ahead(self, demand: Demand) -> ClearedDay:
        grid, day = self._grid, self._open(demand.day)
        auction = self._auction(demand, len(day.plant.model.output))
        schedule = self._schedule(demand.day, day.plant, auction)
        operation = _operation_of(grid, day, schedule.x)
        operation.uplift.update(_uplift_of(grid, day, schedule))
        today = schedule.auction[: day.slots]
        return ClearedDay(grid, demand, today, schedule.slots[: day.slots], operation, schedule)

    def bind(self, ahead: ClearedDay) -> None:
        assert ahead.schedule is not None
        day = self._days[ahead.demand.day]
        day.binding = ahead.schedule
        x, columns = ahead.schedule.x, day.plant.columns
        opening_mwh = np.nan_to_num(day.start.level_mwh) + x[columns.opening_level]
        if ahead.demand.day == 0:
            self._first_levels_mwh = opening_mwh
        level_mwh = np.vstack([opening_mwh, x[columns.level[: day.slots]]])
        check_inside_slots(self._grid, self._grid.timeline.first_slot(ahead.demand.day), level_mwh)

    def central_plans(self, demand: Demand, fleets: list[CentralFleet]) -> list[Plan]:
        """Commitment is chosen for the plans that suit its relaxation; they are then made again."""
        grid = self._grid
        plant = self._open(demand.day, max(len(one.site.charge_cost) for one in fleets)).plant
        auction = self._auction(demand, len(plant.model.output))
        relaxed = plant.model.relaxed()
        try:
            plans = dispatch_centrally(grid, relaxed, auction, fleets)
        except InfeasibleError:
            self._schedule(demand.day, plant, auction)  # It refuses, or notes the broken limit.
            plans = dispatch_centrally(grid, with_soft_limits(relaxed, self._cap), auction, fleets)
        if plant.model.program.integer is None:
            return plans
        load_mw = auction.load_mw.copy()
        for fleet, plan in zip(fleets, plans, strict=True):
            load_mw[: len(plan.net_mw), fleet.bus] += plan.net_mw
        schedule = self._schedule(demand.day, plant, replace(auction, load_mw=load_mw))
        running = replace(auction, supply=schedule.auction.supply)
        return dispatch_centrally(grid, schedule.model.relaxed(), running, fleets)

    def real_time(self, ahead: ClearedDay, demand: Demand) -> ClearedDay:
        assert ahead.schedule is not None
        day, schedule = demand.day, ahead.schedule
        today = self._days[day]
        columns, x = today.plant.columns, schedule.x.copy()
        if before := self._actual.pop(day - 1, None):
            # A store keeps its offset from the schedule, until the next day's clearing.
            ahead_mwh = before.level_mwh - today.start.level_mwh
            x[columns.opening_level] += ahead_mwh
            x[columns.level] += ahead_mwh
            x[columns.opening_output] += before.output_mw - today.start.output_mw
        actual = self._auction(demand, actual=True)
        on = values_of(np.round(x), today.plant.model.status, 1.0)[: today.slots]
        actual = replace(actual, supply=actual.supply.running(on))
        slots, x = redispatch(self._grid, schedule, actual, x, self._inputs.note)
        self._actual[day] = _state_after(today, x)
        self._days.pop(day - 1, None)
        return ClearedDay(self._grid, demand, actual, slots, _operation_of(self._grid, today, x))

    def _open(self, number: int, least_slots: int = 0) -> _Day:
        day = self._days.get(number)
        if day is None or len(day.plant.model.output) < least_slots:
            grid = self._grid
            first, end = grid.timeline.span(number)
            ahead = grid.plant.has_memory * grid.settings.look_ahead_hours / grid.timeline.dt_h
            horizon = max(min(end + round(ahead), grid.snapshots.last_slot), first + least_slots)
            if number == 0:
                start = grid.plant.opening_state(horizon)
                self._first_levels_mwh = start.level_mwh
            else:
                start = day.start if day else self._carried(number)
            closing = grid.plant.closing_mwh(horizon, self._first_levels_mwh)
            # Just under the cap, so that no load is shed to fill a store.
            plant = plant_model(grid, first, horizon, start, closing, 0.99 * self._cap)
            day = self._days[number] = _Day(end - first, start, plant)
        return day

    def _carried(self, number: int) -> State:
        """The state in which a day starts: the actual one if yesterday is over, else as bid."""
        if actual := self._actual.get(number - 1):
            return actual
        yesterday = self._days[number - 1]
        assert yesterday.binding is not None
        x = yesterday.binding.x.copy()
        if before := self._actual.get(number - 2):
            x[yesterday.plant.columns.level] += before.level_mwh - yesterday.start.level_mwh
        return _state_after(yesterday, x)

    def _schedule(self, number: int, plant: PlantModel, auction: Auction) -> Schedule:
        """Clear a day. After the first, an inherited state may force ramp or storage limits."""
        with suppress(InfeasibleError):
            return self._committed_and_priced(plant.model, auction)
        if number:
            self._inputs.note(BROKEN_LIMIT)
            with suppress(InfeasibleError):
                return self._committed_and_priced(with_soft_limits(plant.model, self._cap), auction)
        raise InputError(
            f"network: on {self._grid.timeline.date(number)} its set points, storage levels, ramps "
            "and caps cannot all be met, whatever is shed. Check that PyPSA's optimize solves it"
        )

    def _committed_and_priced(self, model: Model, auction: Auction) -> Schedule:
        """Prices come from the linear problem that is left once the commitment is fixed."""
        grid, network = self._grid, NetworkSolver(self._grid.branches)
        if model.program.integer is not None:
            x = np.round(commitment(grid, model, auction, network))
            auction = replace(auction, supply=auction.supply.running(values_of(x, model.status, 1)))
            model = model.committed(x)
        return clear_jointly(grid, model, auction, network)


def _operation_of(grid: Grid, day: _Day, x: Floats) -> Operation:
    """What storage, links and committed units do in the day, without the look-ahead."""
    plant, slots = day.plant, day.slots
    model, columns, entries = plant.model, plant.columns, len(grid.generators.bus)
    x = x[: len(model.slot)]

    def injected(own: Ints) -> Floats:
        own = own[own != NO_COLUMN]
        return np.asarray(model.injection[:, own] @ x[own]).reshape(-1, len(grid.buses))[:slots]

    count = len(plant.running_cost)
    curve = 0.0 if model.program.hessian is None else (model.program.hessian @ x)[:count] / 2
    cost = np.bincount(model.slot[:count], (plant.running_cost + curve) * x[:count])
    discharge = x[columns.discharge[:slots]]
    return Operation(
        charge_mw=values_of(x, columns.charge[:slots]) + np.maximum(-discharge, 0),
        discharge_mw=np.maximum(discharge, 0),
        level_mwh=x[columns.level[:slots]],
        link_mw=x[columns.output[:slots, entries:]],
        on=values_of(np.round(x), model.status[:slots], 1.0),
        cost=np.asarray(cost[:slots], float),
        injection_mw={
            STORAGE_PARTY: injected(np.hstack([columns.charge, columns.discharge])),
            LINKS_PARTY: injected(columns.output[:, entries:]),
        },
    )


def _uplift_of(grid: Grid, day: _Day, schedule: Schedule) -> dict[str, float]:
    """Each committable unit is made whole for the day: its offered cost less its market income."""
    committable, entries = grid.plant.committable, len(grid.generators.bus)
    if not committable.any():
        return {}
    model, machine, slots = day.plant.model, day.plant.columns.machine, day.slots
    own = np.flatnonzero((machine != NO_COLUMN) & (model.slot[: len(machine)] < slots))
    price = np.concatenate([slot.price for slot in schedule.slots])
    income = (model.injection.T @ price)[own] * schedule.x[own] * grid.timeline.dt_h
    loss = np.bincount(machine[own], schedule.cost[own] - income, len(committable))
    loss[:entries] -= schedule.reserve_income[:slots].sum(axis=0)[grid.generators.unit]
    owed = np.maximum(loss, 0) * committable
    return {"generators": float(owed[:entries].sum()), LINKS_PARTY: float(owed[entries:].sum())}


def _state_after(day: _Day, x: Floats) -> State:
    program, columns = day.plant.model.program, day.plant.columns
    start, slots = day.start, day.slots
    level = columns.level[slots - 1]
    on = values_of(np.round(x), columns.status[:slots], 1.0) > 0
    unchanged = np.cumprod(on[::-1] == on[-1], axis=0).sum(axis=0)
    # PyPSA takes a unit as running at the start if it has any time up, whatever its time down.
    was_on = start.up_slots > 0
    before = np.where(was_on, start.up_slots, start.down_slots) * (was_on == on[-1])
    slots_in_state = unchanged + before * (unchanged == slots)
    return State(
        level_mwh=np.clip(x[level], program.lower[level], program.upper[level]),
        output_mw=x[columns.output[slots - 1]] * on[-1],
        up_slots=slots_in_state * on[-1],
        down_slots=slots_in_state * ~on[-1],
    )
