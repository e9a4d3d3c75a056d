"""The cheapest plan at given prices."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.planning import direct, transport
from evplat.fleet.planning.billing import Billing, unearned_fee
from evplat.fleet.planning.choices import Solved, choose
from evplat.fleet.planning.column_generation import Link, StalledError
from evplat.fleet.planning.directions import MOST_CELLS_WITH_DIRECTIONS
from evplat.fleet.planning.grouped import GroupResponder, responder_for
from evplat.fleet.planning.plans import (
    Plan,
    Site,
    cells,
    overlap_mw,
    patience_for,
    plan_from,
    plan_of,
    restricted,
    solve_fleets,
)
from evplat.fleet.planning.response import Mix, Responder
from evplat.fleet.planning.site_model import TOTALS, SiteModel
from evplat.fleet.planning.tapering import as_tapered
from evplat.fleet.vehicles import Vehicles

# Up to here an exact choice of directions takes seconds at most. Beyond, a gap is reported.
_MOST_CELLS_EXACTLY = 200_000
# Up to here a discharging fleet under a limit is solved sooner vehicle by vehicle.
_FEW_CELLS = 3000


def cheapest_plan(vehicles: Vehicles, site: Site, price: Floats, solver: str = "highs") -> Plan:
    """Minimise `FleetBlock.cost(price)`. Equal prices are used earliest first.

    No solver runs where it is a transportation problem, or where the vehicles' own best schedules
    fit under the site's limits.
    """
    return _refilling_if_it_pays(
        vehicles, site, lambda fleet: _cheapest_with_bills(fleet, site, price, solver)
    )


def _refilling_if_it_pays(
    vehicles: Vehicles, site: Site, solve: Callable[[Vehicles], Plan]
) -> Plan:
    """A linear model may refill sellers only to count their fee again, so it is tried without."""
    plan = solve(vehicles)
    if not unearned_fee(site, plan):
        return plan
    sells = vehicles.target_kwh < vehicles.arrival_kwh
    once = solve(vehicles.replace(charge_kw=np.where(sells, 0.0, vehicles.charge_kw)))
    if (saving := plan.objective - once.objective) <= 0:
        return plan
    return replace(once, vehicles=plan.vehicles, gap=max(plan.gap - saving, 0.0))


def _cheapest_with_bills(vehicles: Vehicles, site: Site, price: Floats, solver: str) -> Plan:
    billing = Billing.suiting(site, vehicles)
    if (rules := site.chargers) and rules.taper_soc is not None:
        linear = replace(site, chargers=None)
        plan = cheapest_plan(rules.for_planning(vehicles), linear, price, solver)
        return as_tapered(plan, vehicles, rules, SiteModel(site, billing, vehicles.dt_h), price)
    if solver == "highs" and transport.suits(vehicles, site):
        return _with_bills(transport.plan_transport(vehicles, site, billing, price), billing)
    plan = _cheapest(vehicles, SiteModel(site, billing, vehicles.dt_h), price, solver)
    if site.billed_price is None or not plan.gap or not vehicles.discharge_kw.any():
        return plan
    # A discharging fleet may earn more by when it bills its drivers than by when it sells.
    billing = Billing.of(site, by_slot=True)
    if not billing.charge_cost.any():
        return plan
    other = _cheapest(vehicles, SiteModel(site, billing, vehicles.dt_h), price, solver)
    saving = plan.objective - other.objective
    better = saving > 1e-9 * abs(plan.objective)
    return replace(other, gap=max(plan.gap - saving, 0.0)) if better else plan


def cheapest_at_own_prices(
    vehicles: Vehicles, site: Site, price: Floats, vehicle_price: Floats
) -> Plan:
    """The same, where each vehicle's charging in each slot also costs a price of its own."""
    vehicles = site.for_planning(vehicles)
    model = SiteModel(site, Billing.suiting(site, vehicles), vehicles.dt_h)

    def solve(fleet: Vehicles) -> Plan:
        return _with_bills(direct.plan_directly(fleet, model, price, vehicle_price), model.billing)

    return _refilling_if_it_pays(vehicles, site, solve)


