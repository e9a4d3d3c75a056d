"""The cheapest plan of a fleet that only charges, as a transportation problem.

Each slot offers energy in pieces of rising price, up to the site's limit. Pieces are taken cheapest
first. When the vehicles in a slot need no more, one of them can still give up an earlier piece to
another that does. What slots can take together is a polymatroid, so this greedy order is exact
(Federgruen and Groenevelt, Operations Research 34(6), 1986), and no solver runs.
"""

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, Ints, kernel
from evplat.fleet.balance import Efficiencies
from evplat.fleet.planning.billing import Billing
from evplat.fleet.planning.plans import GivenSchedule, Plan, Site
from evplat.fleet.vehicles import (
    ARRIVAL,
    CHARGE_KW,
    DEPARTURE,
    ENERGY,
    ID,
    MOST,
    TARGET,
    Vehicles,
)

# Its time and memory grow with vehicles times slots. Those of column generation hardly do.
_MOST_CELLS = 3_000_000
_NONE_KW = 1e-11
_UNSEEN, _SPENT = -1, -2


def suits(vehicles: Vehicles, site: Site) -> bool:
    """Whether the fleet only charges, and nothing but its own needs links the slots."""
    if site.peaks or site.terms or site.odds or site.has_devices or site.groups is not None:
        return False
    if len(vehicles) * len(site.charge_cost) > _MOST_CELLS or vehicles.can_discharge:
        return False
    has_loads = site.building_mw is not None or site.solar_mw is not None
    if has_loads and (site.other_mw < 0).any():
        return False
    if site.award_mw is not None and np.min(site.above_award_cost + site.below_award_cost) < 0:
        return False
    return not np.count_nonzero(np.minimum(site.import_limit_mw, site.export_limit_mw) < 0)


def plan_transport(vehicles: Vehicles, site: Site, billing: Billing, price: Floats) -> Plan:
    """The optimum of the one program, for a fleet and a site that `suits` accepts."""
    slots, dt_h = len(price), vehicles.dt_h
    if vehicles.slots > slots:
        raise ValueError(f"a stay lasts {vehicles.slots} slots, but the plan has only {slots}")
    buy, fine = price + site.charge_cost + billing.charge_cost, billing.unserved_price
    piece_price, piece_mw, idle_cost = buy[:, None], site.import_limit_mw[:, None], 0.0
    if site.award_mw is not None:
        award_mw = site.award_mw - site.other_mw
        within_mw = np.minimum(np.maximum(award_mw, 0), site.import_limit_mw)
        piece_price = np.array([buy - site.below_award_cost, buy + site.above_award_cost]).T
        piece_mw = np.array([within_mw, site.import_limit_mw - within_mw]).T
        missed = np.maximum(site.below_award_cost * award_mw, -site.above_award_cost * award_mw)
        idle_cost = float(missed.sum())
    prices = piece_price.ravel()
    kw, taken_kw = np.zeros((slots, len(vehicles))), np.zeros(len(prices))
    order, piece_kw = prices.argsort(kind="stable"), piece_mw.ravel() * KW_PER_MW
    data, efficiency = map(np.ascontiguousarray, (vehicles.data, Efficiencies.of(vehicles).charge))
    unserved_kwh = _fill(data, efficiency, prices, piece_kw, order, kw, taken_kw, fine, dt_h)
    taken_mw, unserved_mwh = taken_kw / KW_PER_MW, unserved_kwh / KW_PER_MW
    objective = float((idle_cost + prices @ taken_mw) * dt_h + fine * unserved_mwh)
    charge_mw = taken_mw if len(prices) == slots else taken_mw[::2] + taken_mw[1::2]
    return Plan(
        vehicles, charge_mw, np.zeros(slots), unserved_mwh, objective, 0.0, GivenSchedule(kw.T)
    )


@kernel("F2 F2 F1 I1 I1 N1 N1 f", simd=True)
def _levels(
    kw: Floats,
    room_kw: Floats,
    left_kw: Floats,
    first: Ints,
    end: Ints,
    slot_level: Ints,
    level: Ints,
    target: float,
) -> bool:
    """How many swaps each slot and vehicle is from a slot, as far as a vehicle that needs more.

    False if there is none. Those who were reached then never lead to one, and are marked as spent.
    """
    slot_level[:] = _UNSEEN
    slot_level[int(target)] = 0
    for v in range(len(level)):
        level[v] = _SPENT if level[v] == _SPENT else _UNSEEN
    depth, grew = 0, True
    while grew:
        found = grew = False
        for slot in range(len(slot_level)):
            if slot_level[slot] == depth:
                for v in range(len(level)):
                    if level[v] == _UNSEEN and room_kw[slot, v] > _NONE_KW:
                        level[v] = depth
                        found |= left_kw[v] > _NONE_KW
        if found:
            return True
        for v in range(len(level)):
            if level[v] == depth:
                for slot in range(first[v], end[v]):
                    if slot_level[slot] == _UNSEEN and kw[slot, v] > _NONE_KW:
                        slot_level[slot], grew = depth + 1, True
        depth += 1
    for v in range(len(level)):
        level[v] = _UNSEEN if level[v] == _UNSEEN else _SPENT
    return False


