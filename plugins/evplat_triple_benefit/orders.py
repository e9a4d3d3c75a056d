"""One slot's open orders: their rates, limits, priorities and drivers' satisfaction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from evplat import Bools, Floats, GroupLimits, Vehicles
from evplat_triple_benefit.options import TripleBenefitOptions

_DONE_KWH = 1e-9
_TOLERANCE = 1e-9
_LEAST_SOC = 0.01
_PAPERS_CHARGE_C_RATES = 0.1, 0.12, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4
_PAPERS_DISCHARGE_C_RATES = 0.02, 0.05, 0.08, 0.1, 0.12, 0.15, 0.18, 0.2


@dataclass(frozen=True)
class Groups:
    """An addition to the paper: the limits of circuits and feeder nodes, from this slot on.

    The slot's model knows one limit, the site's. So orders are first fitted into their groups, the
    most urgent first, and whichever of them it then serves can be delivered.
    """

    limits: GroupLimits
    vehicles: Vehicles

    @cached_property
    def members(self) -> sparse.csr_array:
        return self.limits.members(self.vehicles)

    def later_share_kw(self) -> Floats:
        """Each vehicle's share of its groups' mean limit in later slots, by charger rating."""
        limit_kw = self.limits.import_limit_kw
        mean_kw = limit_kw[:, 1:].mean(axis=1) if limit_kw.shape[1] > 1 else limit_kw[:, 0]
        charge_kw = self.vehicles.charge_kw
        shares = np.minimum(mean_kw / np.maximum(self.members @ charge_kw, 1e-9), 1)
        group, vehicle = self.members.nonzero()
        share = np.ones(len(charge_kw))
        np.minimum.at(share, vehicle, shares[group])
        return np.asarray(share * charge_kw)

    def fit(self, orders: "Orders") -> "Orders":
        """Cut orders to this slot's limits. Directions are not netted: either may go unserved."""
        limits, dt_h = self.limits, self.vehicles.dt_h
        kw = orders.slot_kwh / dt_h
        charge_kw = self._cut(kw * orders.charging, limits.import_limit_kw[:, 0], orders.urgency)
        sold_kw = self._cut(kw * ~orders.charging, limits.export_limit_kw[:, 0], orders.priority)
        return replace(orders, slot_kwh=(charge_kw + sold_kw) * dt_h)

    def _cut(self, kw: Floats, room_kw: Floats, urgency: Floats) -> Floats:
        """Cut powers to the room in each group, innermost first, sparing the most urgent."""
        kw = kw.copy()
        for level in reversed(self.limits.levels):
            group, vehicle = self.members[level].nonzero()
            order = np.lexsort((-urgency[vehicle], group))
            group, vehicle = group[order], vehicle[order]
            ahead_kw = np.cumsum(kw[vehicle]) - kw[vehicle]
            ahead_kw -= ahead_kw[np.searchsorted(group, group)]
            kw[vehicle] = np.clip(room_kw[level][group] - ahead_kw, 0, kw[vehicle])
        return kw


@dataclass(frozen=True)
class Orders:
    """Energies are in kWh at the meter, and positive in either direction."""

    charging: Bools
    rate: Floats
    """In capacities an hour."""
    slot_kwh: Floats
    """`e`: what this slot moves if the order is served."""
    most_kwh: Floats
    """What it would move at full power."""
    moved_kwh: Floats
    """`q`: what earlier slots moved."""
    due_kwh: Floats
    """`Q*k/K`: what steady progress would have moved by this slot's end."""
    priority: Floats
    urgency: Floats
    """The share of its stay after this slot that a charging order would fill at full power."""


def is_open(vehicles: Vehicles) -> Bools:
    """Which vehicles hold an order that is not complete."""
    order = vehicles.target_kwh - vehicles.arrival_kwh
    return np.asarray(np.sign(order) * (vehicles.target_kwh - vehicles.energy_kwh) > _DONE_KWH)


