"""A fleet's best response to prices where groups of its vehicles share limits.

Column generation mixes responses, and any mix of schedules within the limits is within them too.
So whatever is planned from these responses holds the groups without knowing of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from evplat.arrays import KW_PER_MW, Bools, Floats
from evplat.fleet.groups import GroupLimits
from evplat.fleet.planning.response import OVERLAP_KW, Mix, Responder, Response, Schedules
from evplat.fleet.vehicles import Vehicles
from evplat.solver.backends import GrowingProgram
from evplat.solver.program import Program

_SLACK_KW = 1e-9
# Per MWh and slot. It puts the earlier of two equal prices first.
_NUDGE = 1e-6


def responder_for(vehicles: Vehicles, slots: int, groups: GroupLimits | None) -> Responder:
    """A plain responder unless some group's chargers could pass its limit."""
    if groups is not None and len(vehicles):
        tight = TightLimits(vehicles, groups.between(0, slots))
        if tight.cells.any():
            return GroupResponder(vehicles, slots, tight)
    return Responder(vehicles, slots)


class TightLimits:
    """The groups and slots in which the chargers present could pass a limit."""

    def __init__(self, vehicles: Vehicles, groups: GroupLimits) -> None:
        self.groups = groups
        self.members = groups.members(vehicles)
        self._vehicles = vehicles

    @cached_property
    def presence(self) -> Floats:
        return self._vehicles.presence(self.groups.import_limit_kw.shape[1])

    @cached_property
    def cells(self) -> Bools:
        """Groups by slots."""
        most_in = self.members @ (self.presence * self._vehicles.charge_kw[:, None])
        most_out = self.members @ (self.presence * self._vehicles.discharge_kw[:, None])
        return _passes(most_in, self.groups.import_limit_kw) | _passes(
            most_out, self.groups.export_limit_kw
        )

    def vehicles_in(self, cells: Bools) -> Bools:
        return np.asarray((self.members.T @ cells * self.presence).any(axis=1))

    def rows(
        self, vehicle: np.ndarray, slot: np.ndarray
    ) -> tuple[sparse.csr_array, Floats, Floats]:
        """A row for each tight group and slot, over these vehicles' net kW in these slots.

        It needs no table of vehicles by slots, which would not fit for a year.
        """
        group, cell = sparse.csc_array(self.members)[:, vehicle].nonzero()
        slots = self.groups.import_limit_kw.shape[1]
        used, row = np.unique(group.astype(np.int64) * slots + slot[cell], return_inverse=True)
        matrix = sparse.csr_array((np.ones(len(row)), (row, cell)), (len(used), len(vehicle)))
        import_kw = self.groups.import_limit_kw.ravel()[used]
        export_kw = self.groups.export_limit_kw.ravel()[used]
        tight = _passes(matrix @ self._vehicles.charge_kw[vehicle], import_kw)
        tight |= _passes(matrix @ self._vehicles.discharge_kw[vehicle], export_kw)
        return matrix[tight], -export_kw[tight], import_kw[tight]


def _passes(kw: Floats, limit_kw: Floats) -> Bools:
    return kw > limit_kw + _SLACK_KW


@dataclass(frozen=True)
class _Cells:
    """A program's answer: kW in each slot of each stay, and the kWh left unserved."""

    charge_kw: Floats
    discharge_kw: Floats
    unserved_kwh: float


@dataclass(frozen=True)
class _GroupResponse(Response):
    free: Response
    shared: _Cells


class GroupResponder(Responder):
    """Vehicles under no tight limit answer as ever. One that only charges, and has its limits to
    itself, fills its cheapest slots. Only the rest need a linear program."""

    def __init__(self, vehicles: Vehicles, slots: int, tight: TightLimits) -> None:
        super().__init__(vehicles, slots)
        self.tight = tight
        limited = tight.vehicles_in(tight.cells)
        crowded = tight.cells & (tight.members @ np.ceil(tight.presence) > 1)
        self._is_shared = tight.vehicles_in(crowded) | (limited & (vehicles.discharge_kw > 0))
        self._is_alone = limited & ~self._is_shared
        self._is_free = ~limited
        self._free = Responder(vehicles[self._is_free], slots)
        self._shared = _SharedProgram(vehicles, self._is_shared, tight)
        self._alone = vehicles[self._is_alone]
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
        short_kwh = np.maximum(self._alone.need_kwh - alone_kw.sum(axis=1) * self._alone.dt_h, 0)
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
        room_kwh = (vehicles.max_kwh - vehicles.energy_kwh) / vehicles.charge_efficiency
        need_kwh = np.minimum(vehicles.need_kwh, room_kwh)
        goal_kwh = np.where(buy[order] < 0, room_kwh[:, None], need_kwh[:, None])
        most_kw = self._alone_most_kw[:, order] * (buy[order] < max(fine, 0.0))
        before_kw = np.cumsum(most_kw, axis=1) - most_kw
        kw = np.empty_like(most_kw)
        kw[:, order] = np.clip(goal_kwh / vehicles.dt_h - before_kw, 0, most_kw)
        return kw


