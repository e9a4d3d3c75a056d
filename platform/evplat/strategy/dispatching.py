"""The default dispatch: the cheapest plan where deviating is free, and otherwise the award."""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import KW_PER_MW, Bools, Floats, Ints
from evplat.fleet.physics.splitting import Room
from evplat.fleet.planning.plans import Plan, plan_from
from evplat.fleet.vehicles import Vehicles
from evplat.strategy.headroom import energy_after_kwh, must_hurry
from evplat.strategy.views import DispatchView

_NONE_MW = 1e-9
_SAME_KWH = 1e-6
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
    limited = np.isfinite(site.import_limit_mw).any() or np.isfinite(site.export_limit_mw).any()
    exports = site.net_export_cost is not None and view.vehicles.discharge_kw.any()
    return bool(limited or site.groups is not None or exports or site.changes_by_slot)


@dataclass(frozen=True)
class _Standing:
    plan: Plan
    first: int
    """The slot of the day at which it starts."""
    ids: Ints
    end: int


class CheapestDispatch:
    """Follows the cheapest plan for the vehicles that really came.

    Plans are kept only to save time. They are checked against each view, so a strategy may use
    this in some slots only, change its answer, or pass it an altered view.
    """

    def __init__(self) -> None:
        self._plans: list[_Standing] = []
        self._last: DispatchView | None = None
        self._planned_kwh = np.zeros(0)
        """What the plans left in each battery after the last view's slot."""

    def __call__(self, view: DispatchView) -> Floats:
        if not len(view.vehicles):
            self._plans, self._last = [], None
            return np.zeros(0)
        if not self._continues(view):
            self._plans, self._last = [], None
        power_kw = self._together(view) if linked(view) else self._each_alone(view)
        self._last, self._planned_kwh = view, energy_after_kwh(view.vehicles, power_kw)
        return view.with_headroom(power_kw)

    def planned_mw(self, view: DispatchView) -> Floats | None:
        """The fleet's load over the view, if a plan of all its vehicles answered this slot."""
        last = self._last
        if last is None or len(self._plans) != 1 or last.times[0] != view.times[0]:
            return None
        standing = self._plans[0]
        planned_mw = standing.plan.net_mw[view.slot - standing.first :][: view.slots]
        return np.pad(planned_mw, (0, view.slots - len(planned_mw)))

    def battery_kw(self, view: DispatchView, vehicles_kw: float) -> float | None:
        """The site battery's power, if a plan was made in this slot and the vehicles follow it."""
        planned_mw = self.planned_mw(view)
        if planned_mw is None or abs(planned_mw[0] - vehicles_kw / KW_PER_MW) > _NONE_MW:
            return None
        standing = self._plans[0]
        if standing.first != view.slot or standing.plan.battery_mw is None:
            return None
        return float(standing.plan.battery_mw[0] * KW_PER_MW)

    def _each_alone(self, view: DispatchView) -> Floats:
        self._plans = [one for one in self._plans if one.end > view.slot]
        if (news := self._news(view)).any():
            self._plans.append(_plan(view, view.vehicles[news]))
        return self._power_kw(view)

    def _together(self, view: DispatchView) -> Floats:
        if self._plans and len(self._plans[-1].ids) > _LARGE_FLEET:
            age_h = (view.slot - self._plans[-1].first) * view.dt_h
            if age_h < _LARGE_FLEET_PLAN_H:
                # Those who came since wait for the next plan, if they can.
                planned_kw, least_kw = self._power_kw(view), view.room.least_kw
                return np.where(least_kw > 0, np.maximum(planned_kw, least_kw), planned_kw)
            self._plans = []
        if self._news(view).any() or self._holds_room_in_vain(view):
            if must_hurry(view):
                self._plans = []
                return view.room.wanted_kw
            self._plans = [_plan(view, Vehicles.join([view.vehicles, view.expected]))]
        return self._power_kw(view)

    def _power_kw(self, view: DispatchView) -> Floats:
        """By the latest plan that holds each vehicle."""
        ids, power_kw = view.vehicles.id, np.zeros(len(view.vehicles))
        live = [one for one in self._plans if view.slot < one.end]
        if not live:
            return power_kw
        planned = np.concatenate([one.ids for one in live])
        kw = np.concatenate([one.plan.schedule_kw[:, view.slot - one.first] for one in live])
        order = planned.argsort(kind="stable")
        latest = order[planned[order].searchsorted(ids, "right") - 1]
        return np.where(planned[latest] == ids, kw[latest], power_kw)

    def _continues(self, view: DispatchView) -> bool:
        """Whether it is the next slot of the same day, on the same prices and limits."""
        last = self._last
        if last is None or view.slot != last.slot + 1:
            return False
        if view.published_slots >= last.published_slots:  # tomorrow has come out
            return False
        if (groups := view.site.groups) and not groups.follow_on(last.site.groups):
            return False
        both = min(view.slots, last.slots - 1)
        then = {"price": last.price} | vars(last.site)
        return all(
            values[:both].tobytes() == then[name][1 : both + 1].tobytes()
            for name, values in ({"price": view.price} | vars(view.site)).items()
            if isinstance(values, np.ndarray) and then[name] is not None
        )

    def _news(self, view: DispatchView) -> Bools:
        """The vehicles that are new, or not as the plans left them."""
        now = view.vehicles
        if self._last is None or not self._plans:
            return np.ones(len(now), bool)
        then = self._last.vehicles
        order = np.argsort(then.id, kind="stable")
        at = order[np.minimum(np.searchsorted(then.id[order], now.id), len(then) - 1)]
        return np.asarray(
            (then.id[at] != now.id)
            | (np.abs(self._planned_kwh[at] - now.energy_kwh) > _SAME_KWH)
            | (np.abs(then.target_kwh[at] - now.target_kwh) > _SAME_KWH)
            | (np.abs(then.departure_slot[at] - 1 - now.departure_slot) > 1e-9)
        )

    def _holds_room_in_vain(self, view: DispatchView) -> bool:
        """Whether a plan that leaves drivers short counts on vehicles that have not come."""
        plan = self._plans[-1].plan
        expected_then = (plan.vehicles.arrival_slot >= 1).sum()
        return bool(plan.unserved_mwh > 1e-9 and len(view.expected) < expected_then)


def _plan(view: DispatchView, vehicles: Vehicles) -> _Standing:
    plan = view.cheapest_plan(vehicles=vehicles)
    return _Standing(plan, view.slot, vehicles.id, view.slot + vehicles.slots)
