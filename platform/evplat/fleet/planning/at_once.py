"""Planning around `fleet.at_once_kwh`: the energy that each driver gets on plugging in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evplat.arrays import Bools
from evplat.fleet.physics.chargers import ChargerRules
from evplat.fleet.planning.plans import GivenSchedule, Plan
from evplat.fleet.planning.terms import ChargingCost, FleetModel
from evplat.fleet.vehicles import Vehicles

_FIRST_ID = -(2**45)


def around_at_once(model: FleetModel, solve: Callable[[FleetModel], Plan]) -> Plan:
    """Solve with each at-once charge as a vehicle of its own, which has no time to spare.

    So every method counts that load, and none has to know of the rule.
    """
    vehicles, rules = model.vehicles, model.site.chargers
    assert rules is not None
    rest, forced, is_due = split_at_once(vehicles, rules)
    terms = {
        name: ChargingCost(np.vstack([term.price, term.price[is_due]]))
        if isinstance(term, ChargingCost)
        else term
        for name, term in model.terms.items()
    }
    site = replace(model.site, chargers=replace(rules, at_once_kwh=0.0))
    plan = solve(replace(model, vehicles=Vehicles.join([rest, forced]), site=site, terms=terms))
    schedule_kw = plan.schedule_kw[: len(vehicles)].copy()
    schedule_kw[is_due] += plan.schedule_kw[len(vehicles) :]
    return replace(plan, vehicles=vehicles, _schedule=GivenSchedule(schedule_kw), _sparse_kw=None)


def split_at_once(vehicles: Vehicles, rules: ChargerRules) -> tuple[Vehicles, Vehicles, Bools]:
    """The stays after their at-once charges, those charges, and which vehicles have one."""
    floor_kwh = rules.at_once_level_kwh(vehicles)
    start = np.maximum(vehicles.arrival_slot, 0)
    stored_kw = vehicles.charge_kw * vehicles.charge_efficiency
    hours = np.maximum(floor_kwh - vehicles.energy_kwh, 0) / stored_kw
    end = np.minimum(start + hours / vehicles.dt_h, vehicles.departure_slot)
    level_kwh = vehicles.energy_kwh + stored_kw * np.maximum(end - start, 0) * vehicles.dt_h
    is_due = level_kwh > vehicles.energy_kwh + 1e-9
    forced = vehicles.replace(
        id=_FIRST_ID - np.arange(len(vehicles)),
        departure_slot=end,
        discharge_kw=0.0,
        target_kwh=level_kwh,
        max_kwh=level_kwh,
    )[is_due]
    rest = vehicles.replace(
        arrival_slot=np.where(is_due, end, vehicles.arrival_slot),
        energy_kwh=level_kwh,
        min_kwh=np.maximum(vehicles.min_kwh, np.minimum(floor_kwh, level_kwh)),
    )
    return rest, forced, is_due