@kernel("W2 W2 W1 I1 I1 I1 I1 I1 f f", simd=True)
def _push(
    kw: Floats,
    room_kw: Floats,
    left_kw: Floats,
    first: Ints,
    end: Ints,
    by_urgency: Ints,
    slot_level: Ints,
    level: Ints,
    target: float,
    most_kw: float,
) -> float:
    """Draw more in a slot along every shortest chain of swaps (Dinic). Returns what was drawn."""
    next_vehicle, next_slot = np.zeros(len(kw), np.int64), first.copy()
    chain = np.empty(len(kw) + 1, np.int64)
    chain[0], depth, drawn_kw = int(target), 0, 0.0
    while depth >= 0 and most_kw - drawn_kw > _NONE_KW:
        slot = chain[depth]
        if next_vehicle[slot] == len(level):
            depth -= 1
            continue
        v = by_urgency[next_vehicle[slot]]
        if level[v] != depth or room_kw[slot, v] <= _NONE_KW:
            next_vehicle[slot] += 1
        elif left_kw[v] > _NONE_KW:
            # Each vehicle of the chain takes more in its slot, and less in the next of the chain.
            amount = min(most_kw - drawn_kw, left_kw[v], room_kw[slot, v])
            for link in range(depth):
                giver = by_urgency[next_vehicle[chain[link]]]
                amount = min(amount, room_kw[chain[link], giver], kw[chain[link + 1], giver])
            for link in range(depth + 1):
                taker = by_urgency[next_vehicle[chain[link]]]
                kw[chain[link], taker] += amount
                room_kw[chain[link], taker] -= amount
                if link < depth:
                    kw[chain[link + 1], taker] -= amount
                    room_kw[chain[link + 1], taker] += amount
            left_kw[v] -= amount
            drawn_kw += amount
            depth = 0
        else:
            other = next_slot[v]
            while other < end[v] and not (
                slot_level[other] == depth + 1
                and kw[other, v] > _NONE_KW
                and next_vehicle[other] < len(level)
            ):
                other += 1
            next_slot[v] = other
            if other == end[v]:
                next_vehicle[slot] += 1
            else:
                depth += 1
                chain[depth] = other
    return drawn_kw


@kernel("F2 F1 F1 F1 I1 W2 W1 f f", simd=True)
def _fill(
    data: Floats,
    charge_efficiency: Floats,
    price: Floats,
    piece_kw: Floats,
    by_price: Ints,
    kw: Floats,
    taken_kw: Floats,
    fine: float,
    dt_h: float,
) -> float:
    """Fill `kw`, slots by vehicles, and `taken_kw`, by piece. Returns the unserved kWh.

    Energies count as kW over one slot. Needs are met first, at any price below the fine. Then
    batteries are filled at negative prices.
    """
    slots, count = kw.shape
    room_kw = np.zeros((slots, count))
    first, end = np.empty(count, np.int64), np.empty(count, np.int64)
    for v in range(count):
        first[v], end[v] = int(max(data[ARRIVAL, v], 0.0)), int(np.ceil(data[DEPARTURE, v]))
        end[v] = max(first[v], end[v])
        for slot in range(first[v], end[v]):
            share = min(data[DEPARTURE, v], slot + 1.0) - max(data[ARRIVAL, v], float(slot))
            room_kw[slot, v] = data[CHARGE_KW, v] * share
    per_kwh = 1 / (charge_efficiency * dt_h)
    need_kw = np.maximum(data[TARGET] - data[ENERGY], 0.0) * per_kwh
    space_kw = np.maximum(data[MOST] - data[ENERGY], 0.0) * per_kwh
    # Where a piece runs out, those who are there come before a forecast, and early leavers first.
    by_urgency = np.argsort(data[DEPARTURE] + (slots + 1) * (data[ID] < 0), kind="mergesort")
    slot_level, level = np.empty(slots, np.int64), np.empty(count, np.int64)
    unserved_kw = np.maximum(need_kw - space_kw, 0.0).sum()
    has_run_out = False
    for is_need in (True, False):
        left_kw = np.minimum(need_kw, space_kw) if is_need else np.maximum(space_kw - need_kw, 0.0)
        level[:] = _UNSEEN
        all_left_kw = left_kw.sum()
        for piece in by_price:
            if price[piece] >= (fine if is_need else min(fine, 0.0)) or all_left_kw <= _NONE_KW:
                break
            slot = piece // (len(price) // slots)
            free_kw = piece_kw[piece] - taken_kw[piece]
            drawn_kw = 0.0
            for v in by_urgency:
                amount = min(room_kw[slot, v], left_kw[v], free_kw - drawn_kw)
                if amount > _NONE_KW:
                    kw[slot, v] += amount
                    room_kw[slot, v] -= amount
                    left_kw[v] -= amount
                    drawn_kw += amount
            # Until a piece has run out, nobody has kept another from anything.
            while has_run_out and free_kw - drawn_kw > _NONE_KW:
                if not _levels(kw, room_kw, left_kw, first, end, slot_level, level, slot):
                    break
                most_kw = free_kw - drawn_kw
                drawn_kw += _push(
                    kw, room_kw, left_kw, first, end, by_urgency, slot_level, level, slot, most_kw
                )
            has_run_out |= free_kw - drawn_kw <= _NONE_KW
            taken_kw[piece] += drawn_kw
            all_left_kw -= drawn_kw
        if is_need:
            unserved_kw += left_kw[left_kw > _NONE_KW].sum()
    return float(unserved_kw * dt_h)
