"""Carrying out a plan vehicle by vehicle, for as long as the vehicles are the planned ones."""

import numpy as np

from evplat import KW_PER_MW, DispatchView, Floats, Ints, Plan, Vehicles

_SAME = 1e-5


class Follower:
    """Forecast vehicles have other ids than real ones, so the two are paired by their state."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._energy_kwh = plan.vehicles.energy_kwh.copy()
        self.on_plan = True

    def power_kw(self, view: DispatchView) -> Floats | None:
        """Call it once a slot. None from the first slot whose vehicles or award differ."""
        plan, slot = self._plan, view.slot
        self.on_plan &= bool(abs(view.award_mw[0] - plan.net_mw[slot]) < _SAME)
        if not self.on_plan:
            return None
        fleet = plan.vehicles
        here = np.flatnonzero((fleet.arrival_slot < slot + 1) & (fleet.departure_slot > slot))
        planned = fleet[here].replace(energy_kwh=self._energy_kwh[here]).shifted(slot)
        if (partner := _pair(view.vehicles, planned)) is None:
            self.on_plan = False
            return None
        if not len(here):
            return np.zeros(0)
        kw = plan.schedule_kw[here, slot]
        self._energy_kwh[here] += stored_kwh(planned, kw)
        return np.asarray(kw[partner])

    def unplanned_mw(self, view: DispatchView) -> float:
        """The power that would serve in this slot all the need that the plan leaves uncovered."""
        plan, own = self._plan, view.vehicles
        if not len(own):
            return 0.0
        round_trip = np.mean(own.charge_efficiency * own.discharge_efficiency)
        planned_mw = (plan.charge_mw - plan.discharge_mw / round_trip)[view.slot :].sum()
        need_mwh = (own.need_kwh.sum() + view.expected.need_kwh.sum()) / KW_PER_MW
        return max(float(need_mwh / view.dt_h - planned_mw), 0.0)


def stored_kwh(vehicles: Vehicles, kw: Floats) -> Floats:
    """What a slot at these powers adds to each battery."""
    share = np.where(kw > 0, vehicles.charge_efficiency, 1 / vehicles.discharge_efficiency)
    return np.asarray(kw * share * vehicles.dt_h)


def _pair(real: Vehicles, planned: Vehicles) -> Ints | None:
    """For each real vehicle, the position of a planned one in the same state."""
    if len(real) != len(planned):
        return None
    states = [_state(real), _state(planned)]
    mine, theirs = (np.lexsort(state.round(7)) for state in states)
    if not np.allclose(states[0][:, mine], states[1][:, theirs], rtol=0, atol=_SAME):
        return None
    return np.asarray(theirs[np.argsort(mine)])


def _state(own: Vehicles) -> Floats:
    # Energy alone carries rounding errors, so it stands where it is sorted last.
    fixed = own.arrival_kwh, own.target_kwh, own.max_kwh, own.charge_kw, own.discharge_kw
    return np.array([own.energy_kwh, *fixed, own.arrival_slot, own.departure_slot])
