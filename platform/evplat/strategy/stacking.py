"""What a strategy needs to trade capacity and forwards beside energy."""

from dataclasses import replace

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.physics.bank import Connection
from evplat.fleet.planning.following import within_groups
from evplat.fleet.vehicles import Vehicles
from evplat.products.reserve_delivery import Flexibility
from evplat.strategy.dispatch_views import DispatchView
from evplat.strategy.views import ContractView

_NONE_KW = 1e-6
_SMALL_RISK = 0.01


def moved_by(view: DispatchView, power_kw: Floats, change_mw: float) -> Floats:
    """Set-points whose total differs by so much, as far as departures allow.

    Those with the most slack give way first. Nobody discharges while somebody charges by choice,
    and needs are served before batteries are filled past them. Where drivers are in doubt, vehicles
    that have shown their need move first, since the others may not draw what they are offered.
    """
    if abs(change_mw) * KW_PER_MW < _NONE_KW or not len(power_kw):
        return power_kw
    bounds = view.power_bounds
    kw = held_kw = bounds.held_kw(power_kw)
    total_kw = held_kw.sum() + change_mw * KW_PER_MW
    if view.site.shared_chargers is not None:
        return view.follow(total_kw / KW_PER_MW)
    everyone = np.ones(len(kw), bool)
    turns = [(bounds, everyone)]
    if view.departure_odds is not None:
        cautious = replace(
            view, vehicles=kept_charged(view.with_early_departures(_SMALL_RISK))
        ).power_bounds
        is_sure = view.vehicles.need_kwh == 0
        turns = [(cautious, is_sure), (bounds, is_sure), (cautious, everyone), *turns]
    for own, may_move in turns:
        forced_kw = np.maximum(own.least_kw, 0)
        falling = own.wanted_kw, forced_kw, own.least_kw
        rising = forced_kw, own.wanted_kw, own.most_kw
        for edge_kw in falling if change_mw < 0 else rising:
            edge_kw = np.where(may_move & ((edge_kw - kw) * change_mw > 0), edge_kw, kw)
            edge_kw = _within_circuits(view, kw, edge_kw)
            kw = own.between(np.minimum(kw, edge_kw), np.maximum(kw, edge_kw), total_kw)
    kw = _close_gap(view, bounds.in_turns(kw), total_kw)
    return np.where(np.abs(kw - held_kw) > _NONE_KW, kw, power_kw)


def _within_circuits(view: DispatchView, kw: Floats, edge_kw: Floats) -> Floats:
    """From some set-points as far towards others, all higher or all lower, as groups allow."""
    if (groups := view.site.groups) is None:
        return edge_kw
    if edge_kw.sum() >= kw.sum():
        return within_groups(groups, view.vehicles, kw, edge_kw)
    mirrored = replace(groups, import_limit_kw=groups.export_limit_kw)
    return -within_groups(mirrored, view.vehicles, -kw, -edge_kw)


def _close_gap(view: DispatchView, kw: Floats, total_kw: float) -> Floats:
    """Close a gap below the chargers' least power: by those that are on, or by an opposing pair."""
    min_kw, gap_kw = view.site.chargers.min_kw if view.site.chargers else 0.0, total_kw - kw.sum()
    if not _NONE_KW < abs(gap_kw) <= min_kw:
        return kw
    bounds = view.power_bounds
    low_kw = np.maximum(np.where(kw > 0, bounds.on_kw, -np.inf), bounds.least_kw)
    high_kw = np.where(kw > 0, bounds.most_kw, -bounds.discharge_on_kw)
    is_off = np.abs(kw) < _NONE_KW
    low_kw, high_kw = np.minimum(low_kw, kw) * ~is_off, np.maximum(high_kw, kw) * ~is_off
    kw = bounds.between(kw if gap_kw > 0 else low_kw, high_kw if gap_kw > 0 else kw, total_kw)
    gap_kw = total_kw - kw.sum()
    taker = int(np.argmax(bounds.most_kw * is_off))
    is_off[taker] = False
    giver = int(np.argmax(-bounds.least_kw * is_off))
    could_kw = min(bounds.most_kw[taker], -bounds.least_kw[giver])
    if abs(gap_kw) > _NONE_KW and is_off[giver] and could_kw >= min_kw + abs(gap_kw):
        kw[taker], kw[giver] = min_kw + max(gap_kw, 0), min(gap_kw, 0) - min_kw
    return kw


def kept_charged(vehicles: Vehicles) -> Vehicles:
    """Vehicles in doubt, as far as they are sure to move.

    Each gives only what it holds above its target, and passes that only once it has shown it.
    """
    floor_kwh = np.minimum(vehicles.target_kwh, vehicles.energy_kwh)
    max_kwh = np.where(vehicles.need_kwh > 0, vehicles.target_kwh, vehicles.max_kwh)
    return vehicles.replace(min_kwh=np.maximum(vehicles.min_kwh, floor_kwh), max_kwh=max_kwh)


def backing_capacity(view: DispatchView, power_kw: Floats) -> Floats:
    """The nearest set-points that leave the headroom for all capacity sold in this slot."""
    markets = [one for one in view.capacity.values() if one.sold_mw[0]]
    if not (markets and len(power_kw)):
        return power_kw
    site, bounds, none = view.site, view.power_bounds, np.zeros(len(power_kw))
    limits = Connection(
        min(
            site.import_limit_mw[0] * KW_PER_MW, _within_circuits(view, none, bounds.most_kw).sum()
        ),
        min(
            site.export_limit_mw[0] * KW_PER_MW,
            -_within_circuits(view, none, bounds.least_kw.clip(max=0)).sum(),
        ),
    )
    least_mw, most_mw = -np.inf, np.inf
    for hours in {one.endurance_h for one in markets}:
        could = Flexibility.of(view.vehicles, limits, hours, site.chargers)
        lasting = [one for one in markets if one.endurance_h >= hours]
        if up_mw := sum(one.sold_mw[0] for one in lasting if "up" in one.directions):
            least_mw = max(least_mw, min(could.least_mw + up_mw, could.most_mw))
        if down_mw := sum(one.sold_mw[0] for one in lasting if "down" in one.directions):
            most_mw = min(most_mw, max(could.most_mw - down_mw, could.least_mw))
    total_mw = bounds.held_kw(power_kw).sum() / KW_PER_MW
    # Where both cannot be backed, any total between the two lacks as much.
    least_mw, most_mw = sorted([least_mw, most_mw])
    return moved_by(view, power_kw, min(max(total_mw, least_mw), most_mw) - total_mw)


def cheaper_forwards_mw(view: ContractView, price: Floats) -> Floats:
    """The MW of each block that is cheaper than `price` over the period, the best first.

    Together they stay within the site's own mean load in their hours, so they are a hedge.
    """
    offers, day = view.forwards, slice(view.day_slots)
    bought_mw = np.zeros(len(offers.mw))
    slots = np.maximum(offers.delivers.sum(axis=1), 1)
    saving = offers.delivers @ price / slots - offers.price
    if not (saving > 0).any():
        return bought_mw
    load_mw = (view.cheapest_plan().net_mw + view.site.other_mw)[day]
    unhedged_mw = np.resize(load_mw, len(price))
    for block in np.argsort(-saving)[: np.count_nonzero(saving > 0)]:
        delivers = offers.delivers[block]
        bought_mw[block] = np.clip(delivers @ unhedged_mw / slots[block], 0, offers.mw[block])
        unhedged_mw -= bought_mw[block] * delivers
    return bought_mw