class _SharedProgram:
    """Columns: charging and discharging by cell, energy by stretch, unserved need by vehicle.

    A battery's level is followed slot by slot if it can discharge. Otherwise it only rises, and
    its whole stay is one stretch.
    """

    def __init__(self, fleet: Vehicles, which: Bools, tight: TightLimits) -> None:
        self.vehicle, self.slot = np.nonzero(tight.presence * which[:, None])
        if not len(self.slot):
            return
        own, share = fleet[self.vehicle], tight.presence[self.vehicle, self.slot]
        self._two_way = np.flatnonzero(own.discharge_kw > 0)
        arrives = np.diff(self.vehicle, prepend=-1) != 0
        starts = arrives | (own.discharge_kw > 0)
        stretch, first, leaving = np.cumsum(starts) - 1, arrives[starts], own[arrives]
        stretches, cells = len(first), np.arange(len(self.slot))

        def by_stretch(factors: Floats) -> sparse.csc_array:
            return sparse.csc_array((factors, (stretch, cells)), (stretches, len(cells)))

        stored = by_stretch(-own.charge_efficiency * own.dt_h)
        drawn = by_stretch(own.dt_h / own.discharge_efficiency)[:, self._two_way]
        each = sparse.eye_array(stretches, format="csr")
        rise = each - sparse.diags_array(1.0 - first) @ sparse.eye_array(stretches, k=-1)
        last = each[np.flatnonzero(np.roll(first, -1))]
        net, least_kw, most_kw = tight.rows(self.vehicle, self.slot)
        matrix = sparse.block_array(
            [
                [stored, drawn, rise, None],
                [None, None, last, sparse.diags_array(leaving.charge_efficiency)],
                [net, -sparse.csc_array(net)[:, self._two_way], None, None],
            ],
            format="csc",
        )
        start_kwh = np.where(first, own.energy_kwh[starts], 0.0)
        self._most_in_kw = own.charge_kw * share
        self._most_out_kw = (own.discharge_kw * share)[self._two_way]
        self._rest_upper = np.r_[own.max_kwh[starts], np.full(len(leaving), np.inf)]
        self._is_unserved = np.r_[np.zeros(stretches), np.ones(len(leaving))]
        self._dt_h = own.dt_h
        powers = np.zeros(len(cells) + len(self._two_way))
        lower = np.r_[powers, own.min_kwh[starts], np.zeros(len(leaving))]
        self._program = GrowingProgram(
            Program(
                cost=0 * lower,
                lower=lower,
                upper=np.r_[self._most_in_kw, self._most_out_kw, self._rest_upper],
                matrix=matrix,
                row_lower=np.r_[start_kwh, leaving.target_kwh, least_kw],
                row_upper=np.r_[start_kwh, np.full(len(leaving), np.inf), most_kw],
            )
        )

    def solve(self, buy: Floats, sell: Floats, fine: float, nudge: float) -> _Cells:
        if not len(self.slot):
            return _Cells(np.zeros(0), np.zeros(0), 0.0)
        earned = sell[self.slot[self._two_way]]
        may_sell = np.isfinite(earned)
        cost = np.r_[
            buy[self.slot] + nudge * (self.slot + 1),
            nudge - np.where(may_sell, earned, 0.0),
            self._is_unserved * max(fine, _NUDGE) / self._dt_h,
        ]
        upper = np.r_[self._most_in_kw, self._most_out_kw * may_sell, self._rest_upper]
        self._program.reprice(cost, upper)
        ends = np.cumsum([len(self.slot), len(earned)])
        charge_kw, out_kw, rest = np.split(self._program.solve().x, ends)
        discharge_kw = np.zeros(len(self.slot))
        discharge_kw[self._two_way] = out_kw
        return _Cells(charge_kw, discharge_kw, float(rest @ self._is_unserved))
