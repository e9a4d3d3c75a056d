"""The site's part of the program: its charges, battery, solar, meter, award and peaks."""

from collections.abc import Mapping

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.physics.battery import Battery
from evplat.fleet.planning.billing import Billing
from evplat.fleet.planning.peak_rows import add_peak
from evplat.fleet.planning.plans import Site
from evplat.fleet.planning.program import Complementarity, FleetProgram, Term
from evplat.fleet.planning.terms import Deviation
from evplat.fleet.planning.vehicle_rows import cell_count, level_balance
from evplat.fleet.vehicles import Vehicles
from evplat.solver.expressions import Expression
from evplat.tariffs.peaks import Peak

# Per MWh. Where all else is equal, a battery fills early and then rests, and solar stays on.
_HOLDING = 1e-3
_CYCLING = 1e-3
_CURTAILING = 1e-4
_FEW_CHARGERS = 20
_MOST_CELLS_FOR_CHARGERS = 100_000


def build_program(
    vehicles: Vehicles, site: Site, billing: Billing, terms: Mapping[str, Term]
) -> FleetProgram:
    """Everything but the price of energy, which `energy_cost` adds."""
    limits = -site.export_limit_mw, site.import_limit_mw
    # With devices, the limits hold for them and the vehicles together.
    free = np.full(len(site.import_limit_mw), np.inf)
    least_mw, most_mw = (-free, free) if site.has_devices else limits
    program = FleetProgram(vehicles, least_mw, most_mw, site.groups)
    if site.building_mw is not None:
        program.building_mw = site.building_mw
    if site.solar_mw is not None:
        program.most_solar_mw = site.solar_mw
        program.solar_mw += site.solar_mw
    managed_mw = program.net_mw
    if site.has_devices:
        _add_devices(program, site)
        managed_mw = program.add_by_slot("managed_mw", *limits)
        balance = (program.net_mw + program.devices_mw).equals(managed_mw)
        program.add_constraints("managed", balance, "slot")
    program.meter_mw = managed_mw + site.other_mw
    program.links, program.shared_chargers = site.links, site.shared_chargers
    if site.links is not None and site.chargers is not None:
        program.taper_soc = site.chargers.taper_soc
    program.min_kw = _planned_min_kw(site)
    _add_vehicles_costs(program, site, billing)
    if site.net_export_cost is not None:
        _add_import_and_export(program, site, site.net_export_cost)
    if site.award_mw is not None:
        imbalance = Deviation(site.award_mw, site.above_award_cost, site.below_award_cost)
        imbalance.add_to(program, "award")
    for number, peak in enumerate(site.peaks):
        add_peak(program, f"peak_{number}", peak, site.margin_mw)
    for name, term in {**site.terms, **terms}.items():
        term.add_to(program, name)
    return program


def needs_single_vehicles(vehicles: Vehicles, site: Site) -> bool:
    """Whether the site joins vehicles in a way that the methods on a fleet's totals do not know.

    A fleet too large for a variable each is planned without its chargers' count and least power.
    """
    if site.links is not None:
        return True
    if site.shared_chargers is None and not _planned_min_kw(site):
        return False
    return 0 < cell_count(vehicles) <= _MOST_CELLS_FOR_CHARGERS


def _planned_min_kw(site: Site) -> float:
    """Zero where taking turns in each slot loses next to nothing."""
    min_kw = site.chargers.min_kw if site.chargers else 0.0
    if not min_kw or site.links is not None or site.shared_chargers is not None:
        return min_kw
    return min_kw * bool(site.import_limit_mw.min() * KW_PER_MW < _FEW_CHARGERS * min_kw)


def energy_cost(program: FleetProgram, site: Site, price: Floats) -> Expression:
    """Net energy at a price per MWh, less the worth of what the site's battery has left.

    That is what putting it back would cost at the cheapest time, if the run goes on.
    """
    bought_mw = program.charge_mw - program.discharge_mw + program.devices_mw
    cost = (bought_mw * (price * program.dt_h)).sum()
    if (battery := site.battery) is None or not battery.outlasts_view:
        return cost
    buy = price + battery.charge_wear + (0.0 if site.net_cost is None else site.net_cost)
    return cost - program["battery_mwh"][-1:] * max(buy.min() / battery.charge_efficiency, 0.0)


