"""How much of its offers of capacity a forecast fleet could back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.planning.at_once import split_at_once
from evplat.fleet.planning.billing import Billing
from evplat.fleet.planning.plans import Site
from evplat.fleet.planning.program import FleetProgram, Term
from evplat.fleet.planning.reserve_rows import CapacityTerms, Reserves
from evplat.fleet.planning.site_rows import build_program
from evplat.fleet.pooling import widest_pools
from evplat.fleet.vehicles import Vehicles

_MOST_CELLS = 1200
_ROUNDING_MW = 1e-6
# Against at most 1 for a MWh offered: drivers come first, then what an earlier gate sold.
_UNSERVED_PRICE = 1e5
_UNBACKED_PRICE = 100.0


@dataclass(frozen=True)
class _Baseline:
    """A `Term`: the vehicles take what drivers need, and cycle only as far as their energy bid.

    Any fleet could claim more headroom by charging and discharging for nothing else.
    """

    bid_mw: Floats

    def add_to(self, program: FleetProgram, name: str) -> None:
        vehicles, day, dt_h = program.vehicles, len(self.bid_mw), program.dt_h
        sold_mwh = np.maximum(-self.bid_mw, 0).sum() * dt_h
        ordered_mwh = np.maximum(vehicles.energy_kwh - vehicles.target_kwh, 0).sum() / KW_PER_MW
        round_trip = (vehicles.charge_efficiency * vehicles.discharge_efficiency).min()
        needed_mwh = vehicles.need_kwh.sum() / KW_PER_MW + sold_mwh / round_trip
        bought_mwh = np.maximum(self.bid_mw, 0).sum() * dt_h
        taken = program.add_variables(f"{name}_taken_mw", day, lower=0)
        given = program.add_variables(f"{name}_given_mw", day, lower=0)
        program.add_constraints(name, (taken - given).equals(program.net_mw[:day]))
        program.add_constraints(f"{name}_given", given.sum() * dt_h <= max(ordered_mwh, sold_mwh))
        if program.links is None:  # a linked stay's need is known only to the plan
            most_mwh = max(needed_mwh, bought_mwh)
            program.add_constraints(f"{name}_taken", taken.sum() * dt_h <= most_mwh)


def backed_offers_mw(
    vehicles: Vehicles, site: Site, markets: Mapping[str, CapacityTerms], bid_mw: Floats
) -> dict[str, Floats]:
    """The most of all offers that one schedule could back, with no block below its `min_mw`.

    Each offer is its market's `open_mw`. `bid_mw` is the day's energy bid.
    """
    none = np.zeros(len(site.charge_cost))
    if not len(vehicles):
        return dict.fromkeys(markets, none)
    if site.chargers and site.chargers.at_once_kwh and site.links is None:
        vehicles = Vehicles.join(split_at_once(vehicles, site.chargers)[:2])
    site = _limits_alone(site, vehicles)
    if site.links is None:
        vehicles = widest_pools(vehicles, _MOST_CELLS, focus_h=len(bid_mw) * vehicles.dt_h)
    # Where offers compete for the batteries, the one that is expected to pay less is cut.
    dearest = max(float(np.abs(one.price).max()) for one in markets.values())
    weighted = {
        name: replace(
            one,
            price=(np.maximum(one.price, 0) + 1) / (dearest + 1),
            call_margin=none,
            unbacked_price=none + _UNBACKED_PRICE,
            up_share=none,
            down_share=none,
        )
        for name, one in markets.items()
    }
    reserves = Reserves(weighted)
    while True:
        backed = _most_backed_mw(vehicles, site, reserves, bid_mw)
        if (fewer := reserves.without_small_offers(backed)) is None:
            return backed
        reserves = fewer


def _limits_alone(site: Site, vehicles: Vehicles) -> Site:
    """The site without its costs. Pools stay within their members' ratings in each slot."""
    free = 0 * site.charge_cost
    charge_kw, discharge_kw = vehicles.available_kw(len(free))
    battery_mw = site.battery.kw / KW_PER_MW if site.battery else 0.0
    surplus_mw = 0.0 if site.surplus_mw is None else site.surplus_mw
    import_mw = site.import_limit_mw + battery_mw + surplus_mw
    return Site(
        import_limit_mw=np.minimum(import_mw, charge_kw / KW_PER_MW),
        export_limit_mw=np.minimum(site.export_limit_mw + battery_mw, discharge_kw / KW_PER_MW),
        charge_cost=free,
        discharge_cost=free,
        unserved_price=_UNSERVED_PRICE,
        groups=site.groups,
        links=site.links,
    )


def _most_backed_mw(
    vehicles: Vehicles, site: Site, reserves: Reserves, bid_mw: Floats
) -> dict[str, Floats]:
    terms: dict[str, Term] = {"reserves": reserves, "baseline": _Baseline(bid_mw)}
    program = build_program(vehicles, site, Billing.of(site, by_slot=False), terms)
    program.add_cells()
    x, backed = program.solve().x, {}
    for name, one in reserves.markets.items():
        mw = program[f"offer_{name}_mw"].value(x)[one.block]
        is_whole = mw >= one.open_mw - _ROUNDING_MW
        backed[name] = np.where(is_whole, one.open_mw, mw * (mw > _ROUNDING_MW))
    return backed