def read_orders(
    vehicles: Vehicles,
    options: TripleBenefitOptions,
    limits_kw: tuple[float, float],
    pace: Floats | float = 1.0,
    groups: Groups | None = None,
) -> Orders:
    """The orders of vehicles that all hold an open one, in slot 0.

    A rate is the smallest listed one that completes the order in time. The charger caps it, and so
    do the site's limits on net load, `limits_kw`, so that each order fits the connection. `pace`
    multiplies the rate: 0 pauses an order, and infinity gives it full power. Orders are then
    fitted into their `groups`.
    """
    dt_h, battery, departure = vehicles.dt_h, vehicles.battery_kwh, vehicles.departure_slot
    charging = vehicles.target_kwh > vehicles.arrival_kwh
    metered = np.where(charging, 1 / vehicles.charge_efficiency, vehicles.discharge_efficiency)
    left = np.abs(vehicles.target_kwh - vehicles.energy_kwh)
    start, end = np.maximum(vehicles.arrival_slot, 0), np.minimum(departure, 1)
    ordered = np.abs(vehicles.target_kwh - vehicles.arrival_kwh)
    if options.rates == "at-arrival":
        needed = ordered / (battery * (departure - vehicles.arrival_slot) * dt_h)
    else:
        needed = left / (battery * (departure - start) * dt_h)
    charge_kw = np.minimum(vehicles.charge_kw, limits_kw[1])
    most_kw = np.where(charging, charge_kw, np.minimum(vehicles.discharge_kw, -limits_kw[0]))
    rating = np.where(charging, vehicles.charge_kw, vehicles.discharge_kw) / (battery * metered)
    listed = _listed_rate(needed, options.charge_c_rates, _PAPERS_CHARGE_C_RATES, rating)
    if not charging.all():
        selling = _listed_rate(needed, options.discharge_c_rates, _PAPERS_DISCHARGE_C_RATES, rating)
        listed = np.where(charging, listed, selling)
    most_rate = most_kw / (battery * metered)
    rate = np.minimum(listed, most_rate)
    rate = np.minimum(rate * np.where(rate > 0, pace, 0), most_rate)
    elapsed = (end - vehicles.arrival_slot) / (departure - vehicles.arrival_slot)
    later_kw = np.minimum(charge_kw, groups.later_share_kw()) if groups else charge_kw
    later_kwh = later_kw * (departure - end) * dt_h
    orders = Orders(
        charging=charging,
        rate=rate,
        slot_kwh=np.minimum(rate * battery * (end - start) * dt_h, left) * metered,
        most_kwh=np.minimum(most_rate * battery * (end - start) * dt_h, left) * metered,
        moved_kwh=np.abs(vehicles.energy_kwh - vehicles.arrival_kwh) * metered,
        due_kwh=ordered * metered * elapsed,
        priority=priorities(charging, vehicles.energy_kwh / battery, vehicles.health, rate),
        urgency=charging * left * metered / np.maximum(later_kwh, left * metered),
    )
    return groups.fit(orders) if groups else orders


def priorities(charging: Bools, soc: Floats, health: Floats, rate: Floats) -> Floats:
    """`1/(soc*rate)` for charging (30), and `health*soc/rate` for discharging (31)."""
    merit = np.where(charging, 1 / np.maximum(soc, _LEAST_SOC), health * soc)
    return merit / np.maximum(rate, _TOLERANCE)


def v2v_candidates(orders: Orders, held: Bools) -> Bools:
    """Those without a pile, by falling priority, as far as the other direction can match them."""
    candidate = np.zeros(len(held), bool)
    if orders.charging.all():
        return candidate
    sides = orders.charging, ~orders.charging
    matched_kwh = min(orders.slot_kwh[side].sum() for side in sides)
    for side in sides if matched_kwh else ():
        queue = np.flatnonzero(side & ~held)
        queue = queue[np.argsort(-orders.priority[queue], kind="stable")]
        candidate[queue] = np.cumsum(orders.slot_kwh[queue]) <= matched_kwh + _DONE_KWH
    return candidate


def satisfaction(
    orders: Orders, kwh: Floats, money: Floats, policy: Floats, award_per_kwh: float, weight: float
) -> Floats:
    """`w1*G1 + (1 - w1)*G2` (15, 16) of orders that have moved `kwh` by this slot's end.

    G1 is progress against a steady pace (6). With `money` E and `policy` R, G2 is `E/(E + R)` for
    charging (7) and `(E + R)/(E + the largest award)` for discharging (11).
    """
    progress = np.minimum(kwh / orders.due_kwh, 1)
    money = np.abs(money)
    got = np.where(orders.charging, money, money + policy)
    best = money + np.where(orders.charging, policy, award_per_kwh * kwh)
    fair = np.divide(got, best, out=np.ones(got.shape), where=best > 0) * (kwh > 0)
    return np.asarray(weight * progress + (1 - weight) * np.minimum(fair, 1))


def _listed_rate(
    needed: Floats, given: Sequence[float] | None, papers: Sequence[float], rating: Floats
) -> Floats:
    """Round up to a given rate, or else to one of the paper's, scaled down for a weaker charger."""
    scale = (rating / papers[-1]).clip(_TOLERANCE, 1) if given is None else 1.0
    rates = np.array([*(papers if given is None else given), np.inf])
    return np.asarray(rates[rates.searchsorted(needed / scale - _TOLERANCE)] * scale)
