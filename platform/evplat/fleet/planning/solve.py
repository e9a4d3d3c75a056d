"""One `solve`, which reads a model's structure and picks the quickest method that suits it.

| Structure | Method |
|---|---|
| Vehicles that only charge, under one limit and an award | `transport` |
| Vehicles whose own best schedules fit, and that no cost couples | `response`, by sorting |
| The same, where departures and needs are in doubt | `on_odds` |
| A term on single vehicles, linked stays or shared chargers | `by_vehicles` |
| A car park with peaks, devices or circuits | `by_vehicles` |
| Anything else | `by_columns`, and `by_vehicles` if that stalls |
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.planning.at_once import around_at_once
from evplat.fleet.planning.billing import Billing, unearned_fee
from evplat.fleet.planning.methods import transport
from evplat.fleet.planning.methods.by_columns import (
    ByColumns,
    WarmStart,
    overlap_mw,
    plan_of,
    suits_columns,
)
from evplat.fleet.planning.methods.by_vehicles import LONG_H, MOST_CELLS, ByVehicles
from evplat.fleet.planning.methods.choices import choose, one_way
from evplat.fleet.planning.methods.column_generation import GAP, Link, StalledError
from evplat.fleet.planning.methods.grouped import GroupSubproblem, subproblem_for
from evplat.fleet.planning.methods.real_chargers import choose_for_chargers
from evplat.fleet.planning.methods.response import PricingSubproblem
from evplat.fleet.planning.plans import Plan, Site
from evplat.fleet.planning.program import FleetProgram
from evplat.fleet.planning.site_rows import build_program, energy_cost, needs_single_vehicles
from evplat.fleet.planning.tapering import as_tapered
from evplat.fleet.planning.terms import EnergyCost, FleetModel
from evplat.fleet.planning.vehicle_rows import cell_count
from evplat.fleet.vehicles import Vehicles

# Up to here an exact choice of directions takes seconds at most. Beyond, a gap is reported.
_MOST_CELLS_EXACTLY = 200_000
# Up to these, solving by vehicles is quicker: with coupling costs, and for a discharging fleet.
_MOST_COUPLED_CELLS = 30_000
_MOST_DISCHARGING_CELLS = 3000


def cheapest_plan(vehicles: Vehicles, site: Site, price: Floats, solver: str = "highs") -> Plan:
    """The plan of least cost at a price per MWh. Equal prices are used earliest first."""
    return solve(FleetModel(vehicles, site, {"energy": EnergyCost(price)}), solver)


def solve(
    model: FleetModel,
    solver: str = "highs",
    *,
    warm_start: WarmStart | None = None,
    tolerance: float = GAP,
) -> Plan:
    """The plan that minimises a model's terms and its site's costs.

    A `warm_start` asks for column generation, which starts from its prices and leaves its own in
    it. That method stops at a relative gap of `tolerance`.
    """
    vehicles, site = model.vehicles, model.site
    if site.chargers and site.chargers.at_once_kwh:
        again = partial(solve, solver=solver, warm_start=warm_start, tolerance=tolerance)
        return around_at_once(model, again)
    has_terms = model.other_terms or site.terms or needs_single_vehicles(vehicles, site)
    if warm_start or has_terms or (site.odds and site.groups):
        plan = _solve_with_terms(model, solver, warm_start, tolerance)
    else:
        plan = _solve_at_prices(model, solver)
    if warm_start or not unearned_fee(site, plan):
        return plan
    # A linear model may refill sellers only to count their fee again, so it is tried without.
    sells = vehicles.target_kwh < vehicles.arrival_kwh
    if not vehicles.charge_kw[sells].any():
        return plan
    unrefilled = vehicles.replace(charge_kw=np.where(sells, 0.0, vehicles.charge_kw))
    once = solve(replace(model, vehicles=unrefilled), solver, tolerance=tolerance)
    return _better(plan, replace(once, vehicles=plan.vehicles))


def _solve_with_terms(
    model: FleetModel, solver: str, warm_start: WarmStart | None, tolerance: float
) -> Plan:
    site = model.site
    if solver != "highs":
        return _by_linopy(model, solver)
    vehicles = site.for_planning(model.vehicles)
    billing = Billing.suiting(site, vehicles)
    fleet = _program(replace(model, vehicles=vehicles), billing)
    is_small = warm_start is None and not fleet.squares and _suits_vehicles(vehicles, site)
    is_small |= needs_single_vehicles(vehicles, site)
    if not (is_small or fleet.has_cells) and suits_columns(fleet, program := fleet.program()):
        with suppress(StalledError):
            method = ByColumns(fleet, warm_start or WarmStart(), tolerance)
            return billing.with_bills(choose(fleet, program, method).plan)
    return billing.with_bills(_by_vehicles(fleet))


def _solve_at_prices(model: FleetModel, solver: str) -> Plan:
    vehicles, site, price = model.vehicles, model.site, model.price
    billing = Billing.suiting(site, vehicles)
    if (rules := site.chargers) and rules.taper_soc is not None:
        linear = replace(site, chargers=None)
        plan = solve(replace(model, vehicles=rules.for_planning(vehicles), site=linear), solver)
        if site.groups or site.odds or not _is_separable(site, plan):
            return plan
        tapered = as_tapered(plan, vehicles, rules, _own_prices(billing, price)[0])
        return tapered if _fits(site, tapered) and _is_separable(site, tapered) else plan
    if solver == "highs" and transport.suits(vehicles, site):
        return billing.with_bills(transport.plan_transport(vehicles, site, billing, price))
    plan = _solve_billed(model, billing, solver)
    if site.billed_price is None or not plan.gap or not vehicles.can_discharge:
        return plan
    # A discharging fleet may earn more by when it bills its drivers than by when it sells.
    billing = Billing.of(site, by_slot=True)
    if not billing.charge_cost.any():
        return plan
    return _better(plan, _solve_billed(model, billing, solver))


def _solve_billed(model: FleetModel, billing: Billing, solver: str) -> Plan:
    vehicles, site, price, is_highs = model.vehicles, model.site, model.price, solver == "highs"
    is_long = _is_long(vehicles, site)
    is_coupled = _has_shared_costs(site) or site.groups is not None
    is_coupled |= is_long and site.limits_import and not vehicles.can_discharge
    skips_sorting = is_coupled and (is_long or site.has_devices or site.award_mw is not None)
    # Policies on the odds only charge, and their expected load says too little of a small site's.
    skips_sorting |= site.odds is not None and (is_coupled or vehicles.can_discharge)
    if is_highs and skips_sorting and _suits_vehicles(vehicles, site):
        return billing.with_bills(_by_vehicles(_program(model, billing)))
    subproblem = subproblem_for(vehicles, len(price), site.groups, site.odds)
    own, warm_start = _own_best(subproblem, billing, price)
    if own and _is_separable(site, own):
        return billing.with_bills(own)
    if not is_highs:
        return _by_linopy(model, solver)
    fleet = _program(model, billing)
    by_vehicles = (is_coupled or site.odds is not None) and _suits_vehicles(vehicles, site)
    by_vehicles |= vehicles.can_discharge and cell_count(vehicles) <= _MOST_DISCHARGING_CELLS
    if not by_vehicles:
        with suppress(StalledError):
            known = None if _has_shared_costs(site) else own
            return billing.with_bills(_by_columns(fleet, warm_start, known))
    return billing.with_bills(_by_vehicles(fleet))


def _program(model: FleetModel, billing: Billing) -> FleetProgram:
    fleet = build_program(model.vehicles, model.site, billing, model.other_terms)
    fleet.add_cost("energy", energy_cost(fleet, model.site, model.price))
    fleet.most_binaries = model.most_binaries
    return fleet


def _by_vehicles(fleet: FleetProgram) -> Plan:
    method = ByVehicles(fleet)  # it adds the cells, so it comes before `program()`
    return choose_for_chargers(fleet, fleet.program(), method).plan


def _by_columns(fleet: FleetProgram, warm_start: WarmStart, own: Plan | None) -> Plan:
    """The vehicles' `own` best schedules, if given, choose the slots that export."""
    method, pairs = ByColumns(fleet, warm_start), list(fleet.complementarities.values())
    if own is None or not pairs:
        return choose(fleet, fleet.program(), method).plan
    x = np.zeros(fleet.width)
    x[fleet["import_mw"].columns] = own.net_mw
    return method(one_way(pairs, fleet.program(), x)).with_bound(own.objective).plan


