"""Solving a model together with reserve: for a fleet of any size, and with no offer too small."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.planning.at_once import split_at_once
from evplat.fleet.planning.following import schedule_by_laxity
from evplat.fleet.planning.plans import Plan
from evplat.fleet.planning.program import FleetProgram
from evplat.fleet.planning.reserve_rows import Reserves
from evplat.fleet.planning.solve import solve as solve_plainly
from evplat.fleet.planning.terms import FleetModel
from evplat.fleet.planning.vehicle_rows import cell_count
from evplat.fleet.pooling import pools_of
from evplat.fleet.vehicles import Vehicles

_MOST_CELLS_SINGLY = 2500
# At slots of an hour. A plan that only steers the next slots can be coarser than one that offers.
_POOLED_CELLS = 500
_POOLED_CELLS_TO_OFFER = 1000


@dataclass(frozen=True)
class _SharedOut:
    """Single vehicles' schedules, from the fleet's totals."""

    vehicles: Vehicles
    total_kw: Floats

    def __call__(self) -> Floats:
        return schedule_by_laxity(self.vehicles, self.total_kw, len(self.total_kw))


@dataclass(frozen=True)
class _KeptCharged:
    """A `Term`: the vehicles from position `first` on are fined for any time below their target."""

    first: int
    price: float

    def add_to(self, program: FleetProgram, name: str) -> None:
        cells = program.add_cells()
        vehicle = cells.vehicle[cells.two_way]
        if (kept := vehicle >= self.first).any():
            lacking = program.add_variables(f"cell_{name}_mwh", int(kept.sum()), lower=0)
            target_mwh = cells.vehicles.target_kwh[vehicle[kept]] / KW_PER_MW
            program.add_constraints(name, program["cell_level_mwh"][kept] + lacking >= target_mwh)
            program.add_cost(name, lacking * self.price)


def is_pooled(model: FleetModel) -> bool:
    """Whether `solve_with_reserves` plans pools. It then weighs no odds, nor `ChargingCost`."""
    is_depot = model.site.links is not None or model.site.shared_chargers is not None
    return not is_depot and cell_count(model.vehicles) > _MOST_CELLS_SINGLY


def solve_with_reserves(
    model: FleetModel,
    reserves: Reserves,
    solve: Callable[[FleetModel], Plan] = solve_plainly,
    sure_until: Floats | None = None,
    *,
    bid_slots: int = 0,
) -> Plan:
    """The best plan that holds what is sold and offers what pays. See `Reserves.offers_mw`.

    A large fleet is planned as pools of like vehicles, and its totals split by least laxity.
    Pools have no odds. In their place, each vehicle is charged by its slot in `sure_until`, and
    from then on only a call takes it below its target. Pools are finest in the slots that are open
    to offers, or else in the first `bid_slots`.
    """
    vehicles, pooled = model.vehicles, is_pooled(model)
    if pooled:
        open_slots = [int(np.count_nonzero(one.open_mw)) for one in reserves.markets.values()]
        model = _pooled(model, max(open_slots, default=bid_slots), sure_until)
    while True:
        plan = solve(replace(model, terms={**model.terms, "reserves": reserves}))
        if (fewer := reserves.without_small_offers(reserves.offers_mw(plan))) is None:
            break
        reserves = fewer
    if not pooled:
        return plan
    schedule = _SharedOut(vehicles, plan.net_mw * KW_PER_MW)
    return replace(plan, vehicles=vehicles, _schedule=schedule, _sparse_kw=None)


def _pooled(model: FleetModel, open_slots: int, sure_until: Floats | None) -> FleetModel:
    vehicles, rules = model.site.for_planning(model.vehicles), model.site.chargers
    cells = (_POOLED_CELLS_TO_OFFER if open_slots else _POOLED_CELLS) / np.sqrt(vehicles.dt_h)
    pool = partial(pools_of, most_cells=cells, focus_h=float(open_slots) * vehicles.dt_h)
    charged = vehicles[:0]
    if sure_until is not None:
        vehicles, charged = _split_at(vehicles, sure_until)
    if rules and rules.at_once_kwh:
        vehicles = Vehicles.join(split_at_once(vehicles, rules)[:2])
    vehicles, terms = pool(vehicles)[0], dict(model.terms)
    if len(charged):
        terms["kept_charged"] = _KeptCharged(len(vehicles), model.site.unserved_price)
        vehicles = Vehicles.join([vehicles, pool(charged)[0]])
    site = replace(model.site, chargers=None, odds=None)
    return replace(model, vehicles=vehicles, site=site, terms=terms)


def _split_at(vehicles: Vehicles, sure_until: Floats) -> tuple[Vehicles, Vehicles]:
    """Each stay up to that time, and the rest of it with the battery charged."""
    start = np.maximum(vehicles.arrival_slot, 0)
    border = np.where(vehicles.need_kwh > 0, np.minimum(sure_until, vehicles.departure_slot), start)
    level_kwh = np.maximum(vehicles.target_kwh, vehicles.energy_kwh)
    before = vehicles.replace(departure_slot=border, discharge_kw=0.0, max_kwh=level_kwh)
    after = vehicles.replace(arrival_slot=border, energy_kwh=level_kwh)
    return before[border > start], after[border < vehicles.departure_slot]