def _cheapest(vehicles: Vehicles, model: SiteModel, price: Floats, solver: str) -> Plan:
    linked_closely = model.shared or model.site.groups is not None
    if direct.is_long(model) and not vehicles.discharge_kw.any():
        linked_closely |= model.site.limits_import
    directly = linked_closely and solver == "highs" and direct.suits(vehicles, model)
    if directly and (
        direct.is_long(model) or model.site.battery or model.site.award_mw is not None
    ):
        return _with_bills(direct.plan_directly(vehicles, model, price), model.billing)
    responder, billing = responder_for(vehicles, len(price), model.site.groups), model.billing
    (buy, sell), fine = model.prices(price), billing.unserved_price
    mix = [(1.0, responder.respond(buy, sell, fine))]
    own: Plan | None = plan_of(responder, mix, 0.0, 0.0)
    if overlap_mw(responder, mix).any():
        own = None if isinstance(responder, GroupResponder) else _one_way(vehicles, buy, sell, fine)
    if own and model.fits(own):
        energy = (buy @ own.charge_mw - sell @ own.discharge_mw) * vehicles.dt_h
        own = replace(own, objective=float(energy + fine * own.unserved_mwh))
    else:
        own = None
    by_matrices = solver == "highs" and cells(vehicles) > MOST_CELLS_WITH_DIRECTIONS
    if own and model.leaves_alone(own):
        plan = own
    elif directly or (by_matrices and responder.can_discharge and cells(vehicles) <= _FEW_CELLS):
        plan = direct.plan_directly(vehicles, model, price)
    elif solver == "highs" and (linked := _by_columns(responder, mix, model, price, own)):
        plan = linked
    elif by_matrices:
        plan = direct.plan_directly(vehicles, model, price)
    else:
        return _by_vehicles(vehicles, model.site, price, solver)
    return _with_bills(plan, billing)


def _with_bills(plan: Plan, billing: Billing) -> Plan:
    if fixed_cost := billing.fixed_cost(plan.vehicles):
        plan = replace(plan, objective=plan.objective + fixed_cost)
    return billing.corrected(plan)


def _by_columns(
    responder: Responder, mix: Mix, model: SiteModel, price: Floats, own: Plan | None
) -> Plan | None:
    """None if the search stalls. `own` is the vehicles' own best schedules, if those fit."""
    columns, patience = model.columns, patience_for(responder.vehicles)
    totals = np.concatenate([columns[name] for name in TOTALS])
    link = Link(responder, totals, np.zeros(len(price), bool), mix)

    def solve(uppers: Mapping[str, Floats]) -> Solved:
        link.barred = np.zeros(len(price), bool)
        solution = solve_fleets(model.program(price, uppers), [link], patience=patience)
        plan = plan_of(responder, link.mix, solution.objective, solution.gap)
        return Solved(plan, {name: solution.x[at] for name, at in columns.items()})

    with suppress(StalledError):
        if own and model.eithers and not model.shared:
            return restricted(solve(model.one_way(model.flows(own))).plan, own)
        return choose(model, solve)
    return None


def _by_vehicles(vehicles: Vehicles, site: Site, price: Floats, solver: str) -> Plan:
    import linopy

    from evplat.fleet.planning.block import FleetBlock

    fleet = FleetBlock(linopy.Model(), vehicles, site, solver)
    fleet.model.add_objective(fleet.cost(price))
    return fleet.solve("vehicles")


def _one_way(vehicles: Vehicles, buy: Floats, sell: Floats, fine: float) -> Plan | None:
    """The vehicles' own best schedules, with one direction a slot; None if that takes too long."""
    if cells(vehicles) > _MOST_CELLS_EXACTLY:
        return None
    from evplat.fleet.planning.one_way import schedule_one_way  # compiled when first needed

    net_kw = np.zeros((len(vehicles), len(buy)))
    unserved_kwh = schedule_one_way(vehicles.data, buy, sell, fine, vehicles.dt_h, net_kw)
    if np.isnan(unserved_kwh):
        return None
    return plan_from(vehicles, net_kw, unserved_kwh / KW_PER_MW, 0.0, 0.0)
