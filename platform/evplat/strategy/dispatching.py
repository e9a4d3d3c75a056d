"""The default dispatch: the cheapest plan where deviating is free, and otherwise the award."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, Ints
from evplat.fleet.physics.splitting import Room
from evplat.fleet.planning.plans import Plan, plan_from
from evplat.fleet.vehicles import Vehicles
from evplat.strategy.headroom import energy_after_kwh, must_hurry
from evplat.strategy.roster import Roster
from evplat.strategy.views import DispatchView

_NONE_MW = 1e-9
# Planning so many vehicles together takes seconds, so it is not done at every arrival.
_LARGE_FLEET = 10_000
_LARGE_FLEET_PLAN_H = 1.0


def follow_award(view: DispatchView) -> Floats:
    """A call moves the total from what it would have been without the call."""
    usual_kw = view.with_headroom(_follow(view, view.award_mw))
    if not (view.call_up_mw or view.call_down_mw):
        return usual_kw
    return view.follow(usual_kw.sum() / KW_PER_MW - view.call_up_mw + view.call_down_mw)


def following_plan(view: DispatchView) -> Plan:
    """What following the energy bought would do, least slack first, if the forecast came true."""
    vehicles = now = Vehicles.join([view.vehicles, view.expected])
    position_kw = view.position_mw * KW_PER_MW
    sells = position_kw.min() < -_NONE_MW
    net_kw = np.zeros((len(vehicles), view.slots))
    for slot in range(min(vehicles.slots, view.slots)):
        here = (now.arrival_slot < 1) & (now.departure_slot > 0)
        room = Room(now[here])
        total_kw = position_kw[slot] if slot < len(position_kw) else 0.0
        net_kw[here, slot] = room.split(total_kw if sells else min(total_kw, room.wanted_kw.sum()))
        now = now.replace(energy_kwh=energy_after_kwh(now, net_kw[:, slot])).shifted(1)
    return plan_from(vehicles, net_kw, float(now.need_kwh.sum() / KW_PER_MW), np.nan, np.nan)


def _follow(view: DispatchView, net_mw: Floats) -> Floats:
    """The first of some totals, least slack first.

    Batteries are filled past their targets only at a negative price or for a later sale, and
    discharged only for a sale.
    """
    fills = view.price[0] + view.site.charge_cost[0] < 0 or net_mw.min() < -_NONE_MW
    return view.follow(net_mw[0], past_targets=bool(fills), discharge=bool(net_mw[0] < -_NONE_MW))


def linked(view: DispatchView) -> bool:
    """Whether one vehicle's best schedule depends on the others'."""
    site = view.site
    if site.limits_import or site.groups is not None or site.changes_by_slot:
        return True
    exports = site.limits_export or site.net_export_cost is not None
    return exports and view.vehicles.can_discharge


@dataclass(frozen=True)
class _Standing:
    plan: Plan
    first: int
    """The slot of the day at which it starts."""


class CheapestDispatch:
    """Follows the cheapest plan for the vehicles that really came.

    Plans are kept only to save time. They are checked against each view, so a strategy may use
    this in some slots only, change its answer, or pass it an altered view.
    """

    _roster: Roster

    def __init__(self) -> None:
        self._standing: _Standing | None = None
        """The plan of all vehicles, where they are planned together."""
        self._last: DispatchView | None = None

    def __call__(self, view: DispatchView) -> Floats:
        if not len(view.vehicles):
            self._standing = self._last = None
            return np.zeros(0)
        if not self._continues(view):
            self._standing = None
            self._roster = Roster(view.dt_h)
        self._last, news = view, self._roster.advance(view.vehicles)
        power_kw = self._together(view, news) if linked(view) else self._each_alone(view, news)
        return view.with_headroom(power_kw)

    def planned_mw(self, view: DispatchView) -> Floats | None:
        """The fleet's load over the view, if a plan of all its vehicles answered this slot."""
        last, standing = self._last, self._standing
        if last is None or standing is None or last.times[0] != view.times[0]:
            return None
        planned_mw = standing.plan.net_mw[view.slot - standing.first :][: view.slots]
        return np.pad(planned_mw, (0, view.slots - len(planned_mw)))

    def battery_kw(self, view: DispatchView, vehicles_kw: float) -> float | None:
        """The site battery's power, if a plan was made in this slot and the vehicles follow it."""
        planned_mw = self.planned_mw(view)
        if planned_mw is None or abs(planned_mw[0] - vehicles_kw / KW_PER_MW) > _NONE_MW:
            return None
        standing = self._standing
        if standing is None or standing.first != view.slot or standing.plan.battery_mw is None:
            return None
        return float(standing.plan.battery_mw[0] * KW_PER_MW)

    def _each_alone(self, view: DispatchView, news: Ints) -> Floats:
        self._standing = None
        if len(news):
            plan = view.cheapest_plan(vehicles=view.vehicles[news])
            self._roster.schedule(news, view.slot, plan.schedule_kw)
        return self._roster.power_kw(view.slot)

    def _together(self, view: DispatchView, news: Ints) -> Floats:
        standing, roster = self._standing, self._roster
        if standing and len(standing.plan.vehicles) > _LARGE_FLEET:
            if (view.slot - standing.first) * view.dt_h < _LARGE_FLEET_PLAN_H:
                # Those who came since wait for the next plan, if they can.
                planned_kw, least_kw = roster.power_kw(view.slot), view.room.least_kw
                return np.where(least_kw > 0, np.maximum(planned_kw, least_kw), planned_kw)
            standing = None
        if standing is None or len(news) or _holds_room_in_vain(standing.plan, view):
            if must_hurry(view):
                self._standing = self._last = None
                return view.room.wanted_kw
            plan = view.cheapest_plan(vehicles=Vehicles.join([view.vehicles, view.expected]))
            self._standing = _Standing(plan, view.slot)
            here = len(view.vehicles)
            roster.schedule(np.arange(here), view.slot, plan.schedule_kw[:here])
        return roster.power_kw(view.slot)

    def _continues(self, view: DispatchView) -> bool:
        """Whether it is the next slot of the same day, on the same prices and limits."""
        last = self._last
        if last is None or view.slot != last.slot + 1:
            return False
        if view.published_slots >= last.published_slots:  # tomorrow has come out
            return False
        if (groups := view.site.groups) and not groups.follow_on(last.site.groups):
            return False
        both = min(len(view.price), len(last.price) - 1)
        now, later, then = slice(both), slice(1, both + 1), vars(last.site)
        for name, values in vars(view.site).items():
            is_series = type(values) is np.ndarray and then[name] is not None
            if is_series and values[now].tobytes() != then[name][later].tobytes():
                return False
        return view.price[now].tobytes() == last.price[later].tobytes()


def _holds_room_in_vain(plan: Plan, view: DispatchView) -> bool:
    """Whether a plan that leaves drivers short counts on vehicles that have not come."""
    if plan.unserved_mwh <= 1e-9:
        return False
    return bool(len(view.expected) < (plan.vehicles.arrival_slot >= 1).sum())