def _by_linopy(model: FleetModel, solver: str) -> Plan:
    import linopy  # it takes a second to import

    from evplat.fleet.planning.block import FleetBlock

    fleet = FleetBlock(linopy.Model(), model.vehicles, model.site, solver, model.other_terms)
    fleet.model.add_objective(fleet.cost(model.price))
    return fleet.solve("vehicles", plan_only=True)


def _own_best(
    subproblem: PricingSubproblem, billing: Billing, price: Floats
) -> tuple[Plan | None, WarmStart]:
    """Each vehicle's own best schedule, if together they fit the site; and a start from them."""
    vehicles, fine = subproblem.vehicles, billing.unserved_price
    buy, sell = _own_prices(billing, price)
    mix = [(1.0, subproblem.respond(buy, sell, fine))]
    warm_start = WarmStart(Link(subproblem, np.zeros(0, np.int64), np.zeros(0, bool), mix))
    own: Plan | None = plan_of(subproblem, mix, 0.0, 0.0)
    if overlap_mw(subproblem, mix).any():
        own = _own_best_one_way(subproblem, buy, sell, fine)
    if own is None or not _fits(billing.site, own):
        return None, warm_start
    energy = (buy @ own.charge_mw - sell @ own.discharge_mw) * vehicles.dt_h
    return replace(own, objective=float(energy + fine * own.unserved_mwh), gap=0.0), warm_start


