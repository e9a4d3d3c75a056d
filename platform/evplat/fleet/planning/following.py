"""Following a fleet total in one slot, where groups of vehicles share limits."""

import numpy as np

from evplat.arrays import KW_PER_MW, Floats
from evplat.fleet.balance import energy_after_kwh
from evplat.fleet.groups import GroupLimits
from evplat.fleet.physics.splitting import PowerBounds
from evplat.fleet.planning.methods.grouped import subproblem_for
from evplat.fleet.planning.plans import Site
from evplat.fleet.vehicles import Vehicles

# Prices that make a plan take as little as it can now: first serve everyone, then wait.
_FINE, _NOW, _SOLD_NOW, _LATER = 1e4, 2.0, 1.0, 1e-3


class GroupRoom:
    """What the plugged-in vehicles must and may take now, given the limits still to come."""

    def __init__(self, vehicles: Vehicles, expected: Vehicles, site: Site) -> None:
        assert site.groups is not None
        self._slots = len(site.import_limit_mw)
        everyone = Vehicles.join([vehicles, expected.within(0, self._slots)])
        self._chargers = site.chargers
        self._groups, everyone = site.groups.between(0, self._slots).in_site(
            everyone, site.import_limit_mw * KW_PER_MW, site.export_limit_mw * KW_PER_MW
        )
        self._vehicles = everyone[: len(vehicles)]
        self._subproblem = subproblem_for(site.for_planning(everyone), self._slots, self._groups)

    def split(self, total_kw: float, *, past_targets: bool, discharge: bool) -> Floats:
        """Powers that sum as nearly to a total as departures and limits allow."""
        bounds = PowerBounds(self._vehicles, self._chargers)
        forced = np.minimum(self._least_kw(discharge=False), bounds.most_kw)
        if total_kw < forced.sum():
            least = self._least_kw(discharge=True) if discharge else forced
            spare_kw = forced.sum() - least.sum()
            share = min((forced.sum() - total_kw) / spare_kw, 1.0) if spare_kw > 1e-9 else 0.0
            return forced + share * (least - forced)
        wanted = within_groups(self._groups, self._vehicles, forced, bounds.wanted_kw)
        if total_kw <= wanted.sum() or not past_targets:
            return bounds.between(forced, wanted, total_kw)
        most = within_groups(self._groups, self._vehicles, wanted, bounds.most_kw)
        return bounds.between(wanted, most, total_kw)

    def _least_kw(self, *, discharge: bool) -> Floats:
        buy, sell = np.full(self._slots, _LATER), np.full(self._slots, -np.inf)
        buy[0], sell[0] = _NOW, _SOLD_NOW if discharge else -np.inf
        plan = [(1.0, self._subproblem.respond(buy, sell, _FINE))]
        return self._subproblem.schedules(plan).net_kw[: len(self._vehicles), 0]


def within_groups(groups: GroupLimits, vehicles: Vehicles, low: Floats, high: Floats) -> Floats:
    """From `low` as far towards `high` as the limits allow: inner groups first, by least slack."""
    members, high = groups.members(vehicles), np.maximum(high, low)
    for level in reversed(groups.levels):
        limit_kw = groups.import_limit_kw[level, 0]
        over = members[level] @ high > limit_kw
        for group, most_kw in zip(level[over], limit_kw[over], strict=True):
            own = members.indices[members.indptr[group] : members.indptr[group + 1]]
            high[own] = PowerBounds(vehicles[own]).between(low[own], high[own], most_kw)
    return high


def still_expected(expected: Vehicles, forecast: Vehicles, arrived: Vehicles) -> Vehicles:
    """Without the forecast vehicles whose places in a group others have taken by coming early."""
    size = 2 + max(one.group.max(initial=-1) for one in (forecast, arrived))
    due = np.bincount(forecast.group + 1, minlength=size)
    due -= np.bincount(arrived.group + 1, minlength=size)
    due[0] = len(forecast)
    latest_first = np.lexsort((-expected.arrival_slot, expected.group))
    group = expected.group[latest_first]
    rank = np.arange(len(group)) - np.searchsorted(group, group)
    return expected[np.sort(latest_first[rank < due[group + 1]])]


def schedule_by_laxity(
    vehicles: Vehicles, total_kw: Floats, slots: int, *, past_targets: bool = True
) -> Floats:
    """Vehicles by slots: each slot's total split by least laxity, and nothing after the last."""
    net_kw, now = np.zeros((len(vehicles), slots)), vehicles
    for slot in range(min(vehicles.slots, slots)):
        here = (now.arrival_slot < 1) & (now.departure_slot > 0)
        bounds = PowerBounds(now[here])
        kw = total_kw[slot] if slot < len(total_kw) else 0.0
        net_kw[here, slot] = bounds.split(kw if past_targets else min(kw, bounds.wanted_kw.sum()))
        now = now.replace(energy_kwh=energy_after_kwh(now, net_kw[:, slot])).shifted(1)
    return net_kw
