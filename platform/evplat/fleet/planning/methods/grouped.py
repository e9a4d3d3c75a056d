"""A fleet's best response to prices where groups of its vehicles share limits.

Column generation mixes responses, and any mix of schedules within the limits is within them too.
So whatever is planned from these responses holds the groups without knowing of them.
"""

from dataclasses import dataclass

import numpy as np

from evplat.arrays import KW_PER_MW, Bools, Floats
from evplat.fleet.groups import GroupLimits, can_exceed
from evplat.fleet.planning.methods.response import (
    OVERLAP_KW,
    Mix,
    PricingSubproblem,
    Response,
    Schedules,
)
from evplat.fleet.planning.vehicle_rows import Cells
from evplat.fleet.stay_odds import StayOdds
from evplat.fleet.vehicles import Vehicles
from evplat.solver.backends import GrowingProgram
from evplat.solver.formulation import Formulation

# Per MWh and slot. It puts the earlier of two equal prices first.
_NUDGE = 1e-6


def subproblem_for(
    vehicles: Vehicles, slots: int, groups: GroupLimits | None, odds: StayOdds | None = None
) -> PricingSubproblem:
    """A plain subproblem unless some group's chargers could pass its limit."""
    if odds is not None:
        from evplat.fleet.planning.methods.on_odds import OddsSubproblem  # compiled when needed

        assert groups is None, "odds under limits on groups are solved by vehicles"
        return OddsSubproblem(vehicles, slots, odds)
    if groups is not None and len(vehicles):
        tight = _TightLimits(vehicles, groups.between(0, slots))
        if tight.cells.any():
            return GroupSubproblem(vehicles, slots, tight)
    return PricingSubproblem(vehicles, slots)


class _TightLimits:
    """The groups and slots in which the chargers present could pass a limit."""

    def __init__(self, vehicles: Vehicles, groups: GroupLimits) -> None:
        self.groups = groups
        self.members = groups.members(vehicles)
        self.presence = vehicles.presence(groups.import_limit_kw.shape[1])
        most_in_kw = self.members @ (self.presence * vehicles.charge_kw[:, None])
        most_out_kw = self.members @ (self.presence * vehicles.discharge_kw[:, None])
        self.cells = can_exceed(most_in_kw, groups.import_limit_kw)
        """Groups by slots."""
        self.cells |= can_exceed(most_out_kw, groups.export_limit_kw)

    def vehicles_in(self, cells: Bools) -> Bools:
        return np.asarray((self.members.T @ cells * self.presence).any(axis=1))


@dataclass(frozen=True)
class _Flows:
    """A program's answer: kW in each slot of each stay, and the kWh left unserved."""

    charge_kw: Floats
    discharge_kw: Floats
    unserved_kwh: float


@dataclass(frozen=True)
class _GroupResponse(Response):
    free: Response
    shared: _Flows