def _own_best_one_way(
    subproblem: PricingSubproblem, buy: Floats, sell: Floats, fine: float
) -> Plan | None:
    """With one direction a slot. None under limits on groups, or if it would take too long."""
    vehicles = subproblem.vehicles
    if isinstance(subproblem, GroupSubproblem) or cell_count(vehicles) > _MOST_CELLS_EXACTLY:
        return None
    from evplat.fleet.planning.methods.one_way import schedule_one_way  # compiled when first needed

    net_kw = np.zeros((len(vehicles), len(buy)))
    unserved_kwh = schedule_one_way(
        vehicles.data, *subproblem.efficiencies, buy, sell, fine, vehicles.dt_h, net_kw
    )
    if np.isnan(unserved_kwh):
        return None
    return Plan.of_schedule(vehicles, net_kw, unserved_kwh / KW_PER_MW)


def _own_prices(billing: Billing, price: Floats) -> tuple[Floats, Floats]:
    """What one vehicle pays to charge, and the most that it gets to discharge, per MWh."""
    site = billing.site
    gain = 0.0 if site.net_export_cost is None else np.maximum(-site.net_export_cost, 0)
    return price + site.charge_cost + billing.charge_cost, price - site.discharge_cost + gain


def _is_separable(site: Site, plan: Plan) -> bool:
    """True if no site cost couples the vehicles of this plan, so that `_own_prices` are exact."""
    if site.has_devices or site.award_mw is not None:
        return False
    meter_mw = plan.net_mw + site.other_mw
    for peak in site.peaks:
        if peak.excludes_solar:
            return False
        if (np.r_[meter_mw[peak.slots] + site.margin_mw, peak.begun_mw] > peak.free_mw).any():
            return False
    if site.net_export_cost is None:
        return True
    if site.net_export_cost[site.other_mw < 0].any():
        return False
    # `_own_prices` counts a gain from exporting on all discharge, and leaves out a loss.
    counted = np.minimum(site.net_export_cost, 0) * plan.discharge_mw
    return bool(np.allclose(site.net_export_cost * np.maximum(-meter_mw, 0), counted, 0, 1e-12))


def _has_shared_costs(site: Site) -> bool:
    """Whether anything but the vehicles' own net flow is planned or priced."""
    weighed = site.award_mw is not None or site.peaks or site.has_devices
    return bool(weighed or (site.net_export_cost is not None and site.other_mw.any()))


def _fits(site: Site, plan: Plan) -> bool:
    net_mw = plan.net_mw
    return bool(np.all((net_mw <= site.import_limit_mw) & (-net_mw <= site.export_limit_mw)))


def _is_long(vehicles: Vehicles, site: Site) -> bool:
    return len(site.charge_cost) * vehicles.dt_h > LONG_H


def _suits_vehicles(vehicles: Vehicles, site: Site) -> bool:
    return cell_count(vehicles) <= (MOST_CELLS if _is_long(vehicles, site) else _MOST_COUPLED_CELLS)


def _better(plan: Plan, other: Plan) -> Plan:
    """The other plan if it is cheaper. It keeps what is left of the first one's gap."""
    saving = plan.objective - other.objective
    is_better = saving > 1e-9 * abs(plan.objective)
    return replace(other, gap=max(plan.gap - saving, 0.0)) if is_better else plan