def _add_vehicles_costs(program: FleetProgram, site: Site, billing: Billing) -> None:
    """The fine is raised so far that no peak is worth leaving a driver short for certain."""
    dt_h = program.dt_h
    program.deterrent = sum(map(_most_per_mw, site.peaks)) / dt_h
    charge_cost = site.charge_cost + billing.charge_cost
    program.add_cost("charging", program.charge_mw * (charge_cost * dt_h))
    program.add_cost("discharging", program.discharge_mw * (site.discharge_cost * dt_h))
    fine = billing.unserved_price + program.deterrent
    program.odds = site.odds
    program.risk_weight = billing.unserved_price / fine if fine else 1.0
    program.add_cost("unserved", program.unserved_mwh * fine)
    if program.links is not None:
        program.add_cost("avoided", program.add_variables("avoided_mwh", lower=0) * fine)


def _most_per_mw(peak: Peak) -> float:
    return peak.price_per_mw if peak.prices is None else float(peak.prices.per_mw[-1]) * peak.weight


def _add_devices(program: FleetProgram, site: Site) -> None:
    if site.battery is not None:
        _add_battery(program, site.battery)
    surplus_mw = np.zeros(program.slots) if site.surplus_mw is None else site.surplus_mw
    if surplus_mw.any():
        used_mw = program.add_by_slot("surplus_used_mw", 0, surplus_mw)
        program.devices_mw -= used_mw
        program.solar_mw += used_mw - surplus_mw
    if site.curtails_solar and site.solar_mw is not None:
        curtailed = program.add_by_slot("curtailed_mw", 0, (site.solar_mw - surplus_mw).clip(0))
        program.devices_mw += curtailed
        program.solar_mw -= curtailed
        program.add_cost("curtailing", curtailed * (_CURTAILING * program.dt_h))
    if site.net_cost is not None:
        program.add_cost("devices_tariff", program.devices_mw * (site.net_cost * program.dt_h))


def _add_battery(program: FleetProgram, battery: Battery) -> None:
    most_mw = np.full(program.slots, battery.kw / KW_PER_MW)
    charge = program.add_by_slot("battery_charge_mw", 0, most_mw)
    discharge = program.add_by_slot("battery_discharge_mw", 0, most_mw)
    level = program.add_by_slot("battery_mwh", 0, battery.kwh / KW_PER_MW)
    is_first = np.arange(program.slots) == 0
    balance = level_balance(battery, level, charge, discharge, is_first, program.dt_h)
    start_mwh = is_first * battery.energy_kwh / KW_PER_MW
    program.add_constraints("battery", balance.equals(start_mwh), "slot")
    wear = charge * battery.charge_wear + discharge * (battery.discharge_wear + _CYCLING)
    program.add_cost("battery", wear * program.dt_h - level * (_HOLDING / program.slots))
    program.devices_mw += charge - discharge
    pairs = Complementarity(charge.columns, discharge.columns, most_mw, most_mw)
    program.complementarities["battery"] = pairs
    program.battery = Vehicles(
        departure_slot=program.slots,
        target_kwh=0.0,
        charge_kw=battery.kw,
        discharge_kw=battery.kw,
        energy_kwh=battery.energy_kwh,
        battery_kwh=battery.kwh,
        charge_efficiency=battery.charge_efficiency,
        discharge_efficiency=battery.discharge_efficiency,
        dt_h=program.dt_h,
    )


def _add_import_and_export(program: FleetProgram, site: Site, export_cost: Floats) -> None:
    """Net export has a price of its own. Where that is above the import price, it is concave."""
    imported = program.add_by_slot("import_mw", lower=0)
    exported = program.add_by_slot("export_mw", lower=0)
    program.add_constraints("meter", (imported - exported).equals(program.meter_mw), "slot")
    program.add_cost("export", exported * (export_cost * program.dt_h))
    if not (both_pay := export_cost < 0).any():
        return
    sources_mw = program.discharge_mw + np.maximum(-site.other_mw, 0)
    for name in ("battery_discharge_mw", "surplus_used_mw"):
        if name in program.variables:
            sources_mw += program[name]
    program.add_constraints("exported", exported <= sources_mw, "slot")
    charge_kw, discharge_kw = program.vehicles.available_kw(program.slots)
    battery_kw = site.battery.kw if site.battery else 0.0
    building_mw, solar_mw = (
        0.0 if mw is None else np.abs(mw) for mw in (site.building_mw, site.solar_mw)
    )
    most_in_mw = (charge_kw + battery_kw) / KW_PER_MW + building_mw + solar_mw
    most_out_mw = (discharge_kw + battery_kw) / KW_PER_MW + building_mw + solar_mw
    pairs = Complementarity(imported.columns, exported.columns, most_in_mw, most_out_mw)
    program.complementarities["meter"] = pairs[both_pay]