class GroupSubproblem(PricingSubproblem):
    """Vehicles under no tight limit respond by sorting, and so does one that only charges and has
    its limits to itself. Only the rest need a linear program."""

    def __init__(self, vehicles: Vehicles, slots: int, tight: _TightLimits) -> None:
        super().__init__(vehicles, slots)
        limited = tight.vehicles_in(tight.cells)
        crowded = tight.cells & (tight.members @ np.ceil(tight.presence) > 1)
        self._is_shared = tight.vehicles_in(crowded) | (limited & (vehicles.discharge_kw > 0))
        self._is_alone = limited & ~self._is_shared
        self._is_free = ~limited
        self._free = PricingSubproblem(vehicles[self._is_free], slots)
        self._shared = _SharedProgram(vehicles, self._is_shared, tight.groups)
        self._alone = vehicles[self._is_alone]
        alone, efficiency = self._alone, self.efficiencies.charge[self._is_alone]
        self._alone_need_kwh = np.maximum(alone.target_kwh - alone.energy_kwh, 0) / efficiency
        self._alone_room_kwh = (alone.max_kwh - alone.energy_kwh) / efficiency
        limit_kw = tight.groups.import_limit_kw.copy()
        for level in tight.groups.levels[1:]:
            limit_kw[level] = np.minimum(limit_kw[level], limit_kw[tight.groups.inside[level]])
        rating_kw = tight.presence[self._is_alone] * self._alone.charge_kw[:, None]
        self._alone_most_kw = np.minimum(rating_kw, limit_kw[self._alone.group])

    def respond(self, buy: Floats, sell: Floats, fine: float) -> Response:
        self._calls += 1
        free = self._free.respond(buy, sell, fine)
        shared = self._shared.solve(buy, sell, fine, nudge=_NUDGE * (self._calls == 1))
        alone_kw = self._alone_kw(buy, fine)
        short_kwh = np.maximum(self._alone_need_kwh - alone_kw.sum(axis=1) * self._alone.dt_h, 0)
        slot = self._shared.slot
        charge_kw = alone_kw.sum(axis=0) + np.bincount(slot, shared.charge_kw, self.slots)
        discharge_kw = np.bincount(slot, shared.discharge_kw, self.slots)
        return _GroupResponse(
            buy=buy,
            sell=sell,
            fine=fine,
            charge_mw=free.charge_mw + charge_kw / KW_PER_MW,
            discharge_mw=free.discharge_mw + discharge_kw / KW_PER_MW,
            unserved_mwh=free.unserved_mwh + (short_kwh.sum() + shared.unserved_kwh) / KW_PER_MW,
            free=free,
            shared=shared,
        )

    def schedules(self, mix: Mix) -> Schedules:
        own = [(weight, one) for weight, one in mix if isinstance(one, _GroupResponse)]
        assert len(own) == len(mix)
        free = self._free.schedules([(weight, one.free) for weight, one in own])
        zero = np.zeros(len(self._shared.slot))
        charge_kw = sum((weight * one.shared.charge_kw for weight, one in own), zero)
        discharge_kw = sum((weight * one.shared.discharge_kw for weight, one in own), zero)
        net_kw = np.zeros((len(self.vehicles), self.slots))
        net_kw[self._is_free] = free.net_kw
        net_kw[self._is_alone] = sum(w * self._alone_kw(one.buy, one.fine) for w, one in own)
        net_kw[self._shared.vehicle, self._shared.slot] = charge_kw - discharge_kw
        both = np.minimum(charge_kw, discharge_kw)
        overlap_kw = np.bincount(self._shared.slot, both * (both > OVERLAP_KW), self.slots)
        return Schedules(net_kw, free.overlap_mw + overlap_kw / KW_PER_MW)

    def _alone_kw(self, buy: Floats, fine: float) -> Floats:
        """Cheapest slots first: to the target while that beats the fine, to the brim if paid."""
        vehicles, order = self._alone, np.argsort(buy, kind="stable")
        room_kwh = self._alone_room_kwh
        need_kwh = np.minimum(self._alone_need_kwh, room_kwh)
        goal_kwh = np.where(buy[order] < 0, room_kwh[:, None], need_kwh[:, None])
        most_kw = self._alone_most_kw[:, order] * (buy[order] < max(fine, 0.0))
        before_kw = np.cumsum(most_kw, axis=1) - most_kw
        kw = np.empty_like(most_kw)
        kw[:, order] = np.clip(goal_kwh / vehicles.dt_h - before_kw, 0, most_kw)
        return kw


class _SharedProgram:
    """The vehicles that share limits, as the one program's vehicle rows at given prices."""

    def __init__(self, fleet: Vehicles, which: Bools, groups: GroupLimits) -> None:
        formulation = Formulation()
        cells = self._cells = Cells(formulation, fleet[which])
        self.vehicle, self.slot = np.flatnonzero(which)[cells.vehicle], cells.slot
        if which.any():
            cells.add_targets(formulation)
            cells.add_levels(formulation)
            cells.add_group_limits(formulation, groups)
            self._in_kw = formulation.program().scaled(KW_PER_MW)
            self._solver = GrowingProgram(self._in_kw)

    def solve(self, buy: Floats, sell: Floats, fine: float, nudge: float) -> _Flows:
        cells = self._cells
        if not len(cells.vehicles):
            return _Flows(np.zeros(0), np.zeros(0), 0.0)
        earned, discharge = sell[self.slot[cells.two_way]], cells.two_way_discharge_mw.columns
        may_sell = np.isfinite(earned)
        cost, upper = np.zeros(len(self._in_kw.cost)), self._in_kw.upper.copy()
        cost[cells.charge_mw.columns] = buy[self.slot] + nudge * (self.slot + 1)
        cost[discharge] = nudge - np.where(may_sell, earned, 0.0)
        cost[cells.unserved_mwh.columns] = max(fine, _NUDGE) / cells.vehicles.dt_h
        upper[discharge] *= may_sell
        self._solver.reprice(cost, upper)
        x = self._solver.solve().x
        unserved_kwh = float(cells.unserved_mwh.value(x).sum())
        return _Flows(cells.charge_mw.value(x), cells.discharge_mw.value(x), unserved_kwh)
